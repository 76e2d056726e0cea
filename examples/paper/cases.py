"""The paper's seven examples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import icudo_rs as ic

Samples = list[Any]
# From a generator and a number of rows to the samples.
Simulation = Callable[[np.random.Generator, int], Samples]


@dataclass(frozen=True)
class Case:
    name: str
    kernel: ic.Kernel
    rows: int
    simulate: Simulation
    # The complete statistic's variance, where it is known in closed form.
    variance: float | None = None

    @property
    def orders(self) -> list[int]:
        return [int(order) for order in np.atleast_1d(self.kernel.order)]

    def generate_data(self, seed: int) -> Samples:
        return self.simulate(np.random.default_rng([1, seed]), self.rows)


def _make_normal_simulation(*means: float, deviation: float = 1.0) -> Simulation:
    return lambda rng, n: [rng.normal(mean, deviation, n) for mean in means]


def _simulate_bivariate(rng: np.random.Generator, n: int) -> Samples:
    return [rng.normal(size=(n, 2)) * np.sqrt([3, 1])]


def _simulate_clustered(rng: np.random.Generator, n: int) -> Samples:
    points = rng.normal(size=(n, 2)) * np.sqrt([1, 2])
    return [ic.Sample(points, ic.partition(points, 2, method="kmeans"))]


def _build_product_case(mean: float) -> Case:
    n = 10_000
    terms = (math.comb(3, j) ** 2 * mean ** (6 - 2 * j) / math.comb(n, j) for j in (1, 2, 3))
    return Case(
        f"2: product, μ = {mean}",
        ic.kernels.product(3),
        n,
        _make_normal_simulation(mean),
        sum(terms),
    )


def _build_ranking_case(loss: str) -> Case:
    return Case(
        f"3: {loss} loss",
        ic.kernels.ranking_loss(loss),
        10_000,
        _make_normal_simulation(0, 5, deviation=2),
    )


SYMMETRY = Case("1: symmetry", ic.kernels.symmetry(), 1000, _make_normal_simulation(0))
PRODUCTS = {mean: _build_product_case(mean) for mean in (0.5, 2)}
RANKINGS = {loss: _build_ranking_case(loss) for loss in ("hinge", "logistic")}
LEHMANN = Case(
    "4: Lehmann", ic.kernels.lehmann(), 1000, _make_normal_simulation(0, 0), 4 / (45 * 1000**2)
)
KENDALL = Case(
    "5: Kendall",
    ic.kernels.kendall(),
    10_000,
    _simulate_bivariate,
    2 * 20_005 / (9 * 10_000 * 9999),
)
MONOTONICITY = Case("6: monotonicity", ic.kernels.monotonicity(0, 0), 10_000, _simulate_bivariate)
CLUSTERS = Case("7: cluster scatter", ic.kernels.cluster_scatter(), 10_000, _simulate_clustered)

ALL = [SYMMETRY, *PRODUCTS.values(), *RANKINGS.values(), LEHMANN, KENDALL, MONOTONICITY, CLUSTERS]
