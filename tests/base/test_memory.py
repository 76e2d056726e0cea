"""Running out of memory raises `MemoryError`, and wide rows need memory in proportion to size."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

if sys.platform != "linux":
    pytest.skip("needs /proc and a limit on the address space", allow_module_level=True)

from tests.base.memory_calls import FAMILIES

# These stop glibc from caching freed memory, which would let allocations evade the limit.
ENVIRONMENT = {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": "16384",
    "MALLOC_TOP_PAD_": "0",
    "MALLOC_TRIM_THRESHOLD_": "0",
    "OPENBLAS_NUM_THREADS": "1",
}


def run_in_child(*call):
    process = subprocess.run(
        [sys.executable, "-m", "tests.base.memory_calls", json.dumps(call)],
        cwd=Path(__file__).parents[2],
        env=os.environ | ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


def filter_core_errors(messages):
    return [message for message in messages if message.startswith("not enough memory")]


@pytest.mark.parametrize("family", FAMILIES)
def test_out_of_memory_raises_and_recovers(family):
    assert filter_core_errors(run_in_child("sweep_family", family))


def test_threads_that_cannot_start_raise_memory_error():
    assert filter_core_errors(run_in_child("sweep_new_threads"))


def test_a_smaller_call_works_under_the_same_limit():
    assert filter_core_errors(run_in_child("run_small_after_large"))


def test_wide_rows_take_memory_in_proportion():
    peaks = run_in_child("measure_wide_peaks", 4, 2**17)
    assert {name: peak for name, peak in peaks.items() if peak > 10} == {}
