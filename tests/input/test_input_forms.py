"""Every form of input, through every public function, against a clean float64 array."""

import inspect
import tempfile
from functools import cache

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import icudo_rs as ic
from tests.public_calls import CALLS, generate_columns, get_column_names, run_call

CLEAN = generate_columns()
# Functions of two independent samples, which drop missing rows from each separately.
TWO_SAMPLE_CALLS = {"vus", "mmd_squared", "energy_distance", "two_sample_test"}


class Tensor:
    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values


def to_read_only(a):
    a = a.copy()
    a.setflags(write=False)
    return a


def to_memmap(a):
    with tempfile.TemporaryFile() as file:
        file.write(a.tobytes())
        file.flush()
        return np.memmap(file, a.dtype, "r", shape=a.shape)


def to_unaligned(a):
    return np.frombuffer(b"\0" + a.tobytes(), a.dtype, offset=1).reshape(a.shape)


def to_pandas(a, dtype=None):
    container = (pd.Series if a.ndim == 1 else pd.DataFrame)(a, index=np.arange(len(a))[::-1])
    return container if dtype is None else container.astype(dtype)


def to_polars(a, dtype):
    return (pl.Series(a) if a.ndim == 1 else pl.DataFrame(a)).fill_nan(None).cast(dtype)


def to_arrow(a):
    if a.ndim == 2:
        return pa.table({str(index): to_arrow(column) for index, column in enumerate(a.T)})
    return pa.chunked_array([pa.array(half, from_pandas=True) for half in (a[:7], a[7:])])


# These convert NaN to the container's missing-value marker.
NULLABLE = {
    "float64": lambda a: a,
    "list": lambda a: np.where(np.isnan(a), None, a).tolist(),
    "masked": lambda a: np.ma.array(np.nan_to_num(a).astype(int), mask=np.isnan(a)),
    "pandas Int64": lambda a: to_pandas(a, "Int64"),
    "pandas Float64": lambda a: to_pandas(a, "Float64"),
    "pandas Arrow": lambda a: to_pandas(a, "double[pyarrow]"),
    "pandas category": lambda a: to_pandas(a, "category"),
    "polars": lambda a: to_polars(a, pl.Float64),
    "polars integers": lambda a: to_polars(a, pl.UInt16),
    "pyarrow": to_arrow,
}
FORMS = NULLABLE | {
    **{
        dtype: lambda a, dtype=dtype: a.astype(dtype)
        for dtype in (
            "int8",
            "uint8",
            "int64",
            "uint64",
            "float16",
            "float32",
            "longdouble",
            "object",
        )
    },
    "bfloat16": lambda a: a.astype(ml_dtypes.bfloat16),
    "big-endian floats": lambda a: a.astype(">f8"),
    "big-endian integers": lambda a: a.astype(">i4"),
    "booleans": lambda a: a.astype(bool) if a.max() == 1 else a,
    "Fortran order": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "unaligned": to_unaligned,
    "read-only": to_read_only,
    "memory map": to_memmap,
    "tuples": lambda a: tuple(map(tuple, a)) if a.ndim == 2 else tuple(a),
    "pandas": to_pandas,
    "pandas rows": lambda a: pd.Series(list(a)),
    "tensor": Tensor,
}


@cache
def compute_expected(name):
    return run_call(name, CLEAN)


def get_options(name, form):
    """A test's default scale reads a categorical dtype as categories, not as its numbers."""
    is_scaled = name in ("two_sample_test", "independence_test")
    return {"scale": "none"} if is_scaled and form == "pandas category" else {}


def test_every_public_function_is_covered():
    public = [getattr(module, name) for module in (ic, ic.stats) for name in module.__all__]
    functions = {item.__name__ for item in public if inspect.isfunction(item)}
    assert functions - set(CALLS) == {"orthogonal_array", "joint", "compare"}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(form):
    originals = {name: values.copy() for name, values in CLEAN.items()}
    data = {name: FORMS[form](values) for name, values in originals.items()}
    for name in CALLS:
        options = get_options(name, form)
        expected = run_call(name, CLEAN, **options) if options else compute_expected(name)
        assert_allclose(run_call(name, data, **options), expected, rtol=1e-12, err_msg=name)
    for name, values in originals.items():
        assert_array_equal(values, CLEAN[name])


@pytest.mark.parametrize("form", NULLABLE)
def test_missing_values_are_rejected_or_omitted(form):
    for name in CALLS:
        for column in get_column_names(name):
            with_nan = CLEAN[column].copy()
            with_nan.flat[-1] = np.nan
            data = CLEAN | {column: NULLABLE[form](with_nan)}
            with pytest.raises(ValueError, match=r"missing value.*row 39"):
                run_call(name, data)
            if name in ("partition", "Study"):
                continue
            shortened = [column] if name in TWO_SAMPLE_CALLS else get_column_names(name)
            expected = run_call(
                name,
                CLEAN | {other: CLEAN[other][:-1] for other in shortened},
                **get_options(name, form),
            )
            assert_allclose(
                run_call(name, data, nan_policy="omit", **get_options(name, form)),
                expected,
                rtol=1e-12,
                err_msg=name,
            )


