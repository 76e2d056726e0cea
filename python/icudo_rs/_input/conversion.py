"""The argument kinds of named statistics, and conversion to each kind.

Joint ranks of samples, for kernels that only compare the values within each column.
"""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np

from icudo_rs._base.types import Array, Indices
from icudo_rs._input.array_readers import read_objects
from icudo_rs._input.input_array import InputArray, split_table
from icudo_rs._input.numeric import (
    is_date,
    is_exact_in_float64,
    is_real,
    make_non_numeric_error,
    to_float64,
)
from icudo_rs._input.rows import Rows
from icudo_rs._input.times import cast_to_common_unit

# "ranks" is a table whose columns are ranked separately. "mixed" is points that will be scaled, so
# columns may also hold dates, text and categories. "quantity" is a number that stays an integer if
# float64 would round it.
type ArgumentKind = Literal[
    "points", "mixed", "number", "quantity", "quantity or date", "rank", "ranks", "label", "flag"
]

# Integer labels within this range are encoded by a lookup table, without sorting.
_MAX_LOOKUP_RANGE = 2**16


def convert_to_kind(
    arrays: Sequence[InputArray], kind: ArgumentKind, hints: Mapping[str, str] | None = None
) -> list[Array]:
    """Convert `arrays`, which have no missing values, to mutually comparable arrays of `kind`.

    `hints` is as in `read_arguments`.
    """
    if kind == "points":
        return _convert_points(arrays)
    for array in arrays:
        if array.values.size != len(array.values):
            raise _make_multicolumn_error(array, kind, (hints or {}).get(array.name))
    if kind == "rank":
        return _convert_ranks(arrays)
    if kind == "quantity or date" and is_date(arrays[0].values):
        return [array.values.reshape(-1) for array in arrays]
    if kind in ("quantity", "quantity or date") and _has_large_integers(arrays):
        return [array.values.reshape(-1).astype(f"{array.values.dtype.kind}8") for array in arrays]
    if kind in ("number", "quantity", "quantity or date"):
        return [to_float64(array.values.reshape(-1), _describe_column(array)) for array in arrays]
    if kind == "flag":
        return [_convert_flags(array) for array in arrays]
    return encode_jointly(list(map(_get_sort_keys, arrays)), arrays[0].name)


def _has_large_integers(arrays: Sequence[InputArray]) -> bool:
    """Return whether all `arrays` hold integers, and float64 would round some."""
    are_integers = all(array.values.dtype.kind in "iu" for array in arrays)
    return are_integers and not all(is_exact_in_float64(array.values) for array in arrays)


def _describe_column(array: InputArray) -> str:
    return array.describe_column(0) if array.columns else array.name


def _make_multicolumn_error(
    array: InputArray, kind: ArgumentKind, extra_hint: str | None
) -> ValueError:
    # With two columns of class probabilities, the second is usually intended.
    example = f"[{array.columns[1]!r}]" if array.columns else "[:, 1]"
    hints = [f"pass the column that you mean, as in {example}"]
    if kind == "label":
        hints.append("for one-hot labels, pass .argmax(axis=1)")
    if extra_hint:
        hints.append(extra_hint)
    return ValueError(
        f"{array.name} must be a single column, not of shape {array.values.shape}; "
        + "; ".join(hints)
    )


def _get_sort_keys(array: InputArray) -> Array:
    return (array.values if array.sort_keys is None else array.sort_keys).reshape(-1)


def _convert_points(arrays: Sequence[InputArray]) -> list[Array]:
    """Return (n, p) tables of equal width: float32 if all are, otherwise float64."""
    tables = [array.values.reshape(len(array.values), -1) for array in arrays]
    for array, table in zip(arrays, tables, strict=True):
        if not is_real(table):
            invalid = (i for i, column in enumerate(table.T) if not _is_numeric_column(column))
            column = next(invalid, 0)
            raise make_non_numeric_error(table[:, column], array.describe_column(column))
    require_same_width(arrays)
    if all(table.dtype == np.float32 for table in tables):
        return tables
    return [to_float64(table, array.name) for array, table in zip(arrays, tables, strict=True)]


