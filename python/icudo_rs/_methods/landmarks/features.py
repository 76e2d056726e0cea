"""Features of all rows, computed in passes that pair each row with a few landmarks.

Whitened linear features of all columns, for tests that use landmarks.

Landmarks approximate a kernel's leading eigenfunctions and miss directions of low variance. A
linear statistic on whitened columns weights all directions equally.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.thread_bound import ThreadBound
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._methods.tiles.pair_kernel import (
    BlockPositions,
    PairKernel,
    make_rectangles,
    sum_tiles,
)


class Features(NamedTuple):
    """Maps a row a to transform × (k(landmarks, a) − centre). The core reads these by name."""

    kernel: PairKernel
    landmarks: Indices
    centre: Floats
    # None for the identity.
    transform: Floats | None = None

    @property
    def width(self) -> int:
        return len(self.landmarks if self.transform is None else self.transform)

    def compute_row_features(
        self, count: int, runtime: Runtime, other: Features | None = None
    ) -> Floats:
        """Return each row's first `count` features and one inner product, as (count + 1, rows).

        The inner product is that of the remaining features with those of `other`, or with
        themselves.
        """
        landmarks = len(self.landmarks) + (len(other.landmarks) if other else 0)
        runtime.add_expected_work(self.kernel.row_count * landmarks)
        return _core.features_by_row(self, count, other, runtime).reshape(-1, count + 1).T

    def sum_segments(self, order: Indices, edges: Indices, runtime: Runtime) -> Floats:
        """Return the feature sums over each segment of `order` between `edges`, one per row."""
        assert self.transform is not None
        sums = sum_kernel(self.kernel, self.landmarks, BlockPositions(order, [edges]), runtime)
        return runtime.matmul(sums - np.diff(edges)[:, None] * self.centre, self.transform.T)


def sum_kernel(
    kernel: PairKernel, query_rows: Indices, positions: BlockPositions, runtime: Runtime
) -> Floats:
    """Return the kernel's sums over each segment of `positions`, as (segments, query rows)."""
    return sum_kernel_product([kernel], query_rows, positions, runtime)


def sum_kernel_product(
    kernels: Sequence[PairKernel],
    query_rows: Indices,
    positions: BlockPositions,
    runtime: Runtime,
    offsets: Sequence[Floats] = (),
) -> Floats:
    """Return `sum_kernel` for the product of `kernels`, each minus the `offsets` of both rows."""
    order, (edges,), counts = positions
    segment_count, row_count = len(edges) - 1, int(edges[-1])
    # Each segment is paired with a separate copy of `query_rows`, appended after all positions.
    extra_count = segment_count * len(query_rows)
    order = np.arange(row_count + extra_count) if order is None else np.pad(order, (0, extra_count))
    order[row_count:] = np.tile(query_rows, segment_count)
    if counts is not None:
        counts = np.concatenate([counts, np.ones(extra_count)])
    query_edges = row_count + len(query_rows) * np.arange(segment_count + 1)
    shapes = make_rectangles(query_edges[:-1], query_edges[1:], edges[:-1], edges[1:])
    by_position = [offset[order] for offset in offsets]
    extended = BlockPositions(order, counts=counts)
    sums = sum_tiles(kernels, shapes, extended, runtime, offsets=by_position)
    return sums.between[0, row_count:].reshape(segment_count, len(query_rows)).copy()


def sum_outer_products(
    x: Features,
    y: Features,
    order: Indices,
    runtime: Runtime,
    *,
    bins: int = 1,
    counts: Floats | None = None,
) -> Floats:
    """Return the sums of outer products of `x` and `y` features, for each pair of bins.

    `order` is split into `bins` equal segments, and the rows of two segments are matched by
    position. Each row's features are followed by 1 and by their squared norm.
    """
    runtime.add_expected_work(len(order) * (len(x.landmarks) + len(y.landmarks)))
    sums = _core.feature_outer_sums(x, y, order, bins, counts, runtime)
    return sums.reshape(bins, bins, x.width + 2, y.width + 2)


# More columns are first projected at random. The Cholesky factor costs the cube of this.
_MAX_COLUMNS = 1024
# Rows per column that estimate the covariance, and the ridge added to the correlation matrix.
_ROWS_PER_COLUMN, _MIN_ROWS, _RIDGE = 4, 1024, 1e-6


def take_rows(tables: list[Array], indices: Indices) -> Floats:
    """Return the rows at `indices` of the stacked `tables`, in that order, as float64."""
    rows, start = np.empty((len(indices), tables[0].shape[1])), 0
    for table in tables:
        selected = (start <= indices) & (indices < start + len(table))
        rows[selected] = table.take(indices[selected] - start, axis=0)
        start += len(table)
    return rows


def fit_whitening(
    tables: list[Array], max_features: int, rng: np.random.Generator, runtime: Runtime
) -> tuple[Floats, Floats]:
    """Return `mean` and `weights` such that `weights @ (row - mean)` has about unit covariance.

    Both come from random rows of the stacked `tables`, so no permutation changes their law. With
    fewer features than columns, each feature is a random combination of all whitened columns.
    """
    row_count, column_count = sum(map(len, tables)), tables[0].shape[1]
    width = min(column_count, _MAX_COLUMNS, row_count // _ROWS_PER_COLUMN)
    size = min(max(_ROWS_PER_COLUMN * width, _MIN_ROWS), row_count)
    rows = take_rows(tables, rng.choice(row_count, size, replace=False))
    # Subtracting a row first makes constant columns exactly 0.
    origin = rows[0].copy()
    rows -= origin
    mean = rows.mean(axis=0)
    rows -= mean
    deviations = np.abs(rows).mean(axis=0)
    is_used = np.isfinite(deviations) & (deviations > np.finfo(np.float64).tiny)
    factors = is_used / np.where(is_used, deviations, 1.0)
    rows = np.where(is_used, rows * factors, 0.0)
    projection = None
    if width < column_count:
        projection = rng.normal(0, column_count**-0.5, (width, column_count))
        rows = runtime.matmul(rows, projection.T)
    covariance = runtime.matmul(rows.T, rows) / size + _RIDGE * np.eye(width)
    mixing = np.eye(width)
    if max_features < width:
        mixing = rng.normal(0, width**-0.5, (width, max_features))
    # LAPACK rounds differently for each number of threads.
    with ThreadBound(1):
        weights = np.linalg.solve(np.linalg.cholesky(covariance).T, mixing).T
    if projection is not None:
        weights = runtime.matmul(weights, projection)
    return np.where(is_used, origin + mean, 0.0), np.ascontiguousarray(weights * factors)


def sum_rows(tables: list[Array], mean: Floats, order: Indices, edges: Indices) -> Floats:
    """Return the sum of `row - mean` over each segment of `order` between `edges`."""
    segments = np.split(order, edges[1:-1])
    return np.array([(take_rows(tables, indices) - mean).sum(axis=0) for indices in segments])
