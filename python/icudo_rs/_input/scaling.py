"""Scaling of pooled samples, so that each column adds 2 to the mean squared distance.

Every sum is exact, or runs over distinct values in order. So the result is bit-identical whatever
the row order, the assignment of rows to samples, or the use of `counts` for repeats. Permutation
tests need that for their level, as does the median bandwidth, which selects rows by a hash.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from zlib import crc32

import numpy as np

from icudo_rs import _core
from icudo_rs._base.checks import warn
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._input.numeric import is_all_finite
from icudo_rs._input.rows import ColumnLayout, Rows

# A column with at least this fraction of the variance dominates distances.
_DOMINANT_FRACTION = 0.95
# The minimum and the approximate number of evenly spaced rows on which that is estimated.
_MIN_PROBE_ROWS, _PROBE_ROWS = 20, 1024
# The maximum number of points at which a checksum samples a column's distribution function.
_CHECKSUM_KNOTS = 1024


def pool_weights(samples: Sequence[Rows]) -> Indices | None:
    """Return an integer weight for each pooled row, or None without `weights` and `counts`.

    A sample's total is proportional to its row count, whatever the scale of its `weights`. The
    grand total is about 2**52, so every partial sum is exact in float64, in any order.
    """
    if all(rows.multiplicities is None for rows in samples):
        return None
    if all(rows.weights is None for rows in samples):
        return np.concatenate([rows.get_counts() for rows in samples])
    mean_weight = 2**52 / sum(map(len, samples))
    weights = [np.ones(len(rows)) if rows.weights is None else rows.weights for rows in samples]
    normalized = np.concatenate([w * (mean_weight / np.sort(w).mean()) for w in weights])
    return np.ceil(normalized).astype(np.int64)


def scale_columns(
    samples: Sequence[Rows], array_index: int, by_rank: bool, uses_origin: bool
) -> tuple[list[Rows], Floats, int]:
    """Scale array `array_index` of each sample. Return the samples, the divisors and a checksum.

    There is one divisor per column. Fits with equal checksums give two rows the same distance, or
    with `uses_origin` the same coordinates.

    Columns of three or more categories move to the end, and their distances go into the layout.
    """
    layout, tables = (
        samples[0].get_layout(array_index),
        [rows.arrays[array_index] for rows in samples],
    )
    counts = pool_weights(samples)
    scaled = np.concatenate(tables, dtype=np.float64)
    row_count, width = scaled.shape
    is_coded, is_numeric = np.full(width, by_rank), np.ones(width, bool)
    is_coded[np.flatnonzero(layout.categorical)] = True
    for rows, table in zip(samples, tables, strict=True) if not is_all_finite(scaled) else ():
        for row, column in np.argwhere(np.isinf(table) & ~is_coded)[:1]:
            raise ValueError(
                f"{rows.get_layout(array_index).describe_column(int(column))} has an infinite "
                "value in row "
                f"{rows.to_input_indices(row)}, which has no standard form; pass scale='rank', "
                "or set it "
                "to NaN and pass nan_policy='omit'"
            )
    distances: list[float] = []
    category_columns: list[Floats] = []
    checksum = 0
    for index in np.flatnonzero(is_coded | uses_origin).tolist():
        values, codes = np.unique(scaled[:, index], return_inverse=True)
        frequencies = np.bincount(codes, counts).astype(np.float64)
        is_categorical = bool(layout.categorical) and layout.categorical[index]
        if is_categorical:
            checksum = _update_checksum(checksum, np.square(frequencies / frequencies.sum()).sum())
        else:
            step = len(values) // _CHECKSUM_KNOTS + 1
            knots = values[::step] + 0.0, frequencies.cumsum()[::step] / frequencies.sum()
            checksum = crc32(knots[1].astype(np.float32), crc32(knots[0], checksum))
        if is_categorical and len(values) > 2:
            distance, coordinates = _embed_categories(frequencies)
            distances.insert(0, distance)
            category_columns.insert(0, coordinates[codes])
            is_numeric[index] = False
        elif is_coded[index]:
            # Mid-ranks. Two categories are as far apart as any two values.
            scaled[:, index] = (frequencies.cumsum() - frequencies / 2)[codes]
    divisors = np.ones(width)
    if is_numeric.any():
        scaled = np.ascontiguousarray(scaled[:, is_numeric] if distances else scaled)
        moments = _core.standardise_columns(scaled.reshape(-1), scaled.shape[1], counts)
        divisors[is_numeric] = moments[1::2]
    else:
        # Tiles need a numeric column, and sorting must not treat category coordinates as one.
        scaled = np.zeros((row_count, 1))
    scaled = np.column_stack([scaled, *category_columns]) if distances else scaled
    for divisor in divisors[~is_coded].tolist():
        checksum = _update_checksum(checksum, divisor)
    layout = layout._replace(category_distances=tuple(distances))
    offsets = np.cumsum([len(table) for table in tables[:-1]], 0, int)
    pairs = zip(samples, np.split(scaled, offsets), strict=True)
    result = [_replace_array(rows, array_index, table, layout) for rows, table in pairs]
    return result, divisors, checksum


def _update_checksum(checksum: int, value: float) -> int:
    """Add `value` to `checksum`, at ten digits so that a fit's rounding errors are ignored."""
    return crc32(f"{value:.9e}".encode(), checksum)


