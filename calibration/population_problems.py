"""Random problems with known population values, for `calibration.population`.

Every column is a latent normal series mapped to one of 1,024 equally likely values, so dependence
between rows leaves its distribution unchanged, and a population value is a finite mean in NumPy.
The values are dyadic fractions, so ties survive addition.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.stats
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import ndtr

import icudo_rs as ic
from icudo_rs import stats

from .row_permutation import Floats

SUPPORT_SIZE, MIN_UNIT_COUNT = 1024, 30
DISTRIBUTIONS = {
    "normal": scipy.stats.norm(),
    "uniform": scipy.stats.uniform(),
    "exponential": scipy.stats.expon(),
    "lognormal": scipy.stats.lognorm(1),
    "t₃": scipy.stats.t(3),
}
TIES = "none", "none", "rounded", "70% zeros"
SCHEMES = "independent", "clusters", "serial"
# A result and its population value.
type Trial = tuple[ic.Estimate, float]


@cache
def build_support(distribution: str, ties: str) -> Floats:
    values = DISTRIBUTIONS[distribution].ppf((np.arange(SUPPORT_SIZE) + 0.5) / SUPPORT_SIZE)
    values /= values.std()
    if ties == "70% zeros":
        values = (values - np.quantile(values, 0.7)).clip(0)
        values /= values.std()
    resolution = 1 if ties == "rounded" else 2**20
    return np.rint(values * resolution) / resolution


# Functions of the difference b − a. Each is averaged over all pairs of the support.
PAIR_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "distance": np.abs,
    "auc": lambda difference: (np.sign(difference) + 1) / 2,
    "hinge": lambda difference: np.maximum(1 - difference, 0),
    "gaussian": lambda difference: np.exp(-(difference**2) / 2),
    "differs": lambda difference: 1.0 * (difference != 0),
}


@cache
def compute_pair_moments(
    margin: tuple[str, str], function: str, shift: float = 0.0, scale: float = 1.0
) -> tuple[float, float, float]:
    """Return a pair function's mean, its variance after double centering, and Var E[g | a]."""
    support = build_support(*margin)
    table = PAIR_FUNCTIONS[function]((support + shift - support[:, None]) / scale)
    by_row, by_column = table.mean(axis=1), table.mean(axis=0)
    return table.mean(), table.var() - by_row.var() - by_column.var(), by_row.var()


@cache
def compute_pair_quantile(margin: tuple[str, str], function: str, level: float) -> float:
    a, b = np.meshgrid(*[build_support(*margin)] * 2)
    table = abs(a - b) if function == "distance" else (a + b) / 2
    return float(np.quantile(table, level, method="inverted_cdf"))


