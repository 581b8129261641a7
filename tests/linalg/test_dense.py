"""The direct calls to BLAS and LAPACK, against NumPy, on either side of their size thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from constrainkf._linalg import dense, roots

SIZES = 1, 4, dense.SMALL, dense.SMALL + 1


def covariance(n):
    L = np.random.default_rng(n).normal(size=(n, 2 * n))
    return L @ L.T


@pytest.mark.parametrize("n", SIZES)
def test_factors_and_solves(n):
    P, B = covariance(n), np.ones((n, 2))
    assert_allclose(dense.cholesky(P), np.linalg.cholesky(P), atol=1e-11)
    assert_allclose(dense.inverse(P), np.linalg.inv(P), atol=1e-11)
    _, solved, failed = dense.solve_positive(P, B)
    assert not failed
    assert_allclose(solved, np.linalg.solve(P, B), atol=1e-11)
    assert dense.cholesky(-P) is None
    assert dense.solve_positive(-P, B)[2]


@pytest.mark.parametrize("scale", [1.0, 1e-9, 1e9])
def test_a_root_is_well_conditioned_or_not_in_any_units(scale):
    units = np.outer([1, scale], [1, scale])
    for correlation, expected in ((0.9, True), (1 - 1e-12, False)):
        P = np.array([[1, correlation], [correlation, 1]]) * units
        assert (roots.well_conditioned_cholesky(P, P) is not None) == expected
