"""Window filters, which store the values near a quantile and only the weight of the others.

Windows also track the distribution of the values over a growing sample of tuples.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.types import Floats
from icudo_rs._kernels.definition import IndicatorKernel
from icudo_rs._kernels.evaluator import Evaluator, Job, SamplerFactory
from icudo_rs._methods.quantiles.distribution import EmpiricalCdf, accumulate_fractions
from icudo_rs._methods.statistic import Problem

# The inclusive bounds of the stored values.
type Window = tuple[float, float]
UNBOUNDED_WINDOW: Window = -math.inf, math.inf
# From the core: partial sums of the weights below the window, at its two bounds and above it; then
# the values strictly inside, and their weights.
type WindowContents = tuple[Sequence[list[float]], Floats, Floats]

# The steps of a grid, to which values are rounded once they are too many to keep.
_STEPS = 2**14


class WindowAccumulator:
    """Accumulates one window's values, and bins them above about `capacity` distinct ones."""

    def __init__(self, window: Window, capacity: float = math.inf) -> None:
        self.window, self._capacity = window, capacity
        self._below, self._above = [0.0], [0.0]
        self._values, self._weights = [np.empty(0)], [np.empty(0)]
        # Once set, each stored value is the upper edge of a bin.
        self.grid: Floats | None = None

    def add(self, chunks: Sequence[WindowContents]) -> None:
        """Add the core's results. The sums are bit-identical for any split into `chunks`."""
        outer, values, weights = zip(*chunks, strict=True)
        below, *ends, above = (math.fsum(chain(*partials)) for partials in zip(*outer, strict=True))
        self._below.append(below)
        self._above.append(above)
        is_observed = np.array(ends) > 0
        self._values += [*values, np.array(self.window)[is_observed]]
        self._weights += [*weights, np.array(ends)[is_observed]]
        if sum(map(len, self._values)) > 2 * self._capacity:
            self._merge_ties()

    def merge(self, other: WindowAccumulator) -> None:
        self._below += other._below
        self._above += other._above
        self._values += other._values
        self._weights += other._weights

    def narrow(self, window: Window) -> None:
        """Shrink to `window`, keeping only the total weight of the values outside it."""
        values, weights = np.concatenate(self._values), np.concatenate(self._weights)
        below, above = values < window[0], values > window[1]
        self._below.append(float(weights[below].sum()))
        self._above.append(float(weights[above].sum()))
        is_inside = ~(below | above)
        self.window, self._values, self._weights = window, [values[is_inside]], [weights[is_inside]]

    def _merge_ties(self) -> None:
        """Merge equal values, and bin them if they still exceed the capacity."""
        values, weights = np.concatenate(self._values), np.concatenate(self._weights)
        if self.grid is None:
            order = np.argsort(values, kind="stable")
            values, weights = values[order], weights[order]
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])
            values, weights = values[starts], np.add.reduceat(weights, starts)
            if len(values) > self._capacity:
                self.grid = _build_grid(self.window, values[0], values[-1])
        if self.grid is not None:
            sums: Any = np.bincount(self.grid.searchsorted(values), weights, len(self.grid))
            values, weights = self.grid[sums > 0], sums[sums > 0]
        self._values, self._weights = [values], [weights]

    def compute_cdf(self) -> tuple[float, EmpiricalCdf]:
        """Return the fraction of tuples below the window, and their distribution within it."""
        self._merge_ties()
        weights = [math.fsum(self._below)], self._weights[0], [math.fsum(self._above)]
        with np.errstate(invalid="ignore"):
            shares = accumulate_fractions(np.concatenate(weights))
        return float(shares[0]), EmpiricalCdf(self._values[0], shares[1:-1])


