"""States that wrap around. The oracle is the same filter, half a turn away from the seam."""

import numpy as np
import pytest

import constrainkf as ck
from models import still
from support import FILTERPY_2, close

ZS = np.array([174.0, 178, 182, 186, 190])


def wrap(angles):
    return (np.asarray(angles) + 180) % 360 - 180


def minus(a, b):
    return np.append(wrap(a[0] - b[0]), a[1:] - b[1:])


def mean(points, weights):
    return points[0] + weights @ [minus(point, points[0]) for point in points]


def compass(x, R=0.01):
    kf = still(x, np.eye(len(x)), R).but(Q=25 * np.eye(len(x))).build("UKF")
    kf.residual_x = kf.residual_z = minus
    kf.x_mean = kf.z_mean = mean
    kf.fx = lambda x, dt: minus(x, 0 * x)
    kf.state_add = lambda x, dx: minus(x, -dx)
    return kf


@pytest.mark.parametrize("limit", [10, 3])
@pytest.mark.parametrize("start", [170, 179.99])
def test_limits_on_change_across_the_seam(limit, start):
    def run(turn):
        kf = ck.constrain(compass([wrap(start + turn)]), ck.ChangeBounds(-limit, limit))
        zs = wrap(ZS + start - 170 + turn)[:, None]
        best, (xs, Ps) = ck.smooth(kf, zs).x, kf.batch_filter(zs)
        return np.array([xs, best, kf.rts_smoother(xs, Ps)[0]]) - turn

    found = run(0)
    close(wrap(found - run(180)), 0, 1e-6)
    changes = wrap(np.diff(found[..., 0]))
    close(changes[:2], min(limit, 4), 0.05)
    # filterpy 1's UKF leaves Q in its P, so its backward pass flattens the end of the run.
    assert changes[2].min() > 1 and changes[2].max() < min(limit, 4) + 0.01


@pytest.mark.skipif(not FILTERPY_2, reason="state_add came with filterpy 2")
def test_a_curve_and_the_report_across_the_seam():
    def run(turn):
        curve = ck.NonlinearEquality(lambda x: 50 * np.sin(np.radians(x[0] - turn)) - x[1])
        kf = ck.constrain(compass([wrap(170 + turn), 8], R=4), curve)
        for z in ZS:
            kf.predict()
            kf.update([wrap(z + turn), 0])
            yield [wrap(kf.x[0] - turn - 180), kf.x[1], *kf.constraint_report.pulls.values()]

    close(list(run(0)), list(run(180)), 1e-5)


def test_a_row_on_several_states_does_not_turn_with_the_bounds_on_an_angle():
    sector = ck.Bounds(170, 190, indices=[0])
    kf = ck.constrain(compass([-175, 0], R=1), sector, ck.LinearInequality([1, 1], upper=0))
    free = compass([-175, 0], R=1)
    for f in (kf, free):
        f.predict()
        f.update([-174, 1])
    close(kf.x, free.x, 0.1)
