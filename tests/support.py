"""What many tests share: parameters, comparisons, and where the recordings are."""

import os
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import (
    KalmanFilter,
)

from manual import ROOT

KINDS = ["KF", "EKF", "UKF"]
METHODS = ["projection", "augmentation", "gain", "fusion"]
OPTIMAL = ["projection", "augmentation", "fusion"]
FILTERPY_2 = hasattr(KalmanFilter, "update_sequential")

every_kind = pytest.mark.parametrize("kind", KINDS)
every_method = pytest.mark.parametrize("method", METHODS)
with_truncation = pytest.mark.parametrize("method", [*METHODS, "truncation"])


def recording(name):
    folder = Path(os.environ.get("CONSTRAINKF_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / name).exists():
        pytest.skip(f"{name} is not distributed; set CONSTRAINKF_DATA to the folder that has it")
    return pytest.importorskip("pandas").read_csv(folder / name).to_records()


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
        else repr(value)
        if isinstance(value, float | list)
        else id(value)
        for name, value in vars(kf).items()
    }
