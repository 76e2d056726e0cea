"""Column-wise reading of tables, for statistics that omit missing rows pairwise."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Indices
from icudo_rs._input.array_readers import read_objects
from icudo_rs._input.containers import read_input
from icudo_rs._input.conversion import ArgumentKind, convert_to_kind
from icudo_rs._input.input_array import InputArray
from icudo_rs._input.read import drop_missing
from icudo_rs._input.row_options import RowOptions
from icudo_rs._input.rows import Rows


class Column(NamedTuple):
    """One column of a table, converted but with its missing rows still present."""

    # `label` appears in results, and `name` in error messages.
    label: Hashable
    name: str
    # Contiguous, and of a type that the core sorts.
    values: Array
    # Mask of the missing rows, whose values are placeholders; None if there are none.
    missing: Array | None

    def take(self, rows: Indices) -> Column:
        missing = None if self.missing is None else self.missing[rows]
        return self._replace(values=self.values[rows], missing=missing)

    def is_constant(self) -> bool:
        return is_constant(self.values if self.missing is None else self.values[~self.missing])


def is_constant(values: Array) -> bool:
    return bool((values == values[:1]).all())


def read_tables(
    tables: Mapping[str, object],
    kind: ArgumentKind,
    nan_policy: str,
    options: RowOptions | None,
    runtime: Runtime,
) -> tuple[list[list[Column]], Rows, Indices | int]:
    """Return each table's columns, a `Rows` that holds the row options, and omission counts.

    A row is dropped if an option is missing there, or its weight or count is 0. Missing values in a
    column remain. The counts are the `omitted_rows` of each pair of columns, from the first and the
    last table.
    """
    arrays = [read_input(table, name, ranked=True) for name, table in tables.items()]
    # Row positions replace the tables here, so that missing table entries drop no row.
    positions = [
        InputArray(array.name, np.arange(len(array)), index=array.index) for array in arrays
    ]
    option_arrays = options.read_arrays(runtime)[0] if options else []
    row_indices = drop_missing([*positions, *option_arrays], nan_policy)
    rows = Rows(arrays[0].name, (positions[0].values,), row_indices=row_indices)
    rows = options.attach_to([rows], [arrays[0]])[0] if options else rows
    selected, unselected = [], []
    for array, table in zip(arrays, tables.values(), strict=True):
        pairs = zip(_get_column_labels(array, table), _split_columns(array), strict=True)
        columns = [_read_column(label, column, kind, nan_policy) for label, column in pairs]
        selected.append(
            columns if rows.row_indices is None else [c.take(rows.row_indices) for c in columns]
        )
        unselected.append(columns)
    if nan_policy == "raise":
        return selected, rows, 0
    return selected, rows, _count_omitted_pairs(unselected[0], unselected[-1], row_indices)


def _count_omitted_pairs(
    first: Sequence[Column], second: Sequence[Column], row_indices: Indices | None
) -> Indices:
    """Count, for each pair, the rows that are missing in either column or not in `row_indices`."""
    row_count = len(first[0].values)
    selection = slice(None) if row_indices is None else row_indices
    a, b = (
        np.array([np.ones(row_count, bool) if c.missing is None else ~c.missing for c in columns])[
            :, selection
        ]
        for columns in (first, second)
    )
    # Only incomplete rows need the product, which is exact in float64.
    is_complete = a.all(axis=0) & b.all(axis=0)
    shared_counts = a[:, ~is_complete].astype(np.float64) @ b[:, ~is_complete].T.astype(np.float64)
    return row_count - np.count_nonzero(is_complete) - shared_counts.astype(np.int64)


def select_complete_rows(rows: Rows, x: Column, y: Column) -> Rows:
    """Return the sample of the rows present in both `x` and `y`, as `read_arguments` would."""
    rows = replace(rows, arrays=(x.values, y.values), is_tuple=True)
    if not (masks := [column.missing for column in (x, y) if column.missing is not None]):
        return rows
    rows = rows.take(np.flatnonzero(~np.any(masks, axis=0)))
    scheme = rows.scheme and rows.scheme._replace(row_indices=rows.row_indices, counts=rows.counts)
    return replace(rows, name="the rows that two columns share", scheme=scheme)


def _get_column_labels(array: InputArray, table: object) -> Sequence[Hashable]:
    if array.columns is not None:
        return array.columns
    if array.values.ndim == 2:
        return range(array.values.shape[1])
    name = getattr(table, "name", None)  # A Series has a name.
    return [name if isinstance(name, Hashable) and name not in (None, "") else 0]


def _split_columns(array: InputArray) -> Sequence[InputArray]:
    if array.fields or array.values.ndim == 1:
        return array.fields or [array]
    columns = []
    for index in range(array.values.shape[1]):
        values, missing, keys = (
            table if table is None or table.ndim == 1 else np.ascontiguousarray(table[:, index])
            for table in (array.values, array.missing, array.sort_keys)
        )
        assert values is not None
        if values.dtype == object and keys is None:
            # The columns of an object array may have different types.
            entries = values if missing is None else np.where(missing, np.array(None), values)
            columns.append(read_objects(entries, array.describe_column(index), ragged=False))
        else:
            columns.append(
                InputArray(
                    array.describe_column(index), values, missing, None, keys, array.categories
                )
            )
    return columns


def _read_column(label: Hashable, array: InputArray, kind: ArgumentKind, nan_policy: str) -> Column:
    """Convert one column to `kind`, with zeros in its missing rows."""
    length, array = len(array), replace(array, values=np.ascontiguousarray(array.values))
    row_indices = drop_missing(
        [array], nan_policy, allow_empty=True, ranked=(0,) * (kind == "rank")
    )
    present = np.ascontiguousarray(convert_to_kind([array], kind)[0]) if len(array) else np.empty(0)
    if row_indices is None:
        return Column(label, array.name, present, None)
    values, missing = np.zeros(length, present.dtype), np.ones(length, bool)
    values[row_indices], missing[row_indices] = present, False
    return Column(label, array.name, values, missing)
