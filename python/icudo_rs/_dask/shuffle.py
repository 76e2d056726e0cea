"""Assigns the rows of all samples to random blocks.

The blocks of a sample are a uniformly random split of its rows into equal sizes, whatever its
stored order and partitions. The driver draws only how many rows each partition contributes to each
block; the workers draw which rows. Each copy of a row with a count is assigned independently.
"""

import math
import pickle
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.dataframe
import numpy as np
import pandas
import pyarrow
from dask.utils import parse_bytes

from icudo_rs._base import checks
from icudo_rs._base.serialization import serialize_value
from icudo_rs._base.types import Array, Indices
from icudo_rs._dask.chunks import Chunk, PartitionReader, take_rows
from icudo_rs._dask.source import PartitionedSample, make_nondeterministic_read_error, wrap_literal
from icudo_rs._input.input_array import InputArray

DEFAULT_BLOCK_SIZE = "32 MiB"
MAX_BLOCKS = 2**15
# Up to this many rows form a single block. More are always split.
_MAX_SINGLE_BLOCK_ROWS = 1024
# Minimum rows of a sample in a block: twice the maximum order.
_MIN_BLOCK_ROWS = 2 * checks.MAX_ORDER


@dataclass(frozen=True)
class BlockPlan:
    """The number of rows that each partition contributes to each block."""

    block_count: int
    # For each source and class: the row counts, with shape (partitions, blocks). With counts, these
    # are expected values.
    tables: Sequence[Mapping[Hashable, Array]]
    # For each source, the classes that are too small to split. Every block gets all their rows.
    shared: Sequence[Sequence[Hashable]]

    @property
    def block_rows(self) -> Array:
        """The row count of each block, excluding shared rows."""
        rows = [table.sum(0) for tables in self.tables for table in tables.values()]
        return np.asarray(np.sum(rows, axis=0))


def _get_block_bytes() -> int:
    setting = dask.config.get("icudo.block-size", DEFAULT_BLOCK_SIZE)
    name = "Dask's setting icudo.block-size"
    return checks.parse_integer(parse_bytes(setting) if isinstance(setting, str) else setting, name)


