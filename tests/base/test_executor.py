"""`executor=` with thread pools, process pools and a real Dask cluster."""

import multiprocessing
import os
import threading
from concurrent.futures import InterpreterPoolExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs._base.executor import make_task_runner
from tests.cluster import make_crash_function, start_local_client

X = np.random.default_rng(0).lognormal(size=5000)


@pytest.fixture(scope="module")
def client():
    with start_local_client() as client:
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
        return
    spawn = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(2) if request.param == "threads" else ProcessPoolExecutor(2, spawn) as p
    ):
        yield p


CALLS = {
    "ustat": lambda **k: ic.ustat(lambda a, b: np.log1p(abs(a - b)), X, rng=1, **k),
    "built-in": lambda **k: ic.incomplete(ic.kernels.symmetry(), X, m=200_000, rng=1, **k),
    "complete": lambda **k: ic.complete(lambda a, b: np.sin(a * b), X[:200], X[200:500], **k),
}


@pytest.mark.parametrize("name", CALLS)
def test_result_is_bit_identical_to_local_run(executor, name):
    assert CALLS[name](executor=executor) == CALLS[name]()


def test_errors_reach_the_caller(executor):
    def raise_lookup_error(a, b):
        raise LookupError("no such model")

    with pytest.raises(LookupError, match="no such model"):
        ic.incomplete(raise_lookup_error, X, m=1000, executor=executor)
    with pytest.raises(ValueError, match=r"not finite on rows \(2, 0\)"):
        ic.complete(lambda a, b: np.where(a - b == 2, np.nan, 0), [0, 1, 2], executor=executor)


def test_tasks_run_remotely_with_one_data_copy_per_worker(client):
    def visit(shared, task):
        shared.append(task)
        return os.getpid(), len(shared)

    # Dask's memory manager would now and then drop an idle copy, to be fetched again.
    client.amm.stop()
    remote = make_task_runner(client, [])
    visits = list(remote.map(visit, [(task,) for task in range(30)]))
    remote.close()
    processes = {process for process, _ in visits}
    assert len(processes) == 2
    assert os.getpid() not in processes
    assert sum(count == 1 for _, count in visits) == 2


@pytest.mark.parametrize("workers", [2, 1])
def test_result_is_unchanged_when_worker_is_lost(client, workers, tmp_path):
    """With one worker, the only copy of the data is lost too."""
    crash = make_crash_function(tmp_path / "crashed", after=3)

    def kernel(a, b):
        crash()
        return abs(a - b)

    client.cluster.scale(workers)
    client.sync(client.cluster._correct_state)
    client.wait_for_workers(workers)
    result = ic.incomplete(kernel, X, m=300_000, rng=2, executor=client)
    assert (tmp_path / "crashed").exists()
    assert result == ic.incomplete(lambda a, b: abs(a - b), X, m=300_000, rng=2)


def test_interrupt_cancels_pending_tasks():
    started, release = [], threading.Event()

    def run_task(shared, task):
        started.append(task)
        if task == 0:
            raise KeyboardInterrupt
        release.wait()

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            list(make_task_runner(pool, None).map(run_task, [(task,) for task in range(1000)]))
        release.set()
    assert started in ([0], [0, 1])


def test_unpicklable_kernel_error_message():
    lock = threading.Lock()
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match=r"cannot send.*thread"):
        ic.complete(lambda a, b: a * lock.locked(), X[:9], executor=pool)


def test_interpreter_pool_is_rejected_with_the_cause():
    with InterpreterPoolExecutor(1) as pool, pytest.raises(TypeError, match="subinterpreter"):
        ic.complete(np.subtract, X[:9], executor=pool)


@pytest.mark.parametrize("executor", [4, "dask", ThreadPoolExecutor])
def test_invalid_executor_is_rejected(executor):
    with pytest.raises(TypeError, match="executor must be"):
        ic.complete(ic.kernels.gini(), X, executor=executor)