class Scenario:
    """The size, distribution, ties and dependence of one problem, drawn from `rng`."""

    def __init__(self, rng: Generator) -> None:
        self.rng, self.scheme = rng, str(rng.choice(SCHEMES))
        self.margin = str(rng.choice(list(DISTRIBUTIONS))), str(rng.choice(TIES))
        self.support = build_support(*self.margin)
        max_ratio = 16 if self.scheme == "independent" else 3
        self.unit_count = round(MIN_UNIT_COUNT * max_ratio ** rng.random())
        self.column_count = int(rng.choice([1, 2, 4, 16]))
        self.shift = float(rng.choice([0, 0.25, 0.5, 1, 2]))
        self.copy_probability = float(rng.choice([0, 0.2, 0.5, 0.9]))
        self.correlation = 0.0 if self.scheme == "independent" else rng.uniform(0.1, 0.8)
        sizes = np.ones(self.unit_count, int)
        if self.scheme == "clusters":
            sizes = rng.integers(1, 11, len(sizes)) if rng.random() < 0.5 else 5 * sizes
        self.clusters = np.repeat(np.arange(len(sizes)), sizes)
        self.row_count = len(self.clusters)
        if self.scheme == "serial":
            # The mean of the latent series then has the variance of `unit_count` rows.
            self.row_count = round(len(sizes) * (1 + self.correlation) / (1 - self.correlation))

    def get_options(self, sample_count: int = 1) -> dict[str, Any]:
        options: dict[str, Any] = {"rng": self.rng, "workers": 1}
        if self.scheme == "clusters":
            labels = self.clusters, self.clusters + self.unit_count
            options["clusters"] = labels if sample_count == 2 else self.clusters
        return options | {"serial": self.scheme == "serial"}

    def draw_uniform(self, *shape: int) -> Floats:
        """Return rows × `shape` independent columns, each uniform on (0, 1)."""
        latent, correlation = self.rng.normal(size=(self.row_count, *shape)), self.correlation
        if self.scheme == "clusters":
            shared = self.rng.normal(size=(self.unit_count, *shape))[self.clusters]
            latent = math.sqrt(correlation) * shared + math.sqrt(1 - correlation) * latent
        elif self.scheme == "serial":
            latent[1:] *= math.sqrt(1 - correlation**2)
            latent = lfilter([1], [1, -correlation], latent, axis=0)
        return ndtr(latent)

    def draw_values(self, *shape: int) -> Floats:
        return self.support[(self.draw_uniform(*shape) * SUPPORT_SIZE).astype(int)]

    def draw_dependent(self, x: Floats) -> Floats:
        """Return a column that copies `x` with `copy_probability`, and is else independent."""
        return np.where(self.draw_uniform() < self.copy_probability, x, self.draw_values())

    def draw_labels(self) -> Floats:
        """Return flags whose smaller class holds at least 10 units on average."""
        return self.draw_uniform() < self.rng.uniform(10 / self.unit_count, 0.5)

    def get_mean(self, function: str, shift: float = 0.0, scale: float = 1.0) -> float:
        return compute_pair_moments(self.margin, function, shift, scale)[0]

    def get_somers_d(self) -> float:
        """Return Somers' D of a column and its `draw_dependent`, which equals their tau-b."""
        # If one row of a pair is a copy, the mean product of the signs is that of E[sign | a]².
        one_copy = 4 * compute_pair_moments(self.margin, "auc")[2] / self.get_mean("differs")
        probability = self.copy_probability
        return probability**2 + 2 * probability * (1 - probability) * one_copy


def estimate_auc(case: Scenario) -> Trial:
    labels = case.draw_labels()
    result = stats.roc_auc(labels, case.draw_values() + case.shift * labels, **case.get_options())
    return result, case.get_mean("auc", case.shift)


def estimate_kendall_tau(case: Scenario) -> Trial:
    x = case.draw_values()
    return stats.kendall_tau(x, case.draw_dependent(x), **case.get_options()), case.get_somers_d()


def estimate_concordance(case: Scenario) -> Trial:
    time, event = case.draw_values(), np.ones(case.row_count, bool)
    risk, time = -case.draw_dependent(time), time - case.support[0]
    result = stats.concordance_index(time, event=event, risk=risk, **case.get_options())
    return result, (1 + case.get_somers_d()) / 2


def estimate_gini_coefficient(case: Scenario) -> Trial:
    result = stats.gini_coefficient(case.draw_values() - case.support[0], **case.get_options())
    return result, case.get_mean("distance") / (2 * (case.support.mean() - case.support[0]))


def estimate_mean_distance(case: Scenario) -> Trial:
    kernel, x = ic.kernels.distance("cityblock"), case.draw_values(case.column_count)
    return ic.ustat(kernel, x, **case.get_options()), case.column_count * case.get_mean("distance")


def estimate_ranking_loss(case: Scenario) -> Trial:
    labels = case.draw_labels()
    scores = case.draw_values() + case.shift * labels
    result = stats.ranking_loss(scores, labels, **case.get_options())
    return result, case.get_mean("hinge", case.shift)


def estimate_variance(case: Scenario) -> Trial:
    result = ic.ustat(ic.kernels.variance(), case.draw_values(), **case.get_options())
    return result, case.support.var()


def estimate_custom_distance(case: Scenario) -> Trial:
    x, y = case.draw_values(), case.draw_values() + case.shift
    result = ic.ustat(lambda a, b: abs(a - b), x, y, **case.get_options(2))
    return result, case.get_mean("distance", case.shift)


def estimate_custom_product(case: Scenario) -> Trial:
    """Estimate the mean of a·b, which is degenerate if `shift` is 0."""
    x = case.draw_values() - case.support.mean() + case.shift
    return ic.ustat(np.multiply, x, **case.get_options()), case.shift**2


