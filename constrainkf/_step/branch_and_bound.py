"""The nearest state that meets routes, areas and other constraints together: branch and bound.

If the nearest state of a convex set is not in an area, the nearest that is lies on an edge. So a
node holds some edges, its state is the nearest on all of them, and its children add one more.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np

from .._constraints.base import Constraint
from .._constraints.geometric import Geometric
from .._constraints.system import System
from .._errors import ConstraintError, ConvergenceError, InfeasibleError
from .._linalg.arrays import Array
from .context import Choices
from .failure import Unsolved
from .plan import Plan, direct

# The nodes that one step may solve. It usually takes a few.
NODES = 500
# A node is pruned unless it could beat the best by this fraction.
_OPTIMALITY_GAP = 1e-9
# A solver may leave a state this many times the rounding of the coordinates from its edge.
_SOLVER_ROUNDING = 100
Held = tuple[tuple[Geometric, int], ...]


def _possible(shape: Geometric, system: System) -> Array:
    """The edges that no single linear row on the position rules out."""
    states, polyhedron = shape._states(system.n), system.whole
    G = polyhedron.matrix()
    own = np.count_nonzero(G[:, states], axis=1) == np.count_nonzero(G, axis=1)
    G, lower, upper = G[own][:, states], polyhedron.lower[own, None], polyhedron.upper[own, None]
    a, b = G.dot(shape.edges.starts), G.dot(shape.edges.ends)
    spare = (shape.within + _SOLVER_ROUNDING * shape.rounding) * np.linalg.norm(
        G, axis=1, keepdims=True
    )
    return ((np.maximum(a, b) + spare >= lower) & (np.minimum(a, b) - spare <= upper)).all(axis=0)  # type: ignore[no-any-return]


def _is_met(shape: Geometric, x: Array) -> bool:
    return (
        shape._distance(x[shape._states(len(x))])[0]
        <= shape.within + _SOLVER_ROUNDING * shape.rounding
    )


class BranchAndBound:
    """The search for the state nearest to x, where C is W⁻¹ made positive definite."""

    def __init__(self, system: System, choices: Choices, x: Array, P: Array, C: Array) -> None:
        self.system, self.x, self.P, self.C = system, x, P, C
        self.choices = direct(choices.weight, "iterated", choices.hooks.jacobian)
        self.white = np.linalg.inv(np.linalg.cholesky(C))
        self.gave_up = False  # a solver gave up on some node

    def _solve(self, held: Held) -> tuple[System, Array] | None:
        n = self.system.n
        edges: list[Constraint] = [shape._edge_constraint(i, n) for shape, i in held]
        system = System((*self.system.fed_back, *edges), n, self.system.muted)
        try:
            return system, Plan(system, self.choices).run(self.x, self.P).x
        except InfeasibleError:
            return None
        except ConvergenceError:
            if not held:
                raise
            self.gave_up = True
            return None

    def _children(
        self, held: Held, system: System, x: Array, cost: float
    ) -> Iterator[tuple[float, Held]]:
        """The nodes that hold one more edge, each with the least that it can cost, in order."""
        free = [p for p in self.system.geometric if all(p is not q for q, _ in held)]
        # A route must be met anyway. Of areas, the answer may lie on the edge of any one.
        geometric, every = [p for p in free if not p.side][:1] or free, []
        for j, shape in enumerate(geometric):
            states, (edges,) = shape._states(len(x)), np.nonzero(_possible(shape, system))
            U = np.linalg.inv(np.linalg.cholesky(self.C[np.ix_(states, states)]))
            # By convexity from this node's state, and regardless of the others from the start.
            own = shape.edges.of(edges)
            near, far = (shape._reach(own, origin[states], U)[1] for origin in (x, self.x))
            every.append(np.array([np.maximum(cost + near, far), 0 * edges + j, edges]))
        table = np.concatenate(every, axis=1)
        for bound, j, i in table.T[table[0].argsort()[: NODES + 1]].tolist():
            yield bound, (*held, (geometric[int(j)], int(i)))

    def run(self, held: Held = ()) -> Array:
        """The nearest state of those that are on these edges."""
        order, least, best, seen = count(), np.inf, None, set()
        queue: list[tuple[float, int, Held]] = [(0.0, 0, held)]
        while queue and queue[0][0] < (1 - _OPTIMALITY_GAP) * least:
            held = heapq.heappop(queue)[2]
            if frozenset(held) in seen:
                continue
            seen.add(frozenset(held))
            if len(seen) > NODES:
                raise self._failure(ConvergenceError, f"the search ran out of its {NODES} edges on")
            if (found := self._solve(held)) is None:
                continue
            system, x = found
            cost = float(np.sum(self.white.dot(x - self.x) ** 2))
            if cost >= least:
                continue
            if all(
                _is_met(p, x) for p in self.system.geometric if all(p is not q for q, _ in held)
            ):
                least, best = cost, x
            else:
                for bound, child in self._children(held, system, x, cost):
                    heapq.heappush(queue, (bound, next(order), child))
        if best is None and self.gave_up:
            raise self._failure(ConvergenceError, "the solver gave up on")
        if best is None:
            raise self._failure(InfeasibleError, "no state meets these constraints together:")
        return best

    def _failure(self, kind: type[ConstraintError], lead: str) -> Unsolved:
        system = self.system
        names = system.names(c for c in system.constraints if c not in system.muted)
        return Unsolved(kind, f"{lead} {names}", ". Check that they have room in common.")
