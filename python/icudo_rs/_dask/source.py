"""One sample as a list of lazy, row-aligned partitions, and the count of its rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.types import Indices
from icudo_rs._dask.alignment import (
    LabelHashes,
    build_partitions,
    hash_labels,
    is_frame,
    is_shared_key,
    require_same_label_order,
)
from icudo_rs._dask.chunks import (
    Chunk,
    PartitionReader,
    estimate_bytes,
    require_two_classes_at_most,
)
from icudo_rs._dask.scheduler import Scheduler
from icudo_rs._input.input_array import InputArray
from icudo_rs._input.metadata import get_row_labels, is_instance
from icudo_rs._input.sample import Sample, is_dask_collection, require_equal_lengths


@dataclass(frozen=True)
class SampleArguments:
    """The names and structure of the arguments that form a sample, without their data."""

    names: tuple[str, ...]
    # If the only argument was a Sample: whether it had `by`. Otherwise None.
    sample_by: bool | None

    def restore(self, chunk: Chunk) -> dict[str, object]:
        """Rebuild the arguments by name from `chunk`, which must exclude weights or counts."""
        if self.sample_by is None:
            return dict(zip(self.names, chunk, strict=True))
        sample = Sample(*chunk[:-1], by=chunk[-1]) if self.sample_by else Sample(*chunk)
        return {self.names[0]: sample}


@dataclass(frozen=True)
class PartitionedSample:
    """One validated sample: its delayed partitions, with their row counts and sizes."""

    arguments: SampleArguments
    reader: PartitionReader
    # Each computes to a tuple of row-aligned values.
    partitions: Sequence[Any]
    # For each class, or for None, its number of rows in each partition.
    counts: Mapping[Hashable, Indices]
    nbytes: Mapping[Hashable, int]
    # The rows as stored, and their bytes if each were repeated as its count says.
    stored_rows: int
    repeated_bytes: int
    # The rows that `nan_policy` omitted.
    omitted_count: int


class PartitionSummary(NamedTuple):
    # By class: rows, bytes and stored rows.
    strata: dict[Hashable, tuple[int, int, int]]
    omitted_count: int
    label_hashes: list[LabelHashes | None]
    is_aligned: bool


def scan_sample(
    group: Mapping[str, object],
    stratified: bool,
    nan_policy: str,
    scheduler: Scheduler,
    ranked: Sequence[int] = (),
    multiplicities: tuple[str, str, object] | None = None,
) -> PartitionedSample:
    """Read a sample once, to validate it and count its rows.

    `multiplicities` is ("weights" or "counts", their name in errors, their values).
    """
    values, sample_by = dict(group), None
    name, first_value = next(iter(group.items()))
    if len(group) == 1 and isinstance(first_value, Sample):
        sample_by = first_value.by is not None
        values = {f"part {index} of {name}": array for index, array in enumerate(first_value.parts)}
        values |= {f"by= of {name}": first_value.by} if sample_by else {}
    values |= {multiplicities[1]: multiplicities[2]} if multiplicities else {}
    names, sample_flags = list(values), (sample_by is not None, bool(sample_by))
    reader = PartitionReader(
        names, nan_policy, *sample_flags, stratified, ranked, multiplicities and multiplicities[0]
    )
    columns = [_validate_column(value, name, reader) for name, value in values.items()]
    column_partitions, has_equal_order = _partition_columns(columns)

    def summarize_all(partitions: Sequence[Any]) -> list[Any]:
        task = dask.delayed(summarize_partition)
        return scheduler.compute(
            [
                task(reader, partition, index, has_equal_order)
                for index, partition in enumerate(partitions)
            ]
        )

    partitions = _zip_partitions(columns, column_partitions)
    summaries: list[Any] = [None] if partitions is None else summarize_all(partitions)
    if partitions is None or None in summaries:
        partitions = _align_partitions(columns, column_partitions, names, scheduler)
        summaries = summarize_all(partitions)
    if None in summaries:
        raise make_nondeterministic_read_error(names)
    require_same_label_order(names, [summary.label_hashes for summary in summaries])
    if not all(summary.is_aligned for summary in summaries):
        raise ValueError(
            f"the rows of {' and '.join(names)} cannot be matched by position: Dask reorders rows "
            "in a merge, groupby, sort or shuffle, and these arguments do not share that step. Put "
            "them in one frame before it and pass its columns, without .values; or call .persist() "
            "on the frame and derive every argument from the result"
        )
    partition_strata = [summary.strata for summary in summaries]
    labels = list(dict.fromkeys(label for strata in partition_strata for label in strata))
    if not labels:
        condition = f" for which {multiplicities[1]} is positive" if multiplicities else ""
        raise ValueError(f"{' and '.join(group)} has no rows without missing values{condition}")
    require_two_classes_at_most(len(labels), names[0])
    tables = {
        k: np.array([strata.get(k, (0, 0, 0)) for strata in partition_strata], float)
        for k in labels
    }
    rows, nbytes, stored = np.concatenate(list(tables.values())).T
    if multiplicities and rows.sum() > checks.MAX_TUPLES:
        raise ValueError(
            f"{multiplicities[1]} must add up to at most {checks.MAX_TUPLES:,}; use weights"
        )
    return PartitionedSample(
        SampleArguments(tuple(group), sample_by),
        reader,
        partitions,
        {label: table[:, 0].astype(np.int64) for label, table in tables.items()},
        {label: int(table[:, 1].sum()) for label, table in tables.items()},
        int(stored.sum()),
        int((nbytes * (rows / stored.clip(1))).sum()),
        sum(summary.omitted_count for summary in summaries),
    )


def count_omitted_rows(sources: Sequence[PartitionedSample]) -> int | tuple[int, ...]:
    """Return the value of a result's `omitted_rows`: a tuple if there are several samples."""
    counts = tuple(source.omitted_count for source in sources)
    return counts[0] if len(counts) == 1 else counts


