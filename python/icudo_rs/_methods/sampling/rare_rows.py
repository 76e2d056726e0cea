"""Detects influential rows that the row order does not isolate, and gives them tail strata.

The pilot's anchors miss such rare rows, but the design's tuples include some, so the rows of its
largest terms are inspected. If one has a far greater effect than its position suggests, every row
is screened, and those with large effects move to the tail strata. This is double sampling for
stratification (Neyman 1938): a screening error costs precision, and adds no bias.

Recombines the tuples of the replicates' largest terms.
"""

from collections.abc import Sequence
from functools import reduce
from operator import is_, mul
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.types import Floats, Indices
from icudo_rs._designs.ordering import PermutedSample, translate_positions
from icudo_rs._designs.outliers import OUTLIER_THRESHOLD
from icudo_rs._kernels.definition import repeat_by_slot
from icudo_rs._methods.extreme_values import Recombination, Subsample
from icudo_rs._methods.sampling.pilot import VALUES_PER_CHUNK, Pilot, estimate_conditional_means
from icudo_rs._methods.sampling.pilot_size import count_anchor_slots
from icudo_rs._methods.sampling.replicates import Replicates
from icudo_rs._methods.sampling.strata import StratifiedRows, split_outlier_strata
from icudo_rs._methods.statistic import Linearization, Problem

# A row is rare if its effect exceeds this many standard deviations of all rows' effects. A thousand
# anchors can miss much of the variance only in rows beyond this threshold.
RARE_ROW_Z_SCORE = 8.0
# The number of largest terms whose rows are inspected.
INSPECTED_TUPLES = 8
# For each stage: the maximum number of candidate rows, and the inner samples per row.
INSPECTION_STAGES = ((256, 16), (4, 256))
# One row in this many passes a screen's first stage. The second stage multiplies the inner samples
# by up to half this number.
SCREEN_REDUCTION = 16
# Minimum ratio of estimator tuples to inspection tuples. At 4, an event observed once in an
# inspection is missed with probability exp(−4) ≈ 2%.
MIN_TUPLE_RATIO = 4


class EffectScale(NamedTuple):
    """The current estimate, relative to which a row's effect is measured."""

    means: Floats
    linear: Linearization
    # For each sample, an approximate upper bound on the standard deviation of the row effects.
    deviations: Sequence[Floats]


