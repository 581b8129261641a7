"""How a plugin describes a method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Method:
    """A way to enforce constraints, which users choose with ``method=name``.

    Parameters
    ----------
    name : str
        What users pass as ``method``.
    options : mapping
        The keyword arguments that ``constrain`` accepts for it, with their defaults.
    weight : "covariance", "identity", a matrix W, or a function from P to W
        The distance that the method minimizes. Inequalities and curved surfaces are handled in
        the same distance. An option called ``weight`` takes its place. With any but
        "covariance", soft rows are applied before the hooks.
    inequalities : bool
        Whether its ``constrainkf_project`` enforces ``step.inequalities`` as well. That hook is
        then always asked.
    check : function, optional
        Called with the options when a filter is wrapped, to raise on bad ones.
    """

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    weight: Any = "covariance"
    inequalities: bool = False
    check: Callable[[Mapping[str, Any]], None] | None = None
