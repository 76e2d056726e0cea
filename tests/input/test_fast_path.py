"""The fast path must give the same `Rows` as the general path, and accept no invalid input."""

import dataclasses
import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from icudo_rs._input import fast_path as plain
from icudo_rs._input import read

X = np.random.default_rng(0).normal(size=12)
INTEGERS = np.array([5, -1, 2**62, 0, 5, 1] * 2)
ARRAYS = [
    X,
    X[:7],
    X[:0],
    X[::-1],
    X.reshape(12, 1),
    X.reshape(6, 2),
    X.reshape(2, 6).T,
    X.reshape(3, 2, 2),
    np.array(1.0),
    np.r_[X[1:], np.nan],
    np.r_[X[1:], np.inf],
    X.astype(np.float32),
    X.astype(X.dtype.newbyteorder()),
    np.frombuffer(b" " + X.tobytes(), offset=1),
    np.ma.masked_less(X, 0),
    X > 0,
    X < 9,
    INTEGERS,
    INTEGERS % 2,
    INTEGERS[::-1],
    INTEGERS.astype(INTEGERS.dtype.newbyteorder()),
    np.frombuffer(b" " + INTEGERS.tobytes(), np.int64, offset=1),
    np.ma.masked_less(INTEGERS, 0),
]
PAIRS = list(itertools.product(ARRAYS, repeat=2))


@pytest.fixture(autouse=True)
def _disable_fast_path(monkeypatch):
    monkeypatch.setattr(read, "try_read_samples", lambda *_: None)
    monkeypatch.setattr(read, "try_read_arguments", lambda *_: None)


def assert_same_rows(fast, general):
    for actual, expected in zip(fast, general, strict=True):
        for field in dataclasses.fields(actual):
            a, b = getattr(actual, field.name), getattr(expected, field.name)
            if not (isinstance(a, tuple) and a and isinstance(a[0], np.ndarray)):
                assert a == b
                continue
            for actual_array, expected_array in zip(a, b, strict=True):
                assert_array_equal(actual_array, expected_array, strict=True)
                assert (
                    type(actual_array) is np.ndarray
                    and actual_array.flags.c_contiguous
                    and actual_array.flags.aligned
                )


@pytest.mark.parametrize("ranked", [False, True])
def test_fast_path_matches_read_samples(ranked):
    accepted = [(pair, rows) for pair in PAIRS if (rows := plain.try_read_samples(pair, "ab"))]
    assert len(accepted) == 4**2
    for pair, rows in accepted:
        assert_same_rows(rows, read.read_samples(pair, "raise", "ab", ranked=ranked))


@pytest.mark.parametrize("kind", ["points", "number", "rank", "label", "flag"])
def test_fast_path_matches_read_arguments(kind):
    calls = [([{"a": a}, {"b": b}], [kind]) for a, b in PAIRS]
    calls += [([{"a": a, "b": b}], [kind, "number"]) for a, b in PAIRS]
    accepted = [(call, rows) for call in calls if (rows := plain.try_read_arguments(*call))]
    assert accepted
    for call, rows in accepted:
        assert_same_rows(rows, read.read_arguments(*call, "raise"))
