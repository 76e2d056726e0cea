"""Dispatch on the container type, with readers for pandas, polars, Arrow, xarray and astropy.

These libraries are never imported here: an instance implies that its library is loaded.
"""

import sys
from collections.abc import (
    Callable,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
    Set,
    ValuesView,
)
from dataclasses import replace
from typing import Any

import numpy as np

from icudo_rs._base.types import Array
from icudo_rs._input.array_readers import (
    make_complex_error,
    read_array,
    read_sequence,
    warn_if_transposed,
)
from icudo_rs._input.input_array import (
    InputArray,
    check_size,
    decode_categorical,
    merge_fields,
    stack_columns,
)
from icudo_rs._input.metadata import (
    TIMEZONE_AWARE,
    get_row_labels,
    get_timezone_units,
    is_instance,
    is_quantity,
    split_quantity,
)
from icudo_rs._input.sample import Sample, is_dask_collection

# The column names under which pandas and Dask store an unnamed index in Parquet or Arrow.
_INDEX_COLUMNS = frozenset(["__null_dask_index__", *(f"__index_level_{i}__" for i in range(32))])
# The names that pandas, and polars or Arrow, give to the index column of a CSV file.
_CSV_INDEX_COLUMNS = ("Unnamed: 0", "")


def read_input(
    value: object, name: str, *, ragged: bool = False, any_dtype: bool = False, ranked: bool = False
) -> InputArray:
    """Read and validate one array-like, and return it with native, C-contiguous values.

    `ragged` allows rows of any shape. `any_dtype` also allows complex values and frames with
    columns of different types. With `ranked`, such a frame keeps its separate columns in `fields`.
    """
    result = _read_container(value, name, ragged)
    if not isinstance(value, np.ndarray | InputArray):
        result.index = get_row_labels(value)
    if result.columns and len(result.columns) > 1 and str(result.columns[0]) in _CSV_INDEX_COLUMNS:
        raise ValueError(
            f"{result.describe_column(0)} has no header, like the index that to_csv stores; drop "
            "it, as "
            "read_csv(path, index_col=0) does, or rename it if it holds data"
        )
    if result.fields and not ranked:
        result = merge_fields(result, any_dtype=any_dtype)
    values = result.values
    if len(values) == 0:
        raise ValueError(f"{name} has no rows; check the filter or selection that made it")
    if values.dtype.kind == "c" and not any_dtype:
        raise make_complex_error(name)
    if values.ndim > 2 and not ragged:
        raise ValueError(
            f"{name} must have shape (n,) or (n, p), not {values.shape}; flatten each row with "
            "reshape(n, -1), or give a custom kernel Sample(rows)"
        )
    flags = values.flags
    if not (flags.c_contiguous and flags.aligned and values.dtype.isnative):
        result.values = np.array(values, values.dtype.newbyteorder("="), order="C")
    return result


