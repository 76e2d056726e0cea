"""Helpers for running on a Dask cluster, which do not import Dask."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from icudo_rs._base.checks import warn

WORKER_WARNING_SECONDS = 120.0


def get_dask_client(executor: object) -> Any:
    """Return the Dask client that `executor` is or wraps, or None."""
    if isinstance(executor, get_loaded_class("distributed.cfexecutor", "ClientExecutor")):
        return getattr(executor, "_client", None)
    return executor if isinstance(executor, get_loaded_class("distributed", "Client")) else None


def get_loaded_class(module: str, name: str) -> Any:
    """Return class `name` for `isinstance`, or an empty tuple if `module` is not imported."""
    return getattr(sys.modules.get(module), name, ())


def count_cluster_threads(client: Any) -> int:
    return max(1, sum(client.nthreads().values()))


def release_worker_thread() -> AbstractContextManager[Any]:
    """Return a context that frees the current Dask task's thread, so subtasks cannot deadlock."""
    distributed = sys.modules["distributed"]
    try:
        distributed.get_worker()
    except ValueError:
        return nullcontext()
    return distributed.worker_client()  # type: ignore[no-any-return]


def wait_for_worker(client: Any) -> None:
    """Block until a worker is free, by submitting a task so that an adaptive cluster scales up."""
    future = client.submit(int, pure=False)
    try:
        try:
            future.result(timeout=WORKER_WARNING_SECONDS)
        except TimeoutError:
            warn(
                f"the Dask cluster has had no free worker for {WORKER_WARNING_SECONDS:g} "
                "seconds, and "
                "the call still waits; if none is on its way, call cluster.scale() or "
                "cluster.adapt()"
            )
            future.result()
    finally:
        future.release()
