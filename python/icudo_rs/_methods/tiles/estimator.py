"""The complete statistic of a distance kernel, on all pairs of distinct rows.

Each `build_` function is the estimator factory of one statistic.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._errors.influence import Influence
from icudo_rs._input.clusters import factorize_rows
from icudo_rs._input.conversion import encode_labels
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.built_in import stack_float_columns
from icudo_rs._methods.enumeration import DistinctRows
from icudo_rs._methods.estimator import (
    Estimator,
    ExactEstimator,
    Measurement,
    SecondOrderVariance,
    Shortcut,
    propagate_variance,
)
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.pair_kernel import (
    METRICS,
    BlockPositions,
    bind_pair_kernel,
    make_pair_kernel,
    require_finite,
)
from icudo_rs._methods.tiles.pair_statistics import (
    TILE_ROUNDING,
    BlockMoments,
    Dependence,
    Discrepancy,
    PairMean,
    PairStatistic,
)
from icudo_rs._methods.tiles.random_blocks import RandomBlockEstimator
from icudo_rs._methods.tiles.weighted import WeightedMean, compute_weighted_mean, normalize_weights

# Duplicate rows are sought only above this predicted time, and first in a subsample.
_COLLAPSE_SECONDS = 0.005
_PROBE_ROWS = 2048
# Random blocks expand counts into repeated rows, up to this many array entries.
_MAX_EXPANDED_ENTRIES = 2**28


def build_tile_estimator(
    problem: Problem, pairwise: PairStatistic, tables: Sequence[Sequence[Array]]
) -> TileEstimator:
    """Return the exact estimator. Per sample, `tables` are the arrays that identify a row."""
    pairwise.allows_float32 = problem.statistic.allows_float32
    if any(rows.weights is not None for rows in problem.samples):
        return WeightedTileEstimator(problem, pairwise)
    distinct: Sequence[DistinctRows] = ()
    if sum(pairwise.sizes) ** 2 / 2 * pairwise.density * pairwise.seconds > _COLLAPSE_SECONDS:
        distinct = _deduplicate_samples(problem.samples, tables) or ()
    return TileEstimator(problem, pairwise, distinct)


class TileEstimator(ExactEstimator):
    """Exact estimator over all pairs. With `distinct`, duplicate rows are evaluated once."""

    deduplicates_rows = True

    def __init__(
        self, problem: Problem, pairwise: PairStatistic, distinct: Sequence[DistinctRows] = ()
    ) -> None:
        self.description = "complete (tiles on distinct rows)" if distinct else "complete (tiles)"
        if not distinct and any(rows.counts is not None for rows in problem.samples):
            distinct = list(map(DistinctRows.from_all_rows, problem.samples))
        self._problem, self.pairwise, self._distinct = problem, pairwise, distinct
        self._starts = [0, *accumulate(pairwise.sizes)]
        self._positions, repeated = _make_single_block(pairwise.sizes), 0
        if distinct:
            first_rows = [
                unique.first_rows + start
                for unique, start in zip(distinct, self._starts, strict=False)
            ]
            counts = np.concatenate([unique.counts for unique in distinct], dtype=np.float64)
            self._positions = _make_single_block(
                list(map(len, first_rows)), np.concatenate(first_rows), counts
            )
            repeated = int(np.count_nonzero(counts != 1))
        self.evaluations = pairwise.count_pairs(self._positions) + repeated
        self.seconds = self.evaluations * pairwise.seconds

    def compute_means(self) -> Floats:
        return self.pairwise.rescale_means(self._compute_moments().means[0]).reshape(())

    def run_round(self, factor: float, budget: int) -> Measurement:
        problem, moments = self._problem, self._compute_moments()
        means, values, gradient = self.pairwise.linearize(moments.means[0], problem.statistic)
        require_finite(moments.square)
        variance, slope = 0.0, gradient.tolist()
        for term, weight in enumerate(
            self.pairwise.compute_second_order_factors(problem.sizes).tolist()
        ):
            residual = propagate_variance(moments.residual[0, term], slope)
            if residual > TILE_ROUNDING * propagate_variance(moments.square[0, term], slope):
                variance += weight * residual
        variance *= self.pairwise.estimate_inflation(
            gradient, problem.runtime, problem.samples[0].counts
        )
        influence = self._split_influence(
            np.einsum("k,kp->p", gradient, moments.influence), moments.positions
        )
        second_order = SecondOrderVariance(np.array([variance]))
        return Measurement(
            means, values, problem.wrap_influence(influence), self.evaluations, second_order
        )

    def make_block_estimator(self, rng: np.random.Generator) -> Estimator | None:
        problem = self._problem
        if any(rows.counts is not None for rows in problem.samples):
            entries = sum(r.size * array[:1].size for r in problem.samples for array in r.arrays)
            if problem.needs_row_influence or entries > _MAX_EXPANDED_ENTRIES:
                return None
            expanded = problem._replace(
                samples=list(map(_expand_counts, problem.samples))
            ).find_exact_estimator()
            return expanded and expanded.make_block_estimator(rng)
        if max(self.pairwise.sizes) < 4 * self.pairwise.min_block_size:
            return None
        return RandomBlockEstimator(problem, self.pairwise, rng)

    def make_shortcut(self, rng: np.random.Generator) -> Shortcut | None:
        # Imported lazily, because few calls need them.
        from icudo_rs._methods.landmarks.shortcut import LandmarkShortcut
        from icudo_rs._methods.slicing import SlicingShortcut

        pairwise = self.pairwise
        names = {kernel.name for kernel in pairwise.kernels}
        if names == {"euclidean"} and pairwise.kind == "discrepancy":
            # Categories have no projections.
            return (
                None if pairwise.kernels[0].gaps else SlicingShortcut(self._problem, pairwise, rng)
            )
        # A mean distance is seldom degenerate, and a correlation has three means.
        if (pairwise.kind == "pair mean" and names & METRICS) or len(pairwise.value_scales) > 1:
            return None
        return LandmarkShortcut(self._problem, pairwise, rng)

    def _compute_moments(self) -> BlockMoments:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.pairwise.compute_moments(self._positions, self._problem.runtime)

    def _split_influence(self, by_position: Floats, positions: BlockPositions) -> list[Influence]:
        """Return each sample's influence, from the values at `positions`."""
        problem, order, influence = self._problem, self.pairwise.order, []
        if problem.needs_row_influence:
            by_row = self._restore_row_order(by_position, positions)
        for index, (rows, edges) in enumerate(zip(problem.samples, positions.edges, strict=True)):
            counts: Array | None = rows.counts
            if problem.needs_row_influence:
                values = by_row[self._starts[index] : self._starts[index + 1]]
                if self._distinct:
                    values = values[self._distinct[index].first_rows[self._distinct[index].labels]]
            else:
                span = slice(*edges.tolist())
                values = by_position[span]
                counts = None if positions.counts is None else positions.counts[span]
            influence.append(Influence(rows.size, order, values[None], None, counts))
        return influence

    def _restore_row_order(self, by_position: Floats, positions: BlockPositions) -> Floats:
        """Return `by_position` in the order of the stacked rows."""
        if positions.order is None:
            return by_position
        by_row = np.empty(self._starts[-1])
        by_row[positions.order] = by_position
        return by_row


