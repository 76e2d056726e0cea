"""The triples test of symmetry about an unknown center."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icudo_rs import kernels
from icudo_rs._api.kernel_means import make_mean_statistic
from icudo_rs._base.types import TINY, Floats, NanPolicy, Seed
from icudo_rs._errors.influence import Influence
from icudo_rs._errors.moments import compute_satterthwaite_dof
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._estimation.hypothesis import HypothesisResult
from icudo_rs._estimation.options import read_options
from icudo_rs._estimation.rounds import RunOutcome, run_rounds
from icudo_rs._input.row_options import read_row_options
from icudo_rs._kernels.built_in import BuiltInKernel
from icudo_rs._methods.statistic import Problem
from icudo_rs.stats._sampling_units import assign_units, bound_pvalue, is_serial

# The jackknife of triples is noisier than the variance of a mean. In simulations of 12 to 50
# normal, uniform or heavy-tailed rows, a third of the usual degrees of freedom held the level.
_ROWS_PER_DEGREE_OF_FREEDOM = 3
# The largest relative error of the pilot's variance that keeps the level, under a small
# `max_evaluations`.
_MAX_VARIANCE_ERROR = 0.15
_QUANTILE_COUNT = 192
# With more rows than this, two modes no longer affect the level.
_MAX_BIMODAL_ROWS = 1024
# Kurtosis − skewness² − 1 is 0 for two values, and has this value for a uniform law.
_UNIFORM_PEARSON_EXCESS = 0.8
_MIN_VARIANCE_RATIO = 0.1


def symmetry_test(
    x: ArrayLike,
    *,
    clusters: Any = None,
    serial: bool = False,
    max_evaluations: int | None = None,
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
) -> HypothesisResult:
    """Test whether a distribution is symmetric about an unknown centre, by triples of rows.

    The two-sided p-value compares ``ustat(kernels.symmetry(), x)`` with its standard error,
    design error included. The ratio is asymptotically normal. Student's curve with n / 3
    degrees of freedom keeps the level in small samples, with a larger error for data in two
    separate modes. Up to 1,024 rows of only two values get the exact binomial test. If only k rows
    differ from the median, the p-value is at least 2 / 2ᵏ. It is 1 where no error can be
    estimated. With `clusters` or `serial`, the error, its degrees of freedom and k are those of
    the clusters or of the series' blocks.

    Parameters
    ----------
    x : array_like of shape (n,)
        At least three numbers.
    clusters, serial, max_evaluations, rng, nan_policy, workers, progress
        As in `ustat`.

    Returns
    -------
    HypothesisResult
        `statistic` is negative for a long right tail. `thinned` says that `max_evaluations`
        came before 99% efficiency. There is no `null_distribution`.

    References
    ----------
    Randles, Fligner, Policello and Wolfe (1980). An asymptotically distribution-free test for
    symmetry versus asymmetry.

    Examples
    --------
    >>> import numpy as np
    >>> import icudo_rs as ic
    >>> x = np.random.default_rng(0).exponential(size=200)
    >>> ic.stats.symmetry_test(x, rng=0).pvalue < 0.001
    True
    """
    options = {"max_evaluations": max_evaluations, "rng": rng, "nan_policy": nan_policy}
    settings = read_options({**options, "workers": workers, "progress": progress})
    with settings.create_runtime() as runtime:
        row_options = read_row_options({"clusters": clusters, "serial": serial}, 1)
        problem = _TRIPLES.build_problem([{"x": x}], nan_policy, runtime, row_options)
        outcome = run_rounds(problem, settings)
        unit_ids = assign_units(problem.samples, runtime)
    measurement, (rows,) = outcome.measurements[-1], problem.samples
    statistic, x = float(measurement.values[0]), rows.arrays[0]
    standard_error, degrees_of_freedom = _compute_standard_error(outcome, x, unit_ids is not None)
    # Under symmetry about the median, the k units with other values all fall on one side with
    # probability 2 / 2ᵏ. That bounds the p-value of a few ones among many zeros.
    differs = (x != np.partition(x, len(x) // 2, axis=None)[len(x) // 2]).ravel()
    if unit_ids is None:
        pvalue = bound_pvalue(
            _compute_pvalue(statistic, standard_error, degrees_of_freedom, x),
            int(differs.sum()),
            False,
        )
    else:
        pvalue = _compute_pvalue(
            statistic, standard_error, degrees_of_freedom, x, is_dependent=True
        )
        pvalue = bound_pvalue(pvalue, len(np.unique(unit_ids[0])), is_serial(rows))
        pvalue = bound_pvalue(pvalue, len(np.unique(unit_ids[0][differs])), False)
    return HypothesisResult(
        statistic=statistic,
        pvalue=max(pvalue, TINY),
        null_distribution=None,
        thinned=outcome.stopped_by is not None,
        method="Triples test of symmetry",
        evaluations=int(measurement.evaluations),
        parameters={"standard_error": standard_error, "design": outcome.description},
        omitted_rows=problem.omitted_rows,
    )


def _set_tie_tolerance(problem: Problem) -> Problem:
    """Use float32's spacing for ties if it represents every value exactly, else float64's."""
    x, kernel = problem.samples[0].arrays[0], problem.kernel
    assert isinstance(kernel, BuiltInKernel)
    with np.errstate(over="ignore"):
        spacing = np.finfo(np.float32 if np.array_equal(x.astype(np.float32), x) else float).eps
    return problem.replace_statistic(kernel=replace(kernel, parameters=(2 * float(spacing),)))


_TRIPLES = make_mean_statistic(kernels.symmetry(), 1)._replace(
    kinds=["number"], prepare=_set_tie_tolerance
)


def _compute_pvalue(
    statistic: float,
    standard_error: float,
    degrees_of_freedom: float,
    x: Floats,
    is_dependent: bool = False,
) -> float:
    """Return the two-sided p-value, with the variance of bimodal data corrected to the null's.

    If two values have the fractions (1 ± δ) / 2, the statistic's magnitude is U = ¾ δ (1 − δ²), and
    n times its variance is (9 / 16) (1 − 3δ²)² (1 − δ²), or about 9 / 16 − 7U². That decrease is
    added back in proportion to `bimodality`.
    """
    from scipy.special import bdtr, stdtr

    n, variance = len(x), standard_error**2
    if n <= _MAX_BIMODAL_ROWS and (low := x.min()) < (high := x.max()):
        counts = np.count_nonzero(x == low), np.count_nonzero(x == high)
        if sum(counts) == n and not is_dependent:
            # Two values are symmetric just when they are equally likely.
            return min(2 * float(bdtr(min(counts), n, 0.5)), 1.0)
        bimodality = max(
            1 - _compute_pearson_excess(x / max(-low, high)) / _UNIFORM_PEARSON_EXCESS, 0.0
        )
        if is_dependent:
            # The design effect multiplies both variances, so their ratio is restored.
            variance /= max(1 - 16 / 9 * 7 * bimodality * statistic**2, _MIN_VARIANCE_RATIO)
        elif variance > 0:
            variance += max(min(7 * bimodality * statistic**2 / n, 9 / 16 / n - variance), 0.0)
    if not 0 < variance < math.inf:
        return 1.0
    return float(2 * stdtr(degrees_of_freedom, -abs(statistic) / math.sqrt(variance)))


def _compute_pearson_excess(x: Floats) -> float:
    """Return kurtosis − skewness² − 1, which is non-negative by Pearson's inequality."""
    deviations = x - x.sum() / len(x)
    squares = deviations * deviations
    second, third, fourth = squares.sum(), squares @ deviations, squares @ squares
    return float(len(x) * (fourth / second**2 - third**2 / second**3) - 1)


