"""The plugin that offers the adapters for filterpy's three filters."""

from __future__ import annotations

from .._adapters.adapter import Adapter
from .marker import hookimpl


@hookimpl(trylast=True)
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    # Imported here because filterpy is slow to import, and ``project`` has no use for it.
    from .._adapters.extended import ExtendedAdapter
    from .._adapters.kalman import KalmanAdapter
    from .._adapters.unscented import UnscentedAdapter

    for adapter in (KalmanAdapter, ExtendedAdapter, UnscentedAdapter):
        if issubclass(filter_class, adapter.base):
            return adapter()
    return None
