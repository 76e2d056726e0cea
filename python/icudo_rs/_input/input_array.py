"""`InputArray`: one input array with its metadata, between the user's container and `Rows`.

A frame's columns are stacked into one array, and kept separately if that is lossy.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.types import Array, Indices
from icudo_rs._input.metadata import ColumnUnits
from icudo_rs._input.numeric import is_date, is_exact_in_float64, is_real, make_non_numeric_error


@dataclass(slots=True)
class InputArray:
    """The values of one argument, with its missing-value mask, sort keys and column metadata."""

    name: str
    values: Array
    # Mask of missing entries or rows, whose values are placeholders. NaN and NaT need no mask.
    missing: Array | None = None
    columns: tuple[Hashable, ...] | None = None
    # Sort keys that replace `values` in ranking: codes of ordered categories, nanoseconds of times
    # of day, or numbers before rounding.
    sort_keys: Array | None = None
    categories: tuple[object, ...] | None = None
    # A frame's separate columns, if a common dtype would not preserve the order of each.
    fields: tuple[InputArray, ...] = ()
    # Whether `drop_missing` accepted an infinity, because the array is only ranked.
    has_infinity: bool = False
    # The result of `get_row_labels`.
    index: Any = None
    # Which columns are categorical, if any. Their values may still be numeric.
    categorical: tuple[bool, ...] = ()
    units: ColumnUnits = ()

    def __len__(self) -> int:
        return len(self.values)

    def slice(self, start: int, stop: int) -> InputArray:
        missing, keys = (
            None if a is None else a[start:stop] for a in (self.missing, self.sort_keys)
        )
        return replace(
            self,
            values=self.values[start:stop],
            missing=missing,
            sort_keys=keys,
            fields=tuple(field.slice(start, stop) for field in self.fields),
            index=None if self.index is None else self.index[start:stop],
        )

    def describe_column(self, column: int) -> str:
        """Return the name of a column for error messages."""
        if self.columns is not None:
            return f"column {self.columns[column]!r} of {self.name}"
        is_multicolumn = self.values.ndim == 2 and self.values.shape[1] > 1
        return f"column {column} of {self.name}" if is_multicolumn else self.name

    def flatten(self) -> InputArray:
        """Return all entries as one column. No entry may be missing."""
        keys = None if self.sort_keys is None else self.sort_keys.reshape(-1)
        return replace(
            self, values=self.values.reshape(-1), missing=None, columns=None, sort_keys=keys
        )

    def select_rows(self, rows: Indices) -> None:
        """Restrict the array in place to `rows`, none of which has a missing value."""
        self.values = self.values.take(rows, axis=0)
        self.sort_keys = None if self.sort_keys is None else self.sort_keys.take(rows, axis=0)
        self.missing = self.index = None
        self.fields = tuple(map(replace, self.fields))
        for field in self.fields:
            field.select_rows(rows)

    def reorder_columns(self, columns: tuple[Hashable, ...]) -> None:
        """Permute the columns and their metadata in place, to the order of the labels `columns`."""
        positions = {column: position for position, column in enumerate(self.columns or ())}
        order = [positions[column] for column in columns]
        self.values = self.values.take(order, axis=1)
        self.missing = None if self.missing is None else self.missing.take(order, axis=1)
        self.sort_keys = None if self.sort_keys is None else self.sort_keys.take(order, axis=1)
        self.fields = tuple(self.fields[i] for i in order) if self.fields else ()
        self.categorical = tuple(self.categorical[i] for i in order) if self.categorical else ()
        if len(self.units) > 1:
            self.units = tuple(self.units[index] for index in order)
        self.columns = columns


def check_size(shape: Sequence[int], name: str) -> None:
    """Reject a `shape` with no columns or above the size limits, before any data is copied."""
    width = math.prod(shape[1:])
    if width == 0:
        raise ValueError(f"{name} has no columns; check the selection that made it")
    if width > checks.MAX_COLUMNS:
        raise ValueError(
            f"{name} has {width:,} columns, past the limit of {checks.MAX_COLUMNS:,}; "
            "rows belong on the first axis, so you may need its transpose, .T"
        )
    if shape[0] * width > checks.MAX_SAMPLE_ENTRIES:
        raise ValueError(
            f"{name} has {shape[0] * width:,} entries, past the limit of "
            f"{checks.MAX_SAMPLE_ENTRIES:,} in memory; pass it as a Dask array"
        )


def decode_categorical(
    name: str, codes: Array, categories: InputArray, *, missing: Array, ordered: bool
) -> InputArray:
    """Decode a categorical column. If it is `ordered`, `codes` become its sort keys."""
    codes = np.where(missing, 0, codes).astype(np.int64)
    if len(categories.values) == 0:
        return InputArray(name, np.full(len(codes), np.nan))
    if categories.missing is not None and categories.missing.ndim == 1:
        missing = missing | categories.missing[codes]
    result = InputArray(
        name, categories.values[codes], missing, categorical=(True,), units=categories.units
    )
    if ordered:
        result.sort_keys, result.categories = codes, tuple(categories.values.tolist())
    elif categories.sort_keys is not None:
        result.sort_keys = categories.sort_keys[codes]
    return result


# The dtype of a table whose columns have no common dtype. Its `fields` hold the data.
_PLACEHOLDER_DTYPE = np.dtype("V1")


def stack_columns(
    name: str, labels: Sequence[Hashable], columns: Sequence[InputArray]
) -> InputArray:
    """Stack a frame's columns into a table, and also keep them as `fields` if that is lossy."""
    if len(columns) == 1:
        first = columns[0]
        if first.values.ndim == 1:
            missing, keys = (
                None if a is None else a[:, None] for a in (first.missing, first.sort_keys)
            )
            table = first.values[:, None], missing, tuple(labels), keys, first.categories
            return InputArray(name, *table, categorical=first.categorical, units=first.units)
        return first
    for column in columns:
        if column.values.ndim != 1:
            raise ValueError(f"{column.name} holds sequences; pass that column on its own")
    shape, dtype = (len(columns[0].values), len(columns)), _find_common_dtype(columns)
    values, missing, is_placeholder = np.zeros(shape, dtype), None, dtype is _PLACEHOLDER_DTYPE
    for index, column in enumerate(columns):
        mask = column.missing
        if not is_placeholder:
            values[:, index] = column.values
        elif column.values.dtype.kind in "fmM":
            mask = np.isnan(column.values) | (False if mask is None else mask)
        if mask is not None:
            missing = np.zeros(shape, bool) if missing is None else missing
            missing[:, index] = mask
    is_lossy = is_placeholder or any(column.sort_keys is not None for column in columns)
    fields = tuple(columns) if is_lossy else ()
    categorical = tuple(any(column.categorical) for column in columns)
    units = tuple(column.units[0] if column.units else None for column in columns)
    return InputArray(
        name, values, missing, tuple(labels), fields=fields, categorical=categorical, units=units
    )


