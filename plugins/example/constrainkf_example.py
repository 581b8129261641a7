"""A constrainkf plugin as a third party would write it, with public names only.

It adds an adapter for filterpy's SquareRootKalmanFilter, and the method "consider", which meets
the equalities without touching chosen states, as Schmidt's consider filter does.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from filterpy.kalman import SquareRootKalmanFilter
from numpy.typing import NDArray

import constrainkf as ck

Array = NDArray[np.float64]


class SquareRootAdapter(ck.Adapter):
    """That filter keeps a root of P, and its own setter cannot take a singular one."""

    def read(self, kf: Any) -> tuple[Array, Array]:
        # filterpy 1.4.5 computes with L Lᵀ, but its P shows Lᵀ L.
        return kf.x, kf.P1_2 @ kf.P1_2.T

    def write(self, kf: Any, x: Array, P: Array, stage: str | None) -> None:
        variances, axes = np.linalg.eigh(P)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T  # symmetric, so both agree
        kf.x, kf._P1_2 = x, root
        if stage is not None:
            setattr(kf, f"x_{stage}", x.copy())
            setattr(kf, f"_P1_2_{stage}", root.copy())


@ck.hookimpl
def constrainkf_adapter(filter_class: type) -> ck.Adapter | None:
    return SquareRootAdapter() if issubclass(filter_class, SquareRootKalmanFilter) else None


def _check(options: Mapping[str, Any]) -> None:
    if np.size(options["hold"]) and np.asarray(options["hold"]).dtype.kind != "i":
        raise ck.ConstraintError(f"hold is {options['hold']!r}. Pass the positions of states.")


@ck.hookimpl
def constrainkf_methods() -> list[ck.Method]:
    return [ck.Method("consider", options={"hold": ()}, check=_check)]


@ck.hookimpl
def constrainkf_solve(step: ck.Step) -> tuple[Array, Array]:
    """The gain of least variance among those whose rows for the held states are zero."""
    A, P, noise = step.A, step.P, step.noise
    free = np.ones((len(P), 1))
    free[np.asarray(step.options["hold"], int)] = 0
    gain = free * np.linalg.solve(A @ P @ A.T + noise, A @ P).T
    hard = noise.diagonal() == 0
    if hard.any():
        # The free states make up for what the held ones would have done.
        wanted = np.eye(len(A))[hard] - A[hard] @ gain
        gain = gain + np.linalg.lstsq(A[hard] * free.T, wanted, rcond=None)[0]
    keep = np.eye(len(P)) - gain @ A
    return step.x + gain @ (step.b - A @ step.x), keep @ P @ keep.T + gain @ noise @ gain.T
