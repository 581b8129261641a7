"""The fork of filterpy on PyPI, whose classes are filterpy's under another package name."""

from __future__ import annotations

import sys

from filterpy import kalman

from constrainkf import Adapter, hookimpl, treat_as

_FILTERS = ("Filter", "Smoother", "Estimator", "Bank")


@hookimpl
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    fork = sys.modules.get("bayesian_filters.kalman")  # whoever has its filter has imported it
    for name in vars(kalman).keys() & dir(fork):
        cls = getattr(fork, name)
        if isinstance(cls, type) and issubclass(filter_class, cls) and name.endswith(_FILTERS):
            return treat_as(cls, name, edited=False)
    return None
