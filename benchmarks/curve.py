"""Error against time, beside random pairs: the README's figure."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import icudo_rs as ic

from . import rivals
from .harness import measure_min_times
from .ustat import N, compute_log_distance

HEADER = "| Method | Time (ms) | Error |\n|---|--:|--:|"
FIGURE_PATH = Path(__file__).parent.parent / "docs" / "results" / "error-against-time.png"
SEEDS = 20


def _measure_ustat(x: rivals.Floats, reference: float, atol: float) -> tuple[float, float]:
    """Return the milliseconds per call and the RMS error of `ustat` at `atol`."""
    results = []

    def run_seeds() -> None:
        results[:] = [
            ic.ustat(compute_log_distance, x, atol=atol, rng=seed).statistic
            for seed in range(SEEDS)
        ]

    (seconds,) = measure_min_times(run_seeds, seconds=0.5)
    return 1e3 * seconds / SEEDS, float(np.sqrt(np.mean((np.array(results) - reference) ** 2)))


def _measure_random_pairs(x: rivals.Floats, kernel_sd: float, m: int) -> tuple[float, float]:
    """Return the milliseconds and the standard error of `m` random pairs."""
    (seconds,) = measure_min_times(
        lambda: rivals.average_random_pairs_numpy(compute_log_distance, x, m), seconds=0.5
    )
    return 1e3 * seconds, kernel_sd / m**0.5


def run() -> Iterator[str]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    reference = ic.ustat(compute_log_distance, x, atol=2e-7, rng=SEEDS)
    kernel_sd = compute_log_distance(x, rng.permutation(x)).std()
    curves = {
        "ic.ustat": [
            _measure_ustat(x, reference.statistic, atol) for atol in (1e-2, 1e-3, 1e-4, 1e-5, 2e-6)
        ],
        "random pairs in NumPy": [
            _measure_random_pairs(x, kernel_sd, 2**power) for power in range(17, 29, 2)
        ],
    }
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
        yield from (f"| {name} | {time:.3g} | {error:.1e} |" for time, error in points)
    axes.axhline(reference.sampling_error / 99**0.5, color="gray", ls="--", label="99% efficiency")
    axes.set(
        title="Mean of log1p(abs(a − b)) over all pairs of 10⁶ rows",
        xlabel="time (ms)",
        ylabel="distance to the exact value",
    )
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(FIGURE_PATH, dpi=130)
