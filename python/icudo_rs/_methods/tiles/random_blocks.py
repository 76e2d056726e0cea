"""Estimate a pairwise statistic by the mean of its complete value within random blocks.

Blocks that use every row equally leave no first-order term in the design variance. The remainder
follows from the variance of the evaluated pairs, so one pass estimates its own error.
"""

import math

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import InfluenceSquares
from icudo_rs._methods.estimator import (
    DesignVariance,
    Estimator,
    GrowthSchedule,
    Measurement,
    SecondOrderVariance,
)
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.block_partition import (
    BlockPartition,
    BlockRound,
    BlockWeights,
    compute_jackknife_bias,
    pool_components,
)
from icudo_rs._methods.tiles.outliers import OutlierCorrection, build_outlier_correction
from icudo_rs._methods.tiles.pair_kernel import require_finite
from icudo_rs._methods.tiles.pair_statistics import TILE_ROUNDING, ControlVariate, PairStatistic
from icudo_rs._methods.tiles.row_influence import BlockPasses, WeightedPasses
from icudo_rs._methods.tiles.weighted import WeightedPairs, estimate_row_effects, normalize_weights

# Rows of each sample in a block. Smaller blocks take hardly less time, which then goes into
# gathering rows.
_INITIAL_ROWS, _MIN_ROWS = 48, 24
# A first round on only some of the rows has this many blocks.
_PILOT_BLOCKS = 128
_MAX_ROUNDS = 64
# A slope fitted to fewer pairs would fit their noise, and make the design error too small.
_MIN_CONTROL_PAIRS = 4096


