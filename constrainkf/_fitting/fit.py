"""``fit``, and the likelihood that it maximizes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from math import inf, isfinite
from typing import Any, Literal, TypeVar, overload

import numpy as np

from .._errors import ConstraintError, silenced, warn
from .._linalg.arrays import Array
from .._runs import engines
from .._runs.batch import Batch
from .._runs.gates import Run, as_decided, has_gates, in_hindsight
from .._runs.innovations import conditioned
from .._runs.result import ManyResult
from .._solvers.likelihood import Estimates, maximize
from .built import Built
from .checks import contradicts_start, derived_column
from .noise import Noises
from .report import report_of, warn_of
from .roads import Roads

Filter = TypeVar("Filter")
Model = Noises | Built
How = Literal["scale", "diagonal"] | None
# A fit takes about so many runs of the filter for each parameter.
_RUNS = 35
# Spikes inflate the noise of a first fit, and would hide in it from a gate any stricter than this.
_FIRST_GATE = 0.05
# Of fitting and gating in turn. The gaps mostly stand still after three.
_ROUNDS = 10


class _Likelihood:
    """Of the measurements, less those that the gates left out in an earlier run, ``gaps``."""

    def __init__(self, model: Model, run: Run, gaps: ManyResult | None = None) -> None:
        self.model, self.run, self.gaps = model, run, gaps
        # What the first run raises or warns of is the input's fault, so it gets out.
        self._conditioning, first = conditioned(start := self._decided(model.box.start), run)
        self._roads = Roads(start)
        self.first = float(first.log_likelihood.sum()) - self._roads.penalty(start)
        self._skipped = first._skipped.sum()
        if not isfinite(self.first):
            raise ConstraintError(
                "the measurements are impossible under this Q and R. Start from larger ones."
            )

    def _decided(self, values: Array) -> Batch:
        batch = self.model.batch(values)
        if self.gaps is not None:
            return as_decided(batch, self.gaps)
        return batch._replace(decisions=[{} for _ in batch.zs]) if has_gates(batch) else batch

    def batch(self, values: Array) -> Batch:
        return self._conditioning(self._decided(values))

    def __call__(self, values: Array) -> float:
        try:
            with silenced(), np.errstate(all="ignore"):
                found = self.run(self._conditioning(batch := self._decided(values)))
                penalty = self._roads.penalty(batch)
        except Exception:  # the model fails for these values, in whatever way it has
            return -inf
        if not isfinite(value := float(found.log_likelihood.sum()) - penalty):
            return -inf
        if found._skipped.sum() != self._skipped:
            raise ConstraintError(
                "this filter's own update leaves out more or fewer measurements as Q and R change, "
                "so the fit would gain by dropping them all. Fit a filter that does not, and use "
                "constrain(kf, ..., gate=1e-4) against the outliers."
            )
        return value

    def maximum(self) -> Estimates:
        none = np.zeros(0, bool)
        found = Estimates(np.zeros(0), np.zeros(0), self.first, True, none, none)
        if self.model.names:
            found = maximize(self, self.model.box, self.first, self.model.groups)
        with silenced():
            penalty = self._roads.penalty(self._decided(found.values))
        return found._replace(log_likelihood=found.log_likelihood + penalty)


def _with_gates(likelihood: _Likelihood) -> tuple[_Likelihood, Estimates]:
    """Fit and gate in turn, until the gaps stand still.

    The gaps are fixed while it searches, or it would gain by gating more. It starts with none, so
    that a poor first guess cannot gate everything.
    """
    model, run, last = likelihood.model, likelihood.run, None
    for _ in range(_ROUNDS):
        batch = model.batch((found := likelihood.maximum()).values)
        if last is None:
            batch = batch.rewrapped(gate=batch.gate and max(batch.gate, _FIRST_GATE))
        gaps, _ = in_hindsight(batch, run)
        decided = {at: names for at, (names, *_) in gaps._decisions.items()}
        now = decided, None if gaps.gated is None else gaps.gated.tobytes()
        if now == last:
            return likelihood, found
        likelihood, last = _Likelihood(model, run, gaps), now
    warn(
        "what the gate drops kept changing with the fitted values, so fit returns the last of "
        "them. Use a smaller gate, or pass NaN for the measurements that you know to be bad."
    )
    return likelihood, found


def _fitted(model: Model, run: Run, is_gated: bool) -> Estimates:
    likelihood = _Likelihood(model, run)
    if model.fits_R or not model.are_variances:
        start, columns = likelihood.batch(model.box.start), model.recording.steps.labels.columns
        if message := derived_column(start, run, columns):
            if model.fits_R:
                raise ConstraintError(message)
            warn(message)
    likelihood, found = _with_gates(likelihood) if is_gated else (likelihood, likelihood.maximum())
    if model.names and contradicts_start(likelihood.batch(found.values), run):
        warn(
            "the first measurements contradict the filter's x and P, and the fitted noise has "
            "grown to cover that. Start x near them, or make P wide enough, and fit again."
        )
    warn_of(found, model.names, model.are_variances)
    return found


@overload
def fit(
    kf: Callable[..., tuple[Filter, Mapping[str, Any]]] | Callable[..., Filter],
    zs: Any,
    *,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Any,
) -> Filter: ...
@overload
def fit(kf: Filter, zs: Any, Q: How = "scale", R: How = "scale", **options: Any) -> Filter: ...
def fit(
    kf: Any,
    zs: Any,
    Q: How = "scale",
    R: How = "scale",
    *,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    progress: bool = False,
    executor: Executor | None = None,
    engine: str = "auto",
    **options: Any,
) -> Any:
    """The filter under which the measurements are most likely, with a report of the fit.

    The likelihood is that of predictions which meet the constraints. With inequalities or anything
    nonlinear it is an approximation. What the fitted filter's gates leave out, the fit leaves out.
    With a route, R is kept large enough to explain the fixes' distances from it.

    Parameters
    ----------
    kf : wrapped filter, or a function that builds one
        A filter has its Q and R fitted, from its own as a first guess, and is left unchanged.
        A function is called as ``build(**parameters)``. It returns a filter, or that and a dict of
        the options of ``filter_many``. Method, weight and feedback play no part in the fit.
    zs : array, table, or several of them
        As for ``filter_many``. Several series share one fit.
    Q, R : {"scale", "diagonal", None}
        For a filter. "scale" fits one factor on the whole matrix. "diagonal" fits each variance
        that is not zero, and keeps the correlations. None leaves the matrix alone.
    start : dict
        For a function: a first guess of each parameter, by name.
    bounds : dict, optional
        For a function: (lower, upper) for any parameter, with None for no bound.
    progress, executor, engine, **options
        As for ``filter_many``.

    Returns
    -------
    filter
        Its ``fit_report`` prints as a table, and has ``parameters`` and ``standard_errors`` (dicts
        by name), ``log_likelihood``, ``aic`` and ``converged``. An error is NaN for a parameter on
        its bound, and infinite for one that the data do not fix; both give a warning too.
        Under "scale" the parameter is the factor, unless the matrix has just one variance.
    """
    model: Model
    if isinstance(kf, type) or (callable(kf) and not hasattr(kf, "update")):
        if not (isinstance(Q, str) and isinstance(R, str) and Q == R == "scale"):
            raise ConstraintError(
                "Q= and R= are for fitting a filter. A function sets its own from the parameters, "
                "which you name in start={...}."
            )
        model = Built(kf, zs, start, bounds, options)
    elif start is not None or bounds is not None:
        raise ConstraintError(
            "start= and bounds= need a function that builds the filter from its parameters. "
            "Pass that in place of the filter."
        )
    else:
        model = Noises(kf, zs, Q, R, options)
    with silenced():  # the model has read it once already
        batch = model.batch(model.box.start)
    if np.isnan(batch.zs).all():
        raise ConstraintError("zs has no measurement to fit: it is empty, or all are missing.")
    runs = max(_RUNS * len(model.names), 1)
    engines.check(batch._replace(runs=runs), False, engine)
    with engines.progress_bar(progress, None) as advance:

        def run(batch: Batch) -> ManyResult:
            return engines.run(batch._replace(runs=runs), engine, advance, executor)

        found = _fitted(model, run, has_gates(batch))
    fitted = model.filter(found.values)
    fitted.fit_report = report_of(found, model.names, model.units)
    return fitted
