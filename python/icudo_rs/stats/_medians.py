"""Robust slope, location and scale: quantiles over pairs of rows."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs._api.solve import solve
from icudo_rs._base import checks
from icudo_rs._base.types import Array
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.numeric import is_date
from icudo_rs._input.row_options import RowOptions
from icudo_rs._input.rows import Rows
from icudo_rs._input.times import convert_to_ticks
from icudo_rs._kernels.definition import ShapeOnlyKernel
from icudo_rs._methods.quantiles.distribution import EmpiricalCdf, compute_quantile
from icudo_rs._methods.quantiles.sorting import (
    UNSUPPORTED_QUANTILE_OPTIONS,
    PairForm,
    QuantileRequest,
    SortedQuantileEstimator,
)
from icudo_rs._methods.statistic import Problem, Statistic

# 1 / (√2 Φ⁻¹(5 / 8)), which makes Qn the standard deviation of normal data.
_QN_CONSTANT = 2.219144465985076
# Qn's finite-sample factors, from R/qnsn.R of R's robustbase. They are tabulated for n = 2 to 12.
_QN_FACTORS = (
    0.399356, 0.99365, 0.51321, 0.84401, 0.61220, 0.85877, 0.66993, 0.87344, 0.72014, 0.88906,
    0.75743,
)  # fmt: skip
# For larger n, the factor's reciprocal is a polynomial in 1 / n: one for even n, one for odd n.
_QN_BIAS_COEFFICIENTS = (1, 3.67561, 1.9654, 6.987, -77), (1, 1.60188, -2.1284, -5.172)
# About this many evenly spaced rows show whether a sample is heavily tied.
_PROBE_ROWS = 512
_MEDIAN = QuantileRequest(0.5, is_median=True)


def theil_sen(  # type: ignore[misc]  # `serial` overrides the default in `Options`.
    x: ArrayLike, y: ArrayLike, *, serial: bool | None = None, **options: Unpack[Options]
) -> Estimate:
    """The Theil–Sen slope of y on x: the median slope over the pairs of rows that differ in x.

    Parameters
    ----------
    x : array_like of shape (n,)
        Numbers, dates or durations. For the last two the slope is per day, whatever their
        resolution, and ``parameters["unit"]`` says so.
    y : array_like of shape (n,)
        Numbers. SciPy's `theilslopes` takes y first.
    serial : bool, optional
        Whether the rows are a series in which near rows may be dependent. By default they are if
        x holds dates and `clusters` is not given. The series is in date order if x holds dates,
        and otherwise in the order of the rows.
    **options
        The options of `ustat`, except `combine`, `by` and `design`. Dask collections are refused.

    Returns
    -------
    Estimate
        Exact, by sorting. ``parameters["intercept"]`` is the median of y less the slope times the
        median of x, as in SciPy. For dates that is the line's value on 1 January 1970. The
        interval inverts Kendall's test, and does not assume that the spread of y is the same at
        every x. If most slopes are 0 and that test rejects, the interval starts just beside 0.

    References
    ----------
    Sen (1968), "Estimates of the regression coefficient based on Kendall's tau".

    Examples
    --------
    >>> import icudo_rs as ic
    >>> line = ic.stats.theil_sen([0, 1, 1, 2, 4], [1, 3, 2, 9, 5])
    >>> line.statistic, line.parameters["intercept"]
    (1.0, 2.0)
    """
    statistic = _THEIL_SEN._replace(prepare=partial(_prepare_theil_sen, x, serial is None))
    all_options = options if serial is None else {**options, "serial": serial}
    result = solve(statistic, [{"x": x, "y": y}], all_options)
    parameters = dict(result.parameters)
    median_x, median_y = parameters.pop("medians")
    intercept = median_y - result.statistic * median_x
    return replace(result, parameters={"intercept": intercept, **parameters})


def hodges_lehmann(
    x: ArrayLike, y: ArrayLike | None = None, **options: Unpack[Options]
) -> Estimate:
    """The Hodges–Lehmann location of one sample, or shift between two.

    Parameters
    ----------
    x : array_like of shape (n,)
        Numbers. Alone, they give the median of (xᵢ + xⱼ) / 2 over i ≤ j. For paired data, pass
        their differences.
    y : array_like of shape (m,), optional
        An independent sample. The result is then the median of xᵢ − yⱼ over all pairs.
    **options
        The options of `ustat`, except `combine`, `by` and `design`. Dask collections are refused.

    Returns
    -------
    Estimate
        Exact, by sorting. The interval inverts the signed-rank or the Mann–Whitney test, and
        assumes neither symmetry nor equal spreads.

    References
    ----------
    Hodges and Lehmann (1963), "Estimates of location based on rank tests".

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.hodges_lehmann([1, 2, 4, 8, 32]).statistic
    5.0
    >>> ic.stats.hodges_lehmann([1, 2, 4, 8], [0, 3, 5]).statistic
    1.0
    """
    if y is None:
        return solve(_LOCATION, [{"x": x}], options)
    return solve(_SHIFT, [{"x": x}, {"y": y}], options)


def qn_scale(
    x: ArrayLike, *, finite_sample_correction: bool = True, **options: Unpack[Options]
) -> Estimate:
    """Rousseeuw and Croux's Qn, a scale that ignores up to half the rows as outliers.

    With h = n // 2 + 1, it is the h (h − 1) / 2-th smallest of abs(a − b) over all pairs, which is
    about their lower quartile. That is multiplied by 2.2191, to estimate the standard deviation of
    normal data.

    Parameters
    ----------
    x : array_like of shape (n,)
        At least two numbers.
    finite_sample_correction : bool
        Whether to apply the factor of R's robustbase that makes Qn unbiased for n normal rows.
        False gives statsmodels' value, which averages 1.39 standard deviations at n = 10.
    **options
        The options of `ustat`, except `combine`, `by` and `design`. Dask collections are refused.

    Returns
    -------
    Estimate
        Exact, by sorting.

    References
    ----------
    Rousseeuw and Croux (1993), "Alternatives to the median absolute deviation".

    Examples
    --------
    >>> import icudo_rs as ic
    >>> round(ic.stats.qn_scale([1, 2, 4, 8, 32]).statistic, 6)
    5.61894
    """
    is_corrected = checks.parse_flag(finite_sample_correction, "finite_sample_correction")
    statistic = _QN._replace(exact_estimators=[partial(_build_qn_pairs, is_corrected)])
    return solve(statistic, [{"x": x}], options)


def _prepare_theil_sen(raw_x: ArrayLike, infers_serial: bool, problem: Problem) -> Problem:
    """Record the medians of x and y. If x holds dates, treat the rows as a series in date order."""
    (rows,) = problem.samples
    x, y = rows.arrays
    if x[0] == x[-1] and (x == x[0]).all():
        raise ValueError("x is constant, so no pair of rows differs in x and has a slope")
    if not is_date(x):
        return problem.replace_statistic(
            parameters={"medians": (_compute_median(x, rows), _compute_median(y, rows))}
        )
    ticks, scale, unit = convert_to_ticks(x, "x")
    medians = _compute_median(ticks, rows) / scale, _compute_median(y, rows)
    if x.dtype.kind == "M":
        if infers_serial and rows.scheme is None:
            (rows,) = RowOptions({"serial": True}, 1).attach_to([rows], [raw_x])
        elif infers_serial and rows.scheme and rows.scheme.clusters is None:
            rows = replace(rows, scheme=rows.scheme._replace(serial=True))
        problem = problem._replace(samples=[_sort_series_by_date(rows)])
    return problem.replace_statistic(parameters={"medians": medians, "unit": unit})


def _sort_series_by_date(rows: Rows) -> Rows:
    """Sort serial rows by date, then y and weight, so that the input order has no effect."""
    (dates, y), origin = rows.arrays, rows.scheme
    if origin is None or not origin.serial or (dates[1:] > dates[:-1]).all():
        return rows
    rows = rows.take(
        np.lexsort([y, dates] if rows.multiplicities is None else [rows.multiplicities, y, dates])
    )
    return replace(rows, scheme=origin._replace(row_indices=rows.row_indices, counts=rows.counts))


def _compute_median(column: Array, rows: Rows) -> float:
    """Return the median of `column` under the weights or counts of `rows`."""
    values = column.astype(np.float64, copy=False)
    if rows.multiplicities is not None:
        total_count = None if rows.counts is None else rows.size
        return compute_quantile(
            EmpiricalCdf.from_values(values, rows.multiplicities), 0.5, total_count
        ).value
    middle = np.partition(values, len(values) // 2)[: len(values) // 2 + 1]
    lower = middle[-1] if len(values) % 2 else middle[:-1].max()
    return float(lower / 2 + middle[-1] / 2)


def _build_slope_pairs(problem: Problem) -> SortedQuantileEstimator:
    x, y = problem.samples[0].arrays
    x, scale, _ = convert_to_ticks(x, "x") if is_date(x) else (x, 1.0, None)
    return SortedQuantileEstimator(problem, "slopes", [x, y], [_MEDIAN], scale)


def _build_location_pairs(problem: Problem) -> SortedQuantileEstimator:
    problem = problem._replace(samples=list(map(_merge_ties, problem.samples)))
    columns = [rows.arrays[0] for rows in problem.samples]
    form: PairForm = "midpoints" if len(columns) == 1 else "differences"
    return SortedQuantileEstimator(problem, form, columns, [_MEDIAN])


def _merge_ties(rows: Rows) -> Rows:
    """Return many heavily tied rows as counts, so that the test at 0 needs no pass over them."""
    (column,), stride = rows.arrays, len(rows) // _PROBE_ROWS
    if (
        not rows.is_simple_sample
        or stride < 4
        or len(np.unique(column[::stride])) > _PROBE_ROWS // 2
    ):
        return rows
    values, counts = np.unique(column, return_counts=True)
    return Rows(rows.name, (values,), counts=counts)


def _build_qn_pairs(is_corrected: bool, problem: Problem) -> SortedQuantileEstimator:
    (rows,) = problem.samples
    fraction = Fraction(math.comb(rows.size // 2 + 1, 2), math.comb(rows.size, 2))
    selected = QuantileRequest(
        0.25, fraction, bias_factor=_get_qn_factor(rows.size) if is_corrected else 1.0
    )
    return SortedQuantileEstimator(problem, "gaps", rows.arrays, [selected], _QN_CONSTANT)


def _get_qn_factor(row_count: int) -> float:
    """Return Qn's finite-sample correction factor."""
    if row_count - 2 < len(_QN_FACTORS):
        return _QN_FACTORS[row_count - 2]
    coefficients = _QN_BIAS_COEFFICIENTS[row_count % 2]
    return 1 / math.fsum(c / row_count**power for power, c in enumerate(coefficients))


_LOCATION = Statistic(
    "Hodges–Lehmann location",
    ShapeOnlyKernel(orders=(2,)),
    kinds=["quantity"],
    exact_estimators=[_build_location_pairs],
    unsupported_options=UNSUPPORTED_QUANTILE_OPTIONS,
    degenerate_at=None,
    keeps_dependent_tuples=True,
)
_SHIFT = _LOCATION._replace(name="Hodges–Lehmann shift", kernel=ShapeOnlyKernel(orders=(1, 1)))
_QN = _LOCATION._replace(name="Qn scale", bounds=(0.0, math.inf))
_THEIL_SEN = _LOCATION._replace(
    name="Theil–Sen slope",
    kinds=["quantity or date", "quantity"],
    exact_estimators=[_build_slope_pairs],
)
