"""Runs simulations in parallel, with one single-threaded process per core."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from threadpoolctl import threadpool_limits

from icudo_rs._base.runtime import usable_cores


def map_in_parallel[Task, Outcome](
    function: Callable[[Task], Outcome], tasks: Iterable[Task]
) -> Iterator[Outcome]:
    with ProcessPoolExecutor(usable_cores(), get_context("spawn"), _limit_threads) as pool:
        yield from pool.map(function, tasks)


def _limit_threads() -> None:
    threadpool_limits(1)