def make_nondeterministic_read_error(names: Sequence[str]) -> ValueError:
    """Return the error for a collection whose rows differ when it is computed again."""
    return ValueError(
        f"{' and '.join(names)} gave different rows when computed again; persist it, or write it "
        "to disk and read that"
    )


def summarize_partition(
    reader: PartitionReader, values: Sequence[Any], partition: int, has_equal_order: bool
) -> PartitionSummary | None:
    """Return None if the lengths of `values` differ, because they are partitioned differently."""
    if len(set(map(len, values))) > 1:
        return None
    strata, omitted_count = reader.read_strata(values, partition)
    indexes = [
        value.index if isinstance(value, InputArray) else get_row_labels(value) for value in values
    ]
    return PartitionSummary(
        {
            k: (reader.count_rows(rows), estimate_bytes(rows), len(rows[0]))
            for k, rows in strata.items()
        },
        omitted_count,
        hash_labels(indexes),
        has_equal_order or not len(values[0]) or is_shared_key(indexes),
    )


def _validate_column(value: Any, name: str, reader: PartitionReader) -> Any:
    """Return `value` as a Dask frame, an array chunked only by rows, or an `InputArray`."""
    if not is_dask_collection(value):
        return reader.read(value, name)
    if is_frame(value):
        return value
    if _is_data_array(value):
        return value.copy(deep=False, data=_validate_column(value.data, name, reader))
    if not isinstance(value, dask.array.Array) or value.ndim == 0:
        raise TypeError(
            f"{name} must be a Dask array, series or data frame with rows, not "
            f"{'a scalar' if hasattr(value, 'dtype') and not value.ndim else type(value).__name__}"
        )
    if all(count == 1 for count in value.numblocks[1:]):
        return value
    if np.isnan(value.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() on it")
    return value.rechunk({0: "auto"} | dict.fromkeys(range(1, value.ndim), -1))


def _is_data_array(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


def _partition_columns(columns: Sequence[Any]) -> tuple[list[list[Any]], bool]:
    """Return each column's delayed partitions, and whether Dask reordered all columns alike.

    A column in memory has no delayed partitions and is not reordered.
    """
    lazy = {
        index: column for index, column in enumerate(columns) if not isinstance(column, InputArray)
    }
    partitions, signatures = build_partitions(
        [column.data if _is_data_array(column) else column for column in lazy.values()]
    )
    column_partitions: list[list[Any]] = [[] for _ in columns]
    for (index, column), chunks in zip(lazy.items(), partitions, strict=True):
        column_partitions[index] = (
            _label_chunks(column, chunks) if _is_data_array(column) else chunks
        )
    if len(lazy) < len(columns):
        return column_partitions, not any(signatures)
    return column_partitions, all(signature == signatures[0] for signature in signatures)


def _label_chunks(array: Any, chunks: Sequence[Any]) -> list[Any]:
    """Wrap each chunk of a DataArray in its coordinates, so that it is read as one in memory."""
    coordinates = array.reset_coords(drop=True).coords.to_dataset()
    constructor: Any = type(array)
    wrap = dask.delayed(partial(constructor, dims=array.dims, attrs=array.attrs))
    bounds = pairwise(accumulate(array.chunks[0], initial=0))
    selections = ({array.dims[0]: slice(start, stop)} for start, stop in bounds)
    return [
        wrap(chunk, wrap_literal(coordinates.isel(rows, missing_dims="ignore").coords))
        for chunk, rows in zip(chunks, selections, strict=True)
    ]


def make_tuple(*values: Any) -> tuple[Any, ...]:
    return values


def _zip_partitions(
    columns: Sequence[Any], column_partitions: Sequence[list[Any]]
) -> list[Any] | None:
    """Zip the columns' partitions, or return None if their boundaries cannot match."""
    if any(isinstance(column, InputArray) for column in columns):
        if all(isinstance(column, InputArray) for column in columns):
            require_equal_lengths({column.name: len(column.values) for column in columns})
            return [dask.delayed(make_tuple)(*(wrap_literal(column) for column in columns))]
        return None
    if len(set(map(len, column_partitions))) > 1:
        return None
    return [dask.delayed(make_tuple)(*row) for row in zip(*column_partitions, strict=True)]


def wrap_literal(value: object) -> Any:
    """Wrap `value` as a task argument that Dask does not traverse."""
    return dask.delayed(value, traverse=False)


def _align_partitions(
    columns: Sequence[Any],
    column_partitions: Sequence[list[Any]],
    names: Sequence[str],
    scheduler: Scheduler,
) -> list[Any]:
    """Split all columns at the union of their boundaries, so that rows match by position."""
    lazy = [index for index, column in enumerate(columns) if not isinstance(column, InputArray)]
    lengths = iter(
        scheduler.compute(
            [dask.delayed(len)(p) for index in lazy for p in column_partitions[index]]
        )
    )
    bounds = [
        [0, *accumulate(next(lengths) for _ in column_partitions[index])]
        if index in lazy
        else [0, len(column.values)]
        for index, column in enumerate(columns)
    ]
    require_equal_lengths({name: ends[-1] for name, ends in zip(names, bounds, strict=True)})

    def slice_column(index: int, start: int, stop: int) -> Any:
        if index not in lazy:
            return wrap_literal(columns[index].slice(start, stop))
        partition = int(np.searchsorted(bounds[index], start, side="right")) - 1
        offset = bounds[index][partition]
        return dask.delayed(slice_rows)(
            column_partitions[index][partition], start - offset, stop - offset
        )

    return [
        dask.delayed(make_tuple)(
            *(slice_column(index, start, stop) for index in range(len(columns)))
        )
        for start, stop in pairwise(sorted(set().union(*bounds)))
    ]


def slice_rows(value: Any, start: int, stop: int) -> Any:
    return getattr(value, "iloc", value)[start:stop]
