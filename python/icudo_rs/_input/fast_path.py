"""The fast path for NumPy arrays that need no conversion.

Any other input returns None and takes the general path, which also reports errors.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from icudo_rs._base.types import Array
from icudo_rs._core import is_plain_floats
from icudo_rs._input.conversion import ArgumentKind, encode_labels
from icudo_rs._input.rows import Rows

_MAX_INTEGER_ROWS = 2**17


def try_read_samples(samples: Sequence[Any], names: Sequence[str]) -> list[Rows] | None:
    """Return the result of `read_samples` if all `samples` are finite, contiguous floats."""
    result = []
    for sample, name in zip(samples, names, strict=True):
        if not (is_plain_floats(sample) and 1 <= sample.ndim <= 2):
            return None
        result.append(Rows(name, (sample,), False, None, None, (name,)))
    return result


def try_read_arguments(
    groups: Sequence[Mapping[str, Any]], kinds: Sequence[ArgumentKind]
) -> list[Rows] | None:
    """Return the result of `read_arguments` if every argument already has its kind."""
    result: list[Rows] = []
    for group in groups:
        raw_arrays = tuple(group.values())
        arrays: list[Array] = []
        for value, kind in zip(raw_arrays, kinds, strict=True):
            array = _try_convert(value, kind, len(groups) == 1)
            if array is None or len(array) != len(raw_arrays[0]):
                return None
            if result and array.shape[1:] != result[0].arrays[len(arrays)].shape[1:]:
                return None
            arrays.append(array)
        name, is_tuple = " and ".join(group), len(kinds) > 1
        result.append(Rows(name, tuple(arrays), is_tuple, None, None, tuple(group), raw_arrays))
    return result


def _try_convert(value: Any, kind: ArgumentKind, is_only_sample: bool) -> Array | None:
    """Return `value` as `kind`, or None. Integers of several samples need the general path."""
    if is_plain_floats(value):
        if kind == "points" and 1 <= value.ndim <= 2:
            return value.reshape(len(value), -1)  # type: ignore[no-any-return]
        return value if kind in ("number", "rank") and value.ndim == 1 else None
    if not (is_only_sample and type(value) is np.ndarray and value.ndim == 1):
        return None
    flags = value.flags
    if not (0 < len(value) <= _MAX_INTEGER_ROWS and flags.c_contiguous and flags.aligned):
        return None
    if kind == "label" and value.dtype in (bool, np.int64):
        return encode_labels(value, "")
    is_valid = (kind == "flag" and value.dtype == bool) or (
        kind == "rank" and value.dtype == np.int64
    )
    return value if is_valid else None
