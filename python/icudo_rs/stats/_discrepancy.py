"""Discrepancies between distributions: MMD, energy distance and kernel Stein discrepancy."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs._api.solve import solve
from icudo_rs._base import checks
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs._methods.tiles import estimator as tiles
from icudo_rs._methods.tiles.center_distances import reject_extreme_rows
from icudo_rs._methods.tiles.weighted import normalize_weights, sum_other_rows
from icudo_rs.stats import _distance_kernels
from icudo_rs.stats._bandwidth import (
    KERNELS,
    check_bandwidth,
    choose_bandwidth,
    compute_median_distance,
)
from icudo_rs.stats._distance_kernels import PairFunction
from icudo_rs.stats._precision import apply_precision
from icudo_rs.stats._scale import ScaleOption


def mmd_squared(
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: str = "gaussian",
    bandwidth: float | str = "median",
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The unbiased squared maximum mean discrepancy of two samples. It may be negative.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, p)
        Two independent samples with the same columns, of any sizes.
    kernel : {"gaussian", "laplace", "imq", "polynomial"}
        For rows a and b at distance r: exp(−r²/2σ²), exp(−r/σ), (1 + r²/σ²)^−½, or
        (a·b/p + 1)³, which gives the kernel inception distance and has no bandwidth.
    bandwidth : float or "median"
        σ. The median distance of the pooled rows is exact up to 2,048 of them, and past that
        comes from 1,024 rows chosen by their values alone. If it is 0, the median of the
        positive distances is used; if there are none, 1.
    scale : {"none", "standard", "rank"}
        "standard" gives each column of the pooled rows mean 0 and variance 1, and "rank" does so
        to its ranks. Either admits dates, and text and categories, in which two rows differ or
        do not. Every column then adds the same to the mean squared distance.
    precision : {"double", "single"}
        "single" lets rows of 64 to 16,384 columns be multiplied in float32, up to twice as fast.
        A squared distance is then off by under 8e-4 of itself, and usually by about 1e-7.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        ``parameters["bandwidth"]`` is the σ used. The errors treat it as fixed.

    See Also
    --------
    two_sample_test : A p-value for whether the samples differ at all.

    References
    ----------
    Gretton, Borgwardt, Rasch, Schölkopf and Smola (2012). A kernel two-sample test.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> result = ic.stats.mmd_squared([0, 0, 0], [1, 1, 1], bandwidth=1)
    >>> round(result.statistic, 6), result.parameters["bandwidth"]
    (0.786939, 1.0)
    """
    kernel = checks.parse_choice(kernel, "kernel", KERNELS)
    statistic = ScaleOption.read(scale, [kernel]).wrap_statistic(
        _build_mmd(kernel, check_bandwidth(kernel, bandwidth))
    )
    return solve(apply_precision(precision, statistic), [{"x": x}, {"y": y}], options)


def energy_distance(
    x: ArrayLike,
    y: ArrayLike,
    *,
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The unbiased estimate of 2E‖X − Y‖ − E‖X − X′‖ − E‖Y − Y′‖. It may be negative.

    `scipy.stats.energy_distance` gives the square root of the biased form.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, p)
        Two independent samples with the same columns, of any sizes.
    scale : {"none", "standard", "rank"}
        As in `mmd_squared`.
    precision : {"double", "single"}
        As in `mmd_squared`.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        With one column it is exact at any size, by sorting.

    References
    ----------
    Székely and Rizzo (2013). Energy statistics: a class of statistics based on distances.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.energy_distance([0, 2], [1, 3]).statistic
    -1.0
    """
    statistic = ScaleOption.read(scale, ["euclidean"]).wrap_statistic(_ENERGY)
    return solve(apply_precision(precision, statistic), [{"x": x}, {"y": y}], options)


def ksd_squared(
    x: ArrayLike,
    score: ArrayLike,
    *,
    kernel: str = "imq",
    bandwidth: float | str = "median",
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The unbiased squared kernel Stein discrepancy of a sample from a density p.

    Parameters
    ----------
    x : array_like of shape (n,) or (n, p)
        The sample. For a Markov chain, pass ``serial=True``.
    score : array_like of the same shape
        ∇log p at each row. The density need not be normalised.
    kernel : {"imq", "gaussian"}
        As in `mmd_squared`.
    bandwidth : float or "median"
        As in `mmd_squared`, from the rows of `x`.
    scale : {"none", "standard"}
        "standard" gives each column of `x` variance 1, and transforms `score` to match.
    precision : {"double", "single"}
        As in `mmd_squared`.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        ``parameters["bandwidth"]`` is the bandwidth used. The errors treat it as fixed.

    References
    ----------
    Liu, Lee and Jordan (2016). A kernelized Stein discrepancy for goodness-of-fit tests.

    Examples
    --------
    A sample with mean 1, against the standard normal density, whose score is −x:

    >>> import numpy as np
    >>> import icudo_rs as ic
    >>> x = np.random.default_rng(0).normal(1, 1, 500)
    >>> bool(ic.stats.ksd_squared(x, -x).confidence_interval().low > 0)
    True
    """
    kernel = checks.parse_choice(kernel, "kernel", ("imq", "gaussian"))
    statistic = _build_ksd(kernel, check_bandwidth(kernel, bandwidth))
    statistic = ScaleOption.read(scale, [kernel], has_score=True).wrap_statistic(statistic)
    return solve(apply_precision(precision, statistic), [{"x": x, "score": score}], options)


