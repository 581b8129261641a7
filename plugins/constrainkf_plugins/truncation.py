"""Truncation: the mean and covariance of the Gaussian cut to the feasible set."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from constrainkf import Method, Step, hookimpl


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("truncation", inequalities=True)]


@hookimpl
def constrainkf_project(step: Step) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    return step.truncate()
