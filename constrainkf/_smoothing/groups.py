"""The steps of a run that share their constraints."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._linalg.arrays import Array
from .._step.plan import Plan


def grouped(plans: Sequence[Plan], first: int = 0) -> list[tuple[Plan, Array]]:
    groups = defaultdict(list)
    for step, plan in enumerate(plans, first):
        groups[plan].append(step)
    return [(plan, np.array(steps)) for plan, steps in groups.items()]
