"""The last stage, for constraints that shape the estimate on show and are not fed back."""

from __future__ import annotations

from .._constraints.change import ChangeBounds
from .._constraints.system import System
from .._math.rows import Array, count
from .plan import Plan
from .update import NoUpdate


class Shown:
    """A plan at one step, which comes so many ``steps`` after the ``earlier`` estimate."""

    def __init__(self, plan: Plan, earlier: Array | None, steps: int) -> None:
        self._plan = plan
        self._windows = {c: c._after(earlier, steps) for c in plan.system.changes}

    def plan(self) -> Plan:
        """With each limit on change as the bounds that it comes to."""
        system = self._plan.system
        constraints = tuple(
            self._windows[c] if isinstance(c, ChangeBounds) else c for c in system.constraints
        )
        return Plan(System(constraints, system.n, system.muted), self._plan.choices)

    def run(self, x: Array, P: Array) -> tuple[Array, Array, bool]:
        """From an estimate that meets the other constraints, the nearest that meets all."""
        for window in self._windows.values():
            values = window._values(x)
            if count(values < window.lower) or count(values > window.upper):
                x, P, _, enforced = self.plan().projection().run(x, P, NoUpdate(x, P))
                return x, P, enforced
        return x, P, True
