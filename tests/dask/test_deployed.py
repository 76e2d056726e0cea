"""Dask as it is deployed: real clients, adaptive clusters, calls inside tasks, process pools."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.local import get_async
from numpy.testing import assert_array_equal

import icudo_rs as ic
from icudo_rs._base import cluster
from icudo_rs._base.executor import make_task_runner
from tests import public_calls
from tests.cluster import MisaligningExecutor, copy_misaligned, start_local_client
from tests.dask import test_dask

pytestmark = pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")

X = np.random.default_rng(0).lognormal(size=1500)
DASK_ARRAY = da.from_array(X, chunks=800)
SCALE = 1.0


def compute_distance(a, b):
    return SCALE * abs(a - b)


KERNELS = {
    "vectorized": ic.Kernel(lambda a, b: a * a * b, 2),
    "vectorized, symmetric": ic.Kernel(lambda a, b: abs(a - b), 2, symmetric=True),
    "per tuple": ic.Kernel(lambda a, b: (a * a * b, a), 2, vectorized=False),
    "per tuple, symmetric": ic.Kernel(compute_distance, 2, symmetric=True, vectorized=False),
    "compiled": ic.Kernel.compiled(compute_distance, 2),
    "compiled, symmetric": ic.Kernel.compiled(compute_distance, 2, symmetric=True),
    "built in": ic.kernels.product(2),
}
CALLS = {
    "ustat": lambda k, **o: ic.ustat(k, X, design="net", max_evaluations=300, rng=0, **o),
    "ustat, exact": lambda k, **o: ic.ustat(k, X[:12], **o),
    "complete": lambda k, **o: ic.complete(k, X[:12], **o),
    "incomplete": lambda k, **o: ic.incomplete(k, X, m=100, rng=0, **o),
    "tune": lambda k, **o: ic.tune(k, X[:40], m=64, max_evaluations=256, rng=0, **o),
    "variance_components": lambda k, **o: ic.variance_components(
        k, X[:40], max_evaluations=128, rng=0, **o
    ),
}


@pytest.fixture(scope="module")
def client():
    """One thread in all, so that a task which waits while it holds that thread hangs."""
    with start_local_client(workers=1) as client:
        yield client


@pytest.fixture(scope="module", params=["cluster", "misaligning"])
def executor(request):
    return (
        request.getfixturevalue("client") if request.param == "cluster" else MisaligningExecutor()
    )


def serialize_result(result):
    if isinstance(result, ic.Estimate):
        return np.array([result.statistic, result.design_error, result.sampling_error]).tobytes()
    with np.printoptions(floatmode="unique"):
        return repr(result)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", KERNELS)
def test_every_call_and_kernel_is_bit_identical_to_a_local_run(executor, kind, call):
    run = partial(CALLS[call], KERNELS[kind])
    assert serialize_result(run(executor=executor)) == serialize_result(run())


@pytest.mark.parametrize(
    "name", [n for n in public_calls.CALLS if n in dir(ic.stats) and not n.endswith("_test")]
)
def test_every_named_statistic_is_bit_identical_to_a_local_run(executor, name):
    run = partial(public_calls.run_call, name, public_calls.generate_columns())
    assert_array_equal(run(executor=executor), run())


@pytest.mark.parametrize("name", ["kendall_tau", "roc_auc", "mmd_squared", "hsic"])
def test_sampled_named_statistics_are_bit_identical_to_a_local_run(executor, name):
    run = partial(test_dask.CALLS[name], test_dask.FRAME, design="net", max_evaluations=2000, rng=0)
    assert serialize_result(run(executor=executor)) == serialize_result(run())


def test_task_arguments_and_results_are_aligned_and_writable(executor):
    def get_flags(shared, array):
        return shared.flags.aligned, array.flags.carray, array

    assert not copy_misaligned(X).flags.aligned and not copy_misaligned(X).flags.writeable
    remote = make_task_runner(executor, X)
    ((shared, argument, result),) = remote.map(get_flags, [(copy_misaligned(X),)])
    remote.close()
    assert shared and argument and result.flags.carray


@pytest.mark.parametrize("name", ["ustat", "Sample", "roc_auc", "hsic", "cluster_scatter"])
def test_a_collection_may_be_delivered_misaligned_between_all_its_tasks(name):
    frame = dask.dataframe.from_pandas(test_dask.FRAME[::5], npartitions=2)
    run = partial(test_dask.CALLS[name], frame, rng=0)
    with dask.config.set(scheduler=partial(get_async, MisaligningExecutor().submit, 2)):
        misaligned = run()
    assert serialize_result(misaligned) == serialize_result(run())


def test_a_worker_compiles_a_kernel_once_and_again_when_a_global_changes(client, monkeypatch):
    def count_compilations():
        from icudo_rs._kernels.jit import _get_cache_entry

        return _get_cache_entry.cache_info().misses

    kernel = KERNELS["compiled"]
    first = ic.complete(kernel, X[:99], executor=client)
    blocked = ic.ustat(kernel, DASK_ARRAY, rng=0, executor=client)
    before = client.run(count_compilations)
    assert ic.ustat(kernel, X[:50], executor=client) == ic.ustat(kernel, X[:50])
    assert client.run(count_compilations) == before
    assert sum(before.values()) == 1
    # The worker's own copy of this module keeps the old value.
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert ic.complete(kernel, X[:99], executor=client) == 2 * first
    assert ic.ustat(kernel, DASK_ARRAY, rng=0, executor=client).statistic == 2 * blocked.statistic


def test_a_task_may_use_its_own_cluster(client):
    def run_nested_calls():
        worker_client = distributed.get_client()
        return (
            ic.ustat(compute_distance, DASK_ARRAY, rng=0),
            ic.stats.gini_mean_difference(DASK_ARRAY, rng=0, executor=worker_client),
            ic.incomplete(compute_distance, X, m=9000, rng=0, executor=worker_client),
        )

    assert client.submit(run_nested_calls).result(timeout=120) == (
        ic.ustat(compute_distance, DASK_ARRAY, rng=0),
        ic.stats.gini_mean_difference(DASK_ARRAY, rng=0),
        ic.incomplete(compute_distance, X, m=9000, rng=0),
    )


def test_a_task_of_the_local_scheduler_may_use_a_collection():
    task = dask.delayed(lambda: ic.ustat(compute_distance, DASK_ARRAY, rng=0))()
    assert task.compute(num_workers=1) == ic.ustat(compute_distance, DASK_ARRAY, rng=0)


@pytest.mark.parametrize("data", [X, DASK_ARRAY], ids=["in memory", "dask array"])
def test_an_adaptive_cluster_starts_its_first_worker(data):
    with start_local_client(workers=0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        run = partial(ic.ustat, lambda a, b: abs(a - b), data, rng=0)
        assert run(executor=client) == run()


def test_long_wait_for_a_worker_warns(monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_WARNING_SECONDS", 0.01)
    with (
        start_local_client(workers=0) as client,
        pytest.raises(UserWarning, match=r"cluster.scale\(\)"),
    ):
        ic.complete(compute_distance, X, executor=client)


def test_a_lambda_and_a_dask_array_work_with_a_process_pool():
    driver = os.getpid()
    expected = ic.ustat(compute_distance, DASK_ARRAY, rng=0)
    run = partial(ic.ustat, lambda a, b: abs(a - b) * (os.getpid() != driver), DASK_ARRAY, rng=0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert run(executor=pool) == expected
        with dask.config.set(scheduler=pool):
            assert run() == expected
        with pytest.raises(ZeroDivisionError):
            ic.ustat(lambda a, b: 1 / 0, DASK_ARRAY, executor=pool)
        lock = threading.Lock()
        with pytest.raises(TypeError, match="executor cannot send"):
            ic.ustat(lambda a, b: a * lock.locked(), DASK_ARRAY, executor=pool)


@pytest.mark.parametrize("executor", [None, MisaligningExecutor()])
def test_dask_callbacks_receive_every_task(executor, capsys):
    done = []
    with Callback(posttask=lambda key, *_: done.append(str(key))):
        ic.ustat(compute_distance, DASK_ARRAY, rng=0, executor=executor, progress=True)
        assert Callback.active
    assert any("solve_block" in key for key in done)
    assert "100%" in capsys.readouterr().err


def test_workers_bounds_the_threads_of_the_local_scheduler():
    threads = set()
    with Callback(posttask=lambda *arguments: threads.add(arguments[-1])):
        ic.ustat(compute_distance, da.from_array(X, chunks=100), rng=0, workers=1)
    assert len(threads) == 1
