"""MMAEFilterBank: each of its filters is constrained, and then their mixture.

filterpy's P is not the mixture's covariance, and in 1.4.5 nor is a column x its mean. Both are
put right wherever a constraint would otherwise rely on them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from filterpy.kalman import MMAEFilterBank

from constrainkf import Adapter, FilterCall, hookimpl


class Bank(Adapter):
    base = MMAEFilterBank
    members = "filters"

    def around(self, call: FilterCall) -> Any:
        result, kf = call.run(), call.kf
        if call.name == "update":
            means = np.array([np.ravel(member.x) for member in kf.filters])
            x = kf.p.dot(means)
            away = means - x
            P = np.tensordot(kf.p, [f.P for f in kf.filters], 1) + (kf.p * away.T).dot(away)
            right = np.abs(kf.x.ravel() - x) <= 1e-12 * np.abs(means).max(axis=0)
            if (
                call.has_equality
                or not right.all()
                or (call.project(x[None], P, call.constraints) != x).any()
            ):
                kf.x, kf.P = x.reshape(kf.x.shape), P
        return result


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return Bank() if issubclass(filter_class, MMAEFilterBank) else None