def require_same_width(arrays: Sequence[InputArray]) -> None:
    first_width = arrays[0].values[:1].size
    for array in arrays[1:]:
        if (width := array.values[:1].size) != first_width:
            raise ValueError(
                f"{arrays[0].name} and {array.name} must have the same number of columns, not "
                f"{first_width} and {width}; rows belong on the first axis, so select the same "
                "columns in both, or transpose with .T"
            )


def _is_numeric_column(column: Array) -> bool:
    return all(isinstance(entry, int | float | np.integer | np.floating) for entry in column)


def _convert_flags(array: InputArray) -> Array:
    values = array.values.reshape(-1)
    if values.dtype == bool:
        return values
    if not is_real(values):
        raise TypeError(
            f"{array.name} must hold True and False, or 1 and 0; compare it with the value that "
            "means true, as in status == 'dead'"
        )
    flags: Array = values == 1
    if np.count_nonzero(flags) != np.count_nonzero(values):
        invalid = values[~flags & (values != 0)][0]
        raise ValueError(
            f"{array.name} must hold True and False, or 1 and 0, not {invalid}; compare it with "
            "the code that means true, as in status == 2"
        )
    return flags


def _convert_ranks(arrays: Sequence[InputArray]) -> list[Array]:
    """Return sort keys of one dtype that order the values of all `arrays` exactly."""
    keys = [_get_sort_keys(array) for array in arrays]
    for array, key in zip(arrays, keys, strict=True):
        if array.sort_keys is None and not (is_real(key) or is_date(key)):
            error = make_non_numeric_error(key, _describe_column(array))
            raise type(error)(
                f"{error}. Dates and ordered categories can be ranked too: give grades their "
                "order with pandas.Categorical(values, ['low', 'high'], ordered=True)"
            )
        if _get_ordinal_scale(array) != _get_ordinal_scale(arrays[0]):
            raise TypeError(
                f"{arrays[0].name} and {array.name} cannot be ranked together; both must hold "
                "numbers, or dates, or durations, or times of day, or the same ordered categories "
                "in the same order; convert one with astype(other.dtype)"
            )
    if is_date(keys[0]):
        return [
            dates.view(np.int64) for dates in cast_to_common_unit(keys, [a.name for a in arrays])
        ]
    # Designs do arithmetic on what they order, so infinities become codes.
    is_finite = not any(array.has_infinity for array in arrays)
    if is_finite and all(is_real(key) and key.itemsize <= 8 for key in keys):
        if all(key.dtype == np.uint64 for key in keys):
            return keys
        if all(np.can_cast(key.dtype, np.int64) for key in keys):
            return [key.astype(np.int64, copy=False) for key in keys]
        if all(map(is_exact_in_float64, keys)):
            return [key.astype(np.float64, copy=False) for key in keys]
    return encode_jointly(keys, arrays[0].name)


def _get_ordinal_scale(array: InputArray) -> object:
    """Return a value that is equal for arrays that can be ranked together."""
    if array.categories is not None:
        return array.categories
    if array.values.dtype == object and isinstance(array.values.flat[0], datetime.time):
        return "time of day"
    return array.values.dtype.kind if is_date(array.values) else "number"


def concatenate_exactly(arrays: Sequence[Array]) -> Array:
    """Concatenate `arrays` in a dtype that keeps distinct values distinct."""
    if len(arrays) == 1:
        return arrays[0]
    has_one_kind = len({array.dtype.kind for array in arrays}) == 1
    # A long double holds any integer, and Python's own numbers compare exactly.
    is_float_exact = all(map(is_real, arrays)) and (
        any(array.itemsize > 8 for array in arrays) or all(map(is_exact_in_float64, arrays))
    )
    return np.concatenate(arrays, dtype=None if has_one_kind or is_float_exact else object)


