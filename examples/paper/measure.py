"""Variances, with their Monte Carlo errors."""

import math
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import icudo_rs as ic

from .cases import Case, Samples

DATA_SETS = 20


class MonteCarloValue(NamedTuple):
    value: float
    error: float

    @classmethod
    def from_values(cls, values: Iterable[float]) -> MonteCarloValue:
        array = np.array(list(values))
        return cls(array.mean(), array.std(ddof=1) / math.sqrt(len(array)))


@cache
def generate_data_sets(case: Case) -> list[Samples]:
    return [case.generate_data(seed) for seed in range(DATA_SETS)]


@cache
def compute_sampling_variance(case: Case) -> MonteCarloValue:
    """Return the variance of the complete statistic over data sets, by Hoeffding's formula."""
    if case.variance is not None:
        return MonteCarloValue(case.variance, 0.0)

    def estimate_variance(seed: int) -> float:
        population = case.simulate(np.random.default_rng([2, seed]), 200_000)
        components = ic.variance_components(case.kernel, *population, rng=seed)
        terms = (
            component
            * math.prod(
                math.comb(order, count) ** 2 / math.comb(case.rows, count)
                for order, count in zip(case.orders, np.atleast_1d(j), strict=True)
            )
            for j, component in components.items()
        )
        return float(sum(terms))

    return MonteCarloValue.from_values(map(estimate_variance, range(DATA_SETS)))


def repeat_estimate(
    case: Case, samples: Samples, design: Any, m: int, draws: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    options: dict[str, Any] = {"m": m, "design": design, "rng": rng, "progress": False}
    return np.array([ic.incomplete(case.kernel, *samples, **options) for _ in range(draws)])


def measure_design_variance(case: Case, design: object, m: int) -> MonteCarloValue:
    """Return the variance over draws on fixed data, averaged over data sets.

    `design` may be a function of the samples.
    """
    # Where m is this large, the design variance is a small part of the total.
    draws = min(50, max(8, 5 * 10**6 // m))
    rng = np.random.default_rng([3, m])

    def measure_variance(samples: Samples) -> float:
        chosen = design(samples) if callable(design) else design
        return float(repeat_estimate(case, samples, chosen, m, draws, rng).var(ddof=1))

    return MonteCarloValue.from_values(map(measure_variance, generate_data_sets(case)))


def measure_squared_error(case: Case, design: object, m: int) -> MonteCarloValue:
    sampling, design_variance = (
        compute_sampling_variance(case),
        measure_design_variance(case, design, m),
    )
    return MonteCarloValue(
        sampling.value + design_variance.value, math.hypot(sampling.error, design_variance.error)
    )


def measure_efficiency(case: Case, design: object, m: int, bias: float = 0.0) -> MonteCarloValue:
    """Return the efficiency in percent."""
    sampling, design_variance = (
        compute_sampling_variance(case),
        measure_design_variance(case, design, m),
    )
    excess = design_variance.value + bias**2
    fraction = sampling.value / (sampling.value + excess)
    relative = math.hypot(sampling.error / sampling.value, design_variance.error / excess)
    return MonteCarloValue(100 * fraction, 100 * fraction * (1 - fraction) * relative)
