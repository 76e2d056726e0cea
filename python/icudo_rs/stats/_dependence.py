"""Rescales x and y so that powers of their distances stay within the range of a float.

The errors of a distance correlation contain fourth powers. Scaling by a power of two is exact.

HSIC, distance covariance and distance correlation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs._api.solve import solve
from icudo_rs._base.types import Array, Floats
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.rows import Rows
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs._methods.tiles import estimator as tiles
from icudo_rs._methods.tiles.center_distances import reject_extreme_rows
from icudo_rs._methods.tiles.pair_kernel import require_finite
from icudo_rs.stats import _distance_kernels
from icudo_rs.stats._bandwidth import check_kernel_pair, choose_bandwidth
from icudo_rs.stats._distance_kernels import PairFunction
from icudo_rs.stats._precision import apply_precision
from icudo_rs.stats._scale import ScaleOption

# Ranges whose binary exponent is within ± this are not rescaled, which saves a copy.
_MAX_UNSCALED_EXPONENT = 64
_PROBE_ROWS = 16
# Below this binary exponent, a distance covariance loses digits to underflow.
_MIN_COVARIANCE_EXPONENT = -960


def choose_exponents(rows: Rows, normalized: bool) -> tuple[int, int]:
    """Return binary exponents for x and y that leave the statistic unchanged."""
    x, y = (_compute_range_exponent(table) for table in rows.arrays)
    if normalized:
        return -x, -y
    if x + y < _MIN_COVARIANCE_EXPONENT:
        raise ValueError("x and y are so small that their covariance underflows; rescale them")
    return (y - x) // 2, -((y - x) // 2)


def scale_by_exponents(rows: Rows, exponents: Sequence[int]) -> Rows:
    """Return `rows` with each array multiplied by 2 to its entry of `exponents`."""
    with np.errstate(over="ignore"):
        tables = [
            require_finite(np.ldexp(table, exponent, dtype=np.float64)) if exponent else table
            for table, exponent in zip(rows.arrays, exponents, strict=True)
        ]
    return replace(rows, arrays=tuple(tables))


def _compute_range_exponent(table: Array) -> int:
    """Return the binary exponent of the range of `table`, or 0 if it needs no rescaling."""
    # A subsample's range is a lower bound, so a safe one rules out underflow.
    if _is_safe_range(_compute_half_range(table[:: len(table) // _PROBE_ROWS + 1], 1)):
        return 0
    # The distances of one outlier at each end cancel, unless several columns have outliers.
    half_range = _compute_half_range(table, 1) or _compute_half_range(table, 0)
    return 0 if _is_safe_range(half_range) else math.frexp(half_range)[1]


def _is_safe_range(half_range: float) -> bool:
    return 2.0**-_MAX_UNSCALED_EXPONENT < half_range < 2.0**_MAX_UNSCALED_EXPONENT


def _compute_half_range(table: Array, trim_count: int) -> float:
    """Return half the largest column range, without `trim_count` rows at each end.

    Halving prevents overflow.
    """
    if len(table) < 2 * trim_count + 2:
        return 0.0
    ordered = np.sort(table, axis=0)
    ends = zip(ordered[trim_count].tolist(), ordered[-1 - trim_count].tolist(), strict=True)
    return float(max(high / 2 - low / 2 for low, high in ends))


_UNSUPPORTED_OPTIONS = {
    "weights": "it has no quick weighted form. For rows seen several times, pass counts"
}


def hsic(
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: str | tuple[str, str] = "gaussian",
    bandwidth: float | str | tuple[float | str, float | str] = "median",
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The unbiased Hilbert–Schmidt independence criterion. It may be negative.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, p)
        At least four paired rows. The numbers of columns may differ.
    kernel : str, or a pair for x and y
        As in `mmd_squared`.
    bandwidth : float or "median", or a pair for x and y
        As in `mmd_squared`, with one median for `x` and one for `y`.
    scale : {"none", "standard", "rank"}
        As in `mmd_squared`, for `x` and `y` each on its own.
    precision : {"double", "single"}
        As in `mmd_squared`.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        ``parameters["bandwidth"]`` is the pair used, with None for a polynomial kernel. The
        errors treat it as fixed.

    See Also
    --------
    independence_test : A p-value for whether there is any dependence.

    References
    ----------
    Song, Smola, Gretton, Bedo and Borgwardt (2012). Feature selection via dependence
    maximization.

    Examples
    --------
    >>> import numpy as np
    >>> import icudo_rs as ic
    >>> x = np.linspace(-1, 1, 200)
    >>> bool(ic.stats.hsic(x, x**2).confidence_interval().low > 0)
    True
    """
    kernels, bandwidths = check_kernel_pair(kernel, bandwidth)
    statistic = ScaleOption.read(scale, kernels).wrap_statistic(_build_hsic(kernels, bandwidths))
    return solve(apply_precision(precision, statistic), [{"x": x, "y": y}], options)


