"""The default thread count, from CPU affinity, cgroup quotas, the environment and threadpoolctl.

The package imports this module eagerly to register with threadpoolctl. Registering at the first
call would be too late for a `threadpool_limits` block around that call.
"""

import os
from collections.abc import Iterator
from functools import cache
from threading import Thread, current_thread

import threadpoolctl

from icudo_rs import _core

THREADPOOL_API = "icudo_rs"
_CORE_PATH = os.path.realpath(_core.__file__)

# Limits are keyed by the thread that set them. With one global value, overlapping blocks in several
# threads would restore each other's limits, and leave one in force.
_limits: dict[Thread, int] = {}


def count_usable_cores() -> int:
    """Return the default `workers`. A threadpoolctl limit overrides `OMP_NUM_THREADS`."""
    limit = _get_threadpool_limit() or _read_omp_num_threads() or count_machine_cores()
    return min(_count_allowed_cores(), limit)


def _count_default_cores() -> int:
    """Return the value of `count_usable_cores` when threadpoolctl sets no limit."""
    return min(_count_allowed_cores(), _read_omp_num_threads() or count_machine_cores())


@cache
def count_machine_cores() -> int:
    return os.cpu_count() or 1


def _count_allowed_cores() -> int:
    return min(os.process_cpu_count() or 1, _get_process_quota())


def _read_omp_num_threads() -> int | None:
    setting = os.environ.get("OMP_NUM_THREADS")
    if setting is None:
        return None
    # A list has one entry per nesting level. OpenMP also ignores non-numeric values.
    outermost = setting.partition(",")[0].strip()
    return int(outermost) if outermost.isdecimal() else None


@cache
def _get_process_quota() -> int:
    return read_cpu_quota("/proc/self") or count_machine_cores()


def read_cpu_quota(proc_directory: str) -> int | None:
    """Return the CPU quota in cores, rounded up, of the process at `proc_directory`, or None."""
    quotas = map(_read_cgroup_quota, _iter_cgroup_directories(proc_directory))
    return min(filter(None, quotas), default=None)


def _iter_cgroup_directories(proc_directory: str) -> Iterator[str]:
    """Yield the directories of the process's CPU cgroups and their ancestors, which all apply."""
    groups = {}
    for line in _read_file(f"{proc_directory}/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if path and (not controllers or "cpu" in controllers.split(",")):
            groups["cgroup" if controllers else "cgroup2"] = path
    for line in _read_file(f"{proc_directory}/mountinfo").splitlines():
        mount, separator, filesystem = line.partition(" - cgroup")
        if not separator:
            continue
        fs_type, *_, options = f"cgroup{filesystem}".split(" ")
        if fs_type not in groups or (fs_type == "cgroup" and "cpu" not in options.split(",")):
            continue
        # A container often mounts only its own subtree.
        root, directory = (_unescape_mount_field(field) for field in mount.split(" ")[3:5])
        components = os.path.relpath(groups[fs_type], root).split("/")
        yield directory
        for component in [] if ".." in components else components:
            directory = f"{directory}/{component}"
            yield directory


def _unescape_mount_field(field: str) -> str:
    return field.replace("\\040", " ").replace("\\134", "\\")


def _read_cgroup_quota(directory: str) -> int | None:
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    text = " ".join(_read_file(f"{directory}/{name}") for name in names)
    try:
        quota, period = map(int, text.split())
    except ValueError:  # The files are missing, or the quota is "max".
        return None
    return -(-quota // period) if quota > 0 and period > 0 else None


def _read_file(path: str) -> str:
    """Return the file's text, or an empty string if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


class _NoLimit(int):
    """Marks the default thread count, so that restoring it on block exit removes the limit."""

    def __reduce__(self) -> tuple[type[int], tuple[int]]:
        return int, (int(self),)


def _get_threadpool_limit() -> int | None:
    """Return this thread's limit, or else the lowest limit of any live thread, or None."""
    if not _limits:
        return None
    live_limits = (count for thread, count in _limits.copy().items() if thread.is_alive())
    return _limits.get(current_thread()) or min(live_limits, default=None)


class _Controller(threadpoolctl.LibController):  # type: ignore[misc]
    user_api = internal_api = THREADPOOL_API
    filename_prefixes = (os.path.basename(_CORE_PATH).lower(),)
    check_symbols = ("PyInit__core",)

    def set_additional_attributes(self) -> None:
        # Other packages also have a `_core`. With no symbols, threadpoolctl skips theirs.
        if self.filepath != _CORE_PATH:
            self.dynlib = None

    def get_num_threads(self) -> int:
        return _limits.get(current_thread()) or _NoLimit(_count_default_cores())

    def set_num_threads(self, num_threads: int) -> None:
        if isinstance(num_threads, _NoLimit) or num_threads < 1:
            _limits.pop(current_thread(), None)
        else:
            _limits[current_thread()] = int(num_threads)

    def get_version(self) -> str:
        return _core.__version__


threadpoolctl.register(_Controller)
