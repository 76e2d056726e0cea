"""From the errors of the fraction of tuples below a quantile to those of the quantile.

A change in that fraction moves the quantile the other way, by the change times the sparsity, which
is the inverse of the density. Its estimate is the width of Woodruff's 95% interval over that of the
fraction's. The interval itself needs no sparsity: see `_errors/curve.py`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.types import Array, Floats
from icudo_rs._errors.curve import clip_scores_at_zero
from icudo_rs._errors.influence import Influence, InfluenceSquares
from icudo_rs._errors.pivot import IntervalShape
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._estimation.errors import ValueErrors, compute_errors
from icudo_rs._estimation.rank_test import RankScores
from icudo_rs._methods.estimator import Measurement, validate_value_range
from icudo_rs._methods.quantiles.distribution import EmpiricalCdf, Quantile
from icudo_rs._methods.statistic import Problem

_Z_95 = 1.959963984540054
# The score grid of a curve: uniform within common confidence levels, and geometric beyond them.
_POSITIVE_SCORES = np.append(np.arange(1, 40) / 10, 4 * 1.3 ** np.arange(24))
_SCORES = np.concatenate(
    [[-math.inf], -_POSITIVE_SCORES[::-1], [0.0], _POSITIVE_SCORES, [math.inf]]
)
# Quadrature nodes and weights for the standard normal distribution.
_NODES = np.linspace(-5, 5, 101)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# Values closer than this fraction of their magnitude and range may differ only by rounding.
_RELATIVE_ROUNDING = 2.0**-36
# A sampled quantile is certain if this many tuples lie beyond its level, and all but this fraction
# of them tie with it. The fraction below it may then have no variance to estimate.
_MIN_TAIL_TUPLES, _MAX_UNTIED_FRACTION = 256, 1 / 256
# A difference of quantiles moves in the steps between tied values. Half a step corrects for that,
# and a little more lets its interval reach over a step that lies within only one of theirs.
_CONTINUITY_FACTOR = 0.6
# A value is tied if its fraction of the tuples exceeds that of this many rows.
_TIED_ROWS = 1.5
# A variance outside the squares of these would underflow or overflow.
_SQUARABLE_RANGE = 1e-140, 1e140


class _QuantileErrors(NamedTuple):
    """The error terms and the interval shape of one quantile."""

    # The factor from the errors of the fraction to those of the quantile.
    sparsity: float
    # Whether the sampling error is unknown.
    is_unknown: bool
    design_variance: float
    shape: IntervalShape


def convert_to_quantiles(problem: Problem, fractions: Measurement) -> Measurement:
    """Return the measurement of the quantiles, from that of the `fractions` below them."""
    fraction_variance, scores = compute_jackknife(fractions.influence), None
    degrees_of_freedom = max(fraction_variance.degrees_of_freedom, 1.0)
    if test := fractions.quantiles[0].rank_test:
        scores = RankScores(test, problem.samples, fractions.influence, degrees_of_freedom)
    errors, design = compute_errors(fractions, fraction_variance), fractions.design
    variances = design.variance.tolist() if design else [0.0] * len(errors)
    arguments = zip(fractions.quantiles, fractions.values.tolist(), errors, variances, strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        results = [
            _compute_quantile_errors(
                *each, fractions.quantile_tuples, problem, degrees_of_freedom, scores
            )
            for each in arguments
        ]
        slopes, is_unknown, variance = (
            np.array([result[index] for result in results]) for index in range(3)
        )
        scaled: list[Any] = [_scale_influence(e, slopes, is_unknown) for e in fractions.influence]
        influence = problem.wrap_influence(scaled)
        # A rank test holds without a first-order term, so its result is never flagged degenerate.
        if second_order := None if scores else fractions.second_order:
            known_slopes = np.where(is_unknown, 0.0, slopes)
            second_order = second_order._replace(
                term=_scale_variances(second_order.term, known_slopes),
                error=_scale_variances(second_order.error, known_slopes),
            )
        if design:
            products = _scale_products(design.products, slopes)
            design = design._replace(variance=variance, products=products, is_final=variance == 0)
    return Measurement(
        fractions.means,
        np.array([each.value for each in fractions.quantiles]),
        influence,
        fractions.evaluations,
        second_order,
        design,
        problem.statistic.shape,
        shapes=[result.shape for result in results],
    )


def _compute_quantile_errors(
    quantile: Quantile,
    fraction: float,
    errors: ValueErrors,
    variance: float,
    sample_size: int,
    problem: Problem,
    degrees_of_freedom: float,
    scores: RankScores | None,
) -> _QuantileErrors:
    """Convert the `errors` and design `variance` of `fraction` to those of `quantile`.

    `sample_size` is the number of sampled tuples, or 0 if all were evaluated.
    """
    level, value, distribution, _ = quantile
    tail = min(level, 1 - level)
    untied = tail * _MAX_UNTIED_FRACTION
    has_large_tail = sample_size * tail >= _MIN_TAIL_TUPLES
    if has_large_tail and distribution.invert(untied) == distribution.invert(1 - untied):
        return _QuantileErrors(0.0, False, 0.0, IntervalShape())
    # Ties can keep the fraction p far from the level, and its variance is ∝ p (1 − p).
    level_factor = (
        math.sqrt(tail * (1 - tail) / (fraction * (1 - fraction))) if 0 < fraction < 1 else 1.0
    )
    sampling, design = (
        level_factor * math.sqrt(v) for v in (errors.sampling_variance, errors.design_variance)
    )
    jackknife_error = sampling
    if not sample_size and 0 < sampling < math.inf:
        # The jackknife counts the second-order term twice, and an indicator's is large.
        excess = min(errors.second_order / errors.sampling_variance, 1.0)
        shrinkage = math.sqrt(max(1 - excess, excess))
        level_factor, sampling = level_factor * shrinkage, sampling * shrinkage
    sampling = sampling if tail else math.inf
    error, shape = math.hypot(sampling, design), IntervalShape()

    band = next(each for each in (error, design or math.inf, 1.0) if each < math.inf)
    levels = max(level - _Z_95 * band, 0.0), min(level + _Z_95 * band, 1.0)
    low, high = distribution.invert(levels).tolist()
    sparsity = (high - low) / (levels[1] - levels[0]) if high > low else 0.0
    standard_error = sparsity * band
    if sample_size:
        validate_value_range([standard_error])
    is_unknown = math.isinf(sampling) or not (
        standard_error == 0 or _SQUARABLE_RANGE[0] < standard_error < _SQUARABLE_RANGE[1]
    )
    if error < math.inf:
        # Tuples that all tie show no variance, so Hoeffding's (1948) upper bound applies.
        order = sum(problem.kernel.orders)
        error_bound = math.sqrt(tail * (1 - tail) * order / (degrees_of_freedom + 1))
        if scores:
            shape["curve"] = _invert_rank_test(
                quantile, scores, jackknife_error, error or error_bound
            )
            shape["freedom"] = degrees_of_freedom
        else:
            shape["curve"] = _build_woodruff_curve(quantile, error or error_bound)
        # A standard error of 0 would claim certainty where the 95% interval is unbounded.
        is_unknown |= standard_error == 0 and _is_unbounded(shape["curve"], degrees_of_freedom)
        row_count = problem.sizes[0] if order == 1 else 0
        step = _find_largest_step(distribution, low, high, row_count)
        # Among tied values, Qn's bias factor moves the estimate off the population value.
        margin = float(_compute_rounding_margins(distribution, value))
        correction = max(_CONTINUITY_FACTOR * step, margin, low - value)
        shape["slack"] = 0.0 if is_unknown else correction
    if 0 < design < math.inf:
        shape["design_curve"] = _build_woodruff_curve(quantile, design)
    variance = (
        _compute_design_variance(quantile, level_factor * math.sqrt(variance), sparsity)
        if sample_size
        else 0.0
    )
    return _QuantileErrors(
        level_factor * sparsity if math.isfinite(sparsity) else 1.0, is_unknown, variance, shape
    )


def _is_unbounded(curve: Floats, degrees_of_freedom: float) -> bool:
    """Return whether the 95% interval of `curve` has an infinite end."""
    from scipy.special import stdtrit

    return bool(min(-curve[0, 0], curve[0, -1]) <= stdtrit(degrees_of_freedom, 0.975))


def _find_largest_step(
    distribution: EmpiricalCdf, low: float, high: float, row_count: int
) -> float:
    """Return the largest step between values in [`low`, `high`] that is due to ties.

    For untied values of `row_count` single rows, the spacing expected of a continuous distribution
    is subtracted. `row_count` is 0 for tuples, whose expected spacing is unknown.
    """
    start, stop = distribution.values.searchsorted([low, high])
    values = np.unique(distribution.values[start : stop + 1])
    if not len(steps := np.diff(values)):
        return 0.0
    fractions = distribution.get_fraction_below(values, True) - distribution.get_fraction_below(
        values, False
    )
    if not row_count or fractions.max() * row_count > _TIED_ROWS:
        return float(steps.max())
    # The largest of k exponential spacings is expected at 1 + 1/2 + … + 1/k times their mean.
    return max(float(steps.max() - steps.mean() * (math.log(len(steps)) + np.euler_gamma)), 0.0)


def _compute_design_variance(quantile: Quantile, error: float, sparsity: float) -> float:
    """Return the quantile's design variance, from the fraction's design `error`.

    Near a step between tied values, that step dominates it.
    """
    level, value, distribution, _ = quantile
    if not 0 < 3 * error < min(level, 1 - level):
        return math.inf
    linearized = (sparsity * error) ** 2
    quadrature = float(
        np.einsum(
            "i,i", _NODE_WEIGHTS, np.square(distribution.invert(level + _NODES * error) - value)
        )
    )
    return max(linearized, quadrature - linearized)


def _build_woodruff_curve(quantile: Quantile, error: float) -> Floats:
    """Return Woodruff's curve, whose fraction has the same standard `error` at every θ."""
    values, fractions = _select_grid(quantile, error)
    return _build_curve(quantile, values, fractions, (fractions - quantile.level) / error)