def _build_grid(window: Window, minimum: float, maximum: float) -> Floats:
    """Return bin edges: equally spaced over the observed range, and in ulps over `window`.

    The second kind guarantees that a few passes narrow the window to a single value.
    """
    steps = np.linspace(minimum / 2, maximum / 2, _STEPS) * 2
    ends = np.clip(window, -np.finfo(float).max, np.finfo(float).max)
    low, high = (np.abs(ends).view(np.int64) * np.where(ends < 0, -1, 1)).tolist()
    ordinals = np.array([low + (high - low) * step // _STEPS for step in range(_STEPS + 1)])
    return np.unique(
        np.append(steps.clip(*ends), np.copysign(np.abs(ordinals).view(float), ordinals))
    )


class WindowEvaluator(Evaluator):
    """An evaluator that can also pass the kernel's own values through windows."""

    def filter_tuples(
        self,
        make_sampler: SamplerFactory,
        jobs: Sequence[Job],
        accumulators: Sequence[WindowAccumulator],
        centre: Sequence[float] = (),
    ) -> list[list[Any]]:
        """Evaluate `jobs`, and add their values to `accumulators`.

        Return, for each chunk of each job, the totals of any indicators and each window's contents.
        """
        arguments = centre, [accumulator.window for accumulator in accumulators]
        results = Evaluator._run_chunked(self, "sifted", make_sampler, jobs, arguments)
        for index, accumulator in enumerate(accumulators):
            accumulator.add([filtered[index] for _, filtered in chain(*results)])
        if not centre:
            self.evaluations += sum(count for ((count, _), _), _ in chain(*results))
        return results


# A window holds about this many values, or extends this many standard deviations of the sample
# quantile to each side if that is wider.
_WINDOW_CAPACITY, MARGIN_DEVIATIONS = 2**17, 5.0
# Random tuples come in steps that grow by this factor, so that the windows can narrow.
_GROWTH = 8


def compute_margin(level: float, tuple_count: int) -> float:
    """Return a bound on the error in `level` of a quantile of `tuple_count` random tuples."""
    return (
        MARGIN_DEVIATIONS * math.sqrt(level * (1 - level) / tuple_count)
        + MARGIN_DEVIATIONS**2 / 2 / tuple_count
    )


class SampledValues:
    """The sampled distribution near each level, in windows that narrow as the sample grows."""

    def __init__(self, levels: Sequence[float]) -> None:
        self.levels = levels
        self.distributions = [EmpiricalCdf(np.empty(0), np.empty(0))] * len(levels)
        # The number of tuples on which `distributions` are based.
        self.tuple_count = 0
        # For each draw: its tuple count, and an accumulator for each level.
        self._draws: list[tuple[int, list[WindowAccumulator]]] = []

    def start_draw(self, tuple_count: int) -> list[WindowAccumulator]:
        """Narrow the windows, and return accumulators for a draw of `tuple_count` tuples."""
        total = tuple_count + sum(count for count, _ in self._draws)
        windows = [self._choose_window(index, total) for index in range(len(self.levels))]
        for _, accumulators in self._draws:
            for accumulator, window in zip(accumulators, windows, strict=True):
                accumulator.narrow(window)
        self._draws.append((tuple_count, list(map(WindowAccumulator, windows))))
        return self._draws[-1][1]

    def _choose_window(self, index: int, tuple_count: int) -> Window:
        level, cdf = self.levels[index], self.distributions[index]
        if not len(cdf.values):
            return UNBOUNDED_WINDOW
        capacity = _WINDOW_CAPACITY / math.sqrt(len(self.levels))
        window = cdf.get_window(
            level, max(capacity / tuple_count / 2, compute_margin(level, self.tuple_count))
        )
        # Earlier draws have stored nothing outside their windows.
        low, high = self._draws[-1][1][index].window if self._draws else UNBOUNDED_WINDOW
        return min(max(window[0], low), high), min(max(window[1], low), high)

    def update(self, tuple_count: int) -> None:
        """Refine `distributions` from the last `tuple_count` tuples, and discard earlier draws."""
        while sum(count for count, _ in self._draws) > tuple_count:
            del self._draws[0]
        for index, last in enumerate(self._draws[-1][1]):
            merged = WindowAccumulator(last.window)
            for _, accumulators in self._draws:
                merged.merge(accumulators[index])
            self.distributions[index] = self.distributions[index].refine(*merged.compute_cdf())
        self.tuple_count = tuple_count

    def discard_draws(self) -> None:
        """Keep only the distributions, as a guide to the windows of another design."""
        self._draws = []


def sample_kernel_values(
    problem: Problem, levels: Sequence[float], tuple_count: int, rng: np.random.Generator
) -> tuple[SampledValues, int]:
    """Return the distributions over `tuple_count` random tuples, and the evaluation count.

    With weights, some tuples may have weight 0.
    """
    evaluator: Any = problem._replace(make_evaluator=WindowEvaluator).build_evaluator(
        in_proportion=True
    )
    values, drawn = SampledValues(levels), 0
    while drawn < tuple_count or not len(values.distributions[0].values):
        target = max(_WINDOW_CAPACITY // len(levels), _GROWTH * drawn)
        count = max(min(tuple_count, target) - drawn, 1)
        sampler = partial(_core.random_sampler, evaluator.sizes, problem.kernel.orders, count, True)
        evaluator.filter_tuples(
            sampler, [(checks.draw_seed(rng), 0, count)], values.start_draw(count)
        )
        drawn += count
        values.update(drawn)
    values.discard_draws()
    return values, evaluator.evaluations


def build_indicator_problem(problem: Problem, thresholds: Sequence[float]) -> Problem:
    """Return the problem of the fractions of tuples with values at or below `thresholds`."""
    return problem.replace_statistic(kernel=IndicatorKernel.from_kernel(problem.kernel, thresholds))
