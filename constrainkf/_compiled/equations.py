"""The compiled engine's Kalman step, on blocks that hold several series at once.

It works on P itself, which is less robust than stepping's work on a root of P. So wherever
rounding could tell the two apart it raises ``doubt``, and that step is left to stepping.
"""

from __future__ import annotations

from math import log, pi
from typing import NamedTuple

from .._linalg.arrays import EPS
from .._linalg.roots import CERTAIN
from .blocks import Block, Index, Machine

# A variance that falls below this fraction, in S or in P, has lost too many digits.
_LOST = 1e-7
# A running product of pivots is moved into its logarithm beyond this, long before it overflows.
_LARGE = 1e60
# A row with less than this fraction of the variance that it would have if the states were
# uncorrelated is judged with care. With less than the second, it depends on the earlier rows.
_SLIGHT, _DEPENDENT = 1e-6, 1e-8
# A slight variance is used if it is known to the first fraction, and its error moves the estimate
# by less than the second, in deviations.
_KNOWN, _HARMLESS = 1e-2, 1e-10
# A row is met to this fraction of its terms, and a state is fixed to this one of its variance.
_MET, _FIXED = 1e-13, 1e-28


class EqualityBlocks(NamedTuple):
    """Linear equalities, the soft ones first. ``b``, ``noise`` and ``fixed`` are columns."""

    A: Block
    b: Block
    noise: Block
    gains: Block  # a row for each row of A, used where ``constant`` is true
    constant: Block
    fixed: Block  # the states that the rows fix


class Expected(NamedTuple):
    """What the prediction makes of a measurement."""

    z: Block
    C: Block  # the covariance of x and z
    S: Block


