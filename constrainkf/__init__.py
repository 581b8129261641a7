"""Equality and inequality constraints for filterpy's Kalman filters, in one line."""

import importlib as _importlib
import typing as _typing

from ._adapters.adapter import Adapter
from ._adapters.call import FilterCall
from ._adapters.copies import treat_as
from ._constraints.base import Constraint
from ._constraints.censored import Censored
from ._constraints.change import ChangeBounds
from ._constraints.geometric import inside, outside
from ._constraints.jacobians import jacobian_context
from ._constraints.linear import Bounds, LinearEquality, LinearInequality
from ._constraints.nonlinear import NonlinearEquality, NonlinearInequality
from ._constraints.route import on_path
from ._constraints.shorthands import fixed_distance, fixed_sum, unit_norm
from ._diagnostics.report import ConstraintReport
from ._errors import (
    ConstraintError,
    ConstraintWarning,
    ConvergenceError,
    InfeasibleError,
    PluginError,
)
from ._functions import project, truncate
from ._hooks.marker import hookimpl
from ._hooks.method import Method
from ._public import public as _publish
from ._step.step import Step
from ._step.update import Measurement
from ._tables.per_step import per_step
from ._wrapper.constrain import constrain, unwrap

if _typing.TYPE_CHECKING:
    from ._diagnostics.nees import nees
    from ._diagnostics.plots import plot_step
    from ._diagnostics.summary import Summary
    from ._fitting.fit import fit
    from ._runs.api import filter_many, smooth
    from ._runs.plot import plot_run
    from ._runs.result import ManyResult
    from ._runs.summarize import summarize

    __version__: str
    """The installed version."""

__all__ = [
    "Adapter",
    "Bounds",
    "Censored",
    "ChangeBounds",
    "Constraint",
    "ConstraintError",
    "ConstraintReport",
    "ConstraintWarning",
    "ConvergenceError",
    "FilterCall",
    "InfeasibleError",
    "LinearEquality",
    "LinearInequality",
    "ManyResult",
    "Measurement",
    "Method",
    "NonlinearEquality",
    "NonlinearInequality",
    "PluginError",
    "Step",
    "Summary",
    "constrain",
    "filter_many",
    "fit",
    "fixed_distance",
    "fixed_sum",
    "hookimpl",
    "inside",
    "jacobian_context",
    "nees",
    "on_path",
    "outside",
    "per_step",
    "plot_run",
    "plot_step",
    "project",
    "smooth",
    "summarize",
    "treat_as",
    "truncate",
    "unit_norm",
    "unwrap",
]

# What a filter's loop never needs is imported on first use.
_LATER = {
    "ManyResult": "._runs.result",
    "Summary": "._diagnostics.summary",
    "_FitReport": "._fitting.report",  # for pickles
    "filter_many": "._runs.api",
    "fit": "._fitting.fit",
    "nees": "._diagnostics.nees",
    "plot_run": "._runs.plot",
    "plot_step": "._diagnostics.plots",
    "smooth": "._runs.api",
    "summarize": "._runs.summarize",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version(__name__)
        if name not in _LATER:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(_LATER[name], __name__), name)


# Pickles then name these by their public path, so the modules behind them are free to move.
for _name in {*__all__} - {"hookimpl", *_LATER}:
    if isinstance(globals()[_name], type):
        _publish(globals()[_name])
    else:
        globals()[_name].__module__ = __name__
del _name