def encode_jointly(arrays: Sequence[Array], name: str) -> list[Array]:
    """Encode each array's labels as integer codes that are consistent across `arrays`."""
    codes, offsets = (
        encode_labels(concatenate_exactly(arrays), name),
        accumulate(map(len, arrays), initial=0),
    )
    return [codes[start:stop] for start, stop in pairwise(offsets)]


def encode_labels(labels: Array, name: str) -> Indices:
    """Return codes from 0 for a 1-D array, in the sorted order of `labels`."""
    if labels.dtype == object:
        entries = labels.tolist()
        try:
            codes = {label: code for code, label in enumerate(sorted(set(entries)))}
        except TypeError as error:
            raise TypeError(
                f"{name} must hold labels of one kind, such as all numbers or all text ({error}); "
                "convert them with astype(str)"
            ) from None
        return np.fromiter(map(codes.__getitem__, entries), np.int64, len(entries))
    if labels.dtype == bool and not labels.all():
        return labels.astype(np.int64)
    # Zeros and ones are their own codes.
    if labels.dtype == np.int64 and 0 in labels[:1024] and np.bitwise_or.reduce(labels) == 1:
        return labels
    if is_real(labels) and len(labels):
        low, high = labels.min(), labels.max()
        if labels.dtype.kind in "iu" and int(high) - int(low) < _MAX_LOOKUP_RANGE and high < 2**63:
            offsets = labels.astype(np.int64, copy=False) - int(low)
            lookup: Indices = np.cumsum(np.bincount(offsets) > 0, dtype=np.int64) - 1
            return lookup[offsets]
        is_above_min = labels > low
        if np.count_nonzero(is_above_min) == np.count_nonzero(labels == high):
            return np.asarray(is_above_min, np.int64)
    return np.unique(labels, return_inverse=True)[1].astype(np.int64, copy=False)


def rank_jointly(samples: list[Rows], groups: Sequence[Sequence[InputArray]]) -> list[Rows]:
    """Replace values by their joint ranks, unless they already compare exactly."""
    counterparts = list(zip(*groups, strict=False))
    if all(map(_is_directly_comparable, counterparts)):
        return samples
    if len({tuple(array.values[0:1].size for array in group) for group in groups}) > 1:
        return samples  # The kernel rejects samples with different columns.
    ranked = []
    ranks_by_sample = zip(*map(rank_columns, counterparts), strict=True)
    for rows, ranks in zip(samples, ranks_by_sample, strict=True):
        arrays = tuple(new.reshape(old.shape) for new, old in zip(ranks, rows.arrays, strict=True))
        # Group rows on the original features, as `draw` does without a kernel.
        ranked.append(replace(rows, arrays=arrays, by=rows.build_features()))
    return ranked


def _is_directly_comparable(arrays: Sequence[InputArray]) -> bool:
    first = arrays[0].values
    return is_real(first) and all(
        p.sort_keys is None
        and not p.fields
        and not p.has_infinity
        and p.values.dtype == first.dtype
        for p in arrays
    )


def rank_columns(arrays: Sequence[InputArray]) -> list[Array]:
    """Return numeric arrays, possibly flattened, that order each column as `arrays` do."""
    if not any(map(_has_mixed_types, arrays)) or any(array.values.ndim != 2 for array in arrays):
        return convert_to_kind([array.flatten() for array in arrays], "rank")
    columns = [_encode_ranks(group) for group in zip(*map(split_table, arrays), strict=True)]
    offsets = np.cumsum([len(array) for array in arrays[:-1]], 0, int)
    return np.split(np.column_stack(columns), offsets)


def _has_mixed_types(array: InputArray) -> bool:
    return bool(array.fields) or (array.values.dtype == object and array.sort_keys is None)


def _encode_ranks(columns: Sequence[InputArray]) -> Array:
    """Return the dense int64 ranks of one column, concatenated over all samples."""
    typed = [
        read_objects(column.values, column.name, ragged=True)
        if _has_mixed_types(column)
        else column
        for column in columns
    ]
    return encode_labels(np.concatenate(convert_to_kind(typed, "rank")), columns[0].name)
