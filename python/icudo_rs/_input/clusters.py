"""Integer codes for the cluster labels of one or more samples."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Number

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Indices
from icudo_rs._input.conversion import concatenate_exactly
from icudo_rs._input.input_array import InputArray
from icudo_rs._input.metadata import require_same_units
from icudo_rs._input.numeric import is_real
from icudo_rs._input.read import drop_missing


def encode_clusters(
    arrays: Sequence[InputArray], runtime: Runtime
) -> tuple[list[InputArray], Array]:
    """Return `arrays` as codes from 0, and the label of each code. Some codes may be unused.

    Equal labels get the same code in all arrays. A missing label is masked, with code −1.
    """
    for array in arrays:
        if array.values.size != len(array):
            raise ValueError(
                f"{array.name} must hold one label for each row, not shape {array.values.shape}; "
                "join several columns into one label, as frame.groupby(columns).ngroup() does"
            )
    non_missing = [replace(array) for array in arrays]
    row_indices = [drop_missing([array], "omit", allow_empty=True) for array in non_missing]
    exact_labels = [
        a.values if a.sort_keys is None or a.categories else a.sort_keys for a in non_missing
    ]
    if len(arrays) > 1:
        _require_common_label_type([array for array in non_missing if len(array)])
        require_same_units({array.name: array.units for array in arrays})
    codes, labels = _factorize(
        concatenate_exactly([values.reshape(-1) for values in exact_labels]), runtime
    )
    if labels.dtype == object:
        _require_distinct_text(labels.tolist())
    encoded = []
    for array, indices, subset in zip(arrays, row_indices, non_missing, strict=True):
        subset_codes, codes = codes[: len(subset)], codes[len(subset) :]
        array_codes, missing = subset_codes, None
        if indices is not None:
            array_codes, missing = np.full(len(array), -1), np.ones(len(array), bool)
            array_codes[indices], missing[indices] = subset_codes, False
        encoded.append(
            replace(array, values=array_codes, missing=missing, sort_keys=None, categories=None)
        )
    return encoded, labels


def _require_common_label_type(arrays: Sequence[InputArray]) -> None:
    """Reject samples whose labels can never be equal, since they would share no cluster."""
    label_types = {array.name: _get_label_types(array.values) for array in arrays}
    for (first_name, first), (second_name, second) in combinations(label_types.items(), 2):
        if first.isdisjoint(second):
            raise TypeError(
                f"{first_name} holds {min(first)} labels and {second_name} holds {min(second)} "
                "labels, which can never match; convert them to one type with astype. Equal "
                "labels then mean the same cluster, so give unrelated clusters different labels"
            )


def _get_label_types(labels: Array) -> set[str]:
    types = set(map(type, labels.flat)) if labels.dtype == object else {labels.dtype.type}
    # np.timedelta64 is a Number, so it must come first.
    bases = {
        np.timedelta64: "duration",
        Number: "numeric",
        np.bool_: "numeric",
        str: "text",
        bytes: "bytes",
    }
    return {
        next(
            (name for base, name in bases.items() if issubclass(label_type, base)),
            label_type.__name__,
        )
        for label_type in types
    }


def _require_distinct_text(labels: list[object]) -> None:
    """Reject distinct labels such as 7 and "7", which would split one cluster in two."""
    texts = {label for label in labels if isinstance(label, str)}
    for label in labels if 0 < len(texts) < len(labels) else ():
        if not isinstance(label, str) and str(label) in texts:
            raise TypeError(
                f"clusters holds both {label!r} and {str(label)!r}, which do not match; convert "
                "the labels to one type with astype(str)"
            )


def _factorize(labels: Array, runtime: Runtime) -> tuple[Indices, Array]:
    """Return the code of each label, and the label of each code."""
    if len(labels) == 0:
        return np.zeros(0, np.int64), labels
    if labels.dtype.kind == "i":
        low, high = int(labels.min()), int(labels.max())
        if high - low <= 2 * len(labels):
            # Integers in a dense range need only an offset.
            codes = labels.astype(np.int64, copy=False)
            return codes - low if low else codes, np.arange(low, high + 1)
    if labels.dtype == object:
        code_by_label: dict[object, int] = {}
        ids = (code_by_label.setdefault(label, len(code_by_label)) for label in labels.tolist())
        try:
            codes = np.fromiter(ids, np.int64, len(labels))
        except TypeError as error:
            raise TypeError(
                f"clusters must hold labels such as numbers or text ({error})"
            ) from None
    else:
        # Adding zero makes −0 the same as 0.
        normalized = labels + 0 if is_real(labels) else labels
        codes = factorize_rows(np.ascontiguousarray(normalized), runtime)
    representatives = np.empty(codes.max() + 1, np.int64)
    representatives[codes] = np.arange(len(codes))
    return codes, labels[representatives]


def factorize_rows(table: Array, runtime: Runtime) -> Indices:
    """Return an id for each row, equal for bytewise equal rows, in order of first occurrence."""
    raw = table.view(np.uint8).reshape(len(table), -1)
    if raw.shape[1] % 8:
        raw = np.pad(raw, [(0, 0), (0, -raw.shape[1] % 8)])
    return _core.label_rows(raw.view(np.float64), runtime)
