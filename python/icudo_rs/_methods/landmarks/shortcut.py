"""Landmarks as a control variate: all row sums are approximated, and a sample is exact.

The estimate is the total of the approximate terms, plus the total error estimated from a random
sample of rows, the probes. This difference estimator is unbiased for any choice of landmarks.
"""

import math
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import Influence
from icudo_rs._methods.estimator import (
    ROUNDING_TOLERANCE,
    DesignVariance,
    Measurement,
    SecondOrderVariance,
    Shortcut,
)
from icudo_rs._methods.landmarks.pivots import RANKS, PivotedCholesky, choose_pool_size, draw_pool
from icudo_rs._methods.landmarks.probes import MIN_PROBES, ProbeSample
from icudo_rs._methods.landmarks.row_sums import KernelSums, LandmarkRowSums, ProductSums
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.pair_kernel import predict_multiply_seconds, require_finite
from icudo_rs._methods.tiles.pair_statistics import PairStatistic
from icudo_rs._methods.tiles.second_order import SUBSAMPLE_ROWS, estimate_second_order, sample_rows

# Maximum unexplained fraction of the pairs' variance. More would distort the rows' influence.
_MAX_RELATIVE_ERROR = 0.01
# A round aims below the target variance by this factor, since its prediction is imprecise.
_OVERSHOOT = 1.3
_POOL_ROWS, _HOLDOUT_ROWS = 4096, 1024
# The evaluations that it takes, at most, to see whether the lowest rank would do.
_TRIAL_EVALUATIONS = SUBSAMPLE_ROWS**2


class LandmarkPlan(NamedTuple):
    # The evaluations that it would take to reach the goal at this plan's rate.
    cost: float
    # None to keep the landmarks in use.
    ranks: tuple[int, ...] | None
    probe_count: int
    # The predicted design variance times the probe count.
    unit_variance: float = 0.0


_NO_PLAN = LandmarkPlan(math.inf, None, 0)


