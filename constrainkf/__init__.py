"""Equality and inequality constraints for filterpy's Kalman filters, in one line."""

from ._constraints.base import Constraint
from ._constraints.curves import jacobian_context
from ._constraints.linear import Bounds, LinearEquality, LinearInequality
from ._constraints.nonlinear import NonlinearEquality, NonlinearInequality
from ._constraints.shorthands import fixed_distance, fixed_sum, unit_norm
from ._diagnostics.nees import nees
from ._diagnostics.plots import plot_run, plot_step
from ._diagnostics.report import ConstraintReport
from ._diagnostics.summary import Summary, summarize
from ._errors import ConstraintError, ConvergenceError, InfeasibleError, PluginError
from ._filters.adapter import Adapter
from ._functions import project, truncate
from ._hooks.marker import hookimpl
from ._hooks.method import Method
from ._many.api import filter_many
from ._many.job import ManyResult
from ._step.step import Step
from ._step.update import Measurement
from ._wrap.wrapper import constrain, unwrap

__all__ = [
    "Adapter",
    "Bounds",
    "Constraint",
    "ConstraintError",
    "ConstraintReport",
    "ConvergenceError",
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
    "fixed_distance",
    "fixed_sum",
    "hookimpl",
    "jacobian_context",
    "nees",
    "plot_run",
    "plot_step",
    "project",
    "summarize",
    "truncate",
    "unit_norm",
    "unwrap",
]

# Pickles then name these by their public path, so the modules behind them are free to move.
for _name in set(__all__) - {"hookimpl"}:
    globals()[_name].__module__ = __name__
del _name
