"""Coverage for comparisons and for weighted, clustered and serial rows; the clustered test's level.

Every row is normal with variance 1 whatever the dependence, so the population values are known.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import ndtr

import icudo_rs as ic
from icudo_rs import stats

from .parallel import map_in_parallel
from .row_permutation import Floats

TRIALS, NULLS, ROWS = 2000, 4000, 2000
GINI = 2 / math.sqrt(math.pi)
# Draws independent columns of rows, each normally distributed, and the options that describe them.
Scheme = Callable[[Generator, int], tuple[Floats, dict[str, Any]]]


def draw_independent(rng: Generator, columns: int) -> tuple[Floats, dict[str, Any]]:
    return rng.normal(size=(columns, ROWS)), {}


def draw_lognormal_weighted(rng: Generator, columns: int) -> tuple[Floats, dict[str, Any]]:
    return rng.normal(size=(columns, ROWS)), {"weights": rng.lognormal(size=ROWS)}


def draw_importance_weighted(rng: Generator, columns: int) -> tuple[Floats, dict[str, Any]]:
    """Return rows whose first column has mean 0.5, and weights that restore mean 0."""
    rows = rng.normal(size=(columns, ROWS))
    rows[0] += 0.5
    return rows, {"weights": np.exp(-0.5 * rows[0])}


def draw_clustered_rows(rng: Generator, columns: int, sizes: Any) -> tuple[Floats, Any]:
    """Return normal columns with a within-cluster correlation of 0.3, and the cluster labels."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    shared = rng.normal(size=(columns, len(sizes)))[:, labels]
    return math.sqrt(0.3) * shared + math.sqrt(0.7) * rng.normal(size=shared.shape), labels


def make_clustered_scheme(count: int, log_size_sd: float) -> Scheme:
    """Return a scheme with `count` clusters of lognormal size."""

    def draw_rows(rng: Generator, columns: int) -> tuple[Floats, dict[str, Any]]:
        relative_sizes = rng.lognormal(0, log_size_sd, count)
        rows, labels = draw_clustered_rows(
            rng, columns, np.ceil(ROWS * relative_sizes / relative_sizes.sum()).astype(int)
        )
        return rows, {"clusters": labels}

    return draw_rows


def make_serial_scheme(correlation: float) -> Scheme:
    def draw_rows(rng: Generator, columns: int) -> tuple[Floats, dict[str, Any]]:
        innovations = rng.normal(size=(columns, ROWS + 200)) * math.sqrt(1 - correlation**2)
        return lfilter([1], [1, -correlation], innovations)[:, 200:], {"serial": True}

    return draw_rows


SCHEMES: dict[str, Scheme] = {
    "independent": draw_independent,
    "lognormal weights": draw_lognormal_weighted,
    "importance weights": draw_importance_weighted,
    "30 equal clusters": make_clustered_scheme(30, 0),
    "30 unequal clusters": make_clustered_scheme(30, 1),
    "200 unequal clusters": make_clustered_scheme(200, 1),
    "serial, correlation 0.5": make_serial_scheme(0.5),
    "serial, correlation 0.9": make_serial_scheme(0.9),
}


def estimate_gini(rows: Floats, **options: Any) -> ic.Estimate:
    return stats.gini_mean_difference(rows[0], **options)


def estimate_kendall(rows: Floats, **options: Any) -> ic.Estimate:
    return stats.kendall_tau(rows[0], rows[0] + rows[1], **options)


def estimate_auc_difference(rows: Floats, **options: Any) -> ic.Estimate:
    y = rows[1] > 0
    a, b = y + rows[0], 0.5 * y + 0.8 * rows[0] + 0.6 * rows[2]
    return ic.compare(
        *(stats.roc_auc(y, s, influence=True, **options) for s in (a, b)), paired=True
    )


def estimate_gini_ratio(rows: Floats, **options: Any) -> ic.Estimate:
    columns = rows[0] + rows[1], rows[0]
    estimates = (stats.gini_mean_difference(x, influence=True, **options) for x in columns)
    return ic.joint(*estimates, paired=True).combine(lambda v: v[0] / v[1])


