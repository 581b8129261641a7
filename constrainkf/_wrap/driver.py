"""The driver owns the step: it runs the filter's own code, and then enforces the constraints."""

from __future__ import annotations

from collections.abc import Callable, Sized
from typing import Any, NamedTuple

import numpy as np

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
from .._step.enforcer import Enforcer
from .._step.update import NoUpdate, Update
from .settings import Settings
from .snapshot import check_state, contents, restore

_GAPS = " A subclass's update can only take a partly missing z if it has filterpy's arguments."


class Hidden(NamedTuple):
    """Without feedback: the estimate that the recursion goes on from, and the one on show."""

    x: Array
    P: Array
    x_shown: Array
    P_shown: Array


class Driver:
    """One wrapped filter's constraints, and what it remembers from call to call."""

    enforcer: Enforcer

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
        self.system: System | None = None  # None until there have been constraints
        self.express = False  # whether the settings allow the short cut in express.py
        self.queue: list[System] = []  # of a batch, the next step last
        self.hidden: Hidden | None = None
        self.counted: tuple[Constraint, ...] = ()  # soft constraints applied since the prediction
        self.record: Record | None = None

    def start(self, given: tuple[Any, ...], n: int) -> System:
        """Take on constraints for n states."""
        system = build(given, n)
        self.enforcer = self.settings.enforcer(self.plugins, n)
        self.constraints, self.system = given, system
        hooks, _, weight, _ = self.enforcer
        self.express = (
            not (self.subclassed or system.curves or system.soft_constraints or callable(weight))
            and not (hooks.augment or hooks.solve or hooks.restrict_gain)
            and not (hooks.third_party or hooks.inequalities)
            and self.settings.feedback
            and not self.settings.constrain_prediction
            and bool(given)
        )
        return system

    def _size(self) -> int:
        """The number of states, read without changing the filter."""
        return len(estimate(*self.guarded(self.adapter.read, self.kf, keep=False))[0])

    def assign(self, constraints: Any) -> None:
        given = gather(constraints)
        if given or self.system is not None:
            self.start(given, self._size())

    def system_for(self, constraints: Any) -> System:
        """The system for one call's ``constraints=``."""
        system = self.system or self.start((), self._size())
        return system if constraints is None else build(gather(constraints), system.n)

    def per_step(self, constraints: Any, steps: int) -> list[System]:
        """The system for each step of a run's ``constraints=``."""
        if constraints is None:
            return [self.system_for(None)] * steps
        if not isinstance(constraints, Sized) or len(constraints) != steps:
            raise ConstraintError(
                f"constraints= needs one entry for each of the {steps} steps: a constraint, "
                "a list of them, or None for the filter's own."
            )
        return [self.system_for(entry) for entry in constraints]  # type: ignore[attr-defined]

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
            if isinstance(error, ValueError | RuntimeWarning) and self.system is not None:
                check_state(self.kf, self.system.n)
            raise
        if not keep:
            restore(state, before, arrays)
            self.hidden, self.counted, self.record = memory
        return result

    def predict(self, wrapper: Any, call: Call) -> Any:
        system = self.queue[-1] if self.queue else self.system
        if system is None:
            return self.bare(call)
        return self.guarded(self.run_prediction, call, system)

    def update(self, wrapper: Any, call: Call) -> Any:
        system = self.choose(call)
        if system is None:
            return self.bare(call)
        if self.subclassed and self.enforcer.hooks.augment is not None:
            try:
                return self.guarded(self.run_update, call, system, True)
            except OverrideDiffers:
                pass
        return self.guarded(self.run_update, call, system)

    def bare(self, call: Call) -> Any:
        owner, name, args, kwargs = call
        return getattr(owner, name)(self.kf, *args, **kwargs)

    def choose(self, call: Call) -> System | None:
        """The system for this update, or None if the filter has never had constraints."""
        queued = self.queue.pop() if self.queue else None
        given = call[3].pop("constraints", None) if call[3] else None
        if given is None or (self.system is None and not gather(given)):
            return queued or self.system
        return self.system_for(given)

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

    def run_prediction(self, call: Call, system: System) -> Any:
        kf, adapter, settings = self.kf, self.adapter, self.settings
        if self.hidden is not None:
            self.resume()
        _, P_before = adapter.read(kf)
        result = adapter._predict(kf, call, system, settings.feasible_sigma_points)
        x, P = self.checked(system, call[1])
        self.counted = ()
        if settings.constrain_prediction:
            update = NoUpdate(x, P_before)
            if call[1] == "predict_steadystate":
                update.steady, system = True, system.without(system.soft_constraints)
            self.enforce(system, x, P, update, "prior")
        return result

    def run_update(self, call: Call, system: System, stacks: bool = False) -> Any:
        kf, adapter = self.kf, self.adapter
        if self.hidden is not None:
            self.resume()
        predicted = vars(kf).get("P_prior")
        update = adapter._update(kf, call, system, self.settings.feasible_sigma_points, stacks)
        if vars(kf).get("P_prior") is not predicted:  # a subclass's update predicted too
            self.counted = ()
        if update.steady and self.enforcer.hooks.restrict_gain is not None:
            raise ConstraintError(
                f"method {self.settings.method!r} replaces K at every step, so it cannot serve "
                "update_steadystate. Use method='projection' with weight='identity'."
            )
        x, P = self.checked(system, call[1])
        self.enforce(system, x, P, update, "post")
        update.conclude()
        return update.result

    def checked(self, system: System, name: str) -> tuple[Array, Array]:
        """The estimate that the filter's own code has just left."""
        shape: Any = getattr(getattr(self.kf, "x", None), "shape", ())
        if len(shape) > 1 and shape[1] > 1:
            raise ConstraintError(
                f"{name} broadcast the state x to shape {shape}. "
                "Make x, z and u all flat or all columns."
            )
        x, P = self.adapter.read(self.kf)
        if not len(x) == len(P) == system.n or not (all_finite(x) and all_finite(P)):
            raise ConstraintError(
                f"{name} left NaN or infinity in the estimate, or changed its size. Check the "
                "model's matrices and functions." + _GAPS * (self.subclassed and name == "update")
            )
        return x, P

    def enforce(self, system: System, x: Array, P: Array, update: Update, stage: str) -> None:
        if not system.constraints:
            self.record = None
            return
        feedback, shape, P_kept = self.settings.feedback, x.shape, P
        x = x.ravel()
        if system.soft_constraints and feedback and not system.muted:
            soft = system.soft_constraints
            system = system.without(self.counted)
            self.counted += tuple(c for c in soft if c not in system.muted)
        last = self.record
        if update.steady and last is not None and np.array_equal(P, last.after[1]):
            # The constrained P no longer says how to correct x. The one it came from does.
            P = last.before[1]
        found = self.enforcer.run(system, x, P, update)
        if update.steady and stage == "prior":
            self.adapter.write(self.kf, found.x.reshape(shape), P_kept, stage)
            if not feedback:
                self.hide(x, P_kept)
            return
        x_after, P_after = found.x.copy(), found.P.copy()
        if found.x is not x or found.P is not P_kept or self.subclassed:
            self.adapter.write(self.kf, found.x.reshape(shape), found.P, stage)
        # Copied, since without a measurement these can be arrays that the user still holds.
        x = x_after if found.x is x else x.copy()
        P = P_after if found.P is P else P.copy()
        prior = (
            (x, P)
            if stage == "prior" or update.steady
            else (update.x_prior.copy(), update.P_prior.copy())
        )
        self.record = Record(
            system, self.enforcer, prior, (x, P), (x_after, P_after), found.iterations
        )
        if not feedback and (x is not x_after or P is not P_after):
            self.hide(x, P)
