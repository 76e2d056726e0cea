"""Estimates the influence of every row, for calls that need more than its sum of squares.

The ordered rows are split into strata. Each of two independent halves draws an anchor from each
stratum, and estimates its conditional mean from a few inner samples. There are three cases.

- If the budget allows, each stratum is one row, so every row has its own noisy estimate.
- Along one sorted feature, the rows of a stratum may have nearly equal means. Each then takes its
  anchor's mean, which is far cheaper. The difference between the halves tests that.
- Otherwise an anchor represents its whole stratum (Horvitz and Thompson 1952).
"""

import copy
import math
from functools import partial
from operator import mul
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._errors.influence import Influence
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.sampling.pilot import Pilot, estimate_conditional_means
from icudo_rs._methods.sampling.pilot_size import count_anchor_slots
from icudo_rs._methods.statistic import Linearization, Problem

# The numbers of strata and inner samples used to test whether rows can take their anchor's mean.
POOLED_STRATA, POOLED_INNER_COUNT = 1024, 64
# The test passes if the halves' mean square difference is below this fraction of the variance. At
# most that fraction of the variance is then lost.
MAX_POOLING_LOSS = 0.01
# With fewer strata, the variance of their anchors is uninformative.
MIN_STRATA = 16
# The maximum size of the first pass over independent rows.
IID_PASS_TUPLES = 2**16
# A row is heavy if its weight or count gives it this fraction of the variance.
HEAVY_FRACTION = 1 / 256


class StratumMeans(NamedTuple):
    """The conditional means of one sample's anchors. Row indices refer to the pilot's order."""

    edges: Indices
    # The anchors' rows (2 halves × strata), and means minus the center (2 halves × k × strata).
    anchors: Indices
    means: Floats
    inner_count: int
    is_pooled: bool = False


