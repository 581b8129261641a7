"""Sigma points for singular covariances, and models that are only called where feasible."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky

from .._inputs import all_finite, require_finite
from .._linalg import dense
from .._linalg.arrays import EPS, Array
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import CERTAIN, deviations, semidefinite_cholesky, spectrum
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


def _tightened(polyhedron: Polyhedron, magnitude: Array) -> Polyhedron:
    """With a margin, since the model's own sum over a row may round otherwise than ours."""
    margin = 16 * EPS * polyhedron.size(magnitude)
    margin[: len(polyhedron.states)] = 0.0
    return polyhedron.shrunk(margin)


def confine(
    kf: Unscented, model: Function, minus: Function, sigmas: Array, polyhedron: Polyhedron
) -> Function:
    """``model``, made to give a value at each of ``sigmas`` from calls within the polyhedron."""
    if hasattr(model, "_confined"):  # an override's call to super() comes through here again
        return model
    polyhedron = _tightened(polyhedron, np.abs(sigmas).max(axis=0))
    if all(map(polyhedron.contains, sigmas)):
        return model
    # Points with a heavy weight lie close to the centre, which is then the first of them.
    reach = float(np.sqrt(0.5 / np.max(kf.Wm[1:])))
    centre = sigmas[0].copy() if reach < 1 else sigmas.mean(axis=0)
    offsets = np.array([kf.residual_x(point, centre) for point in sigmas])
    extension = Extension(polyhedron, centre, np.sqrt(np.abs(kf.Wm).dot(offsets**2)), reach)

    def confined(point: Array, /, *args: object, **kwargs: object) -> Array:
        def call(x: Array) -> Array:
            return np.array(model(x.copy(), *args, **kwargs), dtype=float, ndmin=1)

        offset = kf.residual_x(point, centre) if reach < 1 else point - centre
        return extension.evaluate(call, minus, offset)

    confined._confined = True  # type: ignore[attr-defined]
    return confined
