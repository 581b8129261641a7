"""What a fit found, and how far to trust it."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from .._errors import warn
from .._linalg.arrays import Array
from .._public import public
from .._solvers.likelihood import Estimates


@public
@dataclass(frozen=True, repr=False)
class _FitReport:
    """``fit`` describes its fields."""

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_likelihood: float
    converged: bool
    _on_bound: tuple[str, ...]

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        width = max(map(len, ("parameter", *self.parameters)))
        lines = [f"{'parameter':{width}}  {'estimate':>10}  standard error"]
        for name, value in self.parameters.items():
            error = self.standard_errors[name]
            note = "not fixed by the data" if error == inf else f"{error:.3g}"
            note = "on its bound" if name in self._on_bound else note
            lines.append(f"{name:{width}}  {float(format(value, '.4g')):10g}  {note:>14}")
        ending = "" if self.converged else ", NOT CONVERGED"
        lines.append(f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}{ending}")
        return "\n".join(lines)

    def __deepcopy__(self, memo: dict[int, object]) -> _FitReport:
        return self  # every series of a run copies the filter


def report_of(found: Estimates, names: list[str], units: Array) -> _FitReport:
    values, errors = (
        dict(zip(names, (units * figures).tolist(), strict=True)) for figures in found[:2]
    )
    on_bound = tuple(np.array(names, object)[found.on_bound])
    return _FitReport(values, errors, found.log_likelihood, found.converged, on_bound)


def warn_of(found: Estimates, names: list[str], are_variances: bool) -> None:
    def listed(which: Array) -> str:
        return ", ".join(np.array(names, object)[which])

    if not found.converged:
        warn(
            "fit did not converge, and returns the best values that it found. Check the model, "
            "fit fewer parameters, or fit again from this result."
        )
    if (stuck := listed(found.on_bound)) and are_variances:
        warn(
            f"the variance in {stuck} runs to zero: the measurements are as likely without that "
            "noise. If there is some, intervals will be too narrow, so set it yourself and leave "
            "that matrix out of the fit."
        )
    elif stuck:
        warn(
            f"the fit of {stuck} ends on its bound, or where the model stops working, so it has no "
            "standard error. Widen the bound, or fix that value in the model."
        )
    if idle := listed(found.idle):
        warn(
            f"the measurements say nothing of {idle}, so it is left alone. A constraint may "
            "forbid that noise, or nothing measures its effect. Set it yourself if it matters."
        )
    if loose := listed(np.isinf(found.errors) & ~found.idle):
        warn(
            f"the measurements do not fix {loose}: other values, or other combinations of them, "
            "are just as likely. Set one of them yourself, and fit the rest."
        )
