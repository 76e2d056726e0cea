"""Totals of the rows' influence over independent units, whose squares sum to the variance.

For independent rows a unit is a row, and for clustered ones a cluster (Liang and Zeger 1986). For
rows in time order it is a low-frequency cosine coefficient: see `_errors/cosine_transform.py`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import repeat
from typing import Literal, NamedTuple, NotRequired, TypedDict

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._errors.cosine_transform import (
    compute_cosine_coefficients,
    compute_cosine_dof,
    truncate_coefficients,
)
from icudo_rs._errors.influence import Influence, compute_jackknife_factor
from icudo_rs._errors.moments import (
    Moments,
    combine_moments,
    compute_satterthwaite_dof,
    compute_term_moments,
)
from icudo_rs._input.rows import Rows, SamplingScheme
from icudo_rs._input.time_blocks import find_block_first_rows

# Above these degrees of freedom, weights add too little skew to justify a pass over the rows.
NEARLY_NORMAL_DOF = 2000

type _UnitKind = Literal["rows", "clusters", "serial"]


class SamplingUnits(TypedDict):
    """The sampling units of one input sample. A dict with fixed keys, because it is pickled."""

    kind: _UnitKind
    # k × units. `twin` is an independent replicate, if `values` is noisy.
    values: Floats
    twin: Floats | None
    freedom: float
    # 1 − clusters / rows; or `compute_weight_loss`, for rows that have `expected`.
    clustering: float
    # Each unit's expected fraction of the variance: for clusters, and for very unequal weights.
    expected: NotRequired[Floats]
    # Copied from the `SamplingScheme`. `kept` holds the indices of the input rows that were used.
    length: int
    kept: Indices | None
    counts: Indices | None
    clusters: Indices | None
    cluster_labels: Array | None


class _ClusterTotals(NamedTuple):
    """One kernel sample's influence and weights, summed within each cluster."""

    # Replicates × k × clusters.
    totals: Floats
    # Each cluster's fraction of the weights, and of their squares.
    weight_fractions: Floats
    square_fractions: Floats
    # For each value, the variance if the rows were independent.
    iid_variance: Floats


def build_units(
    samples: Sequence[Rows],
    influences: Sequence[Influence],
    squares: Sequence[Floats],
    runtime: Runtime,
) -> SamplingUnits:
    """Return the sampling units of one input sample.

    `samples` holds that sample or its classes, and `squares` the Σψᵢ² of each.
    """
    scheme = samples[0].scheme
    assert scheme is not None
    pairs = list(zip(samples, influences, strict=True))
    replicates = [0] if influences[0].replicate is None else [0, 1]
    factors = [compute_unit_factor(influence.size, influence.order) for influence in influences]
    if scheme.clusters is not None:
        by_sample = list(map(_sum_clusters, samples, influences, squares))
        totals = list(np.sum([sample.totals for sample in by_sample], axis=0))
        cluster_count = np.count_nonzero(
            np.sum([sample.weight_fractions for sample in by_sample], axis=0)
        )
        clustering = 1 - int(cluster_count) / sum(rows.size for rows in samples)
        dof, expected = _compute_cluster_dof(by_sample, totals)
        return _make_units(scheme, "clusters", totals, dof, clustering) | {"expected": expected}
    if scheme.serial:
        # Centering costs one degree of freedom, but the cosines already exclude the constant.
        factors = [f * (1 - 1 / each.size) for f, each in zip(factors, influences, strict=True)]
        if scheme.exclusive_slots:
            series = [_rescale_time_blocks(*pairs[0], replicate) for replicate in replicates]
            totals = compute_cosine_coefficients(series, samples[0].counts, runtime)
        else:
            series = [_scatter_influence(pairs, replicate, factors) for replicate in replicates]
            series = (
                series
                if scheme.row_indices is None
                else [s.take(scheme.row_indices, 1) for s in series]
            )
            totals = compute_cosine_coefficients(series, scheme.counts, runtime)
        return _make_units(scheme, "serial", totals, _compute_serial_dof(pairs, totals[0].shape[1]))
    totals = [_scatter_influence(pairs, replicate, factors) for replicate in replicates]
    if scheme.counts is not None:
        used = slice(None) if scheme.row_indices is None else scheme.row_indices
        for each in totals:
            each[:, used] *= np.sqrt(scheme.counts)
    dof = min(map(compute_row_dof, samples))
    if dof > NEARLY_NORMAL_DOF or not (loss := compute_weight_loss(samples)):
        return _make_units(scheme, "rows", totals, dof)
    expected = np.zeros(scheme.input_row_count)
    for rows in samples:
        assert rows.weights is not None
        row_indices = slice(None) if rows.row_indices is None else rows.row_indices
        expected[row_indices] = np.square(rows.weights / rows.weights.sum())
    return _make_units(scheme, "rows", totals, dof, loss) | {"expected": expected}


