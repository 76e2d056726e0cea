"""Splits one sample into a sample for each class, and matches score columns to classes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Indices
from icudo_rs._input.rows import Rows

# A number, whose minus sign does not follow a letter or digit, or a word.
_TOKEN = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)|([^\W\d_]+)")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


def split_two_classes(
    rows: Rows,
    scores: Array,
    is_upper: Array,
    names: Sequence[str],
    runtime: Runtime,
    retain_indices: bool = False,
) -> list[Rows]:
    """Return the `scores` where `is_upper` is false, and where it is true, as two samples.

    Original row indices are costly, so they are stored only if `retain_indices` is true or the
    standard error needs them.
    """
    row_indices = None
    if retain_indices or (rows.scheme and rows.scheme.needs_row_indices):
        row_indices = np.arange(len(rows)) if rows.row_indices is None else rows.row_indices
    arrays = (
        _split_by_flag(array, is_upper, runtime)
        for array in (scores, row_indices, rows.weights, rows.counts)
    )
    return [
        Rows(
            name,
            (class_scores,),
            row_indices=class_indices,
            weights=weights,
            counts=counts,
            scheme=rows.scheme,
        )
        for name, class_scores, class_indices, weights, counts in zip(names, *arrays, strict=True)
    ]


def split_by_class(rows: Rows, codes: Indices) -> list[Rows]:
    """Return one sample for each class code, in the order of the codes."""
    sizes = np.bincount(codes)
    order = np.argsort(codes.astype(np.min_scalar_type(len(sizes))), kind="stable")
    return [rows.take(members) for members in np.split(order, sizes.cumsum()[:-1])]


def match_score_columns(labels: Sequence[Any], columns: Sequence[Any]) -> tuple[Any, ...]:
    """Return the label of each score column: by name, or sorted if no column names a label."""
    if set(columns) == set(labels):
        return tuple(map({label: label for label in labels}.get, columns))
    names = [str(column) for column in columns]
    texts = [
        label.decode("latin-1") if isinstance(label, bytes) else str(label) for label in labels
    ]
    # A shared prefix and suffix also distinguish labels such as "A", "A+" and "a".
    for name in names:
        for match in re.finditer(re.escape(texts[0]), name):
            prefix, suffix = name[: match.start()], name[match.end() :]
            expected_names = [prefix + text + suffix for text in texts]
            if set(expected_names) == set(names) and len(set(names)) == len(labels):
                return tuple(labels[expected_names.index(name)] for name in names)
    # The default column names of pandas and polars are positions.
    is_positional = all(
        column in (index, f"column_{index}") for index, column in enumerate(columns)
    )
    phrases = [_normalize_name(text) for text in texts]
    matches = [_find_phrases(phrases, _normalize_name(name)) for name in names]
    if is_positional or not any(matches):
        try:
            return tuple(sorted(labels))
        except TypeError:  # Ordered categories may be of several types.
            return tuple(labels)
    if sorted(matches) != [[index] for index in range(len(labels))]:
        raise ValueError(
            f"the columns of y_score, {list(columns)}, name classes of y_true, {list(labels)}, but "
            "not one column for each class; rename the columns after the classes, or pass "
            "y_score.to_numpy() with the columns in the sorted order of the labels"
        )
    return tuple(labels[index] for (index,) in matches)


def _normalize_name(name: str) -> str:
    """Return the lowercase words and the numbers of `name`, each enclosed in spaces."""
    tokens = _TOKEN.findall(_CAMEL_CASE_BOUNDARY.sub(" ", name).casefold())
    booleans = {"false": "0.0", "true": "1.0"}
    return "".join(f" {booleans.get(word, word) or float(number)} " for number, word in tokens)


def _find_phrases(phrases: Sequence[str], name: str) -> list[int]:
    """Return the indices of the phrases in `name`, except those inside a longer match."""
    matches = {index: phrase for index, phrase in enumerate(phrases) if phrase and phrase in name}
    return [
        index
        for index, phrase in matches.items()
        if not any(phrase in other and phrase != other for other in matches.values())
    ]


def _split_by_flag(values: Array | None, is_upper: Array, runtime: Runtime) -> Sequence[Any]:
    """Return the 8-byte `values` where `is_upper` is false, and where it is true."""
    if values is None:
        return None, None
    partitioned = np.empty_like(values)
    _core.split_by_flag(
        values.view(np.uint64), is_upper.view(np.uint8), partitioned.view(np.uint64), runtime
    )
    lower_count = len(is_upper) - np.count_nonzero(is_upper)
    return partitioned[:lower_count], partitioned[lower_count:]
