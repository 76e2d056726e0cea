"""The level of the hypothesis tests on clustered and serial rows."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from icudo_rs import stats

from .parallel import map_in_parallel
from .row_permutation import Floats

TRIALS, LEVEL, MAX_LEVEL = 2000, 0.05, 0.08
# The arguments of a test, and its options.
type Call = tuple[list[Floats], dict[str, Any]]


def draw_clusters(rng: Generator, sizes: Any, correlations: Any, columns: int = 1) -> Floats:
    """Return standard normal rows with these cluster sizes and correlations within clusters."""
    correlation = np.repeat(np.broadcast_to(correlations, len(sizes)), sizes)[:, None]
    effects = np.repeat(rng.normal(size=(len(sizes), columns)), sizes, axis=0)
    return np.sqrt(correlation) * effects + np.sqrt(1 - correlation) * rng.normal(
        size=effects.shape
    )


def draw_series(rng: Generator, row_count: int, correlation: float, columns: int = 1) -> Floats:
    """Return a stationary autoregression of variance 1."""
    noise = rng.normal(size=(row_count, columns))
    noise[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=0)


def draw_two_clustered(rng: Generator, *samples: tuple[int, int, float], columns: int = 1) -> Call:
    """Each sample is its cluster count, cluster size and correlation."""
    data = [draw_clusters(rng, [size] * count, rho, columns) for count, size, rho in samples]
    labels = [np.arange(count * size) // size for count, size, _ in samples]
    return data, {"clusters": (labels[0], labels[1] + len(labels[0]))}


def draw_paired_clustered(rng: Generator, sizes: Any, correlations: Any, columns: int = 1) -> Call:
    data = [draw_clusters(rng, sizes, correlations, columns) for _ in "xy"]
    return data, {"clusters": np.repeat(np.arange(len(sizes)), sizes)}


def draw_two_series(
    rng: Generator,
    correlation: float = 0.8,
    row_counts: tuple[int, int] = (200, 200),
    columns: int = 1,
    cross_correlation: float = 0.0,
) -> Call:
    x, y = (draw_series(rng, count, correlation, columns) for count in row_counts)
    if cross_correlation:
        y = cross_correlation * x + np.sqrt(1 - cross_correlation**2) * y
    return [x, y], {"serial": True}


def draw_rare_events(draw: Callable[[Generator], Call], rng: Generator) -> Call:
    data, options = draw(rng)
    return [(sample > 1.3) * 1.0 for sample in data], options


MIXED_CORRELATIONS = [0.4] * 12 + [0.1] * 48
SERIES: dict[str, Callable[[Generator], Call]] = {
    "series, 0.8": draw_two_series,
    "series, 0.95": partial(draw_two_series, correlation=0.95),
    "series of 2,000 rows, 0.95": lambda rng: draw_two_series(rng, 0.95, (2000, 2000)),
}
CLUSTERS: dict[str, Callable[[Generator], Call]] = {
    "unlike clusters": lambda rng: draw_paired_clustered(rng, [10] * 60, MIXED_CORRELATIONS),
    "clusters of 2 to 24": lambda rng: draw_paired_clustered(rng, rng.integers(2, 25, 30), 0.5),
    "clusters, 0.9 or 0": lambda rng: draw_paired_clustered(rng, [6] * 40, [0.9, 0] * 20),
    "8 clusters": lambda rng: draw_paired_clustered(rng, [20] * 8, 0.5),
}
CASES: dict[str, dict[str, Callable[[Generator], Call]]] = {
    "two_sample_test": {
        "unlike clusters": lambda rng: draw_two_clustered(rng, (12, 10, 0.4), (48, 10, 0.1)),
        "unlike clusters, 32 columns": lambda rng: draw_two_clustered(
            rng, (12, 10, 0.4), (48, 10, 0.1), columns=32
        ),
        "few large clusters": lambda rng: draw_two_clustered(rng, (12, 20, 0.4), (48, 5, 0.1)),
        "few small clusters": lambda rng: draw_two_clustered(rng, (12, 4, 0.4), (48, 12, 0.1)),
        "6 clusters": lambda rng: draw_two_clustered(rng, (6, 10, 0.8), (48, 5, 0.0)),
        "clusters, rare events": partial(
            draw_rare_events, lambda rng: draw_two_clustered(rng, (12, 5, 0.8), (48, 5, 0.1))
        ),
        **SERIES,
        "series, 32 columns": partial(draw_two_series, columns=32),
        "series of 200 and 300 rows": partial(draw_two_series, row_counts=(200, 300)),
        "series in step, −0.8": partial(draw_two_series, cross_correlation=-0.8),
        "series in step, +0.8": partial(draw_two_series, cross_correlation=0.8),
    },
    "independence_test": {
        **CLUSTERS,
        "unlike clusters, 32 columns": lambda rng: draw_paired_clustered(
            rng, [5] * 60, MIXED_CORRELATIONS, 32
        ),
        "clusters, rare events": partial(
            draw_rare_events, lambda rng: draw_paired_clustered(rng, [3] * 100, 0.99)
        ),
        **SERIES,
        "series, 32 columns": partial(draw_two_series, columns=32),
    },
    "symmetry_test": CLUSTERS | SERIES,
}


def simulate_pvalues(case: tuple[str, str], trials: int = TRIALS, **options: Any) -> Floats:
    test, name = case
    rng, pvalues = np.random.default_rng(list(name.encode())), np.empty(trials)
    options |= {} if test == "symmetry_test" else {"n_resamples": 199}
    for trial in range(trials):
        data, row_options = CASES[test][name](rng)
        data = data[:1] if test == "symmetry_test" else data
        # Too few units give a warning and a conservative p-value.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = getattr(stats, test)(*data, **row_options, **options, rng=rng, workers=1)
        pvalues[trial] = result.pvalue
    return pvalues


def run() -> Iterator[str]:
    cases = [(test, name) for test in CASES for name in CASES[test]]
    pvalues = map_in_parallel(simulate_pvalues, cases)
    levels = {case: np.mean(p <= LEVEL) for case, p in zip(cases, pvalues, strict=True)}
    yield f"| Rejected at 5%, of {TRIALS:,} true nulls | Two samples | Independence | Symmetry |"
    yield "|---|--:|--:|--:|"
    for name in dict.fromkeys(name for _, name in cases):
        cells = [f"{levels[test, name]:.1%}" if name in CASES[test] else "" for test in CASES]
        yield f"| {name} | {' | '.join(cells)} |"
    if failures := [", ".join(case) for case, level in levels.items() if level > MAX_LEVEL]:
        raise SystemExit("; ".join(failures))
