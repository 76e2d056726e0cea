"""Independent replicates of a design, extended in each round."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.types import TINY, Floats, Indices
from icudo_rs._designs.design import DesignFitter, FittedDesign, NetStrata
from icudo_rs._designs.ordering import translate_positions
from icudo_rs._kernels.evaluator import Evaluator, Job, JobTotals, SamplerFactory
from icudo_rs._methods.estimator import GrowthSchedule
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.statistic import Problem

# With fewer replicates, Student's interval covers badly when their means are skewed.
REPLICATE_COUNT = 16
MAX_REPLICATES = 1024
# Tuples per replicate if `starts_small` is set.
SMALL_REPLICATE = 16
# From this order on, a net over the order statistics can serve a symmetric kernel better.
HIGH_ORDER = 4
# Above this design effect, an unstratified net is at least as precise as a stratified one. The
# threshold is lower for a net over the order statistics.
MAX_DESIGN_EFFECT, MAX_DESIGN_EFFECT_IF_SORTABLE = 0.6, 0.15
MIN_TUPLES_FOR_DESIGN_EFFECT = 1024


@dataclass(frozen=True)
class ReplicateBatch:
    """Replicates with `count` tuples each."""

    count: int
    # Replicates × k: the mean minus the center.
    means: Floats
    # Replicates × k: the maximum of |weight × (value − center)|, and the rows of that tuple.
    peaks: Floats
    peak_rows: Indices

    @classmethod
    def from_totals(cls, count: int, totals: JobTotals) -> ReplicateBatch:
        return cls(count, totals.sum / count, totals.peaks, totals.peak_rows)

    def concatenate(self, other: ReplicateBatch) -> ReplicateBatch:
        means, peaks = np.r_[self.means, other.means], np.r_[self.peaks, other.peaks]
        return ReplicateBatch(self.count, means, peaks, np.r_[self.peak_rows, other.peak_rows])

    @property
    def tuples(self) -> int:
        return self.count * len(self.means)


class Replicates(ABC):
    """Holds the batches that form the estimate, and the range and mean square of their values."""

    description: str
    growth: GrowthSchedule
    # The minimum number of tuples in one replicate.
    min_tuples = 1

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self.evaluator = evaluator
        self.batches: list[ReplicateBatch] = []
        self.tuples = 0
        # 16 × k: the largest term in each sixteenth of the tuples, sorted along the first axis.
        self.peaks = np.empty((0, 0))
        self.low: Floats | float = math.inf
        self.high: Floats | float = -math.inf
        # For each evaluated batch (replicates × k), the maximum of |value − center|.
        self.max_deviations: list[Floats] = []
        self._rng = rng
        self._sum_of_squares: Floats | float = 0.0
        self._drawn_count = 0

    @abstractmethod
    def predict_cost(self, factor: float) -> int:
        """Return the evaluations that multiply the number of tuples by `factor`."""

    @abstractmethod
    def extend(self, factor: float, budget: int, center: Floats) -> bool:
        """Grow the number of tuples by about `factor`; return False if `budget` is too small."""

    def adapt_design(self, design_effect: float, outlier_end_counts: Sequence[int]) -> None:  # noqa: B027
        """Change how further tuples are drawn if `design_effect` is too high.

        The design effect is the design's variance over that of as many random tuples (Kish 1965).
        `outlier_end_counts` comes from `Pilot.count_outlier_ends`.
        """

    def compute_tail_probability(self, sample: int, end: int, fractions: Floats) -> Floats:
        """Return the probability of drawing a position within `fractions` of one end of the order.

        `end` is 0 for the start of the sample's order, and -1 for its end.
        """
        return fractions

    def compute_weights(self, subsample: Subsample) -> Floats | float:
        """Return the approximate importance weights of `subsample`'s tuples under this design."""
        return 1.0

    @property
    def bulk_weight(self) -> float:
        """The weight of a tuple that holds no outlying row."""
        return 1.0

    def find_largest_tuples(self, count: int) -> Indices:
        """Return the rows (tuples × slots) of the `count` largest terms, over all k values."""
        peaks = np.concatenate([batch.peaks for batch in self.batches])
        rows = np.concatenate([batch.peak_rows for batch in self.batches]).reshape(peaks.size, -1)
        standardized = peaks / (np.sqrt(self.mean_square) + TINY)
        largest = rows[np.argsort(-standardized, axis=None, kind="stable")[:count]]
        return np.asarray(largest[largest[:, 0] >= 0])

    def _set_batches(self, batches: list[ReplicateBatch]) -> None:
        self.batches, self.tuples = batches, sum(batch.tuples for batch in batches)
        peaks = np.concatenate([batch.peaks for batch in self.batches])
        if len(peaks) > REPLICATE_COUNT:
            ends = np.cumsum(np.concatenate([[b.count] * len(b.peaks) for b in self.batches]))
            starts = ends.searchsorted(
                np.arange(REPLICATE_COUNT) * ends[-1] // REPLICATE_COUNT, "right"
            )
            peaks = np.maximum.reduceat(peaks, np.unique(starts))
        peaks.sort(axis=0)
        self.peaks = peaks

    @property
    def mean_square(self) -> Floats:
        return np.asarray(self._sum_of_squares / self._drawn_count)

    def _evaluate(
        self, make_sampler: SamplerFactory, jobs: Sequence[Job], center: Floats
    ) -> JobTotals:
        totals = self.evaluator.compute_totals(make_sampler, jobs, center)
        self._drawn_count += sum(stop - start for _, start, stop in jobs)
        self._sum_of_squares += totals.squares.sum(axis=0)
        self.low = np.minimum(self.low, totals.low.min(axis=0))
        self.high = np.maximum(self.high, totals.high.max(axis=0))
        self.max_deviations.append(np.maximum(totals.high - center, center - totals.low))
        return totals