class WeightedTileEstimator(TileEstimator):
    """Exact estimator over all pairs of weighted rows."""

    def compute_means(self) -> Floats:
        return self.pairwise.rescale_means(
            np.array([self._compute_weighted_mean()[0].mean])
        ).reshape(())

    def run_round(self, factor: float, budget: int) -> Measurement:
        problem, pairwise = self._problem, self.pairwise
        result, squares = self._compute_weighted_mean()
        means, values, (slope,) = pairwise.linearize(np.array([result.mean]), problem.statistic)
        factors = pairwise.compute_second_order_factors(
            [rows.effective_size for rows in problem.samples]
        )
        variance = 0.0
        # The term between two samples counts twice in a discrepancy, and so fourfold here.
        for (mean, total, explained), square, weight in zip(
            result.terms, squares, factors * [1, 1, 4][: len(factors)], strict=True
        ):
            residual = square / total - mean**2 - explained
            variance += weight * residual if residual > TILE_ROUNDING * square / total else 0.0
        influence = [Influence(len(values), 2, slope * values[None]) for values in result.influence]
        second_order = SecondOrderVariance(np.array([variance * slope**2]))
        return Measurement(
            means, values, problem.wrap_influence(influence), self.evaluations, second_order
        )

    def _compute_weighted_mean(self) -> tuple[WeightedMean, Floats]:
        """Return the weighted mean, and each term's weighted sum of squares."""
        weights = normalize_weights(self._problem.samples)
        positions = self._positions._replace(counts=np.concatenate(weights))
        with np.errstate(over="ignore", invalid="ignore"):
            sums, positions = self.pairwise.sum_blocks(positions, self._problem.runtime)
            result = compute_weighted_mean(
                weights, self._restore_row_order(sums.within[0], positions), sums.between[0]
            )
        return result, require_finite(sums.products.ravel())