def plan_blocks(sources: Sequence[PartitionedSample], rng: np.random.Generator) -> BlockPlan:
    """Choose the block count, and draw each partition's row count for each block."""
    sizes = [int(counts.sum()) for source in sources for counts in source.counts.values()]
    nbytes = sum(sum(source.nbytes.values()) for source in sources)
    if nbytes > _get_block_bytes():
        # A block may get a copy of every row, until there are more blocks than copies.
        nbytes = sum(source.repeated_bytes for source in sources)
    is_small = sum(source.stored_rows for source in sources) <= _MAX_SINGLE_BLOCK_ROWS
    block_count = max(-(-nbytes // _get_block_bytes()), 1 if is_small else 2)
    block_count = max(1, min(block_count, max(sizes) // _MIN_BLOCK_ROWS))
    if block_count > MAX_BLOCKS:
        raise ValueError(
            f"the data would make {block_count:,} blocks, past the limit of {MAX_BLOCKS:,}; raise "
            "Dask's setting icudo.block-size"
        )
    # Blocking loses a fraction of about 1 / (rows in a block) of the efficiency.
    min_split_rows = min(
        max(_MIN_BLOCK_ROWS, math.isqrt(max(sizes) // block_count)) * block_count, max(sizes)
    )

    def draw_count_table(source: PartitionedSample, counts: Indices) -> Array:
        if source.reader.multiplicity_kind == "counts":
            return np.repeat(counts[:, None] / block_count, block_count, axis=1)
        return split_counts(counts, block_count, rng)

    by_source = [
        {
            k: draw_count_table(source, n)
            for k, n in source.counts.items()
            if n.sum() >= min_split_rows
        }
        for source in sources
    ]
    shared = [
        [label for label in source.counts if label not in tables]
        for source, tables in zip(sources, by_source, strict=True)
    ]
    return BlockPlan(block_count, by_source, shared)


def split_counts(counts: Indices, blocks: int | Indices, rng: np.random.Generator) -> Indices:
    """Draw the (partitions, blocks) row counts of a uniformly random split.

    `blocks` is a number of equal blocks, or their sizes. Rows first pick blocks independently, then
    random rows of overfull blocks move to the others. Every step is exchangeable in the rows, so
    the split is uniform. NumPy's hypergeometric draws are limited to 10⁹ rows.
    """
    total = int(counts.sum())
    if isinstance(blocks, int):
        blocks = total // blocks + (np.arange(blocks) < total % blocks)
    table = rng.multinomial(counts, blocks / total).astype(np.int64)
    surplus = table.sum(0) - blocks
    moving = np.zeros(len(counts), np.int64)
    for block in np.flatnonzero(surplus > 0):
        drawn = rng.multivariate_hypergeometric(table[:, block], surplus[block])
        table[:, block] -= drawn
        moving += drawn
    for block in np.flatnonzero(surplus < 0):
        drawn = rng.multivariate_hypergeometric(moving, -surplus[block])
        table[:, block] += drawn
        moving -= drawn
    return table


@dataclass(frozen=True)
class PartitionAssignment:
    """The row counts to draw from one partition for each block."""

    reader: PartitionReader
    source: int
    partition: int
    seed: int
    # By class: the partition's row count on the first read, and the row count for each block.
    rows: Mapping[Hashable, int]
    counts: Mapping[Hashable, Array]

    def assign_rows(self, values: Sequence[Any]) -> list[list[Chunk]]:
        """Read the partition `values`, and return each block's random chunks of it."""
        strata, _ = self.reader.read_strata(values, self.partition)
        if {label: self.reader.count_rows(chunk) for label, chunk in strata.items()} != self.rows:
            raise make_nondeterministic_read_error(self.reader.names)
        rng = np.random.default_rng([self.seed, self.source, self.partition])
        blocks: list[list[Chunk]] = [[] for _ in next(iter(self.counts.values()))]
        for label, counts in self.counts.items():
            if self.reader.multiplicity_kind == "counts":
                block_chunks = _assign_copies(
                    strata[label], round(self.rows[label] / counts[0]), rng
                )
            else:
                chosen = rng.choice(self.rows[label], int(counts.sum()), replace=False)
                block_chunks = (
                    take_rows(strata[label], indices)
                    for indices in np.split(chosen, counts.cumsum()[:-1])
                )
            for chunks, chunk in zip(blocks, block_chunks, strict=False):
                chunks += [chunk] if len(chunk[0]) else []
        return blocks


def _assign_copies(chunk: Chunk, block_count: int, rng: np.random.Generator) -> Iterator[Chunk]:
    """Assign each copy of each row to a random block. Yield each block's rows and counts."""
    counts = chunk[-1].values.astype(np.int64)
    frequent_rows = np.flatnonzero(counts > block_count)
    table = rng.multinomial(counts[frequent_rows], np.full(block_count, 1 / block_count))
    # Copies of the remaining rows are drawn individually, which takes less memory than a table.
    copies = np.repeat(np.arange(len(counts)), np.where(counts > block_count, 0, counts))
    keys, key_counts = np.unique(
        rng.integers(block_count, size=len(copies)) * len(counts) + copies, return_counts=True
    )
    edges = np.searchsorted(keys, np.arange(block_count + 1) * len(counts))
    for block, column in enumerate(table.T):
        span = slice(edges[block], edges[block + 1])
        rows = np.append(keys[span] % len(counts), frequent_rows[column > 0])
        block_counts = np.append(key_counts[span], column[column > 0]).astype(np.float64)
        yield [*take_rows(chunk[:-1], rows), InputArray(chunk[-1].name, block_counts)]


def _build_assignments(
    source: PartitionedSample, source_index: int, tables: Mapping[Hashable, Array], seed: int
) -> list[tuple[PartitionAssignment, Any]]:
    """Return (assignment, lazy partition) for each partition that contributes rows."""
    assignments = []
    for index, partition in enumerate(source.partitions):
        counts = {label: table[index] for label, table in tables.items() if table[index].any()}
        if counts:
            rows = {label: int(n[index]) for label, n in source.counts.items() if n[index]}
            assignment = PartitionAssignment(source.reader, source_index, index, seed, rows, counts)
            assignments.append((wrap_literal(assignment), partition))
    return assignments


def draw_partition_rows(assignment: PartitionAssignment, values: Sequence[Any]) -> list[Chunk]:
    return assignment.assign_rows(values)[0]


def draw_shared_rows(
    sources: Sequence[PartitionedSample], split: BlockPlan, seed: int
) -> list[list[Any]]:
    """Return, for each source, delayed lists of the chunks that all blocks share."""
    tables = [
        {label: source.counts[label][:, None] for label in labels}
        for source, labels in zip(sources, split.shared, strict=True)
    ]
    return draw_chunks(sources, tables, seed)


def draw_trial_block(
    sources: Sequence[PartitionedSample], split: BlockPlan, seed: int
) -> list[list[Any]]:
    """Return, for each source, delayed chunk lists of an extra random block, without a shuffle."""
    tables = [
        {label: table[:, :1] for label, table in source_tables.items()}
        for source_tables in split.tables
    ]
    return draw_chunks(sources, tables, seed)


def draw_chunks(
    sources: Sequence[PartitionedSample], tables: Sequence[Mapping[Hashable, Array]], seed: int
) -> list[list[Any]]:
    """Return, for each source, delayed lists of random chunks with the row counts in `tables`."""
    return [
        [
            dask.delayed(draw_partition_rows)(*assignment)
            for assignment in _build_assignments(source, source_index, tables[source_index], seed)
        ]
        for source_index, source in enumerate(sources)
    ]


def _build_shuffle_frame(rows: Sequence[tuple[int, int, int, bytes]]) -> Any:
    """Return a frame of (block, source, partition, serialized chunks) records."""
    blocks, sources, partitions, contents = zip(*rows, strict=True) if rows else ((),) * 4
    return pandas.DataFrame(
        {
            "block": np.array(blocks, np.int64),
            "source": np.array(sources, np.int64),
            "partition": np.array(partitions, np.int64),
            "chunks": pandas.array(list(contents), pandas.ArrowDtype(pyarrow.large_binary())),
        }
    )


def split_partition(assignment: PartitionAssignment, values: Sequence[Any]) -> Any:
    """Return a frame with one row for each block, which holds that block's serialized chunks."""
    return _build_shuffle_frame(
        [
            (block, assignment.source, assignment.partition, serialize_value(chunks))
            for block, chunks in enumerate(assignment.assign_rows(values))
            if chunks
        ]
    )


def shuffle_into_blocks(
    sources: Sequence[PartitionedSample], split: BlockPlan, seed: int, method: str
) -> list[Any]:
    """Return one delayed frame of serialized chunks for each block."""
    frames = [
        dask.delayed(split_partition)(*assignment)
        for source_index, source in enumerate(sources)
        for assignment in _build_assignments(source, source_index, split.tables[source_index], seed)
    ]
    shuffle_frame = dask.dataframe.from_delayed(
        frames, meta=_build_shuffle_frame([]), verify_meta=False
    )
    divisions = list(range(split.block_count + 1))
    return list(
        shuffle_frame.set_index("block", divisions=divisions, shuffle_method=method).to_delayed()
    )


def deserialize_block(frame: Any, source_count: int) -> list[list[Chunk]]:
    """Deserialize a block's chunks by source, in partition order rather than arrival order."""
    chunks: list[list[Chunk]] = [[] for _ in range(source_count)]
    for index in np.lexsort((frame["partition"], frame["source"])):
        chunks[frame["source"].iloc[index]] += pickle.loads(frame["chunks"].iloc[index])
    return chunks
