"""An executor gets few tasks for a cheap kernel, and enough to balance an expensive one."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest

import icudo_rs as ic

X = np.random.default_rng(0).lognormal(size=2000)


class CountingExecutor(Executor):
    """Runs each task synchronously, counts the tasks, and reports `threads` workers."""

    def __init__(self, threads=4):
        self._max_workers = threads
        self.task_count = 0

    def submit(self, function, /, *arguments):
        self.task_count += 1
        future = Future()
        future.set_result(function(*arguments))
        return future


def make_kernel(**options):
    return ic.Kernel(lambda a, b: abs(a - b), 2, vectorized=False, **options)


# Each call, and its maximum task count.
CALLS = {
    "components": (lambda **k: ic.variance_components(make_kernel(), X, rng=0, **k), 300),
    "tune": (lambda **k: ic.tune(make_kernel(), X, m=10_000, rng=0, **k), 100),
    "nets": (lambda **k: ic.ustat(make_kernel(), X, rng=0, **k), 60),
    "draws": (
        lambda **k: ic.ustat(make_kernel(), X, design="random", efficiency=0.9, rng=0, **k),
        60,
    ),
    "weights": (lambda **k: ic.ustat(make_kernel(), X, weights=X, efficiency=0.9, rng=0, **k), 100),
    "sums by row": (lambda **k: ic.ustat(make_kernel(), X[:60], rng=0, **k), 30),
}


@pytest.mark.parametrize("name", CALLS)
def test_cheap_kernel_uses_few_tasks_and_matches_local_run(name):
    call, max_tasks = CALLS[name]
    executor = CountingExecutor()
    assert call(executor=executor) == call()
    assert 4 <= executor.task_count <= max_tasks


@pytest.mark.parametrize("threads", [1, 4, 100])
def test_every_thread_gets_work_whatever_the_stated_cost(threads):
    executor = CountingExecutor(threads)
    result = ic.incomplete(make_kernel(), X, m=20_000, rng=0, executor=executor)
    assert result == ic.incomplete(make_kernel(), X, m=20_000, rng=0)
    assert executor.task_count >= max(2 * threads, 8)


@pytest.mark.parametrize(("cost", "min_tasks"), [(0.01, 60), (10.0, 2000)])
def test_expensive_kernel_uses_smaller_tasks(cost, min_tasks):
    executor, options = CountingExecutor(), {"max_evaluations": 2048, "rng": 0}
    result = ic.variance_components(make_kernel(cost=cost), X, executor=executor, **options)
    assert result == ic.variance_components(make_kernel(cost=cost), X, **options)
    assert executor.task_count >= min_tasks
