"""What `ustat` and the named statistics return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.checks import warn
from icudo_rs._base.display import format_html_table, format_text_table
from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.types import Floats
from icudo_rs._errors.pivot import IntervalShape
from icudo_rs._estimation import covariance
from icudo_rs._estimation.base_estimate import BaseEstimate
from icudo_rs._estimation.hypothesis import HypothesisResult
from icudo_rs._estimation.summary import (
    build_entry_index,
    format_matrix_html,
    format_matrix_text,
    summarize_estimate,
)


@set_public_module("icudo_rs")
class ConvergenceWarning(UserWarning):
    """A limit ended the work before it reached the efficiency or tolerance asked for."""


@set_public_module("icudo_rs")
@dataclass(frozen=True, repr=False, eq=False)
class Estimate(BaseEstimate):
    """A U-statistic with its errors.

    For a kernel with k values, the numbers are arrays of length k; for
    `stats.correlation_matrix` they are matrices. An error that cannot be estimated, from too few
    rows or a single kernel value, is ``inf``.

    Attributes
    ----------
    statistic : float
        The estimate.
    design_error : float
        Its standard deviation around the complete statistic of these data; 0 when exact.
    sampling_error : float
        The complete statistic's standard error around the population value.
    evaluations : int
        Every kernel evaluation made, pilots included. Sorting algorithms make none.
    design : str
        What ran.
    converged : bool
        Whether the efficiency or tolerance was reached.
    degenerate : bool
        Whether the first-order term is too small for a normal interval.
    history : tuple
        For each round, its `evaluations` so far, `statistic`, `design_error` and
        `sampling_error`.
    parameters : dict
        Values chosen from the data, such as a bandwidth or the positive class.
    name : str
        What was computed.
    rows : int or tuple of int
        The rows used, each as often as `counts` says; a tuple for several samples. It is None in
        a result that was stored before this attribute existed.
    omitted_rows : int or tuple of int
        The rows that ``nan_policy="omit"`` dropped, shaped like `rows`. Each counts once, whatever
        `counts` says. Rows dropped for a weight of 0 are not included. ``==`` ignores it.
    influence : ndarray, tuple of ndarray, or None
        With ``influence=True``, each row's share of the statistic's distance from the population
        value, to first order. It lines up with the rows that you passed, sums to 0, and is 0 for
        an omitted row. There is one array for each sample, of shape (n,), or (n, k) for k values.
        Where the statistic is sampled, so is the influence. A result that is joined from different
        rows has None.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> round(ic.stats.gini_mean_difference([0, 1, 3, 7]).standard_error, 3)
    1.893
    """

    @set_public_module("icudo_rs")
    class ConfidenceInterval(NamedTuple):
        """The two ends of an interval."""

        low: Any
        high: Any

    @property
    def covariance(self) -> Floats:
        """The k × k covariance of the values, with both errors included. NaN means unknown."""
        self._reject_matrix()
        if not self._covariance_components:
            variances = np.ravel(self.standard_error) ** 2
            return np.where(np.eye(len(variances), dtype=bool), variances, np.nan)
        return covariance.build_matrix(self._covariance_components)

    def confidence_interval(
        self, confidence_level: float = 0.95, *, target: str = "population", method: str = "auto"
    ) -> ConfidenceInterval:
        """An interval for each value, as a pair with the fields `low` and `high`.

        Parameters
        ----------
        confidence_level : float
        target : {"population", "complete"}
            What to cover: the population value, or the complete statistic of these data.
        method : {"auto", "wald"}
            "auto" stays within the statistic's range. It is a score interval for AUC, VUS,
            concordance and Kendall's tau. For any other mean it is Student's, corrected for the
            skewness of the influence. For a weak difference or dependence, as in MMD, it also
            allows for the χ² law of a degenerate statistic. For a quantile it is
            Woodruff's, or an inverted rank test. "wald" is the estimate plus or minus its error
            times Student's quantile. The two agree in large samples.

        Examples
        --------
        >>> import icudo_rs as ic
        >>> perfect = ic.stats.roc_auc([0] * 10 + [1] * 10, range(20))
        >>> [round(end, 2) for end in perfect.confidence_interval()]
        [0.77, 1.0]
        >>> tuple(perfect.confidence_interval(method="wald"))
        (1.0, 1.0)
        """
        level = checks.parse_real(confidence_level, "confidence_level", 0, above=True)
        if level >= 1:
            raise ValueError(f"confidence_level must be below 1, such as 0.95, not {level:g}")
        checks.parse_choice(target, "target", ("population", "complete"))
        checks.parse_choice(method, "method", ("auto", "wald"))
        bounds = self._build_pivot(target == "population", method == "wald").compute_interval(level)
        return self.ConfidenceInterval(*map(self._cast_like_statistic, bounds))

    def combine(self, f: Callable[[Floats], Any]) -> Estimate:
        """The estimate of a function of the values.

        Its errors come from the delta method. Its interval is the function's range over the
        confidence region of the values, so the function is also called away from the estimate.

        Parameters
        ----------
        f : callable
            Takes the array of k values, and returns a number or an array.

        Examples
        --------
        >>> import numpy as np, icudo_rs as ic
        >>> auc = ic.stats.roc_auc([0, 0, 1, 1], [1, 3, 2, 4])
        >>> somers_d = auc.combine(lambda v: 2 * v[0] - 1)
        >>> somers_d.statistic, round(somers_d.standard_error / auc.standard_error, 6)
        (0.5, 2.0)
        """
        from icudo_rs._estimation.joining import apply_function  # Few calls need it.

        return apply_function(self, f)

    def test(self, null: Any = 0, *, alternative: str = "two-sided") -> HypothesisResult:
        """Test the population value. The test rejects what `confidence_interval` leaves out.

        Parameters
        ----------
        null : float, or one for each value
            The population value under the null hypothesis.
        alternative : {"two-sided", "less", "greater"}
            Where the population value lies otherwise.

        Returns
        -------
        stats.HypothesisResult
            Its `statistic` is the estimate's.

        Warns
        -----
        UserWarning
            If the estimate is degenerate, so that its law is far from Student's, and is not one
            of the named distance or dependence statistics, whose test allows for that.
        """
        checks.parse_choice(alternative, "alternative", ("two-sided", "less", "greater"))
        null = _read_null(null, np.shape(self.statistic))
        is_calibrated = all(
            "second_order_fraction" in shape for shape in self._interval_shapes or [IntervalShape()]
        )
        if np.any(self.degenerate) and not is_calibrated:
            warn(
                f"{self.name} is degenerate here, or has too few rows, so this p-value is only "
                "rough. To ask whether two samples differ use stats.two_sample_test, and to ask "
                "whether columns are dependent use stats.independence_test"
            )
        pivot = self._build_pivot()
        is_score = np.all(np.not_equal(pivot.rate, 0) | np.isnan(pivot.value))
        settings = {
            "null": null,
            "alternative": alternative,
            "standard_error": self.standard_error,
        }
        return HypothesisResult(
            statistic=self.statistic,
            pvalue=self._cast_like_statistic(pivot.compute_pvalue(null, alternative)),
            null_distribution=None,
            thinned=not self.converged,
            method=("Score" if is_score else "Student's") + f" test of {self.name}",
            evaluations=self.evaluations,
            parameters=settings
            | {"degrees_of_freedom": self._cast_like_statistic(pivot.degrees_of_freedom)},
            omitted_rows=self.omitted_rows,
        )

    def to_frame(self) -> Any:
        """A pandas frame with a row for each value: its errors and its 95% interval.

        The last column, `degenerate`, is true where that interval is only a rough guide. The
        entries of a matrix are indexed by the names of their two columns.

        Examples
        --------
        A list of results makes one frame:

        >>> import pandas as pd, icudo_rs as ic
        >>> results = [ic.stats.gini_coefficient([1, 2, 4]), ic.stats.mean_distance([1, 2, 4])]
        >>> pd.concat(r.to_frame() for r in results).index.tolist()
        ['Gini coefficient', 'mean distance']
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas; install it") from error
        names = "statistic", "standard_error", "sampling_error", "design_error"
        columns = {name: getattr(self, name) for name in names}
        columns |= self.confidence_interval()._asdict() | {"degenerate": self.degenerate}
        if self._is_matrix:
            index = build_entry_index(self, pandas)
        else:
            index = pandas.Index(self._get_value_names(), name="name")
        return pandas.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index)

    def __float__(self) -> float:
        if np.size(self.statistic) != 1:
            raise TypeError("this estimate holds several statistics; index its .statistic")
        return float(np.ravel(self.statistic)[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        names = [attribute.name for attribute in fields(self) if attribute.compare]
        return all(_is_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        return hash((self.design, self.evaluations))

    def __repr__(self) -> str:
        if self._is_matrix:
            return format_matrix_text(self)
        return format_text_table(
            f"Estimate: {self.name}", summarize_estimate(self, self.confidence_interval())
        )

    def _repr_html_(self) -> str:
        if self._is_matrix:
            return format_matrix_html(self)
        return format_html_table(
            f"Estimate: {self.name}", summarize_estimate(self, self.confidence_interval())
        )


def _read_null(null: Any, shape: tuple[int, ...]) -> Any:
    """Validate `null`, and return it as one number or as an array of this `shape`."""
    if not (isinstance(null, tuple | list) or np.ndim(null) > 0):
        return checks.parse_real(null, "null")
    entries = null if isinstance(null, tuple | list) else np.asarray(null)
    if len(entries) == (shape[0] if shape else -1):
        nulls = [_read_null(entry, shape[1:]) for entry in entries]
        if all(np.shape(each) == shape[1:] for each in nulls):
            return np.array(nulls)
    raise ValueError("null must be one number, or one for each of the estimate's values")


def _is_equal(a: Any, b: Any) -> bool:
    """Compare nested tuples, mappings and arrays. NaNs in float arrays count as equal."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_is_equal, a, b))
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_is_equal(a[key], b[key]) for key in a)
    are_floats = all(isinstance(each, np.ndarray) and each.dtype.kind == "f" for each in (a, b))
    return bool(np.array_equal(a, b, equal_nan=are_floats))
