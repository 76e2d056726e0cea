"""Splits two samples of clustered or serial rows into the bins that a test permutes.

Bins hold whole clusters, and are drawn independently of the values. A cluster with rows in one
sample may move to the other. One with rows in both may swap them, as in a paired test. The blocks
of a series are its clusters.

Splits two samples into the bins that a test permutes.

Bins are drawn independently of the values, and each is thinned separately. They are therefore
exchangeable under the null, and the level is exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Indices
from icudo_rs._designs.design import bisect_largest
from icudo_rs._designs.ordering import FeatureSpace, compute_tree_order, order_feature_space
from icudo_rs._methods.tiles.block_partition import draw_shuffled_indices


def make_cluster_bins(
    unit_ids: Sequence[Indices], is_series: Sequence[bool], max_rows: int, rng: np.random.Generator
) -> Bins:
    """Return random bins of whole clusters, thinned to at most `max_rows` rows in total."""
    # Side 0 is the smaller sample.
    clusters = np.concatenate(unit_ids)
    sample_sides = (0, 1) if len(unit_ids[0]) <= len(unit_ids[1]) else (1, 0)
    sides = np.repeat(sample_sides, list(map(len, unit_ids)))
    half_sizes = np.bincount(2 * clusters + sides, minlength=2 * clusters.max() + 2).reshape(-1, 2)
    # In random order: the clusters of each side alone, and those of both.
    kinds = (half_sizes > 0) @ [1, 2]
    members = [rng.permutation(np.flatnonzero(kinds == kind)) for kind in (1, 2, 3)]
    counts = np.array(list(map(len, members)))
    if (counts @ [1, 1, 2]) > max_rows:
        cap = bisect_largest(1, max_rows, lambda n: np.minimum(counts, n) @ [1, 1, 2] <= max_rows)
        members, counts = [ids[:cap] for ids in members], np.minimum(counts, cap)

    size = int(max(min(counts[:2].sum() // TARGET_BIN_COUNT, counts[:2].min() // MIN_BIN_COUNT), 1))
    size = 1 if any(is_series) else size
    # A side with much smaller clusters gets more of them in a bin, so bins have similar row counts.
    mean_rows = np.array(
        [half_sizes[members[s], s].sum() / max(counts[s], 1) for s in (0, 1)]
    ).clip(1)
    multiples = np.minimum(mean_rows.max() // mean_rows, counts[:2] // (size * MIN_BIN_COUNT)).clip(
        1
    )
    sizes = [1 if is_series[sample_sides[s]] else size * int(multiples[s]) for s in (0, 1)]
    small_bin_count, large_bin_count = (
        min(int(counts[s]) // sizes[s], MAX_BIN_COUNT) for s in (0, 1)
    )
    shared_bin_count = min(int(counts[2]), TARGET_BIN_COUNT)
    remainder_group = small_bin_count + large_bin_count + 2 * shared_bin_count
    groups = np.full(half_sizes.shape, -1)
    for side, (first, bin_count) in enumerate(
        [(0, small_bin_count), (small_bin_count, large_bin_count)]
    ):
        bin_indices = np.arange(counts[side]) // sizes[side]
        groups[members[side], side] = np.where(
            bin_indices < bin_count, first + bin_indices, remainder_group + side
        )
    groups[members[2]] = (
        small_bin_count
        + large_bin_count
        + 2 * (np.arange(counts[2]) % TARGET_BIN_COUNT)[:, None]
        + [0, 1]
    )

    rows = _subsample_halves(
        2 * clusters + sides, np.where(groups < 0, 0, half_sizes).ravel(), max_rows, rng
    )
    row_groups = groups[clusters[rows], sides[rows]]
    edges = np.append(0, np.bincount(row_groups, minlength=remainder_group + 2).cumsum())
    large_size = int(sides[rows].sum())
    order = rows[np.argsort(row_groups.astype(np.int16), kind="stable")]
    # Pairs within a cluster, or in adjacent blocks of a series, are dependent and are masked.
    pair_mask = np.ones((remainder_group + 3, remainder_group + 3))
    block_ids = np.unique(clusters[np.repeat(is_series, list(map(len, unit_ids)))])
    for lag, ids in enumerate([np.arange(len(groups)), block_ids[block_ids + 1 < len(groups)]]):
        left, right = groups[ids, :, None], groups[ids + lag, None, :]
        pair_mask[left, right] = pair_mask[right, left] = 0.0
    # Drop the last index, which absorbed the group -1 of absent halves.
    pair_mask = pair_mask[:-1, :-1].copy()
    if edges[-1] - edges[-2] > edges[-2] and large_bin_count == MAX_BIN_COUNT:
        # The remainder of a much larger sample holds most of its pairs, and few are dependent.
        pair_mask[-1, -1] = 1.0
    row_counts = len(rows) - large_size, large_size
    return Bins(
        order,
        edges,
        size,
        small_bin_count,
        small_bin_count + large_bin_count,
        row_counts,
        shared_bin_count,
        pair_mask=pair_mask,
    )


def _subsample_halves(
    half_ids: Indices, sizes: Indices, max_rows: int, rng: np.random.Generator
) -> Indices:
    """Return random row indices of each cluster half, up to its `sizes` entry and a common cap."""
    if sizes.sum() == len(half_ids) <= max_rows:
        return np.arange(len(half_ids))
    cap = bisect_largest(1, int(sizes.max()), lambda n: np.minimum(sizes, n).sum() <= max_rows)
    rows = rng.permutation(len(half_ids))
    rows = rows[np.argsort(half_ids[rows], kind="stable")]
    ordered = half_ids[rows]
    offsets = np.arange(len(rows)) - np.searchsorted(ordered, ordered)
    return np.asarray(rows[offsets < np.minimum(sizes, cap)[ordered]])


# Target bin counts. Thinning is more efficient in larger bins, so it uses fewer.
TARGET_BIN_COUNT, _THINNED_BIN_COUNT = 64, 32
MIN_BIN_COUNT = 8
# Per sample. The remaining rows of a much larger sample are not permuted.
MAX_BIN_COUNT = 256
# Past this multiple of the smaller sample, more rows of the larger add under 6% of information.
_MAX_SIZE_RATIO = 16
_NORMALIZATION_ROWS = 256


@dataclass(frozen=True)
class Bins:
    """A partition of the stacked rows of two samples into groups.

    In order, the groups are the bins of the smaller sample, those of the larger, both halves of
    each shared bin, and the unpermuted remainders of the smaller and of the larger sample.
    """

    order: Indices
    # The groups' boundaries in `order`. A group may be empty.
    edges: Indices
    # The rows, or the clusters, in a bin.
    bin_size: int
    # The number of bins in the smaller sample, and in both samples.
    small_bin_count: int
    bin_count: int
    # The rows used, of the smaller sample and of the larger.
    row_counts: tuple[int, int]
    # Bins of clusters that have rows in both samples. A permutation may swap their halves.
    shared_bin_count: int = 0
    # Whether each bin was thinned by stratified sampling, which makes its rows dependent.
    is_stratified: bool = False
    # For dependent rows, groups × groups: 1 where the pairs of two groups are used, 0 elsewhere.
    pair_mask: Array | None = None

    @property
    def permutation_length(self) -> int:
        """The length of a permutation: the bins, and the halves of the shared bins."""
        return self.bin_count + 2 * self.shared_bin_count

    def assign_labels(self, permutations: Indices) -> Array:
        """Return permutations × groups: 1 for a group assigned to the smaller sample, else 0."""
        labels, bin_ranks = (
            np.zeros((len(permutations), self.permutation_length + 2)),
            permutations[:, : self.bin_count],
        )
        if self.shared_bin_count:
            bin_ranks, halves = (
                bin_ranks.argsort(axis=1).argsort(axis=1),
                permutations[:, self.bin_count :],
            )
            is_unswapped = halves[:, 0::2] < halves[:, 1::2]
            labels[:, self.bin_count : -2 : 2], labels[:, self.bin_count + 1 : -2 : 2] = (
                is_unswapped,
                ~is_unswapped,
            )
        labels[:, : self.bin_count] = bin_ranks < self.small_bin_count
        labels[:, -2] = 1.0
        return labels

    def subsample(self, max_rows: int) -> Bins | None:
        """Keep evenly spaced rows of each group, up to one cap for all. None if that is 0."""
        sizes = np.diff(self.edges)
        if sizes.sum() <= max_rows:
            return self
        cap = bisect_largest(0, int(sizes.max()), lambda n: np.minimum(sizes, n).sum() <= max_rows)
        if not cap:
            return None
        counts = np.minimum(sizes, cap)
        edges, groups = np.append(0, counts.cumsum()), np.repeat(np.arange(len(sizes)), counts)
        offsets = (np.arange(edges[-1]) - edges[groups]) * sizes[groups] // counts[groups]
        order = self.order[self.edges[groups] + offsets] if len(self.order) else self.order
        return replace(self, order=order, edges=edges, bin_size=min(self.bin_size, cap))


def plan_bins(small_size: int, large_size: int) -> Bins:
    """Return bins that retain all rows of samples of these sizes, with an empty `order`."""
    bin_size = _choose_bin_size(small_size, large_size, TARGET_BIN_COUNT)
    small_bin_count, large_bin_count = (
        small_size // bin_size,
        min(large_size // bin_size, MAX_BIN_COUNT),
    )
    return _make_equal_bins(
        np.zeros(0, np.int64),
        bin_size,
        small_bin_count,
        small_bin_count + large_bin_count,
        (small_size, large_size),
    )


def make_bins(
    tables: Sequence[Array], max_rows: int, rng: np.random.Generator, runtime: Runtime
) -> Bins:
    """Return random bins of the two `tables`, thinned to at most `max_rows` rows in total."""
    sides = (0, 1) if len(tables[0]) <= len(tables[1]) else (1, 0)
    small_size, large_size = (len(tables[side]) for side in sides)
    large_size = min(large_size, max(_MAX_SIZE_RATIO * small_size, max_rows - small_size))
    bin_size = _choose_bin_size(small_size, large_size, _THINNED_BIN_COUNT)
    retained_size = max_rows // (small_size // bin_size + large_size // bin_size)
    if small_size + large_size > max_rows and min(retained_size, bin_size) < 2:
        # Stratified thinning needs 2 rows per bin, so take a simple random subsample.
        small_size = min(small_size, max_rows // 2)
        large_size = min(large_size, max_rows - small_size)
    first, second = (
        draw_shuffled_indices(len(tables[side]), rows, 1, rng, runtime) + side * len(tables[0])
        for side, rows in zip(sides, (small_size, large_size), strict=True)
    )
    if small_size + large_size <= max_rows:
        bins = plan_bins(small_size, large_size)
        small_end, large_end = (
            bins.small_bin_count * bins.bin_size,
            (bins.bin_count - bins.small_bin_count) * bins.bin_size,
        )
        order = np.concatenate(
            [first[:small_end], second[:large_end], first[small_end:], second[large_end:]]
        )
        return replace(bins, order=order)

    retained_size, selected = min(retained_size, bin_size), []
    stratum_edges = np.arange(retained_size + 1) * bin_size // retained_size
    bins_by_sample = [
        (side, rows[: len(rows) // bin_size * bin_size].reshape(-1, bin_size))
        for side, rows in zip(sides, (first, second), strict=True)
    ]
    sort_bin = _make_bin_sorter(tables, bins_by_sample, runtime)
    for side, sample_bins in bins_by_sample:
        for members in sample_bins:
            points = tables[side].take(members - side * len(tables[0]), axis=0)
            chosen = rng.integers(stratum_edges[:-1], stratum_edges[1:])
            selected.append(members[sort_bin(points)[chosen]])
    small_bin_count, bin_count = small_size // bin_size, len(selected)
    row_counts = (small_bin_count * retained_size, (bin_count - small_bin_count) * retained_size)
    return replace(
        _make_equal_bins(
            np.concatenate(selected), retained_size, small_bin_count, bin_count, row_counts
        ),
        is_stratified=True,
    )


def _make_bin_sorter(
    tables: Sequence[Array], bins_by_sample: Sequence[tuple[int, Indices]], runtime: Runtime
) -> Callable[[Array], Indices]:
    """Return a function that orders a bin's rows spatially.

    All bins use one center and scale, to which they contribute equally.
    """
    if tables[0].shape[1] == 1:
        return lambda points: compute_tree_order(points, "none", runtime)
    rows_per_bin = max(_NORMALIZATION_ROWS // sum(len(bins) for _, bins in bins_by_sample), 1)
    subsamples = [
        tables[side][bins[:, :rows_per_bin].ravel() - side * len(tables[0])]
        for side, bins in bins_by_sample
    ]
    space = FeatureSpace.from_features(np.concatenate(subsamples), "none")
    return lambda points: order_feature_space(replace(space, points=points), runtime)


def _make_equal_bins(
    order: Indices, bin_size: int, small_bin_count: int, bin_count: int, row_counts: tuple[int, int]
) -> Bins:
    remainder_edges = [(bin_count - small_bin_count) * bin_size + row_counts[0], sum(row_counts)]
    edges = np.concatenate([np.arange(bin_count + 1) * bin_size, remainder_edges])
    return Bins(order, edges, bin_size, small_bin_count, bin_count, row_counts)


def _choose_bin_size(small_size: int, large_size: int, target_bin_count: int) -> int:
    return max(min((small_size + large_size) // target_bin_count, small_size // MIN_BIN_COUNT), 1)
