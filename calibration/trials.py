"""Repeats `ustat` on a case, and scores it against the exact values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

import icudo_rs as ic

from .cases import Array, Case


@dataclass(frozen=True)
class Score:
    """Each array has one entry per trial."""

    # The squared distance from the complete statistic, over the exact jackknife variance.
    losses: Array
    covers_complete: Array
    covers_population: Array
    # Whether Student's interval from the exact statistic and its exact jackknife does.
    exact_covers_population: Array
    # The reported sampling error over the exact jackknife's.
    error_ratios: Array
    evaluations: Array
    designs: set[str]

    @property
    def efficiency(self) -> float:
        return 1 / (1 + self.losses.mean())


def simulate_case(case: Case, trials: int, *, fresh_data: bool = True, **options: Any) -> Score:
    rng = np.random.default_rng(2026)
    population = math.nan if case.population is None else case.population
    quantile = stdtrit(min(case.sizes) - 1, 0.975)
    records, designs = [], set()
    for trial in range(trials):
        if fresh_data or trial == 0:
            samples = case.draw_samples(rng)
            exact, variance = case.statistic.exact(samples)
        result = ic.ustat(case.statistic.kernel, *samples, rng=rng, progress=False, **options)
        complete_interval = result.confidence_interval(target="complete")
        population_interval = result.confidence_interval()
        rounding = 1e-13 * abs(exact)
        records.append(
            (
                (result.statistic - exact) ** 2 / variance,
                complete_interval.low - rounding <= exact <= complete_interval.high + rounding,
                population_interval.low <= population <= population_interval.high,
                abs(exact - population) <= quantile * math.sqrt(variance),
                result.sampling_error / math.sqrt(variance),
                result.evaluations,
            )
        )
        designs.add(result.design.split(" (")[0])
    return Score(*np.array(records).T, designs)


def find_missed_targets(case: Case, result: Score) -> list[str]:
    """Return the targets that were missed by more than three Monte Carlo standard errors."""
    trials = len(result.losses)

    def compute_margin(rate: float) -> float:
        return 3 * math.sqrt(rate * (1 - rate) / trials)

    population, exact_coverage = (
        result.covers_population.mean(),
        result.exact_covers_population.mean(),
    )
    # Where even exact values cover too rarely, an estimate of them is held to their rate.
    min_coverage = min(0.93, exact_coverage)
    checks = {
        "efficiency": result.losses.mean() - 3 * result.losses.std() / trials**0.5 <= 1 / 0.985 - 1,
        "complete coverage": result.covers_complete.mean() >= 0.92 - compute_margin(0.92),
        "population coverage": case.population is None
        or min_coverage - compute_margin(min_coverage)
        <= population
        <= max(0.97, exact_coverage) + compute_margin(0.97),
        "sampling error": np.median(abs(result.error_ratios - 1)) <= 0.1,
    }
    return [target for target, passed in checks.items() if not passed]
