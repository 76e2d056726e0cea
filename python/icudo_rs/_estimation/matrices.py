"""An `Estimate` whose numbers are matrices, from exact results for pairs of columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._errors.influence import compute_jackknife_factor
from icudo_rs._errors.pivot import DEFAULT_SHAPE, SKEW_NARROWING, IntervalShape
from icudo_rs._errors.tie_steps import compute_matrix_steps
from icudo_rs._estimation.base_estimate import make_read_only
from icudo_rs._estimation.errors import compute_exact_errors
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.interval_shapes import (
    apply_steps,
    build_exact_shapes,
    compute_noncentral_shape,
    compute_step_skew,
)
from icudo_rs._input.columns import Column
from icudo_rs._methods.statistic import Statistic


class MatrixEntries(NamedTuple):
    """Each array has a number for each pair of columns. An undefined value is NaN."""

    rows: Array
    values: Floats
    errors: Floats
    degenerate: Array
    degrees_of_freedom: Floats
    skew: Floats | float
    # Every field of a `IntervalShape`, as such an array or as one number for all.
    shape: Mapping[str, Any]
    dependence: str = ""


def build_entries(
    statistic: Statistic, terms: Floats, columns: Sequence[Column], pairs: Indices
) -> MatrixEntries:
    """Return the entries for i.i.d. rows. `terms` holds the core's five numbers for each pair."""
    rows, values, squares, second_order, untied = terms.reshape(-1, 5).T
    (order,) = statistic.kernel.orders
    with np.errstate(all="ignore"):
        jackknife = np.where(
            rows > order, compute_jackknife_factor(rows, order) * squares, math.inf
        )
        shape, informative_fraction = build_exact_shapes(statistic, values, rows * untied)
        variance, is_degenerate = compute_exact_errors(
            values, jackknife, second_order, rows, statistic.degenerate_at, informative_fraction
        )
        skew = 0.0
        if statistic.noncentral:
            fields, skew = compute_noncentral_shape(
                statistic, values, second_order, variance, rows, skew
            )
            shape |= cast(IntervalShape, fields)
    errors = np.where(np.isnan(values), math.nan, np.sqrt(variance))
    if statistic.rare_row_steps and (has_ties := untied < 1).any():
        down, up = compute_matrix_steps(columns, pairs, rows, errors, has_ties)
        shape, skew = (
            apply_steps(shape, down, up),
            np.nan_to_num(compute_step_skew(down, up, errors)),
        )
    return MatrixEntries(
        rows.astype(np.int64), values, errors, is_degenerate, rows - 1, skew, DEFAULT_SHAPE | shape
    )


def collect_entries(results: Iterable[Estimate | int], count: int) -> MatrixEntries:
    """Return the entries of `count` pairs. An integer is the row count of an undefined pair."""
    rows, is_degenerate = np.zeros(count, np.int64), np.zeros(count, bool)
    numbers = np.tile([math.nan, math.nan, 1.0, 0.0, *DEFAULT_SHAPE.values()], (count, 1))
    dependence = ""
    for index, result in enumerate(results):
        if isinstance(result, int):
            rows[index] = result
            continue
        rows[index], is_degenerate[index] = result.rows, result.degenerate
        dependence, dof = result._dependence, result._degrees_of_freedom[1]
        shape = (DEFAULT_SHAPE | result._interval_shapes[0]).values()
        numbers[index] = result.statistic, result.sampling_error, dof, result._skewness, *shape
    values, errors, dof, skew, *fields = numbers.T
    shapes = dict(zip(DEFAULT_SHAPE, fields, strict=True))
    return MatrixEntries(rows, values, errors, is_degenerate, dof, skew, shapes, dependence)


def build_matrix_estimate(
    name: str,
    entries: MatrixEntries,
    pair_indices: Indices,
    parameters: Mapping[str, Any],
    rows: int | None,
) -> Estimate:
    """Return the `Estimate` whose entry (i, j) is that of pair `pair_indices[i, j]`.

    `rows` is the common row count, or None if it differs by pair.
    """

    def expand(numbers: Any) -> Any:
        if np.ndim(numbers):
            return make_read_only(numbers[pair_indices])
        return np.broadcast_to(numbers, pair_indices.shape)

    last = Estimate.Round(0, expand(entries.values), expand(0.0), expand(entries.errors))
    # One `IntervalShape` of matrices stands for those of all entries.
    shape: Any = {key: expand(numbers) for key, numbers in entries.shape.items()}
    return Estimate(
        statistic=last.statistic,
        design_error=last.design_error,
        sampling_error=last.sampling_error,
        evaluations=0,
        design="exact (sorting)",
        converged=True,
        degenerate=expand(entries.degenerate),
        history=(last,),
        parameters=parameters,
        _degrees_of_freedom=(math.inf, expand(entries.degrees_of_freedom)),
        name=name,
        rows=expand(entries.rows) if rows is None else rows,
        _dependence=entries.dependence,
        _skewness=expand(entries.skew),
        _skew_narrowing=SKEW_NARROWING,
        _interval_shapes=(shape,),
    )
