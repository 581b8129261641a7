"""Faults of the input from which a fit would come out wrong without a word."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from math import log

import numpy as np

from .._errors import silenced
from .._linalg.arrays import Array
from .._runs.batch import Batch
from .._runs.gates import Run
from .._runs.matrices import covariance_of

# A relation between columns is exact if it holds to this fraction of their deviations.
_EXACT = 1e-6
# The predictions are watched for so many steps, and one more for each column.
_PROBED = 20


def _null_space(rows: Array) -> Array:
    """The combinations of the columns, which are of size one, that vanish in every row."""
    if len(rows) <= rows.shape[1] + 1:  # so few rows always have some
        return np.zeros((rows.shape[1], 0))
    _, sizes, axes = np.linalg.svd(rows / len(rows) ** 0.5, full_matrices=False)
    found: Array = axes[sizes < _EXACT].T
    return found


def derived_column(batch: Batch, run: Run, names: Sequence[Hashable] | None) -> str | None:
    """A message, if the columns keep a relation that the predictions keep whatever the data.

    The likelihood then grows without end as R shrinks.
    """
    rows = batch.zs[np.isfinite(batch.zs).all(axis=2)]
    (varied,) = (rows != rows[:1]).any(axis=0).nonzero()
    if len(varied) < 2:
        return None
    mean, sd = rows.mean(axis=0), rows.std(axis=0)
    if not (relations := _null_space((rows - mean)[:, varied] / sd[varied])).size:
        return None
    probe = batch.until(_PROBED + len(mean))._replace(innovations=True).rewrapped(on_failure="warn")
    noise = np.random.default_rng(0).normal(size=probe.zs.shape)
    with suppress(ValueError, ArithmeticError), silenced():
        found = run(probe._replace(zs=mean + sd * noise))
        expected, S = found._expected, found.S
        assert expected is not None and S is not None
        # A relation to which R gives no noise is known to be exact, and is left out of S.
        S = np.nanmean(S, axis=(0, 1))[np.ix_(varied, varied)] / np.outer(sd[varied], sd[varied])
        variances, axes = np.linalg.eigh(relations.T.dot(S).dot(relations))
        relations = relations.dot(axes[:, variances > _EXACT**2 * S.trace()])
        expected = (expected[np.isfinite(expected).all(axis=2)] - mean)[:, varied] / sd[varied]
        if (kept := relations.dot(_null_space(expected.dot(relations)))).size:
            involved = varied[np.abs(kept[:, 0]) > _EXACT**0.5].tolist()
            *others, last = (f"z[{i}]" if names is None else repr(names[i]) for i in involved)
            return (
                f"the column {last} of zs is derived from {' and '.join(others)}: it follows from "
                "them exactly, as the model says, so its error is no new one and R would run to "
                "zero. Leave one of these columns out, or pass NaN for it."
            )
    return None


# A wider start is tried by each of these factors.
_WIDER = 1e1, 1e2, 1e4, 1e6
# If the start is right, another is this much likelier in under one run in 10,000. For many series
# it must also be e times as likely for each, or a slight misfit would add up.
_LIKELIER = log(1e4)


def contradicts_start(batch: Batch, run: Run) -> bool:
    """Whether the first measurements are far likelier under a wider P. A fit blames Q for that."""
    n = batch.x0.shape[1]
    seen = (~np.isnan(batch.zs)).any(axis=2).cumsum(axis=1)
    first = batch.until(int((seen <= n).sum(axis=1).max()) + 1)
    spread = batch.P0 * np.eye(n)
    with suppress(ValueError):
        spread = spread + covariance_of(batch.template, "Q") * np.eye(n)
    with suppress(ValueError, ArithmeticError), silenced(), np.errstate(all="ignore"):
        least = run(first).log_likelihood.sum() + max(_LIKELIER, len(batch.zs))
        wider = (first._replace(P0=batch.P0 + factor * spread) for factor in _WIDER)
        return any(run(trial).log_likelihood.sum() > least for trial in wider)
    return False
