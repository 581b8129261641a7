"""What a route says of R: the fixes' errors are at least as large as their distances from it.

Errors that last from step to step hardly show in the innovations, so the likelihood alone would
give a noise that is many times too small.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._constraints.route import Route
from .._errors import ConstraintError, silenced
from .._linalg.arrays import TINY, Array, count
from .._runs.batch import Batch
from .._runs.read_model import check, matrices, read_model
from .._smoothing.constraints import RunConstraints
from .._smoothing.failure import Unsmoothed
from .._smoothing.fixes import misfit
from .._smoothing.solve import off_the_road

# The distances weigh as much as so many entries of z, so that the innovations cannot outvote them.
_WEIGHT = 4


class Roads:
    """The distances of a batch's fixes from their routes, if it has any that can be read."""

    def __init__(self, batch: Batch) -> None:
        deviations, self._entries = [np.zeros(0)], np.zeros(batch.zs.shape[2], bool)
        if any(isinstance(c, Route) for c in batch.stated()):
            plans = batch.plans()
            with suppress(ConstraintError, Unsmoothed), silenced():  # if smooth cannot serve it
                check(batch.template._constrainkf, batch.series(0, plans).measurement(0))
                for series in (batch.series(i, plans) for i in batch.lengths.nonzero()[0].tolist()):
                    own, entries = off_the_road(read_model(series), RunConstraints(series.plans))
                    deviations.append(own)
                    self._entries |= entries
        every: Array = np.concatenate(deviations)
        self._fixes = len(every) * bool(count(self._entries))
        self._needed = np.log(misfit(every)) + self._log_variance(batch) if self._fixes else 0.0

    def _log_variance(self, batch: Batch) -> float:
        m, series = batch.zs.shape[2], batch.series(int(batch.lengths.argmax()), batch.plans())
        variances = np.einsum("kii->ki", matrices(series, "R", (m, m)))[:, self._entries]
        return float(np.log(variances + TINY).mean())

    def penalty(self, batch: Batch) -> float:
        """The log-likelihood that the distances lose if the batch's R is too small for them."""
        lack = max(self._needed - self._log_variance(batch), 0.0) if self._fixes else 0.0
        return float(0.5 * _WEIGHT * self._fixes * (np.expm1(lack) - lack))
