"""Builds each value's `IntervalShape`, from the statistic's interval method and from the data.

The constants were chosen by simulation. `make calibration ONLY=intervals` checks them on other
seeds and laws.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import repeat, zip_longest
from typing import Any, NamedTuple, cast

import numpy as np

from icudo_rs._base.types import TINY, Floats
from icudo_rs._errors import moments
from icudo_rs._errors.influence import Influence
from icudo_rs._errors.moments import Moments
from icudo_rs._errors.pivot import IntervalShape
from icudo_rs._errors.sampling_units import NEARLY_NORMAL_DOF, SamplingUnits, compute_unit_moments
from icudo_rs._errors.variance import Jackknife, RowInfluence
from icudo_rs._estimation.errors import is_reported_degenerate
from icudo_rs._estimation.rounds import RunOutcome
from icudo_rs._methods.statistic import Problem, Statistic

# Near a bound, the prior variance of a fraction p of ordered tuples is this times p (1 − p) / n,
# with the smallest sample's n. A few randomly ranked rows give an AUC 2 / 3, and noise gives less.
_PRIOR_RATE = 0.6
# With this many misordered rows, the prior and the observed variance have equal weight.
_PRIOR_ROWS = 2.0
# Where rare rows may move a value either way, each end allows for this many unobserved ones.
_UNSEEN_ROWS = 1.0
# The skewness that a noncentral value's interval allows for, if all its variance is second-order.
_NONCENTRAL_SKEW = 0.75
# The skewness of a sum of rare terms over its coefficient of variation: 1 if they are equal, and
# 1.5 if they are exponential.
_SHORTFALL_SKEW = 1.5
# Keeps a score interval's variance positive at a bound.
_MIN_BOUND_FACTOR = 1e-6


class IntervalInputs(NamedTuple):
    """The properties of the data that an interval needs, other than the errors."""

    bounds: tuple[float, float]
    # The effective size of each sample.
    sizes: Sequence[float] = ()
    # One for each value, or none.
    moments: Sequence[Moments] = ()
    # How far one rare row moves the value down, and up.
    steps: tuple[float, float] = (0.0, 0.0)


def collect_interval_inputs(problem: Problem, outcome: RunOutcome) -> IntervalInputs:
    """Return the bounds, effective sizes, moments and steps that the interval method needs."""
    statistic, last = problem.statistic, outcome.measurements[-1]
    low, high = statistic.bounds
    # A bounded noncentral statistic is skewed mainly by its second-order term.
    if last.shapes or (statistic.noncentral and high - low < math.inf):
        return IntervalInputs(statistic.bounds)
    if statistic.interval != "score":
        return IntervalInputs(statistic.bounds, problem.sizes, _compute_moments(problem, outcome))
    if statistic.effective_rows:
        sizes = [statistic.effective_rows(rows, last.means) for rows in problem.samples]
    elif any(rows.weights is not None for rows in problem.samples):
        sizes = [rows.effective_size for rows in problem.samples]
    else:
        sizes = [each.size for each in last.influence]
    if statistic.rare_row_steps:
        error = math.sqrt(outcome.errors[-1][0].sampling_variance)
        design_effect = np.ravel(outcome.jackknife.design_effect).item()
        down, up = statistic.rare_row_steps(
            problem.samples, last.means, error, design_effect
        ).tolist()
        if down or up:
            skew = float(compute_step_skew(down, up, error))
            return IntervalInputs(statistic.bounds, sizes, [Moments(skew)], (down, up))
    return IntervalInputs(statistic.bounds, sizes)


def compute_step_skew(down: Any, up: Any, error: Any) -> Any:
    """Return the skewness of a count of rare rows: the net step over the error, within ±1."""
    return (up - down) / np.maximum(np.maximum(down, up), error + TINY)


def apply_steps(shape: IntervalShape, down: Any, up: Any) -> IntervalShape:
    """Add the variance floor and continuity correction for steps, which are numbers or arrays.

    Equal steps in both directions cause no skew, but are just as likely to go unobserved.
    """
    floor = np.maximum(shape["floor"], np.maximum(down, up) ** 2)
    correction = _UNSEEN_ROWS * np.minimum(down, up)
    if not np.ndim(floor):
        floor, correction = float(floor), float(correction)
    return {**shape, "floor": floor, "slack": correction}


def _compute_moments(problem: Problem, outcome: RunOutcome) -> list[Moments]:
    """Return each value's moments. Only the first-order term contributes to them."""
    last, jackknife, errors = outcome.measurements[-1], outcome.jackknife, outcome.errors[-1]
    influence = last.influence
    if not isinstance(influence, RowInfluence):
        by_value = _sum_over_samples(last.moments or influence, repeat(None), jackknife)
    elif influence.has_clusters and _has_cluster_of_several_rows(influence.units):
        by_value = compute_unit_moments(influence.units)
    else:
        has_few_rows = jackknife.degrees_of_freedom <= NEARLY_NORMAL_DOF
        weights = [rows.weights if has_few_rows else None for rows in problem.samples]
        by_value = _sum_over_samples(list(influence), weights, jackknife)
        if isinstance(effects := jackknife.design_effect, np.ndarray):
            # A series acts as fewer independent rows.
            by_value = [
                Moments(iid.skewness * design_effect**0.5, iid.relative_variance * design_effect)
                for iid, design_effect in zip(by_value, effects.tolist(), strict=True)
            ]
    return [
        raw.dilute(max(first, 0) / total) if first < (total := each.sampling_variance) > 0 else raw
        for raw, first, each in zip(by_value, jackknife.variance.tolist(), errors, strict=True)
    ]


