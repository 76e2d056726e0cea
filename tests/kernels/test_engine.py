"""Guarantees of the engine: seeds, sums, memory, forks and Ctrl-C."""

import math
import os
import signal
import subprocess
import sys
import textwrap
from functools import partial

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import _core
from icudo_rs._api.kernel_means import make_mean_statistic
from icudo_rs._base.runtime import Runtime

X = np.random.default_rng(0).lognormal(size=20_000)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def start_python(code, **options):
    command = [sys.executable, "-c", "import numpy as np, icudo_rs as ic\n" + textwrap.dedent(code)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


@pytest.mark.parametrize("design", ["icudo", "net", "random", "cyclic", "bibd", "blocks"])
def test_incomplete_is_bit_identical_for_any_worker_count(design):
    kernel = ic.kernels.product()
    draws = [
        ic.incomplete(kernel, X, m=300_001, design=design, rng=5, workers=workers)
        for workers in (1, 2, 7)
    ]
    assert len(set(draws)) == 1
    assert ic.incomplete(kernel, X, m=300_001, design=design, rng=6) != draws[0]


@pytest.mark.parametrize("rows", [X, X[:150], X.reshape(-1, 2)], ids=["net", "exact", "tree"])
def test_ustat_is_bit_identical_for_any_worker_count(rows):
    kernel = ic.kernels.product() if rows.ndim == 1 else ic.kernels.monotonicity(1, 1)
    first, *others = (ic.ustat(kernel, rows, rng=5, workers=workers) for workers in (1, 2, 7))
    assert all(other == first for other in others)


@pytest.mark.parametrize("m", [2**18, 2**19 + 12_345])
def test_prefetching_does_not_change_a_python_kernel_result(m):
    options = {"m": m, "design": "random", "rng": 5}
    one, two = (ic.incomplete(lambda a, b: a * b, X, workers=w, **options) for w in (1, 2))
    assert one == two == pytest.approx(ic.incomplete(ic.kernels.product(2), X, **options), 1e-13)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("workers", [1, 2])
def test_jobs_on_a_large_table_gather_the_correct_rows(workers, columns):
    """These jobs share the prefetch thread, which also gathers their rows."""
    table = np.random.default_rng(1).normal(size=(100_000, columns))
    make_sampler = partial(_core.net_sampler, [[(len(table), 1.0, 0.7)]], (2,), 30_000)
    jobs = [(0, 0, 20_000), (1, 5, 5), (1, 37, 29_000), (0, 20_000, 20_100), (2, 0, 8192)]
    with Runtime(workers, False) as runtime:
        problem = make_mean_statistic(lambda a, b: a * b, 1).build_problem(
            [{"x": table}], "raise", runtime
        )
        totals = problem.build_evaluator().compute_totals(make_sampler, jobs, np.zeros(columns))
        for actual, (seed, start, stop) in zip(totals.sum, jobs, strict=True):
            rows, weights = make_sampler(seed).tuples(start, stop, runtime)
            expected = np.dot(weights, table[rows].prod(axis=1)) if stop > start else 0
            np.testing.assert_allclose(actual, expected, rtol=1e-11)
    assert (totals.peak_rows[1] == -1).all()


def test_exception_stops_the_prefetch_thread():
    batches = []

    def fail_on_ninth_batch(a, b):
        batches.append(len(a))
        return a * b * (1 / (9 - len(batches)))

    with pytest.raises(ZeroDivisionError):
        ic.incomplete(fail_on_ninth_batch, X, m=10**12, workers=2)
    assert len(batches) == 9


def test_long_sums_do_not_drift():
    # Adding 0.1 in turn 2·10⁸ times is wrong from the ninth digit.
    mean = ic.incomplete(ic.kernels.product(1), np.full(4096, 0.1), m=2e8, design="cyclic", rng=0)
    assert mean == pytest.approx(0.1, rel=2e-15, abs=0)


def test_incomplete_evaluates_at_most_m_tuples():
    batch_sizes = []

    def count_tuples(a, b):
        batch_sizes.append(len(a))
        return a * b

    ic.incomplete(ic.Kernel(count_tuples, 2, symmetric=True), X, m=1000, rng=0)
    assert sum(batch_sizes) == math.isqrt(1000) ** 2


def test_draw_returns_input_row_indices():
    x = X[:100].copy()
    x[::3] = np.nan
    options = {"m": 400, "rng": 0, "nan_policy": "omit"}
    tuples = ic.draw(x, order=2, **options)
    a, b = x[tuples.indices.T]
    assert tuples.indices.dtype == np.int64
    assert tuples.weights @ (a * b) == pytest.approx(ic.incomplete(np.multiply, x, **options))


def test_order_eight_works():
    x = 1 + X[:12] / 10
    polynomial = np.poly(-x)
    assert ic.complete(ic.kernels.product(8), x) == pytest.approx(polynomial[8] / math.comb(12, 8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ic.complete(ic.kernels.product(5), X), "years.*call ustat"),
        (lambda: ic.ustat(ic.kernels.product(5), X, efficiency=1), "years.*lower efficiency"),
        (lambda: ic.complete(ic.kernels.product(), [1, 2]), r"samples\[0\] has too few rows"),
        (lambda: ic.complete(np.add, [1, np.nan, 2]), r"samples\[0\].*nan_policy"),
        (lambda: ic.complete(np.add), "no samples"),
        (lambda: ic.complete(X, np.add), "the kernel comes first"),
        (lambda: ic.incomplete(np.add, X), "m is required"),
        (lambda: ic.incomplete(np.add, X, m=0), "m must be between"),
        (lambda: ic.incomplete(np.add, X, m=9, rng=-1), "rng must be"),
        (lambda: ic.incomplete(np.add, X, m=9, workers=0), "workers must be"),
        (lambda: ic.draw(X, X, order=2, m=9), "one for each"),
        (lambda: ic.complete(lambda a: a, [1e308] * 4), "overflows"),
    ],
)
def test_invalid_arguments_raise(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@posix_only
def test_a_forked_child_works():
    child = start_python("""
        import os
        x = np.random.default_rng(0).normal(size=10_000)
        call = lambda: (
            ic.stats.mmd_squared(x[:50], x[50:99]),
            ic.incomplete(ic.kernels.symmetry(), x, m=10**6, rng=0, workers=2),
        )
        before = call()
        if os.fork() == 0:
            os._exit(0 if call() == before else 1)
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """)
    assert child.communicate(timeout=120)[0] == "0\n"


@posix_only
@pytest.mark.parametrize("kernel", ["ic.kernels.symmetry()", "lambda a, b, c: a * b * c"])
def test_ctrl_c_stops_a_long_call_and_the_next_one_works(kernel):
    # Without the interrupt, the call would far exceed the timeout.
    child = start_python(
        f"""
        import os, signal, threading
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            ic.incomplete({kernel}, np.arange(1e4), m=10**13, rng=0)
        except KeyboardInterrupt:
            print(ic.complete(ic.kernels.symmetry(), [0, 1, 5]))
        """,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        assert child.communicate(timeout=120)[0] == "-1.0\n"
    finally:
        child.kill()


@pytest.mark.parametrize("workers", [1, 2])
def test_totals_report_the_rows_of_the_largest_term(workers):
    strata, count, center = [[(len(X), 1.0, 0.7)]], 100_000, np.array([1.5])
    make_sampler = partial(_core.net_sampler, strata, (2,), count)
    with Runtime(workers, False) as runtime:
        problem = make_mean_statistic(ic.kernels.product(2), 1).build_problem(
            [{"x": X}], "raise", runtime
        )
        totals = problem.build_evaluator().compute_totals(make_sampler, [(3, 0, count)], center)
        rows, weights = make_sampler(3).tuples(0, count, runtime)
    terms = abs(weights * (X[rows].prod(axis=1) - center))
    assert totals.peaks.tolist() == [[terms.max()]]
    assert totals.peak_rows.tolist() == [[rows[terms.argmax()].tolist()]]
