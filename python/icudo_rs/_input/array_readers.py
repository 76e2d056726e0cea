"""Reads NumPy arrays, Python sequences and whatever has `__array__`.

A sequence of a few long rows gives a warning, since those are probably columns.
"""

import datetime
import numbers
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from icudo_rs._base.checks import warn
from icudo_rs._base.types import Array
from icudo_rs._input.input_array import InputArray, check_size, stack_columns
from icudo_rs._input.metadata import (
    TIMEZONE_NAIVE,
    get_timezone_units,
    is_quantity,
    require_same_units,
    split_quantity,
)
from icudo_rs._input.numeric import MAX_EXACT_INTEGER, cast_to_float64, is_extension_dtype
from icudo_rs._input.times import read_dates, to_nanoseconds_of_day

_BUILTIN_ROW_TYPES = {float, int, bool, list, tuple, np.ndarray}


def read_array(array: Array, name: str, *, ragged: bool) -> InputArray:
    """Read a NumPy array of any dtype or subclass. `ragged` allows rows of unequal length."""
    if array.ndim == 0:
        raise ValueError(
            f"{name} must be an array with one row per observation, not a scalar; pass all the "
            "rows at once, as in [1.5, 2.0, 3.1]"
        )
    check_size(array.shape, name)
    if array.dtype.names is not None:
        columns = [
            read_array(array[field], f"column {field!r} of {name}", ragged=ragged)
            for field in array.dtype.names
        ]
        check_size((len(array), len(columns)), name)
        return stack_columns(name, array.dtype.names, columns)
    mask = None
    if type(array) is not np.ndarray:
        mask = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
        array = np.asarray(array)
    if (kind := array.dtype.kind) in "OT":
        objects = array.astype(object, copy=False)
        return read_objects(
            objects if mask is None else np.where(mask, np.array(None), objects), name, ragged
        )
    if (kind == "f" and array.itemsize not in (4, 8)) or (
        kind == "V" and is_extension_dtype(array.dtype)
    ):
        return InputArray(
            name, cast_to_float64(array), mask, sort_keys=array if array.itemsize > 8 else None
        )
    return InputArray(name, array, mask, units=(TIMEZONE_NAIVE,) if kind == "M" else ())


def read_sequence(rows: Sequence[Any], name: str, *, ragged: bool) -> InputArray:
    """Read a Python sequence of scalars or rows. `ragged` allows rows of unequal length."""
    check_size((len(rows),), name)
    types = set(map(type, rows))
    if all(cls in _BUILTIN_ROW_TYPES or issubclass(cls, np.number) for cls in types):
        array = _try_numeric_array(rows, types)
        if array is not None:
            return read_array(array, name, ragged=ragged)
    return read_objects(_to_objects(rows), name, ragged)


def _try_numeric_array(rows: Sequence[Any], types: set[type]) -> Array | None:
    """Return `np.asarray(rows)`, or None if that may round an integer or misread an entry."""
    if types & {list, tuple}:
        entry_types = {
            type(entry) for row in rows if isinstance(row, list | tuple) for entry in row
        }
        if not all(cls in _BUILTIN_ROW_TYPES or issubclass(cls, np.number) for cls in entry_types):
            return None
        types = types | entry_types
    try:
        array = np.asarray(rows)
    except ValueError, TypeError, OverflowError:
        return None
    if array.dtype.kind == "f" and not types <= {float, np.float64, list, tuple}:
        return None if (np.abs(array) >= np.float64(MAX_EXACT_INTEGER)).any() else array
    return array if array.dtype.kind in "fiubc" else None


def _to_objects(entries: Iterable[Any]) -> Array:
    return np.fromiter(entries, dtype=object)


