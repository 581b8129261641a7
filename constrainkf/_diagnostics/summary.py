"""Judging a whole run: do the data agree with the equalities, and the sensors with each other?"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._public import public
from .evidence import LEVEL, TOO_OFTEN, fails_too_often, lasts, one_sided, p_values
from .findings import complete
from .report import ConstraintReport
from .sensors import Sensors

# A step with a p below this breaks the equalities grossly: by six deviations, if there is one.
_GROSS = 1e-9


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
        By row name, the number of steps in which an inequality was active. By a name such as
        "z[2]", the number in which that entry was censored.
    sensors : tuple of int
        The entries of z that the rest contradict, the worst first, whether gated or not.
    """

    steps: int
    tested: int
    rejected: int
    suspects: tuple[str, ...]
    pulled: tuple[str, ...]
    violation: dict[str, float]
    active: dict[str, int]
    sensors: tuple[int, ...] = ()
    _gross: int = 0  # steps
    _gated: tuple[tuple[str, int], ...] = ()  # each name, and in how many steps
    _checked: bool = False  # there were equalities that the innovations could test
    _missed: bool = False  # and the predictions failed

    @property
    def contradicted(self) -> bool:
        """Whether the data contradict any equality."""
        return bool(self.suspects)

    def __repr__(self) -> str:
        lines = [f"{self.steps} steps. {self._verdict()}"]
        for name, size in self.violation.items():
            active = f", active in {self.active[name]} steps" if name in self.active else ""
            lines.append(f"  {name}: RMS violation {size:.3g} before enforcement{active}")
        censored = (item for item in self.active.items() if item[0] not in self.violation)
        lines += [f"  {name}: censored in {steps} steps" for name, steps in censored]
        lines += [f"  {name}: gated in {steps} steps" for name, steps in self._gated]
        if self.sensors:
            entries = ", ".join(f"z[{i}]" for i in self.sensors)
            lines.append(f"The rest of the data contradict {entries}. Check those sensors.")
        if self.contradicted:
            lines.append(
                "Check those rows, the model, and that Q and R are not too small.\n"
                "If a row holds only roughly, make it soft: noise= its usual mismatch, squared."
            )
        return "\n".join(lines)

    def _verdict(self) -> str:
        often = self.rejected > TOO_OFTEN * self.tested
        found = ["the measurements keep pulling one way"] * bool(self.pulled)
        if not self.pulled and (not self.tested or (self.contradicted and not often)):
            found.append(f"they {'do not ' * self.contradicted}fit the constrained predictions")
        elif self.tested:
            found.append(f"p < {LEVEL} in {self.rejected} of {self.tested} tested steps")
        if self.contradicted:
            return f"The data contradict {', '.join(self.suspects)}: {', and '.join(found)}."
        if self._missed:
            return "The predictions keep failing. Check the model, and the equalities it keeps."
        if self.sensors or self._gross:
            return "The data have gross errors" + (f": {found[0]}." if self.tested else ".")
        if self.tested or self._checked:
            return f"The data are consistent with the equalities: {found[0]}."
        return "There was no equality to test."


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


def _worst_rows(failed: list[ConstraintReport]) -> list[str]:
    """The rows that were furthest off, in their own deviations, in the steps that failed."""
    typical = {name: np.median(np.abs(z)) for name, z in _by_row(failed, "z_scores").items()}
    worst = sorted(typical, key=typical.__getitem__, reverse=True)
    return [name for name in worst if typical[name] > 2.5 or name == worst[0]]


def summary_of(found: list[ConstraintReport]) -> Summary:
    complete(found)
    tested = [report for report in found if report.dof or report.statistic]
    failed = [report for report in tested if report.p_value < LEVEL]
    p = np.array([report.p_value for report in tested])
    pulls, violations = _by_row(found, "pulls"), _by_row(found, "violation_before")
    parity = _by_row(found, "_parity")

    rejected = _worst_rows(failed) if fails_too_often(p) else []
    missed = [name for name, z in parity.items() if fails_too_often(p_values(z))]
    missed.sort(key=lambda name: -np.abs(parity[name]).mean())
    lasting = {name for name, z in parity.items() if lasts(z)}
    pulled = tuple(name for name, values in pulls.items() if name in lasting or one_sided(values))

    measured = [report for report in found if report._seen]
    sensors = Sensors([report._seen for report in measured if report._seen]) if measured else None
    certain = Counter(name for report in measured for name in report._assumed)
    assumed = [name for name in certain if name not in parity and 2 * certain[name] > len(measured)]
    strained = [
        name
        for name, values in pulls.items()
        if name not in parity and fails_too_often(p_values(values))
    ]
    # If the predictions fail, a row that only they can test is in doubt. But one that the model
    # keeps by itself has done nothing to them.
    misfits = sensors.misfits if sensors and (assumed or strained) else ()
    imposed = found[-1]._early or (sensors and sensors.disagree)
    doubted = [*(assumed if imposed else ()), *strained] if misfits else []
    active = Counter(name for report in found for name in report.active)
    return Summary(
        len(found),
        len(tested),
        len(failed),
        tuple(dict.fromkeys([*rejected, *missed, *pulled, *doubted])),
        pulled,
        {name: float(np.sqrt(np.mean(values**2))) for name, values in violations.items()},
        {name: 0 for name in violations if name not in pulls} | active,
        (sensors and sensors.suspects) or misfits,
        int(np.count_nonzero(p < _GROSS)),
        tuple(Counter(name for report in found for name in report.gated).items()),
        bool(assumed or parity),
        bool(misfits),
    )
