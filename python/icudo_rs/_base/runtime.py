"""The threads, executor and progress bar of one call."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.cores import count_machine_cores
from icudo_rs._base.cores import count_usable_cores as usable_cores
from icudo_rs._base.thread_bound import ThreadBound, get_enclosing_bound
from icudo_rs._base.types import Floats

_PROGRESS_DELAY_SECONDS = 2.0

# The running calls that may show a progress bar, oldest first. With progress=None only the oldest
# shows one, so that concurrent and nested calls do not overwrite each other's bars.
_active_runtimes: list[Runtime] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_active_runtimes.clear)


def _validate_executor(executor: Any) -> Any:
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor or a Dask client, not "
            f"{type(executor).__name__}; for a number of threads, use workers"
        )
    from icudo_rs._base.cluster import get_dask_client, get_loaded_class

    if isinstance(
        executor, get_loaded_class("concurrent.futures.interpreter", "InterpreterPoolExecutor")
    ):
        raise TypeError(
            "executor cannot be an InterpreterPoolExecutor, because NumPy and icudo_rs cannot be "
            "imported in a subinterpreter; use a ProcessPoolExecutor or a ThreadPoolExecutor"
        )
    if (client := get_dask_client(executor)) and client.asynchronous:
        raise ValueError("executor must be a Dask client made with asynchronous=False")
    return executor


def _is_notebook() -> bool:
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and hasattr(get_shell(), "kernel")


def _is_interactive() -> bool:
    try:
        return _is_notebook() or sys.stderr.isatty()
    except AttributeError, ValueError:  # There is no stderr, or it is closed.
        return False


def _create_progress_bar(completed: int, total: int | None, unit: str, leave: bool) -> Any:
    from importlib.util import find_spec

    if _is_notebook() and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    return tqdm(
        desc="icudo",
        initial=completed,
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        miniters=0,
        leave=leave,
        dynamic_ncols=True,
    )


class Runtime:
    """The options `workers`, `progress` and `executor`, for the duration of a `with` block.

    Within the block, `workers` also bounds BLAS and OpenMP.
    """

    # What `add_expected_work` and `advance` count.
    unit = "tuples"

    def __init__(
        self, workers: int | None = None, progress: bool | None = None, executor: Any = None
    ) -> None:
        self.requested_workers = (
            None
            if workers is None
            else checks.parse_integer(workers, "workers", 1, checks.MAX_WORKERS)
        )
        self.workers = self.requested_workers or min(usable_cores(), get_enclosing_bound())
        self.progress = None if progress is None else checks.parse_flag(progress, "progress")
        self.executor = None if executor is None else _validate_executor(executor)
        self._expected = self._completed = 0
        # The time at which the progress bar appears, or None if it never will.
        self._bar_deadline: float | None = None
        self._bar: Any = None
        self._cleanup: ExitStack | None = None
        self._bound: ThreadBound | None = None

    def __reduce__(self) -> tuple[type[Runtime], tuple[int, bool]]:
        # A copy in another process is one of many tasks, so it has one thread and no progress bar.
        return Runtime, (1, False)

    def __enter__(self) -> Self:
        # A call that may use every core needs no bound, which saves time.
        if self.workers < count_machine_cores():
            self._bound = ThreadBound(self.workers).__enter__()
        if self.progress is not False:
            delay = 0 if self.progress else _PROGRESS_DELAY_SECONDS
            self._bar_deadline = time.monotonic() + delay
            _active_runtimes.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bound is not None:
            self._bound.__exit__()
        if self.progress and self._bar_deadline is not None and exception[0] is None:
            self._update_bar()
        self._bar_deadline = None
        if self in _active_runtimes:
            _active_runtimes.remove(self)
        cleanup, self._cleanup = self._cleanup, None
        if cleanup is not None:
            cleanup.close()

    def register_cleanup(self, callback: Callable[[], object]) -> None:
        """Call `callback` when the `with` block ends, however it ends."""
        if self._cleanup is None:
            self._cleanup = ExitStack()
        self._cleanup.callback(callback)

    def matmul(self, a: Floats, b: Floats) -> Floats:
        """Return `a @ b` for vectors and matrices, bit-identical for any number of workers."""
        if b.ndim == 1:
            return np.asarray(np.einsum("...i,i", a, b))
        left, transposed = np.ascontiguousarray(a).reshape(-1, len(b)), b.flags.f_contiguous
        right = np.ascontiguousarray(b.T if transposed else b)
        return _core.matmul(left, right, transposed, self).reshape(*a.shape[:-1], -1)

    def add_expected_work(self, evaluations: int) -> None:
        """Add `evaluations` to the progress bar's total."""
        self._expected += evaluations

    def advance(self, evaluations: int) -> None:
        """Record `evaluations` as completed, and limit the threads of newly loaded libraries.

        It also updates the progress bar. The core calls it about twenty times a second.
        """
        self._completed += evaluations
        if self._bound is not None:
            self._bound.include_new_libraries()
        if self._bar_deadline is not None and time.monotonic() >= self._bar_deadline:
            self._update_bar()

    def _update_bar(self) -> None:
        total = max(self._expected, self._completed) if self._expected else None
        if self._bar is None:
            if not self.progress and _active_runtimes[:1] != [self]:
                return
            if not self.progress and not _is_interactive():
                self._bar_deadline = None
                return
            self._bar = _create_progress_bar(
                self._completed, total, self.unit, leave=bool(self.progress)
            )
            self.register_cleanup(self._bar.close)
        self._bar.total = total
        self._bar.update(self._completed - self._bar.n)
