"""The plugin that offers the adapters for filterpy's three filters."""

from __future__ import annotations

from .._filters.adapter import Adapter
from .marker import hookimpl


@hookimpl(trylast=True)
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    # Imported here because filterpy is slow to import, and ``project`` has no use for it.
    from .._filters.extended import ExtendedAdapter
    from .._filters.kalman import KalmanAdapter
    from .._filters.unscented import UnscentedAdapter

    for adapter in (KalmanAdapter, ExtendedAdapter, UnscentedAdapter):
        if issubclass(filter_class, adapter.base):
            return adapter()
    return None
