"""Model matrices that change from step to step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._adapters.measurements import weightless
from .._adapters.noise import without_infinite
from .._errors import ConstraintError
from .._inputs import all_finite, numbers
from .._linalg.arrays import Array, ranks
from .._linalg.stacks import least_variances
from .._tables.per_step import Kind, read_steps
from .._tables.timeline import Steps, Timeline

MATRICES = "Fs", "Qs", "Hs", "Rs"
# A covariance may be skew or indefinite by this fraction, as single precision leaves it.
_ROUNDING = 1e-6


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


def checked(entries: Array, what: str, name: Callable[[str, int], str]) -> Array:
    """An input's entries, which must be finite, and for P, Q or R covariances.

    ``name`` gives what an error calls an entry, from the input's name and the entry's place.
    """
    if not all_finite(entries.reshape(-1)):
        i = int(np.argwhere(~np.isfinite(entries))[0, 0])
        raise ConstraintError(f"{name(what, i)} contains NaN or infinity. Give it finite values.")
    Ms = entries
    if what == "P0":  # it may be a filter's own, with the rounding of its largest variance
        Ms = Ms + _ROUNDING * np.abs(Ms).max(axis=(1, 2), keepdims=True) * np.eye(Ms.shape[1])
    if what[0] in "PQR" and (bad := least_variances(Ms, _ROUNDING) < -_ROUNDING).any():
        raise ConstraintError(
            f"{name(what, int(bad.argmax()))} is not symmetric and positive semi-definite. "
            "Pass a covariance."
        )
    return entries


def read_stack(given: Any, shape: tuple[int, int], what: str) -> Array:
    """Checked matrices, from a list of them. An infinite variance in R becomes one."""
    Ms = _stacked(given, shape, what)
    return checked(without_infinite(Ms)[0] if what == "R" else Ms, what, lambda w, i: w)


def _without_gaps(Ms: Array, letter: str, missing: Array) -> tuple[Array, Array]:
    """Where an entry of z is ``missing``, its row of H or R may be too. Returns which were."""
    if letter == "H":
        unknown = missing & np.isnan(Ms).any(axis=2)
        return np.where(unknown[..., None], 0.0, Ms), unknown
    return without_infinite(np.where(np.isnan(Ms) & missing[:, None], np.inf, Ms))


def read_matrices(
    kf: object, given: Mapping[str, Any], R: Any, steps: Timeline, zs: Array, n: int
) -> tuple[dict[str, Steps], dict[str, Array]]:
    """Those of ``MATRICES`` that are given, and by series and step the entries of z that they lack.

    An infinite variance counts as lacking, also in a single R: this one, or else the filter's.
    """
    m, each, unknown = zs.shape[2], {}, {}
    R = getattr(kf, "R", None) if R is None else R
    if "Rs" not in given and R is not None and (infinite := weightless(R, m)).any():
        unknown["Rs"] = infinite[None, None]
    for name in filter(given.__contains__, MATRICES):
        letter = name[0]
        if not hasattr(kf, letter) or (letter == "H" and hasattr(kf, "predict_x")):
            kept = f"{letter}_inv" if hasattr(kf, f"{letter}_inv") else "a function"
            raise ConstraintError(
                f"{name} was given, but this filter has {kept} in place of {letter}. "
                "Leave it out, or give a KalmanFilter the same model."
            )
        shape = {"H": (m, n), "R": (m, m)}.get(letter, (n, n))
        kind = Kind(2, partial(_fits, shape, letter), of_dt=letter in "FQ")
        found = read_steps(given[name], steps, name, kind)
        own = None if callable(given[name]) else getattr(kf, letter)
        Ms = _stacked(found.entries, shape, name, own)
        if letter in "HR" and not all_finite(Ms.reshape(-1)):
            gaps = np.isnan(zs)
            missing: Any = gaps.all(axis=0) if found.starts is None else gaps[ranks(steps.lengths)]
            Ms, mask = _without_gaps(Ms, letter, missing)
            unknown[name] = found._replace(entries=mask).padded(steps.lengths, 0) > 0
        checked(Ms, name, partial(found.name, steps.labels))
        each[name] = found._replace(entries=Ms)
    return each, unknown
