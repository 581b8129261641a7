"""A linear model as each of filterpy's other estimators, or as its fork's."""

import warnings
from functools import partial

import numpy as np
from filterpy import kalman

from models import Model, times


def _set(kf, **values):
    for name, value in values.items():
        setattr(kf, name, np.array(value))
    return kf


def cubature(x, P, F, Q, H, R, package=kalman):
    kf = package.CubatureKalmanFilter(len(x), len(H), 1.0, partial(times, H), partial(times, F))
    return _set(kf, x=x, P=P, Q=Q, R=R)


def square_root(package=kalman, **model):
    return _set(package.SquareRootKalmanFilter(*model["H"].T.shape), **model)


def fading(package=kalman, alpha=1.0, **model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return _set(package.FadingKalmanFilter(alpha, *model["H"].T.shape), **model)


def information(P, R, package=kalman, **model):
    kf = package.InformationFilter(*model["H"].T.shape, compute_log_likelihood=False)
    return _set(kf, P_inv=np.linalg.inv(P), R_inv=np.linalg.inv(R), **model)


def ensemble(x, P, F, Q, H, R, package=kalman, N=20):
    hx, fx = partial(times, H), partial(times, F)
    return _set(package.EnsembleKalmanFilter(x.copy(), P.copy(), len(H), 1.0, N, hx, fx), Q=Q, R=R)


def fixed_lag(package=kalman, N=3, **model):
    return _set(package.FixedLagSmoother(*model["H"].T.shape, N), **model)


def _modes(model, kind="KF"):
    model = Model(**model)
    return [model.build(kind), model.but(Q=9 * model.Q).build(kind)]


def imm(package=kalman, kind="KF", **model):
    return package.IMMEstimator(_modes(model, kind), [0.5, 0.5], np.array([[0.9, 0.1], [0.2, 0.8]]))


def mmae(package=kalman, **model):
    return package.MMAEFilterBank(_modes(model), [0.5, 0.5], len(model["x"]))


EXACT = [cubature, square_root, fading, information, fixed_lag]
FAMILIES = [*EXACT, ensemble, imm, mmae]


def step(kf, z, **kwargs):
    if hasattr(kf, "smooth"):
        return kf.smooth(z, **kwargs)
    kf.predict()
    return kf.update(z, **kwargs)


def estimates(kf):
    """Every state that the filter shows or goes on from."""
    more = [
        *(member.x for member in getattr(kf, "filters", ())),
        *getattr(kf, "sigmas", ()),
        *getattr(kf, "xSmooth", ())[-5:],
    ]
    return np.array([np.ravel(x) for x in (kf.x, *more)])