class NetReplicates(Replicates):
    """Independent scrambles of a net. Doubling a net retains all its earlier tuples."""

    description = "net"
    growth = GrowthSchedule(rate=3, min_factor=2, max_factor=8)

    def __init__(
        self, evaluator: Evaluator, strata: NetStrata, initial_tuples: int, rng: np.random.Generator
    ) -> None:
        super().__init__(evaluator, rng)
        self._strata = strata
        self._sampler = partial(_core.net_sampler, strata)
        self._initial_tuples = initial_tuples
        self._seeds: list[int] = []
        self._running_totals: JobTotals | None = None
        self._is_unstratified = False
        # For each sample, how many of a tuple's extreme rows (maximum, then minimum) are stretched.
        self._stretched_end_counts: Sequence[int] = [0] * len(strata)

    @property
    def _current_size(self) -> int:
        """The number of tuples evaluated in each current scramble."""
        return self.batches[-1].count if self._running_totals else 0

    def adapt_design(self, design_effect: float, outlier_end_counts: Sequence[int]) -> None:
        """Switch to an unstratified net. The earlier tuples remain as a separate batch."""
        kernel, sizes = self.evaluator.kernel, self.evaluator.sizes
        is_sortable = kernel.symmetric and max(kernel.orders) >= HIGH_ORDER
        max_design_effect = MAX_DESIGN_EFFECT_IF_SORTABLE if is_sortable else MAX_DESIGN_EFFECT
        has_too_few_tuples = self.tuples < MIN_TUPLES_FOR_DESIGN_EFFECT
        if self._is_unstratified or has_too_few_tuples or design_effect <= max_design_effect:
            return
        self._strata = [[(size, 1.0, 0.0)] for size in sizes]
        self._sampler = partial(_core.net_sampler, self._strata)
        if is_sortable:
            self._stretched_end_counts = outlier_end_counts
            self._sampler = partial(_core.order_statistics_sampler, sizes, outlier_end_counts)
        self._seeds, self._running_totals, self._is_unstratified = [], None, True

    def _get_target_size(self, factor: float) -> int:
        """Return the tuples per scramble after growing by at least `factor`."""
        if not self.batches:
            return max(self._initial_tuples // REPLICATE_COUNT, 1)
        # The variance falls no faster than `growth` says, so a shorter step would only add a round.
        return self.batches[-1].count << math.ceil(math.log2(factor))

    def predict_cost(self, factor: float) -> int:
        return (len(self._seeds) or REPLICATE_COUNT) * (
            self._get_target_size(factor) - self._current_size
        )

    def extend(self, factor: float, budget: int, center: Floats) -> bool:
        if not self._seeds:
            if self.batches and budget < REPLICATE_COUNT:
                return False
            self._seeds = checks.draw_seeds(self._rng, min(REPLICATE_COUNT, budget))
        start = self._current_size
        max_count = start + budget // len(self._seeds)
        count = min(self._get_target_size(factor), 1 << (max_count.bit_length() - 1))
        if count <= start:
            # The last round before a limit may stop between powers of two. That unbalances a net,
            # so a small increment is worthwhile only if the net is unstratified.
            count = max_count
            if count <= start or (count < 1.25 * start and not self._is_unstratified):
                return False
        make_sampler = partial(self._sampler, self.evaluator.kernel.orders, count)
        jobs = [(seed, start, count) for seed in self._seeds]
        totals = self._evaluate(make_sampler, jobs, center)
        if previous := self._running_totals:
            keeps_peak = previous.peaks >= totals.peaks
            totals = totals._replace(
                sum=previous.sum + totals.sum,
                peaks=np.maximum(previous.peaks, totals.peaks),
                peak_rows=np.where(keeps_peak[..., None], previous.peak_rows, totals.peak_rows),
            )
        earlier = self.batches[:-1] if start else self.batches
        self._running_totals = totals
        self._set_batches([*earlier, ReplicateBatch.from_totals(count, totals)])
        return True

    def compute_tail_probability(self, sample: int, end: int, fractions: Floats) -> Floats:
        if self._stretched_end_counts[sample] > (end == 0):
            # A fraction t of the points maps to the most extreme 3t² of the tuples.
            tuple_fraction = 1 - (1 - fractions) ** self.evaluator.kernel.orders[sample]
            return np.asarray(fractions / np.sqrt((3 * tuple_fraction).clip(1e-300, 1)))
        size, probabilities = self.evaluator.sizes[sample], np.zeros(fractions.shape)
        for position_count, probability, stretch in self._strata[sample][:: 1 if end == 0 else -1]:
            inside = np.minimum(np.maximum(fractions * (size / position_count), 1e-300), 1)
            # Near an end, stretch s maps a fraction t of the points to (1 − s)t + 3st² of the rows.
            root = np.sqrt((1 - stretch) ** 2 + 12 * stretch * inside)
            probabilities += probability * np.maximum(2 * inside / (1 - stretch + root), inside)
            fractions = fractions - position_count / size
        return probabilities

    def compute_weights(self, subsample: Subsample) -> Floats | float:
        evaluator, weights = self.evaluator, np.ones(len(subsample.values))
        by_sample = np.split(subsample.positions, np.cumsum(evaluator.kernel.orders)[:-1], axis=1)
        for sample, columns in enumerate(by_sample):
            rows = subsample.evaluator.expansions[sample].find_rows(columns)
            rows = translate_positions(
                rows, subsample.evaluator.samples[sample], evaluator.samples[sample]
            )
            # A row's weight is its fraction of the positions over its probability of being drawn.
            positions = evaluator.expansions[sample].get_first_positions(np.stack([rows, rows + 1]))
            bounds = positions / evaluator.sizes[sample]
            lower, upper = (
                self.compute_tail_probability(sample, 0, bounds),
                self.compute_tail_probability(sample, -1, 1 - bounds),
            )
            probabilities = np.where(bounds[0] < 0.5, lower[1] - lower[0], upper[0] - upper[1])
            weights *= ((bounds[1] - bounds[0]) / probabilities).prod(axis=1)
        return weights

    @property
    def bulk_weight(self) -> float:
        samples = zip(self._strata, self.evaluator.sizes, self.evaluator.kernel.orders, strict=True)
        return math.prod(
            max(positions / total / probability for positions, probability, _ in strata) ** order
            for strata, total, order in samples
        )


class DesignReplicates(Replicates):
    """Independent draws of any design. If it `refines`, only the largest draws are retained.

    With `starts_small`, replicates are small until the work reaches 16 times the size of
    `default_design`. Otherwise their size is a multiple of `size_step`, if that is given.
    """

    def __init__(
        self,
        problem: Problem,
        fit: DesignFitter,
        default_design: FittedDesign,
        size_step: int | None,
        refines: bool,
        starts_small: bool,
        rng: np.random.Generator,
    ) -> None:
        initial = fit(min(SMALL_REPLICATE, default_design.size)) if starts_small else default_design
        super().__init__(problem.build_evaluator(initial.samples), rng)
        self._problem = problem
        self._default_design = default_design
        self._starts_small = starts_small
        self.description = initial.description
        self._fit = fit
        self._design = initial
        self._size_step = size_step
        self._refines = refines
        self.min_tuples = initial.size
        # Without refinement the variance falls as 1 / m. The higher rate makes long steps
        # undershoot the goal.
        self.growth = GrowthSchedule(2, 2, 8) if refines else GrowthSchedule(1 / 0.6, 1.0625, 8)

    def predict_cost(self, factor: float) -> int:
        min_tuples = REPLICATE_COUNT * self._design.size
        if not self.batches:
            return min_tuples
        if self._refines:
            return math.ceil(self.tuples * factor)
        return max(math.ceil(self.tuples * (factor - 1)), min_tuples // 4)

    def extend(self, factor: float, budget: int, center: Floats) -> bool:
        tuples = min(self.predict_cost(factor), budget)
        if self.batches and self._refines:
            if tuples < 1.5 * self.tuples:
                return False
            self._design = self._fit(tuples // REPLICATE_COUNT)
        elif self._size_step and tuples > 4 * REPLICATE_COUNT * self._size_step:
            self._design = self._fit(
                tuples // (2 * REPLICATE_COUNT * self._size_step) * self._size_step
            )
        elif self._starts_small and tuples < REPLICATE_COUNT * self._default_design.size:
            size = max(SMALL_REPLICATE, math.ceil(tuples / MAX_REPLICATES))
            self._design = self._fit(min(size, self._default_design.size))
        elif self.batches:
            self._design = self._fit(self._size_step) if self._size_step else self._default_design
        design = self._design
        replicate_count = min(tuples // design.size, MAX_REPLICATES)
        if replicate_count < (4 if self.batches else 1):
            return False
        if list(design.samples) != list(self.evaluator.samples):
            evaluation_count = self.evaluator.evaluations
            self.evaluator = self._problem.build_evaluator(design.samples)
            self.evaluator.evaluations = evaluation_count
        jobs = [(seed, 0, design.size) for seed in checks.draw_seeds(self._rng, replicate_count)]
        batch = ReplicateBatch.from_totals(
            design.size, self._evaluate(design.sampler, jobs, center)
        )
        earlier = [] if self._refines else self.batches
        if earlier and earlier[-1].count == batch.count:
            # Pooling replicates of one size gives their variance more degrees of freedom.
            batch = earlier.pop().concatenate(batch)
        self._set_batches([*earlier, batch])
        self.description = design.description
        return True
