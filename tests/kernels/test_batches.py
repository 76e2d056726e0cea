"""What a Python kernel receives, whether the core or NumPy gathers it."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import icudo_rs as ic

WIDE = np.random.default_rng(0).normal(size=(300, 40))
TABLES = {
    "one column": WIDE[:, 0].copy(),
    "a column vector": WIDE[:, :1].copy(),
    "float32": WIDE[:, :3].astype(np.float32),
    "the widest that the core gathers": WIDE[:, :16].copy(),
    "wider": WIDE[:, :17].copy(),
    "strided": WIDE[::2, 1:9:3],
    "Fortran order": np.asfortranarray(WIDE[:, :4]),
    "byte-swapped": WIDE[:, :2].astype(WIDE.dtype.newbyteorder()),
    "integers": (100 * WIDE[:, :2]).astype(np.int32),
}
OPTIONS = {"m": 20_000, "design": "random", "rng": 0}


def record_arguments(sample, **kernel_options):
    """Return each slot's batches. They are not copied, so a reused buffer would corrupt them."""
    calls = []

    def record_call(a, b):
        calls.append((a, b))
        return np.zeros(len(a[0] if isinstance(a, tuple) else a))

    ic.incomplete(ic.Kernel(record_call, 2, **kernel_options), sample, **OPTIONS)
    assert len(calls) > 1
    return zip(*calls, strict=True)


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("dtype", [float, None])
def test_batches_hold_the_rows_that_were_drawn(table, dtype):
    indices = ic.draw(table, order=2, **OPTIONS).indices
    for batches, rows in zip(record_arguments(table, dtype=dtype), indices.T, strict=True):
        assert_array_equal(np.concatenate(batches), table[rows])
        assert batches[0].dtype.type is np.dtype(dtype or table.dtype).type


def test_arrays_of_mixed_dtypes_stay_aligned():
    numbers, matrices = np.arange(300), WIDE[:, :6].reshape(-1, 2, 3)
    arrays = WIDE[:, 0], numbers.astype(str), TABLES["float32"], WIDE, numbers, matrices
    indices = ic.draw(ic.Sample(*arrays), order=2, **OPTIONS).indices
    for batches, rows in zip(record_arguments(ic.Sample(*arrays)), indices.T, strict=True):
        for array, array_batches in zip(arrays, zip(*batches, strict=True), strict=True):
            assert_array_equal(np.concatenate(array_batches), array[rows])


def compute_distance(a, b):
    return abs(a - b)


class Distance:
    def compute_distance(self, a, b):
        return abs(a - b)


SIGNATURES = {
    "a default": lambda a, b, scale=1: scale * compute_distance(a, b),
    "a keyword default": lambda a, b, *, scale=1: scale * compute_distance(a, b),
    "positional only": lambda a, b, /: compute_distance(a, b),
    "variadic arguments": lambda a, b, *rest, **named: compute_distance(a, b),
    "partial": functools.partial(lambda scale, a, b: scale * compute_distance(a, b), 1),
    "partial by keyword": functools.partial(
        lambda a, b, scale: scale * compute_distance(a, b), scale=1
    ),
    "wrapped": functools.wraps(compute_distance)(lambda *slots: compute_distance(*slots)),
    "method": Distance().compute_distance,
}


@pytest.mark.parametrize("function", SIGNATURES.values(), ids=SIGNATURES)
def test_the_order_is_read_from_any_signature(function):
    assert ic.complete(function, [0, 1, 5]) == pytest.approx(10 / 3)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b, *, scale: a,
        functools.partial(compute_distance, 1),
        functools.partial(compute_distance, b=1),
        functools.wraps(compute_distance)(lambda a: a),
    ],
)
def test_incompatible_signature_is_rejected(function):
    with pytest.raises(TypeError, match="one parameter for each slot"):
        ic.Kernel(function, 2)
