"""The promises that every method must keep, checked on seeded problems."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from filterpy import kalman
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from .._constraints.linear import Bounds, LinearEquality
from .._constraints.shorthands import unit_norm
from .._linalg.arrays import Array
from .._wrapper.constrain import constrain, unwrap

_STEPS = 6


def require(condition: object, promise: str) -> None:
    if not condition:
        raise AssertionError(promise)


def close(actual: ArrayLike, expected: Any) -> bool:
    return np.shape(actual) == np.shape(expected) and np.allclose(actual, expected, 1e-7, 1e-7)


class _Problem:
    """A linear model of four states and two rows, as one kind of filter."""

    def __init__(self, kind: str, conserved: bool, wrap: Callable[..., Any]) -> None:
        self.kind, self.wrap, self.rng = kind, wrap, np.random.default_rng(7)
        self.A, self.H, root = (self.rng.normal(size=(rows, 4)) for rows in (2, 2, 4))
        self.inside = np.full(4, 0.5)
        self.b, self.N = self.A.dot(self.inside), null_space(self.A)
        onto = self.N.dot(self.N.T) if conserved else np.eye(4)
        self.F = np.eye(4) + 0.1 * onto.dot(root)
        self.Q = onto.dot(root.dot(root.T) / 10 + 0.1 * np.eye(4)).dot(onto)
        self.plane = LinearEquality(self.A, self.b)

    def filter(self, *constraints: Any) -> Any:
        if self.kind == "UKF":
            points = kalman.MerweScaledSigmaPoints(4, 0.5, 2.0, 0.0)
            kf = kalman.UnscentedKalmanFilter(
                4, 2, 1.0, self.H.dot, lambda x, dt: self.F.dot(x), points
            )
        else:
            kf = (kalman.KalmanFilter if self.kind == "KF" else kalman.ExtendedKalmanFilter)(4, 2)
            kf.F, kf.H = self.F, self.H
        kf.x, kf.Q = self.inside + 0.2, self.Q
        return self.wrap(kf, *constraints)

    def update(self, kf: Any, z: Array | None) -> None:
        kf.update(z, *((lambda x: self.H, self.H.dot) if self.kind == "EKF" else ()))

    def step(self, kf: Any, missing: bool = False) -> tuple[Array, Array]:
        """Step the filter, check what holds for all constraints, and return the free estimate."""
        kf.predict()
        x, P, y, S = kf.x.copy(), kf.P.copy(), None, None
        z = None if missing else self.rng.normal(size=2)
        if z is not None:
            y, S = z - self.H.dot(x), self.H.dot(P).dot(self.H.T) + np.eye(2)
            K = np.linalg.solve(S, self.H.dot(P)).T
            x, P = x + K.dot(y), P - K.dot(S).dot(K.T)
        self.update(kf, z)
        require(
            z is None or (close(kf.y, y) and close(kf.S, S)),
            "y and S must describe the real measurement",
        )
        report = kf.constraint_report
        intact = close(report.x_unconstrained, x) and close(report.P_unconstrained, P)
        require(intact, "a hook must not modify the step's arrays")
        require(
            close(kf.P, kf.P.T) and np.linalg.eigvalsh(kf.P)[0] > -1e-9, "P must be a covariance"
        )
        return x, P


def _equalities(problem: _Problem, optimal: bool) -> None:
    kf, A, N = problem.filter(problem.plane), problem.A, problem.N
    for step in range(_STEPS):
        x, P = problem.step(kf, missing=step == 3)
        require(close(A.dot(kf.x), problem.b), "hard equalities must hold")
        require(close(A.dot(kf.P), 0 * A), "P must have no variance across hard equalities")
        # The best possible, in the plane's own coordinates, from the Gaussian's conditional.
        jacobian = np.linalg.lstsq(A.dot(P).dot(A.T) + 1e-11 * np.eye(2), A.dot(P), rcond=None)[0].T
        best_x, best_P = x + jacobian.dot(problem.b - A.dot(x)), P - jacobian.dot(A).dot(P)
        spare = np.linalg.eigvalsh(N.T.dot(kf.P - best_P).dot(N))
        require(spare[0] > -1e-7, "P must not claim more than the equalities can tell")
        if optimal:
            same = close(kf.x, best_x) and close(kf.P, best_P)
            require(
                same,
                "the estimate must be the conditional mean and covariance (or pass optimal=False)",
            )
        again = copy.deepcopy(kf)
        problem.update(again, None)
        require(
            close(again.x, kf.x) and close(again.P, kf.P), "enforcing twice must change nothing"
        )
        free = problem.wrap(copy.deepcopy(unwrap(kf)), LinearEquality(A, A.dot(x)))
        free.x, free.P = x, P
        problem.update(free, None)
        require(close(free.x, x), "an estimate that meets the equalities must not move")


def _soft(problem: _Problem, optimal: bool) -> None:
    kf, A = problem.filter(LinearEquality(problem.A, problem.b, noise=0.5)), problem.A
    x, P = problem.step(kf)
    K = np.linalg.solve(A.dot(P).dot(A.T) + 0.5 * np.eye(2), A.dot(P)).T
    same = close(kf.x, x + K.dot(problem.b - A.dot(x))) and close(kf.P, P - K.dot(A).dot(P))
    require(same, "a soft equality must act as a measurement with its noise")


def _others(problem: _Problem, optimal: bool) -> None:
    kf = problem.filter(LinearEquality(problem.A[0], problem.b[0]), unit_norm(), Bounds(0.1, 0.8))
    for _ in range(_STEPS):
        problem.step(kf)
        require(
            close([problem.A[0].dot(kf.x), kf.x.dot(kf.x)], [problem.b[0], 1]),
            "equalities must hold",
        )
        require(kf.x.min() >= 0.1 and kf.x.max() <= 0.8, "bounds must hold")


def check_method(method: str, *, plugins: Any = (), optimal: bool = True, **options: Any) -> None:
    """Raise ``AssertionError``, naming the promise, unless the method keeps them all.

    Parameters
    ----------
    method : str
        The method's name.
    plugins : sequence
        Plugin objects that are not installed, as for ``constrain``.
    optimal : bool
        Whether linear equalities must give the same estimate as projection with W = P⁻¹.
    **options
        The method's own.
    """

    def wrap(kf: Any, *constraints: Any) -> Any:
        return constrain(kf, *constraints, method=method, plugins=plugins, **options)

    wrap(kalman.KalmanFilter(4, 2))  # a misspelt name or option is not a broken promise
    checks = (
        ("linear equalities", _equalities, False),
        ("a conservation law", _equalities, True),
        ("soft equalities", _soft, False),
        ("nonlinear equalities and bounds", _others, False),
    )
    for kind in ("KF", "EKF", "UKF"):
        for title, check, conserved in checks:
            try:
                check(_Problem(kind, conserved, wrap), optimal)
            except Exception as error:
                raise AssertionError(f"method {method!r}, {kind} with {title}: {error}") from error
