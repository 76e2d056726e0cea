"""Coverage of the intervals of quantiles over tuples, and of their differences."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from numpy.random import Generator
from scipy.signal import lfilter

import icudo_rs as ic
from icudo_rs import stats

from .parallel import map_in_parallel
from .row_options import draw_clustered_rows
from .row_permutation import Floats

TRIALS, SAMPLED_TRIALS = 4000, 2000
QN = 1 / (math.sqrt(2) * scipy.stats.norm.ppf(5 / 8))
INTEGER_SUPPORT = np.arange(-60, 61)


class Case(NamedTuple):
    estimate: Callable[[Generator], ic.Estimate]
    true_value: float
    # Ties and serial rows have only a lower limit on coverage.
    min_coverage: float = 0.93
    max_coverage: float = 0.97
    trials: int = TRIALS


def compute_distance(a: Floats, b: Floats) -> Floats:
    return abs(a - b)


def compute_normal_distance_quantile(q: float) -> float:
    """Return the `q` quantile of abs(a − b) for standard normal rows."""
    return float(math.sqrt(2) * scipy.stats.norm.ppf(0.5 + q / 2))


def compute_lattice_quantile(pmf: Floats, function: Callable[..., Any], q: float) -> float:
    """Return the `q` quantile of `function(a, b)` for rows with `pmf` on `INTEGER_SUPPORT`."""
    values = function(*np.meshgrid(INTEGER_SUPPORT, INTEGER_SUPPORT)).ravel()
    weights = np.outer(pmf, pmf).ravel()
    return float(np.quantile(values, q, weights=weights, method="inverted_cdf"))


def fit_slope(
    draw_noise: Callable[[Generator, Floats], Floats], n: int, rng: Generator
) -> ic.Estimate:
    x = rng.normal(size=n)
    return stats.theil_sen(x, x + draw_noise(rng, x))


def fit_integer_slope(rng: Generator) -> ic.Estimate:
    x = rng.integers(0, 10, 100)
    return stats.theil_sen(x, x + rng.poisson(20, 100))


def fit_serial_trend(correlation: float, rng: Generator, n: int = 1000) -> ic.Estimate:
    noise = lfilter([1], [1, -correlation], rng.normal(size=n + 200))[200:]
    return stats.theil_sen(np.arange(n), noise, serial=True)


def fit_dated_trend(correlation: float, amplitude: float, n: int, rng: Generator) -> ic.Estimate:
    """Fit shuffled daily rows with no trend: an autoregression plus three seasonal cycles."""
    noise = lfilter([1], [1, -correlation], rng.normal(size=n + 200))[200:]
    days = rng.permutation(n)
    y = noise[days] + amplitude * np.sin(6 * np.pi * days / n)
    return stats.theil_sen(np.datetime64("2020-01-01") + days, y)


def fit_clustered_slope(rng: Generator) -> ic.Estimate:
    (x, noise), labels = draw_clustered_rows(rng, 2, np.full(40, 8))
    return stats.theil_sen(x, x + noise, clusters=labels)


def estimate_weighted_scale(rng: Generator) -> ic.Estimate:
    x = rng.normal(0.5, size=300)
    return stats.qn_scale(x, weights=np.exp(-0.5 * x))


def compare_paired_slopes(rng: Generator) -> ic.Estimate:
    x, shared, noise = rng.normal(size=(3, 100))
    a, b = (stats.theil_sen(x, y, influence=True) for y in (x + shared, shared + noise / 2))
    return ic.compare(a, b, paired=True)


def compare_unpaired(statistic: Callable[[Generator], ic.Estimate], rng: Generator) -> ic.Estimate:
    return ic.compare(statistic(rng), statistic(rng), paired=False)


def estimate_normal_scale(rng: Generator, n: int = 100) -> ic.Estimate:
    return stats.qn_scale(rng.normal(size=n))


def estimate_poisson_location(rng: Generator) -> ic.Estimate:
    return stats.hodges_lehmann(rng.poisson(6.4, 100))


def estimate_sample_median(rng: Generator) -> ic.Estimate:
    return ic.uquantile(lambda a: a, rng.normal(size=100))


def estimate_distance_quantile(q: float, n: int, rng: Generator, **options: Any) -> ic.Estimate:
    return ic.uquantile(compute_distance, rng.normal(size=n), q=q, rng=rng, **options)


def estimate_clustered_distance(rng: Generator) -> ic.Estimate:
    (x,), labels = draw_clustered_rows(rng, 1, np.full(50, 40))
    return ic.uquantile(compute_distance, x, clusters=labels, rng=rng)


def build_tied_case(estimate: Callable[[Generator], ic.Estimate], true_value: float) -> Case:
    return Case(estimate, true_value, max_coverage=1.0)


def build_sampled_case(estimate: Callable[[Generator], ic.Estimate], q: float) -> Case:
    return Case(estimate, compute_normal_distance_quantile(q), trials=SAMPLED_TRIALS)


ROUNDED_NORMAL_PMF = np.diff(scipy.stats.norm.cdf(np.append(INTEGER_SUPPORT - 0.5, 60.5) / 10))
CASES = {
    "Theil–Sen, normal": Case(partial(fit_slope, lambda r, x: r.normal(size=len(x)), 100), 1),
    "Theil–Sen, Cauchy noise": Case(
        partial(fit_slope, lambda r, x: r.standard_cauchy(len(x)), 100), 1
    ),
    "Theil–Sen, noise in proportion to x": Case(
        partial(fit_slope, lambda r, x: r.normal(0, abs(x)), 100), 1
    ),
    "Theil–Sen, whole numbers": build_tied_case(fit_integer_slope, 1),
    "Theil–Sen, 40 clusters of 8": Case(fit_clustered_slope, 1),
    "Theil–Sen, 1,000 serial rows, correlation 0.5": Case(
        partial(fit_serial_trend, 0.5), 0, 0.92, 1.0
    ),
    "Theil–Sen, 1,000 serial rows, correlation 0.9": Case(
        partial(fit_serial_trend, 0.9), 0, 0.92, 1.0
    ),
    "Theil–Sen, paired difference": Case(compare_paired_slopes, 1),
    "Location, Cauchy": Case(lambda r: stats.hodges_lehmann(r.standard_cauchy(100)), 0),
    "Location, exponential": Case(
        lambda r: stats.hodges_lehmann(r.exponential(size=100)), scipy.stats.gamma.median(2) / 2
    ),
    "Location, Poisson": build_tied_case(
        estimate_poisson_location,
        compute_lattice_quantile(
            scipy.stats.poisson.pmf(INTEGER_SUPPORT, 6.4), lambda a, b: (a + b) / 2, 0.5
        ),
    ),
    "Location, Poisson, unpaired difference": build_tied_case(
        partial(compare_unpaired, estimate_poisson_location), 0
    ),
    "Shift, 30 and 70 rows of unequal spread": Case(
        lambda r: stats.hodges_lehmann(r.normal(1, 3, 30), r.normal(size=70)), 1
    ),
    "Shift, rounded to 0.1": build_tied_case(
        lambda r: stats.hodges_lehmann(*r.normal([[0.3], [0]], size=(2, 100)).round(1)), 0.3
    ),
    "Qn, normal": Case(estimate_normal_scale, 1),
    "Qn, 1,000 normal rows": Case(partial(estimate_normal_scale, n=1000), 1),
    "Qn, exponential": Case(
        lambda r: stats.qn_scale(r.exponential(size=100)), -QN * math.log(0.75)
    ),
    "Qn, uniform": Case(lambda r: stats.qn_scale(r.random(100)), QN * (1 - math.sqrt(0.75))),
    "Qn, rounded to 0.1": build_tied_case(
        lambda r: stats.qn_scale(r.normal(size=100).round(1)),
        QN * compute_lattice_quantile(ROUNDED_NORMAL_PMF, compute_distance, 0.25) / 10,
    ),
    "Qn, 300 rows with importance weights": Case(estimate_weighted_scale, 1),
    "Qn, unpaired difference": Case(partial(compare_unpaired, estimate_normal_scale), 0),
    "`uquantile`, plain median": Case(estimate_sample_median, 0),
    "`uquantile`, plain median, unpaired difference": Case(
        partial(compare_unpaired, estimate_sample_median), 0
    ),
    "`uquantile`, q = 0.1": Case(
        partial(estimate_distance_quantile, 0.1, 100), compute_normal_distance_quantile(0.1)
    ),
    "`uquantile`, q = 0.5": Case(
        partial(estimate_distance_quantile, 0.5, 100), compute_normal_distance_quantile(0.5)
    ),
    "`uquantile`, q = 0.9": Case(
        partial(estimate_distance_quantile, 0.9, 100), compute_normal_distance_quantile(0.9)
    ),
    "`uquantile`, q = 0.5, 10,000 rows": build_sampled_case(
        partial(estimate_distance_quantile, 0.5, 10_000), 0.5
    ),
    "`uquantile`, q = 0.99, 10,000 rows": build_sampled_case(
        partial(estimate_distance_quantile, 0.99, 10_000), 0.99
    ),
    "`uquantile`, 1,000 rows, 1,000 evaluations": build_sampled_case(
        partial(estimate_distance_quantile, 0.5, 1000, max_evaluations=1000), 0.5
    ),
    "`uquantile`, 50 clusters of 40": build_sampled_case(estimate_clustered_distance, 0.5),
    "Theil–Sen, 200 serial rows, correlation 0.9": Case(
        partial(fit_serial_trend, 0.9, n=200), 0, 0.92, 1.0
    ),
    "Theil–Sen, 200 dates, correlation 0.7": Case(
        partial(fit_dated_trend, 0.7, 0, 200), 0, 0.92, 1.0
    ),
    "Theil–Sen, 100 dates, correlation 0.98": Case(
        partial(fit_dated_trend, 0.98, 0, 100), 0, 0.92, 1.0
    ),
    "Theil–Sen, 156 dates over three seasonal cycles": Case(
        partial(fit_dated_trend, 0, 3, 156), 0, 0.92, 1.0
    ),
    "Theil–Sen, 10 normal rows": Case(
        partial(fit_slope, lambda r, x: r.normal(size=len(x)), 10), 1, max_coverage=1.0
    ),
    "Theil–Sen, 30 rows, noise in proportion to x": Case(
        partial(fit_slope, lambda r, x: r.normal(0, abs(x)), 30), 1, 0.92
    ),
    "Theil–Sen, 30 Poisson counts with no trend": build_tied_case(
        lambda r: stats.theil_sen(np.arange(30), r.poisson(3, 30)), 0
    ),
    "Location, 10 normal rows": Case(
        lambda r: stats.hodges_lehmann(r.normal(size=10)), 0, max_coverage=1.0
    ),
    "Qn, 30 normal rows": Case(partial(estimate_normal_scale, n=30), 1, 0.92),
}


def simulate_case(name: str, trials: int | None = None) -> tuple[int, float, float]:
    """Return the trial count, the coverage, and the RMS standard error over the estimates' SD."""
    case, rng = CASES[name], np.random.default_rng([2027, list(CASES).index(name)])
    records = []
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        for _ in range(trials or case.trials):
            result = case.estimate(rng)
            low, high = result.confidence_interval()
            records.append(
                (low <= case.true_value <= high, result.statistic, result.standard_error)
            )
    covered, values, errors = np.array(records).T
    return len(records), covered.mean(), math.sqrt(np.mean(errors**2)) / values.std()


def run() -> Iterator[str]:
    yield "| Case | Trials | 95% interval covers | Standard error over the true one |"
    yield "|---|--:|--:|--:|"
    failures = []
    for (name, case), result in zip(
        CASES.items(), map_in_parallel(simulate_case, CASES), strict=True
    ):
        trials, coverage, ratio = result
        yield f"| {name} | {trials:,} | {coverage:.1%} | {ratio:.2f} |"
        tolerance = 3 * math.sqrt(0.95 * 0.05 / trials)
        if not case.min_coverage - tolerance <= coverage <= case.max_coverage + tolerance:
            failures.append(f"coverage of {name}")
    if failures:
        raise SystemExit("; ".join(failures))
