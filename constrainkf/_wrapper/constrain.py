"""``constrain`` and ``unwrap``, and the members that every wrapper has."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any, Literal, TypeVar, cast

import numpy as np
from numpy import ndarray

from .._adapters.noise import require_variances
from .._constraints.convert import Constraints, gather
from .._diagnostics.report import ConstraintReport
from .._errors import ConstraintError
from .._hooks.registry import registry
from .._inputs import read_gate
from .._step.history import NO_HISTORY
from . import misuse, pickling
from .driver import SLOT, Driver, Wrapper, driver_of
from .settings import Settings
from .wrapper_class import class_for

Filter = TypeVar("Filter")
Signature = TypeVar("Signature", bound=Callable[..., object])


class _Constraints:
    """The constraints, which may be read or assigned between steps."""

    # Not a property: Saver would record it, and fail in to_array once their number changed.
    def __get__(self, wrapper: Wrapper | None, owner: type | None = None) -> object:
        return self if wrapper is None else wrapper._constrainkf.plans.given

    def __set__(self, wrapper: Wrapper, constraints: object) -> None:
        driver = wrapper._constrainkf
        if (given := gather(constraints)) or driver.plans.current:
            driver.assign(given)


class _Members:
    """What every wrapper class gets."""

    _constrainkf: Driver
    constraints = _Constraints()

    @property
    def constraint_report(self) -> ConstraintReport | None:
        """What the constraints did in the last step, or None before the first."""
        return self._constrainkf.report()

    def _reconfigure(self, **settings: Any) -> None:
        constrain(self, **settings)

    def __del__(self) -> None:
        # A subclass's own finalizer runs on the original, whose state it is.
        driver = getattr(self, SLOT, None)
        if driver is not None and driver.claim:
            misuse.warn_if_forgotten(self, driver)

    def __repr__(self) -> str:
        driver = self._constrainkf
        if not driver.plans.given:
            return repr(driver.kf)
        given = self.constraints
        return f"{driver.kf!r}\nmethod = {driver.settings.method}\nconstraints = {given}"

    def __copy__(self) -> Wrapper:
        return attach(copy.copy(self._constrainkf.used()))

    def __deepcopy__(self, memo: dict[int, object]) -> Wrapper:
        driver = self._constrainkf.used()
        twin = memo[id(self)] = object.__new__(type(self))
        kf = copy.deepcopy(driver.kf, memo)
        state = copy.deepcopy(pickling.state_of(driver), memo)
        revived = pickling.revive(kf, driver.settings.plugins, state, attach)
        revived.keep(revived.state.but(record=driver.state.record))
        return attach(revived, twin)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        driver = self._constrainkf.used()
        wrap = functools.partial(constrain, plugins=pickling.portable(driver.settings.plugins))
        report = driver.report()
        return wrap, (driver.kf,), pickling.state_of(driver) | {"report": report and asdict(report)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        driver = self._constrainkf
        attach(pickling.revive(driver.kf, driver.settings.plugins, state, attach), self)


def attach(driver: Driver, wrapper: object = None) -> Wrapper:
    """Make a wrapper, or an existing one, share the driver's filter."""
    if wrapper is None:
        wrapper = object.__new__(class_for(driver, _Members)[0])
    object.__setattr__(wrapper, SLOT, driver)
    # CPython looks attributes up more slowly in a __dict__ that shares its keys, as a new one does.
    state, items = driver.kf.__dict__, driver.kf.__dict__.copy()
    state.clear()
    state.update(items)
    object.__setattr__(wrapper, "__dict__", state)
    return cast(Wrapper, wrapper)


def _keeping_settings(function: Signature) -> Signature:
    """Have ``constrain`` take a wrapper's own settings for its defaults."""

    @functools.wraps(function)
    def call(filter: object, *constraints: object, **given: Any) -> object:
        if (old := driver_of(filter)) is not None:
            kept = old.settings
            plugins = _plugins(given.get("plugins", ()))
            given["plugins"] = (*plugins, *(p for p in kept.plugins if p not in plugins))
            method, _ = registry(given["plugins"]).method(given.get("method", kept.method))
            options = {name: v for name, v in kept.options.items() if name in method.options}
            given = kept._replace(options=options).arguments() | given
        return function(filter, *constraints, **given)

    return cast(Signature, call)


def _plugins(given: object) -> tuple[object, ...]:
    return tuple(given) if isinstance(given, Iterable) else (given,) * (given is not None)


def _accepted(driver: Driver, constraints: tuple[object, ...]) -> Settings:
    """The settings, with the default left out that the filter's adapter would refuse."""
    settings = driver.settings
    arguments = settings.arguments() | {"constraints": constraints}
    driver.adapter.check_settings(driver.kf, arguments)
    if settings.constrain_prediction is None:
        try:
            driver.adapter.check_settings(driver.kf, arguments | {"constrain_prediction": True})
        except ConstraintError:
            return settings._replace(constrain_prediction=False)
    return settings


