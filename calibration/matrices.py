"""How often the intervals of a correlation matrix cover the population values."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

import icudo_rs as ic

from .cases import Array
from .parallel import map_in_parallel

TRIALS = 2000
# Correlations of the normal latent variables of each column of `data` with `other`.
CORRELATIONS = np.array([0, 0.2, 0.4, 0.6, 0.9])
QUADRATURE_POINTS = 2000
# A squared distance correlation below this value / rows is hard to distinguish from 0.
DEGENERACY_THRESHOLD = 5


class Case(NamedTuple):
    name: str
    statistic: str
    rows: int = 100
    # The normal quantiles at which values are cut into grades, or none for continuous data.
    cuts: tuple[float, ...] = ()
    missing: float = 0.0
    # The rows of a cluster share half their variance.
    cluster: int = 1


FIVE_GRADE_CUTS, BINARY_CUTS = (0.1, 0.3, 0.7, 0.9), (0.8,)
CASES = [
    Case("normal", "kendall"),
    Case("normal", "kendall", 500),
    Case("normal, 20% missing", "kendall", 160, missing=0.2),
    Case("five grades", "kendall", cuts=FIVE_GRADE_CUTS),
    Case("20% ones", "kendall", cuts=BINARY_CUTS),
    Case("normal, clusters of 5", "kendall", 250, cluster=5),
    Case("normal", "dcor"),
    Case("normal", "dcor", 500),
    Case("five grades", "dcor", cuts=FIVE_GRADE_CUTS),
    Case("5% ones", "kendall", 400, cuts=(0.95,)),
]


def compute_population_value(case: Case, rho: float) -> float:
    if case.cuts:
        return _compute_table_statistic(_compute_cell_probabilities(case.cuts, rho), case.statistic)
    if case.statistic == "kendall":
        return 2 / math.pi * math.asin(rho)

    # Székely, Rizzo and Bakirov (2007), Theorem 7.
    def compute_covariance(r: float) -> float:
        return r * (math.asin(r) - math.asin(r / 2)) + math.sqrt(1 - r**2) - math.sqrt(4 - r**2) + 1

    return compute_covariance(rho) / compute_covariance(1)


def _compute_cell_probabilities(cuts: tuple[float, ...], rho: float) -> Array:
    """Return the contingency table's probabilities, by the midpoint rule over quantiles."""
    fractions = (np.arange(QUADRATURE_POINTS) + 0.5) / QUADRATURE_POINTS
    edges = ndtri([0, *cuts, 1])
    conditional = np.diff(ndtr((edges - rho * ndtri(fractions)[:, None]) / math.sqrt(1 - rho**2)))
    return np.eye(len(cuts) + 1)[np.digitize(fractions, cuts)].T @ conditional / QUADRATURE_POINTS


def _compute_table_statistic(probabilities: Array, statistic: str) -> float:
    """Return `statistic` of a contingency table whose two marginals are equal."""
    grades, marginal = np.arange(len(probabilities)), probabilities.sum(axis=1)
    kernel = (
        np.sign(grades[:, None] - grades) if statistic == "kendall" else _center_distances(marginal)
    )
    cross_moment = np.einsum("ab,cd,ac,bd", probabilities, probabilities, kernel, kernel)
    return float(cross_moment / (marginal @ kernel**2 @ marginal))


def _center_distances(marginal: Array) -> Array:
    grades = np.arange(len(marginal))
    distances = np.abs(grades[:, None] - grades)
    means = distances @ marginal
    return distances - means[:, None] - means + means @ marginal


def _draw_table(case: Case, rng: np.random.Generator) -> Array:
    """Return a table whose last column is the `other` argument."""
    width = len(CORRELATIONS) + 1
    z = rng.normal(size=(case.rows, width))
    if case.cluster > 1:
        shared = rng.normal(size=(case.rows // case.cluster, width))
        z = (z + shared.repeat(case.cluster, axis=0)) / math.sqrt(2)
    z[:, :-1] = CORRELATIONS * z[:, -1:] + np.sqrt(1 - CORRELATIONS**2) * z[:, :-1]
    z = np.digitize(z, ndtri(case.cuts)) if case.cuts else z
    return np.where(rng.random(z.shape) < case.missing, np.nan, z)


def simulate_coverage(case: Case) -> Array:
    rng, covered = np.random.default_rng(CASES.index(case)), np.zeros(len(CORRELATIONS))
    true_value = np.array([compute_population_value(case, rho) for rho in CORRELATIONS])
    options: dict[str, Any] = {"statistic": case.statistic, "nan_policy": "omit", "workers": 1}
    if case.cluster > 1:
        options["clusters"] = np.arange(case.rows) // case.cluster
    for _ in range(TRIALS):
        table = _draw_table(case, rng)
        result = ic.stats.correlation_matrix(table[:, :-1], table[:, -1], **options)
        low, high = (bound.ravel() for bound in result.confidence_interval())
        covered += (low <= true_value) & (true_value <= high)
    return covered / TRIALS


def run() -> Iterator[str]:
    headers = " | ".join(f"ρ = {rho:g}" for rho in CORRELATIONS)
    yield f"| Statistic | Data | Rows | {headers} |"
    yield "|---|---|--:|" + "--:|" * len(CORRELATIONS)
    tolerance, failures = 3 * math.sqrt(0.95 * 0.05 / TRIALS), []
    for case, fractions in zip(CASES, map_in_parallel(simulate_coverage, CASES), strict=True):
        cells = " | ".join(f"{fraction:.1%}" for fraction in fractions)
        yield f"| {case.statistic} | {case.name} | {case.rows:,} | {cells} |"
        for rho, fraction in zip(CORRELATIONS, fractions, strict=True):
            # Ties may widen an interval, and so does a nearly degenerate statistic.
            is_near_degenerate = (
                case.statistic == "dcor"
                and case.rows * compute_population_value(case, rho) < DEGENERACY_THRESHOLD
            )
            max_coverage = 1 if case.cuts or is_near_degenerate else 0.97
            if not 0.93 - tolerance <= fraction <= max_coverage + tolerance:
                failures.append(f"{case.statistic}, {case.name}, {case.rows} rows, ρ = {rho:g}")
    if failures:
        raise SystemExit(f"coverage misses its target for {'; '.join(failures)}")