def _compute_standard_error(
    outcome: RunOutcome, x: Floats, is_dependent: bool
) -> tuple[float, float]:
    """Return the standard error, design error included, and its degrees of freedom."""
    measurement, n, sampling_variance = (
        outcome.measurements[-1],
        len(x),
        outcome.errors[-1][0].sampling_variance,
    )
    degrees_of_freedom = min(
        n / _ROWS_PER_DEGREE_OF_FREEDOM,
        outcome.jackknife.degrees_of_freedom if is_dependent else math.inf,
    )
    if measurement.design is None:
        return math.sqrt(sampling_variance), degrees_of_freedom
    if (
        not is_dependent
        and outcome.jackknife.error > _MAX_VARIANCE_ERROR * outcome.jackknife.variance[0]
    ):
        sampling_variance = float(compute_jackknife([_approximate_influence(x)]).variance[0])
    variances = [float(measurement.design.variance[0]), sampling_variance]
    degrees_of_freedom = float(
        compute_satterthwaite_dof(
            variances, [measurement.design.degrees_of_freedom, degrees_of_freedom]
        )
    )
    return math.sqrt(sum(variances)), degrees_of_freedom


def _approximate_influence(x: Floats) -> Influence:
    """Return the rows' influence from all triples of quantiles, which are denser in the tails."""
    fractions = np.sin(np.linspace(0, np.pi / 2, _QUANTILE_COUNT + 1)) ** 2
    edges = np.unique(np.rint(len(x) * fractions).astype(np.int64))
    # Halving prevents overflow below.
    halves, weights = np.sort(x)[(edges[:-1] + edges[1:]) // 2] / 2, np.diff(edges) / len(x)

    def compute_mean_signs(points: Floats, pair_values: Floats) -> Floats:
        """For each point, the mean over pairs of sign(point − the pair's value)."""
        order = np.argsort(pair_values, axis=None)
        cumulative = np.append(0.0, np.outer(weights, weights).ravel()[order].cumsum())
        values = pair_values.ravel()[order]
        below, up_to = values.searchsorted(points), values.searchsorted(points, "right")
        return np.asarray(cumulative[below] + cumulative[up_to] - 1)

    means = compute_mean_signs(2 * halves, halves[:, None] + halves)
    means -= 2 * compute_mean_signs(halves / 2, halves[:, None] - halves / 2)
    n = len(x)
    return Influence(n, 3, 3 / n * (means - weights @ means)[None], counts=n * weights)
