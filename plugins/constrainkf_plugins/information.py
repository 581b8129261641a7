"""InformationFilter, which keeps the inverse of P.

That cannot hold the zero variance of a hard equality. So a sliver of variance is left across it,
and the equality is enforced afresh at each update.
"""

from __future__ import annotations

import numpy as np
from filterpy.kalman import InformationFilter
from numpy.typing import NDArray

from constrainkf import Adapter, ConstraintError, hookimpl

Array = NDArray[np.float64]
# As a fraction of the state's deviation. A smaller one would lose more digits in the inverse than
# this one does to its bias.
_SLIVER = 1e-4
# A state that no noise reaches loses a fraction at every step, and must stop short of underflow.
_LEAST = 1e-70


class Information(Adapter):
    base = InformationFilter

    def read(self, kf: InformationFilter) -> tuple[Array, Array]:
        kf.x, information = np.asarray(kf.x, float), np.asarray(kf.P_inv, float)
        if not information.ndim:
            information = information * np.eye(len(kf.x))
        try:
            if vars(kf)["_no_information"]:  # its x is then no state
                raise np.linalg.LinAlgError
            P = np.linalg.inv(information)
        except np.linalg.LinAlgError:
            raise ConstraintError(
                "P_inv is singular, so this filter has no estimate to constrain yet. "
                "Start it with a small positive P_inv, or wrap it once it has enough measurements."
            ) from None
        return kf.x, 0.5 * (P + P.T)

    def write(self, kf: InformationFilter, x: Array, P: Array, stage: str | None) -> None:
        before = self.read(kf)[1]
        if not np.array_equal(P, before):
            was = np.abs(before.diagonal())
            own = np.where(P.diagonal() > 1e-14 * was, P.diagonal(), was)
            sigma = np.maximum(np.sqrt(own), _LEAST)
            variances, axes = np.linalg.eigh(P / np.outer(sigma, sigma))
            axes /= sigma[:, None]
            sliver = np.clip((axes * before.dot(axes)).sum(axis=0), 1e-16, _SLIVER**2)
            axes /= np.sqrt(np.maximum(variances, sliver))
            kf.P_inv = axes.dot(axes.T)
        kf.x = x
        if stage is not None:
            setattr(kf, f"x_{stage}", x.copy())
            setattr(kf, f"P_inv_{stage}", np.copy(kf.P_inv))

    def innovation(self, kf: InformationFilter) -> None:
        """Its S is the information matrix, and not the innovation's covariance."""


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return Information() if issubclass(filter_class, InformationFilter) else None