def _has_cluster_of_several_rows(sample_units: Sequence[SamplingUnits]) -> bool:
    clustered = [units for units in sample_units if units["kind"] == "clusters"]
    sample_counts = np.sum([units["expected"] > 0 for units in clustered], axis=0)
    return any(units["clustering"] for units in clustered) or bool(sample_counts.max() > 1)


def _sum_over_samples(
    sources: Sequence[object], weights: Iterable[Floats | None], jackknife: Jackknife
) -> list[Moments]:
    """Return each value's moments, from one source for each sample, of independent rows."""
    by_value = []
    for index, variances in enumerate(
        zip(*map(np.ndarray.tolist, jackknife.by_sample), strict=True)
    ):
        by_sample = list(map(_get_sample_moments, sources, weights, repeat(index)))
        by_value.append(
            by_sample[0] if len(by_sample) == 1 else moments.combine_moments(by_sample, variances)
        )
    return by_value


def _get_sample_moments(source: object, weights: Floats | None, value_index: int) -> Moments:
    if isinstance(source, Influence):
        return source.compute_moments(weights, value_index)
    return source if isinstance(source, Moments) else Moments()


def pool_interval_inputs(
    blocks: Sequence[IntervalInputs], fractions: Floats, variances: Floats, shared: frozenset[int]
) -> IntervalInputs:
    """Return the inputs of the whole collection, from those of its `blocks`.

    `variances` is blocks × values, and `fractions` is blocks × samples. `shared` holds the indices
    of the samples that every block has in full.
    """
    lows, highs = zip(*(block.bounds for block in blocks), strict=True)
    table = np.array([block.sizes for block in blocks], np.float64)
    with np.errstate(divide="ignore"):
        # Kish's effective size of the collection. A block without events, say, adds nothing to it.
        fractions = np.where(table > 0, fractions, 0.0)
        inverse = (fractions**2 / np.where(table > 0, table, 1.0)).sum(axis=0)
        totals = np.where(inverse > 0, fractions.sum(axis=0) ** 2, 0.0)
        sizes = totals / np.where(inverse, inverse, 1)
    pooled_sizes = [
        table[0, index] if index in shared else size for index, size in enumerate(sizes.tolist())
    ]
    by_value = zip_longest(*(block.moments for block in blocks), fillvalue=Moments())
    pooled_moments = [
        moments.combine_moments(*each) for each in zip(by_value, variances.T, strict=False)
    ]
    down, up = np.mean([block.steps for block in blocks], axis=0).tolist()
    # A row's step in the collection is its step in the block, over the number of blocks.
    steps = down / len(blocks), up / len(blocks)
    return IntervalInputs(
        (min(lows), max(highs)), list(map(float, pooled_sizes)), pooled_moments, steps
    )


