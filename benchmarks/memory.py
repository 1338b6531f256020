"""The peak memory of one worker process, as the number of paths grows."""

import sys
from pathlib import Path

import jobs

import mcfarm as mc


def peak_megabytes():
    """Read Linux's high-water mark. getrusage's would include the parent's, from before exec."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def peaks(work, counts):
    """Run the work for each count in turn on a new worker, and return its peak after each."""
    with mc.local_cluster(1) as client:
        return [(work(count), max(client.run(peak_megabytes).values()))[1] for count in counts]


def main():
    flat = True
    for name, model, times, cap in (
        ("Hull-White cap", jobs.HULL_WHITE, jobs.HULL_WHITE_TIMES, jobs.HULL_WHITE_CAP),
        ("LMM cap", jobs.LMM, jobs.LMM_TIMES, jobs.LMM_CAP),
    ):

        def work(paths, model=model, times=times, cap=cap):
            mc.price(mc.Simulation(model, times, paths=paths), cap)

        small, middle, large = peaks(work, (10**5, 10**6, 10**7))
        print(f"{name}: {small:.0f}, {middle:.0f} and {large:.0f} MB at 1e5, 1e6 and 1e7 paths")
        flat &= large < 1.05 * small
    return 0 if flat else 1


if __name__ == "__main__":
    sys.exit(main())
