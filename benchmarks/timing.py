"""Timing peers against each other."""

import subprocess
import sys
import tracemalloc
from time import perf_counter

import numpy as np


def best_times(contestants, rounds):
    """Seconds for each: the first one's best, times the median ratio to it within a round.

    They take turns, so that a slow spell of the machine cancels in the ratio.
    """
    times = np.empty((rounds, len(contestants)))
    for k in range(-1, rounds):  # the first round only warms up
        for i, run in enumerate(contestants.values()):
            start = perf_counter()
            run()
            times[k, i] = perf_counter() - start
    typical = times[:, 0].min() * np.median(times / times[:, :1], axis=0)
    return dict(zip(contestants, typical, strict=True))


def peak_memory(run):
    """In bytes."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def in_fresh_process(code, **options):
    """The number that the code prints."""
    return float(subprocess.check_output([sys.executable, "-c", code], text=True, **options))


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
