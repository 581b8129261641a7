"""MMAEFilterBank: each of its filters is constrained, and then their mixture.

filterpy's P is not the mixture's covariance, and in 1.4.5 nor is a column x its mean. Both are
put right in any update in which a constraint acts.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from filterpy.kalman import MMAEFilterBank

from constrainkf import Adapter, FilterCall, hookimpl


class Bank(Adapter):
    base = MMAEFilterBank
    members = "filters"

    def around(self, call: FilterCall) -> object:
        result, kf = call.run(), call.kf
        if call.name == "update":
            own_x, own_P = kf.x, kf.P
            means = np.array([np.ravel(member.x) for member in kf.filters])
            x = kf.p.dot(means)
            away = means - x
            P = np.tensordot(kf.p, [f.P for f in kf.filters], 1) + (kf.p * away.T).dot(away)
            kf.x, kf.P = x.reshape(own_x.shape).copy(), P
            call.enforce()
            right = (np.abs(own_x.ravel() - x) <= 1e-12 * np.abs(means).max(axis=0)).all()
            acted = call.has_equality or (kf.x.ravel() != x).any() or any(map(_moved, kf.filters))
            if right and not acted:
                self.write(kf, own_x, own_P, "post")
        return result


def _moved(member: Any) -> bool:
    report = member.constraint_report
    return report is not None and not np.array_equal(report.x, report.x_unconstrained)


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return Bank() if issubclass(filter_class, MMAEFilterBank) else None
