"""The level of each test under true nulls, and its power beside a test that permutes rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

import icudo_rs as ic

from . import row_permutation
from .parallel import map_in_parallel
from .row_permutation import Floats

NULLS, ALTERNATIVES = 4000, 1500
# The level 5% is a whole number of the 200 ranks.
RESAMPLES, LEVEL = 199, 0.05
TESTS: dict[str, Callable[..., ic.stats.HypothesisResult]] = {
    "mmd": ic.stats.two_sample_test,
    "energy": ic.stats.two_sample_test,
    "lehmann": ic.stats.two_sample_test,
    "hsic": ic.stats.independence_test,
    "dcov": ic.stats.independence_test,
    "symmetry": ic.stats.symmetry_test,
}
INPUTS = ("plain", "sorted", "unbalanced", "thinned", "heavy ties")
POWER_CASES = [
    *[(name, change) for name in ("mmd", "energy", "lehmann") for change in ("shift", "scale")],
    *[(name, change) for name in ("hsic", "dcov") for change in ("parabola", "spread")],
]


def draw_null_data(name: str, kind: str, rng: Generator) -> tuple[list[Floats], int | None]:
    """Return the samples of a test under the null, and its `max_evaluations`."""

    def draw_points(n: int, p: int) -> Floats:
        if kind == "heavy ties":
            return rng.choice([-1.0, 0.0, 1.0], (n, p), p=[0.15, 0.7, 0.15])
        points = rng.normal(size=(n, p)) if name == "symmetry" else rng.exponential(size=(n, p))
        return points[points[:, 0].argsort()] if kind == "sorted" else points

    thinned = kind == "thinned"
    if name == "symmetry":
        # Up to 1,024 rows the statistic is exact, and their order cannot matter.
        n = {"thinned": 20_000, "sorted": 1100}.get(kind, 60)
        return [draw_points(n, 1)], 2**13 if thinned else None
    if TESTS[name] is ic.stats.independence_test:
        n, columns = 200 if thinned else 101, 30 if kind == "unbalanced" else 2
        return [
            draw_points(n, 2),
            rng.permutation(draw_points(n, columns)),
        ], 3300 if thinned else None
    sizes = {"unbalanced": (10, 300), "thinned": (130, 130)}.get(kind, (100, 101))
    limit = 100 * (RESAMPLES + 1) if name == "lehmann" else 5000
    return [
        draw_points(n, 1 if name == "lehmann" else 2) for n in sizes
    ], limit if thinned else None


def draw_alternative_data(name: str, change: str, rng: Generator) -> list[Floats]:
    if TESTS[name] is ic.stats.independence_test:
        x, y = rng.normal(size=(2, 128, 2))
        return [x, y + 0.3 * x**2 if change == "parabola" else y * (0.7 + abs(x))]
    x, y = rng.normal(size=(2, 160, 1 if name == "lehmann" else 3))
    if change == "shift":
        return [x, y + (0.28 if name == "lehmann" else 0.2)]
    return [x, y * (1.55 if name == "lehmann" else 1.25)]


def compute_pvalue(
    name: str, samples: list[Floats], limit: int | None, rng: Generator, **options: Any
) -> float:
    options |= {"statistic": name, "n_resamples": RESAMPLES}
    result = TESTS[name](
        *samples,
        **({} if name == "symmetry" else options),
        max_evaluations=limit,
        rng=rng,
        workers=1,
        progress=False,
    )
    # The triples test sometimes reaches its goal within the limit.
    assert result.thinned == (limit is not None) or name == "symmetry"
    return result.pvalue


def simulate_level(case: tuple[str, str]) -> float:
    name, kind = case
    rng = np.random.default_rng([list(TESTS).index(name), INPUTS.index(kind)])
    pvalues = [compute_pvalue(name, *draw_null_data(name, kind, rng), rng) for _ in range(NULLS)]
    return float(np.mean(np.less_equal(pvalues, LEVEL)))


def simulate_power(case: tuple[str, str], trials: int = ALTERNATIVES) -> tuple[float, float]:
    """Return the power of the library's test and of row permutation, on the same data sets."""
    name, change = case
    rng, rejected = np.random.default_rng(POWER_CASES.index(case)), np.zeros(2)
    paired = TESTS[name] is ic.stats.independence_test
    rival = (
        row_permutation.compute_independence_pvalue
        if paired
        else row_permutation.compute_two_sample_pvalue
    )
    for _ in range(trials):
        x, y = draw_alternative_data(name, change, rng)
        ours = compute_pvalue(name, [x, y], None, rng, bandwidth="median", scale="none")
        pvalues = ours, rival(x, y, name, RESAMPLES, rng)
        rejected += np.less_equal(pvalues, LEVEL)
    return rejected[0] / trials, rejected[1] / trials


def run() -> Iterator[str]:
    failures = []
    cases = [(n, kind) for n in TESTS for kind in INPUTS if (n, kind) != ("symmetry", "unbalanced")]
    levels = dict(zip(cases, map_in_parallel(simulate_level, cases), strict=True))
    yield f"| Share of {NULLS:,} true nulls rejected at 5% | {' | '.join(INPUTS)} |"
    yield "|---|" + "--:|" * len(INPUTS)
    for name in TESTS:
        cells = [f"{levels[name, k]:.2%}" if (name, k) in levels else "" for k in INPUTS]
        yield f"| {name} | {' | '.join(cells)} |"
    for (name, kind), fraction in levels.items():
        if not (0 if kind == "heavy ties" else 0.04) <= fraction <= 0.06:
            failures.append(f"level of {name}, {kind}")

    yield ""
    yield f"| Power on {ALTERNATIVES:,} data sets | Against | Ours | Permuting rows | Ratio |"
    yield "|---|---|--:|--:|--:|"
    powers = map_in_parallel(simulate_power, POWER_CASES)
    for (name, change), (power, reference_power) in zip(POWER_CASES, powers, strict=True):
        ratio = power / reference_power
        yield f"| {name} | {change} | {power:.3f} | {reference_power:.3f} | {ratio:.3f} |"
        if power < 0.9 * reference_power:
            failures.append(f"power of {name}, {change}")
    if failures:
        raise SystemExit("; ".join(failures))
