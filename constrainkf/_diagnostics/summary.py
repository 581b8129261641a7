"""Judging a whole run: do the data agree with the equalities?"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._public import public
from .report import ConstraintReport

LEVEL = 0.01
# A true constraint fails 1% of steps. Ten times that leaves room for a roughly tuned filter.
_TOO_OFTEN = 0.1
# Chance explains a mean of fewer standard errors than this, among many rows and runs.
_SIGNIFICANT = 4.5
# A mean is not judged on fewer steps.
_FEWEST = 10
# A mismatch that lasts matters from this size, in deviations of the measurement's noise.
_LASTING = 0.5


@public
@dataclass(frozen=True, repr=False)
class Summary:
    """What the constraints did over a run.

    Attributes
    ----------
    steps, tested, rejected : int
        How many reports there were, how many had something to test, and how many had p < 0.01.
    suspects : tuple of str
        The rows that the data contradict, the worst first.
    pulled : tuple of str
        Those of them that the measurements keep pulling the same way.
    violation : dict
        By row name, the root mean square violation before enforcement.
    active : dict
        By row name, the number of steps in which an inequality was active.
    """

    steps: int
    tested: int
    rejected: int
    suspects: tuple[str, ...]
    pulled: tuple[str, ...]
    violation: dict[str, float]
    active: dict[str, int]

    @property
    def contradicted(self) -> bool:
        """Whether the data contradict any equality."""
        return bool(self.suspects)

    def __repr__(self) -> str:
        lines = [f"{self.steps} steps. {self._verdict()}"]
        for name, size in self.violation.items():
            active = f", active in {self.active[name]} steps" if name in self.active else ""
            lines.append(f"  {name}: RMS violation {size:.3g} before enforcement{active}")
        if self.contradicted:
            lines.append(
                "Check those rows, the model, and that Q and R are not too small.\n"
                "If a row holds only roughly, make it soft: noise= its usual mismatch, squared."
            )
        return "\n".join(lines)

    def _verdict(self) -> str:
        if not (self.tested or self.pulled):
            return "There was no equality to test."
        fraction = f"p < {LEVEL} in {self.rejected} of {self.tested} tested steps"
        if self.pulled:
            fraction = f"the measurements keep pulling one way, and {fraction}"
        if self.contradicted:
            return f"The data contradict {', '.join(self.suspects)}: {fraction}."
        return f"The data are consistent with the equalities: {fraction}."


def read_reports(reports: Iterable[ConstraintReport | None]) -> list[ConstraintReport]:
    found = [report for report in reports if report is not None]
    if not found or not all(isinstance(report, ConstraintReport) for report in found):
        raise ConstraintError(
            "expected the reports of a run. Keep kf.constraint_report after each update."
        )
    return found


def _by_row(reports: list[ConstraintReport], field: str) -> dict[str, Array]:
    series: dict[str, list[float]] = {}
    for report in reports:
        for name, value in (getattr(report, field) or {}).items():
            series.setdefault(name, []).append(value)
    return {name: np.array(values) for name, values in series.items()}


def _fails_too_often(tested: list[ConstraintReport], failed: list[ConstraintReport]) -> bool:
    return len(failed) > _TOO_OFTEN * len(tested) and bool(
        bdtrc(len(failed) - 1, len(tested), LEVEL) < 1e-3
        or len(tested) * min(report.p_value for report in failed) < 1e-3
    )


def _worst_rows(failed: list[ConstraintReport]) -> list[str]:
    """The rows that were furthest off, in their own deviations, in the steps that failed."""
    typical = {name: np.median(np.abs(z)) for name, z in _by_row(failed, "z_scores").items()}
    worst = sorted(typical, key=typical.__getitem__, reverse=True)
    return [name for name in worst if typical[name] > 2.5 or name == worst[0]]


def _one_sided(pulls: Array) -> bool:
    """Whether the measurements keep pulling a row the same way.

    With feedback each step starts on the constraint, so a wrong one can pass every single test.
    """
    pulls = pulls[np.isfinite(pulls) & (pulls != 0)]
    if len(pulls) < _FEWEST:
        return False
    mean, scatter = pulls.mean(), pulls - pulls.mean()
    # A mistuned filter's pulls are larger than one deviation, and alike from step to step.
    alike = np.clip(scatter[1:].dot(scatter[:-1]) / (scatter.dot(scatter) or 1.0), 0, 0.99)
    variance = max(scatter.var() * (1 + alike) / (1 - alike), 1.0)
    return bool(abs(mean) > 0.25 and abs(mean) * np.sqrt(len(pulls) / variance) > _SIGNIFICANT)


def _lasts(parity: Array) -> bool:
    """Whether a row's parity residuals have a lag-one autocovariance, as white noise has not."""
    products = parity[1:] * parity[:-1]
    if len(products) < _FEWEST:
        return False
    significant = products.sum() > _SIGNIFICANT * np.linalg.norm(products)
    return bool(significant and products.mean() > _LASTING**2)


def summarize(reports: Iterable[ConstraintReport | None]) -> Summary:
    """Sum up a run's ``kf.constraint_report``s.

    The data contradict an equality if, beyond what chance explains, over a tenth of the tested
    steps have p < 0.01; if the measurements keep pulling one of its rows the same way, throughout
    or for stretches; or if they fix a row by themselves, and their mismatch lasts.
    """
    found = read_reports(reports)
    tested = [report for report in found if report.dof or report.statistic]
    failed = [report for report in tested if report.p_value < LEVEL]
    pulls, violations = _by_row(found, "pulls"), _by_row(found, "violation_before")
    lasting = {name for name, values in _by_row(found, "_parity").items() if _lasts(values)}
    pulled = tuple(name for name, values in pulls.items() if name in lasting or _one_sided(values))
    rejected = _worst_rows(failed) if _fails_too_often(tested, failed) else []
    return Summary(
        len(found),
        len(tested),
        len(failed),
        tuple(dict.fromkeys([*rejected, *pulled])),
        pulled,
        {name: float(np.sqrt(np.mean(values**2))) for name, values in violations.items()},
        {name: sum(name in r.active for r in found) for name in violations if name not in pulls},
    )