class RowSampler:
    """Implements `RowPasses` by evaluating the kernel on the pilot's order of the rows."""

    def __init__(self, problem: Problem, pilot: Pilot, rng: np.random.Generator) -> None:
        self._problem, self._pilot, self._rng = problem, pilot, rng
        # A copy, so that the pilot's evaluation count excludes these passes.
        self._evaluator = copy.copy(pilot.evaluator)
        self.evaluations, self.seconds = 0, problem.kernel.estimate_tuple_cost(problem.samples)
        kernel, scheme = problem.kernel, problem.samples[0].scheme
        self._slot_counts = count_anchor_slots(kernel)
        # The evaluations that give every row one inner sample in each half.
        self._pass_cost: int = 2 * sum(map(mul, map(len, problem.samples), self._slot_counts))
        keeps_influence = scheme is not None and scheme.keeps_influence
        min_cost = 2 * MIN_STRATA * sum(self._slot_counts)
        self.min_evaluations = (
            self._pass_cost if keeps_influence else min(self._pass_cost, min_cost)
        )
        self._estimates: list[StratumMeans] = []
        self.subsamples: list[Subsample] = []
        schemes = [rows.scheme for rows in problem.samples if rows.scheme]
        self._is_dependent = [s.serial or s.clusters is not None for s in schemes]

    def start(self, budget: int, means: Floats) -> float:
        self._evaluator = copy.copy(self._pilot.evaluator)
        if self._try_pooling(min(budget // 2, 2 * budget - self.min_evaluations), means):
            return math.inf
        # Independent rows need only enough anchors, and dependent ones all rows if possible.
        target = self._pass_cost
        if not any(self._is_dependent):
            target = min(target, IID_PASS_TUPLES)
        size = max(min(target, budget), self.min_evaluations)
        self.run(size, means)
        return size

    def _try_pooling(self, budget: int, center: Floats) -> bool:
        """Try to give each row its anchor's mean within `budget`; return whether it succeeded."""
        strata = min(POOLED_STRATA, budget // (2 * POOLED_INNER_COUNT * sum(self._slot_counts)))
        is_sorted = all(sample.is_sorted for sample in self._pilot.samples)
        is_cheaper = self._pass_cost > POOLED_STRATA * POOLED_INNER_COUNT // 2
        if not (is_sorted and is_cheaper and strata >= 8 * MIN_STRATA):
            return False
        pooled = []
        for sample in range(len(self._slot_counts)):
            estimate = self._estimate_means(
                sample, strata, POOLED_INNER_COUNT, center, same_anchors=False
            )
            positions = self._evaluator.expansions[sample].get_first_positions(estimate.edges)
            fractions, (first, second) = np.diff(positions) / positions[-1], estimate.means
            variance = np.square(first - (first @ fractions)[:, None]) @ fractions
            if np.any(np.square(first - second) @ fractions > 2 * MAX_POOLING_LOSS * variance):
                return False
            pooled.append(estimate._replace(is_pooled=True))
        self._estimates = pooled
        return True

    def run(self, size: int, means: Floats) -> None:
        """Replace the estimates by a pass of `size` evaluations, covering all rows if possible."""
        full_passes = size / self._pass_cost
        self._estimates = []
        for sample, rows in enumerate(self._problem.samples):
            # Only independent rows need the same anchor twice, for the square of its influence.
            strata = len(rows) if full_passes >= 1 else self._allocate_strata(sample, size)
            same_anchors = not self._is_dependent[sample]
            estimate = self._estimate_means(sample, strata, full_passes, means, same_anchors)
            if rows.multiplicities is not None and size > self.min_evaluations:
                budget = size // (2 * len(self._slot_counts))
                self._refine_heavy_rows(sample, estimate, budget, means)
            self._estimates.append(estimate)

    def _refine_heavy_rows(
        self, sample: int, estimate: StratumMeans, budget: int, center: Floats
    ) -> None:
        """Re-estimate in place, with more inner samples, the rows with the largest weights.

        Their two halves could agree by chance, and make a wrong variance appear precise.
        """
        rows, expansion = self._problem.samples[sample], self._evaluator.expansions[sample]
        contributions = rows.get_counts() if rows.weights is None else np.square(rows.weights)
        order = self._evaluator.samples[sample].order
        by_anchor = contributions[estimate.anchors if order is None else order[estimate.anchors]]
        heavy = np.flatnonzero(by_anchor.max(axis=0) > HEAVY_FRACTION * contributions.sum())
        affordable = budget / (2 * self._slot_counts[sample] * max(len(heavy), 1))
        if len(heavy) and affordable >= 2 * estimate.inner_count:
            positions = expansion.get_first_positions(estimate.anchors.take(heavy, axis=1))
            maximum = estimate.inner_count / HEAVY_FRACTION
            inner_count = self._round_inner_count(min(affordable, maximum))
            bounds = expansion.get_first_positions(estimate.edges)
            fractions = np.diff(bounds)[heavy] / bounds[-1]
            estimate.means[..., heavy] = self._evaluate(
                sample, positions, fractions, inner_count, center
            )

    def _round_inner_count(self, affordable: float) -> int:
        """Round `affordable` down to a power of two, at which a net is balanced."""
        maximum = 1 if sum(self._problem.kernel.orders) == 1 else 2**16
        return min(1 << max(int(affordable).bit_length() - 1, 0), maximum)

    def _allocate_strata(self, sample: int, budget: int) -> int:
        """Return `MIN_STRATA`, plus strata from the rest of `budget` in proportion to the rows."""
        remaining = budget - 2 * MIN_STRATA * sum(self._slot_counts)
        return MIN_STRATA + int(
            max(remaining, 0) / self._pass_cost * len(self._problem.samples[sample])
        )

    def _estimate_means(
        self, sample: int, strata: int, affordable: float, center: Floats, same_anchors: bool
    ) -> StratumMeans:
        """Draw an anchor per stratum and half, and estimate its conditional mean."""
        expansion = self._evaluator.expansions[sample]
        inner_count = self._round_inner_count(affordable)
        edges = self._pilot.samples[sample].compute_anchor_edges(expansion, strata)
        bounds = expansion.get_first_positions(edges)
        positions = np.tile(bounds[:-1], (2, 1))
        anchors = np.tile(edges[:-1], (2, 1))
        if len(edges) - 1 < edges[-1]:
            positions[:] = self._rng.integers(
                bounds[:-1], bounds[1:], (2 - same_anchors, len(edges) - 1)
            )
            anchors = expansion.find_rows(positions)
        means = self._evaluate(sample, positions, np.diff(bounds) / bounds[-1], inner_count, center)
        return StratumMeans(edges, anchors, means, inner_count)

    def _evaluate(
        self, sample: int, positions: Indices, fractions: Floats, inner_count: int, center: Floats
    ) -> Floats:
        """Return the conditional means at `positions` (2 halves × anchors), minus `center`."""
        evaluator, strata = self._evaluator, self._pilot.build_inner_strata(inner_count)
        before = evaluator.evaluations
        estimate_means = partial(
            estimate_conditional_means, evaluator, strata, sample, inner_count, self._rng
        )
        halves = [estimate_means(half, fractions / 2, center) for half in positions]
        self.evaluations += evaluator.evaluations - before
        self.subsamples.append(Subsample.concatenate([half.subsample for half in halves]))
        return np.array([half.means for half in halves])

    def compute_influence(self, means: Floats) -> list[Influence]:
        linear = self._problem.statistic.linearize(means)
        return [self._compute_influence(sample, linear) for sample in range(len(self._estimates))]

    def _compute_influence(self, sample: int, linear: Linearization) -> Influence:
        """Convert one sample's stratum means to two independent estimates of its influence."""
        rows, order = self._problem.samples[sample], self._problem.kernel.orders[sample]
        permuted, expansion = self._evaluator.samples[sample], self._evaluator.expansions[sample]
        edges, anchors, means, _, is_pooled = self._estimates[sample]
        total, lengths = (
            self._evaluator.sizes[sample],
            np.diff(expansion.get_first_positions(edges)),
        )
        # Each row's fraction of the positions, and of the tuples' weight.
        occupancy = 1 / total if expansion.starts is None else np.diff(expansion.starts) / total
        weights = np.broadcast_to(
            occupancy if expansion.factors is None else occupancy * expansion.factors, len(rows)
        )
        factors = 1.0 if expansion.factors is None else expansion.factors[anchors][:, None]
        effects = linear.project_rows(means) / factors
        fractions = (lengths / total * factors).reshape(-1, 1, len(lengths))
        totals = (effects * fractions).sum(axis=2, keepdims=True)
        effects -= totals / fractions.sum(axis=2, keepdims=True)
        # A row with a count has the influence of one copy.
        scale = order / rows.size if rows.weights is None else order * weights
        counts = None if rows.counts is None else permuted.permute(rows.counts)
        if is_pooled or len(lengths) == len(rows):
            first, second = (
                np.repeat(effects, np.diff(edges), axis=2) * scale if is_pooled else effects * scale
            )
            return Influence(rows.size, order, first, second, counts, permuted.order)

        probabilities = np.broadcast_to(occupancy, len(rows))[anchors] * total / lengths
        effects *= np.broadcast_to(scale, len(rows))[anchors][:, None]
        error: Floats | float = 0.0
        if np.array_equal(*anchors):
            (first, second), anchor_rows = effects / np.sqrt(probabilities[0]), anchors[0]
            products = first * second * (1 if counts is None else counts[anchor_rows])
            error = np.hypot.reduce(products * np.sqrt(1 - probabilities[0]), axis=1)
        else:
            anchor_rows, entries = np.unique(anchors, return_inverse=True)
            first, second = np.zeros((2, effects.shape[1], len(anchor_rows)))
            for half, half_effects, indices, probability in zip(
                (first, second), effects, entries.reshape(2, -1), probabilities, strict=True
            ):
                half[:, indices] = half_effects / probability
        members = anchor_rows if permuted.order is None else permuted.order[anchor_rows]
        member_counts = None if counts is None else counts[anchor_rows]
        return Influence(rows.size, order, first, second, member_counts, members, error=error)