def distance_covariance_squared(
    x: ArrayLike,
    y: ArrayLike,
    *,
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The unbiased squared distance covariance, as ``dcor.u_distance_covariance_sqr``.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, p)
        At least four paired rows. The numbers of columns may differ.
    scale : {"none", "standard", "rank"}
        As in `mmd_squared`, for `x` and `y` each on its own.
    precision : {"double", "single"}
        As in `mmd_squared`.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        It may be negative. With one column each it is exact at any size, by sorting.

    References
    ----------
    Székely and Rizzo (2014). Partial distance correlation with methods for dissimilarities.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> round(ic.stats.distance_covariance_squared([0, 1, 2, 3], [0, 1, 2, 3]).statistic, 6)
    0.666667
    """
    statistic = ScaleOption.read(scale, ["euclidean"] * 2).wrap_statistic(
        build_distance_covariance(normalized=False)
    )
    return solve(apply_precision(precision, statistic), [{"x": x, "y": y}], options)


def distance_correlation_squared(
    x: ArrayLike,
    y: ArrayLike,
    *,
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The bias-corrected squared distance correlation, as ``dcor.u_distance_correlation_sqr``.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, p)
        At least four paired rows. The numbers of columns may differ.
    scale : {"none", "standard", "rank"}
        As in `mmd_squared`, for `x` and `y` each on its own.
    precision : {"double", "single"}
        As in `mmd_squared`.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        It may be negative, and is 0 if `x` or `y` has no distance variance. Its errors come
        from the delta method. With one column each it is exact at any size, by sorting.

    References
    ----------
    Székely and Rizzo (2014). Partial distance correlation with methods for dissimilarities.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> round(ic.stats.distance_correlation_squared([0, 1, 3, 7], [0, 2, 6, 14]).statistic, 6)
    1.0
    """
    statistic = ScaleOption.read(scale, ["euclidean"] * 2).wrap_statistic(
        build_distance_covariance(normalized=True)
    )
    return solve(apply_precision(precision, statistic), [{"x": x, "y": y}], options)


def _build_hsic(
    kernels: Sequence[str],
    bandwidths: Sequence[float | None],
    gaps: Sequence[tuple[float, ...]] = ((), ()),
) -> Statistic:
    x, y = map(PairFunction, kernels, bandwidths, gaps)
    return Statistic(
        "HSIC",
        _distance_kernels.make_dependence_kernel(x, y, with_variances=False),
        kinds=("points", "points"),
        exact_estimators=[partial(tiles.build_dependence, kernels=kernels, bandwidths=bandwidths)],
        prepare=partial(_choose_bandwidths, kernels, bandwidths),
        parameters={"bandwidth": tuple(bandwidths)},
        noncentral=True,
        unsupported_options=_UNSUPPORTED_OPTIONS,
    )


def _choose_bandwidths(
    kernels: Sequence[str], bandwidths: Sequence[float | None], problem: Problem
) -> Problem:
    """Return `problem` with each unset bandwidth replaced by the median distance."""
    samples, runtime = problem.samples, problem.runtime
    chosen = [
        choose_bandwidth(kernels[index], bandwidths[index], samples, runtime, index)
        for index in (0, 1)
    ]
    return problem._replace(
        statistic=_build_hsic(
            kernels,
            chosen,
            [samples[0].get_category_distances(0), samples[0].get_category_distances(1)],
        )
    )


@cache
def build_distance_covariance(normalized: bool) -> Statistic:
    """Return the `Statistic` of squared distance covariance, or correlation if `normalized`."""
    distance = PairFunction("euclidean")
    factories = sorting.build_distance_covariance, tiles.build_dependence
    return Statistic(
        "squared distance correlation" if normalized else "squared distance covariance",
        _distance_kernels.make_dependence_kernel(distance, distance, normalized),
        kinds=("points", "points"),
        combine=_combine_correlation if normalized else None,
        bounds=(-1, 1) if normalized else (-math.inf, math.inf),
        exact_estimators=[partial(factory, with_variances=normalized) for factory in factories],
        prepare=partial(_prepare_covariance, normalized, None),
        noncentral=True,
        unsupported_options=_UNSUPPORTED_OPTIONS,
    )


def _prepare_covariance(
    normalized: bool, exponents: tuple[int, int] | None, problem: Problem
) -> Problem:
    """Rescale x and y by 2 ** `exponents`, reject extreme outliers, and handle categories."""
    if exponents is None:
        exponents = choose_exponents(problem.samples[0], normalized)
    if not problem.is_full_dataset:
        # Every block of a Dask collection must use the same exponents.
        problem = problem.replace_statistic(
            prepare=partial(_prepare_covariance, normalized, exponents)
        )
    if any(exponents):
        problem = problem._replace(samples=[scale_by_exponents(problem.samples[0], exponents)])
    tables = problem.samples[0].arrays
    # Single columns use the sorting method, which loses no precision to an outlier.
    for name, table in zip("xy", tables, strict=True):
        if any(array.shape[1] > 1 for array in tables):
            reject_extreme_rows([table], [name], problem.runtime)
    if any(gaps := [problem.samples[0].get_category_distances(index) for index in (0, 1)]):
        x, y = (
            PairFunction("euclidean", category_distances=category_distances)
            for category_distances in gaps
        )
        return problem.replace_statistic(
            kernel=_distance_kernels.make_dependence_kernel(x, y, normalized)
        )
    return problem


def _combine_correlation(means: Floats) -> tuple[float, Floats]:
    """Return the correlation and its gradient, from the covariance and the two variances."""
    xy, xx, yy = map(float, means)
    if xx <= 0 or yy <= 0:
        return 0.0, np.zeros(3)
    norm = xx if xx == yy else math.sqrt(xx) * math.sqrt(yy)
    ratio = xy / norm
    return ratio, np.array([1 / norm, -ratio / (2 * xx), -ratio / (2 * yy)])
