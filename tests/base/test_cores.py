"""`workers` bounds every thread of a call, and by default follows the limits around it."""

import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the tests set a limit.
import threadpoolctl
from threadpoolctl import threadpool_info, threadpool_limits

import icudo_rs as ic
from icudo_rs._base import cores, runtime, thread_bound
from icudo_rs._base.runtime import Runtime
from tests import public_calls


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch):
    for module in cores, runtime, thread_bound:
        monkeypatch.setattr(module, "count_machine_cores", lambda: 8)
    monkeypatch.setattr(cores, "_get_process_quota", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(4, "blas"):
        yield


def get_blas_threads():
    (threads,) = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return threads


def call_in_kernel(function, **options):
    return ic.complete(lambda a: np.full(len(a), function()), [0], **options)


def run_python(code):
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    return subprocess.check_output(command, text=True, timeout=120, env=environment).split()


def test_workers_lowers_blas_and_never_raises_it():
    assert [call_in_kernel(get_blas_threads, workers=n) for n in (1, 3, 6, None)] == [1, 3, 4, 4]
    with pytest.raises(ZeroDivisionError):
        call_in_kernel(lambda: 1 / 0, workers=1)
    assert get_blas_threads() == 4


# These two read their data before their work begins.
@pytest.mark.parametrize("name", sorted(public_calls.CALLS.keys() - {"partition", "Study"}))
def test_every_call_bounds_blas(name):
    observed = []

    class RecordingArray:
        def __init__(self, values):
            self.values = values

        def __array__(self, *_, **__):
            observed.append(get_blas_threads())
            return self.values

    data = {
        column: RecordingArray(values) for column, values in public_calls.generate_columns().items()
    }
    public_calls.run_call(name, data, workers=1)
    assert (observed[-1], get_blas_threads()) == (1, 4)


def test_nested_calls_and_tasks_keep_the_bound():
    assert call_in_kernel(lambda: Runtime().workers, workers=3) == 3
    with ThreadPoolExecutor(1) as pool:
        assert call_in_kernel(get_blas_threads, executor=pool) == 1
        assert call_in_kernel(lambda: Runtime().workers, executor=pool) == 1
    assert (Runtime().workers, get_blas_threads()) == (8, 4)


@pytest.mark.parametrize(("first_to_end", "between"), [(0, 2), (1, 1)])
def test_overlapping_calls_restore_blas_threads(first_to_end, between):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        calls = [(one, Runtime(1)), (other, Runtime(2))]
        for thread, call in calls:
            thread.submit(call.__enter__).result()
            assert get_blas_threads() == 1
        for index, expected in (first_to_end, between), (1 - first_to_end, 4):
            thread, call = calls[index]
            thread.submit(call.__exit__, None).result()
            assert get_blas_threads() == expected


def test_external_limit_removed_during_call_stays_removed():
    limits = threadpool_limits(2, "blas")
    with Runtime(1):
        limits.restore_original_limits()
    assert get_blas_threads() == 4


def test_per_thread_limits_are_restored_on_each_thread(monkeypatch):
    state = threading.local()
    mkl = SimpleNamespace(
        user_api="blas",
        internal_api="mkl",
        prefix="libmkl_rt",
        filepath="mkl",
        get_num_threads=lambda: getattr(state, "threads", 8),
        set_num_threads=lambda threads: setattr(state, "threads", threads),
    )
    result = SimpleNamespace(lib_controllers=[mkl])
    monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: result)
    monkeypatch.setattr(thread_bound, "_libraries", thread_bound._LoadedLibraries())
    with ThreadPoolExecutor(1) as pool, Runtime(1):
        assert pool.submit(call_in_kernel, mkl.get_num_threads, workers=3).result() == 3
        assert (mkl.get_num_threads(), pool.submit(mkl.get_num_threads).result()) == (1, 8)
    assert mkl.get_num_threads() == 8


@pytest.mark.skipif(os.cpu_count() == 1 or not hasattr(os, "fork"), reason="needs two cores")
def test_blas_loaded_by_kernel_is_bounded_except_in_forked_child():
    result = run_python("""
        import os, warnings, icudo_rs as ic, threadpoolctl
        def threads():
            pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
            return max(pool["num_threads"] for pool in pools)
        def kernel(a, b):
            import scipy.linalg
            seen.append(threads())
            if len(seen) == 2:
                warnings.simplefilter("ignore")
                child = os.fork() or os._exit(threads() == before)
                print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            return a
        import numpy
        seen, before = [], threads()
        ic.complete(kernel, numpy.arange(200.0), workers=1)
        print(seen[-1], threads() == before)
    """)
    assert result == ["1", "1", "True"]


@pytest.mark.parametrize(
    ("setting", "workers"), [("3", 3), (" 2,1", 2), ("64", 8), ("", 8), ("0", 8), ("many", 8)]
)
def test_the_default_follows_omp_num_threads(monkeypatch, setting, workers):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert (Runtime().workers, Runtime(5).workers) == (workers, 5)


def test_default_workers_and_blas_follow_affinity_and_quota(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 5})
    assert Runtime().workers == 3
    monkeypatch.setattr(cores, "_get_process_quota", lambda: 2)
    assert Runtime().workers == call_in_kernel(get_blas_threads) == 2


