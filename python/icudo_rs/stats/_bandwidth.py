"""Validates kernel names and bandwidths, and computes the median-distance bandwidth."""

from collections.abc import Sequence
from typing import Final

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats
from icudo_rs._input.rows import Rows
from icudo_rs._input.scaling import pool_weights
from icudo_rs._methods.tiles.pair_kernel import BANDWIDTH_KERNELS, bind_pair_kernel, require_finite

KERNELS = (*BANDWIDTH_KERNELS, "polynomial")
# The median uses all rows up to _MAX_EXACT_ROWS, and _SUBSAMPLE_ROWS of them beyond that.
_MAX_EXACT_ROWS, _SUBSAMPLE_ROWS = 2048, 1024
_SIDES: Final = ("left", "right")


def check_bandwidth(kernel: str, bandwidth: object) -> float | None:
    """Return the numeric `bandwidth`, or None for "median"."""
    if isinstance(bandwidth, str):
        if bandwidth != "median":
            raise ValueError(f"bandwidth must be 'median' or a positive number, not {bandwidth!r}")
        return None
    if kernel not in BANDWIDTH_KERNELS:
        raise ValueError(f"{kernel!r} has no bandwidth; leave bandwidth out, or rescale the data")
    return checks.parse_real(bandwidth, "bandwidth", 0, above=True)


def choose_bandwidth(
    kernel: str,
    bandwidth: float | None,
    samples: Sequence[Rows],
    runtime: Runtime,
    array_index: int = 0,
) -> float | None:
    """Return `bandwidth` if it is set, else the median distance if `kernel` takes a bandwidth."""
    if bandwidth is not None or kernel not in BANDWIDTH_KERNELS:
        return bandwidth
    return compute_median_distance(samples, runtime, array_index)


def broadcast_to_pair(value: object, name: str) -> tuple[object, object]:
    """Return `value` as a pair for x and y, repeating a single value."""
    if not isinstance(value, tuple | list) and not (isinstance(value, np.ndarray) and value.ndim):
        return value, value
    if len(value) != 2:
        raise ValueError(f"{name} must be one value or a pair for x and y, not {len(value)} values")
    return value[0], value[1]


def check_kernel_pair(kernel: object, bandwidth: object) -> tuple[list[str], list[float | None]]:
    """Return the validated kernel names and bandwidths of x and y."""
    kernels = [
        checks.parse_choice(name, "kernel", KERNELS) for name in broadcast_to_pair(kernel, "kernel")
    ]
    bandwidths = [
        # None is how a result shows the bandwidth of a kernel that has none.
        None if width is None and name not in BANDWIDTH_KERNELS else check_bandwidth(name, width)
        for name, width in zip(kernels, broadcast_to_pair(bandwidth, "bandwidth"), strict=True)
    ]
    return kernels, bandwidths


def compute_median_distance(
    samples: Sequence[Rows], runtime: Runtime, array_index: int = 0
) -> float:
    """Return the median distance of the pooled rows, independently of their order.

    With `weights`, a pair of distinct rows has the product of their weights. If the median is 0,
    return the median of the positive distances, or 1 if there are none.
    """
    tables, pooled_count = (
        [sample.arrays[array_index] for sample in samples],
        sum(sample.size for sample in samples),
    )
    subsample_size, weights = (
        pooled_count if pooled_count <= _MAX_EXACT_ROWS else _SUBSAMPLE_ROWS,
        pool_weights(samples),
    )
    is_weighted = any(sample.weights is not None for sample in samples)
    if weights is None or (is_weighted and subsample_size == pooled_count):
        rows = _core.rows_by_key(tables, subsample_size, runtime)
    else:
        # The rows that the core would choose if each were repeated in proportion to its weight.
        order, total = np.argsort(_compute_row_keys(tables, runtime)), int(weights.sum())
        ranks = [(2 * index + 1) * total // (2 * subsample_size) for index in range(subsample_size)]
        rows = order[np.searchsorted(weights[order].cumsum(), ranks, "right")]
    pair_weights = None
    if weights is not None and is_weighted:
        # A row that was selected several times forms no pair with itself.
        rows, multiplicities = np.unique(rows, return_counts=True)
        row_weights = (weights[rows] if subsample_size == pooled_count else multiplicities).astype(
            np.float64
        )
        pair_weights = np.outer(row_weights, row_weights)[~np.tri(len(rows), dtype=bool)]
    # The scale is a power of two, so it does not matter that it depends on the order.
    pairs = bind_pair_kernel(samples, "euclidean", part=array_index)
    distances = pairs.compute_condensed(rows, runtime)
    median = _compute_median(distances, pair_weights)
    if median == 0:
        positive = distances > 0
        pair_weights = None if pair_weights is None else pair_weights[positive]
        median = _compute_median(distances[positive], pair_weights)
    if median == 0 and subsample_size < pooled_count:
        # The subsample is constant, so most positive distances are from its value to another row.
        keys = _compute_row_keys(tables, runtime)
        other_rows = np.flatnonzero(keys != keys[rows[0]])
        distances = pairs.compute_matrix(rows[:1], other_rows, runtime)[0]
        median = _compute_median(distances, None if weights is None else weights[other_rows])
    if median == 0:
        return 1.0
    return float(require_finite(np.array(median * pairs.value_scale)))


def _compute_row_keys(tables: Sequence[Array], runtime: Runtime) -> Array:
    return np.concatenate([_core.row_keys([table], runtime) for table in tables])


def _compute_median(values: Floats, weights: Array | None) -> float:
    """Return the median. Without `weights`, partitions `values` in place, which is faster."""
    if len(values) == 0:
        return 0.0
    if weights is not None:
        return _compute_weighted_median(values, weights)
    middle = len(values) // 2
    values.partition(middle)
    lower_middle = values[middle] if len(values) % 2 else values[values[:middle].argmax()]
    return (float(lower_middle) + float(values[middle])) / 2


def _compute_weighted_median(distances: Floats, weights: Array) -> float:
    """Return the midpoint of the distances at which the cumulative weight reaches half."""
    # Non-negative floats are ordered as their bits are, so only the central buckets need a sort.
    buckets = distances.view(np.uint64) << np.uint64(1) >> np.uint64(48)
    cumulative = np.bincount(buckets.view(np.int64), weights).cumsum()
    half = cumulative[-1] / 2
    first, last = (int(cumulative.searchsorted(half, side)) for side in _SIDES)
    central = np.flatnonzero((first <= buckets) & (buckets <= last))
    central = central[np.argsort(distances[central])]
    cumulative = (cumulative[first - 1] if first else 0) + weights[central].cumsum()
    middles = central.take([cumulative.searchsorted(half, side) for side in _SIDES], mode="clip")
    return float(distances[middles].sum()) / 2
