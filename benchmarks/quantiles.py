"""Exact quantiles over pairs, against our own Kendall's tau and the fastest other libraries."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.stats import theilslopes
from statsmodels.robust.scale import qn_scale

import icudo_rs as ic
from icudo_rs import Estimate, stats

from .harness import Row, measure_min_times, run_in_subprocess

MEMORY_SCRIPT = """
import numpy as np
from benchmarks.harness import get_peak_bytes
from icudo_rs import stats
x, y = np.random.default_rng(0).normal(size=(2, {rows}))
stats.theil_sen(x[:9], y[:9])
before = get_peak_bytes()
stats.theil_sen(x, y)
print((get_peak_bytes() - before) / {rows})
"""


def _compare_with_rival(
    case: str, ours: Callable[[], Estimate], rival: str, theirs: Callable[[], float]
) -> Row:
    if not math.isclose(ours().statistic, theirs(), rel_tol=1e-12):
        raise SystemExit(f"{case}: the result differs from {rival}'s")
    our_time, their_time = measure_min_times(ours, theirs)
    return Row(case, our_time, rival, their_time)


def _benchmark_evaluations(x: np.ndarray) -> Row:
    """Compare the evaluations of `uquantile` with the random tuples for 99% efficiency.

    There the variance 1 / (4m) of m random tuples is 1 / 99 of the CDF's sampling variance.
    """
    runs = [ic.uquantile(lambda a, b: abs(a - b), x, rng=seed) for seed in range(8)]
    ordered, median = np.sort(x), ic.uquantile(ic.kernels.gini(), x).statistic
    neighbor_counts = ordered.searchsorted(ordered + median) - ordered.searchsorted(
        ordered - median
    )
    needed = 99 / 4 / (4 * np.var(neighbor_counts / len(x)) / len(x))
    ours = float(np.mean([run.evaluations for run in runs]))
    case = "`uquantile` of abs(a − b) in Python, n = 10⁶"
    return Row(case, ours / 1e6, "random tuples", needed / 1e6, 10, "million evaluations")


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=10**6)
    y = x + rng.normal(size=10**6)
    cases = {
        "Theil–Sen": (partial(stats.theil_sen, x, y), 40),
        "Theil–Sen, rounded to 0.01": (partial(stats.theil_sen, x.round(2), y.round(2)), 40),
        "Hodges–Lehmann": (partial(stats.hodges_lehmann, x), 15),
        "Hodges–Lehmann, each of two samples": (partial(stats.hodges_lehmann, x, y), 15),
        "Qn": (partial(stats.qn_scale, x), 15),
    }
    for case, (call, max_ratio) in cases.items():
        ours, tau = measure_min_times(call, partial(stats.kendall_tau, x, y))
        yield Row(
            f"{case}, n = 10⁶", ours, f"our Kendall's tau, {max_ratio} times", max_ratio * tau, 1
        )

    subsets = x[:5000], y[:5000]
    yield _compare_with_rival(
        "Theil–Sen, n = 5,000",
        partial(stats.theil_sen, *subsets),
        "SciPy",
        lambda: theilslopes(subsets[1], subsets[0]).slope,
    )
    yield _compare_with_rival(
        "Hodges–Lehmann, two samples of 5,000",
        partial(stats.hodges_lehmann, *subsets),
        "NumPy, all pairs",
        lambda: float(np.median(np.subtract.outer(*subsets), overwrite_input=True)),
    )
    yield _compare_with_rival(
        "Qn, n = 40,000",
        partial(stats.qn_scale, x[:40_000], finite_sample_correction=False),
        "statsmodels",
        partial(qn_scale, x[:40_000]),
    )
    small, large = (
        run_in_subprocess(MEMORY_SCRIPT.format(rows=rows)) for rows in (10**6, 4 * 10**6)
    )
    yield Row("Theil–Sen's memory, n = 4·10⁶", large, "the same at 10⁶", small, unit="bytes a row")
    yield _benchmark_evaluations(x)
