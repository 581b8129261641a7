"""The driver owns the step: it runs the filter's own code, and then enforces the constraints."""

from __future__ import annotations

from collections.abc import Callable, Sized
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dasum

from .._constraints.base import Constraint
from .._constraints.convert import gather
from .._constraints.system import System, build
from .._diagnostics.record import Record
from .._diagnostics.report import ConstraintReport
from .._errors import ConstraintError
from .._filters.adapter import Call
from .._filters.known import OverrideDiffers
from .._hooks.registry import registry
from .._inputs import all_finite, estimate
from .._math.rows import Array
from .._step.plan import Plan
from .._step.update import NoUpdate, Update
from .settings import Settings
from .snapshot import check_state, contents, restore

_RECENT = 4
_GAPS = " A subclass's update can only take a partly missing z if it has filterpy's arguments."


class Hidden(NamedTuple):
    """Without feedback: the estimate that the recursion goes on from, and the one on show."""

    x: Array
    P: Array
    x_shown: Array
    P_shown: Array


class Driver:
    """One wrapped filter's constraints, and what it remembers from call to call."""

    def __init__(self, kf: Any, settings: Settings) -> None:
        self.kf, self.settings = kf, settings
        self.plugins = registry(settings.plugins)
        self.adapter = self.plugins.adapter(type(kf))
        settings.check(self.plugins)
        if settings.feasible_sigma_points and not self.adapter._has_sigma_points:
            raise ConstraintError(
                f"feasible_sigma_points needs an UnscentedKalmanFilter, not a {type(kf).__name__}. "
                "Leave the option out."
            )
        self.subclassed = type(kf) is not getattr(self.adapter, "base", None)
        self.constraints: tuple[Any, ...] = ()
        self.plan: Plan | None = None  # None until there have been constraints
        self.recent: dict[System, Plan] = {}  # for the constraints that single calls were given
        self.queue: list[Plan] = []  # of a batch, the next step last
        self.hidden: Hidden | None = None
        self.counted: tuple[Constraint, ...] = ()  # soft constraints applied since the prediction
        self.record: Record | None = None

    def start(self, given: tuple[Any, ...], n: int) -> Plan:
        """Take on constraints for n states."""
        plan = Plan(build(given, n), self.settings.choices(self.plugins, n))
        self.constraints, self.plan, self.recent = given, plan, {}
        return plan

    def _size(self) -> int:
        """The number of states, read without changing the filter."""
        return len(estimate(*self.guarded(self.adapter.read, self.kf, keep=False))[0])

    def assign(self, constraints: Any) -> None:
        given = gather(constraints)
        if given or self.plan is not None:
            self.start(given, self._size())

    def plan_for(self, constraints: Any) -> Plan:
        """The plan for one call's ``constraints=``."""
        own = self.plan or self.start((), self._size())
        if constraints is None:
            return own
        system = build(gather(constraints), own.system.n, self.settings.on_failure == "warn")
        plan = self.recent.get(system)
        if plan is None:
            if len(self.recent) == _RECENT:
                del self.recent[next(iter(self.recent))]
            plan = self.recent[system] = Plan(system, own.choices)
        return plan

    def per_step(self, constraints: Any, steps: int) -> list[Plan]:
        """The plan for each step of a run's ``constraints=``."""
        if constraints is None:
            return [self.plan_for(None)] * steps
        if not isinstance(constraints, Sized) or len(constraints) != steps:
            raise ConstraintError(
                f"constraints= needs one entry for each of the {steps} steps: a constraint, "
                "a list of them, or None for the filter's own."
            )
        return [self.plan_for(entry) for entry in constraints]  # type: ignore[attr-defined]

    def is_filterpys(self, call: Call) -> bool:
        """Whether the call is to filterpy's own code, and not to a subclass's."""
        adapter: Any = self.adapter
        return getattr(call[0], call[1]) is getattr(adapter.base, call[1])

    def report(self) -> ConstraintReport | None:
        return None if self.record is None else self.record.report()

    def guarded(self, work: Callable[..., Any], *args: Any, keep: bool = True) -> Any:
        """Do ``work`` wholly or not at all. Unless ``keep``, undo it afterwards in any case."""
        state = self.kf.__dict__
        before, memory = state.copy(), (self.hidden, self.counted, self.record)
        arrays = contents(state) if self.subclassed else None
        try:
            result = work(*args)
        except BaseException as error:
            restore(state, before, arrays)
            self.hidden, self.counted, self.record = memory
            if isinstance(error, ValueError | RuntimeWarning) and self.plan is not None:
                check_state(self.kf, self.plan.system.n)
            raise
        if not keep:
            restore(state, before, arrays)
            self.hidden, self.counted, self.record = memory
        return result

    def predict(self, wrapper: Any, call: Call) -> Any:
        plan = self.queue[-1] if self.queue else self.plan
        if plan is None:
            return self.bare(call)
        return self.guarded(self.run_prediction, call, plan)

    def update(self, wrapper: Any, call: Call) -> Any:
        plan = self.choose(call) if self.queue or call[3] else self.plan
        if plan is None:
            return self.bare(call)
        if self.subclassed and plan.choices.hooks.stacks:
            try:
                return self.guarded(self.run_update, call, plan, True)
            except OverrideDiffers:
                pass
        return self.guarded(self.run_update, call, plan)

    def bare(self, call: Call) -> Any:
        owner, name, args, kwargs = call
        return getattr(owner, name)(self.kf, *args, **kwargs)

    def choose(self, call: Call) -> Plan | None:
        """The plan for this update, or None if the filter has never had constraints."""
        queued = self.queue.pop() if self.queue else None
        given = call[3].pop("constraints", None) if call[3] else None
        if given is None or (self.plan is None and not gather(given)):
            return queued or self.plan
        return self.plan_for(given)

    def hide(self, x: Array, P: Array) -> None:
        shown = self.adapter.read(self.kf)  # read back, as a filter may keep P in another form
        self.hidden = Hidden(x, P, shown[0].flatten(), shown[1].copy())

    def resume(self) -> None:
        """Go back to the unconstrained estimate, except where the user has changed x or P."""
        assert self.hidden is not None
        x, P = self.adapter.read(self.kf)
        if np.array_equal(x.ravel(), self.hidden.x_shown):
            x = self.hidden.x.reshape(x.shape).copy()
        if np.array_equal(P, self.hidden.P_shown):
            P = self.hidden.P.copy()
        self.adapter.write(self.kf, x, P, None)
        self.hidden = None

    def run_prediction(self, call: Call, plan: Plan) -> Any:
        kf, adapter, settings, system = self.kf, self.adapter, self.settings, plan.system
        if self.hidden is not None:
            self.resume()
        _, P_before = adapter.read(kf)
        result = adapter._predict(kf, call, system, settings.feasible_sigma_points)
        x, P = self.checked(system, call[1])
        self.counted = ()
        if settings.constrain_prediction:
            update = NoUpdate(x, P_before)
            if call[1] == "predict_steadystate":
                update.steady, plan = True, plan.without(system.soft_constraints)
            self.enforce(plan, x, P, update, "prior")
        return result

    def run_update(self, call: Call, plan: Plan, stacks: bool = False) -> Any:
        kf, system = self.kf, plan.system
        if self.hidden is not None:
            self.resume()
        predicted = kf.__dict__.get("P_prior")
        update = self.adapter._update(kf, call, system, self.settings.feasible_sigma_points, stacks)
        if kf.__dict__.get("P_prior") is not predicted:  # a subclass's update predicted too
            self.counted = ()
        if update.steady and plan.choices.hooks.sets_gain:
            raise ConstraintError(
                f"method {self.settings.method!r} replaces K at every step, so it cannot serve "
                "update_steadystate. Use method='projection' with weight='identity'."
            )
        x, P = self.checked(system, call[1])
        self.enforce(plan, x, P, update, "post")
        if update.owed:
            raise OverrideDiffers
        return update.result

    def checked(self, system: System, name: str) -> tuple[Array, Array]:
        """The estimate that the filter's own code has just left."""
        try:
            x, P = self.adapter.read(self.kf)
        except ConstraintError:
            shape = np.shape(getattr(self.kf, "x", ()))
            if len(shape) < 2 or shape[1] == 1:
                raise
            raise ConstraintError(
                f"{name} broadcast the state x to shape {shape}. "
                "Make x, z and u all flat or all columns."
            ) from None
        # BLAS's sum is much the quickest test of both.
        if len(x) == len(P) == system.n and (
            isfinite(dasum(x) + dasum(P.T)) or (all_finite(x) and all_finite(P))
        ):
            return x, P
        raise ConstraintError(
            f"{name} left NaN or infinity in the estimate, or changed its size. Check the "
            "model's matrices and functions." + _GAPS * (self.subclassed and name == "update")
        )

    def enforce(self, plan: Plan, x: Array, P: Array, update: Update, stage: str) -> None:
        system, feedback, shape, P_kept = plan.system, self.settings.feedback, x.shape, P
        if not system.constraints:
            self.record = None
            return
        x = x if len(shape) == 1 else x.ravel()
        if system.soft_constraints and feedback and not system.muted:
            plan = plan.without(self.counted)
            self.counted += tuple(c for c in system.soft_constraints if c not in plan.system.muted)
        if update.steady and self.record is not None and np.array_equal(P, self.record.after[1]):
            # The constrained P no longer says how to correct x. The one it came from does.
            P = self.record.before[1]
        x_new, P_new, work = plan.run(x, P, update)
        if update.steady and stage == "prior":
            P = P_new = P_kept
        else:
            prior = (
                (x, P) if stage == "prior" or update.steady else (update.x_prior, update.P_prior)
            )
            self.record = Record(plan, work, prior, (x, P), (x_new, P_new))
        changed = x_new is not x or P_new is not P
        if changed or P is not P_kept or self.subclassed or not work.enforced:
            self.adapter.write(
                self.kf, x_new if len(shape) == 1 else x_new.reshape(shape), P_new, stage
            )
        if changed and not feedback:
            self.hide(x.copy(), P.copy())
