"""IMMEstimator: each of its filters is constrained, and then their mixture."""

from __future__ import annotations

from filterpy.kalman import IMMEstimator

from constrainkf import Adapter, hookimpl


class Interacting(Adapter):
    base = IMMEstimator
    members = "filters"


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return Interacting() if issubclass(filter_class, IMMEstimator) else None