def read_objects(array: Array, name: str, ragged: bool) -> InputArray:
    """Read an object array, converting it to a native dtype if that is lossless."""
    entries = array.ravel().tolist()
    types = set(map(type, entries))
    if foreign_types := {
        entry_type
        for entry_type in types
        if issubclass(entry_type, np.generic) and _is_foreign_scalar(entry_type)
    }:
        converted = _to_objects(float(x) if type(x) in foreign_types else x for x in entries)
        return read_objects(converted.reshape(array.shape), name, ragged)
    missing = _find_missing(entries, types)
    has_missing = bool(missing.any())
    present = array.ravel()[~missing].tolist() if has_missing else entries
    types = set(map(type, present)) if has_missing else types
    if any(map(_is_sequence_type, types)):
        if is_quantity(present[0]) or (len(types) > 1 and any(map(is_quantity, present))):
            return _read_quantities(entries, array.shape, name, ragged)
        stacked = _stack_rows(present, types, missing, name) if array.ndim == 1 else None
        if stacked is not None:
            return stacked
        if not ragged:
            raise ValueError(
                f"{name} is ragged; all its rows must have the same length. Pass separate samples "
                "as separate arguments. To give a custom kernel sequences of any length, pass "
                "Sample(sequences, by=features)"
            )
    if any(issubclass(cls, complex | np.complexfloating) for cls in types) and not ragged:
        raise make_complex_error(name)
    values, keys = _infer_dtype(present, types, name)
    mask = missing.reshape(array.shape) if has_missing else None

    def restore_shape(present_values: Array) -> Array:
        all_values = np.zeros(len(entries), present_values.dtype)
        all_values[~missing] = present_values
        return all_values.reshape(array.shape)

    keys = None if keys is None else restore_shape(keys)
    result = InputArray(
        name, array if values is None else restore_shape(values), mask, sort_keys=keys
    )
    if result.values.dtype.kind == "M" or types == {datetime.time}:
        result.units = get_timezone_units(getattr(present[0], "tzinfo", None))
    return result


def _read_quantities(
    entries: list[Any], shape: tuple[int, ...], name: str, ragged: bool
) -> InputArray:
    """Read objects that each carry a unit, which must be the same within a column."""
    pairs = [split_quantity(entry) if is_quantity(entry) else (entry, None) for entry in entries]
    magnitudes, units = (_to_objects(values).reshape(shape) for values in zip(*pairs, strict=True))
    result = read_objects(magnitudes, name, ragged)
    for column in units.reshape(len(units), -1).T:
        distinct = [unit for unit in dict.fromkeys(column) if unit is not None]
        for unit in distinct[1:]:
            require_same_units({f"one entry of {name}": (distinct[0],), "another": (unit,)})
        result.units += (distinct[0] if distinct else None,)
    return result


def make_complex_error(name: str) -> TypeError:
    return TypeError(
        f"{name} holds complex values; pass the real and imaginary parts as two columns, as in "
        "np.column_stack([z.real, z.imag])"
    )


def _get_decimal_type() -> Any:
    """Return `Decimal`, or an empty tuple if `decimal` is not imported."""
    return getattr(sys.modules.get("decimal"), "Decimal", ())


def _is_foreign_scalar(cls: type[np.generic]) -> bool:
    return not issubclass(cls, np.number | np.flexible) and is_extension_dtype(np.dtype(cls))


def _find_missing(entries: list[Any], types: set[type]) -> Array:
    """Return a mask of the entries that are None, NA, NaN, NaT or masked."""
    null_types = {
        scalar_type
        for scalar_type in types
        if scalar_type.__name__ in ("NoneType", "NAType", "NaTType", "MaskedConstant")
    }
    nan_types = {
        scalar_type
        for scalar_type in types
        if issubclass(scalar_type, float | np.floating | np.datetime64 | np.timedelta64)
    }
    decimal_type = _get_decimal_type()
    if not null_types and not nan_types and decimal_type not in types:
        return np.zeros(len(entries), bool)
    is_missing = (
        cls in null_types or (cls in nan_types and x != x) or (cls is decimal_type and x.is_nan())
        for x, cls in zip(entries, map(type, entries), strict=True)
    )
    return np.fromiter(is_missing, bool, len(entries))


