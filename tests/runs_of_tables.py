"""A level that is never negative, and each call that takes a table."""

import numpy as np
import pandas as pd
import pytest

import constrainkf as ck
from models import walk

DAYS = pd.date_range("2024-01-01", periods=3)


def level(n=1, kind="KF"):
    kf = ck.constrain(walk([0] * n, P=1e6).build(kind), ck.Bounds(0))
    kf.B = np.eye(n)
    return kf


def batch(kf, zs, **options):
    return kf.batch_filter(zs, **options)[0]


def many(kf, zs, **options):
    return ck.filter_many(kf, zs, engine="stepping", **options).x


def compiled(kf, zs, **options):
    pytest.importorskip("numba")
    return ck.filter_many(kf, zs, engine="compiled", **options).x


def smooth(kf, zs, **options):
    return ck.smooth(kf, zs, **options).x


def fit(kf, zs, **options):
    return ck.fit(kf, zs, None, None, **options).fit_report.log_likelihood


every_function = pytest.mark.parametrize("run", [batch, many, smooth, fit])
