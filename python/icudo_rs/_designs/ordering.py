"""Normalized coordinates for comparing rows with several columns.

Row orders in which adjacent rows are similar.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.thread_bound import ThreadBound
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._input.numeric import argsort_stable
from icudo_rs._input.rows import Rows

SCALES = ("none", "standard", "rank")
# A tree is only about twenty splits deep, so further columns would go unused.
MAX_TREE_COLUMNS = 16
MAX_PRINCIPAL_COMPONENTS = 8

_CHUNK_ENTRIES = 2**17
_SAMPLE_ENTRIES = 2**21
_SAMPLE_ROWS = 4096
_TRAINING_ROWS_PER_GROUP = 64


@dataclass(frozen=True, eq=False)
class FeatureSpace:
    """Rows with coordinates `(points - center) * factor`, of order 1 and computed on demand."""

    points: Array
    center: Floats
    factor: Floats

    @classmethod
    def from_features(cls, features: Array, scale: str) -> FeatureSpace:
        """Center `features` on their medians, and scale them by the method `scale`."""
        if scale == "rank":
            features = _rank_columns(features)
        elif features.dtype not in (np.float32, np.float64):
            features = features.astype(np.float64)
        sample = features[_subsample_row_indices(features)].astype(np.float64)
        center = np.partition(sample, len(sample) // 2, axis=0)[len(sample) // 2]
        # Halves cannot overflow when they are subtracted.
        deviations = np.abs(sample / 2 - center / 2)
        if scale == "standard":
            half_scales = _compute_half_std(features, center)
        else:
            typical = np.median(deviations.max(axis=1)) or deviations.max()
            half_scales = np.full(len(center), typical or _compute_half_std(features, center).max())
        return cls(features, center, 0.5 / np.maximum(half_scales, 1e-300))

    @property
    def column_count(self) -> int:
        return len(self.center)

    def project_principal_components(self, runtime: Runtime) -> FeatureSpace:
        """Return the rows projected onto their leading principal components."""
        sample = self._normalize(self.points[_subsample_row_indices(self.points)])
        sample -= sample.mean(axis=0)
        count = min(MAX_PRINCIPAL_COMPONENTS, *sample.shape)
        loadings = np.zeros((self.column_count, MAX_PRINCIPAL_COMPONENTS), np.float32)
        with ThreadBound(1):  # BLAS rounds differently for each number of threads.
            loadings[:, :count] = _compute_principal_directions(sample, count)
        axes = self._select_axes(np.arange(self.column_count))
        scores = _core.project_rows(self.points, axes, loadings, runtime)
        scores = np.ascontiguousarray(scores.reshape(-1, MAX_PRINCIPAL_COMPONENTS)[:, :count])
        return FeatureSpace(scores, np.zeros(count), np.ones(count))

    def compute_leaf_order(self, groups: int, runtime: Runtime) -> Indices:
        """Return a row order whose `groups` equal ranges are the leaves of a balanced tree."""
        columns = np.arange(self.column_count)
        if self.column_count > MAX_TREE_COLUMNS:
            variances = self._normalize(self.points[_subsample_row_indices(self.points)]).var(
                axis=0
            )
            columns = np.sort(np.argsort(-variances, kind="stable")[:MAX_TREE_COLUMNS])
        return _core.tree_order(self.points, self._select_axes(columns), groups, runtime)

    def compute_kmeans_labels(self, groups: int, runtime: Runtime) -> Indices:
        """Return each row's k-means label, with centers initialized from the tree's groups."""
        reduced = (
            self.project_principal_components(runtime)
            if self.column_count > MAX_TREE_COLUMNS
            else self
        )
        order = reduced.compute_leaf_order(groups, runtime)
        training_size = max(groups * _TRAINING_ROWS_PER_GROUP, _SAMPLE_ROWS)
        positions = np.arange(0, len(order), max(1, len(order) // training_size))
        labels = (
            np.searchsorted(
                compute_equal_group_offsets(len(order), groups), positions, side="right"
            )
            - 1
        )
        axes = self._select_axes(np.arange(self.column_count))
        return _core.kmeans_labels(self.points, axes, order[positions], labels, groups, runtime)

    def _select_axes(self, columns: Array) -> tuple[Indices, Floats, Floats]:
        """Return the indices, centers and factors of `columns`, as the core takes them."""
        return columns.astype(np.int64, copy=False), self.center[columns], self.factor[columns]

    def _normalize(self, rows: Array) -> Floats:
        with np.errstate(over="ignore"):
            coordinates: Floats = np.clip((rows - self.center) * self.factor, -1e15, 1e15)
        return coordinates


def compute_equal_group_offsets(row_count: int, group_count: int) -> Indices:
    """Return the start offsets of near-equal groups, larger ones first, then `row_count`."""
    indices = np.arange(group_count + 1, dtype=np.int64)
    bounds: Indices = indices * (row_count // group_count) + np.minimum(
        indices, row_count % group_count
    )
    return bounds


def _iter_row_slices(table: Array) -> Iterator[slice]:
    step = max(1, _CHUNK_ENTRIES // table.shape[1])
    return (slice(start, start + step) for start in range(0, len(table), step))


def select_spaced_rows(row_count: int, count: int) -> Indices:
    """Return up to `count` deterministic row indices. Golden-ratio steps avoid any periodicity."""
    if row_count <= count:
        return np.arange(row_count)
    return np.sort((np.arange(count) * 0.6180339887498949 % 1 * row_count).astype(np.int64))


def _subsample_row_indices(table: Array) -> Indices:
    return select_spaced_rows(
        len(table), min(_SAMPLE_ROWS, max(16, _SAMPLE_ENTRIES // table.shape[1]))
    )


def _compute_half_std(table: Array, center: Floats) -> Floats:
    """Return half of each column's standard deviation, without overflow or underflow."""
    max_deviation = np.zeros(len(center))
    for rows in _iter_row_slices(table):
        max_deviation = np.maximum(max_deviation, np.abs(table[rows] / 2 - center / 2).max(axis=0))
    sums, squares = np.zeros((2, len(center)))
    for rows in _iter_row_slices(table):
        scaled = (table[rows] / 2 - center / 2) / np.where(max_deviation > 0, max_deviation, 1)
        sums += scaled.sum(axis=0)
        squares += np.square(scaled).sum(axis=0)
    variances = np.maximum(squares / len(table) - (sums / len(table)) ** 2, 0)
    # A constant column is all zeros once centred, whatever it is divided by.
    deviations: Floats = max_deviation * np.sqrt(variances)
    return np.where(deviations > 0, deviations, deviations.max() or 1.0)


