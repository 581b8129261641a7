"""``summarize``, for the reports of a loop or for a result."""

from __future__ import annotations

from collections.abc import Iterable

from .._diagnostics.report import ConstraintReport
from .._diagnostics.summary import Summary, read_reports, summary_of
from .._errors import ConstraintError
from .batch import Batch
from .result import ManyResult
from .stepping_engine import replayed


def summarize(reports: Iterable[ConstraintReport | None] | ManyResult) -> Summary:
    """Sum up a run: do its data contradict an equality, or one of its sensors?

    The data contradict an equality if, beyond what chance explains, over a tenth of the tested
    steps have p < 0.01; if the measurements keep pulling one of its rows the same way; or if they
    fix a row by themselves, and often or for long miss it. A row that the predictions meet exactly,
    and that the measurements do not fix, is contradicted if those predictions fail.

    Parameters
    ----------
    reports : list of ``kf.constraint_report``, or ManyResult
        A result must come from ``filter_many(..., innovations=True)``. Its filter is stepped once
        more, for the reports.
    """
    if isinstance(reports, ManyResult):
        if reports._given is None:
            raise ConstraintError(
                "this result cannot be summarized. Make it by filter_many(..., innovations=True). "
                "If its filter cannot be pickled, summarize it before you copy or store it."
            )
        reports = replayed(Batch.restored(reports._given))
    return summary_of(read_reports(reports))
