"""The partitions against each other, on the mean distance between rows and on Kendall's tau.

For each method: the time to group the rows; how many times less design variance ICUDO has than
with groups that ignore the data; and the total time of an estimate with 99% efficiency.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

import icudo_rs as ic
from icudo_rs.designs import ICUDO

from .harness import measure_min_times

ROWS, LEVELS, PAIRS, EFFICIENCY = 100_000, 100, 100_000, 0.99
METHODS = ("tree", "pca", "kmeans")
HEADER = "| Kernel and columns | `tree` | `pca` | `kmeans` | `auto` |\n|---|--:|--:|--:|---|"

Floats = NDArray[np.float64]
ReferenceKernel = Callable[[Floats, Floats], Floats]

KERNELS: dict[str, tuple[ic.Kernel, ReferenceKernel]] = {
    "Distance": (ic.kernels.distance(), lambda a, b: np.linalg.norm(a - b, axis=1)),
    "Kendall": (ic.kernels.kendall(), lambda a, b: np.sign(a - b).prod(axis=1)),
}


def _generate_datasets(rng: np.random.Generator) -> Iterator[tuple[str, str, Floats]]:
    for columns in (2, 4, 8, 16):
        yield "Distance", f"{columns} independent", rng.normal(size=(ROWS, columns))
    yield "Distance", "4 lognormal", rng.lognormal(size=(ROWS, 4))
    for columns in (4, 8, 16, 64, 384):
        rank = min(columns // 2, 4)
        signal = rng.normal(size=(ROWS, rank)) @ rng.normal(size=(rank, columns))
        yield (
            "Distance",
            f"{columns} near rank {rank}",
            signal + rng.normal(size=(ROWS, columns)) / 2,
        )
    centers = 3 * rng.normal(size=(20, 32))
    clustered = centers[rng.integers(20, size=ROWS)] + rng.normal(size=(ROWS, 32))
    yield "Distance", "32 in 20 clusters", clustered
    for rho in (0, 0.5):
        yield (
            "Kendall",
            f"correlation {rho}",
            rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], ROWS),
        )


def _measure_variance_per_tuple(
    reference: ReferenceKernel, x: Floats, labels: NDArray[np.int64]
) -> float:
    """Return the design variance times m, from pairs of draws in the same cell."""
    terms = []
    for seed in (0, 1):
        # A full factorial visits its cells in the same order for every seed.
        tuples = ic.draw(labels, order=2, m=PAIRS, design=ICUDO(partition=labels), rng=seed)
        chunks = np.array_split(tuples.indices, 200)
        values = [reference(x[rows[:, 0]], x[rows[:, 1]]) for rows in chunks]
        terms.append(tuples.weights * np.concatenate(values))
    return float(np.square(terms[0] - terms[1]).sum() / 2 * PAIRS)


def _compare_partitions(
    kernel: ic.Kernel, reference: ReferenceKernel, x: Floats
) -> tuple[list[str], list[float]]:
    """Return the table cells of each method and of "auto", and their times over the minimum."""
    first_order_variance = ic.variance_components(
        kernel, x, max_evaluations=2**19, rng=0, progress=False
    )[1]
    max_variance = (1 / EFFICIENCY - 1) * 4 * first_order_variance / ROWS
    baseline_variance = _measure_variance_per_tuple(reference, x, np.arange(ROWS) % LEVELS)

    groupings = [partial(ic.partition, x, LEVELS, method=method) for method in METHODS]
    labels = [grouping() for grouping in groupings]
    variances = [
        _measure_variance_per_tuple(reference, x, method_labels) for method_labels in labels
    ]
    estimates = [
        partial(
            ic.incomplete,
            kernel,
            x,
            m=math.ceil(variance / max_variance / LEVELS**2) * LEVELS**2,
            design=ICUDO(LEVELS, partition=method),
            rng=0,
            progress=False,
        )
        for method, variance in zip(METHODS, variances, strict=True)
    ]
    grouped, totals = (
        measure_min_times(*groupings, seconds=0.1),
        measure_min_times(*estimates, seconds=0.3),
    )
    cells = (
        f"{grouping * 1e3:.0f} ms, {baseline_variance / variance:.3g}×, **{total * 1e3:,.0f} ms**"
        for grouping, variance, total in zip(grouped, variances, totals, strict=True)
    )
    automatic = ic.partition(x, LEVELS)
    chosen = [np.array_equal(automatic, method_labels) for method_labels in labels].index(True)
    ratios = [total / min(totals) for total in [*totals, totals[chosen]]]
    return [*cells, f"`{METHODS[chosen]}`"], ratios


def run() -> Iterator[str]:
    table = []
    for kernel, columns, x in _generate_datasets(np.random.default_rng(0)):
        cells, ratios = _compare_partitions(*KERNELS[kernel], x)
        table.append(ratios)
        yield f"| {kernel}, {columns} | {' | '.join(cells)} |"
    means = (f"**{statistics.geometric_mean(ratios):.2f}**" for ratios in zip(*table, strict=True))
    yield f"| Whole time over the fastest, geometric mean | {' | '.join(means)} |"