class RandomBlockEstimator(Estimator):
    # Until a round has used every row, the next is sized to reach the goal in one step.
    growth = GrowthSchedule(rate=1, min_factor=1.25, max_factor=math.inf, overshoot=1.1)

    def __init__(self, problem: Problem, pairwise: PairStatistic, rng: np.random.Generator) -> None:
        self._statistic, self._runtime = problem.statistic, problem.runtime
        self._problem, self._original, self._rng = problem, pairwise, rng
        self._pairwise = pairwise
        self._is_weighted = any(rows.weights is not None for rows in problem.samples)
        self.min_evaluations = BlockPartition.from_block_size(
            pairwise.sizes, pairwise.min_block_size, pairwise.min_block_size
        ).max_pairs
        self._outliers: OutlierCorrection | None = None
        self._control: ControlVariate | None = None
        self._rounds: list[BlockRound] = []
        self._evaluations = self._round_count = 0
        self._inflation: float | None = None
        # The fraction of the design variance that larger blocks, not more rows, would remove.
        self._second_order_fraction = 1.0

    def predict_cost(self, factor: float) -> int:
        return math.ceil(self._plan_blocking(factor).max_pairs * self._pairwise.density)

    def run_round(self, factor: float, budget: int) -> Measurement | None:
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._round_count:
                budget -= self._initialize(budget)
            if not self._evaluate_blocks(self._plan_blocking(factor), budget):
                return None
        if self._has_used_all_rows:
            self.growth = self.growth._replace(max_factor=16)
        return self._measure()

    def make_row_passes(self, rng: np.random.Generator) -> BlockPasses:
        passes_type = WeightedPasses if self._is_weighted else BlockPasses
        return passes_type(self._problem, self._original, rng)

    def predict_total_cost(self, evaluations: int, variance_ratio: float) -> float:
        return evaluations * self._second_order_fraction * variance_ratio

    def _initialize(self, budget: int) -> int:
        """Separate outliers, or else choose a control variate. Return the evaluation count."""
        if self._is_weighted:
            weights = normalize_weights(self._problem.samples)
            effects_budget = min(budget // 3, budget - self.min_evaluations)
            effects, self._evaluations = estimate_row_effects(
                self._original, weights, effects_budget, self._runtime
            )
            self._pairwise = WeightedPairs(self._original, weights, effects)
        self._outliers = build_outlier_correction(
            self._pairwise, budget - self._evaluations, self._runtime
        )
        if self._outliers:
            self._pairwise = self._pairwise.select_rows(
                self._outliers.inlier_rows, self._outliers.inlier_counts
            )
        elif control := self._pairwise.build_control_variate(self._runtime):
            self._pairwise, self._control = control.pairwise, control
        return self._evaluations

    def _evaluate_blocks(self, target: BlockPartition, budget: int) -> bool:
        """Evaluate `target`, reduced to fit `budget`. Return False if no round can run."""
        pairwise, probe_count = self._pairwise, 0
        if self._outliers:
            pairs = int(target.max_pairs * pairwise.density)
            probe_count, reserved = self._outliers.plan_probes(pairs, budget)
            budget -= reserved
        # With labels, only a random fraction of a block's pairs is evaluated.
        max_pairs = int(0.9 * (budget - 8 * math.sqrt(budget)) / pairwise.density)
        blocking = self._fit_to_budget(target, max(budget, max_pairs))
        if blocking is None or self._round_count == _MAX_ROUNDS:
            return False
        batches = blocking.iter_batches(pairwise, self._rng, self._runtime)
        if blocking.max_pairs > budget:
            batches = list(batches)
            if sum(map(pairwise.count_pairs, batches)) > budget:
                if (blocking := self._fit_to_budget(target, budget)) is None:
                    return False
                batches = blocking.iter_batches(pairwise, self._rng, self._runtime)
        self._round_count += 1
        if self._outliers and probe_count:
            self._evaluations += self._outliers.run_probes(probe_count, self._rng, self._runtime)
        batch_moments = []
        for index, blocks in enumerate(batches):
            moments = pairwise.compute_moments(blocks, self._runtime)
            batch_moments.append(moments[:5])
            if index == 0:
                self._first_batch = moments
        *fields, evaluations = zip(*batch_moments, strict=True)
        arrays = list(map(np.concatenate, fields))
        self._evaluations += sum(evaluations)
        require_finite(arrays[-1])
        if blocking.uses_all_rows and not self._has_used_all_rows:
            # Averaging with rounds on only some rows would bring their first-order variance back.
            self._rounds.clear()
        self._rounds.append(
            BlockRound(blocking, BlockWeights.from_partition(blocking, pairwise), *arrays)
        )
        max_rows = max(sum(round_.blocking.widths) for round_ in self._rounds)
        rounds = f", {self._round_count} rounds" if self._round_count > 1 else ""
        self.description = f"blocks (up to {max_rows:,} rows{rounds})"
        return True

    @property
    def _has_used_all_rows(self) -> bool:
        return bool(self._rounds) and self._rounds[-1].blocking.uses_all_rows

    def _plan_blocking(self, factor: float) -> BlockPartition:
        """Return the blocking that would multiply the work so far by `factor`."""
        sizes, max_size = self._pairwise.sizes, max(self._pairwise.sizes)
        block_size = math.ceil(_INITIAL_ROWS / self._pairwise.density)
        block_size = min(block_size, max(max_size // 2, _MIN_ROWS))
        initial = BlockPartition.from_block_size(sizes, block_size, max_size)
        pair_count = sum(round_.blocking.max_pairs for round_ in self._rounds)
        if self._has_used_all_rows:
            return BlockPartition.fit_all_rows(sizes, _MIN_ROWS, pair_count * (factor - 1))
        if not self._rounds:
            # A subset of the rows is representative only if the kernel is bounded.
            pilot_rows = _PILOT_BLOCKS * _MIN_ROWS
            may_skip_rows = self._pairwise.is_bounded and 8 * pilot_rows < max_size
            return (
                BlockPartition.from_block_size(sizes, _MIN_ROWS, pilot_rows)
                if may_skip_rows
                else initial
            )
        used_rows = sum(max(round_.blocking.rows_per_pass) for round_ in self._rounds)
        extra_rows = used_rows * (factor - 1)
        if self._pairwise.is_bounded and 4 * extra_rows < max_size:
            return BlockPartition.from_block_size(
                sizes, _MIN_ROWS, _MIN_ROWS * math.ceil(extra_rows / _MIN_ROWS)
            )
        required_pairs = pair_count * self._second_order_fraction * factor
        if initial.max_pairs < required_pairs < math.inf:
            return BlockPartition.fit_all_rows(
                sizes, _INITIAL_ROWS, min(required_pairs, 4 * initial.max_pairs)
            )
        return initial

    def _fit_to_budget(self, target: BlockPartition, budget: int) -> BlockPartition | None:
        """Return `target` if it fits `budget`, else the feasible blocking on most rows."""
        # A first round on only some rows will be discarded, so it must be cheap.
        if target.max_pairs * (1 if target.uses_all_rows or self._rounds else 8) <= budget:
            return target
        if 16 * budget < self._evaluations:
            return None
        sizes, min_size = self._pairwise.sizes, self._pairwise.min_block_size
        blocking = BlockPartition.fit_all_rows(sizes, 2 * min_size + 2, budget)
        if blocking.max_pairs <= budget:
            return blocking
        if self._has_used_all_rows:
            return None
        options = [
            BlockPartition.fit_row_subset(sizes, size, budget)
            for size in (2 * min_size + 2, min_size)
        ]
        usable = [p for p in options if p and max(p.rows_per_pass) >= min_size * p.block_count]
        return next((p for p in usable if p.block_count >= 8), usable[-1] if usable else None)

    def _measure(self) -> Measurement:
        """Pool all rounds into one measurement, weighting them by inverse design variance."""
        pairwise, rounds = self._pairwise, self._rounds
        fractions = np.array([float(round_.blocking.max_pairs) for round_ in rounds])
        pairs, fractions = fractions.sum() * pairwise.density, fractions / fractions.sum()
        round_means = np.array([np.average(r.means, 0, r.weights.by_block) for r in rounds])
        mean_count = len(pairwise.value_scales)
        if self._outliers:
            round_means += self._outliers.estimate_mean_shift()
        gradient = pairwise.linearize((fractions @ round_means)[:mean_count], self._statistic)[2]
        if self._inflation is None:
            self._inflation = pairwise.estimate_inflation(gradient, self._runtime)
        # The sampling error is the kernel's, and the design error that of kernel less control.
        padded = np.pad(gradient, (0, round_means.shape[1] - mean_count))
        gross = net = pool_components(pairwise, rounds, fractions, padded, self._inflation)
        if self._control is not None:
            slope = self._fit_control_slope(fractions) if pairs >= _MIN_CONTROL_PAIRS else 0.0
            round_means = round_means[:, :1] - slope * (round_means[:, 1:] - self._control.complete)
            net_gradient = gradient * [1, -slope]
            net = pool_components(pairwise, rounds, fractions, net_gradient, self._inflation)
        unsampled = 0.0
        if pairwise.is_bounded and pairs * gross.square.max() < 4 * (gradient @ gradient):
            # Nearly all values were 0. Allow for one value of size 1 in as many unsampled pairs.
            unsampled = gradient @ gradient / pairs
        residual, remainder = (
            np.maximum(components.residual, TILE_ROUNDING * gross.square) + unsampled
            for components in (gross, net)
        )

        second_order_terms = np.array(
            [round_.weights.second_order @ remainder for round_ in rounds]
        )
        variances = second_order_terms + [
            r.weights.first_order @ np.maximum(net.first_order, 0) for r in rounds
        ]
        weights = variances.min() / variances if variances.min() > 0 else fractions
        weights = weights / weights.sum()
        design_variance = float(weights**2 @ variances)
        if design_variance > 0:
            self._second_order_fraction = weights**2 @ second_order_terms / design_variance
        means, values, _ = pairwise.linearize(weights @ round_means, self._statistic)

        # If all inliers were evaluated and are constant, their variance is known to be 0.
        varies = gross.varies or (self._outliers is not None and self._has_used_all_rows)
        sizes = pairwise.sizes
        jackknife = gross.first_order / sizes + compute_jackknife_bias(pairwise, sizes) @ residual
        by_sample = jackknife[:, None] if varies else np.full((len(sizes), 1), np.inf)
        summaries = zip(sizes, by_sample, gross.first_order_error / sizes, strict=True)
        influence = [
            InfluenceSquares.from_variance(n, pairwise.order, *summary) for n, *summary in summaries
        ]
        second_order = SecondOrderVariance(
            np.array([pairwise.compute_second_order_factors(sizes) @ residual])
        )
        design = DesignVariance(
            np.array([design_variance if varies else np.inf]), net.degrees_of_freedom
        )
        moments = self._first_batch.compute_influence_moments(gradient, sizes)
        measurement = Measurement(
            means, values, influence, self._evaluations, second_order, design, moments=moments
        )
        return self._outliers.add_errors(measurement, gradient) if self._outliers else measurement

    def _fit_control_slope(self, fractions: Floats) -> float:
        """Return the control variate's coefficient that minimizes the second-order variance."""

        def average_blocks(round_: BlockRound, matrices: Floats) -> Floats:
            weights = round_.weights
            return np.asarray(
                np.einsum("b,t,btj->j", weights.by_block, weights.second_order, matrices)
            )

        covariance, variance = fractions @ [
            average_blocks(round_, round_.residual[:, :, 1]) for round_ in self._rounds
        ]
        _, square = fractions @ [
            average_blocks(round_, round_.square[:, :, 1]) for round_ in self._rounds
        ]
        return float(covariance / variance) if variance > math.sqrt(TILE_ROUNDING) * square else 0.0
