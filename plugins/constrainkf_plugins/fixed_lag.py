"""FixedLagSmoother, whose one method predicts, updates, and revises its last N estimates."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
from filterpy.kalman import FixedLagSmoother
from numpy.typing import NDArray

from constrainkf import Adapter, ChangeBounds, ConstraintError, FilterCall, hookimpl

Array = NDArray[np.float64]
# The attribute that holds the constraints of the steps that can still be revised.
_RECENT = "_recent_constraints"


class FixedLag(Adapter):
    base = FixedLagSmoother
    predictions = updates = ("smooth",)
    batches = ("smooth_batch",)

    def check_settings(self, kf: FixedLagSmoother, settings: Mapping[str, Any]) -> None:
        _refuse_changes(settings["constraints"])
        if settings["constrain_prediction"]:
            raise ConstraintError(
                "a FixedLagSmoother never shows its prediction. Leave constrain_prediction out."
            )
        if settings["gate"]:
            raise ConstraintError(
                "gate= turns measurements into gaps, and a FixedLagSmoother takes none. Wrap a "
                "KalmanFilter with the gate, and pass it to constrainkf.smooth."
            )

    def write(self, kf: FixedLagSmoother, x: Array, P: Array, stage: str | None) -> None:
        super().write(kf, x, P, None)

    def around(self, call: FilterCall) -> object:
        kf = call.kf
        _refuse_changes(call.constraints)
        if call.name == "smooth_batch":
            return _batch(kf, *call.args, **call.kwargs)
        first = max(len(kf.xSmooth) - max(kf.N - 1, 0), 0)
        earlier = kf.xSmooth[first:]
        try:
            return self._step(call, first)
        except BaseException:
            kf.xSmooth[first:] = earlier
            raise

    def _step(self, call: FilterCall, first: int) -> object:
        kf = call.kf
        P_prior = np.dot(kf.F, kf.P).dot(np.transpose(kf.F)) + kf.Q
        result = call.run()
        x, P = self.read(kf)
        x_prior = x - P_prior.dot(kf.H.T).dot(np.linalg.solve(kf.S, kf.y))
        call.enforce((x_prior, P_prior))
        # Each estimate keeps the constraints of its own step. Those from before wrapping have none.
        recent = (*getattr(kf, _RECENT, ()), call.constraints)[first - len(kf.xSmooth) :]
        k = len(kf.xSmooth) - len(recent)
        for constraints, steps in groupby(recent):
            span = slice(k, k := k + len(list(steps)))
            states = np.reshape(kf.xSmooth[span], (-1, len(x)))
            kf.xSmooth[span] = [s.reshape(x.shape) for s in call.project(states, P, constraints)]
        setattr(kf, _RECENT, recent)
        return result


def _refuse_changes(constraints: tuple[object, ...]) -> None:
    if any(isinstance(c, ChangeBounds) for c in constraints):
        raise ConstraintError(
            "a FixedLagSmoother revises each estimate by itself, so it cannot keep ChangeBounds. "
            "Wrap a KalmanFilter, and pass it to constrainkf.smooth."
        )


def _batch(kf: FixedLagSmoother, zs: Any, N: int, us: Any = None) -> tuple[Array, Array]:
    """filterpy's loop repeats its step's code, and would get past the constraints."""
    twin, filtered = copy.copy(kf), []
    vars(twin).update({"N": N, "count": 0, "xSmooth": [], _RECENT: ()})
    for k, z in enumerate(zs):
        twin.smooth(z, None if us is None else us[k])
        filtered.append(twin.x)
    shape = (len(filtered), *np.shape(kf.x))
    return np.reshape(twin.xSmooth, shape), np.reshape(filtered, shape)


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return FixedLag() if issubclass(filter_class, FixedLagSmoother) else None