def _replace_array(rows: Rows, array_index: int, table: Floats, layout: ColumnLayout) -> Rows:
    arrays, layouts = list(rows.arrays), [rows.get_layout(i) for i in range(len(rows.arrays))]
    arrays[array_index], layouts[array_index] = table, layout
    return replace(rows, arrays=tuple(arrays), layouts=tuple(layouts))


def _embed_categories(frequencies: Floats) -> tuple[float, Floats]:
    """Return the distance between different categories, and a distinct coordinate for each.

    Distances only test coordinates for equality. Designs and outlier detection use them as numbers,
    so they span the distance, and separate a category that holds most rows.
    """
    total, mode = frequencies.sum(), frequencies.argmax()
    distance = math.sqrt(2 / (frequencies / total * ((total - frequencies) / total)).sum())
    start = min(frequencies[mode] / total, 0.5) * distance
    coordinates = np.linspace(start, distance, len(frequencies))
    coordinates[mode] = 0.0
    return distance, coordinates


def warn_if_column_dominates(samples: Sequence[Rows], array_index: int, scales: str) -> None:
    """Warn if one column of a frame dominates the variance. `scales` are the values to suggest."""
    layouts = [rows.get_layout(array_index) for rows in samples]
    named = next((layout for layout in layouts if layout.column_names is not None), None)
    tables: list[Array] = [rows.arrays[array_index] for rows in samples]
    if named is None or tables[0][:1].size == 1 or sum(map(len, tables)) < _MIN_PROBE_ROWS:
        return
    max_rows = max(_PROBE_ROWS * 64 // max(tables[0].shape[1], 64), _MIN_PROBE_ROWS)
    with np.errstate(all="ignore"):
        # Center each sample separately: a large difference between samples is a real effect.
        probes = [table[:: len(table) // max_rows + 1].astype(np.float64) for table in tables]
        deviations = np.concatenate(
            [rows - rows[0] - (rows - rows[0]).mean(axis=0) for rows in probes]
        )
        squares = np.square(deviations / np.abs(deviations).max()).sum(axis=0)
        fraction = squares.max() / squares.sum()
    if fraction >= _DOMINANT_FRACTION and np.count_nonzero(deviations.any(axis=0)) > 1:
        warn(
            f"{named.describe_column(int(squares.argmax()))} holds {math.floor(100 * fraction)}% "
            "of the "
            f"variance, so the other columns barely affect distances. Pass scale={scales} to "
            "scale the columns; if their units are intended, pass arrays, as from .to_numpy()"
        )
