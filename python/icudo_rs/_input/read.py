"""Assembly of samples from input arrays: length checks, column matching and `nan_policy`."""

import math
import os
from collections.abc import Container, Hashable, Mapping, Sequence
from itertools import chain, repeat, zip_longest

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.types import Array, Indices
from icudo_rs._input.containers import read_input
from icudo_rs._input.conversion import ArgumentKind, convert_to_kind, rank_columns, rank_jointly
from icudo_rs._input.fast_path import try_read_arguments, try_read_samples
from icudo_rs._input.input_array import InputArray, merge_fields
from icudo_rs._input.metadata import require_same_label_order, require_same_units
from icudo_rs._input.mixed_columns import convert_mixed_columns, reject_text_and_dates
from icudo_rs._input.numeric import is_all_finite, is_date, is_real, make_non_numeric_error
from icudo_rs._input.rows import ColumnLayout, Rows
from icudo_rs._input.sample import Sample, require_equal_lengths


def read_samples(
    samples: Sequence[object],
    nan_policy: str,
    names: Sequence[str] | None = None,
    *,
    ranked: bool = False,
    attached: Sequence[Sequence[InputArray]] = (),
) -> list[Rows]:
    """Read independent samples for a kernel. `ranked` means that it only compares values.

    `attached` holds each sample's row-option arrays, from which the same missing rows are dropped.
    """
    if names is None:
        names = [f"samples[{index}]" for index in range(len(samples))]
    if _can_use_fast_path(nan_policy, attached) and (result := try_read_samples(samples, names)):
        return result
    groups = [
        _read_sample_arrays(sample, name, ranked=ranked)
        for sample, name in zip(samples, names, strict=True)
    ]
    if frames := [array for group in groups for array in group if array.columns is not None]:
        _align_columns(frames)
    for counterparts in zip(*groups, strict=False) if len(groups) > 1 else ():
        _reject_mismatched_columns(counterparts, strict=False)
        require_same_units({array.name: array.units for array in counterparts})
    validated = []
    for sample, name, arrays, options in zip(
        samples, names, groups, attached or [()] * len(samples), strict=True
    ):
        row_count = len(arrays[0])
        ranked_positions = range(len(arrays)) if ranked else ()
        row_indices = drop_missing([*arrays, *options], nan_policy, ranked=ranked_positions)
        validated.append(_build_rows(sample, name, arrays, row_indices))
        validated[-1].omitted_count = row_count - len(validated[-1])
    return rank_jointly(validated, groups) if ranked else validated


def _can_use_fast_path(nan_policy: object, options: Sequence[Sequence[InputArray]]) -> bool:
    return isinstance(nan_policy, str) and nan_policy == "raise" and not options


def read_arguments(
    groups: Sequence[Mapping[str, object]],
    kinds: Sequence[ArgumentKind],
    nan_policy: str,
    attached: Sequence[Sequence[InputArray]] = (),
    hints: Mapping[str, str] | None = None,
) -> list[Rows]:
    """Read the arguments of a named statistic. Each group is an independent sample.

    A group's arguments are row-aligned, with one entry of `kinds` each. Arguments at the same
    position in all groups get the same columns, dtype and rank scale. `attached` is as in
    `read_samples`. `hints` maps an argument's name to a hint for two errors: several columns where
    one is required, and text or dates where points are.
    """
    if _can_use_fast_path(nan_policy, attached) and (result := try_read_arguments(groups, kinds)):
        return result
    inputs = [list(map(_read_argument, group.items(), kinds, repeat(hints))) for group in groups]
    by_position = list(zip(*inputs, strict=True))
    if frames := [array for sample in inputs for array in sample if array.columns is not None]:
        _align_columns(frames)
    for counterparts in by_position if len(groups) > 1 else ():
        _reject_mismatched_columns(counterparts, strict=True)
        require_same_units({array.name: array.units for array in counterparts})
    ranked = [position for position, kind in enumerate(kinds) if kind in ("rank", "ranks", "mixed")]
    row_counts = [len(sample[0]) for sample in inputs]
    retained = [
        drop_missing([*sample, *options], nan_policy, ranked=ranked)
        for sample, options in zip_longest(inputs, attached, fillvalue=())
    ]
    converted = zip(
        *map(_convert_argument, by_position, kinds, repeat(hints), repeat(attached)), strict=True
    )
    is_tuple, samples = len(kinds) > 1, []
    for group, sample, arrays, row_indices, row_count in zip(
        groups, inputs, converted, retained, row_counts, strict=True
    ):
        metadata = (tuple(group), tuple([array.values for array in sample]), sample[-1].columns)
        samples.append(Rows(" and ".join(group), arrays, is_tuple, None, row_indices, *metadata))
        samples[-1].omitted_count = row_count - len(sample[0])
        if frames or "mixed" in kinds or any(array.units for array in sample):
            samples[-1].layouts = tuple(
                ColumnLayout(
                    array.name,
                    array.columns,
                    array.categorical if kind == "mixed" else (),
                    units=array.units,
                )
                for array, kind in zip(sample, kinds, strict=True)
            )
    return samples


