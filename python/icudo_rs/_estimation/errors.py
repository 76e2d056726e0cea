"""From a measurement to the variances that are reported, and to the distance from the goal."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Array, Floats
from icudo_rs._errors.variance import Jackknife
from icudo_rs._estimation.options import Settings
from icudo_rs._methods.estimator import Measurement

# Below this many evaluations the jackknife is so noisy that its low end says nothing about
# degeneracy.
_MIN_RELIABLE_EVALUATIONS = 2**15
# A sampling variance is imprecise if its standard error exceeds this fraction of it. Its root may
# then be a quarter off.
_MAX_RELATIVE_ERROR = 0.25
# A degenerate statistic lies within this many second-order standard deviations of its mean.
_DEGENERATE_RADIUS = 3.5
# A nondegenerate statistic's jackknife over its second-order term exceeds its rows over this.
_ROWS_PER_RATIO = 25


class ValueErrors(NamedTuple):
    """The variances and degeneracy of one value."""

    design_variance: float
    sampling_variance: float
    # The sampling variance less its standard error, or less two if it is imprecise. The efficiency
    # goal is measured against this.
    sampling_lower_bound: float
    degenerate: bool
    # Whether the sampling variance is smaller than its standard error, which is then reported.
    is_upper_bound: bool
    # The lower bound over the reported variance if that is imprecise, and otherwise 1.
    min_variance_fraction: float = 1.0
    # An upper bound on the second-order term, the jackknife over that, and the effective size.
    second_order: float = 0.0
    jackknife_ratio: float = 0.0
    effective_rows: float = 0.0


def compute_errors(measurement: Measurement, jackknife: Jackknife) -> list[ValueErrors]:
    """Return the errors of each value, given the `jackknife` of the measurement's influence."""
    design, second_order = measurement.design, measurement.second_order
    count = len(measurement.values)

    # Work stops when the design variance looks small, which would leave it too low on average.
    columns = [
        design.variance * (1.0 if design.is_normal else compute_safety_factor(measurement))
        if design
        else 0.0
    ]
    columns += jackknife.variance, jackknife.error, jackknife.design_effect
    columns += second_order[:2] if second_order else (0.0, 0.0)
    lists = [c.tolist() if isinstance(c, np.ndarray) else [float(c)] * count for c in columns]
    return list(map(_compute_value_errors, [measurement] * count, *lists))


def _compute_value_errors(
    measurement: Measurement,
    design_variance: float,
    jackknife: float,
    noise: float,
    design_effect: float,
    second_order: float,
    second_order_error: float,
) -> ValueErrors:
    """Return one value's errors. `noise` is the standard error of its `jackknife` variance."""
    jackknife, rows = max(jackknife, 0.0), min(each.size for each in measurement.influence)
    # Only this much is surely counted twice. The increase from dependence is only modeled.
    measured = second_order if second_order > 2 * second_order_error else 0.0
    if design_effect > 1 and noise:
        design_effect = _shrink_design_effect(jackknife, noise, design_effect, second_order)
    if design_effect > 1:
        # Dependent rows act as fewer independent ones, which raises a pair's term by the square.
        rows, second_order = int(rows / design_effect), second_order * design_effect**2
        second_order_error *= design_effect**2
    significant = second_order if second_order > 2 * second_order_error else 0.0
    second_order_bound = max(second_order, 0.0) + second_order_error
    # Without a first-order term the jackknife is about 2·second·χ². The cut grows with n, so
    # that such statistics are flagged ever more surely, and all others ever more rarely.
    is_reliable = measurement.evaluations >= _MIN_RELIABLE_EVALUATIONS
    jackknife_bound = jackknife - 2 * noise if is_reliable else jackknife
    is_degenerate = jackknife_bound < 2 * math.log(max(rows, 3)) * second_order_bound
    variance = jackknife
    if is_degenerate:
        # The jackknife counts the second-order term twice. An exact one is not reduced, to be safe.
        is_sampled = measurement.design and not measurement.full_influence
        variance = max(jackknife - (measured if is_sampled else 0.0), significant)
    is_imprecise, sampling_variance = noise > _MAX_RELATIVE_ERROR * variance, max(variance, noise)
    lower_bound = max(variance - (1 + is_imprecise) * noise, significant if is_degenerate else 0.0)
    min_fraction = (
        min(lower_bound / sampling_variance, 1 - _MAX_RELATIVE_ERROR) if is_imprecise else 1.0
    )
    ratio = jackknife_bound / second_order_bound if second_order_bound else 0.0
    variances = design_variance, sampling_variance, lower_bound
    flags = is_degenerate, noise > variance
    return ValueErrors(*variances, *flags, min_fraction, second_order_bound, ratio, rows)


