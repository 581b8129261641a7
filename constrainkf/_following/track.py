"""One vehicle's Gaussian sum from step to step. ``docs/mathematics.md`` has the outline."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

from .._constraints.route import Route
from .._linalg.arrays import TINY_ROOT, Array, Estimate, Frozen, frozen
from . import free
from .estimate import OnRoad, on_road
from .pieces import pieces_of, truncated, updated
from .terms import REACH, Terms, along, forwards, frames, merged, predicted, spread, weighed

# The chance at each measurement that the vehicle is not where any term has it.
_LOST = 1e-4
# So many terms are kept, unless they have less than this share of the weight.
_KEPT, _NEGLIGIBLE = 16, 1e-6
# New terms start on so many links, which are chosen among those of so many edges.
_SEEDS, _SEED_EDGES = 8, 1024


@dataclass(eq=False)
class Track:
    """One vehicle's terms. Their weights fall short of one by the share of those that were dropped.

    A term's place is a lane's code and a distance along that, which a pickle can keep.
    """

    route: Route
    free: Estimate  # the user's filter's own estimate of (p, v) at the same time
    codes: Array
    log_weight: Array
    m: Array
    C: Array
    # A prediction and its update both ask for the terms at the same prior.
    _offered: tuple[Frozen, Terms] | None = field(default=None, init=False)

    def stored(self) -> dict[str, object]:
        """The track as plain data, for a pickle."""
        return {own.name: getattr(self, own.name) for own in fields(self) if own.init}

    def offered(self, prior: Estimate) -> Terms:
        """The terms after the prediction that led to ``prior``, on every link within reach."""
        key, known = frozen(*prior), self._offered
        if known is None or known[0] != key:
            known = self._offered = key, spread(self.route._lanes, self.terms(prior))
        return known[1]

    @classmethod
    def of(cls, route: Route, estimate: Estimate, terms: Terms) -> Track:
        lanes, m = route._lanes, terms.m.copy()
        own = lanes.at(terms.link, m[:, 0])
        m[:, 0] -= lanes.marks[own]
        return cls(route, estimate, lanes.code[own], terms.log_weight, m, terms.C)

    def terms(self, now: Estimate) -> Terms:
        """The terms after the prediction that has led the user's filter to this estimate."""
        lanes, m = self.route._lanes, self.m.copy()
        own = lanes.of_code[self.codes]
        m[:, 0] += lanes.marks[own]
        terms = Terms(lanes.link[own], self.log_weight, m, self.C)
        return predicted(lanes, terms, free.motion(self.free, now))

    def shifted(self, move: Array) -> Track:
        """The track, with each term moved by the part of a move of (p, v) along its lane."""
        lanes = self.route._lanes
        return replace(self, m=self.m + move.dot(frames(lanes.units[lanes.of_code[self.codes]])))


def _nearest_lanes(route: Route, p: Array, reach: float) -> Array:
    """For each run of lanes within reach of the point p, the lane that is nearest to it."""
    lanes, edges = route._lanes, route._index.around(p, reach, _SEED_EDGES)
    near = lanes.of_code.reshape(-1, 2).take(edges, 0)
    near = np.sort(near[near >= 0])
    numbers = near + lanes.link[near]  # consecutive only along a link
    runs = np.concatenate(([0], (numbers[1:] - numbers[:-1] > 1).cumsum()))
    order = route.edges.of(lanes.code[near] // 2).feet(p)[2].argsort(kind="stable")
    nearest: dict[int, int] = {}
    for run, lane in zip(runs[order].tolist(), near[order].tolist(), strict=True):
        nearest.setdefault(run, lane)
    return np.array(list(nearest.values())[:_SEEDS])


def _seeds(route: Route, prior: Estimate, posterior: Estimate, share: float) -> Terms:
    """New terms with this share of the weight: the prior, along the links near the posterior."""
    lanes, (x, P), d = route._lanes, prior, len(prior[0]) // 2
    reach = REACH * np.sqrt(max(posterior[1].diagonal()[:d].max(), 0.0)) + route.within
    near = _nearest_lanes(route, posterior[0][:d], reach)
    B, away = frames(lanes.units[near]), x[None].repeat(len(near), 0)
    away[:, :d] -= lanes.starts[near]
    m = (away[:, None] @ B)[:, 0]
    across = away - (B @ m[..., None])[..., 0]
    m[:, 0] += lanes.marks[near]
    # The position's and the rates' distance from each lane, in their mean deviations.
    variances = P.diagonal().reshape(2, d).sum(axis=1) / d + np.array([route.within**2 / 3, 0.0])
    costs = np.square(across).dot(1 / (variances.repeat(d) + TINY_ROOT))
    return weighed(Terms(lanes.link[near], -0.5 * (costs - costs.min()), m, along(B, P)), share)


def surprise(track: Track, prior: Estimate, posterior: Estimate) -> tuple[float, int]:
    """The least normalized innovation squared of any term, and its degrees of freedom."""
    if (seen := free.measurement(prior, posterior)) is None:
        return 0.0, 1
    pieces = pieces_of(track.route._lanes, track.offered(prior))
    pieces, nis = updated(pieces, seen, track.route.within)
    s = pieces.terms.m[:, 0]
    beyond = np.maximum(np.maximum(pieces.lower - s, s - pieces.upper), 0.0) / pieces.terms.sigma
    return float((nis + beyond**2).min()), len(seen.y)


def followed(
    route: Route, track: Track | None, prior: Estimate, posterior: Estimate
) -> tuple[OnRoad, Terms]:
    """The estimate and the terms after an update of the user's filter, or after a gap."""
    lanes, seen = route._lanes, free.measurement(prior, posterior)
    if track is None:
        terms, total = _seeds(route, prior, posterior, 1.0), 1.0
    else:
        terms, total = track.offered(prior), min(float(np.exp(track.log_weight).sum()), 1.0)
        if seen is not None:  # new terms let a wrong turn be left
            terms, total = terms.plus(_seeds(route, prior, posterior, 1 - total + _LOST)), 1.0
    pieces = pieces_of(lanes, terms)
    if seen is not None:
        pieces, _ = updated(pieces, seen, route.within)
    pieces = truncated(pieces, seen is None)
    pieces = pieces._replace(terms=weighed(pieces.terms, total))
    terms, group = merged(pieces.terms)
    best = (-terms.log_weight).argsort(kind="stable")[:_KEPT]
    best = best[terms.log_weight[best] >= terms.log_weight[best[0]] + np.log(_NEGLIGIBLE)]
    return on_road(route, pieces, terms.of(group), posterior), forwards(lanes, terms.of(best))
