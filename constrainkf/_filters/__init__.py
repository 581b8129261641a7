"""Adapters, which drive one class of filter each. This module is the plugin for filterpy's."""

from __future__ import annotations

from .._hooks.marker import hookimpl
from .adapter import Adapter


@hookimpl(trylast=True)
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    # Imported here because filterpy is slow to import, and ``project`` has no use for it.
    from .extended import ExtendedAdapter
    from .kalman import KalmanAdapter
    from .unscented import UnscentedAdapter

    for adapter in (KalmanAdapter, ExtendedAdapter, UnscentedAdapter):
        if issubclass(filter_class, adapter.base):
            return adapter()
    return None