class RareRowDetector:
    """Detects and restratifies rare rows. Row indices refer to the pilot's order."""

    def __init__(self, problem: Problem, pilot: Pilot, rng: np.random.Generator) -> None:
        self._problem, self._pilot, self._rng = problem, pilot, rng
        self._slot_counts = count_anchor_slots(problem.kernel)
        # Inner samples per row in the last screen.
        self.inner_count = 0
        # For each sample, the rare rows detected since the last screen.
        self._detected_rows = [np.empty(0, np.int64)] * len(self._slot_counts)
        # The maximum of |value − mean| observed, and of the tuples in one inspection.
        self._max_deviation: Floats | float = 0.0
        self._inspection_size = 0
        # Subsamples of the evaluated tuples. Each anchor represents only its own row.
        self.subsamples: list[Subsample] = []

    @property
    def has_pending_rows(self) -> bool:
        """Whether rare rows were detected that have no tail stratum yet."""
        return any(map(len, self._detected_rows))

    def needs_more_tuples(self, replicates: Replicates) -> bool:
        """Return whether an inspection observed a value that the replicates are too few to contain.

        The value may come from a rare row of the inner sample. Replicates with several times as
        many tuples would then include such rows too.
        """
        has_too_few_tuples = replicates.tuples < MIN_TUPLE_RATIO * self._inspection_size
        observed_range = replicates.high - replicates.low
        return has_too_few_tuples and bool(np.any(self._max_deviation > 2 * observed_range))

    def predict_inspection_cost(self) -> int:
        return sum(rows * count for rows, count in INSPECTION_STAGES) * sum(self._slot_counts)

    def predict_screen_cost(self, inner_count: int) -> int:
        """Return the evaluations of a screen with `inner_count` inner samples per row."""
        anchor_count: int = sum(map(mul, map(len, self._problem.samples), self._slot_counts))
        return 2 * anchor_count * inner_count + self.predict_inspection_cost()

    def inspect_largest_terms(self, replicates: Replicates, scale: EffectScale) -> None:
        """Search the rows of the replicates' largest terms for rare rows."""
        threshold = RARE_ROW_Z_SCORE * reduce(np.minimum, scale.deviations)
        if (scale.linear.bound(replicates.peaks[-1]) <= threshold).all():
            return
        rows = replicates.find_largest_tuples(INSPECTED_TUPLES)
        orders = replicates.evaluator.kernel.orders
        before = self._pilot.evaluator.evaluations
        slot_samples = np.array(repeat_by_slot(range(len(orders)), orders))
        for sample, permuted in enumerate(replicates.evaluator.samples):
            pilot_sample = self._pilot.evaluator.samples[sample]
            candidates = translate_positions(
                rows[:, slot_samples == sample], permuted, pilot_sample
            )
            self._detected_rows[sample] = self._confirm_rare_rows(
                sample, np.unique(candidates), scale
            )
        evaluations = self._pilot.evaluator.evaluations - before
        self._inspection_size = max(self._inspection_size, evaluations)

    def screen_all_rows(self, inner_count: int, scale: EffectScale) -> bool:
        """Estimate every row's effect. If any is rare, reorder the pilot's rows and return True."""
        self.inner_count, pilot = inner_count, self._pilot
        samples = [self._screen_sample(i, inner_count, scale) for i in range(len(pilot.samples))]
        self._detected_rows = [rows[:0] for rows in self._detected_rows]
        if all(map(is_, samples, pilot.samples)):
            return False
        permuted = [sample.permuted for sample in samples]
        pilot.reorder_rows(self._problem.build_evaluator(permuted, in_proportion=True), samples)
        return True

    def _screen_sample(self, sample: int, inner_count: int, scale: EffectScale) -> StratifiedRows:
        """Return the sample with its rare rows in tail strata, or unchanged if it has none."""
        current, detected = self._pilot.samples[sample], self._detected_rows[sample]
        size, deviations = len(current.permuted.rows), scale.deviations[sample][:, None]
        # The first stage runs in chunks, and stores only one float32 per row.
        scores, step = np.empty(size, np.float32), max(VALUES_PER_CHUNK // len(scale.means), 1)
        for start in range(0, size, step):
            rows = np.arange(start, min(start + step, size))
            distances = self._estimate_effects(sample, rows, inner_count, scale) / deviations
            scores[rows] = distances.max(axis=0).clip(0, 1e30)
        required = np.union1d(
            np.r_[: sum(current.low_tails), size - sum(current.high_tails) : size], detected
        )
        highest = np.argsort(scores, kind="stable")[-1 - size // SCREEN_REDUCTION :]
        rows = np.union1d(highest, required)
        multiplier = min(1 << (size // len(rows)).bit_length() - 1, SCREEN_REDUCTION // 2)
        effects = self._estimate_effects(sample, rows, multiplier * inner_count, scale)
        candidates = self._select_beyond_fences(sample, rows, effects, scale)
        if not (len(detected) or len(self._confirm_rare_rows(sample, candidates, scale))):
            return current

        distances = (effects / deviations).max(axis=0)
        outliers = np.flatnonzero((distances > RARE_ROW_Z_SCORE / 2) | np.isin(rows, required))
        outliers = outliers[np.argsort(distances[outliers], kind="stable")][-(size // 4) :]
        order = np.concatenate([np.delete(np.arange(size), rows[outliers]), rows[outliers]])
        order = order if current.permuted.order is None else current.permuted.order[order]
        permuted = PermutedSample(current.permuted.rows, order)
        tail_sizes = split_outlier_strata(distances[outliers])
        return StratifiedRows(permuted, high_tails=tail_sizes, is_sorted=current.is_sorted)

    def _confirm_rare_rows(self, sample: int, rows: Indices, scale: EffectScale) -> Indices:
        """Return the `rows` that exceed the fences at every stage of `INSPECTION_STAGES`."""
        for max_rows, inner_count in INSPECTION_STAGES:
            if len(rows := rows[:max_rows]):
                effects = self._estimate_effects(sample, rows, inner_count, scale)
                rows = self._select_beyond_fences(sample, rows, effects, scale)
        return rows

    def _select_beyond_fences(
        self, sample: int, rows: Indices, effects: Floats, scale: EffectScale
    ) -> Indices:
        """Return the `rows` whose effect is large and far above their stratum's, largest first."""
        anchors, center = self._pilot.anchors[sample], self._pilot.center
        assert center is not None
        by_group = np.abs(scale.linear.project(anchors.means.mean(axis=1) + (center - scale.means)))
        median = np.sort(by_group, axis=0)[(len(by_group) - 1) // 2]
        fences = np.maximum(
            OUTLIER_THRESHOLD * median, RARE_ROW_Z_SCORE * scale.deviations[sample]
        ).T
        excess = (effects / fences[:, anchors.edges.searchsorted(rows, "right") - 1]).max(axis=0)
        return rows[np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 1)]]

    def _estimate_effects(
        self, sample: int, rows: Indices, inner_count: int, scale: EffectScale
    ) -> Floats:
        """Return |conditional mean − overall mean| for `rows`, with shape values × rows."""
        evaluator = self._pilot.evaluator
        # Inner samples from the tails have small weights, which could mask a rare row.
        strata = [[(size, 1.0, 0.0)] for size in evaluator.sizes]
        inner_count = inner_count if sum(evaluator.kernel.orders) > 1 else 1
        starts, stops = evaluator.expansions[sample].get_first_positions(np.stack([rows, rows + 1]))
        fractions = (stops - starts) / evaluator.sizes[sample]
        means, max_deviation, subsample = estimate_conditional_means(
            evaluator, strata, sample, inner_count, self._rng, starts, fractions, scale.means
        )
        self.subsamples.append(subsample)
        self._max_deviation = np.maximum(self._max_deviation, max_deviation)
        return np.abs(scale.linear.project_rows(means))


# The numbers of parent tuples, of tuples recombined from them, and of random tuples that measure
# the typical magnitude of a value.
PARENT_COUNT, RECOMBINATION_COUNT, BASELINE_COUNT = 8, 64, 8
RECOMBINATION_COST = PARENT_COUNT + RECOMBINATION_COUNT + BASELINE_COUNT


def recombine_largest_terms(
    replicates: Replicates, center: Floats, rng: np.random.Generator
) -> list[Subsample]:
    """Evaluate recombinations of the largest terms, and return their subsample, if any."""
    evaluator, parents = replicates.evaluator, replicates.find_largest_tuples(PARENT_COUNT)
    if len(parents) < 2:
        return []
    orders = evaluator.kernel.orders
    strata = [[(size, 1.0, 0.0)] for size in evaluator.sizes]
    recombined = Recombination.from_parents(parents, orders, RECOMBINATION_COUNT, rng)
    random = _core.net_sampler(strata, orders, BASELINE_COUNT, 0).tuples_at(range(BASELINE_COUNT))
    positions = evaluator.map_rows_to_positions(np.concatenate([parents, recombined.tuples]))
    values = evaluator.evaluate_tuples(np.concatenate([random, positions]))
    baseline, of_parents, of_children = np.split(values, np.cumsum([BASELINE_COUNT, len(parents)]))
    by_role = baseline, of_parents, of_children
    return [recombined.to_subsample(evaluator, by_role, center, replicates.mean_square)]