def _read_container(value: Any, name: str, ragged: bool) -> InputArray:
    """Read `value` with the reader for its container type."""
    if type(value) is np.ndarray:
        return read_array(value, name, ragged=ragged)
    if isinstance(value, InputArray):  # A Dask block that was already read.
        return replace(value, name=name)

    def read_frame(
        labels: Sequence[Hashable],
        columns: Iterable[Any],
        read_column: Callable[[Any, str, bool], InputArray],
        index_columns: Set[Hashable] = _INDEX_COLUMNS,
    ) -> InputArray:
        check_size((len(value), len(labels)), name)
        pairs = list(zip(labels, columns, strict=True))
        # Index columns count as data only if nothing else was selected.
        pairs = [pair for pair in pairs if pair[0] not in index_columns] or pairs
        arrays = [
            read_column(column, f"column {label!r} of {name}", ragged) for label, column in pairs
        ]
        return stack_columns(name, [label for label, _ in pairs], arrays)

    if is_instance(value, "pandas", "DataFrame"):
        dtypes, labels = set(value.dtypes), tuple(value.columns)
        is_uniform = len(dtypes) == 1 and _INDEX_COLUMNS.isdisjoint(labels)
        if is_uniform and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "fiub":
            result = read_array(value.to_numpy(), name, ragged=ragged)
            result.columns = labels
        else:
            columns = (series for _, series in value.items())
            result = read_frame(labels, columns, _read_pandas_column)
        return result
    if is_instance(value, "pandas", "Series", "Index") or is_instance(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _read_pandas_column(value, name, ragged)
    if is_instance(value, "polars", "DataFrame"):
        return read_frame(value.columns, value.get_columns(), _read_polars_column)
    if is_instance(value, "polars", "Series"):
        return _read_polars_column(value, name, ragged)
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        stored = (value.schema.pandas_metadata or {}).get("index_columns", ())
        # A RangeIndex is described by a dict, and has no column.
        index_columns = _INDEX_COLUMNS | {entry for entry in stored if isinstance(entry, str)}
        return read_frame(value.column_names, value.columns, _read_arrow_column, index_columns)
    if is_instance(value, "pyarrow", "Array", "ChunkedArray"):
        return _read_arrow_column(value, name, ragged)
    _reject_non_arrays(value, name)
    if is_instance(value, "astropy.table", "Table"):
        return read_frame(value.colnames, value.itercols(), _read_container)
    if is_quantity(value):
        magnitudes, unit = split_quantity(value)
        return replace(_read_container(magnitudes, name, ragged), units=(unit,))
    if is_instance(value, "xarray", "DataArray"):
        result = _read_container(value.data, name, ragged)
        if not result.units and isinstance(unit := value.attrs.get("units"), str):
            result.units = (unit,)
        if value.ndim == 2 and value.dims[1] in value.indexes:
            result.columns = tuple(value.indexes[value.dims[1]])
        return result
    if isinstance(value, np.ndarray):
        return read_array(value, name, ragged=ragged)
    if isinstance(value, range):
        check_size((max(0, (value.stop - value.start) // value.step),), name)
    if (
        isinstance(value, Sequence)
        and not hasattr(value, "__array__")
        and not isinstance(value, memoryview)
    ):
        result = read_sequence(value, name, ragged=ragged)
        warn_if_transposed(value, result)
        return result
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} could not be read as an array ({error}); convert it to NumPy yourself, which "
            "for a tensor is t.detach().cpu().double().numpy()"
        ) from error
    if array.ndim == 0:
        raise _make_type_error(value, name, _get_scalar_hint(value))
    return read_array(array, name, ragged=ragged)


def _get_scalar_hint(value: object) -> str:
    if isinstance(value, Iterator | Set | ValuesView):
        return "; wrap it in list()"
    if callable(value):
        return "; if it makes the data, call it and pass the result"
    return "; pass all the rows at once, as in [1.5, 2.0, 3.1], and any options by keyword"


def _make_type_error(value: object, name: str, hint: str) -> TypeError:
    return TypeError(
        f"{name} must be an array with one row per observation, not {type(value).__name__}{hint}"
    )


def _reject_non_arrays(value: object, name: str) -> None:
    """Raise a specific TypeError for containers that NumPy would misread."""
    if is_dask_collection(value):
        raise TypeError(
            f"{name} is a Dask collection, which only ustat and the named statistics can take "
            "block by block; call .compute() on it, or on a random sample of it that fits in memory"
        )
    if isinstance(value, Sample):
        raise _make_type_error(
            value, name, "; a Sample only serves calls that take a kernel, so pass the array itself"
        )
    if isinstance(value, str | bytes | bytearray):
        raise _make_type_error(
            value, name, "; pass a column itself, as in frame['a'], not its name"
        )
    if isinstance(value, Mapping):
        raise _make_type_error(
            value, name, "; pass one of its values, or pandas.DataFrame(columns)"
        )
    if is_instance(value, "polars", "LazyFrame"):
        raise _make_type_error(value, name, "; call .collect() on it")
    if is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        raise _make_type_error(value, name, "; call .toarray() on it")


def _read_pandas_column(column: Any, name: str, ragged: bool) -> InputArray:
    pandas = sys.modules["pandas"]
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return read_array(np.asarray(column), name, ragged=ragged)
    array = getattr(column, "array", column)
    if isinstance(dtype, pandas.ArrowDtype):
        return _read_arrow_column(array.__arrow_array__(), name, ragged)
    missing = np.asarray(array.isna())
    if isinstance(dtype, pandas.CategoricalDtype):
        categories = _read_pandas_column(dtype.categories, name, ragged)
        return decode_categorical(
            name, array.codes, categories, missing=missing, ordered=dtype.ordered
        )
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return InputArray(name, np.asarray(array.tz_convert(None)), units=(TIMEZONE_AWARE,))
    if isinstance(dtype, pandas.PeriodDtype):
        return read_array(np.asarray(array.to_timestamp()), name, ragged=ragged)
    if dtype.kind in "fiub" and hasattr(dtype, "numpy_dtype"):
        zero = dtype.numpy_dtype.type(0)
        return InputArray(name, array.to_numpy(dtype.numpy_dtype, na_value=zero), missing)
    return read_array(np.asarray(array), name, ragged=ragged)


def _read_polars_column(column: Any, name: str, ragged: bool) -> InputArray:
    polars = sys.modules["polars"]
    dtype = column.dtype
    missing = column.is_null().to_numpy()
    if isinstance(dtype, polars.Enum):
        categories = _read_polars_column(dtype.categories, name, ragged)
        codes = column.to_physical().fill_null(0).to_numpy()
        return decode_categorical(name, codes, categories, missing=missing, ordered=True)
    if dtype == polars.Boolean or (dtype.is_integer() and "128" not in str(dtype)):
        return InputArray(name, column.fill_null(strategy="zero").to_numpy(), missing)
    if isinstance(dtype, polars.Datetime):
        return InputArray(name, column.to_numpy(), units=get_timezone_units(dtype.time_zone))
    if dtype.is_float() or dtype in (polars.Date, polars.Duration):
        return read_array(column.to_numpy(), name, ragged=ragged)
    if isinstance(dtype, polars.Array) and dtype.inner.is_float() and not missing.any():
        return read_array(column.to_numpy(), name, ragged=ragged)
    if dtype == polars.Time:
        nanoseconds = column.to_physical().fill_null(0).to_numpy()
        return _wrap_times_of_day(name, column.to_list(), nanoseconds, missing)
    if isinstance(dtype, polars.Array | polars.List) and (
        dtype.inner.is_temporal() or isinstance(dtype.inner, polars.Enum)
    ):
        lists = column.drop_nulls().cast(polars.List(dtype.inner))
        if _has_uniform_length(lists.list.len().to_numpy()):
            entries = _read_polars_column(lists.reshape((-1,)), name, ragged)
            return _reshape_list_entries(entries, missing)
    return read_sequence(column.to_list(), name, ragged=ragged)


def _read_arrow_column(column: Any, name: str, ragged: bool) -> InputArray:
    arrow = sys.modules["pyarrow"]
    dtype, types = column.type, arrow.types
    if isinstance(column, arrow.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else _combine_chunks(column, name)
    if types.is_run_end_encoded(dtype):
        runs = np.searchsorted(column.run_ends, column.offset + np.arange(len(column)), "right")
        return _read_arrow_column(column.values.take(runs), name, ragged)
    missing = column.is_null().to_numpy(zero_copy_only=False)
    if types.is_dictionary(dtype):
        categories = _read_arrow_column(column.dictionary, name, ragged)
        codes = column.indices.fill_null(0).to_numpy()
        return decode_categorical(name, codes, categories, missing=missing, ordered=dtype.ordered)
    if types.is_boolean(dtype) or types.is_integer(dtype):
        filled = column.fill_null(False if types.is_boolean(dtype) else 0)
        return InputArray(name, filled.to_numpy(zero_copy_only=False), missing)
    if types.is_timestamp(dtype):
        return InputArray(
            name, column.to_numpy(zero_copy_only=False), units=get_timezone_units(dtype.tz)
        )
    scalar_checks = (types.is_floating, types.is_date, types.is_duration)
    list_checks = (types.is_list, types.is_large_list, types.is_fixed_size_list)
    if any(check(dtype) for check in scalar_checks) or (
        any(check(dtype) for check in list_checks) and types.is_floating(dtype.value_type)
    ):
        return read_array(column.to_numpy(zero_copy_only=False), name, ragged=ragged)
    if types.is_time(dtype):
        nanoseconds = column.cast(arrow.time64("ns")).cast(arrow.int64()).fill_null(0).to_numpy()
        times = column.cast(arrow.time64("us"), safe=False).to_pylist()
        return _wrap_times_of_day(name, times, nanoseconds, missing)
    if any(check(dtype) for check in list_checks) and (
        types.is_temporal(dtype.value_type) or types.is_dictionary(dtype.value_type)
    ):
        lists = column.drop_null()
        if _has_uniform_length(lists.value_lengths().to_numpy()):
            return _reshape_list_entries(_read_arrow_column(lists.flatten(), name, ragged), missing)
    return read_sequence(column.to_pylist(), name, ragged=ragged)


def _combine_chunks(column: Any, name: str) -> Any:
    """Concatenate a ChunkedArray, preserving the category order, which Arrow's method loses."""
    arrow = sys.modules["pyarrow"]
    if not (arrow.types.is_dictionary(column.type) and column.type.ordered and len(column)):
        return column.combine_chunks()
    chunks = [chunk for chunk in column.chunks if len(chunk)]
    longest = max((chunk.dictionary for chunk in chunks), key=len)
    codes = []
    for chunk in chunks:
        code_map = np.arange(len(longest))
        if not chunk.dictionary.equals(longest):
            code_map = np.array([longest.index(entry).as_py() for entry in chunk.dictionary], int)
        if (np.diff(code_map, prepend=-1) <= 0).any():
            raise ValueError(
                f"the chunks of {name} have different ordered categories; give them one "
                "dictionary that lists them all"
            )
        codes.append(arrow.array(code_map).take(chunk.indices))
    return arrow.DictionaryArray.from_arrays(arrow.concat_arrays(codes), longest, ordered=True)


def _wrap_times_of_day(
    name: str, times: list[Any], nanoseconds: Array, missing: Array
) -> InputArray:
    """Return `datetime.time` values for custom kernels, with `nanoseconds` as exact sort keys."""
    return InputArray(
        name,
        np.fromiter(times, object, len(times)),
        missing,
        sort_keys=nanoseconds,
        units=get_timezone_units(None),
    )


def _has_uniform_length(lengths: Array) -> bool:
    return len(lengths) > 0 and bool(0 < lengths.min() == lengths.max())


def _reshape_list_entries(entries: InputArray, missing: Array) -> InputArray:
    """Reshape the flattened `entries` of equal-length lists. `missing` lists have no entries."""
    list_indices = np.cumsum(~missing) - 1

    def to_table(flat: Array) -> Array:
        return np.asarray(flat.reshape(int(list_indices[-1]) + 1, -1)[list_indices])

    mask = np.zeros(len(entries), bool) if entries.missing is None else entries.missing
    keys = None if entries.sort_keys is None else to_table(entries.sort_keys)
    values = to_table(entries.values)
    return replace(
        entries, values=values, missing=to_table(mask) | missing[:, None], sort_keys=keys
    )
