"""Runs tasks on a `concurrent.futures` executor or a Dask client."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

from icudo_rs._base import cluster
from icudo_rs._base.cores import count_usable_cores
from icudo_rs._base.serialization import ReadOnlyPayload, SerializedPayload
from icudo_rs._base.thread_bound import ThreadBound

# Pending tasks per executor thread: enough to hide latency, few enough to cancel quickly.
_PENDING_PER_THREAD = 4
# The maximum number of times the data are resent after all workers that held them were lost.
_MAX_RESENDS = 3
# After this timeout, a dummy task makes the cluster provide a worker.
_SCATTER_TIMEOUT_SECONDS = 5


def count_executor_threads(executor: Any) -> int:
    """Return the task concurrency of an executor other than a Dask client."""
    return int(getattr(executor, "_max_workers", None) or count_usable_cores())


def _run_task(call: SerializedPayload, shared: SerializedPayload) -> SerializedPayload:
    """Run the (function, arguments) in `call`, with the contents of `shared` as first argument."""
    function, arguments = call.open()
    contents = shared.open()
    # An executor already runs one task per core.
    with ThreadBound(1):
        return SerializedPayload(function(contents, *arguments))


class _PayloadMissingError(Exception):
    """This worker process has not received the shared payload."""


# In a worker process: the latest shared payload, keyed by its token.
_payload_cache: dict[str, SerializedPayload] = {}


def _run_task_in_pool(
    call: SerializedPayload, token: str, payload: SerializedPayload | None
) -> SerializedPayload:
    if token not in _payload_cache:
        if payload is None:
            raise _PayloadMissingError
        _payload_cache.clear()
        _payload_cache[token] = SerializedPayload(payload.open())
    return _run_task(call, _payload_cache[token])


class TaskRunner:
    """Runs tasks on `executor`, passing each the same `shared` object.

    This base class sends the object with every task, which is free within one process.
    """

    def __init__(self, executor: Any, shared: object) -> None:
        self.executor = executor
        self.payload = ReadOnlyPayload(shared)

    def count_threads(self) -> int:
        """Return how many tasks can run concurrently."""
        return count_executor_threads(self.executor)

    def map[Result](
        self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """Yield `function(shared, *task)` in the order of the tasks.

        Work that has not begun is cancelled when the iterator fails or is dropped.
        """
        calls = (SerializedPayload((function, task)) for task in tasks)
        window, finished = _PENDING_PER_THREAD * self.count_threads(), 0
        pending: deque[tuple[SerializedPayload, Any]] = deque()
        try:
            while True:
                for call in islice(calls, max(window - len(pending), 0)):
                    pending.append((call, self.submit(call)))
                if not pending:
                    return
                call, future = pending[0]
                try:
                    result = future.result()
                except Exception as error:
                    retry = self.resubmit(error, call, future)
                    if retry is None:
                        raise
                    pending[0] = (call, retry)
                    continue
                pending.popleft()
                finished += 1
                if finished >= window:  # A cluster may have grown.
                    window, finished = _PENDING_PER_THREAD * self.count_threads(), 0
                yield result.open()
        finally:
            self.cancel([future for _, future in pending])

    def submit(self, call: SerializedPayload) -> Any:
        return self.executor.submit(_run_task, call, self.payload)

    def resubmit(self, error: BaseException, call: SerializedPayload, future: Any) -> Any:
        """Return a new future if the task failed because its payload was missing, else None."""
        return None

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.cancel()

    def close(self) -> None:
        pass


class _ProcessPoolRunner(TaskRunner):
    """Sends the payload with the first tasks, and later only to a process that lacks it."""

    def __init__(self, executor: Any, shared: object) -> None:
        super().__init__(executor, shared)
        self.payload.serialize()
        self._token = os.urandom(16).hex()
        self._eager_sends_left = self.count_threads()

    def submit(self, call: SerializedPayload) -> Any:
        self._eager_sends_left -= 1
        return self._submit(call, self.payload if self._eager_sends_left >= 0 else None)

    def resubmit(self, error: BaseException, call: SerializedPayload, future: Any) -> Any:
        return self._submit(call, self.payload) if isinstance(error, _PayloadMissingError) else None

    def _submit(self, call: SerializedPayload, payload: SerializedPayload | None) -> Any:
        return self.executor.submit(_run_task_in_pool, call, self._token, payload)


class _DaskRunner(TaskRunner):
    """Broadcasts the payload to the Dask workers once. Tasks hold only a reference to it."""

    def __init__(self, executor: Any, shared: object) -> None:
        super().__init__(executor, shared)
        self.payload.serialize()
        self._scattered: Any = None
        self._dependent_keys: set[str] = set()
        self._send_count = 0
        self._cleanup = ExitStack()
        self._cleanup.enter_context(cluster.release_worker_thread())

    def count_threads(self) -> int:
        return cluster.count_cluster_threads(self.executor)

    def submit(self, call: SerializedPayload) -> Any:
        while True:
            while self._scattered is None or self._scattered.status != "finished":
                self._send_payload()
            try:
                future = self.executor.submit(_run_task, call, self._scattered, pure=False)
            except CancelledError:
                self._scattered = None
            else:
                self._dependent_keys.add(future.key)
                return future

    def resubmit(self, error: BaseException, call: SerializedPayload, future: Any) -> Any:
        if not isinstance(error, CancelledError) or self.executor.status != "running":
            return None
        if future.key in self._dependent_keys:
            with suppress(CancelledError):
                if any(self.executor.who_has([self._scattered]).values()):
                    return None  # The task itself was cancelled.
            self._scattered = None
        return self.submit(call)

    def _send_payload(self) -> None:
        if self._send_count > _MAX_RESENDS:
            raise RuntimeError(
                "executor keeps losing the workers that hold the data; see their logs, and check "
                "that each has memory for three times the data"
            )
        self._send_count += 1
        self._dependent_keys.clear()
        # A worker may be lost during the transfer too.
        with suppress(sys.modules["distributed.comm"].CommClosedError, ConnectionError):
            self._scattered = self._scatter_payload()

    def _scatter_payload(self) -> Any:
        if not self.executor.nthreads():
            cluster.wait_for_worker(self.executor)
        while True:
            with suppress(TimeoutError):
                return self.executor.scatter(
                    [self.payload], broadcast=True, hash=False, timeout=_SCATTER_TIMEOUT_SECONDS
                )[0]
            # The workers have all been retired or paused since.
            cluster.wait_for_worker(self.executor)

    def cancel(self, futures: Sequence[Any]) -> None:
        # Releasing does not wait for the scheduler, as cancelling would.
        for future in futures:
            future.release()

    def close(self) -> None:
        with self._cleanup:
            if self._scattered is not None:
                self._scattered.release()


def make_task_runner(executor: Any, shared: object) -> TaskRunner:
    """Return the task runner that suits the type of `executor`."""
    if client := cluster.get_dask_client(executor):
        return _DaskRunner(client, shared)
    if isinstance(
        executor, cluster.get_loaded_class("concurrent.futures.process", "ProcessPoolExecutor")
    ):
        return _ProcessPoolRunner(executor, shared)
    return TaskRunner(executor, shared)
