"""Conversion of columns of numbers, dates, text and categories to tables of floats."""

import re
import reprlib
from collections.abc import Sequence
from itertools import islice

import numpy as np

from icudo_rs._base.types import Array, Floats
from icudo_rs._input.array_readers import make_complex_error, read_objects
from icudo_rs._input.conversion import concatenate_exactly, encode_labels, require_same_width
from icudo_rs._input.input_array import InputArray
from icudo_rs._input.numeric import (
    find_conversion_hint,
    is_date,
    is_exact_in_float64,
    is_real,
    make_non_numeric_error,
)
from icudo_rs._input.times import cast_to_common_unit

# Numbers, prices, percentages, dates and times as text: digits, punctuation, e, T and Z.
_NUMERIC_TEXT = re.compile(r"\W*\d[\d\WeETZ]*")
# Such text is rejected beyond this many distinct values, unless it is all digits, like postcodes.
_MAX_NUMERIC_CATEGORIES = 50
# Other text is rejected if over this fraction of at least this many rows has a unique value.
_MAX_UNIQUE_FRACTION, _MIN_ROW_COUNT = 0.9, 10


def convert_mixed_columns(inputs: Sequence[InputArray], *, has_counts: bool = False) -> list[Array]:
    """Convert `inputs` to float tables, in which a column's offset and unit may change.

    No value may be missing. Categories become codes shared by all inputs, whose `categorical` is
    set to mark those columns. With `has_counts`, rows represent several observations, so unique
    text is valid.
    """
    require_same_width(inputs)
    if all(_is_float_table(array) for array in inputs):
        return [array.values.reshape(len(array), -1) for array in inputs]
    table = np.empty((sum(map(len, inputs)), inputs[0].values[:1].size))
    categorical = []
    for index in range(table.shape[1]):
        columns = [_extract_column(array, index) for array in inputs]
        is_declared = any(any(column.categorical) for column in columns)
        is_categorical = is_declared or any(map(_has_labels, columns))
        if is_categorical:
            table[:, index] = _encode_categories(columns, is_declared, has_counts)
        else:
            table[:, index] = _convert_numbers(columns)
        categorical.append(is_categorical)
    for array in inputs:
        array.categorical = tuple(categorical)
    return np.split(table, np.cumsum([len(array) for array in inputs[:-1]], 0, int))


def _is_float_table(array: InputArray) -> bool:
    return array.values.dtype.kind == "f" and not any(array.categorical)


def _extract_column(array: InputArray, index: int) -> InputArray:
    if array.fields:
        column = array.fields[index]
    else:
        values = array.values.reshape(len(array), -1)[:, index]
        keys = (
            None if array.sort_keys is None else array.sort_keys.reshape(len(array), -1)[:, index]
        )
        categorical = array.categorical[index : index + 1] or array.categorical
        column = InputArray(
            array.describe_column(index), values, sort_keys=keys, categorical=categorical
        )
        if values.dtype == object and keys is None and not any(categorical):
            # The columns of an object array may have different types.
            column = read_objects(values, column.name, ragged=False)
    if column.values.dtype.kind == "c":
        raise make_complex_error(column.name)
    return column


def _has_labels(column: InputArray) -> bool:
    return column.values.dtype.kind in "OSU" and column.sort_keys is None


def _encode_categories(columns: Sequence[InputArray], is_declared: bool, has_counts: bool) -> Array:
    """Return pooled codes in sorted label order, independent of row order and library codes."""
    arrays = [column.values for column in columns]
    names = [column.name for column in columns]
    if all(map(is_date, arrays)):
        arrays = cast_to_common_unit(arrays, names)
    labels, name = concatenate_exactly(arrays), " and ".join(names)
    if not is_declared and find_conversion_hint(labels[0]):
        raise make_non_numeric_error(labels, names[0])
    codes = encode_labels(labels, name)
    if not is_declared:
        _require_categories(labels, np.bincount(codes), name, has_counts)
    return codes


def _require_categories(labels: Array, frequencies: Array, name: str, has_counts: bool) -> None:
    """Reject text that holds measurements or identifiers.

    Categories are only compared for equality, so a value that occurs once is equally far from all
    other rows.
    """
    unique_fraction = 0 if has_counts else np.count_nonzero(frequencies == 1) / len(labels)
    examples = labels[:: len(labels) // 100 + 1].tolist()
    texts = [x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in examples]
    numeric = [text for text in texts if _NUMERIC_TEXT.fullmatch(text)]
    if 2 * len(numeric) > len(texts):
        has_many_values = len(frequencies) > _MAX_NUMERIC_CATEGORIES
        is_invalid = unique_fraction > 0.5 or (
            has_many_values and not all(map(str.isdigit, numeric))
        )
    else:
        is_invalid = unique_fraction > _MAX_UNIQUE_FRACTION and len(labels) >= _MIN_ROW_COUNT
    if is_invalid:
        raise ValueError(
            f"{name}: text such as {reprlib.repr(texts[0])} is read as categories, but has "
            f"{len(frequencies):,} distinct values in {len(labels):,} rows. Convert numbers with "
            "pandas.to_numeric and dates with pandas.to_datetime, and drop identifiers; if the "
            "values are categories, declare that with astype('category')"
        )


def _convert_numbers(columns: Sequence[InputArray]) -> Floats:
    """Pool `columns` as float64, subtracting the minimum if values would otherwise round."""
    if len(set(map(_classify_column, columns))) > 1:
        raise TypeError(
            f"{' and '.join(column.name for column in columns)} must both hold numbers, or dates, "
            "or durations, or times of day; convert one with astype(other.dtype)"
        )
    arrays = [
        c.sort_keys if c.values.dtype == object and c.sort_keys is not None else c.values
        for c in columns
    ]
    if is_date(arrays[0]):
        arrays = [
            times.view(np.int64) for times in cast_to_common_unit(arrays, [c.name for c in columns])
        ]
    values = concatenate_exactly(arrays)
    if values.dtype == object or not is_exact_in_float64(values):
        # Close values far from zero, such as time stamps, would round to ties.
        values = values - values.min()
        values = values.view(np.uint64) if values.dtype == np.int64 else values
    return values.astype(np.float64, copy=False)


def _classify_column(column: InputArray) -> str:
    """Return a tag that is equal for columns of numbers, dates, durations or times of day."""
    values = column.values
    if is_date(values):
        return values.dtype.kind
    if values.dtype == object and column.sort_keys is not None:
        return "number" if column.sort_keys.dtype == object else "time of day"
    if not is_real(values):
        raise make_non_numeric_error(values, column.name)
    return "number"


def reject_text_and_dates(array: InputArray, hint: str) -> None:
    """Raise TypeError, ending in `hint`, for a text or date column."""
    if is_real(array.values):
        return
    table = array.values.reshape(len(array), -1)
    for index, values in enumerate([field.values for field in array.fields] or table.T):
        if values.dtype.kind in "OSU":
            values = np.array([*islice((x for x in values if isinstance(x, str | bytes)), 1)])
        if len(values) and values.dtype.kind in "mMSU":
            raise TypeError(
                f"{make_non_numeric_error(values, array.describe_column(index))}. {hint}"
            )
