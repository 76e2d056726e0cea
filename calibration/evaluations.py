"""The evaluations that `ustat` spends on Python kernels, pilots included."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import icudo_rs as ic

from .cases import GINI, PRODUCT, SQUARED_DISTANCE, SYMMETRY, Array

N = 10**6
WIDE_ROWS, WIDE_COLUMNS = 5000, 64


def compute_logistic_loss(x: Array, y: Array) -> Array:
    return np.logaddexp(0, x - y)


def _measure_case(
    name: str, kernel: Any, samples: list[Array], seeds: int, target: int
) -> tuple[str, bool]:
    """Return a table row of evaluation counts, and whether all are within `target`."""
    counts = [ic.ustat(kernel, *samples, rng=seed).evaluations for seed in range(seeds)]
    row = f"| {name} | {seeds} | {np.median(counts):,.0f} | {max(counts):,} | {target:,} |"
    return row, max(counts) <= target


def compute_balanced_tuple_count(x: Array) -> int:
    """Return the tuple count that gives 99% efficiency if each row is used equally often.

    Balance leaves only the second-order component, which for the squared distance is −2 (a − μ)·(b
    − μ).
    """
    second_order = 4 * np.sum(np.cov(x.T) ** 2)
    return round(99 * second_order / SQUARED_DISTANCE.exact([x])[1])


def run() -> Iterator[str]:
    rng = np.random.default_rng(2026)
    normal, wide = rng.normal(size=N), rng.normal(size=(WIDE_ROWS, WIDE_COLUMNS))
    scores = [rng.normal(0, 2, N), rng.normal(5, 2, N)]
    cases = [
        ("abs(a − b), normal", GINI.kernel, [normal], 50, 2**18),
        ("abs(a − b), lognormal with σ = 1.5", GINI.kernel, [np.exp(1.5 * normal)], 50, 2**18),
        ("a·b·c, normal with mean 0.5", PRODUCT.kernel, [normal + 0.5], 50, 2**19),
        ("logistic ranking loss", compute_logistic_loss, scores, 50, 2**19),
        ("symmetry, normal", SYMMETRY.kernel, [normal], 5, 2**26),
        (
            f"squared distance, {WIDE_ROWS:,} rows of {WIDE_COLUMNS} columns",
            *(SQUARED_DISTANCE.kernel, [wide], 20, 2 * compute_balanced_tuple_count(wide)),
        ),
    ]
    yield "| Kernel and data | Seeds | Median | Most | Target |\n|---|--:|--:|--:|--:|"
    failures = []
    for case in cases:
        row, passed = _measure_case(*case)
        yield row
        failures += [] if passed else [case[0]]
    if failures:
        raise SystemExit("; ".join(failures))