def _invert_rank_test(
    quantile: Quantile, scores: RankScores, error: float, grid_scale: float
) -> Floats:
    """Return the confidence curve of the rank test, given the fraction's standard `error`."""
    values, fractions = _select_grid(quantile, grid_scale)
    curve = _build_curve(quantile, values, fractions, scores.compute_scores(fractions, error))
    if 0 in values and len(values) > 1:
        return clip_scores_at_zero(curve, scores.compute_zero_score())
    return curve


def _select_grid(quantile: Quantile, error: float) -> tuple[Floats, Floats]:
    """Return the values at which a curve has points, and the fractions < and ≤ each."""
    values = (distribution := quantile.distribution).values
    if len(values) > len(_SCORES):
        # The values on both sides of 0 make the p-value of the default null exact.
        start, stop = values.searchsorted(0.0), values.searchsorted(0.0, "right")
        near_zero = values.take([start - 1, start, stop], mode="clip")
        values = np.append(distribution.invert(quantile.level + _SCORES * error), near_zero)
    values = np.unique(values)
    fractions = np.column_stack(
        [
            distribution.get_fraction_below(values, False),
            distribution.get_fraction_below(values, True),
        ]
    ).ravel()
    fractions[0], fractions[-1] = 0.0, 1.0
    return values, fractions


