"""Estimates the influence of every row from the tuples of the estimate.

A row's influence is the effect of its bin plus its part of the residuals of its tuples. The same
sums with random signs have the same noise and no signal, as in the wild bootstrap. The estimate
plus and minus those sums gives two replicates, in whose product the noise cancels on average.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._errors.influence import Influence
from icudo_rs._input.rows import Rows
from icudo_rs._methods.stratified.sample import (
    AdditiveFit,
    EvaluatedSample,
    Grouping,
    bin_positions,
)
from icudo_rs._methods.stratified.sampling_variance import (
    MIN_PAIRS,
    TAIL_BIN_VISITS,
    compute_bulk_effects,
    subtract_local_mean,
)

# A row with this many expected visits takes the mean of its residuals. From the second number on,
# neighboring tuples often contain the row too, so raw residuals replace the local ones.
MIN_VISITS_FOR_MEAN, MIN_VISITS_FOR_RAW = 2, 8


class StratumResiduals(NamedTuple):
    """The bin effects and residuals of one sample's positions in a tail stratum or the bulk."""

    start: int
    stop: int
    # Bins × k, for equal bins of the positions.
    effects: Floats
    # Tuples × slots, relative to `start`.
    positions: Indices
    # Tuples × k. `local` also has any smooth interaction removed.
    residuals: Floats
    local: Floats
    # The factor that gives a local residual the noise of its row's mean.
    noise_scale: float
    # The fraction of the stratum's tuples that were drawn.
    sampled_fraction: float
    has_one_slot: bool


def estimate_row_influence(
    evaluated: EvaluatedSample, fit: AdditiveFit, samples: Sequence[Rows]
) -> list[Influence]:
    """Return two replicate estimates of every row's influence, for each sample."""
    strata, influences = evaluated.strata, []
    # The tuples are already random. With fixed signs, paired estimates show their common noise.
    signs = [
        np.random.default_rng(index).choice(np.array([-1.0, 1.0]), (len(stratum.values), 1))
        for index, stratum in enumerate(evaluated.by_stratum)
    ]
    for sample, (rows, order) in enumerate(zip(samples, strata.orders, strict=True)):
        layout = strata.position_maps[sample]
        edges = np.arange(len(rows) + 1) if layout is None else layout.edges
        weights = np.ones(len(rows)) if layout is None else layout.multiplicities
        copies = weights if rows.counts is not None else np.ones(len(rows))
        scales = order * np.diff(edges) / edges[-1]
        # Copies of a row count as independent, unless a cluster or a series ties them together.
        is_dependent = rows.scheme and (rows.scheme.serial or rows.scheme.clusters is not None)
        squares = np.square(scales) / (1.0 if is_dependent else copies)

        halves = np.zeros((2, len(rows), evaluated.values.shape[1]))
        missed, error = np.zeros((2, evaluated.values.shape[1]))
        indices = [index for index, tail in enumerate(strata.tails) if tail.sample == sample]
        for index in [*indices, -1]:
            model = _fit_tail(evaluated, index) if index >= 0 else _fit_bulk(evaluated, fit, sample)
            first, last = np.searchsorted(edges, [model.start, model.stop])
            span, bounds = slice(first, last), edges[first : last + 1] - model.start
            means, coverage, (variance, margin) = _estimate_row_means(model, bounds, signs[index])
            halves[:, span] = means
            uncovered = max(float(np.einsum("i,i", squares[span], 1 - coverage)), 0.0)
            missed, error = missed + uncovered * variance, np.hypot(error, uncovered * margin)
            if len(model.positions) == 1:
                # With a single tuple, a row's effect is confounded with those of the other rows.
                error = np.hypot(error, squares[span].sum() * np.square(model.effects[0]))
        halves *= scales[:, None]
        # The bulk's effects are known only up to a constant, and all influence adds up to 0.
        halves[:, span] -= (
            halves.sum(axis=1)[:, None] * (weights[span] / weights[span].sum())[:, None]
        )
        signal, noise = (halves / copies[:, None])[:, np.argsort(strata.rows[sample])]
        missed = np.where(np.ptp(evaluated.values, axis=0) > 0, missed, math.inf)
        values, replicate = (signal + noise).T.copy(), (signal - noise).T.copy()
        influences.append(
            Influence(rows.size, order, values, replicate, rows.counts, None, missed, error)
        )
    return influences


