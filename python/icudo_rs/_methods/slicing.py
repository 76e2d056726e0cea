"""Energy distance from random projections, each exact by sorting.

A distance is a constant times the mean length of its projections on random directions. So the mean
over random orthonormal frames is unbiased, and their spread gives its error.
"""

import math

import numpy as np

from icudo_rs import _core
from icudo_rs._base.thread_bound import ThreadBound
from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import Influence
from icudo_rs._methods.estimator import (
    ROUNDING_TOLERANCE,
    DesignVariance,
    Measurement,
    SecondOrderVariance,
    Shortcut,
)
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.pair_kernel import require_finite
from icudo_rs._methods.tiles.pair_statistics import PairStatistic
from icudo_rs._methods.tiles.second_order import SUBSAMPLE_ROWS, estimate_second_order

_MIN_FRAMES = 16
# For equal distributions, one frame's variance per column is about this fraction of the
# second-order variance. It was measured on normal rows.
_FRAME_VARIANCE_RATIO = 0.025
# A sort by row takes as long as this many pairs for each of its comparisons.
_PAIRS_PER_COMPARISON = 2.5
_OVERSHOOT = 1.2


class SlicingShortcut(Shortcut):
    """Estimates the energy distance by its mean over random orthonormal frames."""

    def __init__(self, problem: Problem, pairwise: PairStatistic, rng: np.random.Generator) -> None:
        self._problem, self._pairwise, self._rng = problem, pairwise, rng
        self._width, rows = int(problem.samples[0].arrays[0].shape[1]), sum(pairwise.sizes)
        self._frame_cost = self._width * int(_PAIRS_PER_COMPARISON * rows * rows.bit_length())
        self._second_order: float | None = None
        self._means: list[float] = []
        self._influence: list[Floats] = []
        self._evaluations = 0

    @property
    def evaluations(self) -> int:
        return self._evaluations

    def predict_cost(self, variance: float, alternative_cost: float, budget: int) -> float:
        if self._second_order is None:
            if min(alternative_cost, budget) < _MIN_FRAMES * self._frame_cost + SUBSAMPLE_ROWS**2:
                return math.inf
            result = estimate_second_order(self._problem, self._pairwise, self._rng)
            self._second_order, self._evaluations = result
        return self._count_frames(variance) * self._frame_cost if self._second_order else math.inf

    def _count_frames(self, variance: float) -> float:
        """Return the number of additional frames that would reach the design `variance`."""
        assert self._second_order is not None
        if not self._means:
            return max(
                _FRAME_VARIANCE_RATIO * self._width * self._second_order / variance, _MIN_FRAMES
            )
        return max(_OVERSHOOT * self._compute_variance() / variance - 1, 0.2) * len(self._means)

    def _compute_variance(self) -> float:
        means = np.array(self._means)
        return float(
            means.var(ddof=1) / len(means) + (ROUNDING_TOLERANCE * np.abs(means).max()) ** 2
        )

    def run_round(
        self, variance: float, alternative_cost: float, budget: int
    ) -> Measurement | None:
        problem = self._problem
        # The first frames may show that more would not pay.
        target = self._count_frames(variance) if self._means else _MIN_FRAMES
        frame_count = math.ceil(min(target, budget // self._frame_cost))
        if frame_count < (1 if self._means else _MIN_FRAMES):
            return None
        problem.runtime.add_expected_work(frame_count * self._frame_cost)
        self._influence = self._influence or [np.zeros(len(rows)) for rows in problem.samples]
        for _ in range(frame_count):
            self._add_frame()
        frame_count = len(self._means)
        self.description = f"slices ({frame_count * self._width:,} projections)"
        means = require_finite(np.array([np.mean(self._means)]))
        influence = [
            Influence(rows.size, 2, values[None] / frame_count, None, rows.counts)
            for rows, values in zip(problem.samples, self._influence, strict=True)
        ]
        return Measurement(
            means,
            means,
            problem.wrap_influence(influence),
            self.evaluations,
            SecondOrderVariance(np.array([self._second_order])),
            DesignVariance(np.array([self._compute_variance()]), frame_count - 1, is_normal=True),
            full_influence=True,
        )

    def _add_frame(self) -> None:
        """Accumulate the energy distance and its influence along the axes of one random frame."""
        samples, runtime = self._problem.samples, self._problem.runtime
        weights = [
            None if r.multiplicities is None else r.multiplicities.astype(np.float64)
            for r in samples
        ]
        are_counts = any(rows.counts is not None for rows in samples)
        total = 0.0
        for axis in _draw_frame(self._width, self._rng):
            x, y = (require_finite(np.einsum("ij,j->i", r.arrays[0], axis)) for r in samples)
            (mean,), influence, _ = _core.energy_influence(x, y, weights, are_counts, runtime)
            total += mean
            for accumulated, values in zip(self._influence, influence, strict=True):
                accumulated += values
            runtime.advance(self._frame_cost // self._width)
        self._means.append(total)
        self._evaluations += self._frame_cost


def _draw_frame(width: int, rng: np.random.Generator) -> Floats:
    """Return random orthogonal axes, scaled so that Σ|axis · v| has the expectation ‖v‖."""
    # LAPACK rounds differently for each number of threads.
    with ThreadBound(1):
        axes = np.linalg.qr(rng.normal(size=(width, width)))[0].T
    log_gamma_ratio = math.lgamma((width + 1) / 2) - math.lgamma(width / 2)
    return np.asarray(axes * (math.sqrt(math.pi) * math.exp(log_gamma_ratio) / width))
