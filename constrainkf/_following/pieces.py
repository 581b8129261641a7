"""Terms cut into straight pieces, on which the position and its rates are linear in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._gaussian.intervals import cut
from .._geometry.lanes import Lanes
from .._linalg.arrays import TINY, Array, norms, ranks, row_dots
from .._linalg.dense import diagonal, identity
from .._linalg.roots import CERTAIN
from .free import Sighting
from .terms import REACH, Terms, frames

# With more lanes than this in reach, a piece is a chord over several.
_MOST = 400
# The deviation of a vehicle's heading from its lane's, in radians, since maps cut curves short.
HEADING = 0.1


class Pieces(NamedTuple):
    """Straight stretches of lanes, each with the term whose arc length runs along it."""

    terms: Terms
    lower: Array
    upper: Array
    start: Array  # (k, d): the point at ``lower``
    slope: Array  # (k, d): its change with the arc length
    unit: Array  # (k, d): the direction of that
    is_dead_end: Array  # (2, k): at ``lower``, and at ``upper``

    def points(self, s: Array) -> Array:
        return self.start + (s - self.lower)[:, None] * self.slope  # type: ignore[no-any-return]

    def means(self) -> Array:
        """Each piece's mean position and rates."""
        m = self.terms.m
        return np.concatenate((self.points(m[:, 0]), m[:, 1:] * self.unit), axis=1)


def pieces_of(lanes: Lanes, terms: Terms) -> Pieces:
    """A piece for each lane within a term's reach. It still has the whole of that term."""
    s, reach = terms.m[:, 0], REACH * terms.sigma
    first, last = lanes.at(terms.link, np.array((s - reach, s + reach)))
    stride = 1 + int((last - first).sum()) // _MOST
    term, rank = ranks((last - first) // stride + 1)
    first = first[term] + stride * rank
    last = np.minimum(first + stride - 1, last[term])
    lower, upper, start = lanes.marks[first], lanes.marks[last + 1], lanes.starts[first]
    chord = lanes.starts[last] - start + lanes.spans[last]
    slope, unit = (chord / (size[:, None] + TINY) for size in (upper - lower, norms(chord)))
    ends = np.array((lanes.is_dead_end[0, first], lanes.is_dead_end[1, last]))
    return Pieces(terms.of(term), lower, upper, start, slope, unit, ends)


def updated(pieces: Pieces, seen: Sighting, within: float) -> tuple[Pieces, Array]:
    """The pieces after a Kalman update, and each one's normalized innovation squared."""
    (link, log_weight, m, C), d = pieces.terms, pieces.unit.shape[1]
    y = seen.y - (pieces.means() - seen.x).dot(seen.H.T)
    H = seen.H @ frames(pieces.slope)
    HC = H @ C
    S = HC @ H.swapaxes(1, 2) + diagonal(seen.r)
    # Across its lane the vehicle is anywhere within the width, and its heading is a little off.
    across = (seen.H[:, :d], within**2 / 3), (seen.H[:, d:], (HEADING * m[:, 1, None, None]) ** 2)
    for own, variance in across:
        ahead = pieces.unit.dot(own.T)
        S += variance * (own.dot(own.T) - ahead[:, None] * ahead[..., None])
    # Exact measurements leave S singular but for rounding, which must not favour one direction.
    S += CERTAIN * S.trace(axis1=1, axis2=2)[:, None, None] * identity(len(seen.y))
    solved = np.linalg.solve(S, np.concatenate((y[..., None], HC), axis=2))
    nis, moves = row_dots(y, solved[..., 0]), HC.swapaxes(1, 2) @ solved
    log_likelihood = -0.5 * (np.linalg.slogdet(S)[1] + nis)
    terms = Terms(link, log_weight + log_likelihood, m + moves[..., 0], C - moves[..., 1:])
    return pieces._replace(terms=terms), nis


def truncated(pieces: Pieces, in_gap: bool) -> Pieces:
    """The pieces, each with only the part of its term that lies on it.

    In a gap, what is past a dead end stays, since nothing says that the vehicle has not got there.
    """
    (link, log_weight, m, C), sigma = pieces.terms, pieces.terms.sigma
    sigma = np.maximum(sigma, CERTAIN * pieces.upper)
    ends = (np.array((pieces.lower, pieces.upper)) - m[:, 0]) / sigma
    if in_gap:
        ends = np.where(pieces.is_dead_end, (np.abs(ends) + REACH) * [[-1], [1]], ends)
    log_mass, shift, variance = cut(*ends)
    gain = C[:, 0] / sigma[:, None]
    C = C - (1 - variance)[:, None, None] * gain[:, None] * gain[..., None]
    return pieces._replace(terms=Terms(link, log_weight + log_mass, m + gain * shift[:, None], C))
