"""What many tests share: parameters, comparisons, and where the recordings are."""

import importlib
import inspect
import types

import numpy as np
import pytest
from filterpy.kalman import (
    KalmanFilter,
)

from manual import DATA

KINDS = ["KF", "EKF", "UKF"]
METHODS = ["projection", "augmentation", "gain", "fusion"]
OPTIMAL = ["projection", "augmentation", "fusion"]
FILTERPY_2 = hasattr(KalmanFilter, "update_sequential")

every_kind = pytest.mark.parametrize("kind", KINDS)
every_method = pytest.mark.parametrize("method", METHODS)
with_truncation = pytest.mark.parametrize("method", [*METHODS, "truncation"])


def recording(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not distributed; set CONSTRAINKF_DATA to the folder that has it")
    return pytest.importorskip("pandas").read_csv(DATA / name).to_records()


def third_party_copy(method):
    """The arguments of ``constrain`` for a shipped method's source under another name."""
    source = inspect.getsource(importlib.import_module(f"constrainkf_plugins.{method}"))
    module = types.ModuleType("copied")
    exec(source.replace(f'Method("{method}"', 'Method("copied"'), vars(module))
    return {"method": "copied", "plugins": [module]}


class Counted:
    """A function that counts its calls."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args):
        self.calls += 1
        return self.function(*args)


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def agree(kf, expected, tolerance=1e-8):
    x, P = (expected.x, expected.P) if hasattr(expected, "x") else expected
    close(np.ravel(kf.x), np.ravel(x), tolerance)
    close(kf.P, P, tolerance)


def is_covariance(P, tolerance=1e-12):
    size = np.abs(P).max()
    symmetric = np.abs(P - P.T).max() <= tolerance * size
    return symmetric and np.linalg.eigvalsh(P)[0] >= -tolerance * size


def frozen(kf):
    """Everything in a filter, in a form that == compares exactly."""
    return {
        name: (value.shape, value.dtype, repr(value.tolist()))
        if isinstance(value, np.ndarray)
        else [frozen(item) if hasattr(item, "update") else repr(item) for item in value]
        if isinstance(value, list)
        else repr(value)
        if isinstance(value, float)
        else id(value)
        for name, value in vars(kf).items()
    }


def gappy(shape, seed=0, share=0.2):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < share, np.nan, rng.normal(size=shape))


def same(result, expected, units=1.0):
    x, P = expected.x / units, expected.P / np.outer(units, units)
    close(result.x / units, x, 1e-8 * (1 + np.abs(x).max()))
    close(result.P / np.outer(units, units), P, 1e-8 * (1 + np.abs(P).max()))
    np.testing.assert_allclose(result.log_likelihood, expected.log_likelihood, 1e-8, 1e-8)


def loop(kf, zs, model=None, **kwargs):
    """The estimates, covariances and reports of a user's loop."""
    found = []
    for z in zs:
        kf.predict()
        model.update(kf, z, **kwargs) if model else kf.update(z, **kwargs)
        found.append((np.ravel(kf.x).copy(), kf.P.copy(), kf.constraint_report))
    xs, Ps, reports = zip(*found, strict=True)
    return np.array(xs), np.array(Ps), reports


def gated_entries(reports, m):
    return np.array([[f"z[{i}]" in report.gated for i in range(m)] for report in reports])
