"""Random linear runs whose constraints a hidden trajectory meets, with their dense solutions."""

import numpy as np
from scipy.linalg import block_diag

import constrainkf as ck
import oracles
from models import covariance, random_model


class Run:
    def __init__(self, seed, steps=12):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(1, 6), rng.integers(1, 4)
        model, _ = random_model(seed, n, m)
        rank = rng.choice([0, rng.integers(n + 1), n])
        self.model = model = model.but(
            Q=covariance(rng, n, rank), P=covariance(rng, n, rng.choice([n, max(n - 1, 1)]))
        )
        self.B, self.us = rng.normal(size=(n, 2)), 0.3 * rng.normal(size=(steps, 2))
        self.mean, self.M = oracles.noise_map(model, self.us @ self.B.T)
        truth = self.mean + self.M @ rng.normal(size=self.M.shape[2])
        self.zs = truth @ model.H.T + 3 * rng.normal(size=(steps, m))
        self.zs[(rng.random((steps, m)) < 0.15) | (rng.random((steps, 1)) < 0.1)] = np.nan

        def around(values, present):
            room = rng.choice([0.01, 0.3, np.inf], (2, values.shape[1]))
            room += 0 if rng.random() < present else np.inf
            return values.min(axis=0) - room[0], values.max(axis=0) + room[1]

        self.G = rng.normal(size=(2, n))
        self.bounds, self.sides = around(truth, 0.8), around(truth @ self.G.T, 0.4)
        self.changes = around(np.diff(truth, axis=0), 0.6)
        self.A, self.soft = rng.normal(size=(2, n)), rng.random(steps) < rng.choice([0, 0.5])
        self.b, self.hard = truth @ self.A.T, rng.random(steps) < rng.choice([0, 0.3, 1])

    def smoothed(self, D):
        """By the package, with state i in units D[i], and converted back."""
        kf = self.model.rescaled(D).build()
        kf.B = D[:, None] * self.B
        own = [
            ck.Bounds(*(D * end for end in self.bounds)),
            ck.ChangeBounds(*(D * end for end in self.changes)),
            ck.LinearInequality(self.G / D, *self.sides),
        ]
        each = [
            own
            + [ck.LinearEquality(self.A[0] / D, b[0])] * int(hard)
            + [ck.LinearEquality(self.A[1] / D, b[1] + 1, 0.25)] * int(soft)
            for b, hard, soft in zip(self.b, self.hard, self.soft, strict=True)
        ]
        found = ck.smooth(kf, self.zs, us=self.us, constraints=each)
        return found.x / D, found.P / D / D[:, None]

    def expected(self):
        (steps, n), model = self.mean.shape, self.model
        there, every = ~np.isnan(self.zs), np.eye(steps)
        white = block_diag(*(np.linalg.inv(np.linalg.cholesky(model.R[t][:, t])) for t in there))
        white = white[: there.sum(), : there.sum()]
        H = white @ np.kron(every, model.H)[there.ravel()]
        seen = (
            np.vstack([H, 2 * np.kron(every[self.soft], self.A[1:])]),
            np.append(white @ self.zs[there], 2 * (self.b[self.soft, 1] + 1)),
        )
        equal = np.kron(every[self.hard], self.A[:1]), self.b[self.hard, 0]
        G, h = [], []
        for when, rows, (lower, upper) in (
            (every, np.eye(n), self.bounds),
            (every, self.G, self.sides),
            (np.diff(every, axis=0), np.eye(n), self.changes),
        ):
            G += [np.kron(when, rows), -np.kron(when, rows)]
            h += [np.tile(lower, len(when)), -np.tile(upper, len(when))]
        G, h = np.vstack(G), np.concatenate(h)
        return oracles.dense_run(self.mean, self.M, seen, equal, (G[h > -np.inf], h[h > -np.inf]))
