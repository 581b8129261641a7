"""The terms of the Gaussian sum, and what is done to all of them at once."""

from __future__ import annotations

from math import log
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._geometry.lanes import Lanes
from .._linalg.arrays import TINY, TINY_ROOT, Array
from .free import Motion

# A Gaussian is followed so many deviations to each side.
REACH = 5.0
# Ways on that are less likely than this are not followed, nor more than so many links for a term.
_UNLIKELY_WAY, _MOST_LINKS = 1e-4, 48
# Terms on one link are merged if their means are within so many of their summed deviations.
_NEAR = 3.0
# A speed of less than this many deviations has no direction.
_STANDING = 0.01
# Vehicles wait before junctions, where errors that last would carry them across. Below the first
# number of deviations of its speed, a term's chance to cross falls, to the square of the second.
_MOVING, _CREEPING = 1.5, 0.3


class Terms(NamedTuple):
    """Gaussians in the arc length and the speed along a link. The first axis is the term."""

    link: Array
    log_weight: Array
    m: Array  # (k, 2)
    C: Array  # (k, 2, 2)

    def of(self, which: Array) -> Terms:
        return Terms(*[part.take(which, 0) for part in self])

    def plus(self, others: Terms) -> Terms:
        return Terms(*map(np.concatenate, zip(self, others, strict=True)))

    @property
    def sigma(self) -> Array:
        """The deviation of each term's arc length."""
        return np.sqrt(np.abs(self.C[:, 0, 0])) + TINY_ROOT


def frames(units: Array) -> Array:
    """For each direction, the (2 d, 2) matrix from arc length and speed to position and rates."""
    k, d = units.shape
    B = np.zeros((k, 2 * d, 2))
    B[:, :d, 0] = B[:, d:, 1] = units
    return B


def along(B: Array, P: Array) -> Array:
    """The part of a covariance of (p, v) that lies along each frame, made positive."""
    C = B.swapaxes(1, 2) @ P @ B
    C[:, 0, 0], C[:, 1, 1] = a, b = np.maximum(C[:, 0, 0], 0.0), np.maximum(C[:, 1, 1], 0.0)
    most = np.sqrt(a * b)
    C[:, 0, 1] = C[:, 1, 0] = np.minimum(np.maximum(C[:, 0, 1], -most), most)
    return C  # type: ignore[no-any-return]


def predicted(lanes: Lanes, terms: Terms, motion: Motion) -> Terms:
    """The terms after a motion, which may take them past the ends of their links."""
    (link, log_weight, m, C), (dt, speed_up, Q) = terms, motion
    F, B = np.array([[1.0, dt], [0.0, 1.0]]), frames(lanes.units[lanes.at(link, m[:, 0])])
    m = m.dot(F.T) + np.array([0.5 * dt * speed_up, speed_up])
    return Terms(link, log_weight, m, F @ C @ F.T + along(B, Q))


def spread(lanes: Lanes, terms: Terms) -> Terms:
    """The terms, each on its own link and on every other that is within its reach."""
    found: list[float] = []  # for each: the term, the link, its chance, and the mean there
    speeds = terms.m[:, 1] / (np.sqrt(np.abs(terms.C[:, 1, 1])) + TINY_ROOT)
    moving = np.minimum(np.maximum(speeds / _MOVING, _CREEPING), 1.0) ** 2
    columns = terms.link, terms.m[:, 0], REACH * terms.sigma, moving, *lanes.extents[:, terms.link]
    each = zip(*[column.tolist() for column in columns], strict=True)
    for term, (own, mean, reach, moves, start, end) in enumerate(each):
        found += term, own, 1.0, mean
        waiting = [(own, 1.0, mean - end, True), (own, 1.0, mean - start, False)]
        for link, chance, beyond, ahead in waiting:  # breadth first, as the list grows
            within_reach = (beyond if ahead else -beyond) > -reach
            if within_reach and chance > _UNLIKELY_WAY and len(waiting) < _MOST_LINKS:
                turns = lanes.turns(link, ahead)
                goes_on = chance * moves if ahead and len(turns) > 1 else chance
                for other, share, entry, far_end in turns:
                    found += term, other, goes_on * share, entry + beyond
                    waiting.append((other, goes_on * share, entry + beyond - far_end, ahead))
    sources, links, chances, means = np.array(found).reshape(-1, 4).T
    _, log_weight, m, C = terms.of(sources.astype(int))
    m[:, 0] = means
    return Terms(links.astype(int), log_weight + np.log(chances), m, C)


def merged(terms: Terms) -> tuple[Terms, Array]:
    """Neighbours on a link become one term with their moments. Returns the one that each joins."""
    order = np.lexsort((terms.m[:, 0], terms.link))
    link, log_weight, m, C = terms = terms.of(order)
    sigma, begins = terms.sigma, np.ones(len(link), bool)
    begins[1:] = (link[1:] != link[:-1]) | (m[1:, 0] - m[:-1, 0] > _NEAR * (sigma[1:] + sigma[:-1]))
    (firsts,), group = begins.nonzero(), begins.cumsum() - 1
    total = np.logaddexp.reduceat(log_weight, firsts)
    share = np.exp(log_weight - total[group])[:, None]
    origin = m[firsts]  # so that long arc lengths lose no digits
    mean = origin + np.add.reduceat(share * (m - origin[group]), firsts)
    away = m - mean[group]
    C = np.add.reduceat(share[:, None] * (C + away[:, None] * away[..., None]), firsts)
    return Terms(link[firsts], total, mean, C), group[order.argsort()]


def weighed(terms: Terms, total: float) -> Terms:
    """The terms with weights that add up to ``total``, and less for those that run backwards."""
    link, log_weight, m, C = terms
    ahead = m[:, 1] / (np.sqrt(np.abs(C[:, 1, 1])) + TINY_ROOT)
    log_weight = log_weight + log_ndtr(np.maximum(np.minimum(ahead, 0.0), -REACH))
    return Terms(link, log_weight + (log(total) - np.logaddexp.reduce(log_weight)), m, C)


def forwards(lanes: Lanes, terms: Terms) -> Terms:
    """A term that runs backwards changes to the opposite lane, or stops if there is none."""
    (back,) = (terms.m[:, 1] < -_STANDING * np.sqrt(np.abs(terms.C[:, 1, 1]))).nonzero()
    if not len(back):
        return terms
    link, m = terms.link.copy(), terms.m.copy()
    (s, speed), C, lane = m[back].T, terms.C[back], lanes.at(link[back], m[back, 0])
    other = lanes.opposite[lane]
    turned = lanes.marks[other + 1] - (s - lanes.marks[lane]), -speed
    stopped = s - C[:, 0, 1] / (C[:, 1, 1] + TINY) * speed, 0 * speed
    m[back] = np.where(other < 0, stopped, turned).T
    link[back] = lanes.link[np.where(other < 0, lane, other)]
    return terms._replace(link=link, m=m)
