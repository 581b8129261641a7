"""Systems of linear constraints as the compiled engine takes them: stacks, padded to one size."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._constraints.base import Constraint
from .._constraints.system import System
from .._linalg.arrays import Array, norms
from .._linalg.equalities import Equalities, direct_gain, project_onto
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import square
from .._linalg.scaling import balance
from .._step.plan import Plan


def _condensed(soft: Equalities | None) -> Equalities | None:
    """Soft rows that say as much, and number no more than the states."""
    if soft is None or soft.noise is None or len(soft.b) <= soft.A.shape[1]:
        return soft
    white = np.column_stack((soft.A, soft.b)) / np.sqrt(soft.noise)[:, None]
    R = np.asarray(np.linalg.qr(white, "r"))
    return Equalities(R[:-1, :-1], R[:-1, -1], np.ones(len(R) - 1))


def _equalities(systems: Sequence[System], weight: Array | None) -> tuple[dict[str, Array], int]:
    """The systems' equalities as stacks, and how many rows are soft or padding, which lead."""
    softs, n = [_condensed(system.soft) for system in systems], systems[0].n
    first = max(len(soft.b) if soft else 0 for soft in softs)
    shape = len(systems), first + max(len(s.hard.b) if s.hard else 0 for s in systems)
    A, gains, fixed = np.zeros((*shape, n)), np.zeros((*shape, n)), np.zeros((len(systems), n))
    b, noise, constant = np.zeros(shape), np.ones(shape), np.zeros(shape)
    metric = np.zeros((len(systems), 0 if weight is None else n, n))
    for i, (soft, system) in enumerate(zip(softs, systems, strict=True)):
        if soft:
            at = i, slice(len(soft.b))
            A[at], b[at], noise[at], _ = soft
        free = weight
        if hard := system.hard:
            at = i, slice(first, first + len(hard.b))
            A[at], b[at], noise[at] = hard.A, hard.b, 0.0
            if hard.may_fix:
                fixed[i] = _fixed_states(hard.A.tobytes(), n)
            if weight is not None:
                gains[i].T[:, at[1]], constant[at] = direct_gain(weight, hard.A)[0], 1.0
                free = project_onto(np.zeros(n), weight, hard)[1]
        if free is not None:
            metric[i] = square(free)
    columns = {"b": b, "noise": noise, "constant": constant, "fixed": fixed}
    found = {name: column[..., None] for name, column in columns.items()}
    return found | {"A": A, "gains": gains, "metric": metric}, first


@lru_cache(maxsize=16)  # from step to step, it is mostly b that changes
def _fixed_states(rows: bytes, n: int) -> Array:
    A = np.frombuffer(rows).reshape(-1, n)
    left = project_onto(np.zeros(n), np.diag(balance(A)), Equalities(A, np.zeros(len(A))))[1]
    fixed: Array = norms(left) == 0
    return fixed


def _inequalities(boxes: Sequence[Polyhedron]) -> Array:
    """A table for each polyhedron. A row holds G, its two ends, and the state it bounds or −1."""
    n = len(boxes[0].floor)
    table = np.zeros((len(boxes), max(len(box.lower) for box in boxes), n + 3))
    table[..., n:] = -np.inf, np.inf, -1
    for own, box in zip(table, boxes, strict=True):
        rows = own[: len(box.lower)]
        rows[:, :n], rows[:, n], rows[:, n + 1] = box.matrix(), box.lower, box.upper
        rows[: len(box.states), n + 2] = box.states
    return table


def _statement(constraint: Constraint) -> tuple[object, ...]:
    """A key that is equal for constraints that say the same."""
    values = constraint._arguments().values()
    return type(constraint), *(v.tobytes() if isinstance(v, np.ndarray) else str(v) for v in values)


def _sources(systems: Sequence[System]) -> Array:
    """A number for each inequality constraint of each system, and then −1."""
    numbers: dict[object, int] = {}
    each = [
        {numbers.setdefault(_statement(c), len(numbers)) for c in s.linear if hasattr(c, "lower")}
        for s in systems
    ]
    width = max(map(len, each))
    return np.array([[*own, *[-1] * (width - len(own))] for own in each], float)


def stacked(
    plans: Sequence[Plan], weight: Array | None, cuts: bool, smooths: bool
) -> tuple[dict[str, Array], int]:
    """The loop's arguments, and how many rows are soft. ``weight`` is a root of W⁻¹, or None."""
    systems = [plan.system for plan in plans]
    found, soft = _equalities(systems, weight)
    found["sources"] = _sources(systems) if cuts else np.zeros((0, 0))
    n = systems[0].n
    none = [Polyhedron.everywhere(n)] * len(systems)  # the smoother's come after its two passes
    rows = _inequalities(none if smooths else [system.polyhedron for system in systems])
    found["inequalities"] = found["confining"] = rows
    found["changes"] = _inequalities(none if smooths else [system.change for system in systems])
    if (rows[..., n] == rows[..., n + 1]).any():  # bounds that meet are an equality
        found["confining"] = _inequalities([plan.inequalities.system.polyhedron for plan in plans])
    found["free_metric"] = np.zeros(found["metric"].shape)
    if weight is not None:
        found["free_metric"][:] = square(weight)
    return found, soft
