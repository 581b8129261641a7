"""The hook specifications.

A plugin that offers methods has its four step hooks called for those methods only. They are
asked in the order below, and the first result that is not None enforces the equalities.
"""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

from collections.abc import Iterable

import pluggy

from .._adapters.adapter import Adapter
from .._constraints.nonlinear import Nonlinear
from .._linalg.arrays import Array
from .._step.step import Step
from .marker import PROJECT
from .method import Method

STEP_HOOKS = ("augment", "solve", "restrict_gain", "project")
hookspec = pluggy.HookspecMarker(PROJECT)


@hookspec
def constrainkf_methods() -> Iterable[Method]:
    """The methods that this plugin offers."""


@hookspec(firstresult=True)
def constrainkf_adapter(filter_class: type) -> Adapter | None:
    """An adapter, if this plugin can drive filters of that class."""


@hookspec(firstresult=True)
def constrainkf_jacobian(constraint: Nonlinear, x: Array) -> Array | None:
    """The (q, n) derivative of ``constraint.fun`` at x. Asked when the user gave none."""


@hookspec(firstresult=True)
def constrainkf_augment(step: Step) -> tuple[Array, Array, Array] | None:
    """Pseudo-measurements (z, H, R), to be stacked under the real ones in the filter's update."""


@hookspec(firstresult=True)
def constrainkf_solve(step: Step) -> tuple[Array, Array] | None:
    """(x, P) from the prior, the measurement and the equalities, in place of the update."""


@hookspec(firstresult=True)
def constrainkf_restrict_gain(step: Step) -> tuple[Array, Array] | None:
    """(K, P), where K takes the place of the filter's gain. Asked only after a measurement."""


@hookspec(firstresult=True)
def constrainkf_project(step: Step) -> tuple[Array, Array] | None:
    """(x, P), corrected after the update."""
