"""All of a filter's constraints together, checked and sorted into rows."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from .._errors import InfeasibleError
from .._math.equalities import flatten
from .._math.nearest import nearest
from .._math.region import Region
from .._math.rows import Array, Equalities, Limits, join, stack
from .._math.scales import balance
from .base import Constraint, Layout
from .consistency import distinct
from .convert import convert
from .linear import Linear
from .nonlinear import Nonlinear

# Up to this many bounds, a Python loop checks them faster than NumPy does.
_FEW = 24


class System:
    """Constraints on n states. Filters and threads can share one.

    The noisy rows of the ``muted`` constraints are left out, having been counted already.
    """

    def __init__(
        self, constraints: tuple[Constraint, ...], n: int, muted: tuple[Constraint, ...]
    ) -> None:
        self.constraints, self.n, self.muted = constraints, n, muted
        self.curves = tuple(c for c in constraints if isinstance(c, Nonlinear))
        self.curve_layouts: list[Layout] | None = None  # known once the functions have been called
        for curve in self.curves:
            curve._check(n)
        self.soft_constraints = tuple(
            c
            for c in constraints
            if (noise := getattr(c, "noise", None)) is not None and noise.any()
        )
        linear = [c for c in constraints if isinstance(c, Linear)]
        self.hard = self._hard_rows(linear)
        self.soft: Equalities | None = None
        limits = [Limits(np.zeros((0, n)), np.zeros(0), np.zeros(0))]
        for constraint in linear:
            A = constraint._matrix(n)
            if hasattr(constraint, "lower"):
                lower, upper, _, _ = constraint._layout(len(A))
                # An equality on one state stays here too, so that it holds exactly.
                keep = np.isfinite(lower) | np.isfinite(upper)
                keep &= (lower != upper) | ((A != 0).sum(axis=1) == 1)
                limits.append(Limits(A[keep], lower[keep], upper[keep]))
            elif constraint in self.soft_constraints and constraint not in muted:
                layout = constraint._layout(len(A))
                rows = Equalities(layout.mixed(A), layout.lower, layout.noise)
                self.soft = join(self.soft, rows.soft())
        self.equalities = join(self.soft, self.hard)
        self._set_region(stack(*limits[len(limits) > 1 :]))
        self.has_equality = self.equalities is not None or any(
            not hasattr(c, "lower") or (c.lower == c.upper).any()  # type: ignore[attr-defined]
            for c in self.curves
        )

    def _hard_rows(self, linear: list[Linear]) -> Equalities | None:
        parts = [(c, rows) for c in linear if (rows := c._hard_rows(self.n)) is not None]
        together = join(*(rows for _, rows in parts))
        if together is None or len(parts) == 1:
            return together

        def describe(i: int) -> str:
            constraint = [c for c, rows in parts for _ in rows.b][i]
            row = f"{together.A[i].tolist()} x = {together.b[i]}"
            return f"the row {row} of {constraint._label}"

        return distinct(together.A, together.b, describe)

    def _set_region(self, limits: Limits) -> None:
        lower, upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        self.limited = bool(len(limits.G))
        self.region = Region(limits, lower, upper)
        self._box: list[tuple[int, float, float]] | None = []
        if not self.limited:
            return
        simple = ((limits.G != 0).sum(axis=1) == 1).tolist()
        columns = np.abs(limits.G).argmax(axis=1).tolist()
        for i, j in enumerate(columns):
            if simple[i]:
                slope = limits.G.item(i, j)
                low, high = sorted((limits.lower.item(i) / slope, limits.upper.item(i) / slope))
                lower[j], upper[j] = max(lower[j], low + 0.0), min(upper[j], high + 0.0)
        box = [(j, lower.item(j), upper.item(j)) for j in sorted(set(columns))]
        self._box = box if all(simple) and len(box) <= _FEW else None
        if not all(simple) or self.hard is not None or (lower > upper).any():
            self._require_room()

    def _require_room(self) -> None:
        guess = self.region.clip(np.zeros(self.n))
        if self.hard is not None:
            guess, _ = flatten(guess, np.eye(self.n), self.hard)
        if self.contains(guess):
            return
        G = self.region.limits.G
        lengths = balance(G if self.hard is None else np.concatenate([G, self.hard.A]))
        if nearest(np.zeros(self.n), np.diag(lengths), lengths, self.hard, self.region) is None:
            raise self.infeasible()

    def infeasible(self) -> InfeasibleError:
        labels = ", ".join(c._label for c in self.constraints if c not in self.soft_constraints)
        return InfeasibleError(
            f"no state meets these constraints together: {labels}. Widen a limit or remove one."
        )

    def contains(self, x: Array) -> bool:
        """Whether x is within the bounds and linear inequalities."""
        if self._box is None:
            return not self.region.limits.excess(x).any()
        values = x.tolist()
        for j, lower, upper in self._box:  # noqa: SIM110 (a generator is twice as slow)
            if not lower <= values[j] <= upper:
                return False
        return True

    def without(self, counted: tuple[Constraint, ...]) -> System:
        """The system without the noisy rows of the soft constraints in ``counted``."""
        muted = tuple(c for c in self.soft_constraints if any(map(c._same, counted)))
        return _system(self.constraints, self.n, muted) if muted else self


_system = lru_cache(maxsize=64)(System)


def build(given: tuple[Any, ...], n: int) -> System:
    """Check the constraints against each other and against a state of n entries."""
    return _system(tuple(map(convert, given)), n, ())
