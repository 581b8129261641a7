"""Sigma points for singular covariances, and models that are only called where feasible."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import cholesky

from .._inputs import all_finite, require_finite
from .._linalg import dense
from .._linalg.arrays import EPS, Array, count
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import CERTAIN, deviations, semidefinite_cholesky, spectrum
from .._step.plan import Plan
from .angles import turned_to, unwrapped
from .call import Function
from .extension import Extension
from .protocols import SigmaPoints, Unscented

_FILTERPYS = "filterpy.kalman.sigma_points"


def _tolerant(sqrt: Function) -> Callable[[Array], Array]:
    def root(P: Array) -> Array:
        try:
            U = np.asarray(sqrt(require_finite(P, "the covariance P")))
        except np.linalg.LinAlgError:
            if sqrt is not cholesky and spectrum(P, deviations(P))[0][0] > CERTAIN:
                raise  # P is not to blame
            return semidefinite_cholesky(P)
        if sqrt is cholesky:
            return U
        # Rounding can make the user's root of a singular P slightly complex, or NaN.
        return U.real if all_finite(U.real) else semidefinite_cholesky(P)

    return root


def _own_root(P: Array) -> Array:
    L = dense.cholesky(require_finite(P, "the covariance P"))
    return semidefinite_cholesky(P) if L is None else L.T


def tolerant_points(points: SigmaPoints, often_singular: bool = False) -> SigmaPoints:
    """A copy that accepts a singular P. Users share the original between filters."""
    if not hasattr(points, "sqrt"):
        return points
    twin = (
        object.__new__(type(points)) if type(points).__module__ == _FILTERPYS else copy.copy(points)
    )
    twin.__dict__.update(points.__dict__)
    # SciPy's root takes longer to fail than ours does to finish.
    twin.sqrt = _own_root if often_singular and points.sqrt is cholesky else _tolerant(points.sqrt)
    return twin


class Drawn:
    """Sigma points that were drawn for x and P already, and need not be drawn again."""

    def __init__(self, points: SigmaPoints, x: Array, P: Array) -> None:
        self.points, self.x, self.P, self.sigmas = points, x, P, points.sigma_points(x, P)

    def sigma_points(self, x: Array, P: Array) -> Array:
        return self.sigmas if x is self.x and P is self.P else self.points.sigma_points(x, P)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.points, name)


def _tightened(polyhedron: Polyhedron, sigmas: Array) -> Polyhedron:
    """The polyhedron with a margin, as a model's sum over a row may round unlike ours."""
    if not len(polyhedron.G):
        return polyhedron
    margin = 16 * EPS * polyhedron.size(np.abs(sigmas).max(axis=0))
    margin[: len(polyhedron.states)] = 0.0
    return polyhedron.shrunk(margin)


def is_crossed(plan: Plan, sigmas: Array) -> bool:
    """Whether any sigma point lies outside the plan's bounds or linear inequalities."""
    return bool(count(_tightened(plan.system.polyhedron, sigmas).excludes(sigmas)))


def _confinements(plan: Plan) -> Iterator[Polyhedron]:
    """The sets within which a model may be called. The first that has an interior is used.

    Without an interior there is no derivative to continue the model by. Limits that meet are an
    equality, so by default they are left out, and a linear model keeps its answer.
    """
    whole = plan.system.polyhedron
    if plan.choices.feasible_sigma_points:
        yield whole
        return
    apart = whole.floor < whole.ceiling
    box = Polyhedron.box(
        np.where(apart, whole.floor, -np.inf), np.where(apart, whole.ceiling, np.inf)
    )
    general = slice(len(whole.states), None)
    yield box.plus(whole.G, whole.lower[general], whole.upper[general])
    yield box


def confine(kf: Unscented, model: Function, minus: Function, sigmas: Array, plan: Plan) -> Function:
    """``model``, made to give a value at each sigma point from calls within the inequalities."""
    if hasattr(model, "_confined"):  # an override's call to super() comes through here again
        return model
    first = sigmas[0].copy()
    sigmas = np.array([unwrapped(kf, point, first) for point in sigmas])
    if not is_crossed(plan := turned_to(kf, first, plan), sigmas):
        return model
    # Points with a heavy weight lie close to the centre, which is then the first of them.
    reach = float(np.sqrt(0.5 / np.max(kf.Wm[1:])))
    centre = first if reach < 1 else sigmas.mean(axis=0)
    sigma = np.sqrt(np.abs(kf.Wm).dot((sigmas - centre) ** 2))
    for polyhedron in _confinements(plan):
        extension = Extension(_tightened(polyhedron, sigmas), centre, sigma, reach)
        if extension.anchor is not None:
            break

    def confined(point: Array, /, *args: object, **kwargs: object) -> Array:
        def call(x: Array) -> Array:
            return np.array(model(x.copy(), *args, **kwargs), dtype=float, ndmin=1)

        return extension.evaluate(call, minus, unwrapped(kf, point, first) - centre)

    confined._confined = True  # type: ignore[attr-defined]
    return confined