def _make_single_block(
    sizes: Sequence[int], order: Indices | None = None, counts: Floats | None = None
) -> BlockPositions:
    """Return the positions of one block that holds all rows."""
    ends = np.array([0, *accumulate(sizes)])
    return BlockPositions(order, [ends[index : index + 2] for index in range(len(sizes))], counts)


def _expand_counts(rows: Rows) -> Rows:
    row_indices = np.repeat(np.arange(len(rows)), rows.get_counts())
    return replace(rows.take(row_indices), counts=None)


def _deduplicate_samples(
    samples: Sequence[Rows], tables: Sequence[Sequence[Array]]
) -> list[DistinctRows] | None:
    """Return each sample's distinct rows, or None if under a quarter of all rows are duplicates."""
    candidates = list(map(_find_distinct_rows, samples, tables))
    if not any(candidates):
        return None
    distinct = [
        unique or DistinctRows.from_all_rows(rows)
        for unique, rows in zip(candidates, samples, strict=True)
    ]
    is_worthwhile = 4 * sum(len(unique.first_rows) for unique in distinct) <= 3 * sum(
        map(len, samples)
    )
    return distinct if is_worthwhile else None


def _find_distinct_rows(rows: Rows, tables: Sequence[Array]) -> DistinctRows | None:
    """Return the distinct rows by 64-bit hash, or None if a subsample has few duplicates."""
    runtime, columns = Runtime(1, False), sum(table.shape[1] for table in tables)
    size = min(len(rows), _PROBE_ROWS, max(2**18 // columns, 64))
    subsample = np.random.default_rng(0).choice(len(rows), size, replace=False)
    keys = _core.row_keys([table[subsample] for table in tables], runtime)
    if size - len(np.unique(keys)) <= size // 256:
        return None
    keys = _core.row_keys(tables, runtime)
    first, counts = _core.count_keys(keys, runtime)
    if rows.is_simple_sample:
        return DistinctRows(first, counts)
    return DistinctRows.from_labels(rows, first, factorize_rows(keys, runtime))


def build_mean_distance(problem: Problem, *, metric: str, labelled: bool) -> TileEstimator:
    """Return the estimator of the mean distance, of points or of (points, labels)."""
    (rows,) = problem.samples
    points = stack_float_columns(rows.arrays[:1] if labelled else rows.arrays, rows.name, True)
    labels = encode_labels(rows.arrays[1].ravel(), "labels") if labelled else None
    tables = [points] if labels is None else [points, labels.astype(np.float64)[:, None]]
    kernel = make_pair_kernel(metric, [points], gaps=rows.get_category_distances())
    return build_tile_estimator(problem, PairMean(kernel, labels), [tables])


def build_discrepancy(
    problem: Problem, *, kernel: str, bandwidth: float | None = None, sign: float = 1.0
) -> TileEstimator:
    """Return the estimator of MMD or, with a metric and `sign=-1`, of the energy distance."""
    x, y = (rows.arrays[0] for rows in problem.samples)
    bound_kernel = bind_pair_kernel(problem.samples, kernel, bandwidth)
    return build_tile_estimator(problem, Discrepancy(bound_kernel, sign), [[x], [y]])


def build_dependence(
    problem: Problem,
    *,
    kernels: Sequence[str] = ("euclidean", "euclidean"),
    bandwidths: Sequence[float | None] = (None, None),
    with_variances: bool = False,
) -> TileEstimator:
    """Return the estimator of HSIC or the distance covariance."""
    arrays = problem.samples[0].arrays
    x, y = (
        bind_pair_kernel(problem.samples, kernels[side], bandwidths[side], side) for side in (0, 1)
    )
    return build_tile_estimator(problem, Dependence(x, y, with_variances), [arrays])


def build_stein_discrepancy(problem: Problem, *, kernel: str, bandwidth: float) -> TileEstimator:
    """Return the estimator of the kernel Stein discrepancy."""
    x, score = problem.samples[0].arrays
    return build_tile_estimator(
        problem, PairMean(make_pair_kernel(kernel, [x], bandwidth, score)), [[x, score]]
    )
