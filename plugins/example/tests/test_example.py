import subprocess
import sys

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, SquareRootKalmanFilter

import constrainkf as ck
from constrainkf.testing import check_method


def tanks(cls):
    kf = cls(3, 2)
    kf.x, kf.H, kf.Q = np.array([[1.0], [2.0], [4.0]]), np.eye(2, 3), np.diag([0.1, 0.2, 0.3])
    return kf


def test_the_method_conforms():
    check_method("consider")


def test_held_states_do_not_move():
    kf = ck.constrain(tanks(KalmanFilter), ck.fixed_sum(6), method="consider", hold=[2])
    kf.predict()
    kf.update([1, 2])
    before = kf.constraint_report
    assert kf.x.sum() == pytest.approx(6)
    assert kf.x[2, 0] == pytest.approx(before.x_unconstrained[2])
    assert kf.P[2, 2] == pytest.approx(before.P_unconstrained[2, 2])


def test_bad_options():
    with pytest.raises(ck.ConstraintError, match="positions"):
        ck.constrain(tanks(KalmanFilter), method="consider", hold="bias")
    kf = ck.constrain(tanks(KalmanFilter), ck.fixed_sum(6), method="consider", hold=[0, 1, 2])
    with pytest.raises(ck.PluginError, match="violates"):
        kf.update([1, 2])


@pytest.mark.parametrize("method", ["projection", "augmentation", "gain", "fusion", "truncation"])
@pytest.mark.parametrize("feedback", [True, False])
def test_the_square_root_filter_matches_the_plain_one(method, feedback):
    plain, root = (
        ck.constrain(tanks(cls), ck.fixed_sum(6), ck.Bounds(0), method=method, feedback=feedback)
        for cls in (KalmanFilter, SquareRootKalmanFilter)
    )
    for z in np.random.default_rng(0).normal(size=(20, 2, 1)):
        for kf in (plain, root):
            kf.predict()
            kf.update(z)
        np.testing.assert_allclose(root.x, plain.x, atol=1e-9)
        np.testing.assert_allclose(root.P, plain.P, atol=1e-9)


def test_it_is_listed():
    listing = subprocess.check_output([sys.executable, "-m", "constrainkf", "plugins"], text=True)
    (line,) = (line.split() for line in listing.splitlines() if line.startswith("example"))
    assert line[:4] == ["example", "constrainkf-example", "0.1.0", "consider"]