def compute_weight_loss(samples: Sequence[Rows]) -> float:
    """Return the largest fraction of a sample's size that is lost to unequal weights."""
    return max(1 - min(rows.effective_size / rows.size for rows in samples), 0.0)


def build_row_units(rows: Rows, scaled: Floats, dof: float) -> SamplingUnits:
    """Return independent rows as units. `scaled` is the influence times √(jackknife factor)."""
    assert rows.scheme is not None
    totals = _scatter_influence([(rows, Influence(rows.size, 1, scaled))], 0, [1.0])
    return _make_units(rows.scheme, "rows", [totals], dof)


def _make_units(
    scheme: SamplingScheme,
    kind: _UnitKind,
    totals: Sequence[Floats],
    dof: float,
    clustering: float = 0.0,
) -> SamplingUnits:
    return SamplingUnits(
        kind=kind,
        values=totals[0],
        twin=totals[1] if len(totals) > 1 else None,
        freedom=dof,
        clustering=clustering,
        length=scheme.input_row_count,
        kept=scheme.row_indices,
        counts=scheme.counts,
        clusters=scheme.clusters,
        cluster_labels=scheme.cluster_labels if kind == "clusters" else None,
    )


def align_influence(samples: Sequence[Rows], influences: Sequence[Influence]) -> Floats:
    """Return the influence as k × input rows. A row with a count has that of all its copies."""
    pairs = []
    for rows, influence in zip(samples, influences, strict=True):
        values, replicate, counts = influence.values, influence.replicate, influence.counts
        values = values if replicate is None else (values + replicate) / 2
        values = values if counts is None else values * counts
        pairs.append((rows, influence._replace(values=values)))
    return _scatter_influence(pairs, 0, [1.0] * len(pairs))