@_keeping_settings
def constrain(
    filter: Filter,
    *constraints: Constraints,
    method: str = "projection",
    feedback: bool = True,
    constrain_prediction: bool | None = None,
    linearization: Literal["auto", "prediction", "iterated"] = "auto",
    feasible_sigma_points: bool | None = None,
    on_failure: Literal["raise", "warn"] = "raise",
    plugins: Iterable[object] | object = (),
    gate: float | None = None,
    **method_options: Any,
) -> Filter:
    """Wrap a filter so that its estimate meets the constraints after every update.

    Parameters
    ----------
    filter : any of filterpy's Kalman filters, or a bank of them
        If it is wrapped already, the same wrapper is returned. It keeps its constraints and
        settings, and gets the new ones too.
    *constraints
        This package's constraints, SciPy's, or lists of them.
    method : str
        "projection", "augmentation", "gain", "fusion", "truncation", "adaptive", or a plugin's.
    feedback : bool
        If False, ``x`` and ``P`` show the constrained estimate, but the recursion goes on from
        the unconstrained one.
    constrain_prediction : bool, optional
        By default, every constraint but the equalities holds after ``predict`` too, by projection.
        True enforces all of them there, by the method. False leaves the prediction as it is.
    linearization : {"auto", "prediction", "iterated"}
        Where nonlinear constraints are linearized. "prediction" does not end on the surface.
    feasible_sigma_points : bool, optional
        By default a UKF never calls ``fx`` or ``hx`` outside the bounds and linear inequalities.
        False lets it.
    on_failure : {"raise", "warn"}
        With "warn", a step whose constraints cannot be enforced keeps the filter's own result,
        within the linear constraints if they can be met, and gives a ``ConstraintWarning``.
    plugins : sequence
        Plugin objects for this filter alone, beside the installed ones.
    gate : float, optional
        A probability, such as 1e-4. An entry of z that is less likely than that, given the
        prediction, the hard equalities and the other entries, counts as a gap.
    **method_options
        Projection takes ``weight``: "covariance", "identity", a matrix W or a function of P.

    Returns
    -------
    wrapper
        An instance of the filter's own class that shares its state. Step this one: the original
        stays unconstrained.
    """
    old = driver_of(filter)
    kf = filter if old is None else old.kf
    plugins = _plugins(plugins)
    # Copied, so that later edits to a weight cannot reach a copy of the filter alone.
    options = {
        k: copy.deepcopy(v) if isinstance(v, ndarray | list) else v
        for k, v in method_options.items()
    }
    gate = None if gate is None else read_gate(gate, "gate")
    settings = Settings(
        method=method,
        feedback=feedback,
        constrain_prediction=constrain_prediction,
        linearization=linearization,
        feasible_sigma_points=feasible_sigma_points,
        on_failure=on_failure,
        plugins=plugins,
        options=options,
        gate=gate,
    )
    driver = Driver(kf, settings, attach)
    if replaced := class_for(driver, _Members)[1].intersection(vars(kf)):
        raise ConstraintError(
            f"this filter has its own attribute {min(replaced)!r}, which would get past the "
            "constraints. Override the method in a subclass instead."
        )
    given = gather(constraints)
    if old is not None:
        had = old.used().plans
        new = (c for c in given if not had.has(c))
        given = (*had.given, *new)
    if driver.stock is None or driver.stock is not driver.adapter.base:
        driver = Driver(kf, _accepted(driver, given), attach)
    if driver.adapter.members and given:
        driver.wrap_members()
    # A P that earlier constraints have made singular still needs care.
    if given or gate or (old and old.plans.current):
        driver.assign(given)
        require_variances(kf, "PQR")
        if (system := driver.plans.get().system).censors and np.ndim(getattr(kf, "R", 0)) == 2:
            system.ranges(max(len(vars(kf)["R"]), getattr(kf, "dim_z", 0)))  # which checks them
    if old is None:
        driver.claim.append(misuse.Claim(kf))
        return cast(Filter, attach(driver))
    internal = None if feedback and not old.settings.feedback else old.state.internal
    history = old.state.history
    if method != old.settings.method:  # what one method has learnt means nothing to another
        history = history._replace(memory=NO_HISTORY.memory, cut=None)
    driver.keep(old.state.but(internal=internal, history=history, earlier=None))
    attach(driver, filter)
    return filter


def unwrap(kf: Filter) -> Filter:
    """The original filter, which shares the wrapper's state.

    Parameters
    ----------
    kf : filter
        What ``constrain`` returned. A bare filter is returned as it is.
    """
    driver = driver_of(kf)
    return kf if driver is None else driver.used().kf
