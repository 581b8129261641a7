"""Model matrices that change from step to step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._adapters.measurements import read_noise
from .._adapters.noise import without_infinite
from .._errors import ConstraintError
from .._inputs import all_finite, numbers
from .._linalg.arrays import Array, ranks
from .._linalg.stacks import least_variances
from .._tables.labels import Labels
from .._tables.per_step import Kind, Steps, by_time_step, read_steps
from .._tables.timeline import Timeline

MATRICES = "Fs", "Qs", "Hs", "Rs"


def covariance_of(kf: object, name: str) -> Array:
    """Q or R, also where the filter keeps its root or its inverse. A number stays one."""
    if (root := getattr(kf, f"{name}1_2", None)) is not None:
        L = numbers(root, name)
        return L @ L.T
    if hasattr(kf, name):
        return numbers(getattr(kf, name), name)
    if (inverse := getattr(kf, f"{name}_inv", None)) is not None:
        return np.linalg.inv(np.atleast_2d(numbers(inverse, f"{name}_inv")))
    raise ConstraintError(f"a {type(kf).__name__} has no {name} to fit. Pass {name}=None.")


def _fits(shape: tuple[int, int], letter: str, given: tuple[int, ...]) -> bool:
    """For Q or R, a number stands for that multiple of the identity and a vector for a diagonal."""
    if letter in "QR" and given in ((), shape[:1]):
        return True
    return (1, 1, *given)[-2:] == shape and len(given) <= 2


def _stack(Ms: Array, shape: tuple[int, int], what: str) -> Array:
    """From entries of one form, along the first axis."""
    if not _fits(shape, what[0], Ms.shape[1:]):
        raise ConstraintError(
            f"{what} has shape {Ms.shape[1:]}, but must be {shape[0]} by {shape[1]}. Check it "
            "against the size of x and the columns of zs. Entries of z that a step lacks are NaN."
        )
    if Ms.size == len(Ms) * shape[0] * shape[1]:
        return Ms.reshape(len(Ms), *shape)
    return np.where(np.eye(shape[0], dtype=bool), Ms.reshape(len(Ms), -1, 1), 0.0)


def _stacked(given: Any, shape: tuple[int, int], what: str, default: Any = None) -> Array:
    """As in filterpy, None stands for the filter's own."""
    if type(given) is np.ndarray and given.dtype != object:
        return _stack(given if given.dtype == float else numbers(given, what), shape, what)
    each = (numbers(default if M is None else M, what) for M in given)
    blank = np.full((1, *shape), np.nan)
    stacks = [blank if not M.ndim and np.isnan(M) else _stack(M[None], shape, what) for M in each]
    return np.concatenate(stacks or [blank[:0]])


def _check(Ms: Array, letter: str, name: Callable[[int], str]) -> Array:
    if not all_finite(Ms.reshape(-1)):
        i = int(np.isfinite(Ms).all(axis=(1, 2)).argmin())
        raise ConstraintError(f"{name(i)} contains NaN or infinity. Give it finite values.")
    if letter in "QR" and (bad := least_variances(Ms, 1e-6) < -1e-6).any():
        raise ConstraintError(
            f"{name(int(bad.argmax()))} is not symmetric and positive semi-definite. "
            "Pass a covariance."
        )
    return Ms


def read_stack(given: Any, shape: tuple[int, int], what: str) -> Array:
    """Checked matrices, from a list of them. An infinite variance in R becomes one."""
    Ms = _stacked(given, shape, what)
    return _check(without_infinite(Ms)[0] if what == "R" else Ms, what[0], lambda i: what)


def weightless(R: Any, m: int) -> Array:
    """A mask of the m entries of z that a single R gives an infinite variance."""
    with suppress(ConstraintError):  # the filter's update says what is wrong with it
        return read_noise(R, m).diagonal() == np.inf  # type: ignore[no-any-return]
    return np.zeros(m, bool)


def _without_gaps(Ms: Array, letter: str, missing: Array) -> tuple[Array, Array]:
    """Where an entry of z is ``missing``, its row of H or R may be too. Returns which were."""
    if letter == "H":
        unknown = missing & np.isnan(Ms).any(axis=2)
        return np.where(unknown[..., None], 0.0, Ms), unknown
    variances = np.einsum("kii->ki", Ms)
    unknown = (missing & np.isnan(variances)) | (variances == np.inf)
    return np.where(unknown[..., None] | unknown[:, None], np.eye(Ms.shape[1]), Ms), unknown


def read_matrices(
    kf: object,
    name: str,
    given: Any,
    labels: Labels,
    timeline: Timeline,
    zs: Array,
    n: int,
    dts: Steps | None,
) -> tuple[Steps, Array | None]:
    """One of ``MATRICES``, and by series and step any entries of z that it had no row for.

    An infinite variance counts as no row.
    """
    letter, m, unknown = name[0], zs.shape[2], None
    if not hasattr(kf, letter) or (letter == "H" and hasattr(kf, "predict_x")):
        kept = f"{letter}_inv" if hasattr(kf, f"{letter}_inv") else "a function"
        raise ConstraintError(
            f"{name} was given, but this filter has {kept} in place of {letter}. "
            "Leave it out, or give a KalmanFilter the same model."
        )
    shape = {"H": (m, n), "R": (m, m)}.get(letter, (n, n))
    if callable(given) and letter in "FQ":
        steps = by_time_step(given, dts, name)
        Ms = _check(_stacked(steps.entries, shape, name), letter, lambda i: f"a result of {name}")
        return steps._replace(entries=Ms), None
    steps = read_steps(given, labels, timeline, name, Kind(2, partial(_fits, shape, letter)))
    Ms = _stacked(steps.entries, shape, name, getattr(kf, letter))
    if letter in "HR" and not all_finite(Ms.reshape(-1)):
        gaps = np.isnan(zs)
        missing: Any = gaps.all(axis=0) if steps.starts is None else gaps[ranks(timeline.lengths)]
        Ms, mask = _without_gaps(Ms, letter, missing)
        unknown = steps._replace(entries=mask).padded(timeline.lengths, 0) > 0
    _check(Ms, letter, partial(steps.name, keys=labels.keys, what=name))
    return steps._replace(entries=Ms), unknown
