"""The promises that every adapter must keep, checked on a seeded linear problem."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter

from .._constraints.linear import Bounds
from .._constraints.nonlinear import NonlinearEquality
from .._constraints.shorthands import fixed_sum, unit_norm
from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._wrapper.constrain import constrain
from .._wrapper.driver import driver_of
from .methods import close, require

_METHODS = ("projection", "augmentation", "gain", "fusion", "truncation")
_ZS = np.random.default_rng(7).normal(1.0, 1.5, size=(8, 2))


def _model(conserved: bool) -> dict[str, Array]:
    """Three tanks with two gauges. If their total is conserved, P stays singular."""
    onto = np.eye(3) - conserved / 3
    F = np.array([[0.8, 0.1, 0.05], [0.15, 0.7, 0.05], [0.05, 0.2, 0.9]])
    P, Q = np.diag([1.0, 2.0, 3.0]) + 0.5, onto.dot(np.diag([0.3, 0.2, 0.4])).dot(onto)
    # Some filters take a root of Q, or invert it.
    Q = Q + 1e-15 * np.eye(3)
    return {"x": np.ones(3), "P": P, "F": F, "Q": Q, "H": np.eye(2, 3), "R": np.diag([0.5, 0.3])}


def _plain(**model: Array) -> Any:
    kf = KalmanFilter(3, 2)
    vars(kf).update(model)
    return kf


def predict_and_update(kf: Any, z: Array | None) -> None:
    kf.predict()
    kf.update(z)


class _Subject:
    def __init__(self, make: Callable[..., object], step: Callable[..., Any], plugins: Any) -> None:
        self.make, self._step, self.plugins = make, step, plugins
        driver = driver_of(probe := self.wrapped())
        assert driver is not None
        self.adapter, self.shape = driver.adapter, (-1, *driver.adapter.read(probe)[0].shape[1:])

    def bare(self, conserved: bool = False) -> Any:
        np.random.seed(0)  # for filters that draw from NumPy's global generator
        return self.make(**_model(conserved))

    def wrapped(self, *constraints: Any, conserved: bool = False, **settings: Any) -> Any:
        return constrain(self.bare(conserved), *constraints, plugins=self.plugins, **settings)

    def estimate(self, kf: Any) -> tuple[Array, Array]:
        x, P = self.adapter.read(kf)
        return x.flatten(), P.copy()

    def step(self, kf: object, z: Array | None) -> tuple[Array, Array]:
        np.random.seed(1 if z is None else int(abs(z[0]) * 1e6))
        self._step(kf, None if z is None else z.reshape(self.shape).copy())
        return self.estimate(kf)


def _same(a: tuple[Array, Array], b: tuple[Array, Array]) -> bool:
    return all(map(np.array_equal, a, b))


def _unconstrained(subject: _Subject, exact: bool) -> None:
    bare, free, inactive = subject.bare(), subject.wrapped(), subject.wrapped(Bounds(-1e9, 1e9))
    for z in _ZS:
        expected = subject.step(bare, z)
        require(_same(subject.step(free, z), expected), "no constraint must change nothing")
        require(_same(subject.step(inactive, z), expected), "an inactive bound must change nothing")


def _linear(subject: _Subject, exact: bool) -> None:
    for method, conserved in zip(_METHODS * 2, [False] * 5 + [True] * 5, strict=True):
        constraints = fixed_sum(3), Bounds(0, 2)
        kf = subject.wrapped(constraints, conserved=conserved, method=method)
        plain = constrain(_plain(**_model(conserved)), constraints, method=method)
        for z in _ZS:
            x, P = subject.step(kf, z)
            require(close(x.sum(), 3) and x.min() >= 0 and x.max() <= 2, "x must be feasible")
            require(np.linalg.eigvalsh(P)[0] > -1e-9 and close(P, P.T), "P must be a covariance")
            require(abs(P.sum()) < 1e-6, "P must have no variance across hard equalities")
            predict_and_update(plain, z)
            require(
                not exact or np.allclose(np.append(x, P), np.append(plain.x, plain.P), 0, 1e-6),
                f"under {method}, the estimate must be KalmanFilter's (or pass exact=False)",
            )


def _nonlinear(subject: _Subject, exact: bool) -> None:
    kf = subject.wrapped(unit_norm())
    for z in _ZS[:3]:
        require(close(np.linalg.norm(subject.step(kf, z)[0]), 1), "x must be feasible")


def _failure(subject: _Subject, exact: bool) -> None:
    kf, twin = (subject.wrapped(fixed_sum(3)) for _ in range(2))
    subject.step(kf, _ZS[0])
    subject.step(twin, _ZS[0])
    name, broken = subject.adapter.updates[0], NonlinearEquality(lambda x: np.nan)
    with suppress(ConstraintError):
        getattr(kf, name)(_ZS[1].reshape(subject.shape), constraints=broken)
        raise AssertionError("a constraint that returns NaN must raise")
    same = _same(subject.step(kf, _ZS[2]), subject.step(twin, _ZS[2]))
    require(same, "a step that raises must leave the filter as it was")


def _what_the_bare_class_can(subject: _Subject, exact: bool) -> None:
    def works(action: Callable[[], object]) -> bool:
        with suppress(Exception):
            action()
            return True
        return False

    kf, bare = subject.wrapped(fixed_sum(3)), subject.bare()
    subject.step(kf, _ZS[0])
    twins = [copy.deepcopy(kf)]
    if works(lambda: pickle.dumps((bare, subject.plugins))):
        twins.append(pickle.loads(pickle.dumps(kf)))
    expected = subject.step(kf, _ZS[1])
    for twin in twins:
        require(_same(subject.step(twin, _ZS[1]), expected), "a copy must go on as the original")
    if works(lambda: subject.step(bare, None)):
        require(close(subject.step(kf, None)[0].sum(), 3), "x must be feasible after a gap")


def check_adapter(
    make: Callable[..., Any],
    *,
    step: Callable[[Any, Array | None], Any] = predict_and_update,
    plugins: Any = (),
    exact: bool = True,
) -> None:
    """Raise ``AssertionError``, naming the promise, unless a class of filter keeps them all.

    Parameters
    ----------
    make : function
        Takes the arrays x, P, F, Q, H and R of a linear model by name, and returns a bare filter.
    step : function, optional
        Steps a filter with a measurement. By default it calls ``predict()`` and ``update(z)``.
    plugins
        As for ``constrain``.
    exact : bool
        Whether the filter must give the constrained KalmanFilter's estimate.
    """
    checks = (
        ("no active constraint", _unconstrained),
        ("a sum and bounds", _linear),
        ("a curve", _nonlinear),
        ("a failed step", _failure),
        ("copies and gaps", _what_the_bare_class_can),
    )
    generator = np.random.get_state()
    try:
        subject = _Subject(make, step, plugins)  # a refused class is not a broken promise
        for title, check in checks:
            try:
                check(subject, exact)
            except Exception as error:
                raise AssertionError(f"with {title}: {error}") from error
    finally:
        np.random.set_state(generator)