def compute_row_dof(rows: Rows) -> float:
    """Return the degrees of freedom of independent rows, with variances ∝ their squared weights."""
    if rows.weights is None:
        return rows.size - 1
    # `_compute_centered_dof` of the squared weights, in chunks that fit in the cache.
    first = second = fourth = 0.0
    for chunk in np.array_split(rows.weights, len(rows) // 2**15 + 1):
        squares = np.square(chunk)
        first, second = first + chunk.sum(), second + squares.sum()
        fourth += np.square(squares, out=squares).sum()
    # A class may hold only weights whose fourth powers underflow.
    if fourth < 1e-200:
        return _compute_centered_dof(np.square(rows.weights), rows.weights)
    return max(float(second**2 / fourth * (1 - second / first**2)), 1.0)


def _compute_centered_dof(variances: Floats, weights: Floats) -> float:
    """Return the degrees of freedom of Σx² for normal x with `variances`, after centering."""
    return max(
        float(
            compute_satterthwaite_dof(variances, 1)
            * (1 - 1 / compute_satterthwaite_dof(weights, 1))
        ),
        1.0,
    )


def compute_unit_factor(size: int, order: int) -> float:
    """Return the jackknife factor, kept finite if `size` ≤ `order`, where the variance is inf."""
    return float(compute_jackknife_factor(max(size, order + 1), order))


def _scatter_influence(
    pairs: Sequence[tuple[Rows, Influence]], replicate: int, factors: Sequence[float]
) -> Floats:
    """Return replicate 0 or 1 of the influence times √`factors`, indexed by input row."""
    scheme, aligned = pairs[0][0].scheme, None
    assert scheme is not None
    for (rows, influence), factor in zip(pairs, factors, strict=True):
        values = (
            influence.replicate
            if replicate and influence.replicate is not None
            else influence.values
        )
        values = values if factor == 1 else values * math.sqrt(factor)
        row_indices = (
            rows.row_indices
            if influence.row_indices is None
            else rows.to_input_indices(influence.row_indices)
        )
        if row_indices is None:
            return values
        aligned = np.zeros((len(values), scheme.input_row_count)) if aligned is None else aligned
        for target, source in zip(aligned, values, strict=True):
            # A row whose copies lie in two time blocks has two entries.
            np.add.at(target, row_indices, source)
    assert aligned is not None
    return aligned


def _rescale_time_blocks(rows: Rows, influence: Influence, replicate: int) -> Floats:
    """Return replicate 0 or 1 of the influence in time order, as in a block jackknife.

    Without the tuples within a block, its mean influence is (B − d) / (B − 1) of the rows' own
    effect, for B blocks and d slots.
    """
    assert rows.scheme is not None
    slots, series = rows.scheme.exclusive_slots, np.zeros((len(influence.values), len(rows)))
    entries = slice(None) if influence.row_indices is None else influence.row_indices
    series[:, entries] = influence.replicate if replicate else influence.values
    starts, counts = find_block_first_rows(rows), rows.counts
    lengths = np.diff(starts, append=len(rows))
    totals = np.add.reduceat(series if counts is None else series * counts, starts, axis=1)
    means = totals / (lengths if counts is None else np.add.reduceat(counts, starts))
    series += np.repeat(means * ((slots - 1) / max(len(starts) - slots, 1)), lengths, axis=1)
    return series


def _sum_clusters(rows: Rows, influence: Influence, row_squares: Floats) -> _ClusterTotals:
    scheme = rows.scheme
    assert scheme and scheme.clusters is not None and scheme.cluster_labels is not None
    label_count = len(scheme.cluster_labels)
    codes = scheme.clusters if rows.row_indices is None else scheme.clusters.take(rows.row_indices)
    entry_codes = codes if influence.row_indices is None else codes.take(influence.row_indices)
    totals = np.empty((1 if influence.replicate is None else 2, len(influence.values), label_count))
    for table, values in zip(totals, (influence.values, influence.replicate), strict=False):
        for target, by_row in zip(table, values, strict=True):  # type: ignore[arg-type]
            by_row = by_row if influence.counts is None else by_row * influence.counts
            target[:] = np.bincount(entry_codes, by_row, label_count)

    weights = np.bincount(codes, rows.multiplicities, label_count).astype(np.float64)
    used_count = int(np.count_nonzero(weights))
    # G / (G − 1) replaces n / (n − 1), so that clusters of one row change nothing.
    size = influence.size
    factor = (
        compute_unit_factor(size, influence.order) * (1 - 1 / size) * used_count / (used_count - 1)
    )
    if scheme.exclusive_slots:
        # No tuple holds two rows of a cluster, so this is a U-statistic of the clusters.
        factor = compute_unit_factor(used_count, min(scheme.exclusive_slots, used_count - 1))
    totals *= math.sqrt(factor)

    squares = weights
    if rows.weights is not None:
        squares = np.bincount(codes, np.square(rows.weights), label_count)
    iid_variance = factor * row_squares
    return _ClusterTotals(totals, weights / weights.sum(), squares / squares.sum(), iid_variance)


def _compute_cluster_dof(
    samples: Sequence[_ClusterTotals], totals: Sequence[Floats]
) -> tuple[float, Floats]:
    """Return the degrees of freedom, and each cluster's expected fraction of the variance.

    That fraction is linear in the cluster's size as far as its rows are independent, and quadratic
    beyond that (Imbens and Kolesár 2016).
    """
    iid_variance = np.array([sample.iid_variance for sample in samples]).clip(0)
    with np.errstate(all="ignore"):
        ratios = iid_variance.sum(axis=0) / np.einsum("kg,kg->k", totals[0], totals[-1])
        # A class is weighted by its fraction of the variance.
        class_fractions = np.nan_to_num(
            iid_variance / iid_variance.sum(axis=0), nan=1 / len(samples)
        )
    iid_fraction = float(np.where(ratios >= 0, ratios, 1.0).clip(0, 1).min())
    weights, squares = np.zeros((2, len(samples[0].weight_fractions)))
    for fraction, cluster_totals in zip(class_fractions.mean(axis=1), samples, strict=True):
        weights += fraction * cluster_totals.weight_fractions
        squares += fraction * cluster_totals.square_fractions
    norm = np.einsum("g,g", weights, weights)
    expected = iid_fraction * squares + (1 - iid_fraction) * weights**2 / norm
    min_cluster_count = min(int(np.count_nonzero(sample.weight_fractions)) for sample in samples)
    return min(_compute_centered_dof(expected, weights), min_cluster_count - 1), expected


def _compute_serial_dof(pairs: Sequence[tuple[Rows, Influence]], cosine_count: int) -> float:
    """Return `cosine_count`, or less if weights or leverage concentrate the variance in time."""
    if all(rows.weights is None and influence.leverage is None for rows, influence in pairs):
        return cosine_count
    scheme = pairs[0][0].scheme
    assert scheme is not None
    variances = np.zeros(scheme.input_row_count)
    for rows, influence in pairs:
        variance = 1.0 if rows.weights is None else np.square(rows.weights / rows.weights.mean())
        variance = variance if influence.leverage is None else variance * influence.leverage
        variances[slice(None) if rows.row_indices is None else rows.row_indices] = variance
    used = variances if scheme.row_indices is None else variances.take(scheme.row_indices)
    return compute_cosine_dof(cosine_count, used, scheme.counts)


def truncate_to_common_cosines(sample_units: Sequence[SamplingUnits]) -> list[SamplingUnits]:
    """Truncate serial units to a common number of cosine coefficients. Others are unchanged."""
    if sample_units[0]["kind"] != "serial":
        return list(sample_units)
    count, truncated = min(units["values"].shape[1] for units in sample_units), []
    for units in sample_units:
        dof = max(units["freedom"] * (count / units["values"].shape[1]), 1.0)
        replicate = None if units["twin"] is None else truncate_coefficients(units["twin"], count)
        result: SamplingUnits = {
            **units,
            "values": truncate_coefficients(units["values"], count),
            "twin": replicate,
        }
        truncated.append(result | {"freedom": dof})
    return truncated


def compute_unit_moments(sample_units: Sequence[SamplingUnits]) -> list[Moments]:
    """Return the moments of each value's totals over the sampling units."""
    groups = group_shared_units(sample_units)
    tables = [a if b is None else (a + b) / 2 for a, b in add_units(sample_units)]
    by_value = []
    with np.errstate(all="ignore"):
        for index, by_group in enumerate(zip(*tables, strict=True)):
            moments = list(map(_compute_group_moments, by_group, groups, repeat(index)))
            variances = np.array([np.square(totals).sum() for totals in by_group])
            by_value.append(combine_moments(moments, variances))
    return by_value


def _compute_group_moments(
    totals: Floats, sample_units: Sequence[SamplingUnits], value_index: int
) -> Moments:
    """Return the moments of one value's `totals` over the units that `sample_units` share."""
    if not all("expected" in units for units in sample_units):
        return compute_term_moments(totals, len(totals))
    variances = np.array([np.square(units["values"][value_index]).sum() for units in sample_units])
    expected = np.einsum(
        "s,sg", variances / variances.sum(), [units["expected"] for units in sample_units]
    )
    return compute_term_moments(
        totals, int(np.count_nonzero(expected)) or 1, None, np.sqrt(expected)
    )


def group_shared_units(sample_units: Sequence[SamplingUnits]) -> list[list[SamplingUnits]]:
    """Group the samples whose totals add up unit by unit.

    All samples share their clusters. Series of one length may be synchronous, so they share their
    cosine coefficients; that is valid for independent series too.
    """
    groups: dict[object, list[SamplingUnits]] = {}
    for index, units in enumerate(sample_units):
        span = units["length"] if units["counts"] is None else units["counts"].sum()
        key = {"rows": index, "serial": span, "clusters": None}[units["kind"]]
        groups.setdefault((units["kind"], key), []).append(units)
    return list(map(truncate_to_common_cosines, groups.values()))


def compute_unit_dof(sample_units: Sequence[SamplingUnits]) -> float:
    """Return the minimum degrees of freedom over the samples."""
    return min(units["freedom"] for group in group_shared_units(sample_units) for units in group)


def add_units(sample_units: Sequence[SamplingUnits]) -> list[tuple[Floats, Floats | None]]:
    """Return the summed values and replicates (or None) of each group of `group_shared_units`."""
    totals = []
    for group in group_shared_units(sample_units):
        replicates = [
            units["values"] if units["twin"] is None else units["twin"] for units in group
        ]
        is_noisy = any(units["twin"] is not None for units in group)
        values = reduce(np.add, [units["values"] for units in group])
        totals.append((values, reduce(np.add, replicates) if is_noisy else None))
    return totals
