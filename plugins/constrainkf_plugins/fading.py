"""FadingKalmanFilter, which keeps x and P as KalmanFilter does."""

from __future__ import annotations

from filterpy.kalman import FadingKalmanFilter

from constrainkf import Adapter, hookimpl


class Fading(Adapter):
    base = FadingKalmanFilter
    batches = ("batch_filter",)


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    return Fading() if issubclass(filter_class, FadingKalmanFilter) else None
