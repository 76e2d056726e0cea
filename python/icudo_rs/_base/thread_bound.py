"""Limits the threads of BLAS, OpenMP and nested calls for the duration of a call."""

import os
import sys
from collections.abc import Callable
from threading import RLock, local
from typing import Any, Self

import threadpoolctl

from icudo_rs._base.cores import THREADPOOL_API, count_machine_cores

# A library's path, and the getter and setter of its thread count.
type _Library = tuple[str, Callable[[], int | None], Callable[[int], object]]


class _ActiveBounds:
    """The bounds in force on a set of libraries. The lowest applies; the last to exit restores."""

    def __init__(self) -> None:
        self.active: list[ThreadBound] = []
        # For each lowered library, by path: its original and its applied thread count.
        self._lowered: dict[str, tuple[int, int]] = {}

    def apply(self, libraries: list[_Library]) -> None:
        """Set each library to the lowest active bound, never above its original thread count."""
        if not (self.active or self._lowered):
            return
        limit = min([bound.threads for bound in self.active]) if self.active else sys.maxsize
        for path, get_threads, set_threads in libraries:
            current = get_threads() or 1
            original, applied = self._lowered.pop(path, (current, current))
            if current != applied:  # Other code has changed it since.
                original = current
            if limit < original:
                self._lowered[path] = original, limit
            if min(limit, original) != current:
                set_threads(min(limit, original))


class _ThreadState(local):
    def __init__(self) -> None:
        self.bounds = _ActiveBounds()


class _LoadedLibraries:
    """The loaded libraries, split by whether their limit is process-wide or per-thread."""

    def __init__(self) -> None:
        self.shared: list[_Library] = []
        self.per_thread: list[_Library] = []
        self.module_count = 0

    def refresh(self) -> None:
        module_count = len(sys.modules)
        controllers = threadpoolctl.ThreadpoolController().lib_controllers
        external = [c for c in controllers if c.user_api != THREADPOOL_API]
        self.shared = [_wrap_controller(c) for c in external if not _is_per_thread(c)]
        self.per_thread = [_wrap_controller(c) for c in external if _is_per_thread(c)]
        self.module_count = module_count


def _wrap_controller(controller: Any) -> _Library:
    # For OpenBLAS the public setter obeys only the first thread that used it, and the call that
    # ends last may be on another.
    setter = getattr(controller, "_real_set_num_threads", controller.set_num_threads)
    return controller.filepath, controller.get_num_threads, setter


def _is_per_thread(controller: Any) -> bool:
    if controller.internal_api == "openblas":
        return bool(controller.threading_layer == "openmp")
    return controller.internal_api in ("mkl", "openmp") and controller.prefix != "vcomp"


_libraries, _process, _thread, _lock = _LoadedLibraries(), _ActiveBounds(), _ThreadState(), RLock()


class ThreadBound:
    """A `with` block in which no library that is loaded uses more than `threads` threads."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def __enter__(self) -> Self:
        self.include_new_libraries()
        with _lock:
            for bounds, libraries in _get_scopes():
                bounds.active.append(self)
                bounds.apply(libraries)
        return self

    def include_new_libraries(self) -> None:
        # The search takes milliseconds, and only an import is likely to load another library.
        if _libraries.module_count != len(sys.modules):
            _libraries.refresh()
            with _lock:
                for bounds, libraries in _get_scopes():
                    bounds.apply(libraries)

    def __exit__(self, *exception: object) -> None:
        with _lock:
            for bounds, libraries in _get_scopes():
                if self in bounds.active:
                    bounds.active.remove(self)
                bounds.apply(libraries)


def _get_scopes() -> tuple[tuple[_ActiveBounds, list[_Library]], ...]:
    return (_process, _libraries.shared), (_thread.bounds, _libraries.per_thread)


def get_enclosing_bound() -> int:
    """Return the thread limit of the innermost call or task on this thread."""
    active = _thread.bounds.active
    return active[-1].threads if active else count_machine_cores()


def _reset_after_fork() -> None:
    """Clear all bounds in a forked child, where the parent's `with` blocks never exit."""
    global _lock
    _lock = RLock()
    for bounds, libraries in _get_scopes():
        bounds.active.clear()
        bounds.apply(libraries)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
