"""The error of each choice on eight problems with bounds."""

import bounded
from timing import table

RUNS = 100
METHODS = "projection", "truncation", "adaptive"


def main():
    rows = []
    for title, make in bounded.PROBLEMS.items():
        problem = make(RUNS)
        found = [problem.filtered(bounded=False), *(problem.filtered(method=m) for m in METHODS)]
        rows.append((title, *(f"{problem.error(xs):#.3g}" for xs in (*found, problem.smoothed()))))
    table("RMS error with bounds", ("Problem", "No constraint", *METHODS, "`smooth`"), rows)
