"""How `ustat` scales with rows, workers and vector width."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

import icudo_rs as ic
from icudo_rs import _core

from .harness import Row, measure_min_times, run_in_subprocess
from .ustat import compute_log_distance

# The peak of a fresh process, which counts the core's memory as well as NumPy's.
MEMORY_SCRIPT = """
import resource, numpy as np, icudo_rs as ic
from benchmarks.harness import get_peak_bytes
x = np.random.default_rng(0).normal(size={rows})
before = int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
ic.ustat(lambda a, b: np.log1p(abs(a - b)), x, rng=0)
print((get_peak_bytes() - before) / 1e6)
"""


def _benchmark_row_counts() -> Iterator[Row]:
    first_ratio = None
    for power, label in (6, "10⁶"), (7, "10⁷"), (8, "10⁸"):
        x = np.random.default_rng(0).normal(size=10**power)
        ours, sort = measure_min_times(
            lambda x=x: ic.ustat(compute_log_distance, x, rng=0), lambda x=x: np.sort(x)
        )
        # To grow no faster than the sort is to keep the first ratio.
        yield Row(f"`ustat`, n = {label}", ours, "one `np.sort`", sort, first_ratio)
        first_ratio = first_ratio or sort / ours
        if os.path.exists("/proc/self/statm"):
            extra = run_in_subprocess(MEMORY_SCRIPT.format(rows=len(x)))
            yield Row(
                f"its extra memory, n = {label}", extra, "the input", x.nbytes / 1e6, 1 / 3, "MB"
            )


def run() -> Iterator[Row]:
    yield from _benchmark_row_counts()
    x = np.random.default_rng(0).normal(size=10**6)
    logistic = ic.kernels.ranking_loss("logistic")
    long_runs = {
        "`incomplete`, symmetry, m = 3·10⁸": lambda workers: ic.incomplete(
            ic.kernels.symmetry(), x, m=3 * 10**8, rng=0, workers=workers
        ),
        "`ustat`, logistic loss to 2·10⁻⁸": lambda workers: ic.ustat(
            logistic, x, x + 1, atol=2e-8, rng=0, workers=workers
        ),
    }
    for name, call in long_runs.items():
        two, one = measure_min_times(
            lambda call=call: call(2), lambda call=call: call(1), seconds=6
        )
        yield Row(f"{name}, two workers", two, "one worker", one, 1.7)

    def run_at_simd_level(level: str) -> None:
        _core.choose_simd_level(level)
        long_runs["`ustat`, logistic loss to 2·10⁻⁸"](None)

    widest, levels = _core.simd_level(), _core.simd_levels()
    scalar, *times = measure_min_times(
        *(partial(run_at_simd_level, level) for level in levels), seconds=6
    )
    _core.choose_simd_level(widest)
    for level, seconds in zip(levels[1:], times, strict=True):
        yield Row(f"the same with `{level}`", seconds, "`scalar`", scalar)
