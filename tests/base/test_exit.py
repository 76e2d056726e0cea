"""Python exits cleanly while daemon threads are inside calls."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

SCRIPT = """
import os, sys, threading, time
import numpy as np, icudo_rs as ic

x = np.random.default_rng(0).normal(size=300_000)
inside = threading.Event()

def compute_distance(a, b):
    inside.set()
    return abs(a - b)

def sleep_in_kernel(a, b):
    inside.set()
    time.sleep(0.01)
    return a - b

def call_nested(a, b):
    return ic.complete(compute_distance, x) + a

def advance(self, evaluations):
    # The core calls this as it waits. Sleeping gives up the GIL, as drawing a bar does.
    inside.set()
    time.sleep(0.01)

def work():
    while True:
        {call}

class SlowFinalizer:
    # The daemon thread gets time to ask for the GIL after Python has begun to exit.
    def __del__(self, sleep=time.sleep):
        sleep(0.15)

if {patches_advance}:
    from icudo_rs._base.runtime import Runtime
    Runtime.advance = advance
sys.modules["slow_finalizer"] = SlowFinalizer()
threading.Thread(target=work, daemon=True).start()
assert inside.wait(100)
time.sleep({delay})
"""

NATIVE = {
    "built-in kernel": "ic.incomplete(ic.kernels.symmetry(), x, m=2**40, rng=0, workers=2)",
    "sorting": "ic.stats.kendall_tau(x, -x, workers=2)",
    "brief tiles": "ic.stats.mean_distance(x[:60].reshape(-1, 3))",
    "tiles": "ic.stats.mean_distance(x.reshape(-1, 3), efficiency=1, workers=2)",
    "compiled kernel": "ic.complete(ic.Kernel.compiled(lambda a, b: a * b, 2), x, workers=2)",
}


def assert_clean_exit(call, patches_advance, delay=0.0):
    script = SCRIPT.format(call=call, patches_advance=patches_advance, delay=delay)
    process = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert (process.returncode, process.stderr) == (0, "")


@pytest.mark.parametrize("kernel", ["compute_distance", "sleep_in_kernel", "call_nested"])
def test_inside_a_python_kernel(kernel):
    assert_clean_exit(f"ic.complete({kernel}, x, workers=2)", patches_advance=False)


@pytest.mark.parametrize("name", NATIVE)
def test_while_native_work_reports_its_progress(name):
    if name == "compiled kernel" and not find_spec("numba"):
        pytest.skip("needs numba")
    assert_clean_exit(NATIVE[name], patches_advance=True)


def test_while_waiting_for_native_work():
    assert_clean_exit(NATIVE["tiles"], patches_advance=True, delay=0.03)
