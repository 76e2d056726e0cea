"""Timing, and the rows of the results tables."""

import math
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import usable_cores

HEADER = "| Case | Ours | Rival | Rival's | Ratio | Target | Met |\n|---|--:|---|--:|--:|--:|---|"


@dataclass(frozen=True)
class Row:
    """One comparison. Lower is better, and `target` is the minimum of `theirs / ours`."""

    case: str
    ours: float
    rival: str
    theirs: float
    target: float | None = None
    unit: str = "s"

    def __str__(self) -> str:
        ratio = self.theirs / self.ours
        verdict = (
            "|"
            if self.target is None
            else f"{self.target:.3g}× | {'yes' if ratio >= self.target else '**no**'}"
        )
        return (
            f"| {self.case} | {self._format_amount(self.ours)} | {self.rival} "
            f"| {self._format_amount(self.theirs)} | {_format_number(ratio)}× | {verdict} |"
        )

    def _format_amount(self, amount: float) -> str:
        if self.unit == "s" and amount < 1:
            return f"{_format_number(amount * 1e3)} ms"
        return f"{_format_number(amount)} {self.unit}"


def _format_number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def measure_min_times(*calls: Callable[[], object], seconds: float = 2.0) -> list[float]:
    """Return each call's minimum time. Calls are interleaved, so that all see the same noise.

    Each runs at least twice, which excludes compilation, and for about `seconds` in total.
    """
    best, total_seconds = [math.inf] * len(calls), [0.0] * len(calls)
    for repetition in range(200):
        for index, call in enumerate(calls):
            if repetition < 2 or total_seconds[index] < seconds:
                start = time.perf_counter()
                call()
                elapsed = time.perf_counter() - start
                best[index] = min(best[index], elapsed)
                total_seconds[index] += elapsed
    return best


def get_peak_bytes() -> int:
    """Return this process's peak resident memory."""
    if sys.platform != "linux":
        import resource  # Windows lacks it, and most benchmarks do without.

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux `ru_maxrss` starts from the peak of the parent.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def run_in_subprocess(code: str) -> float:
    """Run `code` in a new interpreter, and return the number that it prints."""
    command = [sys.executable, "-c", code]
    # An installed package has its bytecode cached.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    return float(subprocess.run(command, check=True, capture_output=True, env=environment).stdout)


def describe_machine() -> str:
    """Return one sentence on the hardware and the versions."""
    info = Path("/proc/cpuinfo")
    model_match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model_match[1] if model_match else platform.processor()}, {usable_cores()} cores, "
        f"SIMD level `{_core.simd_level()}`; {platform.system()}, "
        f"Python {platform.python_version()}, NumPy {np.__version__}."
    )