def _is_sequence_type(cls: type) -> bool:
    has_array = hasattr(cls, "__array__") and not issubclass(cls, np.generic)
    return has_array or issubclass(cls, list | tuple | range)


def _stack_rows(rows: list[Any], types: set[type], missing: Array, name: str) -> InputArray | None:
    """Stack the non-missing `rows` into a table, or return None if they are ragged."""
    if not all(map(_is_sequence_type, types)):
        return None
    rows = [row if isinstance(row, list | tuple | range) else np.asanyarray(row) for row in rows]
    shapes = {row.shape if isinstance(row, np.ndarray) else (len(row),) for row in rows}
    if len(shapes) > 1:
        return None
    shape = (len(missing), *shapes.pop())
    check_size(shape, name)
    dtypes = {row.dtype if type(row) is np.ndarray else np.dtype(object) for row in rows}
    if len(dtypes) == 1 and ((dtype := dtypes.pop()).kind in "fiub" or is_extension_dtype(dtype)):
        table = np.zeros(shape, dtype)
        table[~missing] = rows
        result = read_array(table, name, ragged=False)
        result.missing = missing if missing.any() else None
        return result
    flat = _to_objects(x for row in rows for x in (row.ravel() if hasattr(row, "ravel") else row))
    if any(
        _is_sequence_type(cls) and cls.__name__ != "MaskedConstant" for cls in set(map(type, flat))
    ):
        return None
    table = np.full(shape, None)
    table[~missing] = flat.reshape(-1, *shape[1:])
    return read_objects(table, name, ragged=False)


def _infer_dtype(
    entries: list[Any], types: set[type], name: str
) -> tuple[Array | None, Array | None]:
    """Return `entries` as numbers or dates, and exact sort keys where those are inexact.

    Either is None if it does not apply.
    """

    def are_all(*bases: Any) -> bool:
        return all(issubclass(cls, bases) for cls in types)

    if are_all(float, np.float32, np.float16):
        return np.array(entries, np.float64), None
    if are_all(bool, np.bool_):
        return np.array(entries, bool), None
    if are_all(datetime.date, np.datetime64) or are_all(datetime.timedelta, np.timedelta64):
        return read_dates(entries, name), None
    if are_all(datetime.time):
        return None, to_nanoseconds_of_day(entries, name)
    if np.timedelta64 in types or not are_all(numbers.Real, np.bool_, _get_decimal_type()):
        return None, None
    exact = [x.item() if isinstance(x, np.generic) else x for x in entries]
    if are_all(numbers.Integral, np.bool_):
        low, high = min(exact), max(exact)
        if low >= -(2**63) and high < 2**63:
            return np.array(exact, np.int64), None
        if low >= 0 and high < 2**64:
            return np.array(exact, np.uint64), None
    if any(isinstance(x, int) and (x.bit_length() > 1023 or float(x) != x) for x in exact):
        return _to_objects(exact), _to_objects(exact)
    try:
        floats = np.array([float(x) for x in exact])
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for float64; rescale it") from None
    return floats, None if floats.tolist() == exact else _to_objects(exact)


# A sequence with at most this many rows, and a columns-to-rows ratio of at least this, is probably
# transposed. The limit is lower for lists, which are the usual way to write rows.
_MAX_TUPLE_ROWS, _MAX_LIST_ROWS, _MIN_ASPECT_RATIO = 8, 3, 10


def warn_if_transposed(sequence: Sequence[Any], array: InputArray) -> None:
    if array.values.ndim != 2:
        return
    row_count, column_count = array.values.shape
    max_rows = _MAX_TUPLE_ROWS if isinstance(sequence, tuple) else _MAX_LIST_ROWS
    if 1 < row_count <= max_rows and column_count >= _MIN_ASPECT_RATIO * row_count:
        warn(
            f"{array.name} is a {type(sequence).__name__} of {row_count} sequences, and is read as "
            f"{row_count} rows of {column_count:,} columns. If they are columns, pass "
            "np.column_stack((x, y)); if they are rows, np.array(rows) says so"
        )