def _shrink_design_effect(
    jackknife: float, noise: float, effect: float, second_order: float
) -> float:
    """Return the design `effect` of a sampled influence, shrunk according to its `noise`.

    It is a ratio of two noisy variances, and its square would multiply their noise.
    """
    if not 2 * noise < jackknife < math.inf:
        return 1.0
    # Even with no first-order term, independent rows have twice the second-order one on average.
    iid_variance = max(jackknife / effect, min(noise, 2 * second_order))
    return (1 - (2 * noise / jackknife) ** 2) * jackknife / iid_variance


def is_reported_degenerate(
    errors: ValueErrors, value: float, degenerate_at: float | None, informative_fraction: float
) -> bool:
    """Return whether the result reports `value` as degenerate.

    In a small sample, a nondegenerate statistic may have as large a second-order term as a
    degenerate one. A value near `degenerate_at` is flagged regardless. Any other is flagged only if
    its jackknife is too small for a nondegenerate statistic of the informative rows.
    """
    if not errors.degenerate:
        return False
    deviation = math.sqrt(errors.second_order + errors.design_variance)
    radius = _DEGENERATE_RADIUS * deviation
    if degenerate_at is not None and not abs(value - degenerate_at) > radius:
        return True
    return errors.jackknife_ratio < errors.effective_rows * informative_fraction / _ROWS_PER_RATIO


def compute_exact_errors(
    values: Floats,
    jackknife: Floats,
    second_order: Floats,
    rows: Floats,
    degenerate_at: float | None,
    informative_fraction: Floats | float,
) -> tuple[Floats, Array]:
    """Return the sampling variances and degeneracy flags of exact values from independent rows.

    This vectorizes `compute_errors` and `is_reported_degenerate`.
    """
    is_degenerate = jackknife < 2 * np.log(np.maximum(rows, 3)) * second_order
    flags = jackknife / second_order < rows * informative_fraction / _ROWS_PER_RATIO
    if degenerate_at is not None:
        flags |= np.abs(values - degenerate_at) <= _DEGENERATE_RADIUS * np.sqrt(second_order)
    return np.maximum(jackknife, second_order), is_degenerate & flags


def compute_goal_ratio(
    measurement: Measurement, errors: Sequence[ValueErrors], settings: Settings
) -> float:
    """Return the largest design variance over what the goal allows; inf if either is unknown."""
    if measurement.design is None:
        return 0.0
    design, lower_bound = np.array([(e.design_variance, e.sampling_lower_bound) for e in errors]).T
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        if settings.has_tolerance:
            tolerance = (settings.atol or 0) + (settings.rtol or 0) * np.abs(measurement.values)
            allowed = tolerance**2
        else:
            finite_bound = np.where(np.isfinite(lower_bound), lower_bound, 0)
            allowed = finite_bound * (1 / settings.efficiency - 1)
        ratios = design * measurement.design.safety_factor / allowed
    ratios = np.where(measurement.design.is_final & (not settings.requires_exact), 0.0, ratios)
    if settings.combination:
        ratios = ratios[: settings.combination.count_values(measurement.means)]
    return float(np.where(np.isnan(ratios), math.inf, ratios).max())


def compute_safety_factor(measurement: Measurement) -> float:
    """Return the factor that adds about half a standard error, √(2 / f), to a design variance."""
    return (
        math.sqrt(1 + math.sqrt(2 / measurement.design.degrees_of_freedom))
        if measurement.design
        else 1.0
    )