def build_shapes(
    statistic: Statistic, inputs: IntervalInputs, values: Sequence[float], outcome: RunOutcome
) -> tuple[list[IntervalShape], list[float]]:
    """Return the shape of each value, which is empty if nothing is known, and its skewness."""
    (low, high), sizes, by_value, steps = inputs
    by_value = by_value or [Moments()] * len(values)
    skews = [each.skewness for each in by_value]
    # At a bound no row has any influence, so a skewed value has only its size to go by.
    is_at_bound = high - low < math.inf and not low < values[0] < high
    if sizes and (statistic.interval == "score" or is_at_bound):
        shape = _build_score_shape(low, high, sizes, values[0], outcome)
        return [apply_steps(shape, *steps) if any(steps) else shape] * len(values), skews
    bounds = (
        IntervalShape(low=low, high=high) if low > -math.inf or high < math.inf else IntervalShape()
    )
    shapes = [
        bounds | {"freedom": 2 / each.relative_variance} if each.relative_variance else bounds
        for each in by_value
    ]
    null = statistic.degenerate_at
    for index, (value, errors) in enumerate(zip(values, outcome.errors[-1], strict=True)):
        terms = errors.second_order, errors.sampling_variance
        if statistic.noncentral:
            fields, skew = compute_noncentral_shape(
                statistic, value, *terms, outcome.jackknife.degrees_of_freedom + 1, skews[index]
            )
            shapes[index] = shapes[index] | cast(
                IntervalShape, {k: float(v) for k, v in fields.items()}
            )
            skews[index] = float(skew)
        elif (
            null is not None
            and errors.degenerate
            and is_reported_degenerate(errors, value, null, 1.0)
        ):
            # With one eigenvalue λ, the jackknife is twice the second-order term plus 4λ times the
            # distance from `degenerate_at`. That gives the sign of λ, and so of the skew.
            sign = np.sign((value - null) * (errors.jackknife_ratio - 2))
            skews[index] += float(
                sign * _compute_noncentral_skew(np.fmin(terms[0] / (terms[1] + TINY), 1.0))
            )
    return shapes, skews


def compute_noncentral_shape(
    statistic: Statistic, value: Any, second_order: Any, variance: Any, row_count: Any, skew: Any
) -> tuple[dict[str, Any], Any]:
    """Return a noncentral value's `IntervalShape` fields and skewness, as numbers or arrays."""
    low, high, shape = statistic.degenerate_at, statistic.bounds[1], {}
    assert low is not None
    if high < math.inf:
        # Near its maximum, the value falls short by a count of the few rows that disagree.
        shortfall, row_count = np.maximum(high - value, 0.0), np.maximum(row_count, 1)
        misordered = 2 * shortfall / (high - low) * row_count
        shape["floor"] = _compute_floor(high - low, _PRIOR_RATE / row_count, misordered)
        variance = np.maximum(variance, shape["floor"])
        closeness = np.clip((value - low) / (high - low), 0.0, 1.0)
        variation = np.sqrt(variance) / np.maximum(shortfall, 1e-100)
        skew = skew - closeness * np.fmin(_SHORTFALL_SKEW * variation, 1.0)
    fraction = np.fmin(second_order / (variance + TINY), 1.0)
    skew = skew + _compute_noncentral_skew(fraction)
    shape["null_distance"] = (value - low) / (variance + TINY) ** 0.5
    shape["second_order_fraction"] = fraction * ((value > low) & (skew > 0))
    return shape, skew