def _read_argument(
    argument: tuple[str, object], kind: ArgumentKind, hints: Mapping[str, str] | None
) -> InputArray:
    name, value = argument
    if kind != "points" or not hints or name not in hints:
        return read_input(value, name, ranked=kind in ("ranks", "mixed"))
    array = read_input(value, name, ranked=True)
    reject_text_and_dates(array, hints[name])
    return merge_fields(array, any_dtype=False) if array.fields else array


def _convert_argument(
    arrays: Sequence[InputArray],
    kind: ArgumentKind,
    hints: Mapping[str, str] | None,
    options: Sequence[Sequence[InputArray]],
) -> list[Array]:
    if kind == "mixed":
        counts = [array for array in chain(*options) if array.name.startswith("counts")]
        return convert_mixed_columns(
            arrays, has_counts=any(np.any(array.values != 1) for array in counts)
        )
    if kind != "ranks":
        return convert_to_kind(arrays, kind, hints)
    pairs = zip(rank_columns(arrays), arrays, strict=True)
    return [ranks.reshape(len(array), -1) for ranks, array in pairs]


def _read_sample_arrays(sample: object, name: str, *, ranked: bool = False) -> list[InputArray]:
    """Read the arrays of `sample`, followed by its `by` if it has one."""
    if not isinstance(sample, Sample):
        return [read_input(sample, name, ranked=ranked)]
    has_features = sample.by is not None
    arrays = [
        read_input(
            array, f"part {index} of {name}", ragged=True, any_dtype=has_features, ranked=ranked
        )
        for index, array in enumerate(sample.parts)
    ]
    if sample.by is not None:
        arrays.append(read_input(sample.by, f"by= of {name}"))
    return arrays


def _build_rows(
    sample: object, name: str, inputs: list[InputArray], row_indices: Indices | None
) -> Rows:
    by = None
    if isinstance(sample, Sample) and sample.by is not None:
        features = inputs.pop()
        by = features.values if features.categories is None else features.sort_keys
        if by is None or not (is_real(by) or is_date(by)):
            raise make_non_numeric_error(features.values, features.name)
    arrays, names = tuple(array.values for array in inputs), tuple(array.name for array in inputs)
    rows = Rows(name, arrays, isinstance(sample, Sample), by, row_indices, names)
    if any(array.columns is not None for array in inputs):
        rows.layouts = tuple(ColumnLayout(array.name, array.columns) for array in inputs)
    return rows


def _align_columns(arrays: Sequence[InputArray]) -> None:
    """Reorder in place the columns of frames with equal column sets, to match the first."""
    first_by_names: dict[frozenset[Hashable], InputArray] = {}
    for array in arrays:
        if array.columns is None:
            continue
        names = frozenset(array.columns)
        reference = first_by_names.setdefault(names, array)
        if reference.columns is None or reference.columns == array.columns:
            continue
        if not len(names) == len(array.columns) == len(reference.columns):
            raise ValueError(
                f"{reference.name} and {array.name} repeat column names, so their columns cannot "
                "be matched; rename them, or pass arrays to match by position"
            )
        array.reorder_columns(reference.columns)


