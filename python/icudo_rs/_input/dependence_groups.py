"""The groups within which rows are dependent: clusters, or the time blocks of a series.

Two rows of one group are not an independent draw. Their tuples bias a kernel's mean by about
1 / groups, which is as large as the error of a nearly degenerate statistic.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from icudo_rs._base.types import Array, Indices
from icudo_rs._input.rows import Rows
from icudo_rs._input.time_blocks import count_time_blocks, label_time_blocks, split_at_time_blocks

# If independent tuples hold less of the weight, subtracting the others leaves under 5 digits.
MIN_INDEPENDENT_FRACTION = 1e-11


def label_groups(samples: Sequence[Rows]) -> list[Indices | None]:
    """Return each row's group, numbered across samples, for `mark_dependent_samples`'s result.

    The entry of a sample that is not marked is None.
    """
    labels: list[Indices | None] = []
    offsets: dict[int, int] = {}
    next_offset = 0
    for rows in samples:
        scheme = rows.scheme
        if scheme is None or not scheme.exclusive_slots:
            labels.append(None)
        elif scheme.clusters is not None:
            labels.append(_get_cluster_codes(rows))
        else:
            offset = offsets.setdefault(scheme.time_span, next_offset)
            labels.append(offset + label_time_blocks(rows))
            next_offset = max(next_offset, offset + rows.size)
    return labels


def count_shared_groups(groups: Sequence[Indices | None], rows: Indices) -> Indices:
    """Count each tuple's pairs of slots in one group. `groups` and `rows` are indexed by slot."""
    labels = [
        codes[column] for codes, column in zip(groups, rows, strict=True) if codes is not None
    ]
    return sum((a == b for a, b in combinations(labels, 2)), np.zeros(rows.shape[1], np.int64))


def has_dependent_tuples(samples: Sequence[Rows]) -> bool:
    return any(rows.scheme is not None and rows.scheme.exclusive_slots for rows in samples)


def mark_dependent_samples(samples: Sequence[Rows], orders: Sequence[int]) -> list[Rows]:
    """Set `exclusive_slots` of each sample whose rows can share a group within a tuple."""
    cluster_sizes, marked = list(map(_count_cluster_rows, samples)), []
    spans = [rows.scheme.time_span if rows.scheme and rows.scheme.serial else 0 for rows in samples]
    # Series of equal span share their time blocks.
    in_step = {
        span: [i for i, other in enumerate(spans) if other == span] for span in spans if span
    }
    slots_by_span = {span: sum(orders[i] for i in indices) for span, indices in in_step.items()}
    block_counts = {
        span: min(count_time_blocks(samples[i], slots) for i in in_step[span])
        for span, slots in slots_by_span.items()
        if slots > 1
    }
    for index, (rows, span) in enumerate(zip(samples, spans, strict=True)):
        slots, block_count = 0, block_counts.get(span, 0)
        if not span:
            slots = _count_clustered_slots(rows, cluster_sizes, orders, index)
        elif block_count and (block_count < rows.size or len(in_step[span]) > 1):
            slots = slots_by_span[span]
            _require_groups(rows.name, block_count, slots)
        if rows.scheme and slots > 1:
            scheme = rows.scheme._replace(exclusive_slots=slots, time_block_count=block_count)
            rows = replace(rows, scheme=scheme)
            rows = split_at_time_blocks(rows) if span else rows
        marked.append(rows)
    return marked


def _count_clustered_slots(
    rows: Rows, cluster_sizes: Sequence[Array | None], orders: Sequence[int], index: int
) -> int:
    """Return the total order of the samples that share clusters with sample `index`.

    The result is 0 if every cluster is a single row.
    """
    if (sizes := cluster_sizes[index]) is None:
        return 0
    overlapping = {
        i: s for i, s in enumerate(cluster_sizes) if s is not None and s[sizes > 0].any()
    }
    if len(overlapping) == 1 and sizes.max() == 1:
        return 0
    slots = sum(orders[other] for other in overlapping)
    _require_groups(rows.name, np.count_nonzero(sizes), orders[index])
    _require_groups(rows.name, np.count_nonzero(sum(overlapping.values())), slots)
    return slots


def _require_groups(name: str, group_count: int | np.integer, slots: int) -> None:
    if group_count <= slots:
        raise ValueError(
            f"{name} has only {group_count} clusters or time points, but each tuple takes {slots} "
            "independent rows and the error needs one more; pass finer clusters, or more rows"
        )


def make_dominant_cluster_error() -> ValueError:
    return ValueError(
        "clusters leaves too small a fraction of tuples with all rows in different clusters, "
        "because a few clusters hold nearly all rows or weight; pass finer clusters, subsample the "
        "largest ones, or cap their weights or counts"
    )


def _get_cluster_codes(rows: Rows) -> Indices:
    assert rows.scheme is not None and rows.scheme.clusters is not None
    return (
        rows.scheme.clusters
        if rows.row_indices is None
        else rows.scheme.clusters.take(rows.row_indices)
    )


def _count_cluster_rows(rows: Rows) -> Array | None:
    scheme = rows.scheme
    if scheme is None or scheme.clusters is None or scheme.cluster_labels is None:
        return None
    return np.bincount(_get_cluster_codes(rows), rows.counts, len(scheme.cluster_labels))