def _compute_noncentral_skew(second_order_fraction: Any) -> Any:
    """Return the skewness that corrects for the low error of a low estimate near degeneracy.

    For λ(Z + δ)², the second-order term is 2λ², and the variance grows by 4λ with each unit of the
    mean. So the skewness is proportional to the root of `second_order_fraction`.
    """
    return _NONCENTRAL_SKEW * second_order_fraction**0.5


def compute_informative_fraction(statistic: Statistic, value: float, outcome: RunOutcome) -> float:
    """Return the fraction of the rows that inform the first-order term.

    Unequal weights lower it. So does a bound, near which only the misordered rows count.
    """
    influence = outcome.measurements[-1].influence
    fraction = 1 - influence.compute_weight_loss() if isinstance(influence, RowInfluence) else 1.0
    if statistic.interval == "score":
        return fraction * _compute_disorder(*statistic.bounds, value)
    return fraction


def _compute_disorder(low: float, high: float, value: float) -> float:
    """Return the fraction of randomly ranked rows that would put `value` this far from a bound."""
    return 2 * max(min(value - low, high - value), 0.0) / (high - low)


def _build_score_shape(
    low: float, high: float, sizes: Sequence[float], value: float, outcome: RunOutcome
) -> IntervalShape:
    """Return the shape of one value's score interval, allowing for the design effect."""
    min_size, jackknife = max(min(sizes), 1.0), outcome.jackknife
    disorder = _compute_disorder(low, high, value)
    misordered = disorder * min_size
    design_effect = jackknife.design_effect
    design_effect = design_effect if isinstance(design_effect, float) else design_effect.item()
    # Until some rows are misordered, nothing shows whether whole clusters would be.
    max_effect = min_size / (jackknife.degrees_of_freedom + 1)
    if max_effect > design_effect:
        design_effect += (max_effect - design_effect) / (1 + misordered) ** 2
    prior_rate = _PRIOR_RATE * design_effect / min_size
    return _make_score_shape(low, high, min_size, prior_rate, misordered / design_effect, disorder)


def build_exact_shapes(
    statistic: Statistic, values: Floats, sizes: Floats
) -> tuple[IntervalShape, Any]:
    """Vectorize `build_shapes` and `compute_informative_fraction` over many values.

    The values must be exact, from independent rows, and need no moments. `sizes` are effective
    sizes.
    """
    low, high = statistic.bounds
    if statistic.interval != "score":
        return IntervalShape(low=low, high=high), 1.0
    disorder, min_size = 2 * np.minimum(values - low, high - values) / (high - low), sizes.clip(1)
    prior_rate, misordered = _PRIOR_RATE / min_size, disorder * min_size
    return _make_score_shape(low, high, min_size, prior_rate, misordered, disorder), disorder


def _compute_floor(span: float, prior_rate: Any, misordered: Any) -> Any:
    """Return the variance of which two standard errors span the score interval at a bound.

    It decays exponentially with the number of `misordered` rows.
    """
    return (span * 2 * prior_rate / (1 + 4 * prior_rate) * math.e**-misordered) ** 2


def _make_score_shape(
    low: float, high: float, min_size: Any, prior_rate: Any, misordered: Any, disorder: Any
) -> IntervalShape:
    """Return the shape of a score interval. The arguments are numbers or arrays."""
    floor = _compute_floor(high - low, prior_rate, misordered)
    weight = 1 / (1 + (misordered / _PRIOR_ROWS) ** 2)
    shape = IntervalShape(
        low=low, high=high, freedom=min_size + 1, usual=prior_rate, weight=weight, floor=floor
    )
    # Misordered rows that the sample lacks would move the value away from the bound only.
    shape["bound_factor"] = disorder**2 + _MIN_BOUND_FACTOR * (1 - disorder)
    return shape
