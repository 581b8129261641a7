"""What stands behind a wrapper: its filter and adapter, its settings, its plans and its state."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, cast

from .._adapters.attributes import Saved, check_state, checked_estimate
from .._adapters.call import Call, FilterCall, Function
from .._adapters.filterpy_base import FilterpyAdapter
from .._constraints.convert import gather
from .._constraints.system import build
from .._diagnostics.report import ConstraintReport
from .._gating.measurements import Screening
from .._hooks.registry import registry
from .._linalg.arrays import Array, Estimate, frozen
from .._step.divergence import DivergenceWatch
from .._step.plan import Plan
from .edits import BEFORE_PREDICTION, OWN_CODE, Moment, noticed
from .plans import Plans
from .settings import Settings
from .state import State

SLOT = "_constrainkf"


class Wrapper(Protocol):
    _constrainkf: Driver


def driver_of(kf: object) -> Driver | None:
    return cast(Wrapper, kf)._constrainkf if hasattr(type(kf), SLOT) else None


class Driver:
    """Steps one filter. ``wrap`` is the function that makes a wrapper for a driver."""

    def __init__(
        self,
        kf: Any,
        settings: Settings,
        wrap: Callable[[Driver], Wrapper],
        members: Sequence[Wrapper] = (),
    ) -> None:
        self.kf, self.settings, self.wrap = kf, settings, wrap
        self.plugins = registry(settings.plugins)
        self.adapter = adapter = self.plugins.adapter(kf)
        settings.check(self.plugins, adapter, kf)
        # For filterpy's KF, EKF and UKF: the adapter, and the class whose code it knows.
        self.known = cast("FilterpyAdapter[Any]", adapter)
        self.stock = adapter.stock if isinstance(adapter, FilterpyAdapter) else None
        self.plans, self.state = Plans(), State()
        self.members = list(members)  # if it is a bank
        self.in_bank = False
        self.screening: Screening | None = None  # while an update under a gate runs
        self.sides: Array | None = None  # on which each entry is censored, while an update runs
        self._bare: Plan | None = None
        # These two only give warnings, once, and so are never undone.
        self.divergence = DivergenceWatch()
        self.claim: list[Callable[[], object]] = []  # on the filter, until the wrapper is used

    def __copy__(self) -> Driver:
        """The driver of a shallow copy of the filter."""
        twin = Driver(copy.copy(self.kf), self.settings, self.wrap, self.members)
        twin.plans, twin.divergence = copy.copy(self.plans), copy.deepcopy(self.divergence)
        twin.plans.queue = list(self.plans.queue)
        twin.keep(self.state)
        return twin

    def used(self) -> Driver:
        """This driver, noted as in use, so that dropping its wrapper gives no warning."""
        self.claim.clear()
        self.upcoming_plan()  # a copy keeps SciPy's constraints as they are now
        return self

    def report(self) -> ConstraintReport | None:
        record = self.state.record
        return record.report(bool(self.settings.constrain_prediction)) if record else None

    def is_filterpys(self, call: Call) -> bool:
        """Whether the call is to filterpy's own code, and not to a subclass's."""
        return call.function is getattr(self.stock, call.name, None)

    def assign(self, constraints: object) -> None:
        """Take on these constraints, for the states that the filter now has."""
        x, P = checked_estimate(self.adapter, self.kf)
        choices = self.settings.choices(self.plugins, self.adapter, len(x))
        self.plans.start(gather(constraints), len(x), choices)
        if self.state.left is None:
            self.keep(self.state.but(left=frozen(x, P)))

    def planned(self) -> Plans:
        """The filter's plans. If it has never had constraints, it now gets an empty plan."""
        if self.plans.current is None:
            self.assign(())
        return self.plans

    def bare_plan(self) -> Plan:
        """The plan of a filter that has never had constraints, and may change its size at will."""
        n = len(self.adapter.read(self.kf)[0])
        if self._bare is None or self._bare.system.n != n:
            self._bare = Plan(build((), n), self.settings.choices(self.plugins, self.adapter, n))
            self._bare.is_bare = True
        return self._bare

    def upcoming_plan(self) -> Plan | None:
        """The plan for the next step, or None if the filter has never had constraints."""
        plans = self.plans
        if plans.editable and plans.were_edited():
            self.assign(plans.given)
        return plans.queue[-1] if plans.queue else plans.current

    def take_plan(self, call: Call) -> Plan | None:
        """The plan for this update, or None if the filter has never had constraints."""
        plans, plan = self.plans, self.upcoming_plan()
        if plans.queue:
            plans.queue.pop()
        given = call.kwargs.pop("constraints", None)
        if plan is None and call.has_gate:
            plan = self.planned().current
        if given is None or (plan is None and not gather(given)):
            return plan
        return self.planned().get(given)

    def wrap_members(self) -> list[Wrapper]:
        """A wrapper for each filter of a bank: the user's own, or one with the bank's settings."""
        ours = {id(d.kf): w for w in self.members if not (d := w._constrainkf).plans.given}
        self.members = [
            member
            if driver_of(member)
            else ours.get(id(member)) or self.wrap(Driver(member, self.settings, self.wrap))
            for member in getattr(self.kf, str(self.adapter.members))
        ]
        for wrapper in self.members:
            wrapper._constrainkf.in_bank = True
        return self.members

    def keep(
        self, state: State, estimate: Estimate | None = None, stage: str | None = None
    ) -> None:
        """Replace the state, as nothing else does, and put any estimate in the filter."""
        if estimate is not None:
            self.adapter.write(self.kf, estimate[0], estimate[1], stage)
            if self.stock is None:  # it may keep the estimate in a form that rounds it
                state = state.but(left=frozen(*self.adapter.read(self.kf)))
        self.state = state

    def screen(self, screening: Screening | None) -> None:
        """Say what is to become of the updates that follow."""
        self.screening = screening

    def censor(self, sides: Array | None) -> None:
        """Say which entries are censored in the updates that follow."""
        self.sides = sides

    def resume(self, plan: Plan, moment: Moment = BEFORE_PREDICTION) -> Estimate:
        """Take in any edit, put the estimate to go on from in the filter, and return it."""
        x, P = self.adapter.read(self.kf)
        if self.in_bank and moment is BEFORE_PREDICTION:  # the bank has mixed its members
            moment = OWN_CODE
        _, state = noticed(self.state, self.kf, x, P, plan, moment)
        if state.internal is not None:
            x, P = state.internal[0].reshape(x.shape).copy(), state.internal[1].copy()
            self.keep(state.but(left=frozen(x, P), internal=None), (x, P))
        elif state is not self.state:
            self.keep(state)
        return x, P

    def undo(self, state: State, saved: Saved | None, error: BaseException | None = None) -> None:
        """Go back to a snapshot. Given an error, raise a clearer one if x or P was its cause."""
        if saved is not None:
            saved.put_back(self.kf)
        self.keep(state)
        if isinstance(error, ValueError | RuntimeWarning) and self.plans.current is not None:
            check_state(self.kf, self.plans.current.system.n)

    @contextmanager
    def trial(self) -> Iterator[None]:
        """A block after which the filter and its state are put back as they were."""
        with ExitStack() as stack:
            stack.callback(self.undo, self.state, Saved(self.kf))
            for member in self.members:
                stack.enter_context(member._constrainkf.trial())
            yield


def through_adapter(
    driver: Driver, call: Call, enforce: Callable[[Estimate | None], bool] = lambda prior: False
) -> Function:
    """The call's method, with ``Adapter.around`` around it unless it is a subclass's override.

    ``enforce`` is what the adapter gets as ``FilterCall.enforce``.
    """
    adapter = driver.adapter
    if adapter.base is not None and call.function is not getattr(adapter.base, call.name, None):
        return call.function
    only_predicts = call.name not in (*adapter.updates, *adapter.batches)
    without_equalities = only_predicts and driver.settings.constrain_prediction is None
    return lambda kf, /, *args, **kwargs: adapter.around(
        FilterCall(
            Call(kf, call.function, call.name, args, kwargs),
            driver.plans.get,
            enforce,
            without_equalities,
        )
    )
