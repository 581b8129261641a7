"""A million steps: ``pytest -m soak``."""

import gc
import sys

import numpy as np
import pytest

import constrainkf as ck
from models import tanks
from support import is_covariance


@pytest.mark.soak
@pytest.mark.parametrize("conserved", [True, False])
def test_no_drift_and_no_growth(conserved):
    model, rng = tanks(), np.random.default_rng(0)
    model = model if conserved else model.but(Q=0.05 * np.eye(3))
    kf = ck.constrain(model.build(), ck.fixed_sum(30), ck.Bounds(0))
    worst, blocks = np.zeros(10), np.zeros(10, int)
    for tenth in range(10):
        for z in 10 + rng.normal(size=(100_000, 2)):
            model.step(kf, z)
            worst[tenth] = max(worst[tenth], abs(kf.x.sum() - 30))
        gc.collect()
        blocks[tenth] = sys.getallocatedblocks()
        assert is_covariance(kf.P) and abs(kf.P.sum()) < 1e-15
    print(f"worst violation {worst.max():.1e}; objects held grew by {blocks[-1] - blocks[1]}")
    assert worst.max() < 1e-13
    assert blocks[-1] - blocks[1] < 50