def _fit_tail(evaluated: EvaluatedSample, index: int) -> StratumResiduals:
    strata, (positions, _, _, values) = evaluated.strata, evaluated.by_stratum[index]
    tail, count = strata.tails[index], len(values)
    extreme = positions[:, strata.slots[tail.sample]].min(axis=1, keepdims=True)
    bin_count = min(max(count // TAIL_BIN_VISITS, 1), tail.stop - tail.start)
    groups = bin_positions(extreme, tail.stop - tail.start, bin_count).grouping
    effects = np.tile(values.mean(axis=0), (bin_count, 1))
    effects[groups.labels] = groups.sum_by_group(values) / groups.counts[:, None]
    within = values - effects[groups.labels[groups.group_indices]]
    scale = math.sqrt(count / max(count - len(groups.counts), 1))
    fraction = count / (strata.set_counts[index] * strata.orderings)
    has_one_slot = positions.shape[1] == 1
    return StratumResiduals(
        tail.start, tail.stop, effects, extreme, within, within, scale, fraction, has_one_slot
    )


def _fit_bulk(evaluated: EvaluatedSample, fit: AdditiveFit, sample: int) -> StratumResiduals:
    strata, bulk = evaluated.strata, evaluated.by_stratum[-1]
    bins, effects = compute_bulk_effects(evaluated, fit, sample)
    all_effects = np.zeros((bins.bin_count, effects.shape[1]))
    all_effects[bins.grouping.labels] = effects
    residuals = fit.residuals / fit.scale
    start, stop = strata.starts[-1][sample], strata.sizes[sample]
    positions, local = bulk.positions[:, strata.slots[sample]], subtract_local_mean(residuals)
    fraction = len(residuals) / (strata.set_counts[-1] * strata.orderings)
    has_one_slot = bulk.positions.shape[1] == 1
    return StratumResiduals(
        start, stop, all_effects, positions, residuals, local, fit.scale, fraction, has_one_slot
    )


def _estimate_row_means(
    fit: StratumResiduals, edges: Indices, signs: Floats
) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """Estimate each row's effect and a draw of its noise (2 × rows × k).

    The product of the replicates covers only a fraction of a row's squared individual effect, and
    none if the row is sampled once. Also return that fraction, and the variance of individual
    effects with its standard error.
    """
    size, bin_count, lengths = int(edges[-1]), len(fit.effects), np.diff(edges)
    bounds = -(-np.arange(bin_count + 1) * size // bin_count)
    cumulative = np.cumsum(fit.effects * np.diff(bounds)[:, None], axis=0)
    means = np.zeros((2, len(lengths), fit.effects.shape[1]))
    for value, column in enumerate(cumulative.T):
        means[0, :, value] = np.diff(np.interp(edges, bounds, np.append(0.0, column))) / lengths

    rows = Grouping(np.searchsorted(edges, fit.positions.T.ravel(), "right") - 1)
    visits = rows.counts[:, None]
    expected = (fit.positions.size / size * lengths[rows.labels])[:, None]
    sums, signed = rows.sum_by_group(fit.local), rows.sum_by_group(fit.local * signs)
    uses_mean = (expected >= MIN_VISITS_FOR_MEAN) & (visits > 1)
    uses_raw = expected >= MIN_VISITS_FOR_RAW
    # Without the row's own effect, which the signs would turn into noise.
    within = signed - sums / visits * rows.sum_by_group(signs)
    within /= np.sqrt(visits * np.maximum(visits - 1, 1))
    totals = np.where(uses_raw, rows.sum_by_group(fit.residuals), sums)
    signal = totals / np.where(uses_mean, visits, expected)
    noise = np.where(uses_mean, within, signed / expected * fit.noise_scale)
    means[:, rows.labels] += [signal, noise * math.sqrt(1 - fit.sampled_fraction)]
    coverage = np.zeros(len(lengths))
    pair_coverage = visits * (visits - 1 + fit.sampled_fraction) / expected**2
    coverage[rows.labels] = np.where(uses_mean, 1.0, pair_coverage)[:, 0]

    # That variance is between 0 and one slot's part of the total. Pairs of tuples estimate it.
    squares, slots = np.square(fit.local), fit.positions.shape[1]
    bound, pairs = squares.mean(axis=0) / slots, int((visits * (visits - 1)).sum())
    if fit.has_one_slot:
        return means, coverage, (bound, squares.std(axis=0) / math.sqrt(len(squares)))
    if pairs < 2 * MIN_PAIRS * slots**2:
        return means, coverage, (bound / 2, bound / 2)
    covariance = (np.square(sums) - rows.sum_by_group(squares)).sum(axis=0) / pairs
    return means, coverage, (covariance.clip(0, bound), bound * slots / math.sqrt(pairs / 2))
