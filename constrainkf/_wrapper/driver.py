"""The driver owns the step: it runs the filter's own code, and then enforces the constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import isfinite
from typing import Any, NamedTuple, cast

import numpy as np
from numpy import ndarray
from scipy.linalg.blas import dasum

from .._adapters.adapter import Call
from .._adapters.angles import unwrapped
from .._adapters.attributes import Contents, check_state, contents, refill, restore
from .._adapters.filterpy_base import FilterpyAdapter
from .._constraints.base import Constraint
from .._constraints.convert import convert, gather
from .._constraints.system import build
from .._diagnostics.record import Facts, Record, thawed
from .._diagnostics.report import ConstraintReport
from .._errors import ConstraintError
from .._hooks.registry import registry
from .._inputs import FLOAT, all_finite, estimate
from .._linalg.arrays import Array, count
from .._linalg.roots import deviations, full_rank_root
from .._per_step import one_per_step
from .._step.context import Anchor, Estimate
from .._step.output import Output
from .._step.plan import Plan
from .._step.update import NoUpdate, Update
from . import state as past
from .divergence import DivergenceWatch
from .settings import Settings

_RECENT = 4
# An assigned x that is further than this from the last, in deviations, is no mere touch-up.
_JUMP = 1.0
_UNSEEN = np.zeros(0)
_GAPS = (
    " Only filterpy's KF, EKF and UKF take a partly missing z, and so overrides that pass it on to "
    "super().update."
)


class Hidden(NamedTuple):
    """The estimate that the recursion goes on from, and the one on show, where they can differ."""

    x: Array
    P: Array
    x_shown: Array
    P_shown: Array


Snapshot = tuple[
    dict[str, Any],
    dict[str, Any],
    Hidden | None,
    tuple[Constraint, ...],
    Facts | None,
    past.Past,
    dict[str, Any],
    Anchor | None,
    Contents | None,
    tuple[tuple["Driver", Any], ...],
]


class Driver:
    """One wrapped filter's constraints, and what it remembers from call to call."""

    def __init__(self, kf: Any, settings: Settings) -> None:
        self.kf, self.settings = kf, settings
        self.feedback, self.early = settings.feedback, settings.constrain_prediction
        self.plugins = registry(settings.plugins)
        self.adapter = adapter = self.plugins.adapter(kf)
        # For filterpy's KF, EKF and UKF: the adapter, and the class whose code it knows.
        self.known = cast(FilterpyAdapter, adapter)
        self.stock = adapter.stock if isinstance(adapter, FilterpyAdapter) else None
        settings.check(self.plugins)
        if settings.feasible_sigma_points and not (
            adapter.members or (self.stock and self.known.has_sigma_points)
        ):
            raise ConstraintError(
                f"feasible_sigma_points needs an UnscentedKalmanFilter, not a {type(kf).__name__}. "
                "Leave the option out."
            )
        self.subclassed = type(kf) is not self.stock
        self.claim: Callable[[], Any] | None = None  # on the filter, until the wrapper is used
        self.wrappers: list[Any] = []  # of the filters in a bank
        self.x = self.P = _UNSEEN  # the filter's own arrays, if they have been checked
        self.shape: tuple[int, ...] = ()  # of x, once it has been checked
        self.constraints: tuple[Any, ...] = ()  # as given
        self.enforced: tuple[Constraint, ...] = ()  # as they were read
        self.plan: Plan | None = None  # None until there have been constraints
        self.recent: dict[tuple[Constraint, ...], Plan] = {}  # for single calls' constraints
        self.queue: list[Plan] = []  # of a batch, the next step last
        self.hidden: Hidden | None = None
        self.counted: tuple[Constraint, ...] = ()  # soft constraints applied since the prediction
        self.record: Facts | None = None
        self.past = past.BEGINNING
        self.memory: dict[str, Any] = {}  # the method's. It is replaced, and never edited
        self.anchor: Anchor | None = None
        self.divergence = DivergenceWatch()
        self.mixed = False  # a bank assigns its x, which is then no new start
        self.reported: tuple[Facts | None, ConstraintReport | None] = None, None

    def start(self, given: tuple[Any, ...], n: int) -> Plan:
        """Take on constraints for n states."""
        plan = Plan(build(given, n), self.settings.choices(self.plugins, n))
        self.constraints, self.plan, self.recent, self.shape = given, plan, {}, ()
        self.enforced = plan.system.constraints
        if self.anchor and any(part is not None and len(part) != n for part in self.anchor[:2]):
            self.anchor = None
        return plan

    def used(self) -> Driver:
        """Itself, noted as not forgotten."""
        self.claim = None
        return self

    def size(self) -> int:
        """The number of states, read without changing the filter."""
        state = self.kf.__dict__
        before = state.copy()
        try:
            return len(estimate(*self.adapter.read(self.kf))[0])
        except AttributeError as error:
            raise ConstraintError(
                f"this filter's estimate cannot be read: {error}. Set its x and P before wrapping "
                "it, or give its adapter a read and a write."
            ) from error
        finally:
            restore(state, before)

    def assign(self, constraints: Any) -> None:
        given = gather(constraints)
        if given or self.plan is not None:
            self.start(given, self.size())

    def plan_for(self, constraints: Any) -> Plan:
        """The plan for one call's ``constraints=``."""
        own = self.plan or self.start((), self.size())
        if constraints is None:
            return own
        key = tuple(
            map(convert, gather(constraints))
        )  # SciPy's classes are read anew, as they can be edited
        plan = self.recent.get(key)
        if plan is None:
            plan = Plan(build(key, own.system.n, self.settings.on_failure == "warn"), own.choices)
            if len(self.recent) == _RECENT:
                del self.recent[next(iter(self.recent))]
            self.recent[key] = plan
        return plan

    def per_step(self, constraints: Any, steps: int) -> list[Plan]:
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

    def choose(self, call: Call) -> Plan | None:
        """The plan for this update, or None if the filter has never had constraints."""
        queued = self.queue.pop() if self.queue else None
        given = call[3].pop("constraints", None)
        if given is None or (self.plan is None and not gather(given)):
            return queued or self.plan
        return self.plan_for(given)

    def follow(self, plan: Plan) -> tuple[Plan | None, list[Plan]]:
        """Have the steps inside an override take this plan, until ``leave`` gets the result."""
        own = self.plan, self.queue
        self.plan, self.queue = plan, []
        return own

    def leave(self, plan: Plan, own: tuple[Plan | None, list[Plan]]) -> None:
        self.queue = own[1]
        if self.plan is plan:  # or else the override assigned constraints
            self.plan = own[0]

    def is_filterpys(self, call: Call) -> bool:
        """Whether the call is to filterpy's own code, and not to a subclass's."""
        return getattr(call[0], call[1]) is getattr(self.stock, call[1], None)

    def report(self) -> ConstraintReport | None:
        if self.reported[0] is not self.record:
            self.reported = self.record, self.record and Record(*self.record).report()
        return self.reported[1]

    def bare(self, call: Call) -> Any:
        owner, name, args, kwargs = call
        return getattr(owner, name)(self.kf, *args, **kwargs)

    def snapshot(self) -> Snapshot:
        """filterpy replaces its arrays. Other code may edit them, so then they are copied too."""
        state = self.kf.__dict__
        arrays = contents(state) if self.subclassed else None
        crew = tuple([(w._constrainkf, w._constrainkf.snapshot()) for w in self.wrappers])
        return (
            state,
            state.copy(),
            self.hidden,
            self.counted,
            self.record,
            self.past,
            self.memory,
            self.anchor,
            arrays,
            crew,
        )

    def undo(self, snapshot: Snapshot, error: BaseException | None = None) -> None:
        (
            state,
            before,
            self.hidden,
            self.counted,
            self.record,
            self.past,
            self.memory,
            self.anchor,
            arrays,
            crew,
        ) = snapshot
        for member, own in crew:
            member.undo(own)
        restore(state, before)
        refill(arrays or ((), ()))
        self.forget()
        if isinstance(error, ValueError | RuntimeWarning) and self.plan is not None:
            check_state(self.kf, self.plan.system.n)

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Whatever is done inside is undone afterwards."""
        snapshot = self.snapshot()
        try:
            yield
        finally:
            self.undo(snapshot)

    def predict(self, wrapper: Any, call: Call, plan: Plan | None = None) -> Any:
        kf = self.kf
        P_before = self.P
        plan = plan or (self.queue[-1] if self.queue else self.plan)
        if plan is None:
            return self.bare(call)
        if kf.x is not self.x or kf.P is not P_before:
            P_before = self.resumed()[1]
        result = self.known._predict(kf, call, plan)
        x, P = self.checked(plan, call)
        self.counted = ()
        self.past = past.advanced(self.past, self.record)
        if self.early:
            update = NoUpdate(x, P_before)
            update.steady = call[1] == "predict_steadystate"
            self.enforce(plan, x, P, update, "prior")
        return result

    def update(self, wrapper: Any, call: Call, plan: Plan | None = None) -> Any:
        kf = self.kf
        x = self.x
        P = self.P
        plan = plan or (self.choose(call) if call[3] or self.queue else self.plan)
        if plan is None:
            return self.bare(call)
        if kf.x is not x or kf.P is not P:
            x, P = self.resumed()
        update = self.known._update(kf, call, plan, x, P)
        x, P = self.checked(plan, call)
        self.enforce(plan, x, P, update, "post")
        return update.result

    def predicted(self, since: past.Past) -> None:
        """Note that other code has predicted, unless a step inside it has been noted already."""
        if self.past is since:
            self.past = past.advanced(since, self.record)

    def resumed(self) -> Estimate:
        """The estimate to go on from: the unconstrained one, except where the user changed it."""
        x, P = self.adapter.read(self.kf)
        if len(P) != len(x):
            self.shape = ()
        hidden = self.hidden
        if hidden is not None:
            if x.tobytes() == hidden.x_shown.tobytes():
                x = hidden.x.reshape(x.shape).copy()
            else:
                self._assigned(x, P)
            if P.tobytes() == hidden.P_shown.tobytes():
                P = hidden.P.copy()
            self.adapter.write(self.kf, x, P, None)
            self.hidden, self.x = None, x
        elif x is not self.x and past.latest(self.past, self.record) not in (None, x.tobytes()):
            self._assigned(x, P)
        if self.anchor is None:
            self.anchor = Anchor(None if full_rank_root(P) is None else P.copy())
        return x, P

    def _assigned(self, x: Array, P: Array) -> None:
        """The user has replaced the estimate. A jump starts a new track."""
        predicts_by_hand = self.past[1] is None
        self.past = past.edited(self.past, self.record, x)
        if self.mixed:
            return
        self.memory = {}
        last = self.anchor and self.anchor.x
        if last is None or predicts_by_hand or not last.size == x.size == len(P):
            return
        if count(np.abs(x.ravel() - last) > _JUMP * deviations(P)):
            self.anchor = None

    def forget(self) -> None:
        """Have the next step read the filter afresh."""
        self.x = _UNSEEN

    def checked(self, plan: Plan, call: Call) -> Estimate:
        """The estimate that filterpy's own code has just left."""
        x = self.kf.x
        P = self.kf.P
        # BLAS's sum is much the quickest test for NaN.
        if (
            type(P) is ndarray
            and x.dtype is FLOAT
            and P.dtype is FLOAT
            and x.shape == self.shape
            and isfinite(dasum(x) + dasum(P.T))
        ):
            self.x = x
            self.P = P
            return x, P
        return self.read(plan, call)

    def read(self, plan: Plan, call: Call) -> Estimate:
        """``checked``, for code that may have left anything, or keeps it in another form."""
        n, name = plan.system.n, call[1]
        shape: Any = getattr(getattr(self.kf, "x", None), "shape", ())
        if len(shape) > 1 and shape[1] > 1:
            raise ConstraintError(
                f"{name} broadcast the state x to shape {shape}. "
                "Make x, z and u all flat or all columns."
            )
        x, P = self.adapter.read(self.kf)
        if not len(x) == len(P) == n or not (all_finite(x) and all_finite(P)):
            raise ConstraintError(
                f"{name} left NaN or infinity in the estimate, or changed its size. Check the "
                "model's matrices and functions."
                + _GAPS
                * (self.subclassed and name in self.adapter.updates)
            )
        self.shape = x.shape
        return x, P

    def enforce(self, plan: Plan, shaped: Array, kept: Array, update: Update, stage: str) -> None:
        """Constrain the filter's own x and P, ``shaped`` and ``kept``, and keep a record."""
        x = shaped if shaped.ndim == 1 else shaped.ravel()
        P = kept
        steady = update.steady
        if steady or plan.soft:
            plan, P = self._given_the_past(plan, P, update, stage)
        found = plan.run(x, P, update, self.memory, self.anchor if self.feedback else None)
        x_new, P_new, iterations, enforced = found.x, found.P, found.iterations, found.enforced
        if found.tangent_at and enforced:
            point, J = found.tangent_at
            self.anchor = Anchor(
                self.anchor and self.anchor.P, point.copy(), J, plan.system.nonlinear
            )
        if plan.may_diverge and self.feedback and x_new is not x:
            self.divergence.observe(x_new - x, P)
        if found.memory is not None and enforced:
            self.memory = dict(found.memory)
        source: Plan | Output = plan
        going_on = None if self.feedback or (x_new is x and P_new is P) else (x, P)
        if plan.shapes_output:
            earlier, steps = past.earlier(self.past, len(x))
            if earlier is not None and plan.system.changes:
                earlier = unwrapped(self.kf, earlier, x_new)
            source, going_on = Output(plan, earlier, steps), going_on or (x_new, P_new)
            if enforced:
                x_new, P_new, enforced = source.run(x_new, P_new, (x, P))
        changed = x_new is not x or P_new is not kept
        if steady and stage == "prior":
            P_new, going_on = kept, going_on and (going_on[0], kept)
        else:
            before = x.tobytes(), P.tobytes()
            after = (x_new.tobytes(), P_new.tobytes()) if changed else before
            # A prior that the filter has replaced needs no copy.
            prior = None if update.x_prior is shaped else (update.x_prior, update.P_prior)
            self.record = source, iterations, enforced, prior, before, after
        if changed or update.disturbed:
            self.x = shaped = x_new if x is shaped else x_new.reshape(shaped.shape)
            self.P = P_new
            self.adapter.write(self.kf, shaped, P_new, stage)
        if going_on:
            self.hide(going_on[0].copy(), going_on[1].copy())

    def hide(self, x: Array, P: Array) -> None:
        shown = self.adapter.read(self.kf)  # read back, as a filter may keep P in another form
        self.hidden, self.x = Hidden(x, P, shown[0].flatten(), shown[1].copy()), _UNSEEN

    def _given_the_past(
        self, plan: Plan, P: Array, update: Update, stage: str
    ) -> tuple[Plan, Array]:
        """Soft constraints count once, and a steady filter keeps its P from step to step."""
        soft, last = plan.soft, self.record and Record(*self.record)
        if update.steady and stage == "prior":
            plan = plan.without(soft)
        elif update.steady and plan.choices.hooks.sets_gain:
            raise ConstraintError(
                f"method {self.settings.method!r} replaces K at every step, so it cannot serve "
                "update_steadystate. Use method='projection' with weight='identity'."
            )
        elif soft and self.feedback:
            if stage == "post" and last is not None and last.undone_by(update.P_prior):
                self.counted = ()
            plan = plan.without(self.counted)
            self.counted += tuple(c for c in soft if c not in plan.system.muted)
        if update.steady and last is not None and np.array_equal(P, thawed(last.after)[1]):
            P = thawed(last.before)[1]  # the constrained P no longer says how to correct x
        return plan, P
