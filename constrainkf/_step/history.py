"""What the stages keep from one step of a filter to the next."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from .._constraints.base import Constraint
from .._following.track import Track
from .._linalg.arrays import Array
from .._linalg.roots import full_rank_root

# What a method keeps for one filter.
Memory = Mapping[str, Any]


class Anchor(NamedTuple):
    """What the nonlinear equalities keep."""

    P: Array | None  # the filter's first covariance, unless that was singular
    x: Array | None = None  # the last estimate on their surface
    J: Array | None = None  # the Jacobian there, of these constraints
    constraints: Sequence[Constraint] = ()
    implied: Array | None = None  # a mask of their rows that the others implied


class Cut(NamedTuple):
    """An estimate that the method has fitted to the inequalities among these constraints."""

    x: Array
    P: Array
    constraints: Sequence[Constraint]


class History(NamedTuple):
    memory: Memory = MappingProxyType({})
    anchor: Anchor | None = None
    cut: Cut | None = None  # the last that was fed back
    coasted: int = 0  # how often P was flattened onto a curved surface since the last measurement
    tracks: tuple[Track, ...] = ()  # along the routes that have a velocity
    strayed: int = 0  # in so many steps in a row, the estimate was far off a route

    def stored(self) -> dict[str, object]:
        """The history as plain data, for a pickle."""
        anchor, cut = self.anchor, self.cut
        return self._asdict() | {
            "memory": dict(self.memory),
            "anchor": anchor and {"P": anchor.P, "x": anchor.x},
            "cut": cut and cut._asdict(),
            "tracks": [track.stored() for track in self.tracks],
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> History:
        """The history that a pickle holds. What an earlier format lacks has its default."""
        found = cls(**{field: stored[field] for field in cls._fields if field in stored})
        anchor, cut, tracks = stored["anchor"], stored.get("cut"), stored.get("tracks", ())
        return found._replace(
            anchor=anchor and Anchor(**anchor),
            cut=cut and Cut(**cut),
            tracks=tuple(Track(**track) for track in tracks),
        )

    def begun(self, P: Array) -> History:
        """The history of a track that starts with the covariance P."""
        return self._replace(anchor=Anchor(None if full_rank_root(P) is None else P.copy()))

    def is_blank(self) -> bool:
        """Whether nothing in it depends on where the estimate has been."""
        return not (self.memory or self.cut) and (self.anchor is None or self.anchor.x is None)

    def shifted(self, move: Array) -> History:
        """The history after x has moved in a way that the constraints cannot see."""
        anchor, cut = self.anchor, self.cut
        if anchor is not None and anchor.x is not None:
            anchor = anchor._replace(x=anchor.x + move)
        return self._replace(anchor=anchor, cut=cut and cut._replace(x=cut.x + move))


NO_HISTORY = History()
