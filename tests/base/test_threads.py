"""Calls that overlap: from several threads, and from inside a kernel."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import icudo_rs as ic
from tests.public_calls import CALLS, generate_columns, run_call


def test_concurrent_calls_match_serial_results():
    data, start = generate_columns(), threading.Barrier(4)
    x = np.random.default_rng(0).normal(size=50_000)

    def run_all_calls(workers=None):
        large = [
            ic.ustat(ic.kernels.symmetry(), x, rng=0, workers=workers).statistic,
            ic.stats.kendall_tau(x, np.sin(x), workers=workers).statistic,
            ic.stats.mean_distance(x[:6000].reshape(-1, 3), workers=workers).statistic,
        ]
        return [large, *(run_call(name, data) for name in CALLS)]

    def run_after_barrier(workers):
        start.wait()
        return run_all_calls(workers)

    serial_results = run_all_calls()
    with ThreadPoolExecutor(4) as pool:
        for results in pool.map(run_after_barrier, [1, 2, 2, 3]):
            for result, expected in zip(results, serial_results, strict=True):
                assert_array_equal(result, expected)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("threads", [False, True])
def test_a_kernel_may_call_the_library(workers, threads):
    bags = np.random.default_rng(1).normal(size=(6, 2000))

    def call_library(a, b):
        inner = ic.ustat(lambda u, v: abs(u - v), a[:20], b[:20], workers=workers).statistic
        return inner + ic.complete(ic.kernels.auc(), a, b, workers=workers)

    def compute_directly(a, b):
        return abs(a[:20, None] - b[:20]).mean() + np.searchsorted(np.sort(a), b).mean() / len(a)

    expected = ic.complete(ic.Kernel(compute_directly, 2, vectorized=False), bags)
    with ThreadPoolExecutor(2) as pool:
        options = {"workers": workers, "executor": pool if threads else None}
        result = ic.complete(ic.Kernel(call_library, 2, vectorized=False), bags, **options)
    assert result == pytest.approx(expected, rel=1e-12)


def test_small_calls_work_on_more_threads_than_the_core_adopts():
    # A fresh process, since the limit is for its lifetime.
    code = """
import numpy as np, icudo_rs as ic
from concurrent.futures import ThreadPoolExecutor
x, results = np.arange(60.0), set()
for _ in range(100):
    with ThreadPoolExecutor(1) as pool:
        results.add(pool.submit(ic.stats.mmd_squared, x, x + 9).result().statistic)
print(len(results))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120) == "1\n"
