"""The independent sampling units of a test: clusters, or blocks of consecutive rows of a series."""

from collections.abc import Sequence

import numpy as np

from icudo_rs._base.checks import warn
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Indices
from icudo_rs._errors.cosine_transform import compute_cosine_coefficients
from icudo_rs._input.rows import Rows

_WARNING_LEVEL = 0.05


def is_serial(rows: Rows) -> bool:
    return rows.scheme is not None and rows.scheme.serial


def assign_units(samples: Sequence[Rows], runtime: Runtime) -> list[Indices] | None:
    """Return each row's unit id, by sample, or None if every row is its own unit.

    Consecutive blocks of a series have consecutive ids. Series of equal length may be correlated
    at equal times, so they share their ids.
    """
    if samples[0].scheme is None:
        return None
    origins = [rows.scheme for rows in samples if rows.scheme is not None]
    block_counts = [count_blocks(rows.arrays[0], runtime) for rows in samples if is_serial(rows)]
    if (
        len(block_counts) == len(samples)
        and len({origin.input_row_count for origin in origins}) == 1
    ):
        return [_assign_blocks(rows, min(block_counts)) for rows in samples]
    labels = origins[0].cluster_labels
    unit_ids, next_id = [], 0 if labels is None else len(labels)
    for rows, origin in zip(samples, origins, strict=True):
        indices = np.arange(len(rows))
        if origin.clusters is not None:
            unit_ids.append(origin.clusters[rows.to_input_indices(indices)])
            continue
        ids = indices * block_counts.pop(0) // len(rows) if origin.serial else indices
        unit_ids.append(next_id + ids)
        next_id += int(ids[-1]) + 2
    is_dependent = any(map(is_serial, samples)) or np.bincount(np.concatenate(unit_ids)).max() > 1
    return unit_ids if is_dependent else None


def _assign_blocks(rows: Rows, block_count: int) -> Indices:
    assert rows.scheme is not None
    return rows.to_input_indices(np.arange(len(rows))) * block_count // rows.scheme.input_row_count


def count_blocks(table: Array, runtime: Runtime) -> int:
    """Return the number of nearly independent blocks of a series, at least 2.

    It is the degrees of freedom of a serial standard error for the most autocorrelated column,
    in location or in dispersion.
    """
    ranks = np.array([compute_ranks(column) for column in table.reshape(len(table), -1).T])
    centered_ranks = np.concatenate([ranks, np.abs(ranks - 0.5)])
    centered_ranks -= centered_ranks.mean(axis=1, keepdims=True)
    return max(int(compute_cosine_coefficients([centered_ranks], None, runtime)[0].shape[1]), 2)


def compute_ranks(column: Array) -> Array:
    """Return the mid-ranks, scaled to (0, 1)."""
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    return np.asarray(((counts.cumsum() - counts / 2) / len(column))[codes])


def bound_pvalue(pvalue: float, unit_count: int, is_series: bool) -> float:
    """Raise `pvalue` to the probability that all `unit_count` units deviate in one direction.

    Studentisation is asymptotic, and few units of unknown variance support no smaller p-value.
    The bound is 2^(1 − `unit_count`). `is_series` only enables a warning if that is large.
    """
    lower_bound = min(2.0 ** (1 - unit_count), 1.0)
    # `check_cluster_count` has already warned of few clusters.
    if is_series and lower_bound > _WARNING_LEVEL:
        warn(
            f"serial=True leaves only {unit_count} independent blocks of rows, so pvalue is at "
            f"least {lower_bound:.2g}; pass a longer series, or remove its trend and seasonality"
        )
    return max(pvalue, lower_bound)
