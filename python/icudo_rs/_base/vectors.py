"""Sums and products over the rows of 2-D arrays. Long rows use the core's threads."""

from collections.abc import Sequence

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats

# Shorter rows do not amortize waking the thread pool.
_MIN_PARALLEL_LENGTH = 2**17


def average_rows(table: Floats) -> Floats:
    """Return the mean along axis 0. On a small table, `ndarray.mean` is several times slower."""
    return np.asarray(np.add.reduce(table) / len(table))


def compute_column_variances(table: Floats) -> Floats:
    """Return the unbiased variance along axis 0, with less overhead than `ndarray.var`."""
    deviations = table - average_rows(table)
    return np.asarray(np.add.reduce(deviations * deviations) / (len(table) - 1))


def compute_row_dots(a: Floats, b: Floats) -> Floats:
    """Return the dot product of each row of `a` with the same row of `b`."""
    if a.shape[1] < _MIN_PARALLEL_LENGTH:
        return np.asarray(np.einsum("ku,ku->k", a, b))
    runtime, pairs = Runtime(), zip(_make_contiguous(a), _make_contiguous(b), strict=True)
    return np.array([_core.dot(u, v, runtime) for u, v in pairs])


def sum_transformed_tables(tables: Sequence[Floats], gradients: Sequence[Floats]) -> Floats:
    """Return the sum of `gradient.T @ table`, skipping rows with a zero slope, even NaN rows."""
    rows, runtime = [row for table in tables for row in _make_contiguous(table)], Runtime()
    total = np.empty((gradients[0].shape[1], tables[0].shape[1]))
    for row, slopes in zip(total, np.vstack(gradients).T, strict=True):
        _core.combine_vectors([(slopes[i], rows[i]) for i in slopes.nonzero()[0]], row, runtime)
    return total


def _make_contiguous(table: Floats) -> Floats:
    return np.require(table, np.float64, ["C_CONTIGUOUS", "ALIGNED"])
