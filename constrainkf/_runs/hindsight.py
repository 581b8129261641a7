"""Smoothing under gates: each reading is judged by the future too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import silenced
from .._gating.rows import critical_value
from .._linalg.arrays import Array
from .._smoothing.model import LinearModel
from . import gates
from .batch import Batch
from .read_model import read_model
from .result import ManyResult

# Of judging and smoothing in turn. Mostly the second changes nothing.
_ROUNDS = 3


def _squares(decided: Batch, zs: Array, xs: Array) -> Array:
    """Each of one series' readings less what the trajectory xs makes of it, squared and over R.

    A censored reading has none if the trajectory is beyond its limit too.
    """
    model = read_model(series := decided.series(0, decided.plans()))
    series, sides = series._replace(zs=zs).at_limits()
    zs = series.zs
    if isinstance(model, LinearModel):
        residuals = zs - (model.H @ xs[..., None])[..., 0]
    else:
        functions: Any = model.functions
        functions.zs, functions.gaps = zs, np.isnan(zs)
        residuals = np.array([functions.measure(k, x) for k, x in enumerate(xs)]) + 0 * zs
    if sides is not None:
        residuals[sides * residuals < 0] = 0.0
    with np.errstate(all="ignore"):  # a spike may be of any size, and a sensor exact
        return residuals**2 / model.R.diagonal(axis1=1, axis2=2)  # type: ignore[no-any-return]


def _judge_again(
    batch: Batch, decided: Batch, i: int, found: ManyResult, run: Callable[[Batch], ManyResult]
) -> None:
    """Change the gaps of series i to those that its trajectory bears out, and smooth it again."""
    assert found.gated is not None and batch.gate
    own, length = decided.part(i, i + 1).unpacked(), batch.lengths[i]
    zs, gated = batch.zs[i, :length], found.gated[i, :length]
    for _ in range(_ROUNDS):
        squares = _squares(own, zs, found.x[i, :length])
        usual = squares[np.isfinite(squares) & (squares > 0) & ~gated]
        scale = max(np.median(usual) / critical_value(0.5), 1.0) if len(usual) else 1.0
        now = np.where(np.isfinite(squares), squares > scale * critical_value(batch.gate), gated)
        if (now == gated).all():
            return
        gated[:] = now
        own = own._replace(zs=np.where(found.gated[[i]], np.nan, batch.zs[[i]]))
        again = run(own)
        for name, array in again._arrays().items():
            getattr(found, name)[i] = array[0]
        if found.route is not None:
            found.route[i] = again.route[0]


def smoothed(batch: Batch, forward: gates.Run, run: Callable[..., ManyResult]) -> ManyResult:
    """Start from the gaps and the jumps of the account that leads after a ``forward`` pass."""
    gaps, doubted = gates.in_hindsight(batch, forward)
    found = run(decided := gates.as_decided(batch, gaps), smooths=True)
    found.gated, found._decisions = gaps.gated, gaps._decisions
    with silenced():
        for i in doubted:
            _judge_again(batch, decided, i, found, lambda own: run(own, smooths=True, advance=None))
    return found
