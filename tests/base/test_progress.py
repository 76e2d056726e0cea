"""When the progress bar is shown. The clock is mocked, so no test sleeps."""

import io
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs._base import runtime as _runtime

X = np.arange(2000.0)


class FakeStderr(io.StringIO):
    terminal = True

    def isatty(self):
        return self.terminal


@pytest.fixture
def capture_progress(monkeypatch):
    """Return a function that runs a call whose kernel takes `seconds`, and returns its stderr."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(_runtime, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def run(seconds, terminal, callback=lambda clock: None, **options):
        stderr, end = FakeStderr(), clock.now + seconds
        stderr.terminal = terminal
        monkeypatch.setattr(sys, "stderr", stderr)

        def kernel(a, b):
            clock.now = max(clock.now, end)
            callback(clock)
            return a - b

        ic.incomplete(kernel, X, m=100_000, rng=0, **options)
        return stderr.getvalue()

    return run


@pytest.mark.parametrize(
    ("seconds", "terminal", "progress", "is_shown"),
    [
        (1.9, True, None, False),
        (2.1, True, None, True),
        (60, False, None, False),
        (0, False, True, True),
        (60, True, False, False),
    ],
)
def test_bar_is_shown_only_for_long_interactive_calls(
    capture_progress, seconds, terminal, progress, is_shown
):
    output = capture_progress(seconds, terminal, progress=progress)
    assert "tuples" in output if is_shown else output == ""


def test_requested_bar_ends_at_100_percent(capture_progress):
    assert "100%" in capture_progress(0, False, progress=True).split("\r")[-1]


def test_notebook_is_interactive(capture_progress, monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert "tuples" in capture_progress(3, False)


def test_only_the_outermost_call_shows_a_bar(capture_progress, monkeypatch):
    totals, create_bar = [], _runtime._create_progress_bar
    monkeypatch.setattr(
        _runtime, "_create_progress_bar", lambda *a, **k: totals.append(a[1]) or create_bar(*a, **k)
    )

    def callback(clock):
        def advance_clock(a, b):
            clock.now += 5
            return a * b

        ic.complete(advance_clock, [1, 2, 3])

    capture_progress(0, True, callback)
    assert len(totals) == 1
    assert totals[0] > 1000


def test_bar_is_shown_after_failed_call(capture_progress):
    with pytest.raises(ZeroDivisionError):
        capture_progress(3, True, lambda clock: 1 / 0)
    assert "tuples" in capture_progress(3, True)


def test_a_pickled_runtime_is_silent_and_serial():
    copy = pickle.loads(pickle.dumps(_runtime.Runtime(4, True)))
    assert (copy.workers, copy.progress, copy.executor) == (1, False, None)
