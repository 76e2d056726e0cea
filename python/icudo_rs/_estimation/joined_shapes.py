"""The interval shape of a linear function of estimates, from the shapes of its inputs."""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._base.vectors import compute_row_dots
from icudo_rs._errors.curve import transform_curve
from icudo_rs._errors.moments import Moments, combine_moments, compute_term_moments
from icudo_rs._errors.pivot import DEFAULT_SHAPE, IntervalShape
from icudo_rs._errors.sampling_units import SamplingUnits, compute_unit_moments
from icudo_rs._estimation.base_estimate import BaseEstimate

# Paired rank statistics may differ in rare rows, of which a sample can have none. Ranking one row
# at random moves a statistic by its distance from mid-range over n, and `usual` is 0.6 / n. The
# error is at least 2.1 such steps, so a 95% interval covers 4 unobserved rows.
_UNOBSERVED_STEPS = 2.1 / 0.6
# That minimum variance halves once the observed variance rests on this many sampling units. Both
# constants were chosen by simulation.
_SPARSE_UNIT_COUNT = 7.0


def compute_moments(
    sample_units: Sequence[SamplingUnits], influence: Sequence[Floats]
) -> list[Moments]:
    """Return each value's moments, from the `sample_units` and their `influence` by row."""
    if not influence or any(units["kind"] == "clusters" for units in sample_units):
        return compute_unit_moments(sample_units)
    by_sample, variances = [], []
    for units, table in zip(sample_units, influence, strict=True):
        counts, used = units["counts"], slice(None) if units["kept"] is None else units["kept"]
        deviations = np.sqrt(units["expected"][used]) if "expected" in units else None
        terms = table[:, used] if counts is None else table[:, used] / counts
        size = terms.shape[1] if counts is None else int(counts.sum())
        variances.append(compute_row_dots(units["values"], units["values"]))
        moments = np.array([compute_term_moments(row, size, counts, deviations) for row in terms])
        if units["kind"] == "serial":
            # A series acts as fewer independent rows.
            with np.errstate(all="ignore"):
                effects = np.nan_to_num(
                    variances[-1] / compute_row_dots(terms, table[:, used])
                ).clip(1)
            moments *= effects[:, None] ** [0.5, 1]
        by_sample.append([Moments(*each) for each in moments.tolist()])
    return list(map(combine_moments, zip(*by_sample, strict=True), np.transpose(variances)))


def join_shapes(
    estimates: Sequence[BaseEstimate],
    value: Floats,
    gradient: Floats,
    moments: Sequence[Moments],
    shared: Sequence[SamplingUnits],
    has_same_rows: bool,
) -> tuple[tuple[IntervalShape, ...], Floats]:
    """Return the shapes of linear functions of the estimates, and the skewness from `moments`.

    `moments` holds those of each value's influence on the `shared` samples.
    """
    shapes = []
    for estimate in estimates:
        size = np.size(estimate.statistic)
        limits = np.broadcast_to(
            math.inf if has_same_rows else estimate._degrees_of_freedom[1], size
        ).tolist()
        for shape, limit in zip(
            estimate._interval_shapes or [IntervalShape()] * size, limits, strict=True
        ):
            shapes.append(shape | IntervalShape(freedom=min(shape.get("freedom", limit), limit)))
    input_values = np.concatenate([np.ravel(estimate.statistic) for estimate in estimates])
    errors = np.concatenate([np.ravel(estimate.sampling_error) for estimate in estimates])
    joined, skews = [], np.array([each.skewness for each in moments])
    for index, (output_value, slopes) in enumerate(zip(value.ravel(), gradient.T, strict=True)):
        used, relative_variance = slopes.nonzero()[0], moments[index].relative_variance
        input_shapes = [DEFAULT_SHAPE | shapes[i] for i in used]
        offset = float(output_value - slopes[used] @ input_values[used])
        shape = _join_shape(input_shapes, slopes[used].tolist(), errors[used].tolist(), offset)
        shape = shapes[used[0]] | shape if len(used) == 1 else shape
        is_paired = bool(shared) and len(used) > 1
        if is_paired and any(each["usual"] for each in input_shapes):
            floor = _compute_paired_floor(
                input_shapes, input_values[used], slopes[used], relative_variance
            )
            shape["floor"] = max(shape["floor"], floor)
            # The floor covers few rows, so only what clusters or weights add to the skew counts.
            skews[index] *= max(units["clustering"] for units in shared)
        elif is_paired and relative_variance:
            shape["freedom"] = min(
                2 / relative_variance, math.inf if has_same_rows else shape["freedom"]
            )
        joined.append(shape)
    return tuple(joined), skews


def _compute_paired_floor(
    shapes: Sequence[IntervalShape], values: Floats, slopes: Floats, relative_variance: float
) -> float:
    """Return the minimum sampling variance of a combination of paired rank statistics."""
    steps = [
        abs(slope * (value - (shape["low"] + shape["high"]) / 2)) * shape["usual"]
        for shape, value, slope in zip(shapes, values.tolist(), slopes.tolist(), strict=True)
        if shape["usual"]
    ]
    # A relative variance of 0 means that no unit has any influence.
    unit_count = 1 / relative_variance if relative_variance else 0.0
    variance = (_UNOBSERVED_STEPS * max(steps, default=0.0)) ** 2
    return float(variance / (1 + (unit_count / _SPARSE_UNIT_COUNT) ** 2))


def _join_shape(
    shapes: Sequence[IntervalShape], slopes: Sequence[float], errors: Sequence[float], offset: float
) -> IntervalShape:
    """Return the shape of Σ `slopes` · inputs + `offset`, whose inputs have these `errors`."""
    pairs = list(zip(slopes, shapes, strict=True))
    floors = [slope * slope * each["floor"] for slope, each in pairs]
    # Satterthwaite's formula, as if the values were independent.
    sizes = np.maximum(np.abs(np.multiply(slopes, errors)), np.sqrt(floors))
    with np.errstate(all="ignore"):
        fractions = np.square(sizes / np.hypot.reduce(sizes))
        inverse = float(fractions**2 @ [1 / shape["freedom"] for shape in shapes])
    joined = IntervalShape(freedom=1 / inverse if inverse > 0 else math.inf, floor=sum(floors))
    joined["slack"] = max((abs(slope) * each["slack"] for slope, each in pairs), default=0.0)
    if not shapes:
        return joined
    ends = [sorted([slope * each["low"], slope * each["high"]]) for slope, each in pairs]
    joined["low"], joined["high"] = (offset + sum(each) for each in zip(*ends, strict=True))
    # A linear function of one value has the image of that value's interval.
    for key in ("curve", "design_curve") if len(shapes) == 1 else ():
        if key in shapes[0]:
            joined[key] = transform_curve(shapes[0][key], slopes[0], offset)
    return joined
