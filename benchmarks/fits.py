"""The LMM's calibration to 144 EUR swaptions, which are not part of this repository."""

from harness import SHARED, best, cores, report

import mcfarm as mc


def calibration():
    file = SHARED / "cases" / "lmm_calibration" / "job.toml"
    if not file.exists():
        return report("Calibration", "skipped, as its quotes are absent")
    job = mc.read_job(file)
    simulation = mc.Simulation(job.model, [30], paths=4096, sampler="sobol")
    with cores(1):
        fast, fit = best(job.calibrate)
        slow, farm = best(lambda: mc.calibrate(simulation, job.quotes), repeats=1)
    figure = f"{fast:.2f} s with its check, {fit.rms_bp:.3f} bp"
    report("Calibration by formulas", figure, "1 s and 0.65 bp", fast < 1 and fit.rms_bp <= 0.65)
    fresh = farm.check.rms_bp.item()
    figure = f"{slow:.1f} s with its check, {fresh:.3f} bp on fresh paths"
    report("Calibration on 4,096 paths", figure, "30 s and 1 bp", slow < 30 and fresh <= 1)