def _find_common_dtype(columns: Sequence[InputArray]) -> np.dtype[np.generic]:
    """Return a dtype that holds every column exactly, or `_PLACEHOLDER_DTYPE`."""
    arrays = [column.values for column in columns]
    dtypes = {array.dtype for array in arrays}
    if all(map(is_real, arrays)):
        common = np.result_type(*dtypes)
        is_exact = common.kind != "f" or all(map(is_exact_in_float64, arrays))
        return common if is_exact else _PLACEHOLDER_DTYPE
    return arrays[0].dtype if is_date(arrays[0]) and len(dtypes) == 1 else _PLACEHOLDER_DTYPE


def merge_fields(array: InputArray, *, any_dtype: bool) -> InputArray:
    """Merge `fields` into `values`. With `any_dtype`, columns of different types become objects."""
    values = array.values
    if values.dtype == _PLACEHOLDER_DTYPE:
        if not any_dtype:
            _reject_mixed_types(array.fields)
        values = np.empty(values.shape, object)
        for index, column in enumerate(array.fields):
            values[:, index] = np.fromiter(column.values, object, len(values))
    return replace(array, values=values, fields=())


def _reject_mixed_types(columns: Sequence[InputArray]) -> None:
    non_numeric = next((column for column in columns if not is_real(column.values)), None)
    if non_numeric is None:
        rounded = next(column for column in columns if not is_exact_in_float64(column.values))
        raise ValueError(
            f"{rounded.name} holds integers past 2**53, which would round beside the other "
            "columns; convert it to float yourself, or pass the columns as Sample(a, b)"
        )
    if any(is_real(column.values) or is_date(column.values) for column in columns):
        values, missing = non_numeric.values, non_numeric.missing
        present = values if missing is None else values[~missing]
        error = make_non_numeric_error(present, non_numeric.name)
        raise type(error)(
            f"{error}. Otherwise drop that column, or give a custom kernel each kind of column as "
            "a part of its own: Sample(numbers, others)"
        )


def split_table(array: InputArray) -> Sequence[InputArray]:
    """Return the columns of a table that has no missing values."""
    return array.fields or [
        InputArray(
            array.describe_column(index),
            column,
            sort_keys=None if array.sort_keys is None else array.sort_keys[:, index],
        )
        for index, column in enumerate(array.values.T)
    ]
