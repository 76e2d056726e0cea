"""A pairwise kernel bound to its data, as the core's tiles evaluate it."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._input.numeric import is_all_finite
from icudo_rs._input.rows import Rows

BANDWIDTH_KERNELS = ("gaussian", "laplace", "imq")
# The power of the data's unit in which each metric is measured.
_METRIC_POWERS = {"euclidean": 1, "cityblock": 1, "sqeuclidean": 2}
METRICS = {*_METRIC_POWERS, "cosine"}
# Nominal single-core time of one pair and of each of its columns, with 512-bit vectors.
_PAIR_SECONDS, _COLUMN_SECONDS = 7e-10, 3.2e-11
_SLOWDOWNS = {"avx512": 1.0, "avx2": 4.0}
_NARROW_SLOWDOWN = 6.0
# Narrower rows gain nothing from float32, and the core does not pack wider ones.
_FLOAT32_COLUMNS = range(64, 2**14 + 1)
# By the number of channels: where the core's totals hold the product of each two.
_PRODUCT_INDICES = {k: k + np.array([[0, 2, 4], [2, 1, 0], [4, 0, 3]])[:k, :k] for k in (1, 2, 3)}


@dataclass(frozen=True, eq=False)
class PairKernel:
    """The rows of `tables` are numbered as if stacked. The core reads these fields by name."""

    name: str
    tables: Sequence[Array]
    # A power of two that rows are multiplied by, to keep squares far from overflow.
    scale: float = 1.0
    rate: float = 1.0
    scores: Array | None = None
    # What the core's values must be multiplied by to undo `scale`.
    value_scale: float = 1.0
    # The distance between categories for each categorical column, times `scale`. If there are any,
    # the tables are not Euclidean coordinates.
    gaps: Sequence[float] = ()
    # Whether the core multiplies rows in float32.
    single: bool = False

    @property
    def is_bounded(self) -> bool:
        """Whether values lie between 0 and about 1, so that no row can dominate."""
        return self.scores is None and self.name in (*BANDWIDTH_KERNELS, "cosine")

    @property
    def seconds(self) -> float:
        """The nominal single-core time of one pair."""
        columns = int(self.tables[0].shape[1])
        if self.scores is not None:
            seconds = 1.7 * _PAIR_SECONDS + 4 * _COLUMN_SECONDS * columns
        else:
            seconds = _PAIR_SECONDS + (1 + (self.name == "cityblock")) * _COLUMN_SECONDS * columns
        return seconds * _get_simd_slowdown()

    @property
    def row_count(self) -> int:
        return sum(map(len, self.tables))

    def compute_diagonal(self, rows: Indices | None = None) -> Floats:
        """Return k(a, a) for each of `rows`, or for all rows."""
        if self.is_bounded or self.name in METRICS:
            return np.full(
                self.row_count if rows is None else len(rows), float(self.name not in METRICS)
            )
        tables = self.tables if self.scores is None else [self.scores]
        with np.errstate(over="ignore"):
            squared_norms = np.concatenate(
                [np.einsum("ij,ij->i", t, t, dtype=float) for t in tables]
            )
            squared_norms = squared_norms if rows is None else squared_norms[rows]
            if self.scores is None:
                return np.asarray((1 + self.rate * squared_norms) ** 3)
            slope = self.rate * (2 if self.name == "gaussian" else 1)
            return np.asarray(
                squared_norms / self.scale / self.scale + slope * self.scores.shape[1]
            )

    def to_float32(self) -> PairKernel:
        """Return a copy that multiplies in float32, if the column count makes that faster."""
        return replace(self, single=is_faster_in_float32(self.tables[0], self.gaps))

    def compute_matrix(self, rows: Indices, columns: Indices, runtime: Runtime) -> Floats:
        """Return the kernel matrix between two arrays of stacked row indices."""
        values = np.empty((len(rows), len(columns)))
        _core.tile_values(self, rows, columns, values.reshape(-1), runtime)
        return require_finite(values)

    def compute_condensed(self, rows: Indices, runtime: Runtime) -> Floats:
        """Return the upper triangle of the kernel matrix, flattened. It may hold overflows."""
        values = np.empty(len(rows) * (len(rows) - 1) // 2)
        _core.tile_values(self, rows, None, values, runtime)
        return values


def _get_simd_slowdown() -> float:
    return _SLOWDOWNS.get(_core.simd_level(), _NARROW_SLOWDOWN)


def predict_multiply_seconds() -> float:
    """Return the nominal single-core time of one multiply-add in a matrix product."""
    return _COLUMN_SECONDS * _get_simd_slowdown()


def make_pair_kernel(
    name: str,
    tables: Sequence[Array],
    bandwidth: float | None = None,
    scores: Array | None = None,
    gaps: Sequence[float] = (),
) -> PairKernel:
    """Return a metric, a kernel, or with `scores` its Stein kernel, on (n, p) float arrays."""
    if gaps:
        kernel = make_pair_kernel(name, tables, bandwidth, scores)
        return replace(kernel, gaps=[distance * kernel.scale for distance in gaps])
    if name == "cosine":
        return PairKernel(name, tables, rate=0.5)
    if name == "polynomial":
        return PairKernel(name, tables, rate=1 / tables[0].shape[1])
    if bandwidth is None:
        scale = choose_scale(tables)
        return PairKernel(
            name, tables, scale, value_scale=math.prod([1 / scale] * _METRIC_POWERS[name])
        )
    scale = _compute_binary_scale(bandwidth)
    width = bandwidth * scale
    rate = {"gaussian": 0.5 / width**2, "laplace": 1 / width, "imq": 1 / width**2}[name]
    return PairKernel(name, tables, scale, rate, scores, 1.0 if scores is None else scale * scale)


def is_faster_in_float32(table: Array, gaps: Sequence[float]) -> bool:
    """Return whether `table` has a numeric column count at which float32 is faster."""
    return table.shape[1] - len(gaps) in _FLOAT32_COLUMNS


def bind_pair_kernel(
    samples: Sequence[Rows], name: str, bandwidth: float | None = None, part: int = 0
) -> PairKernel:
    """Return the kernel `name` on array `part` of the pooled `samples`."""
    tables = [rows.arrays[part] for rows in samples]
    return make_pair_kernel(name, tables, bandwidth, gaps=samples[0].get_category_distances(part))


def choose_scale(tables: Sequence[Array]) -> float:
    """Return a scale from the widest column range in 64 rows, or in all rows if that is 0."""
    return _compute_binary_scale(
        _core.widest_range(tables, 64) or _core.widest_range(tables, sys.maxsize)
    )


def _compute_binary_scale(length: float) -> float:
    """Return the power of two that brings `length` near 1, or 1 if `length` is moderate."""
    exponent = math.frexp(length)[1] if math.isfinite(length) else 1000
    return 1.0 if abs(exponent) < 30 else math.ldexp(1.0, -max(min(exponent, 1000), -1000))


def require_finite(values: Floats) -> Floats:
    """Return `values`, or raise ValueError if any has overflowed."""
    if not is_all_finite(values):
        raise ValueError(
            "the distances or kernel values overflow; rescale the data, or remove their "
            "extreme rows"
        )
    return values


class BlockPositions(NamedTuple):
    """Rows laid out sample by sample, and within a sample block by block."""

    # The row at each position, numbered as if the samples were stacked; None for all in order.
    order: Indices | None
    # For each sample, the positions at which its blocks begin and the last ends.
    edges: Sequence[Indices] = ()
    # The multiplicity of each position, or None for 1. Copies of a row pair with each other, so a
    # value of at most 1 acts as a weight.
    counts: Floats | None = None


class TileSums(NamedTuple):
    """Sums of one kernel, of it and its raw values, or of the three products ab, aa and bb."""

    # (channels, positions): sums over each position's triangles, and over its other rectangles.
    within: Floats
    between: Floats
    # (rectangles, channels) and (rectangles, channels, channels): values, and their products.
    totals: Floats
    products: Floats
    pair_count: int


def make_rectangles(top: Indices, bottom: Indices, left: Indices, right: Indices) -> Indices:
    """Return the bounds as an (n, 4) array, in the core's layout."""
    return np.array([top, bottom, left, right], dtype=np.int64).T


def make_triangles(edges: Indices) -> Indices:
    """Return the rectangles that hold the pairs within each segment between `edges`."""
    return make_rectangles(edges[:-1], edges[1:], edges[:-1], edges[1:])


def sum_tiles(
    kernels: Sequence[PairKernel],
    shapes: Indices,
    positions: BlockPositions,
    runtime: Runtime,
    *,
    offsets: Sequence[Floats] = (),
    squares: bool = False,
) -> TileSums:
    """Sum one kernel, or the product of two less their `offsets`, over rectangles.

    `squares` adds channels: each factor's square, or a single kernel's raw values.
    """
    flat, (order, _, counts) = shapes.ravel(), positions
    pairs = _core.count_pairs(flat)
    runtime.add_expected_work(pairs)
    within, between, totals = _core.tile_sums(
        kernels, offsets, squares, order, counts, flat, runtime
    )
    channels = len(kernels) + 1 if squares else 1
    totals = totals.reshape(len(shapes), 3 * channels - 1)
    require_finite(totals[:, :channels])
    return TileSums(
        within.reshape(channels, -1),
        between.reshape(channels, -1),
        totals[:, :channels],
        totals.take(_PRODUCT_INDICES[channels], axis=1),
        pairs,
    )
