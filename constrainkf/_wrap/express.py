"""A short cut for the commonest calls: ``predict()`` and ``update(z)`` on a plain KalmanFilter.

It does what the driver would, with the checks folded together. At the first thing out of the
ordinary it undoes its work and leaves the call to the driver, so it reports no error itself.
"""

from __future__ import annotations

from math import isfinite
from typing import Any

from numpy import array, ndarray
from scipy.linalg.blas import dasum

from .._diagnostics.record import Record
from .._filters.measurements import FLOAT
from .._step.step import Step
from .._step.update import Update
from .driver import Driver
from .snapshot import restore

_UNSEEN = Update()  # the shipped projection never looks at the measurement


def predict(driver: Driver, wrapper: Any, call: Any) -> Any:
    if driver.express and not (call[2] or call[3] or driver.counted):
        kf = driver.kf
        before = kf.__dict__.copy()
        try:
            x, P = kf.x, kf.P
            if type(x) is type(P) is type(kf.F) is ndarray and x.dtype is P.dtype is FLOAT:
                call[0].predict(kf)
                x, P = kf.x, kf.P
                if (
                    type(P) is ndarray
                    and x.size == driver.system.n  # type: ignore[union-attr]
                    and isfinite(dasum(x) + dasum(P.T))
                ):
                    return None
        except Exception:
            pass
        except BaseException:
            restore(kf.__dict__, before, None)
            raise
        restore(kf.__dict__, before, None)
    return driver.predict(wrapper, call)


def update(driver: Driver, wrapper: Any, call: Any) -> Any:
    if driver.express and len(call[2]) == 1 and not (call[3] or driver.queue):
        kf = driver.kf
        before = kf.__dict__.copy()
        try:
            if _update(driver, kf, call[0], call[2][0]):
                return None
        except Exception:
            pass
        except BaseException:
            restore(kf.__dict__, before, None)
            raise
        restore(kf.__dict__, before, None)
    return driver.update(wrapper, call)


def _update(driver: Driver, kf: Any, owner: Any, z: Any) -> bool:
    """Whether the update went through."""
    prior = x, P = kf.x, kf.P
    H, R = kf.H, kf.R
    if type(z) is not ndarray or z.dtype is not FLOAT:
        if z is None or isinstance(z, ndarray):
            return False
        z = array(z, FLOAT, ndmin=1)
    m = z.size
    if not (
        type(x) is type(P) is type(H) is type(R) is ndarray
        and x.dtype is P.dtype is FLOAT
        and m == len(H)
        and m * m == R.size
        and isfinite(dasum(z))
    ):
        return False
    flat = x.ndim == 1
    if flat and z.ndim == 1:
        owner.update(kf, z, R, H)  # given H, filterpy 2 does not spend time reshaping z
    else:
        owner.update(kf, z)
    system, enforcer = driver.system, driver.enforcer
    assert system is not None
    x, P = kf.x_post if flat else kf.x_post.ravel(), kf.P_post
    if x.size != system.n or not isfinite(dasum(x) + dasum(P.T)):
        return False
    x_after, P_after = x, P
    if system.hard is not None:
        hooks, options, weight, _ = enforcer
        step = Step(hooks.method, options, x, P, system.hard, None, weight, _UNSEEN)  # type: ignore[arg-type]
        x_after, P_after = hooks.project(step=step)  # type: ignore[misc]
    if system.limited and not system.contains(x_after):
        return False
    if x_after is not x:
        kf.x_post = x_after if flat else x_after[:, None]
        kf.P_post = P_after
        kf.x, kf.P = kf.x_post.copy(), P_after.copy()
    driver.record = Record(system, enforcer, prior, (x, P), (x_after, P_after), 1)
    return True
