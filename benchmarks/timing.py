"""Timing peers against each other."""

import subprocess
import sys
from time import perf_counter


def best_times(contestants, rounds):
    """The least seconds that each took. They take turns, so that noise hits all of them alike."""
    best = dict.fromkeys(contestants, float("inf"))
    for _ in range(rounds + 1):
        for name, run in contestants.items():
            start = perf_counter()
            run()
            best[name] = min(best[name], perf_counter() - start)
    return best


def in_fresh_process(code, **options):
    """The number that the code prints."""
    return float(subprocess.check_output([sys.executable, "-c", code], text=True, **options))


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
