"""A model that the user's function builds from named parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from math import inf, isfinite
from typing import Any

import numpy as np

from .._errors import ConstraintError, silenced
from .._linalg.arrays import Array
from .._runs.arguments import read_batch, read_measurements, template_of
from .._runs.batch import Batch
from .._runs.matrices import covariance_of, read_stack
from .._solvers.likelihood import Box

# Options of ``filter_many`` that play no part in the likelihood.
_UNUSED = "keep_P", "progress", "executor", "engine", "innovations"
# A start on its bound moves inside by this fraction of the room, or of its own size.
_INSIDE = 1e-3
# A parameter with a bound at zero is taken for a scale if it has room to grow by this factor.
_SCALE_ROOM = 100


def _read_start(start: Any) -> dict[str, float]:
    with suppress(TypeError, ValueError):
        found = {name: float(value) for name, value in dict(start).items()}
        if found and all(map(isfinite, found.values())):
            return found
    raise ConstraintError(
        f"start is {start!r}. Pass a dict from each of the function's parameters to a first guess, "
        "which is one finite number."
    )


def _read_bounds(name: str, start: float, given: Any) -> tuple[float, float, float]:
    """With the start strictly inside them."""
    try:
        low, high = given
        lower, upper = -inf if low is None else float(low), inf if high is None else float(high)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not (lower <= start <= upper and lower < upper):
        raise ConstraintError(
            f"{name} starts at {start:g}, and its bounds are {given!r}. Pass (lower, upper) "
            "around the start, with None for no bound. Set a known value in the function itself."
        )
    step = _INSIDE * min(upper - lower, abs(start) or 1.0)
    return start + step * (start == lower) - step * (start == upper), lower, upper


class Built:
    are_variances, fits_R = False, False  # as far as is known

    def __init__(
        self, build: Callable[..., Any], zs: Any, start: Any, bounds: Any, options: dict[str, Any]
    ) -> None:
        start, bounds = _read_start(start), {} if bounds is None else dict(bounds)
        if unknown := [name for name in bounds if name not in start]:
            raise ConstraintError(
                f"bounds has {unknown[0]!r}, but start has only {', '.join(start)}. "
                "Correct the name, or give it a start."
            )
        self.build, self.options, self.names = build, options, list(start)
        each = [_read_bounds(k, v, bounds.get(k, (None, None))) for k, v in start.items()]
        self.box, self.units = Box(*np.array(each).T), np.ones(len(start))
        kf, own = self._built(self.box.start)
        self.recording = read_measurements(template_of(kf), zs, own)
        self.batch(self.box.start)  # what fails here is the input's fault
        for i, first in enumerate(self.box.start):
            if first > 0 > self.box.lower[i] and not self._works_below_zero(i):
                self.box.lower[i] = 0.0
        scales = (self.box.lower == 0) & (self.box.upper > _SCALE_ROOM * self.box.start)
        self.groups = [scales] * bool(scales.sum() > 1)

    def _works_below_zero(self, i: int) -> bool:
        """A variance does not, and is best searched in logarithms even if it was given no bound."""
        values = self.box.start.copy()
        values[i] *= -_INSIDE
        with suppress(Exception), silenced(), np.errstate(all="ignore"):
            self.batch(values)
            return True
        return False

    def _built(self, values: Array) -> tuple[Any, dict[str, Any]]:
        found = self.build(**dict(zip(self.names, values.tolist(), strict=True)))
        kf, own = found if isinstance(found, tuple) and len(found) == 2 else (found, {})
        if not (hasattr(kf, "update") and hasattr(kf, "predict") and isinstance(own, Mapping)):
            raise ConstraintError(
                f"the function given to fit returned a {type(found).__name__}. Return a filter, "
                "or a filter and a dict of filter_many's options."
            )
        if twice := own.keys() & self.options.keys():
            raise ConstraintError(
                f"{min(twice)} comes both from the function and from the call of fit. Pass one."
            )
        return kf, {k: v for k, v in {**self.options, **own}.items() if k not in _UNUSED}

    def filter(self, values: Array) -> Any:
        return self._built(values)[0]

    def batch(self, values: Array) -> Batch:
        kf, options = self._built(values)
        for name in "QR":  # a filter would run on with a negative variance
            if f"{name}s" not in options and hasattr(kf, name):
                M = covariance_of(kf, name)
                read_stack([M], (len(np.atleast_1d(M)),) * 2, name)
        return read_batch(template_of(kf), self.recording, options)[0]
