"""Fitting with statsmodels, in coordinates along the constraints. An oracle for ``fit``."""

import numpy as np
from scipy.linalg import null_space
from statsmodels.tsa.statespace.mlemodel import MLEModel


class Reduced(MLEModel):
    """x = origin + N θ, for a model that keeps A x as it is. The parameters multiply Q and R."""

    def __init__(self, model, A, zs, how):
        N = null_space(np.atleast_2d(A))
        origin = model.x - N @ N.T @ model.x
        assert np.allclose(model.F @ origin, origin)
        super().__init__(zs - model.H @ origin, k_states=N.shape[1], k_posdef=N.shape[1])
        self["design"], self["transition"] = model.H @ N, N.T @ model.F @ N
        self["selection"] = np.eye(N.shape[1])
        self.given, self.N = model, N
        self.sizes = (1, 1) if how == "scale" else (len(model.Q), len(model.R))

    @property
    def start_params(self):
        return np.ones(sum(self.sizes))

    def transform_params(self, unconstrained):
        return np.exp(unconstrained)

    def untransform_params(self, constrained):
        return np.log(constrained)

    def noises(self, params):
        q, r = np.split(np.sqrt(params), self.sizes[:1])
        return self.given.Q * np.outer(q, q), self.given.R * np.outer(r, r)

    def update(self, params, **kwargs):
        Q, R = self.noises(super().update(params, **kwargs))
        self["state_cov"] = along = np.linalg.inv(self.N.T @ np.linalg.solve(Q, self.N))
        self["obs_cov"] = R
        self.ssm.initialize_known(self.N.T @ self.given.F @ self.given.x, along)  # P = 0


def fit(model, A, zs, how="scale"):
    """Q and R."""
    reduced = Reduced(model, A, zs, how)
    return reduced.noises(reduced.fit(disp=False, maxiter=200).params)