def _rank_columns(table: Array) -> Array:
    """Return each column's ranks, doubled, with ties averaged."""
    ranks = np.empty(table.shape, np.float32 if len(table) <= 2**22 else np.float64)
    for index in range(table.shape[1]):
        column = np.ascontiguousarray(table[:, index])
        order = np.argsort(column)
        column = column[order]
        edges = np.flatnonzero(np.concatenate([[True], column[1:] != column[:-1], [True]]))
        ranks[order, index] = np.repeat(edges[1:] + edges[:-1], np.diff(edges))
    return ranks


def _compute_principal_directions(sample: Floats, count: int) -> Floats:
    """Return directions as columns, by subspace iteration (Halko, Martinsson and Tropp)."""
    if sample.shape[1] <= 128:
        return np.linalg.eigh(sample.T @ sample)[1][:, ::-1][:, :count]
    if len(sample) <= 2 * MAX_PRINCIPAL_COMPONENTS:
        # With fewer rows than basis vectors, use the Gram matrix: directions are combinations of
        # rows.
        squares, weights = np.linalg.eigh(sample @ sample.T)
        squares, weights = squares[::-1][:count], weights[:, ::-1][:, :count]
        # A direction in which the rows differ only by rounding is left at zero.
        lengths = np.sqrt(np.where(squares > 1e-14 * squares[0], squares, np.inf))
        directions: Floats = sample.T @ (weights / lengths)
        return directions
    basis = np.random.default_rng(0).standard_normal((sample.shape[1], 2 * count))
    for _ in range(3):
        basis = np.linalg.qr(sample.T @ (sample @ basis))[0]
    return basis @ _compute_principal_directions(sample @ basis, count)


