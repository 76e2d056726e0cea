"""Partitions of a sample into groups of similar rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Indices, NanPolicy
from icudo_rs._designs.ordering import (
    SCALES,
    FeatureSpace,
    PermutedSample,
    compute_equal_group_offsets,
    order_rows,
)
from icudo_rs._input.read import read_samples
from icudo_rs._input.row_options import count_rows
from icudo_rs._input.rows import Rows

PARTITION_METHODS = ("auto", "sort", "tree", "pca", "kmeans")


@dataclass(frozen=True, eq=False)
class GroupedSample:
    """A sample permuted so that each group is a contiguous range of rows."""

    permuted: PermutedSample
    # The number of equal-sized groups, or each group's start offset followed by the row count. Rows
    # are repeated according to `counts`.
    runs: int | Indices

    def get_offsets(self) -> Indices:
        """Return each group's start offset, followed by the row count."""
        if isinstance(self.runs, int):
            return compute_equal_group_offsets(len(self.permuted.rows), self.runs)
        return self.runs


def group_by_labels(rows: Rows, labels: Indices, group_count: int) -> GroupedSample:
    """Group `rows` by `labels`, which lie in range(group_count)."""
    bounds = np.concatenate([[0], np.cumsum(np.bincount(labels, rows.counts, group_count))])
    # NumPy sorts 16-bit keys by radix.
    keys = labels.astype(np.uint16) if group_count <= 2**16 else labels
    return GroupedSample(
        PermutedSample(rows, np.argsort(keys, kind="stable")), bounds.astype(np.int64)
    )


def make_grouper(
    rows: Rows, method: str, scale: str, rng: np.random.Generator, runtime: Runtime, option: str
) -> Callable[[int], GroupedSample]:
    """Return a function from a group count to a partition. `option` names `method` in errors."""
    columns = rows.count_features()
    if columns == 0 and method != "auto":
        raise ValueError(
            f"{option}={method!r} needs numbers, but {rows.name} has none; "
            "give features with Sample(..., by=features)"
        )
    if columns == 0 or (columns == 1 and method != "kmeans"):
        return partial(GroupedSample, order_rows(rows, scale, rng, runtime))
    if method == "sort":
        raise ValueError(
            f"{option}='sort' needs one column, but {rows.name} has {columns}; "
            "use 'tree', or name the column with Sample(..., by=column)"
        )
    features = rows.build_features()
    assert features is not None
    space = FeatureSpace.from_features(features, scale)
    if method == "pca" or (method == "auto" and space.column_count > 2):
        space = space.project_principal_components(runtime)

    @lru_cache(maxsize=1)
    def group_rows(group_count: int) -> GroupedSample:
        if method == "kmeans":
            return group_by_labels(
                rows, space.compute_kmeans_labels(min(group_count, len(rows)), runtime), group_count
            )
        return GroupedSample(
            PermutedSample(rows, space.compute_leaf_order(min(group_count, len(rows)), runtime)),
            group_count,
        )

    return group_rows


def partition(
    sample: Any,
    groups: int,
    *,
    method: str = "auto",
    scale: str = "none",
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
) -> Indices:
    """Split a sample into groups of similar rows.

    These are the groups that `designs.ICUDO` uses. They involve no random numbers.

    Parameters
    ----------
    sample : array_like or Sample
        Rows of numbers, or a `Sample` with features in `by`.
    groups : int
        The number of groups, at most the number of rows.
    method : {"auto", "sort", "tree", "pca", "kmeans"}
        ``"sort"`` cuts one column by rank. ``"tree"`` splits the rows recursively across the
        column of most spread, and ``"pca"`` does so on 8 principal components. Their groups
        differ in size by at most one row. ``"kmeans"`` gives unequal groups, and may leave some
        empty. ``"auto"`` is ``"sort"`` for one column, ``"tree"`` for two and ``"pca"`` beyond.
    scale : {"none", "standard", "rank"}
        Compare columns as they are, in standard deviations, or by their ranks.
    nan_policy : {"raise", "omit"}
        Omitted rows get the label -1.
    workers : int, optional
        Threads to use; all usable cores by default.

    Returns
    -------
    ndarray of int64, shape (n,)
        A label from 0 to ``groups - 1`` for each row.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.partition([5.0, 1.0, 9.0, 2.0, 7.0, 4.0], 3)
    array([1, 0, 2, 0, 2, 1])
    """
    groups = checks.parse_integer(groups, "groups")
    method = checks.parse_choice(method, "method", PARTITION_METHODS)
    scale = checks.parse_choice(scale, "scale", SCALES)
    (rows,) = read_samples([sample], nan_policy, ["sample"])
    if groups > len(rows):
        raise ValueError(f"groups must be at most the {len(rows):,} rows of sample, not {groups:,}")
    if not rows.is_numeric and rows.build_features() is None:
        raise TypeError("sample has no numbers to group on; pass Sample(sample, by=features)")
    with Runtime(workers, progress=False) as runtime:
        grouped = make_grouper(rows, method, scale, np.random.default_rng(0), runtime, "method")(
            groups
        )
    labels = np.full(len(rows) if rows.row_indices is None else count_rows(sample), -1, np.int64)
    members = grouped.permuted.to_input_indices(np.arange(len(rows)))
    labels[members] = np.repeat(np.arange(groups), np.diff(grouped.get_offsets()))
    return labels
