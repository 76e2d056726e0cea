"""Computes Dask graphs on the user's scheduler, with progress."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import dask
import dask.multiprocessing
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import local_callbacks
from dask.local import get_async

from icudo_rs._base import cluster
from icudo_rs._base.executor import count_executor_threads
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.serialization import SerializedPayload, run_serialized_call

_POLL_SECONDS = 0.2


class Scheduler:
    """Runs tasks on the runtime's executor if it has one, else on Dask's configured scheduler."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._executor = runtime.executor
        if self._executor is None and isinstance(dask.config.get("scheduler", None), Executor):
            self._executor = dask.config.get("scheduler")
        get = get_scheduler() if self._executor is None else self._executor
        self._client = cluster.get_dask_client(getattr(get, "__self__", get))
        # Whether Dask starts its own pool, whose size `workers` sets.
        self._uses_dask_pool = get in (None, dask.threaded.get, dask.multiprocessing.get)
        # Both keep the rows in transit on disk.
        self.shuffle_method = "disk" if self._client is None else "p2p"
        if self._client is not None:
            exit_stack = ExitStack()
            exit_stack.enter_context(cluster.release_worker_thread())
            runtime.register_cleanup(exit_stack.close)

    def count_threads(self) -> int:
        """Return the number of tasks that can run concurrently."""
        if self._client is not None:
            return cluster.count_cluster_threads(self._client)
        if self._executor is not None:
            return count_executor_threads(self._executor)
        return self._runtime.requested_workers or int(
            dask.config.get("num_workers", None) or self._runtime.workers
        )

    def count_threads_per_task(self) -> int:
        """Return the threads per task: 1 in Dask's own pools, where `workers` counts tasks."""
        return 1 if self._uses_dask_pool else self._runtime.requested_workers or 1

    def compute(self, tasks: Sequence[Any]) -> list[Any]:
        """Compute delayed `tasks`, and return their results in order."""
        payloads = [dask.delayed(SerializedPayload)(task) for task in tasks]
        results = (
            self._compute_locally(payloads)
            if self._client is None
            else self._compute_on_cluster(payloads)
        )
        return [payload.open() for payload in results]

    def _compute_locally(self, tasks: Sequence[Any]) -> list[Any]:
        def start(graph: Any, state: Any) -> None:
            self._runtime.add_expected_work(len(state["ready"]) + len(state["waiting"]))

        options: dict[str, Any] = (
            {"num_workers": self.count_threads()} if self._uses_dask_pool else {}
        )
        if self._executor is not None:
            submit = partial(_submit, self._executor)
            options = {"scheduler": partial(get_async, submit, self.count_threads())}
        progress_callbacks = (None, start, None, lambda *_: self._runtime.advance(1), None)
        # Callbacks that are passed replace the user's, such as a ProgressBar.
        with local_callbacks() as user_callbacks:
            return list(
                dask.compute(*tasks, callbacks=[*user_callbacks, progress_callbacks], **options)
            )

    def _compute_on_cluster(self, tasks: Sequence[Any]) -> list[Any]:
        assert self._client is not None
        self._runtime.add_expected_work(len(tasks))
        futures = self._client.compute(list(tasks))
        try:
            pending = futures
            while pending:
                with suppress(TimeoutError):
                    pending[0].exception(timeout=_POLL_SECONDS)
                statuses = [(future, future.status) for future in pending]
                for future, status in statuses:
                    if status in ("error", "cancelled"):
                        future.result()
                pending = [future for future, status in statuses if status != "finished"]
                self._runtime.advance(len(statuses) - len(pending))
            return list(self._client.gather(futures))
        finally:
            for future in futures:
                future.release()


def _submit(executor: Any, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Like `executor.submit`, but send the task and its result as `SerializedPayload` objects."""
    result_future: Future[Any] = Future()

    def forward_result(future: Any) -> None:
        try:
            result_future.set_result(future.result().open())
        except BaseException as error:
            result_future.set_exception(error)

    executor.submit(
        run_serialized_call, SerializedPayload((function, arguments))
    ).add_done_callback(forward_result)
    return result_future