def estimate_mmd(case: Scenario) -> Trial:
    x, y = case.draw_values(case.column_count), case.draw_values(case.column_count)
    y[:, 0] += case.shift
    bandwidth = math.sqrt(case.column_count)
    same, shifted = (case.get_mean("gaussian", shift, bandwidth) for shift in (0.0, case.shift))
    result = stats.mmd_squared(x, y, bandwidth=bandwidth, **case.get_options(2))
    return result, 2 * (same - shifted) * same ** (case.column_count - 1)


def estimate_energy_distance(case: Scenario) -> Trial:
    """The population value of several columns is known only if `shift` is 0."""
    column_count = 1 if case.shift else case.column_count
    x, y = case.draw_values(column_count), case.draw_values(column_count) + case.shift
    expected = 2 * (case.get_mean("distance", case.shift) - case.get_mean("distance"))
    return stats.energy_distance(x, y, **case.get_options(2)), expected


def estimate_hsic(case: Scenario) -> Trial:
    x, y = case.draw_values(case.column_count), case.draw_values(case.column_count)
    y[:, 0], bandwidth = case.draw_dependent(x[:, 0]), math.sqrt(case.column_count)
    mean, variance, _ = compute_pair_moments(case.margin, "gaussian", 0.0, bandwidth)
    expected = case.copy_probability**2 * variance * mean ** (2 * case.column_count - 2)
    return stats.hsic(x, y, bandwidth=bandwidth, **case.get_options()), expected


def estimate_distance_covariance(case: Scenario) -> Trial:
    x, variance = case.draw_values(), compute_pair_moments(case.margin, "distance")[1]
    result = stats.distance_covariance_squared(x, case.draw_dependent(x), **case.get_options())
    return result, case.copy_probability**2 * variance


def estimate_distance_correlation(case: Scenario) -> Trial:
    x = case.draw_values()
    result = stats.distance_correlation_squared(x, case.draw_dependent(x), **case.get_options())
    return result, case.copy_probability**2


def estimate_hodges_lehmann(case: Scenario) -> Trial:
    result = stats.hodges_lehmann(case.draw_values(), **case.get_options())
    return result, compute_pair_quantile(case.margin, "midpoint", 0.5)


def estimate_theil_sen(case: Scenario) -> Trial:
    x = np.rint(case.draw_uniform() * 2**10)
    return stats.theil_sen(x, case.shift * x + case.draw_values(), **case.get_options()), case.shift


def estimate_distance_quantile(case: Scenario) -> Trial:
    level = float(case.rng.choice([0.25, 0.5, 0.9]))
    result = ic.uquantile(ic.kernels.gini(), case.draw_values(), q=level, **case.get_options())
    return result, compute_pair_quantile(case.margin, "distance", level)


def compare_aucs(case: Scenario) -> Trial:
    labels, scores = case.draw_labels(), case.draw_values()
    shift = case.shift * float(case.rng.choice([0.5, 1]))
    a, b = (
        stats.roc_auc(labels, column, influence=True, **case.get_options())
        for column in (scores + case.shift * labels, case.draw_dependent(scores) + shift * labels)
    )
    expected = case.get_mean("auc", case.shift) - case.get_mean("auc", shift)
    return ic.compare(a, b, paired=True), expected


def compare_mean_differences(case: Scenario) -> Trial:
    x = case.draw_values()
    a, b = (
        stats.gini_mean_difference(column, influence=True, **case.get_options())
        for column in (x * (1 + case.shift), case.draw_dependent(x))
    )
    return ic.compare(a, b, paired=True), case.shift * case.get_mean("distance")


FAMILIES: dict[str, list[Callable[[Scenario], Trial]]] = {
    "AUC, Kendall's tau, concordance": [estimate_auc, estimate_kendall_tau, estimate_concordance],
    "Gini coefficient, mean distance, hinge loss": [
        estimate_gini_coefficient,
        estimate_mean_distance,
        estimate_ranking_loss,
    ],
    "Variance": [estimate_variance],
    "Python kernels": [estimate_custom_distance, estimate_custom_product],
    "MMD, energy distance": [estimate_mmd, estimate_energy_distance],
    "HSIC, distance covariance and correlation": [
        estimate_hsic,
        estimate_distance_covariance,
        estimate_distance_correlation,
    ],
    "Medians and quantiles": [
        estimate_hodges_lehmann,
        estimate_theil_sen,
        estimate_distance_quantile,
    ],
    "Paired differences": [compare_aucs, compare_mean_differences],
}