def _build_curve(quantile: Quantile, values: Floats, fractions: Floats, scores: Floats) -> Floats:
    """Return the curve through `scores` at `values`, widened by the rounding margins."""
    level, value, distribution, _ = quantile
    values = values.repeat(2).clip(-np.finfo(float).max, np.finfo(float).max)
    margins = _compute_rounding_margins(distribution, values)
    # Every interval holds the estimate and the value at `level`, which differ for Qn.
    middle = int(fractions.searchsorted(level))
    lower, upper = (values - margins)[:middle], (values + margins)[middle:]
    lower = np.minimum.accumulate(np.append(lower, min(value, values[middle]))[::-1])[::-1]
    upper = np.maximum.accumulate(np.append(max(value, values[middle]), upper))
    scores = np.concatenate([scores[:middle], [0.0, 0.0], scores[middle:]])
    return np.array([scores, np.append(lower, upper)])


def _compute_rounding_margins(distribution: EmpiricalCdf, values: Any) -> Floats:
    """Return how far rounding may have moved each of `values`.

    0.5 − 0.2 and 0.4 − 0.1 differ as floats, and an interval that ends at either must hold 0.3.
    Multiples of 1/1024 are taken as exact.
    """
    low, high = distribution.invert([0.1, 0.9]).tolist()
    is_rounded = np.multiply(values, 1024) % 1 != 0
    return np.where(is_rounded, _RELATIVE_ROUNDING * np.fmin(np.abs(values), high - low), 0.0)


def _scale_influence(
    influence: Influence | InfluenceSquares, slopes: Floats, is_unknown: Array
) -> Influence | InfluenceSquares:
    """Multiply the influence by −`slopes`. Its variance becomes inf where `is_unknown`."""
    error = _scale_variances(influence.error, np.where(is_unknown, 0.0, slopes))
    if isinstance(influence, InfluenceSquares):
        total = np.where(is_unknown, math.inf, _scale_variances(influence.total, slopes))
        products = _scale_products(influence.products, slopes)
        return influence._replace(total=total, error=error, products=products)
    return influence._replace(
        values=influence.values * -slopes[:, None],
        replicate=None if influence.replicate is None else influence.replicate * -slopes[:, None],
        missing_squares=np.where(
            is_unknown, math.inf, _scale_variances(influence.missing_squares, slopes)
        ),
        error=error,
    )


def _scale_variances(variances: Any, slopes: Floats) -> Floats:
    """Return `variances` × `slopes`², which is 0 for a slope of 0 even if the variance is inf."""
    return np.where(slopes == 0, 0.0, variances * slopes * slopes)


def _scale_products(products: Floats | None, slopes: Floats) -> Floats | None:
    return None if products is None else products * np.outer(slopes, slopes)