class PermutedSample:
    """A sample, permuted into the order in which a sampler indexes its rows."""

    def __init__(self, rows: Rows, order: Indices | None = None) -> None:
        self.rows = rows
        # The row index at each position, or None for the identity permutation.
        self.order = order

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        return tuple(map(self.permute, self.rows.arrays))

    def permute(self, by_row: Array) -> Array:
        """Apply the permutation to an array with one entry per row."""
        return by_row if self.order is None else by_row.take(self.order, axis=0)

    def find_positions(self, rows: Indices) -> Indices:
        """Return the positions of a few `rows`, which must be distinct and increasing."""
        if self.order is None:
            return rows
        positions = np.flatnonzero(np.isin(self.order, rows))
        return positions[np.argsort(self.order[positions])]

    def to_input_indices(self, positions: Indices) -> Indices:
        """Return the input row indices of the rows at `positions`."""
        return self.rows.to_input_indices(
            positions if self.order is None else self.order[positions]
        )


class SortedSample(PermutedSample):
    """One numeric column in increasing order."""

    def __init__(self, rows: Rows, runtime: Runtime) -> None:
        self.rows, self._runtime = rows, runtime

    @property
    def order(self) -> Indices:  # type: ignore[override]
        return self.rows.get_sort_order(self.rows.arrays[0], self._runtime)

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        # Sorting the values alone is far cheaper, if the order will not be needed.
        if self.rows.is_simple_sample:
            return (self.rows.get_sorted_values(self._runtime),)
        return (self.permute(self.rows.arrays[0]),)

    def find_positions(self, rows: Indices) -> Indices:
        if not self.rows.is_simple_sample:
            return super().find_positions(rows)
        # Computing `order` would need a second sort. It is stable, so ties keep their input order.
        column = self.rows.arrays[0].ravel()
        earlier_ties = [np.count_nonzero(column[:row] == column[row]) for row in rows.tolist()]
        below = self.arrays[0].ravel().searchsorted(column[rows])
        return np.asarray(below + np.array(earlier_ties, np.int64))


def is_same_order(first: PermutedSample, second: PermutedSample) -> bool:
    """Return whether two permutations of one sample are known to be identical."""
    return first is second or (isinstance(first, SortedSample) and isinstance(second, SortedSample))


def translate_positions(
    positions: Indices, source: PermutedSample, target: PermutedSample
) -> Indices:
    """Map a few `positions` in `source` to the positions of the same rows in `target`."""
    if is_same_order(source, target):
        return positions
    rows, inverse = np.unique(
        positions if source.order is None else source.order[positions], return_inverse=True
    )
    return target.find_positions(rows)[inverse].reshape(positions.shape)


def order_rows(
    rows: Rows, scale: str, rng: np.random.Generator, runtime: Runtime
) -> PermutedSample:
    """Permute a sample so that contiguous ranges of any length hold similar rows."""
    if rows.is_one_column:
        return SortedSample(rows, runtime)
    features = rows.build_features()
    if features is None:
        return shuffle_rows(rows, rng)
    if features.shape[1] == 1:
        return PermutedSample(rows, rows.get_sort_order(features, runtime))
    return PermutedSample(rows, compute_tree_order(features, scale, runtime))


def compute_tree_order(features: Array, scale: str, runtime: Runtime) -> Indices:
    """Return the leaf order of a balanced tree on (n, p) `features`, with at most 2¹⁵ leaves."""
    if features.shape[1] == 1:
        return argsort_stable(features[:, 0], runtime)
    return order_feature_space(FeatureSpace.from_features(features, scale), runtime)


def order_feature_space(space: FeatureSpace, runtime: Runtime) -> Indices:
    """Return the tree order in `space`, on principal components if it has many columns."""
    if space.column_count > MAX_PRINCIPAL_COMPONENTS:
        space = space.project_principal_components(runtime)
    return space.compute_leaf_order(len(space.points), runtime)


def shuffle_rows(rows: Rows, rng: np.random.Generator) -> PermutedSample:
    return PermutedSample(rows, rng.permutation(len(rows)))
