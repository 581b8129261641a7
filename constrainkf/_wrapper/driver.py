"""What stands behind a wrapper: its filter, its constraints with their plans, and its state."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import isfinite
from typing import Any, Protocol, cast

import numpy as np
from numpy import ndarray

from .._adapters.attributes import Saved, check_state, restore
from .._adapters.call import Call
from .._adapters.filterpy_base import FilterpyAdapter
from .._constraints.base import Constraint
from .._constraints.convert import convert, gather
from .._constraints.system import build
from .._diagnostics.record import Record
from .._diagnostics.report import ConstraintReport
from .._errors import ConstraintError
from .._hooks.registry import registry
from .._inputs import FLOAT, all_finite, estimate
from .._linalg.arrays import Array, count
from .._linalg.dense import absolute_sum
from .._linalg.roots import deviations, full_rank_root
from .._per_step import one_per_step
from .._step.context import Anchor, Estimate
from .._step.plan import Plan
from .divergence import DivergenceWatch
from .settings import Settings
from .state import Internal, State

SLOT = "_constrainkf"
# Plans are kept for so many different ``constraints=`` of single calls, enough for a few sensors.
_RECENT = 4
# An assigned x that is further than this from the last, in deviations, is no mere touch-up.
_JUMP = 1.0
_GAPS = (
    " Only filterpy's KF, EKF and UKF take a partly missing z, and so overrides that pass it on to "
    "super().update."
)


class Wrapper(Protocol):
    _constrainkf: Driver


def driver_of(kf: object) -> Driver | None:
    return cast(Wrapper, kf)._constrainkf if hasattr(type(kf), SLOT) else None


class Driver:
    """A step changes only the filter and ``state``. ``wrap`` makes the wrapper of a driver."""

    def __init__(self, kf: Any, settings: Settings, wrap: Callable[[Driver], Wrapper]) -> None:
        self.kf, self.settings, self.wrap = kf, settings, wrap
        self.feedback, self.constrains_prediction = settings.feedback, settings.constrain_prediction
        self.plugins = registry(settings.plugins)
        self.adapter = adapter = self.plugins.adapter(kf)
        # For filterpy's KF, EKF and UKF: the adapter, and the class whose code it knows.
        self.known = cast("FilterpyAdapter[Any]", adapter)
        self.stock = adapter.stock if isinstance(adapter, FilterpyAdapter) else None
        settings.check(self.plugins)
        if settings.feasible_sigma_points and not (
            adapter.members or (self.stock and self.known.has_sigma_points)
        ):
            raise ConstraintError(
                f"feasible_sigma_points needs an UnscentedKalmanFilter, not a {type(kf).__name__}. "
                "Leave the option out."
            )
        self.state = State()
        self.divergence = DivergenceWatch()  # never undone, so that it warns once
        self.claim: Callable[[], object] | None = None  # on the filter, until the wrapper is used
        self.members: list[Wrapper] = []  # if it is a bank
        self.in_bank = False  # a bank assigns its members' x, which is then no new start

        self.given: tuple[object, ...] = ()  # the constraints
        self.constraints: tuple[Constraint, ...] = ()  # as they were read
        self.plan: Plan | None = None  # None until there have been constraints
        self.queue: list[Plan] = []  # of a batch, the next step last
        self._recent: dict[tuple[Constraint, ...], Plan] = {}

        # The filter's own arrays as they were last checked, which need not be read again.
        self._checked: Estimate | None = None
        self._shape: tuple[int, ...] | None = None
        self.reported: tuple[Record | None, ConstraintReport | None] = None, None

    def used(self) -> Driver:
        """Itself, noted as not forgotten."""
        self.claim = None
        return self

    def is_filterpys(self, call: Call) -> bool:
        """Whether the call is to filterpy's own code, and not to a subclass's."""
        return call.function is getattr(self.stock, call.name, None)

    def report(self) -> ConstraintReport | None:
        record = self.state.record
        if self.reported[0] is not record:
            self.reported = record, None if record is None else record.report()
        return self.reported[1]

    # Constraints and their plans.

    def start(self, given: tuple[object, ...], n: int) -> Plan:
        """Take on constraints for n states."""
        plan = Plan(build(given, n), self.settings.choices(self.plugins, n))
        self.given, self.constraints, self.plan = given, plan.system.constraints, plan
        self._recent, self._shape = {}, None
        anchor = self.state.anchor
        if anchor and any(part is not None and len(part) != n for part in (anchor.P, anchor.x)):
            self.state = replace(self.state, anchor=None)
        return plan

    def assign(self, constraints: object) -> None:
        given = gather(constraints)
        if given or self.plan is not None:
            self.start(given, self.size())

    def plan_for(self, constraints: object) -> Plan:
        """The plan for one call's ``constraints=``. None stands for the filter's own."""
        own = self.plan or self.start((), self.size())
        if constraints is None:
            return own
        key = tuple(map(convert, gather(constraints)))  # anew, as SciPy's classes can be edited
        plan = self._recent.get(key)
        if plan is None:
            plan = Plan(build(key, own.system.n, self.settings.on_failure == "warn"), own.choices)
            if len(self._recent) == _RECENT:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = plan
        return plan

    def per_step(self, constraints: object, steps: int) -> list[Plan]:
        """The plan for each step. An entry is constraints, or None for the filter's own."""
        if constraints is None:
            return [self.plan_for(None)] * steps
        plans = []
        for step, entry in enumerate(one_per_step(constraints, steps, "constraints=")):
            try:
                plans.append(self.plan_for(entry))
            except ConstraintError as error:
                raise type(error)(f"step {step}: {error}") from error
        return plans

    def take_plan(self, call: Call) -> Plan | None:
        """The plan for this update, or None if the filter has never had constraints."""
        queued = self.queue.pop() if self.queue else None
        given = call.kwargs.pop("constraints", None)
        if given is None or (self.plan is None and not gather(given)):
            return queued or self.plan
        return self.plan_for(given)

    # The filter's estimate.

    def size(self) -> int:
        """The number of states, read without changing the filter."""
        attributes = vars(self.kf)
        before = attributes.copy()
        try:
            return len(estimate(*self.adapter.read(self.kf))[0])
        except AttributeError as error:
            raise ConstraintError(
                f"this filter's estimate cannot be read: {error}. Set its x and P before wrapping "
                "it, or give its adapter a read and a write."
            ) from error
        finally:
            restore(attributes, before)

    def resume(self) -> Estimate:
        """Put the estimate to go on from in the filter: the internal one, unless it was edited."""
        kf = self.kf
        checked = self._checked
        if checked and kf.x is checked[0] and kf.P is checked[1]:
            return checked
        x, P = self.adapter.read(kf)
        internal = self.state.internal
        if internal is not None:
            if x.tobytes() == internal.x_output.tobytes():
                x = internal.x.reshape(x.shape).copy()
            else:
                self._note_assignment(x, P)
            if P.tobytes() == internal.P_output.tobytes():
                P = internal.P.copy()
            self.write(x, P, None)
            self.state = self.state.resumed()
        elif (not checked or x is not checked[0]) and self.state.latest not in (None, x.tobytes()):
            self._note_assignment(x, P)
        if self.state.anchor is None:
            anchor = Anchor(None if full_rank_root(P) is None else P.copy())
            self.state = replace(self.state, anchor=anchor)
        return x, P

    def _note_assignment(self, x: Array, P: Array) -> None:
        """The user has replaced the estimate. A jump starts a new track."""
        state = replace(self.state, latest=x.tobytes())
        if not self.in_bank:
            last, predicts_by_hand = state.anchor and state.anchor.x, state.previous is None
            jumped = (
                last is not None
                and not predicts_by_hand
                and last.size == x.size == len(P)
                and count(np.abs(x.ravel() - last) > _JUMP * deviations(P))
            )
            state = replace(state, memory={}, anchor=None if jumped else state.anchor)
        self.state = state

    def read(self, plan: Plan, call: Call) -> Estimate:
        """The estimate that filterpy's own code has left, checked."""
        x = self.kf.x
        P = self.kf.P
        if (
            type(x) is ndarray
            and type(P) is ndarray
            and x.dtype is FLOAT
            and P.dtype is FLOAT
            and x.shape == self._shape
            and isfinite(absolute_sum(x) + absolute_sum(P.T))
        ):
            self._checked = found = x, P
            return found
        return self.read_anew(plan, call)

    def read_anew(self, plan: Plan, call: Call) -> Estimate:
        """``read``, for code that may have left anything, or keeps it in another form."""
        shape: tuple[int, ...] = getattr(getattr(self.kf, "x", None), "shape", ())
        if len(shape) > 1 and shape[1] > 1:
            raise ConstraintError(
                f"{call.name} broadcast the state x to shape {shape}. "
                "Make x, z and u all flat or all columns."
            )
        x, P = self.adapter.read(self.kf)
        if not len(x) == len(P) == plan.system.n or not (all_finite(x) and all_finite(P)):
            may_be_gap = type(self.kf) is not self.stock and call.name in self.adapter.updates
            raise ConstraintError(
                f"{call.name} left NaN or infinity in the estimate, or changed its size. Check the "
                f"model's matrices and functions.{_GAPS if may_be_gap else ''}"
            )
        if self.stock:  # another class may keep its estimate in another form
            self._shape = x.shape
        return x, P

    def write(self, x: Array, P: Array, stage: str | None) -> None:
        self._checked = (x, P) if self.stock else None
        self.adapter.write(self.kf, x, P, stage)

    def internal(self, x: Array, P: Array) -> Internal:
        """This estimate, to be resumed from in place of the one that the filter now holds."""
        x_output, P_output = self.adapter.read(self.kf)  # as the user will read it
        self._checked = None
        return Internal(x, P, x_output.flatten(), P_output.copy())

    # All or nothing.

    def undo(self, state: State, saved: Saved | None, error: BaseException | None = None) -> None:
        """Go back to a snapshot. Given an error, raise a clearer one if x or P was its cause."""
        if saved is not None:
            saved.put_back(self.kf)
        self.state, self._checked = state, None
        if isinstance(error, ValueError | RuntimeWarning) and self.plan is not None:
            check_state(self.kf, self.plan.system.n)

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Whatever is done inside is undone afterwards."""
        with ExitStack() as stack:
            stack.callback(self.undo, self.state, Saved(self.kf))
            for member in self.members:
                stack.enter_context(member._constrainkf.trial())
            yield
