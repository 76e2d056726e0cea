"""Existence, sizing and construction of orthogonal arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Indices, Seed
from icudo_rs._designs.design import bisect_largest

MAX_LEVELS = 2**31 - 1
MAX_ARRAY_COLUMNS = 2**12
_LEVEL_SEARCH_RADIUS = 256


def read_levels(levels: Any) -> int | tuple[int, ...]:
    """Validate `levels`, and return it as an int or a tuple of ints."""
    if isinstance(levels, tuple | list | range) or (isinstance(levels, np.ndarray) and levels.ndim):
        if not 1 <= len(levels) <= MAX_ARRAY_COLUMNS:
            raise ValueError(f"levels must have between 1 and {MAX_ARRAY_COLUMNS:,} entries")
        return tuple(checks.parse_integer(entry, "levels", 1, MAX_LEVELS) for entry in levels)
    return checks.parse_integer(levels, "levels", 1, MAX_LEVELS)


def count_min_rows(levels: Sequence[int], strength: int) -> int:
    """Return the row count of the smallest constructible array, or 2**64 on overflow."""
    return _core.least_array_rows(levels, strength) or 2**64


def count_index_one_rows(levels: Sequence[int], strength: int) -> int:
    """Return the row count at index 1. With mixed levels, that is the smallest array's."""
    if len(set(levels)) > 1:
        return count_min_rows(levels, strength)
    return int(levels[0] ** strength)


def find_max_levels(limit: int, columns: int, strength: int, budget: int) -> int:
    """Return the most levels, up to `limit`, whose smallest array has at most `budget` rows."""
    levels = bisect_largest(1, min(limit, MAX_LEVELS), lambda levels: levels**strength <= budget)
    while count_min_rows([levels] * columns, strength) > budget:
        levels -= 1
    return levels


def _find_nearest_levels(levels: int, columns: int, strength: int, index: int = 1) -> list[int]:
    """Return the nearest level counts below and above `levels` that have an array of `index`."""

    def has_array(other: int) -> bool:
        rows = _core.least_array_rows([other] * columns, strength)
        return rows is not None and index * other**strength % rows == 0

    below = range(levels - 1, max(1, levels - _LEVEL_SEARCH_RADIUS), -1)
    above = range(levels + 1, min(MAX_LEVELS, max(levels, columns) + _LEVEL_SEARCH_RADIUS))
    nearest = (next(filter(has_array, side), None) for side in (below, above))
    return [other for other in nearest if other is not None]


def make_unavailable_array_error(
    levels: int, columns: int, strength: int, index: int, hint: str
) -> ValueError:
    """Return the error for an unavailable array. `hint` names the next index that exists."""
    others = _find_nearest_levels(levels, columns, strength, index)
    level_hints = [f"levels={other} ({index * other**strength:,} rows)" for other in others]
    return ValueError(
        f"no orthogonal array is available with levels={levels}, {columns} columns, "
        f"strength={strength} and index {index}; the nearest have "
        + " or ".join(filter(None, [*level_hints, hint]) if level_hints or hint else ["strength=1"])
    )


def orthogonal_array(
    levels: int | Sequence[int], columns: int, strength: int, *, index: int = 1, rng: Seed = None
) -> Indices:
    """Build an array in which any `strength` columns hold all their combinations equally often.

    Parameters
    ----------
    levels : int or sequence of int
        The number of levels, or one number for each column.
    columns : int
        The number of columns, at most 4,096.
    strength : int
        From 1 to `columns`. Strengths 1, ``columns - 1`` and `columns` exist for any levels.
        Others exist at index 1 if each prime power in `levels` is at least ``columns - 1`` (or
        ``columns - 2``, if it is even and the strength is 3), and otherwise at a higher index.
    index : int
        How often each combination appears, so that there are ``index * levels**strength`` rows.
        With mixed levels it multiplies the rows of the smallest array instead.
    rng : int or numpy.random.Generator, optional
        If given, the levels of each column are permuted at random.

    Returns
    -------
    ndarray of int64, shape (rows, columns)
        Levels count from 0.

    Raises
    ------
    ValueError
        If no construction gives the array; the message names the nearest that exist.

    References
    ----------
    Hedayat, Sloane and Stufken (1999), *Orthogonal Arrays: Theory and Applications*.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.orthogonal_array(2, 3, 2)
    array([[0, 0, 0],
           [1, 0, 1],
           [0, 1, 1],
           [1, 1, 0]])
    """
    columns = checks.parse_integer(columns, "columns", 1, MAX_ARRAY_COLUMNS)
    strength = checks.parse_integer(strength, "strength", 1, columns)
    index = checks.parse_integer(index, "index")
    parsed_levels = read_levels(levels)
    column_levels = (parsed_levels,) * columns if isinstance(parsed_levels, int) else parsed_levels
    if len(column_levels) != columns:
        raise ValueError(
            f"levels must have one entry for each of {columns} columns, not {len(column_levels)}"
        )
    seed = None if rng is None else checks.draw_seed(checks.make_generator(rng))

    index_one_rows = count_index_one_rows(column_levels, strength)
    min_rows = count_min_rows(column_levels, strength)
    rows = index * index_one_rows
    if rows * columns > checks.MAX_ARRAY_ENTRIES:
        raise ValueError(
            f"the array would have more than the limit of {checks.MAX_ARRAY_ENTRIES:,} entries; "
            "lower levels, strength or index. Designs use larger arrays without storing them"
        )
    if rows % min_rows:
        larger = math.ceil(rows / min_rows) * min_rows
        hint = f"index={larger // index_one_rows} ({larger:,} rows)" if min_rows < 2**64 else ""
        raise make_unavailable_array_error(column_levels[0], columns, strength, index, hint)
    array = np.empty((rows, columns), np.int64)
    with Runtime(1, progress=False) as runtime:
        _core.fill_array(array, column_levels, strength, rows // min_rows, seed, runtime)
    return array