class Filter:
    """The state of a filter in every lane. x is a column."""

    def __init__(self, machine: Machine, x: Block, P: Block) -> None:
        self.machine, self.x, self.P = machine, x.kept(), P.kept()
        self.doubt, self._squares, self._product = (machine.block(v).kept() for v in (0, 0, 1))

    def symmetrize(self) -> None:
        self.P.set(((self.P + self.P.T) * 0.5).kept())

    def predict(self, F: Block, Q: Block, fading: Block) -> None:
        self.x.set(F @ self.x)
        self.P.set(F @ self.P @ F.T * fading + Q)

    def expect(self, H: Block, R: Block) -> Expected:
        C = self.P @ H.T
        return Expected(H @ self.x, C, H @ C + R)

    def update(self, z: Block, expected: Expected, H: Block, R: Block, scores: Block) -> Block:
        """In Joseph's form. A missing entry becomes a measurement of nothing, with variance one.

        It adds to the likelihood where ``scores`` is true, and returns the gain.
        """
        x, P, C = self.x, self.P, expected.C
        there = (z >= z).kept()
        y = there.where(z - expected.z, 0).kept()
        S = (expected.S * there * there.T).kept()
        S.diagonal().set(S.diagonal() + ~there)
        K = self._solve(S, (C.T * there).kept(), y.kept(), scores).T
        self.add_score(there.sum() * scores * (-0.5 * log(2 * pi)))
        x.set(x + K @ y)
        P.set(P - K @ C.T)
        P.set(P - (P @ H.T - K @ R).kept() @ K.T)
        self.symmetrize()
        return K

    def add_score(self, log_likelihood: Block) -> None:
        self._squares.set(self._squares - log_likelihood * 2)

    def _solve(self, S: Block, X: Block, y: Block, scores: Block) -> Block:
        """S⁻¹ X, by elimination in place, whose pivots also give the likelihood of y."""
        whole, product = S.diagonal().kept(), self._product
        for j in self.machine.each(S.rows):
            pivot, column = S[j].T[j].kept(), S.T[j].T.kept()
            inverse = (self.machine.block(1) / pivot).kept()
            self.doubt.set(self.doubt | ~(pivot > whole[j] * _LOST))
            self._squares.set(self._squares + scores.where(y[j] * y[j] * inverse, 0))
            product.set(product * scores.where(pivot, 1))
            extreme = ((product < 1 / _LARGE) | (product > _LARGE)).kept()
            with self.machine.if_any(extreme):  # one logarithm serves many steps
                self._squares.set(self._squares + extreme.where(product.apply("log"), 0))
                product.set(extreme.where(1, product))
            for block in (S, X, y):
                row = (block[j] * inverse).kept()
                block.set(block - column * row)
                block[j].set(row)
        return X

    def log_likelihood(self) -> Block:
        """Of all updates so far, or NaN where the state is not finite."""
        score = (self._squares + self._product.apply("log")) * -0.5
        sure = abs(score + (self.x + self.P.diagonal()).sum()) < float("inf")
        return sure.where(score, float("nan"))

    def project(self, rows: EqualityBlocks, first: Index) -> None:
        """Apply the rows from ``first`` on, one by one."""
        x, P, machine = self.x, self.P, self.machine
        D = (P.diagonal() > 0).where(P.diagonal(), 0).kept()
        done = machine.variable(rows.A.rows, x.rows)  # the rows so far map x by I − doneᵀ A
        done.set(0)
        for i in machine.each(rows.A.rows, first):
            a, noise = rows.A[i], rows.noise[i]
            C = P @ a.T
            residual, variance = (rows.b[i] - a @ x).kept(), (a @ C + noise).kept()
            scale = ((a * a) @ D + noise).kept()
            U = (
                rows.constant[i]
                .where(rows.gains[i].T, C * (machine.block(1) / variance).kept())
                .kept()
            )
            slight = (~(rows.constant[i] | (variance > scale * _SLIGHT))).kept()
            overlap = done @ a.T
            with machine.if_any(slight):
                # The gain for W⁻¹ = D, which stands in where P is certain of the row.
                rest = (a.T - rows.A.T @ overlap).kept()
                own = (rest * rest * D).sum()
                along = (rest * D - done.T @ (rows.A @ (rest * D))) / (own > 0).where(own, 1)
                live, sure = self._judge(a, C, D, abs(residual), variance, scale, own)
                self.doubt.set(self.doubt | (slight & ~(live | (sure & ~noise))))
                U.set((slight & ~live).where(along, U))
            x.set(x + U * residual)
            P.set(P - U * C.T)
            P.set(P - (P @ a.T - U * noise).kept() * U.T)
            done.set(done - overlap * U.T)
            done[i].set(U.T)
        self.symmetrize()
        gone = (rows.fixed | (P.diagonal() < D * _LOST)).kept()
        with machine.if_any(gone.sum()):
            unclear = gone & ~(rows.fixed | (abs(P.diagonal()) <= D * _FIXED))
            self.doubt.set(self.doubt | unclear.sum())
            P.set((gone | gone.T).where(0, P))

    def _judge(
        self,
        a: Block,
        C: Block,
        D: Block,
        residual: Block,
        variance: Block,
        scale: Block,
        own: Block,
    ) -> tuple[Block, Block]:
        """For a row of slight variance: is that variance real, and if not, is ignoring it safe?

        ``scale`` and ``own`` are its variance under D, before and after the earlier rows.
        """
        influence = (D > 0).where(C * C / D, 0).sum()
        error = scale * (4 * EPS) / variance
        effect = (influence + residual * influence.apply("sqrt")) / variance
        # Stepping decides at CERTAIN, so a margin is kept on either side of it.
        live = (variance > own * (10 * CERTAIN)) & (error < _KNOWN) & (error * effect < _HARMLESS)
        certain = (variance < own * (0.3 * CERTAIN)) & (own > scale * _KNOWN)
        met = residual <= (abs(a) @ abs(self.x)) * _MET
        inactive = met & (influence <= (abs(variance) + own * CERTAIN) * _HARMLESS)
        return live.kept(), ((own >= scale * _DEPENDENT) & (certain | inactive)).kept()
