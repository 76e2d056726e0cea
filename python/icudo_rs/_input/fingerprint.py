"""Checksums of a sample's row labels and columns, which show whether two results share their rows.

They depend only on the data, so they can be compared after pickling and across processes.
"""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, TypedDict

import numpy as np

from icudo_rs._base.types import Array
from icudo_rs._input.conversion import ArgumentKind
from icudo_rs._input.metadata import get_row_labels
from icudo_rs._input.rows import Rows
from icudo_rs._input.sample import Sample

# Columns and non-numeric labels are hashed at no more than this many evenly spaced rows.
_MAX_HASHED_ROWS = 4096
# Class labels with fewer distinct run lengths follow a pattern, which other rows may follow too.
_MIN_RUN_LENGTHS = 4


class Fingerprint(TypedDict):
    """The checksums of one sample. It is a dict because results pickle it."""

    # The checksum of the row labels. It is None if there are none, or if they are 0, 1, …, n − 1.
    index: int | None
    # Whether the row labels are 0, 1, …, n − 1 in any order.
    is_range: bool
    # For each column of class labels or continuous values: a checksum that ignores the row order,
    # one that depends on it, and whether other rows are unlikely to have the same column.
    columns: tuple[tuple[int, int, bool], ...]


def compute_fingerprint(
    arguments: Iterable[object], rows: Rows, kinds: Sequence[ArgumentKind]
) -> Fingerprint:
    """Return the fingerprint of `rows`, which were read from `arguments` with these `kinds`."""
    containers = [c for a in arguments for c in (a.parts if isinstance(a, Sample) else [a])]
    index, is_range = None, False
    for labels in map(get_row_labels, containers):
        if labels is not None and index is None:
            index, is_range = _hash_labels(labels)
    # Columns are comparable only if the same rows were omitted.
    offset = (
        0 if rows.row_indices is None else zlib.crc32(np.ascontiguousarray(rows.row_indices).data)
    )
    columns = []
    for position, values in enumerate(rows.arrays):
        sampled = _subsample(values)
        if kinds and kinds[position] in ("label", "flag"):
            run_lengths = np.diff(np.flatnonzero(sampled[1:] != sampled[:-1]))
            is_distinctive = int(np.count_nonzero(np.bincount(run_lengths))) >= _MIN_RUN_LENGTHS
            total = int(values.sum())
        # Unrelated integer columns, such as ranks, are often permutations of each other.
        elif values.dtype == np.float64 and (sampled != np.rint(sampled)).any():
            is_distinctive, total = True, int(values.view(np.uint64).sum())
        else:
            continue
        columns.append((total + offset, zlib.crc32(sampled.tobytes(), offset), is_distinctive))
    return Fingerprint(index=index, is_range=is_range, columns=tuple(columns))


def _subsample(values: Any) -> Any:
    entry_count = len(values) * (values[:1].size if values.ndim > 1 else 1)
    return values[:: entry_count // _MAX_HASHED_ROWS + 1]


def _hash_labels(labels: Any) -> tuple[int | None, bool]:
    """Return `Fingerprint`'s `index` and `is_range` for a `pandas.Index`."""
    if labels.dtype.kind not in "iufmM" or labels.hasnans:
        return zlib.crc32(ascii(_subsample(labels).tolist()).encode()), False
    if labels.dtype.kind in "mM":
        return zlib.crc32(labels.as_unit("us").asi8.tobytes()), False
    values: Array = np.ascontiguousarray(
        labels, np.float64 if labels.dtype.kind == "f" else np.int64
    )
    is_range = labels.dtype.kind != "f" and (values.min(), values.max()) == (0, len(values) - 1)
    if is_range and labels.is_monotonic_increasing:
        return None, True
    return zlib.crc32(values.data), bool(is_range)


def merge_fingerprints(by_result: Sequence[tuple[Fingerprint, ...]]) -> tuple[Fingerprint, ...]:
    """Return each sample's most informative fingerprint among results of the same rows."""
    return tuple(
        max(candidates, key=lambda item: (item["index"] is not None, item["is_range"]))
        for candidates in zip(*filter(None, by_result), strict=True)
    )


def describe_mismatch(fingerprints: Sequence[Fingerprint]) -> str | None:
    """Return the evidence that samples of one length differ in their rows or row order, if any."""
    indexes = {item["index"] for item in fingerprints}
    # The default index says nothing beside other labels, since it may have replaced them.
    range_indexes = {item["index"] for item in fingerprints if item["is_range"]}
    if len(indexes - {None}) > 1 or len(range_indexes) > 1:
        return "their row labels differ, or are in different orders"
    if len(indexes) == 1 and None not in indexes:
        return None
    unordered, ordered = (
        set.intersection(*({column[field] for column in item["columns"]} for item in fingerprints))
        for field in (0, 1)
    )
    if unordered and not ordered:
        return "a column holds the same values in different orders"
    return None


def is_same_sample(first: Fingerprint, second: Fingerprint) -> bool:
    """Return whether the samples share row labels or a distinctive column, in the same order."""
    if first["index"] is not None and second["index"] is not None:
        return first["index"] == second["index"]
    return any(column[2] and column in second["columns"] for column in first["columns"])
