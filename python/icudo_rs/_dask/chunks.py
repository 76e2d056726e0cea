"""Reads, subsets and concatenates chunks: row-aligned arrays for some rows of one sample."""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from icudo_rs._base.types import Array, Indices
from icudo_rs._input.array_readers import read_sequence
from icudo_rs._input.containers import read_input
from icudo_rs._input.conversion import ArgumentKind, convert_to_kind
from icudo_rs._input.input_array import InputArray, split_table, stack_columns
from icudo_rs._input.numeric import is_date, is_exact_in_float64, is_real
from icudo_rs._input.read import drop_missing
from icudo_rs._input.row_options import read_multiplicities
from icudo_rs._input.times import cast_to_common_unit

# Row-aligned arrays without missing values.
type Chunk = list[InputArray]

# Number of objects sampled to estimate the size of an object array.
_SIZE_SAMPLE_COUNT = 100


@dataclass(frozen=True)
class PartitionReader:
    """Reads and validates one partition of a sample."""

    names: Sequence[str]
    nan_policy: str
    ragged: bool
    anything: bool
    # Whether the first array labels classes that the statistic treats as samples.
    stratified: bool
    # The indices of the arrays of which only the ranks matter.
    ranked: Sequence[int] = ()
    # "weights" or "counts", if the last array holds those.
    multiplicity_kind: str | None = None

    def read(self, value: object, name: str, partition: int | None = None) -> InputArray:
        """Convert the argument `name` to a `InputArray`. `partition` appears in error messages."""
        ranked = self.names.index(name) in self.ranked
        is_multiplicity = self.multiplicity_kind and name == self.names[-1]
        name = name if partition is None else f"{name} (partition {partition})"
        if is_multiplicity:
            return read_input(value, name)
        return read_input(value, name, ragged=self.ragged, any_dtype=self.anything, ranked=ranked)

    def read_strata(
        self, values: Sequence[Any], partition: int
    ) -> tuple[dict[Hashable, Chunk], int]:
        """Return the rows that `nan_policy` keeps, by class, and the number that it omits.

        Without classes the key is None.
        """
        if len(values[0]) == 0:
            return {}, 0
        # `row_labels` compares the indexes, across all partitions.
        chunk = [
            replace(self.read(value, name, partition), index=None)
            for name, value in zip(self.names, values, strict=True)
        ]
        drop_missing(chunk, self.nan_policy, allow_empty=True, ranked=self.ranked)
        omitted_count = len(values[0]) - len(chunk[0])
        if self.multiplicity_kind and len(chunk[0]):
            multiplicities, minimum, _ = read_multiplicities(
                chunk[-1], self.multiplicity_kind == "counts"
            )
            chunk[-1] = InputArray(chunk[-1].name, multiplicities)
            chunk = chunk if minimum else take_rows(chunk, np.flatnonzero(multiplicities))
        if len(chunk[0].values) == 0:
            return {}, omitted_count
        if not self.stratified:
            return {None: chunk}, omitted_count
        labels = chunk[0]
        (codes,) = convert_to_kind([labels], "label")
        require_two_classes_at_most(int(codes.max()) + 1, self.names[0])
        members = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
        return {
            _get_exact_values(labels).item(rows[0]): take_rows(chunk, rows) for rows in members
        }, omitted_count

    def count_rows(self, chunk: Chunk) -> int:
        """Return the row count of `chunk`, with rows repeated according to their counts."""
        return int(chunk[-1].values.sum()) if self.multiplicity_kind == "counts" else len(chunk[0])


def _get_exact_values(column: InputArray) -> Array:
    """Return the unrounded values, in a form that is comparable across partitions."""
    return (
        column.values
        if column.sort_keys is None or column.categories is not None
        else column.sort_keys
    )


def list_ranked_indices(kinds: Sequence[ArgumentKind], ranked_kernel: bool) -> Sequence[int]:
    """Return the indices of the arrays read as ranks: by `kinds`, or else all or none."""
    if kinds:
        return [index for index, kind in enumerate(kinds) if kind == "rank"]
    return range(sys.maxsize if ranked_kernel else 0)


def require_two_classes_at_most(count: int, name: str) -> None:
    if count > 2:
        raise ValueError(
            f"{name} must hold exactly two classes, but has at least {count}; pass the labels "
            "first and the scores second, or use vus for ordered classes"
        )


def take_rows(chunk: Chunk, rows: Indices) -> Chunk:
    """Return a copy of `chunk` with only `rows`."""
    copies = [replace(column) for column in chunk]
    for column in copies:
        column.select_rows(rows)
    return copies


def estimate_bytes(chunk: Chunk) -> int:
    """Estimate the memory of `chunk`. Numbers count as float64, to which most are converted."""
    total = 0
    for column in chunk:
        values = column.values
        entry_bytes = max(values.itemsize, 8)
        if values.dtype == object:
            subsample = values.flat[:: -(-values.size // _SIZE_SAMPLE_COUNT)]
            entry_bytes += sum(map(sys.getsizeof, subsample)) // len(subsample)
        total += estimate_bytes(list(column.fields)) or entry_bytes * values.size
    return total


def concatenate_chunks(chunks: Sequence[Chunk], names: Sequence[str]) -> Chunk:
    """Concatenate `chunks` row-wise, and give the resulting arrays `names`."""
    if len(chunks) == 1:
        return [replace(column, name=name) for name, column in zip(names, chunks[0], strict=True)]
    return [
        _concatenate_column(columns, name)
        for name, columns in zip(names, zip(*chunks, strict=True), strict=True)
    ]


def _concatenate_column(columns: Sequence[InputArray], name: str) -> InputArray:
    """Concatenate one argument across partitions, reconciling dtypes, shapes and time units."""
    first = columns[0]
    if any(column.categories != first.categories for column in columns):
        raise ValueError(
            f"the partitions of {name} have different ordered categories; give it one "
            "pandas.CategoricalDtype that lists them all"
        )
    if any(column.columns != first.columns for column in columns):
        raise ValueError(f"the partitions of {name} have different columns; select the same in all")
    if first.columns and any(column.fields for column in columns):
        by_column = enumerate(zip(*map(split_table, columns), strict=True))
        table = replace(first, name=name)
        return stack_columns(
            name,
            first.columns,
            [_concatenate_column(c, table.describe_column(index)) for index, c in by_column],
        )
    arrays = [column.values for column in columns]
    if len({array.shape[1:] for array in arrays}) > 1:
        # Sequences that happen to have one length in a partition were read as a table there.
        return read_sequence([row for array in arrays for row in array], name, ragged=True)
    if len({array.dtype.kind for array in arrays}) > 1 and not all(
        is_real(array) and is_exact_in_float64(array) for array in arrays
    ):
        objects = np.concatenate([_to_object_array(column) for column in columns])
        joined = read_input(objects, name, ragged=True, any_dtype=True)
        return replace(joined, columns=first.columns)
    if is_date(first.values):
        arrays = cast_to_common_unit(arrays, [name] * len(arrays))
    keys = None
    if any(column.sort_keys is not None for column in columns):
        keys = np.concatenate(
            [column.values if column.sort_keys is None else column.sort_keys for column in columns]
        )
    return replace(first, name=name, values=np.concatenate(arrays), sort_keys=keys)


def _to_object_array(column: InputArray) -> Array:
    """Cast to object dtype, keeping fine time units that NumPy's cast turns into integers."""
    if is_date(column.values):
        return np.fromiter(column.values.flat, object).reshape(column.values.shape)
    return (_get_exact_values(column) if is_real(column.values) else column.values).astype(object)