class LandmarkShortcut(Shortcut):
    def __init__(self, problem: Problem, pairwise: PairStatistic, rng: np.random.Generator) -> None:
        self._problem, self._pairwise, self._rng = problem, pairwise, rng
        self._row_count, self._evaluations = sum(pairwise.sizes), 0
        self._pivots: list[PivotedCholesky] = []
        self._ranks: tuple[int, ...] = ()
        # The last design variance, and its ratio to the prediction from the holdout rows.
        self._variance, self._calibration = math.inf, 1.0

    @property
    def evaluations(self) -> int:
        return self._evaluations + sum(pivots.evaluations for pivots in self._pivots)

    def predict_cost(self, variance: float, alternative_cost: float, budget: int) -> float:
        min_cost = self._row_count * (RANKS[0] + MIN_PROBES)
        if not self._pivots and min(alternative_cost, budget) < 2 * (min_cost + _TRIAL_EVALUATIONS):
            return math.inf
        with np.errstate(over="ignore", invalid="ignore"):
            return self._choose_plan(variance, alternative_cost, budget).cost

    def run_round(
        self, variance: float, alternative_cost: float, budget: int
    ) -> Measurement | None:
        with np.errstate(over="ignore", invalid="ignore"):
            plan = self._choose_plan(variance, alternative_cost, budget)
            if not plan.probe_count:
                return None
            if plan.ranks:
                self._approximate(plan.ranks)
            self._run_probes(plan.probe_count)
            measurement = self._measure()
        if plan.unit_variance:
            self._calibration *= self._variance * len(self._probes.rows) / plan.unit_variance
        ranks = " and ".join(map("{:,}".format, self._ranks))
        self.description = f"landmarks ({ranks}, with {len(self._probes.rows):,} rows checked)"
        return measurement

    def _initialize(self) -> None:
        """Estimate the second-order variance, and draw each kernel's candidate landmarks."""
        problem, pairwise, rng = self._problem, self._pairwise, self._rng
        self._sums: LandmarkRowSums = (ProductSums if pairwise.order == 4 else KernelSums)(
            problem, pairwise
        )
        self._second_order, self._evaluations = estimate_second_order(problem, pairwise, rng)
        fractions = self._sums.fractions
        # The design variance of one probe, if the landmarks explained nothing.
        self._baseline_variance = (
            self._second_order * fractions.sum() ** 2 / np.einsum("i,i", fractions, fractions) / 2
        )
        size = choose_pool_size(self._row_count, min(_POOL_ROWS, self._row_count // 4))
        size //= len(problem.samples)
        for kernel in pairwise.kernels:
            by_sample = zip(problem.samples, self._sums.edges, strict=False)
            indices = [sample_rows(rows, size, rng) + start for rows, start in by_sample]
            representative = rng.permutation(np.concatenate(indices))
            pool = draw_pool(kernel.tables, representative, rng, problem.runtime)
            holdout_count = min(_HOLDOUT_ROWS, len(representative) // 4)
            self._pivots.append(PivotedCholesky(kernel, pool, holdout_count, rng, problem.runtime))

    def _choose_plan(self, variance: float, alternative_cost: float, budget: int) -> LandmarkPlan:
        """Return the cheapest plan: more probes, or a higher rank within `alternative_cost`."""
        limit, variance = self.evaluations + budget, variance / _OVERSHOOT
        if not self._pivots:
            self._initialize()
        if not self._second_order or any(pivots.holdout_count < 64 for pivots in self._pivots):
            return _NO_PLAN
        best = _NO_PLAN
        if self._ranks:
            probe_count = len(self._probes.rows)
            best = self._plan_probes(None, self._variance * probe_count, variance, budget)
        for rank in RANKS:
            if rank <= max(self._ranks, default=0):
                continue
            min_cost = (
                self._predict_pass_cost([rank] * len(self._pivots)) + MIN_PROBES * self._row_count
            )
            if min_cost > min(best.cost, alternative_cost, limit - self.evaluations):
                break
            for pivots in self._pivots:
                pivots.grow(rank, pivots.evaluations + min_cost // 2 // len(self._pivots))
            if (
                max(pivots.estimate_relative_error(rank) for pivots in self._pivots)
                <= _MAX_RELATIVE_ERROR
            ):
                ranks = self._match_ranks(rank)
                pairs = zip(self._pivots, ranks, strict=True)
                relative_error = sum(pivots.estimate_relative_error(r) for pivots, r in pairs)
                unit_variance = self._calibration * relative_error * self._baseline_variance
                plan = self._plan_probes(ranks, unit_variance, variance, limit - self.evaluations)
                best = min(best, plan, key=lambda option: option.cost)
            if all(pivots.rank < rank for pivots in self._pivots):
                break
        # Trying higher ranks has used some of `budget`.
        remaining_budget = (
            limit - self.evaluations - (self._predict_pass_cost(best.ranks) if best.ranks else 0)
        )
        probe_count = 0 if best.ranks or not self._ranks else len(self._probes.rows)
        max_probes = min(best.probe_count, probe_count + int(remaining_budget // self._row_count))
        is_feasible = max_probes >= max(MIN_PROBES, probe_count + 1)
        return best._replace(probe_count=max_probes) if is_feasible else _NO_PLAN

    def _match_ranks(self, rank: int) -> tuple[int, ...]:
        """Return each kernel's lowest rank whose error is at most the largest error at `rank`."""
        max_error = max(pivots.estimate_relative_error(rank) for pivots in self._pivots)
        return tuple(
            min(
                next(r for r in RANKS if pivots.estimate_relative_error(r) <= max_error),
                pivots.rank,
            )
            for pivots in self._pivots
        )

    def _predict_pass_cost(self, ranks: tuple[int, ...] | list[int]) -> float:
        """Return the time to approximate all rows at `ranks`, in kernel evaluations."""
        products = self._sums.count_multiplications(ranks) * predict_multiply_seconds()
        return self._row_count * (sum(ranks) + products / self._pairwise.seconds)

    def _plan_probes(
        self, ranks: tuple[int, ...] | None, unit_variance: float, variance: float, budget: int
    ) -> LandmarkPlan:
        """Return the plan with as many probes as `variance` needs and `budget` allows."""
        fixed_cost, probe_count = (
            (self._predict_pass_cost(ranks), 0) if ranks else (0.0, len(self._probes.rows))
        )
        target_count = math.ceil(
            min(max(unit_variance / variance, MIN_PROBES, 1.25 * probe_count), self._row_count)
        )
        count = min(target_count, probe_count + int((budget - fixed_cost) // self._row_count))
        if count < max(MIN_PROBES, 1.1 * probe_count):
            return _NO_PLAN
        cost = (fixed_cost + (count - probe_count) * self._row_count) * target_count / count
        return LandmarkPlan(cost, ranks, count, unit_variance if ranks else 0.0)

    def _approximate(self, ranks: tuple[int, ...]) -> None:
        """Approximate every row's sums at `ranks`, and discard earlier probes."""
        feature_maps = list(map(PivotedCholesky.build_features, self._pivots, ranks))
        self._table, bounds = self._sums.approximate(feature_maps)
        terms = require_finite(self._sums.compute_terms(self._table))
        self._totals = terms.sum(axis=1)
        self._magnitude = float(np.abs(terms[0], out=terms[0]).sum())
        self._probes = ProbeSample(require_finite(bounds), self._rng)
        self._ranks, self._errors = ranks, terms[:, :0].copy()
        self._evaluations += self._row_count * sum(ranks)

    def _run_probes(self, total_count: int) -> None:
        """Draw probes up to `total_count`, and record the errors of their approximate terms."""
        rows = self._probes.draw(total_count)
        exact = self._sums.compute_exact(rows)
        errors = self._sums.compute_terms(exact, rows) - self._sums.compute_terms(
            self._table[:, rows], rows
        )
        self._table[:, rows], self._errors = exact, np.hstack([self._errors, errors])
        self._evaluations += self._row_count * len(rows)

    def _measure(self) -> Measurement:
        """Return the difference estimate and its variances."""
        problem, errors = self._problem, self._probes.estimate_totals(self._errors)
        mean, gradient = self._sums.combine_totals(self._totals + errors.values, errors.covariance)
        means, values, (slope,) = self._pairwise.linearize(np.array([mean]), problem.statistic)
        # Kernel values near 1 may cancel in a row's term, and leave their rounding.
        rounding = ROUNDING_TOLERANCE * (
            self._magnitude + self._pairwise.is_bounded * 2 / self._pairwise.order**2
        )
        variance = max(float(gradient @ errors.covariance @ gradient), 0.0) + rounding**2
        self._variance = float(require_finite(variance * slope**2))
        return Measurement(
            means,
            values,
            problem.wrap_influence(self._estimate_influence(slope)),
            self.evaluations,
            SecondOrderVariance(np.array([self._second_order])),
            DesignVariance(np.array([self._variance]), errors.degrees_of_freedom),
            full_influence=True,
        )

    def _estimate_influence(self, slope: float) -> list[Influence]:
        """Return each sample's influence, with the missing sum of squares estimated by probes."""
        sums, rows = self._sums, self._probes.rows
        by_row = sums.compute_influence(self._table)
        by_row *= slope
        counts = 1.0 if sums.is_weighted else sums.multiplicities[rows]
        errors = 2 * slope * self._errors[0] / counts
        corrections: Floats = (
            (self._probes.weights - 1) * counts * errors * (2 * by_row[rows] - errors)
        )
        samples = sums.edges.searchsorted(rows, "right") - 1
        missed = np.bincount(samples, corrections, len(self._pairwise.sizes)).clip(0)
        by_sample = zip(
            self._problem.samples, np.split(by_row, sums.edges[1:-1]), missed, strict=True
        )
        return [
            Influence(
                sample.size,
                self._pairwise.order,
                values[None],
                None,
                sample.counts,
                missing_squares=extra,
            )
            for sample, values, extra in by_sample
        ]
