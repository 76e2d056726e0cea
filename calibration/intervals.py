"""Coverage and width of the default intervals, and how often small samples are called degenerate.

A population value comes from a formula, or from the statistic itself on 400,000 rows.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

import icudo_rs as ic
from icudo_rs import stats

from .parallel import map_in_parallel
from .row_options import draw_clustered_rows
from .row_permutation import Floats

TRIALS, POPULATION = 10_000, 400_000
# Takes the generator, and a factor on the number of rows.
Draw = Callable[[Generator, int], ic.Estimate]


class Case(NamedTuple):
    draw: Draw
    rows: int
    # None if it must be estimated from `POPULATION` rows.
    true_value: float | None = None
    min_coverage: float = 0.92
    max_coverage: float = 1.0


def build_auc_case(
    positives: int, negatives: int, true_value: float, distribution: str = "normal"
) -> Case:
    def draw_estimate(rng: Generator, _: int) -> ic.Estimate:
        y = np.arange(positives + negatives) < positives
        if distribution == "exponential":
            scores = rng.exponential(size=len(y)) * np.where(y, true_value / (1 - true_value), 1)
        elif distribution == "a few missed":
            # Most positives exceed every negative. The others are distributed as the negatives.
            scores = rng.random(len(y)) + y * (rng.random(len(y)) < 2 * true_value - 1)
        else:
            scale = 2.0 if distribution == "unequal spreads" else 1.0
            scores = rng.normal(size=len(y))
            scores[y] = scale * scores[y] + ndtri(true_value) * math.hypot(1, scale)
        return stats.roc_auc(y, scores, workers=1)

    return Case(draw_estimate, positives + negatives, true_value, 0.925)


def draw_dependent_rows(rng: Generator, columns: int, scheme: str) -> tuple[Floats, dict[str, Any]]:
    """Return standard normal columns, and the row options for `scheme`."""
    if scheme == "20 clusters":
        rows, labels = draw_clustered_rows(rng, columns, np.full(20, 10))
        return rows, {"clusters": labels}
    if scheme == "30 unequal clusters":
        relative_sizes = rng.lognormal(size=30)
        rows, labels = draw_clustered_rows(
            rng, columns, np.ceil(400 * relative_sizes / relative_sizes.sum()).astype(int)
        )
        return rows, {"clusters": labels}
    if scheme == "8 heavy rows":
        return rng.normal(size=(columns, 2000)), {"weights": np.where(np.arange(2000) < 8, 300, 1)}
    if scheme == "serial":
        innovations = rng.normal(size=(columns, 304))
        return sum(innovations[:, lag : lag + 300] for lag in range(5)) / math.sqrt(5), {
            "serial": True
        }
    return rng.normal(size=(columns, 200)), {"weights": rng.lognormal(size=200)}


def build_dependent_auc_case(scheme: str, true_value: float) -> Case:
    def draw_estimate(rng: Generator, _: int) -> ic.Estimate:
        (noise,), options = draw_dependent_rows(rng, 1, scheme)
        y = np.arange(len(noise)) % 2 == 0
        if "clusters" in options:
            y = options["clusters"] % 2 == 0
        return stats.roc_auc(y, noise + y * ndtri(true_value) * math.sqrt(2), **options, workers=1)

    return Case(draw_estimate, 200, true_value)


def build_dependent_gini_case(scheme: str, coefficient: bool) -> Case:
    def draw_estimate(rng: Generator, _: int) -> ic.Estimate:
        (x,), options = draw_dependent_rows(rng, 1, scheme)
        if coefficient:
            return stats.gini_coefficient(np.exp(0.7 * x), **options, workers=1)
        return stats.gini_mean_difference(x, **options, workers=1)

    return Case(
        draw_estimate, 200, compute_lognormal_gini(0.7) if coefficient else 2 / math.sqrt(math.pi)
    )


def build_dependent_case(scheme: str, name: str) -> Case:
    """Return the case of `GENERIC_STATISTICS[name]` on rows from `scheme`."""
    compute, true_value = GENERIC_STATISTICS[name]

    def draw_estimate(rng: Generator, _: int) -> ic.Estimate:
        rows, options = draw_dependent_rows(rng, 2, scheme)
        return compute(rows, **options, rng=rng, workers=1)

    return Case(draw_estimate, 2000, true_value)


def build_multi_class_case(classes: int, size: int, shift: float, average: Any) -> Case:
    def draw_estimate(rng: Generator, _: int) -> ic.Estimate:
        y = np.arange(classes * size) % classes
        scores = rng.normal(size=(len(y), classes)) + shift * np.eye(classes)[y]
        return stats.roc_auc(y, scores, multi_class=average, workers=1)

    return Case(draw_estimate, classes * size, float(ndtr(shift / math.sqrt(2))))


def build_vus_case(sizes: tuple[int, ...], shift: float) -> Case:
    def draw_estimate(rng: Generator, factor: int) -> ic.Estimate:
        groups = (rng.normal(shift * index, size=size * factor) for index, size in enumerate(sizes))
        return stats.vus(*groups, workers=1)

    return Case(draw_estimate, min(sizes))


def build_concordance_case(
    rows: int, censoring: float, slope: float, max_coverage: float = 1.0, **options: Any
) -> Case:
    """Return a proportional-hazards case, with exponential censoring times of mean `censoring`."""

    def draw_estimate(rng: Generator, factor: int) -> ic.Estimate:
        risk = rng.normal(size=rows * factor)
        event_time = rng.exponential(np.exp(-slope * risk))
        censoring_time = rng.exponential(censoring, len(risk))
        time = np.minimum(event_time, censoring_time)
        return stats.concordance_index(
            time, event=event_time < censoring_time, risk=risk, **options, workers=1
        )

    return Case(draw_estimate, rows, max_coverage=max_coverage)


def build_kendall_case(
    rows: int, true_value: float, distribution: str = "normal", max_coverage: float = 1.0
) -> Case:
    def draw_estimate(rng: Generator, factor: int) -> ic.Estimate:
        (x, noise), angle = rng.normal(size=(2, rows * factor)), true_value * math.pi / 2
        y = math.sin(angle) * x + math.cos(angle) * noise
        if distribution == "five levels":
            x, y = (np.rint(column).clip(-2, 2) for column in (x, y))
        elif distribution == "a few at random":
            y = np.where(rng.random(len(x)) < 0.05, noise, x)
        return stats.kendall_tau(x, y, workers=1)

    return Case(
        draw_estimate,
        rows,
        true_value if distribution == "normal" else None,
        max_coverage=max_coverage,
    )


def build_binary_case(
    statistic: str, rows: int, joint_probability: float, x_probability: float, y_probability: float
) -> Case:
    """Return a case of two binary columns with the given marginal and joint probabilities."""
    covariance, variance = (
        joint_probability - x_probability * y_probability,
        x_probability * (1 - x_probability),
    )
    true_values = {
        "b": covariance / math.sqrt(variance * y_probability * (1 - y_probability)),
        "a": 2 * covariance,
    }

    def draw_estimate(rng: Generator, _: int) -> ic.Estimate:
        x = y = np.zeros(1, bool)
        while not (x.any() and y.any()):
            u = rng.random(rows)
            x, y = (
                u < x_probability,
                (u > x_probability - joint_probability)
                & (u < x_probability - joint_probability + y_probability),
            )
        if statistic in true_values:
            return stats.kendall_tau(x, y, variant=statistic, workers=1)
        if statistic == "AUC":
            return stats.roc_auc(x, y, workers=1)
        # Only a flagged row has an event, at a time independent of its risk.
        time = np.where(x, rng.random(rows), 1)
        return stats.concordance_index(time, event=x, risk=y, workers=1)

    # Two events are concordant by chance.
    pairs = variance + x_probability**2 / 2 if statistic == "concordance" else variance
    return Case(
        draw_estimate, rows, true_values.get(statistic, 0.5 + covariance / pairs / 2), 0.925
    )


def compute_lognormal_gini(sigma: float) -> float:
    return float(2 * ndtr(sigma / math.sqrt(2)) - 1)


def build_gini_case(
    distribution: Callable[[Generator, int], Floats], rows: int, true_value: float, **options: Any
) -> Case:
    statistic, max_coverage = (
        options.pop("statistic", stats.gini_coefficient),
        options.pop("max_coverage", 1.0),
    )
    return Case(
        lambda rng, _: statistic(distribution(rng, rows), workers=1),
        rows,
        true_value,
        max_coverage=max_coverage,
    )


def build_variance_case(distribution: str, row_count: int, min_coverage: float) -> Case:
    def draw_estimate(rng: Generator, _: int) -> ic.Estimate:
        return ic.ustat(
            ic.kernels.variance(), getattr(rng, distribution)(size=row_count), workers=1
        )

    return Case(draw_estimate, row_count, 1.0, min_coverage)


def make_lognormal_sampler(sigma: float) -> Callable[[Generator, int], Floats]:
    return lambda rng, rows: rng.lognormal(0, sigma, rows)


def draw_normal(rng: Generator, rows: int) -> Floats:
    return rng.normal(size=rows)


def draw_pareto(rng: Generator, rows: int) -> Floats:
    return 1 + rng.pareto(2.5, rows)


def draw_gamma(rng: Generator, rows: int) -> Floats:
    return rng.gamma(2, size=rows)


def compute_distance(a: Floats, b: Floats) -> Floats:
    return abs(a - b)


# Each statistic of two standard normal columns, and its population value.
GENERIC_STATISTICS: dict[str, tuple[Callable[..., ic.Estimate], float]] = {
    "variance": (lambda x, **options: ic.ustat(ic.kernels.variance(), x[0], **options), 1.0),
    "distance": (lambda x, **options: stats.mean_distance(x.T, **options), math.sqrt(math.pi)),
    "Python": (
        lambda x, **options: ic.ustat(compute_distance, x[0], **options),
        2 / math.sqrt(math.pi),
    ),
}
build_mean_difference_case = partial(build_gini_case, statistic=stats.gini_mean_difference)
CASES = {
    "AUC 0.5, 10 + 10 rows": build_auc_case(10, 10, 0.5),
    "AUC 0.9, 10 + 10": build_auc_case(10, 10, 0.9),
    "AUC 0.99, 10 + 10": build_auc_case(10, 10, 0.99),
    "AUC 0.95, 10 + 1,000": build_auc_case(10, 1000, 0.95),
    "AUC 0.97, 15 + 300": build_auc_case(15, 300, 0.97)._replace(max_coverage=0.985),
    "AUC 0.99, 50 + 5,000": build_auc_case(50, 5000, 0.99),
    "AUC 0.99, 100 + 100": build_auc_case(100, 100, 0.99),
    "AUC 0.75, 300 + 300": build_auc_case(300, 300, 0.75)._replace(max_coverage=0.98),
    "AUC 0.95, 50 + 1,000, unequal spreads": build_auc_case(50, 1000, 0.95, "unequal spreads"),
    "AUC 0.99, 10 + 1,000, exponential": build_auc_case(10, 1000, 0.99, "exponential"),
    "AUC 0.95, 40 + 400, a few missed": build_auc_case(40, 400, 0.95, "a few missed"),
    "AUC 0.98, 100 + 100, a few missed": build_auc_case(100, 100, 0.98, "a few missed"),
    "AUC 0.54, 200, flags on 10% and 3%": build_binary_case("AUC", 200, 0.01, 0.1, 0.03),
    "AUC 0.97, lognormal weights": build_dependent_auc_case("weights", 0.97),
    "AUC 0.97, 20 clusters": build_dependent_auc_case("20 clusters", 0.97),
    "AUC 0.97, serial": build_dependent_auc_case("serial", 0.97),
    "AUC 0.96, 3 classes of 10, one against the rest": build_multi_class_case(3, 10, 2.5, "ovr"),
    "AUC 0.86, 6 classes of 15, one against one": build_multi_class_case(6, 15, 1.5, "ovo"),
    "VUS 0.54, 3 classes of 30": build_vus_case((30, 30, 30), 1.0),
    "VUS 0.97, 3 classes of 15": build_vus_case((15, 15, 15), 3.0),
    "Concordance 0.76, 10 events in 30": build_concordance_case(30, 0.45, 1.1),
    "Concordance 0.76, 10 events in 200": build_concordance_case(200, 0.034, 1.0),
    "Concordance 0.5, 10 events in 1,000": build_concordance_case(1000, 0.01, 0.0),
    "Concordance 0.93, 10 events in 100": build_concordance_case(100, 0.02, 2.7),
    "Concordance 0.74, 100 events in 200": build_concordance_case(200, 1.0, 1.0, 0.98),
    "Concordance 0.5, 200, flags on 10% and 5%": build_binary_case(
        "concordance", 200, 0.005, 0.1, 0.05
    ),
    "Uno's 0.75, 20 events in 60": build_concordance_case(60, 0.5, 1.0, ipcw=True, tau=0.6),
    "Kendall 0, 10 rows": build_kendall_case(10, 0.0, max_coverage=0.98),
    "Kendall 0.5, 30": build_kendall_case(30, 0.5, max_coverage=0.98),
    "Kendall 0.9, 15": build_kendall_case(15, 0.9),
    "Kendall 0.7, 200": build_kendall_case(200, 0.7, max_coverage=0.98),
    "Kendall, 40, five levels": build_kendall_case(40, 0.6, "five levels", 0.98),
    "Kendall, 60, a few at random": build_kendall_case(60, 0.0, "a few at random"),
    "Kendall 0, 100, flags on 10% and 10%": build_binary_case("b", 100, 0.01, 0.1, 0.1),
    "Kendall 0.16, 400, flags on 5% and 5%": build_binary_case("b", 400, 0.01, 0.05, 0.05),
    "Kendall's tau-a 0.01, 200, flags on 5% and 10%": build_binary_case("a", 200, 0.01, 0.05, 0.1),
    "Gini coefficient, 200, lognormal σ = 1.5": build_gini_case(
        make_lognormal_sampler(1.5), 200, compute_lognormal_gini(1.5)
    ),
    "Gini coefficient, 200, σ = 0.5": build_gini_case(
        make_lognormal_sampler(0.5), 200, compute_lognormal_gini(0.5), max_coverage=0.98
    ),
    "Gini coefficient, 30, gamma": build_gini_case(draw_gamma, 30, 0.375, max_coverage=0.98),
    "Gini coefficient, 300, Pareto 2.5": build_gini_case(draw_pareto, 300, 0.25),
    "Gini coefficient, lognormal weights": build_dependent_gini_case("weights", True),
    "Gini coefficient, 20 clusters": build_dependent_gini_case("20 clusters", True),
    "Gini coefficient, serial": build_dependent_gini_case("serial", True),
    "Gini mean difference, 20, normal": build_mean_difference_case(
        draw_normal, 20, 2 / math.sqrt(math.pi), max_coverage=0.98
    ),
    "Gini mean difference, 100, σ = 1": build_mean_difference_case(
        make_lognormal_sampler(1), 100, 2 * compute_lognormal_gini(1) * math.e**0.5
    ),
    "kernels.variance(), 30, exponential": build_variance_case("exponential", 30, 0.88),
    "kernels.variance(), 100, exponential": build_variance_case("exponential", 100, 0.91),
    "kernels.variance(), 200, normal": build_variance_case("normal", 200, 0.92)._replace(
        max_coverage=0.97
    ),
    "Gini mean difference, 8 of 2,000 rows weigh 300": build_dependent_gini_case(
        "8 heavy rows", False
    ),
    "kernels.variance(), 8 of 2,000 rows weigh 300": build_dependent_case(
        "8 heavy rows", "variance"
    ),
    "kernels.variance(), 30 unequal clusters": build_dependent_case(
        "30 unequal clusters", "variance"
    ),
    "abs(a − b) in Python, 30 unequal clusters": build_dependent_case(
        "30 unequal clusters", "Python"
    ),
    "Mean distance, 30 unequal clusters": build_dependent_case("30 unequal clusters", "distance"),
    "Gini coefficient, 30 unequal clusters": build_dependent_gini_case("30 unequal clusters", True),
}


class Coverage(NamedTuple):
    auto: float
    wald: float
    # The median widths of the two, over the distance between the estimates' outer 2.5% points.
    auto_width: float
    wald_width: float
    degenerate: float


def simulate_coverage(name: str, trials: int = TRIALS) -> Coverage:
    """Return the coverage and width of the default and Wald intervals for `CASES[name]`."""
    case, rng, records = CASES[name], np.random.default_rng(list(name.encode())), []
    true_value = case.true_value
    true_value = (
        case.draw(rng, POPULATION // case.rows).statistic if true_value is None else true_value
    )
    while len(records) < trials:
        try:
            result = case.draw(rng, 1)
        except ValueError as error:
            if "comparable" not in str(error):
                raise
            continue
        bounds = *result.confidence_interval(), *result.confidence_interval(method="wald")
        records.append((result.statistic, result.degenerate, *bounds))
    values, degenerate, *bound_columns = np.array(records).T
    lows, highs = np.array(bound_columns[::2]), np.array(bound_columns[1::2])
    central_range = np.ptp(np.quantile(values, [0.025, 0.975]))
    covered = ((lows <= true_value) & (true_value <= highs)).mean(axis=1)
    return Coverage(*covered, *np.median(highs - lows, axis=1) / central_range, degenerate.mean())


# Statistics of two standard normal columns: whether each is degenerate, and its function.
DEGENERACY_CASES: dict[str, tuple[bool, Callable[[Floats, Floats], ic.Estimate]]] = {
    "Kendall's tau, independent": (False, stats.kendall_tau),
    "Kendall's tau 0.8": (False, lambda x, y: stats.kendall_tau(x, 3 * x + y)),
    "Gini mean difference": (False, lambda x, _: stats.gini_mean_difference(x)),
    "abs(a − b), in Python": (False, lambda x, _: ic.ustat(compute_distance, x)),
    "a·b, centred": (True, lambda x, _: ic.ustat(np.multiply, x)),
    "MMD, one law": (True, stats.mmd_squared),
    "HSIC, independent": (True, stats.hsic),
}
FLAG_ROWS, FLAG_TRIALS = (10, 20, 50, 200), 300


def simulate_degenerate_rate(case: tuple[str, int], trials: int = FLAG_TRIALS) -> float:
    name, rows = case
    rng, compute = np.random.default_rng([rows, *name.encode()]), DEGENERACY_CASES[name][1]
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        flags = [compute(*rng.normal(size=(2, rows))).degenerate for _ in range(trials)]
    return float(np.mean(flags))


def compute_margin(fraction: float, trials: int) -> float:
    """Return three standard errors of a binomial `fraction`."""
    return 3 * math.sqrt(fraction * (1 - fraction) / trials)


def meets_coverage_target(case: Case, fraction: float, trials: int) -> bool:
    return (
        case.min_coverage - compute_margin(case.min_coverage, trials)
        <= fraction
        <= case.max_coverage + compute_margin(case.max_coverage, trials)
    )


def run() -> Iterator[str]:
    failures = []
    yield f"| {TRIALS:,} intervals at 95% | Covers | Wald's covers | Width | Wald's width |"
    yield "|---|--:|--:|--:|--:|"
    for (name, case), result in zip(
        CASES.items(), map_in_parallel(simulate_coverage, CASES), strict=True
    ):
        cells = f"{result.auto:.1%} | {result.wald:.1%} | {result.auto_width:.2f}"
        yield f"| {name} | {cells} | {result.wald_width:.2f} |"
        if not meets_coverage_target(case, result.auto, TRIALS):
            failures.append(f"coverage of {name}")

    yield ""
    yield (
        f"| Flagged degenerate, of {FLAG_TRIALS} | "
        + " | ".join(f"{n} rows" for n in FLAG_ROWS)
        + " |"
    )
    yield "|---|" + "--:|" * len(FLAG_ROWS)
    fractions = list(
        map_in_parallel(
            simulate_degenerate_rate,
            [(name, rows) for name in DEGENERACY_CASES for rows in FLAG_ROWS],
        )
    )
    for name, rates in zip(
        DEGENERACY_CASES, np.reshape(fractions, (len(DEGENERACY_CASES), -1)), strict=True
    ):
        yield f"| {name} | {' | '.join(f'{fraction:.0%}' for fraction in rates)} |"
        # Ten rows often cannot show that a first-order term is missing.
        if rates[1:].min() < 0.8 if DEGENERACY_CASES[name][0] else rates.max() > 0.05:
            failures.append(f"flags of {name}")
    if failures:
        raise SystemExit("; ".join(failures))