def _build_mmd(kernel: str, bandwidth: float | None, gaps: tuple[float, ...] = ()) -> Statistic:
    return Statistic(
        "squared MMD",
        _distance_kernels.make_discrepancy_kernel(PairFunction(kernel, bandwidth, gaps), 1.0),
        noncentral=True,
        kinds=["points"],
        exact_estimators=[partial(tiles.build_discrepancy, kernel=kernel, bandwidth=bandwidth)],
        prepare=partial(_prepare_mmd, kernel, bandwidth),
        parameters={"bandwidth": bandwidth} if bandwidth else {},
    )


def _prepare_mmd(kernel: str, bandwidth: float | None, problem: Problem) -> Problem:
    """Resolve the median bandwidth and the categorical columns, and attach weight factors."""
    if (gaps := problem.samples[0].get_category_distances()) or bandwidth is None:
        bandwidth = choose_bandwidth(kernel, bandwidth, problem.samples, problem.runtime)
        problem = problem._replace(statistic=_build_mmd(kernel, bandwidth, gaps))
    return _attach_cross_factors(problem)


def _prepare_energy(problem: Problem) -> Problem:
    """Reject extreme outliers, handle categorical columns, and attach weight factors."""
    tables = [rows.arrays[0] for rows in problem.samples]
    if tables[0].shape[1] > 1:
        reject_extreme_rows(tables, "xy", problem.runtime)
    if gaps := problem.samples[0].get_category_distances():
        distance = PairFunction("euclidean", category_distances=gaps)
        problem = problem.replace_statistic(
            kernel=_distance_kernels.make_discrepancy_kernel(distance, -1.0)
        )
    return _attach_cross_factors(problem)


def _attach_cross_factors(problem: Problem) -> Problem:
    """Append an array of factors that scale the between-sample pairs of weighted rows.

    A tuple has two rows of each sample, so a row counts by its weight times the total weight of the
    other rows. In a between-sample pair it must count by its weight alone.
    """
    if all(rows.weights is None for rows in problem.samples):
        return problem
    samples = []
    for rows, weights in zip(problem.samples, normalize_weights(problem.samples), strict=True):
        other_weight_totals = sum_other_rows(weights)
        factors = np.average(other_weight_totals, weights=weights) / other_weight_totals
        samples.append(
            replace(rows, arrays=(*rows.arrays, factors), is_tuple=True, by=rows.arrays[0])
        )
    return problem._replace(samples=samples)


def _build_ksd(kernel: str, bandwidth: float | None) -> Statistic:
    """Return the KSD's `Statistic`. If `bandwidth` is None, `_prepare_ksd` chooses it."""
    return Statistic(
        "squared KSD",
        _distance_kernels.make_stein_kernel(kernel, bandwidth or 1.0),
        noncentral=True,
        kinds=("points", "points"),
        exact_estimators=[
            partial(tiles.build_stein_discrepancy, kernel=kernel, bandwidth=bandwidth or 1.0)
        ],
        prepare=partial(_prepare_ksd, kernel, bandwidth),
        parameters={"bandwidth": bandwidth},
    )


def _prepare_ksd(kernel: str, bandwidth: float | None, problem: Problem) -> Problem:
    """Validate the shape of `score`, and resolve the median bandwidth."""
    (rows,) = problem.samples
    x, score = rows.arrays
    if x.shape != score.shape:
        raise ValueError(
            f"x has {x.shape[1]} columns but score has {score.shape[1]}; pass the whole gradient "
            "of the log density at each row"
        )
    statistic = _build_ksd(kernel, bandwidth or compute_median_distance([rows], problem.runtime))
    # The score is a function of the row, so it adds nothing to group on.
    return problem._replace(statistic=statistic, samples=[replace(rows, by=x)])


_ENERGY = Statistic(
    "energy distance",
    _distance_kernels.make_discrepancy_kernel(PairFunction("euclidean"), -1.0),
    kinds=["points"],
    exact_estimators=[
        sorting.build_energy,
        partial(tiles.build_discrepancy, kernel="euclidean", sign=-1.0),
    ],
    prepare=_prepare_energy,
    noncentral=True,
)