RANKED_COLUMNS = {
    "complete, built-in": {"x", "y"},
    "kendall_tau": {"x", "y"},
    "somers_d": {"x", "y"},
    "correlation_matrix": {"x", "y"},
    "roc_auc": {"x"},
    "vus": {"x", "y"},
    "concordance_index": {"x", "y"},
    "ranking_loss": {"grade"},
}


@pytest.mark.parametrize("name", CALLS)
def test_infinities_are_ranked_or_rejected(name):
    for column in get_column_names(name):
        extreme = CLEAN[column].copy()
        extreme.flat[5:9] = 1000, -1000, 1000, -1000
        data = CLEAN | {
            column: np.where(abs(extreme) == 1000, np.copysign(np.inf, extreme), extreme)
        }
        if column in RANKED_COLUMNS.get(name, ()):
            assert_allclose(
                run_call(name, data), run_call(name, CLEAN | {column: extreme}), rtol=1e-12
            )
        else:
            with pytest.raises(ValueError, match="infinite value in row"):
                run_call(name, data)


@pytest.mark.parametrize("name", [n for n in CALLS if len(get_column_names(n)) > 1])
def test_reordered_indexes_are_rejected_where_rows_are_aligned(name):
    data = {column: to_pandas(CLEAN[column]) for column in get_column_names(name)}
    data[get_column_names(name)[-1]].index = np.arange(40)
    if name in TWO_SAMPLE_CALLS:
        assert_allclose(run_call(name, data), compute_expected(name), rtol=1e-12)
    else:
        with pytest.raises(ValueError, match="same row labels in different orders"):
            run_call(name, data)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda a: a + 1j, "complex"),
        (lambda a: [[1.0] * (1 + row % 2) for row in range(len(a))], "ragged"),
        (lambda a: a[0].sum(), "must be an array"),
    ],
)
def test_invalid_values_are_rejected_by_every_function(corrupt, message):
    for name in CALLS:
        # With `by`, the parts of a Sample may be anything.
        for column in ["y"] if name == "ustat" else get_column_names(name):
            with pytest.raises((TypeError, ValueError), match=message):
                run_call(name, CLEAN | {column: corrupt(CLEAN[column])})


@pytest.mark.parametrize("name", [*sorted(set(CALLS) & set(ic.stats.__all__)), "incomplete"])
def test_text_is_rejected_for_numeric_arguments(name):
    for column in set(get_column_names(name)) - {"flag", "grade"}:
        # By default these two read text as categories.
        options = {"scale": "none"} if name in ("two_sample_test", "independence_test") else {}
        with pytest.raises(TypeError, match="must hold numbers, not text"):
            run_call(name, CLEAN | {column: CLEAN[column].astype(str)}, **options)


@pytest.mark.parametrize(
    "name", [n for n in CALLS if len(get_column_names(n)) > 1 and n not in TWO_SAMPLE_CALLS]
)
def test_aligned_arguments_must_have_equal_length(name):
    column = get_column_names(name)[-1]
    with pytest.raises(ValueError, match=r"has 40.*has 39"):
        run_call(name, CLEAN | {column: CLEAN[column][1:]})


@pytest.mark.parametrize("name", [n for n in CALLS if get_column_names(n) == ("points", "others")])
def test_columns_are_matched_by_name(name):
    points, others = (pd.DataFrame(CLEAN[c], columns=list("abc")) for c in ("points", "others"))
    data = {"points": points, "others": others[list("cab")]}
    assert_array_equal(run_call(name, data), compute_expected(name))


@pytest.mark.parametrize("name", ["kendall_tau", "roc_auc", "vus", "concordance_index"])
@pytest.mark.parametrize(
    "form",
    [
        lambda a: np.datetime64("2024-01-01", "ns") + a.astype(int),
        lambda a: pd.Series(pd.to_datetime(a, unit="D", utc=True)).dt.tz_convert("Asia/Tokyo"),
        lambda a: pl.Series(a.astype(int)).cast(pl.Date),
        lambda a: pd.to_timedelta(a, unit="s"),
        lambda a: pd.Categorical.from_codes(
            a.astype(int), list(map(str, range(100))), ordered=True
        ),
        lambda a: [2**70 + int(value) for value in a],
        lambda a: a.astype(np.int64) + 2**62,
    ],
    ids=["dates", "zones", "polars", "durations", "categories", "huge", "int64"],
)
def test_rank_statistics_accept_any_ordered_type(name, form):
    data = CLEAN | {column: form(CLEAN[column]) for column in ("x", "y")}
    assert_allclose(run_call(name, data), compute_expected(name), rtol=1e-12)