def _reject_mismatched_columns(arrays: Sequence[InputArray], strict: bool) -> None:
    """Reject frames that share only some column names: always if `strict`, else if those moved.

    Names that differ in spelling must not suggest a permutation, as "a", "b" and "B", "A" do.
    """
    frames = [(array.name, array.columns) for array in arrays if array.columns is not None]
    for name, columns in frames[1:]:
        first_name, first = frames[0]
        shared = set(first) & set(columns)
        if columns == first:
            continue
        is_moved = len(first) == len(columns) and any(
            a != b and (a in shared or b in shared) for a, b in zip(first, columns, strict=True)
        )
        first_stems, stems = _get_stems(first), _get_stems(columns)
        is_renamed_permutation = stems != first_stems and sorted(stems) == sorted(first_stems)
        if (strict and shared) or is_moved or is_renamed_permutation:
            unshared = [column for column in (*first, *columns) if column not in shared]
            raise ValueError(
                f"{first_name} and {name} must have the same columns, but only one has "
                f"{', '.join(map(repr, unshared[:5]))}; select the same columns in both, or pass "
                "arrays to match by position"
            )


def _get_stems(columns: Sequence[Hashable]) -> list[str]:
    """Return the names without case, surrounding whitespace, or a common prefix or suffix."""
    names = [str(column).strip().casefold() for column in columns]
    prefix = os.path.commonprefix(names)  # noqa: RUF071
    suffix = os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
    return [name.removeprefix(prefix).removesuffix(suffix) for name in names]


def drop_missing(
    arrays: Sequence[InputArray],
    nan_policy: str,
    *,
    allow_empty: bool = False,
    ranked: Container[int] = (),
) -> Indices | None:
    """Apply `nan_policy` in place to row-aligned `arrays`, and return the retained row indices.

    The result is None if no row is dropped. `allow_empty` allows all rows to be dropped. Infinities
    are rejected, except in the arrays whose positions are in `ranked`.
    """
    checks.parse_choice(nan_policy, "nan_policy", ("raise", "omit"))
    if len(arrays) > 1:
        require_equal_lengths({array.name: len(array.values) for array in arrays})
        require_same_label_order({array.name: array.index for array in arrays})
    not_finite = [a for a in arrays if a.values.dtype.kind in "fc" and not is_all_finite(a.values)]
    dropped = None
    for array in arrays:
        missing = array.missing
        if is_date(array.values) or any(array is other for other in not_finite):
            is_nan = np.isnan(array.values)
            missing = is_nan if missing is None else (is_nan.T | missing.T).T
        if missing is None or not missing.any():
            continue
        if not allow_empty and (is_empty := missing.reshape(len(missing), -1).all(axis=0)).any():
            raise ValueError(
                f"{array.describe_column(int(is_empty.argmax()))} has a missing value in every "
                "row, so no "
                "rows are left once missing values are omitted; drop that column, or fill it in"
            )
        if nan_policy == "raise":
            row, location = _locate_first(array, missing)
            raise ValueError(
                f"{location} has a missing value (NaN, NA, null or masked) in row {row}; pass "
                "nan_policy='omit' to drop such rows"
            )
        incomplete = missing.reshape(len(missing), -1).any(axis=1)
        dropped = incomplete if dropped is None else dropped | incomplete
    row_indices = None if dropped is None else np.flatnonzero(~dropped).astype(np.int64, copy=False)
    if row_indices is not None:
        if len(row_indices) == 0 and not allow_empty:
            names = " and ".join(array.name for array in arrays)
            raise ValueError(
                f"no rows of {names} are left once missing values are omitted; drop the columns "
                "with the most missing values"
            )
        for array in arrays:
            array.select_rows(row_indices)
    for position, array in enumerate(arrays):
        if array.sort_keys is not None and array.values.dtype == array.sort_keys.dtype == object:
            # An object array of very large integers may also hold infinite floats.
            infinite = (array.values == math.inf) | (array.values == -math.inf)
        elif not_finite and any(array is other for other in not_finite):
            infinite = np.isinf(array.values)
        else:
            continue
        array.has_infinity = bool(infinite.any())
        if array.has_infinity and position not in ranked:
            row, location = _locate_first(array, infinite)
            raise ValueError(
                f"{location} has an infinite value in row "
                f"{row if row_indices is None else row_indices[row]}, which only a rank statistic "
                "can take; look for a log of 0 or a division by 0, or drop such rows with "
                "np.where(np.isinf(a), np.nan, a) and nan_policy='omit'"
            )
    return row_indices


def _locate_first(array: InputArray, mask: Array) -> tuple[int, str]:
    """Return the row index and the column description of the first True in `mask`."""
    row, column = divmod(int(mask.argmax()), mask.size // len(mask))
    return row, array.describe_column(column) if mask.ndim == 2 else array.name
