"""Sorting of one column: the core's parallel sort if it is long, and NumPy's otherwise.

Dtype predicates and exact conversions for numeric arrays.
"""

import numbers
import reprlib
from collections.abc import Mapping

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._input.metadata import is_instance

PARALLEL_VALUES = 2**16
PARALLEL_ROWS = 2**10


def sort_column(column: Array, runtime: Runtime) -> Array:
    """Return a sorted copy of `column`, with the same shape, (n,) or (n, 1)."""
    if column.dtype != np.float64 or len(column) < PARALLEL_VALUES:
        return np.sort(column, axis=0)
    return _core.sorted_values(column.ravel(), runtime).reshape(column.shape)


def argsort_stable(keys: Array, runtime: Runtime) -> Indices:
    """Return the stable argsort of `keys`, so that ties are ordered alike on every processor."""
    if len(keys) < PARALLEL_ROWS or not (
        is_real(keys) and keys.itemsize <= 8 and is_exact_in_float64(keys)
    ):
        return np.argsort(keys, kind="stable")
    return _core.sorted_rows(np.ascontiguousarray(keys, np.float64), runtime)


# Every integer up to this size is a float64.
MAX_EXACT_INTEGER = 2**53
# Entries tested at a time, so that the scratch space stays in cache.
_CHUNK_SIZE = 2**17


def is_real(array: Array) -> bool:
    return array.dtype.kind in "fiub"


def is_extension_dtype(dtype: np.dtype[np.generic]) -> bool:
    """Return whether `dtype` is a real dtype from outside NumPy, such as ml_dtypes' bfloat16."""
    is_extension = dtype.kind in "Vf" and not issubclass(dtype.type, np.floating | np.void)
    return is_extension and np.can_cast(dtype, np.float64)


def cast_to_float64(array: Array) -> Floats:
    """Cast to float64, without NumPy's overflow and underflow warnings."""
    with np.errstate(all="ignore"):
        return array.astype(np.float64)


def is_date(array: Array) -> bool:
    return array.dtype.kind in "mM"


def is_all_finite(array: Array) -> bool:
    """Return whether a float array has no NaN or infinity. A large array must be contiguous."""
    if _core.is_plain_floats(array):
        return True
    if array.size <= _CHUNK_SIZE:
        # Searching bytes is several times quicker to start than a reduction.
        return 0 not in np.isfinite(array).tobytes()
    flat = array.reshape(-1)
    starts = range(0, flat.size, _CHUNK_SIZE)
    return all(is_all_finite(flat[start : start + _CHUNK_SIZE]) for start in starts)


def is_exact_in_float64(array: Array) -> bool:
    """Return whether every integer in a real array is exactly representable as float64."""
    if array.dtype.kind not in "iu" or array.itemsize < 8 or array.size == 0:
        return True
    if max(-int(array.min()), int(array.max())) <= MAX_EXACT_INTEGER:
        return True
    floats = array.astype(np.float64)
    overflows = floats.max() >= float(np.iinfo(array.dtype).max)
    return not overflows and np.array_equal(floats.astype(array.dtype), array)


def to_float64(array: Array, name: str) -> Floats:
    """Convert to float64, without a copy where possible. Reject integers that would round."""
    if array.dtype == np.float64:
        return array
    if not is_real(array):
        raise make_non_numeric_error(array, name)
    if not is_exact_in_float64(array):
        raise _make_rounding_error(name)
    return array.astype(np.float64, copy=False)


def _make_rounding_error(name: str) -> ValueError:
    return ValueError(
        f"{name} holds integers past 2**53, which would round as float64; subtract an offset, "
        "convert them to float yourself, or give a custom Kernel dtype=None"
    )


def make_non_numeric_error(array: Array, name: str) -> Exception:
    """Return the exception that explains why `array` is not real-valued."""
    if is_date(array):
        return TypeError(
            f"{name} must hold numbers, not dates or durations; convert them to a unit of your "
            "choice, as in (t - t.min()) / np.timedelta64(1, 'D')"
        )
    for entry in array.flat:
        if isinstance(entry, str | bytes):
            example = reprlib.repr(entry.item() if isinstance(entry, np.generic) else entry)
            return TypeError(
                f"{name} must hold numbers, not text such as {example}; convert numbers that were "
                "read as text with astype(float), and dates with pandas.to_datetime"
            )
        if isinstance(entry, list | tuple | np.ndarray):
            return ValueError(f"{name} is ragged; pad or cut its rows to one length")
        if not isinstance(entry, numbers.Real):
            hint = find_conversion_hint(entry) or (
                "convert each entry to a number, or give a custom kernel "
                "Sample(objects, by=features)"
            )
            return TypeError(f"{name} must hold real numbers, not {type(entry).__name__}; {hint}")
    return _make_rounding_error(name)


def find_conversion_hint(entry: object) -> str | None:
    """Return how to convert a column of objects that represent dates or records."""
    if is_instance(entry, "pandas", "Period"):
        return "convert periods to dates with pandas.PeriodIndex(values).to_timestamp()"
    if is_instance(entry, "cftime", "datetime"):
        return (
            "convert cftime dates with cftime.date2num(values, 'seconds since 1970-01-01')"
            ".astype('datetime64[s]'), which keeps the intervals of their calendar"
        )
    if is_instance(entry, "astropy.time", "Time"):
        return "convert astropy times with values.datetime64"
    if isinstance(entry, Mapping):
        return (
            "expand a Struct column into its fields with .struct.unnest() in polars or "
            "Table.flatten() in pyarrow, and a list of dicts with pandas.DataFrame(values)"
        )
    return None