def estimate_python_kernel(rows: Floats, **options: Any) -> ic.Estimate:
    return ic.ustat(lambda a, b: abs(a[:, 0] - b[:, 0]) + a[:, 1] * b[:, 1], rows[:2].T, **options)


STATISTICS: dict[str, tuple[Callable[..., ic.Estimate], float]] = {
    "Gini mean difference": (estimate_gini, GINI),
    "Kendall's tau": (estimate_kendall, 0.5),
    "paired AUCs": (
        estimate_auc_difference,
        float(ndtr(1 / math.sqrt(2)) - ndtr(0.5 / math.sqrt(2))),
    ),
    "paired ratio": (estimate_gini_ratio, math.sqrt(2)),
    "sampled kernel": (estimate_python_kernel, GINI),
}
LAYOUTS = ("equal", "unequal", "many", "shared", "partly shared", "thinned")


def simulate_coverage(case: tuple[str, str], trials: int = TRIALS) -> float:
    scheme, (estimate, true_value) = SCHEMES[case[0]], STATISTICS[case[1]]
    rng = np.random.default_rng([list(SCHEMES).index(case[0]), list(STATISTICS).index(case[1])])
    covered = 0
    for _ in range(trials):
        rows, options = scheme(rng, 3)
        low, high = estimate(rows, **options, rng=rng, workers=1).confidence_interval()
        covered += low <= true_value <= high
    return covered / trials


def simulate_null_pvalues(case: tuple[str, str], trials: int = NULLS) -> Floats:
    name, layout = case
    rng, pvalues = np.random.default_rng([len(name), LAYOUTS.index(layout)]), np.empty(trials)
    count, max_size = (170, 3) if layout == "many" else (30, 12)
    limit = None if layout != "thinned" else 100 * 200 if name == "lehmann" else 5000
    for trial in range(trials):
        sizes = rng.integers(1, max_size + 1, count) if layout != "equal" else np.full(count, 6)
        (values,), labels = draw_clustered_rows(rng, 1, 2 * sizes)
        # The rows of a shared cluster alternate between the samples.
        shared = {"shared": count, "partly shared": count // 3}.get(layout, 0)
        in_x = np.where(labels < shared, np.arange(len(labels)), labels) % 2 == 0
        pvalues[trial] = stats.two_sample_test(
            values[in_x],
            values[~in_x],
            statistic=name,
            clusters=(labels[in_x], labels[~in_x]),
            n_resamples=199,
            max_evaluations=limit,
            rng=rng,
            workers=1,
        ).pvalue
    return pvalues


def run() -> Iterator[str]:
    failures = []
    cases = [(scheme, name) for scheme in SCHEMES for name in STATISTICS]
    coverages = dict(zip(cases, map_in_parallel(simulate_coverage, cases), strict=True))
    yield f"| Coverage of {TRIALS:,} intervals at 95% | {' | '.join(STATISTICS)} |"
    yield "|---|" + "--:|" * len(STATISTICS)
    for scheme in SCHEMES:
        cells = " | ".join(f"{coverages[scheme, name]:.1%}" for name in STATISTICS)
        yield f"| {scheme} | {cells} |"
    for (scheme, name), fraction in coverages.items():
        if not (fraction >= 0.92 if scheme.startswith("serial") else 0.93 <= fraction <= 0.97):
            failures.append(f"coverage of {name}, {scheme}")

    names = ("mmd", "energy", "lehmann")
    cases = [(name, layout) for name in names for layout in LAYOUTS]
    levels = [
        float(np.mean(pvalues <= 0.05)) for pvalues in map_in_parallel(simulate_null_pvalues, cases)
    ]
    yield ""
    yield f"| Share of {NULLS:,} true nulls rejected at 5%, by clusters | {' | '.join(LAYOUTS)} |"
    yield "|---|" + "--:|" * len(LAYOUTS)
    for name, test_levels in zip(names, np.reshape(levels, (len(names), -1)), strict=True):
        yield f"| {name} | {' | '.join(f'{level:.2%}' for level in test_levels)} |"
    failures += [
        f"level of {c}" for c, v in zip(cases, levels, strict=True) if not 0.04 <= v <= 0.06
    ]
    if failures:
        raise SystemExit("; ".join(failures))
