"""What the hypothesis tests return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from icudo_rs._base.display import format_html_table, format_text_table
from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.types import Floats
from icudo_rs._estimation.summary import describe_omitted_rows


@set_public_module("icudo_rs.stats")
@dataclass(frozen=True, repr=False, eq=False)
class HypothesisResult:
    """The outcome of a hypothesis test. For an estimate of several values, numbers are arrays.

    Attributes
    ----------
    statistic : float
        The observed value, on the rows that were kept.
    pvalue : float
        Never 0. A permutation test counts the observed value, and ties with it, as extreme.
    null_distribution : ndarray or None
        The statistic under each permutation, if any were drawn.
    thinned : bool
        Whether the statistic is not the complete one: rows or tuples were left out, or every row
        met landmarks in place of all other rows. That may cost power, but not the level.
    method : str
        The test, and how its null distribution was found.
    evaluations : int
        The kernel evaluations made.
    parameters : dict
        Values chosen from the data: the bandwidth, the bins, the rows kept, and the number of
        landmarks if there were any.
    omitted_rows : int or tuple of int
        The rows that ``nan_policy="omit"`` dropped; a tuple for several samples.
    """

    statistic: Any
    pvalue: Any
    null_distribution: Floats | None
    thinned: bool
    method: str
    evaluations: int
    parameters: Mapping[str, Any] = field(default_factory=dict)
    omitted_rows: Any = 0

    def __post_init__(self) -> None:
        if self.null_distribution is not None:
            self.null_distribution.setflags(write=False)

    def _list_display_rows(self) -> list[tuple[str, object]]:
        rows: list[tuple[str, object]] = [("statistic", self.statistic), ("pvalue", self.pvalue)]
        if self.null_distribution is not None:
            rows.append(("resamples", len(self.null_distribution)))
        thinned = "yes; raise max_evaluations for more power" if self.thinned else "no"
        if "landmarks" in self.parameters:
            thinned = "to landmarks, on all rows; raise max_evaluations for all pairs"
        return [
            *rows,
            *describe_omitted_rows(self.omitted_rows),
            ("evaluations", self.evaluations),
            ("thinned", thinned),
            *self.parameters.items(),
        ]

    def __repr__(self) -> str:
        return format_text_table(self.method, self._list_display_rows())

    def _repr_html_(self) -> str:
        return format_html_table(self.method, self._list_display_rows())