def make_cgroup_v1_files(directory, quota):
    return {f"{directory}/cpu.cfs_quota_us": quota, f"{directory}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "root", "files", "expected"),
    [
        ("0::/", "/", {"two/cpu.max": "250000 100000"}, 3),
        ("0::/", "/", {"two/cpu.max": "5000 100000"}, 1),
        ("0::/", "/", {"two/cpu.max": "max 100000"}, None),
        ("0::/a/b", "/", {"two/a/cpu.max": "200000 100000", "two/a/b/cpu.max": "max 1"}, 2),
        ("0::/a/b", "/", {"two/a/cpu.max": "7 1", "two/a/b/cpu.max": "4 1"}, 4),
        ("0::/a", "/", {"two/other/cpu.max": "1 1"}, None),
        ("3:cpuset:/x\n2:cpu,cpuacct:/a\n0::/", "/", make_cgroup_v1_files("c pu/a", "300000"), 3),
        ("2:cpu,cpuacct:/docker/a", "/docker/a", make_cgroup_v1_files("c pu", "150000"), 2),
        ("2:cpu,cpuacct:/docker/a/b", "/docker/a", make_cgroup_v1_files("c pu/b", "100000"), 1),
        ("2:cpu,cpuacct:/", "/", make_cgroup_v1_files("c pu", "-1"), None),
        ("", "/", {}, None),
    ],
)
def test_the_quota_of_a_container_is_read(tmp_path, groups, root, files, expected):
    mounts = f"""\
32 23 0:29 / {tmp_path} rw,relatime - tmpfs tmpfs rw,mode=755
33 32 0:30 {root} {tmp_path}/c\\040pu rw,relatime shared:9 - cgroup cgroup rw,cpu,cpuacct
35 32 0:32 {root} {tmp_path}/cpuset rw,relatime - cgroup cgroup rw,cpuset
42 32 0:39 {root} {tmp_path}/two rw,relatime - cgroup2 cgroup2 rw"""
    for name, text in {"cgroup": groups, "mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.read_cpu_quota(str(tmp_path)) == expected
    assert cores.read_cpu_quota(str(tmp_path / "missing")) is None


def test_threadpoolctl_sees_and_limits_the_library(monkeypatch):
    def get_reported_threads():
        return [p["num_threads"] for p in threadpool_info() if p["user_api"] == "icudo_rs"]

    assert get_reported_threads() == [8]
    with threadpool_limits(3), ThreadPoolExecutor(1) as pool:
        assert (
            get_reported_threads()
            == [Runtime().workers]
            == [pool.submit(Runtime).result().workers]
            == [3]
        )
        with threadpool_limits(2, "icudo_rs"):
            assert (Runtime().workers, Runtime(5).workers) == (2, 5)
        assert Runtime().workers == 3
    with threadpool_limits(1, "blas"):
        assert Runtime().workers == 8
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert get_reported_threads() == [5]


def test_overlapping_limits_in_two_threads_are_both_removed():
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(1, "icudo_rs"):
            other = pool.submit(threadpool_limits, 2, "icudo_rs").result()
        pool.submit(other.restore_original_limits).result()
        assert Runtime().workers == 8


@pytest.mark.parametrize("imports", ["threadpoolctl, icudo_rs", "icudo_rs, threadpoolctl"])
def test_a_limit_holds_for_the_first_call(imports):
    result = run_python(f"""
        import {imports}
        threadpoolctl.threadpool_limits(1)
        from icudo_rs._base.runtime import Runtime
        print(Runtime().workers)
    """)
    assert result == ["1"]


def test_the_workers_of_joblib_share_the_cores():
    """`GridSearchCV(n_jobs=-1)` runs on these."""
    result = run_python("""
        import joblib
        def workers():
            from icudo_rs._base.runtime import Runtime
            return Runtime().workers
        print(*joblib.Parallel(max(joblib.cpu_count(), 2))([joblib.delayed(workers)()]))
    """)
    assert result == ["1"]


@pytest.mark.parametrize(
    "shapes", [[(333, 900), (900, 517)], [(333, 77), (77, 517)], [(999, 777), 777], [50_000] * 2]
)
def test_matmul_is_bit_identical_for_any_workers(shapes):
    a, b = map(np.random.default_rng(0).standard_normal, shapes)
    products = []
    for workers in 1, 2, 3:
        with Runtime(workers) as call:
            products.append(call.matmul(a, b))
    np.testing.assert_allclose(products[0], a @ b, atol=1e-10)
    assert len({result.tobytes() for result in products}) == 1


@pytest.mark.parametrize("counts", [None, np.arange(400_003) % 3 + 1], ids=["plain", "counts"])
def test_serial_errors_are_bit_identical_for_any_workers(counts):
    x = np.random.default_rng(0).normal(size=400_003)
    options = {"serial": True, "influence": True, "counts": counts}
    one, *others = (ic.stats.gini_mean_difference(x, workers=n, **options) for n in (1, 2, 3))
    assert others == [one, one]


def test_permutation_test_is_bit_identical_for_any_workers():
    x, y = np.random.default_rng(0).normal(size=(2, 700, 3))
    for test in ic.stats.independence_test, ic.stats.two_sample_test:
        results = [test(x, y, rng=0, workers=n).null_distribution.tobytes() for n in (1, 2, 3)]
        assert len(set(results)) == 1


@pytest.mark.parametrize("order", "CF")
def test_matmul_is_correct_at_tile_edges(order, simd_level):
    rng, runtime = np.random.default_rng(0), Runtime()
    for rows, depth, columns in product([1, 3, 4, 5, 32, 33], [1, 19], [1, 2, 11, 12, 13, 24, 25]):
        a, b = (
            np.array(rng.integers(-99, 99, shape), float, order=order)
            for shape in [(rows, depth), (depth, columns)]
        )
        np.testing.assert_array_equal(runtime.matmul(a, b), a @ b, strict=True)
        np.testing.assert_array_equal(runtime.matmul(a[0], b), a[0] @ b, strict=True)
