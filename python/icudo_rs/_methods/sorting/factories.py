"""Estimator factories for the closed forms. Each returns None if its form does not apply."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats
from icudo_rs._input.numeric import to_float64
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.built_in import BuiltInKernel
from icudo_rs._methods.sorting import closed_forms as closed_forms
from icudo_rs._methods.sorting.auc import compute_macro_auc
from icudo_rs._methods.sorting.estimator import (
    MAX_ROWS,
    ClosedForm,
    FlatInfluence,
    InfluenceSweep,
    SortingEstimator,
    has_row_in_all_pairs,
)
from icudo_rs._methods.statistic import Problem

# The symmetry kernel visits every pair, so past this size sampling is quicker.
_MAX_SYMMETRY_ROWS = 1024
# Nominal times on one core: of sorting, per row, and of the logistic loss, per pair.
_SORT_SECONDS, _LOGISTIC_SECONDS = 2e-8, 6e-9


def build_gini(problem: Problem, *, with_mean: bool = False) -> SortingEstimator | None:
    if (x := _extract_float_columns(problem, 1)) is None:
        return None
    by_row = InfluenceSweep(partial(_core.gini_influence, x[0], with_mean))
    return SortingEstimator(
        problem,
        partial(closed_forms.compute_gini, with_mean, x[0]),
        by_row,
        _predict_seconds(problem, 1.5),
    )


def build_variance(problem: Problem) -> SortingEstimator | None:
    forms = closed_forms.compute_variance, _core.variance_influence
    return _build_estimator(
        problem, _extract_float_columns(problem, 1), *forms, 0.3, "exact (moments)"
    )


def build_hinge(problem: Problem) -> SortingEstimator | None:
    return _build_estimator(
        problem,
        _extract_float_columns(problem, 2),
        closed_forms.compute_hinge,
        _core.hinge_influence,
        1.5,
    )


def build_energy(problem: Problem) -> SortingEstimator | None:
    # Weighted rows have a second array, which only sampled tuples need.
    columns = _extract_float_columns(problem, 2, array_count=1)
    return _build_estimator(
        problem, columns, closed_forms.compute_energy, _core.energy_influence, 2
    )


def build_auc(problem: Problem) -> SortingEstimator | None:
    return _build_estimator(
        problem,
        _extract_comparable_columns(problem.samples),
        closed_forms.compute_auc,
        _core.auc_influence,
        1,
    )


def build_lehmann(problem: Problem) -> SortingEstimator | None:
    columns = _extract_comparable_columns(problem.samples)
    return _build_estimator(
        problem, columns, closed_forms.compute_lehmann, _core.lehmann_influence, 2
    )


def build_multi_class_auc(problem: Problem, *, one_vs_one: bool) -> SortingEstimator:
    tables = [to_sortable(rows.arrays[-1]) for rows in problem.samples]
    by_row = InfluenceSweep(partial(compute_macro_auc, tables, one_vs_one))
    return SortingEstimator(problem, None, by_row, _predict_seconds(problem, 2 * len(tables)))


def build_vus(problem: Problem) -> SortingEstimator | None:
    groups = _extract_comparable_columns(problem.samples)
    return _build_estimator(
        problem, groups and [groups], closed_forms.compute_vus, _core.vus_influence, 2
    )


def build_distance_covariance(problem: Problem, *, with_variances: bool) -> SortingEstimator | None:
    if (columns := _extract_float_columns(problem, 2)) is None:
        return None
    (x, y), k = columns, 3 if with_variances else 1

    def compute_influence(
        multiplicities: list[Floats | None], are_counts: bool, runtime: Runtime
    ) -> FlatInfluence:
        means, influence, _ = _core.dcov_influence(
            x, y, with_variances, multiplicities, are_counts, runtime
        )
        second_order = closed_forms.approximate_dependence_second_order(
            np.array(means), problem.sizes[0]
        )
        return means[:k], influence, second_order[:k, :k].ravel().tolist()

    closed_form = partial(closed_forms.compute_distance_covariance, with_variances, x, y)
    return SortingEstimator(
        problem,
        closed_form,
        InfluenceSweep(compute_influence, None, True),
        _predict_seconds(problem, 11 + k),
    )


def build_symmetry(problem: Problem) -> SortingEstimator | None:
    assert isinstance(problem.kernel, BuiltInKernel)
    (rows,), x = problem.samples, _extract_float_columns(problem, 1)
    if x is None or rows.size > _MAX_SYMMETRY_ROWS or rows.scheme is not None:
        return None
    # With so few rows, expanding the counts is cheap.
    values = x[0] if rows.counts is None else np.repeat(x[0], rows.counts)
    closed_form = partial(closed_forms.compute_symmetry, problem.kernel.parameters[0], values)
    return SortingEstimator(
        problem, closed_form, None, _predict_seconds(problem, rows.size**2 / len(rows) / 4)
    )


def build_kendall(problem: Problem, *, with_ties: bool = False) -> SortingEstimator | None:
    columns = _extract_columns(problem.samples)
    if columns is None or len(columns) != 2:
        return None
    x, y = map(to_sortable, columns)
    by_row = InfluenceSweep(partial(_core.kendall_influence, x, y, with_ties), has_row_in_all_pairs)
    closed_form = partial(closed_forms.compute_kendall, with_ties, x, y)
    return SortingEstimator(problem, closed_form, by_row, _predict_seconds(problem, 3.5))


def build_concordance(problem: Problem) -> SortingEstimator | None:
    if len(problem.samples[0]) > MAX_ROWS:
        return None
    time, event, risk = problem.samples[0].arrays
    columns = to_sortable(time), event.view(np.uint8), to_sortable(risk)
    by_row = InfluenceSweep(partial(_core.concordance_influence, *columns), has_row_in_all_pairs)
    return SortingEstimator(
        problem,
        partial(closed_forms.compute_concordance, *columns),
        by_row,
        _predict_seconds(problem, 5),
    )


def build_uno_concordance(problem: Problem) -> SortingEstimator:
    """Return the estimator for rows of (time, event, risk, whether the event is counted)."""
    time, event, risk, counted = problem.samples[0].arrays
    columns = to_sortable(time), event.view(np.uint8), to_sortable(risk), counted.view(np.uint8)

    def has_single_event(rows: Rows, *_: Floats) -> bool:
        return bool((counted if rows.counts is None else counted * rows.counts).sum() <= 1)

    by_row = InfluenceSweep(partial(_core.uno_influence, *columns), has_single_event)
    return SortingEstimator(problem, None, by_row, _predict_seconds(problem, 12))


def build_graded_loss(problem: Problem, *, loss: str) -> SortingEstimator | None:
    """Return the estimator for rows of (score, grade), with grades coded from 0."""
    if len(problem.samples[0]) > MAX_ROWS:
        return None
    (scores, grades), logistic = problem.samples[0].arrays, loss == "logistic"
    by_row = InfluenceSweep(
        partial(_core.graded_loss_influence, scores, grades, logistic), has_row_in_all_pairs
    )
    if not logistic:
        return SortingEstimator(problem, None, by_row, _predict_seconds(problem, 4))
    sizes = np.bincount(grades)
    pairs = int(sizes @ (sizes.cumsum() - sizes))
    seconds = _predict_seconds(problem, 2) + pairs * _LOGISTIC_SECONDS
    return SortingEstimator(
        problem, None, by_row, seconds, "exact (pairs of different grade)", pairs
    )


def _build_estimator(
    problem: Problem,
    arguments: Sequence[Any] | None,
    closed_form: Callable[..., ClosedForm],
    by_row: Callable[..., FlatInfluence],
    sort_count: float,
    description: str = "exact (sorting)",
) -> SortingEstimator | None:
    """Bind `arguments` to both forms, or return None if `arguments` is None."""
    if arguments is None:
        return None
    forms = partial(closed_form, *arguments), InfluenceSweep(partial(by_row, *arguments))
    return SortingEstimator(problem, *forms, _predict_seconds(problem, sort_count), description)


def _predict_seconds(problem: Problem, sort_count: float) -> float:
    return sort_count * _SORT_SECONDS * sum(map(len, problem.samples))


def _extract_columns(samples: Sequence[Rows], array_count: int | None = None) -> list[Array] | None:
    """Return the samples' columns, or None unless all arrays are numeric with 1 or 2 columns."""
    columns: list[Array] = []
    for rows in samples:
        if not rows.is_numeric or len(rows) > MAX_ROWS:
            return None
        for array in rows.arrays[:array_count]:
            if array.shape[1:] not in ((), (1,), (2,)):
                return None
            columns.extend([array] if array.ndim == 1 else array.T)
    return columns


