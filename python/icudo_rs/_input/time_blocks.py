"""Cuts a series into blocks, within which rows are taken as dependent."""

from dataclasses import replace

import numpy as np

from icudo_rs._base.types import Array, Indices
from icudo_rs._input.numeric import is_real
from icudo_rs._input.rows import Rows, iter_feature_tables

# Fewer blocks would leave out most tuples of order 4. With more, the dependence that crosses a
# block's boundary would remain.
MIN_TIME_BLOCKS = 8
# A longer series has too many pairs within n^⅓ blocks to evaluate, so it takes shorter blocks if
# its dependence allows.
_MAX_UNMEASURED_ROWS = 2**13
# A block of this many correlation times holds all but about 2% of its rows' dependence.
_CORRELATION_TIMES_PER_BLOCK = 24
_MEDIAN_ROWS = 1024


def count_time_blocks(rows: Rows, exclusive_slots: int) -> int:
    """Return n^⅓, or more for a long numeric series whose dependence is brief."""
    size = rows.size
    block_count = min(max(MIN_TIME_BLOCKS, 2 * exclusive_slots, round(size ** (1 / 3))), size)
    if (
        size <= _MAX_UNMEASURED_ROWS
        or rows.counts is not None
        or not all(map(is_real, rows.arrays))
    ):
        return block_count
    tables = iter_feature_tables(rows.arrays)
    correlation_time = max(_estimate_correlation_time(table, block_count) for table in tables)
    return max(block_count, int(size / (_CORRELATION_TIMES_PER_BLOCK * correlation_time)))


def _estimate_correlation_time(table: Array, batch_count: int) -> float:
    """Return the largest ratio of a column's long-run variance to its variance, by batch means.

    The columns are indicators of the quartiles, so that outliers cannot hide dependence in either
    the location or the spread.
    """
    length = len(table) // batch_count
    some = np.sort(table[:: len(table) // _MEDIAN_ROWS + 1], axis=0)
    low, median, high = some[np.arange(1, 4) * len(some) // 4]
    batches = table[: length * batch_count].reshape(batch_count, length, -1)
    indicators = batches > median, batches < median, (batches < low) | (batches > high)
    means = np.hstack([np.count_nonzero(each, axis=1) for each in indicators]) / length
    variances = means.mean(axis=0) * (1 - means.mean(axis=0))
    ratios = length * means.var(axis=0, ddof=1)[variances > 0] / variances[variances > 0]
    return float(ratios.max(initial=1.0))


def label_time_blocks(rows: Rows) -> Indices:
    """Return the time block of each row."""
    lengths = np.diff(find_block_first_rows(rows), append=len(rows))
    return np.repeat(np.arange(len(lengths)), lengths)


def find_block_first_rows(rows: Rows) -> Indices:
    """Return the first row of each time block. No row's copies may span two blocks."""
    starts = _compute_block_starts(rows)
    return starts if rows.counts is None else np.cumsum(rows.counts).searchsorted(starts, "right")


def split_at_time_blocks(rows: Rows) -> Rows:
    """Split each row whose `counts` copies span a block boundary into one row per block."""
    if rows.counts is None:
        return rows
    row_ends = np.cumsum(rows.counts)
    entry_ends = np.union1d(row_ends, _compute_block_starts(rows)[1:])
    entries = rows.take(row_ends.searchsorted(entry_ends))
    return replace(entries, counts=np.diff(entry_ends, prepend=0))


def _compute_block_starts(rows: Rows) -> Indices:
    """Return each block's start, in rows repeated by `counts`. Lengths differ by at most 1."""
    assert rows.scheme is not None
    block_count = rows.scheme.time_block_count
    length, remainder = divmod(rows.size, block_count)
    blocks = np.arange(block_count)
    return blocks * length + blocks * remainder // block_count
