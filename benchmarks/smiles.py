"""Stochastic volatility beside the plain LMM, its fit to a smile, and custom products."""

import runpy
from functools import partial

import jobs
import numpy as np
from harness import ROOT, SHARED, best, cores, peaks, report

import mcfarm as mc

SMILE = mc.StochasticVolatility(vol_of_vol=0.4, correlation=-0.3, mean_reversion=0.1)


def smile():
    variants = {
        "Euler": ({}, "pseudo"),
        "predictor-corrector": ({"scheme": "predictor_corrector"}, "pseudo"),
        "terminal measure": ({"measure": "terminal", "volatility": 0.1}, "antithetic"),
        "normal dynamics": ({"dynamics": "normal", "volatility": 0.006}, "pseudo"),
        "1 factor, Sobol": ({"factors": 1}, "sobol"),
    }
    for name, (changes, sampler) in variants.items():
        plain = jobs.LMM.replace(**changes)
        works = (
            partial(
                mc.price,
                mc.Simulation(x, jobs.LMM_TIMES, paths=2**15, sampler=sampler),
                jobs.LMM_CAP,
            )
            for x in (plain, plain.replace(stochastic_volatility=SMILE))
        )
        with cores(1):
            (without, _), (seconds, _) = best(*works)
        figure = f"{seconds / without:.2f}x the plain model's time"
        report(f"LMM cap with a smile, {name}", figure, "1.4x at most", seconds <= 1.4 * without)


def smile_fit():
    file = SHARED / "cases" / "smile_calibration" / "job.toml"
    if not file.exists():
        return report("The smile's fit", "skipped, as its quotes are absent")
    with cores(1):
        seconds, fit = best(mc.read_job(file).calibrate, repeats=2)
    fresh = fit.check.rms_bp.item()
    figure = f"{seconds:.1f} s with its check, {fit.rms_bp:.2f} bp; {fresh:.2f} bp on fresh paths"
    report("The smile's fit", figure, "20 s and 0.5 bp", seconds < 20 and fresh <= 0.5)


def custom():
    note = runpy.run_path(ROOT / "examples" / "custom" / "target_redemption_note.py")["note"]()
    simulation = mc.Simulation(jobs.HULL_WHITE, np.arange(1, 42) / 4, paths=8192, sampler="sobol")
    held = mc.NettingSet({"TARN": note}, credit=mc.Credit(hazard_rate=0.02, recovery=0.4))
    with cores(1):
        books = {"A": held}, {"A": held.replace(csa=mc.CSA())}
        (plain, _), (margined, _) = best(
            *(partial(mc.xva, simulation, x) for x in books), repeats=2
        )
    report("A target redemption note's XVAs", f"{plain:.1f} s, or {margined:.1f} s with a CSA")
    few, many = peaks(lambda n: mc.xva(simulation.replace(paths=n), {"A": held}), (10**4, 10**6))
    figure = f"{few:.0f} MB at 10^4 paths, and {many:.0f} MB at 10^6"
    report("Its worker's peak", figure, "10% apart at most", many <= 1.1 * few)