def _extract_float_columns(
    problem: Problem, count: int, array_count: int | None = None
) -> list[Floats] | None:
    """Return the columns of the first `array_count` arrays as floats, if they number `count`."""
    columns = _extract_columns(problem.samples, array_count)
    if columns is None or len(columns) != count:
        return None
    names = [rows.name for rows in problem.samples] * (count // len(problem.samples))
    return list(map(_cast_to_float, columns, names))


def _cast_to_float(column: Array, name: str) -> Floats:
    return np.ascontiguousarray(to_float64(column, name))


def to_sortable(column: Array) -> Array:
    """Return `column` in a dtype that the core sorts, without merging distinct values."""
    dtype = {"f": np.float64, "u": np.uint64}.get(column.dtype.kind, np.int64)
    return np.ascontiguousarray(column, dtype=dtype)


def _extract_comparable_columns(samples: Sequence[Rows]) -> list[Array] | None:
    """Return each sample's only column in a common dtype, or None if it has several."""
    columns = _extract_columns(samples)
    if columns is None or len(columns) != len(samples):
        return None
    groups = [to_sortable(column) for column in columns]
    kinds = {group.dtype.kind for group in groups}
    if len(kinds) == 1:
        return groups
    if "f" not in kinds:
        if all(group.min() >= 0 for group in groups):
            return [group.view(np.uint64) for group in groups]
        if all(int(group.max()) < 2**63 for group in groups):
            return [group.view(np.int64) for group in groups]
    return [_cast_to_float(group, rows.name) for group, rows in zip(groups, samples, strict=True)]
