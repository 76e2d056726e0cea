"""Unit tests of the readers. `test_input_forms.py` tests them through the public functions."""

import datetime as dt
from decimal import Decimal
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from icudo_rs._input.conversion import encode_labels
from icudo_rs._input.numeric import to_float64
from icudo_rs._input.read import read_arguments, read_samples
from icudo_rs._input.rows import Rows, require_numeric
from icudo_rs._input.sample import Sample


def read_aligned(values, nan_policy, kinds) -> Rows:
    return read_arguments([values], [kinds[name] for name in values], nan_policy)[0]


def read_separate(values, nan_policy, kind) -> list[Rows]:
    return read_arguments([{name: value} for name, value in values.items()], [kind], nan_policy)


MAX_EXACT = 2**53


def read_sample(value, nan_policy="raise") -> Rows:
    return read_samples([value], nan_policy, ["x"])[0]


def read_as(kind, value, nan_policy="raise"):
    return read_aligned({"x": value}, nan_policy, {"x": kind}).arrays[0]


def test_clean_arrays_are_not_copied():
    for array in np.zeros(5), np.zeros((5, 2), np.float32), np.arange(5):
        assert read_sample(array).arrays[0] is array
    points = np.zeros((5, 2), np.float32)
    assert np.shares_memory(read_as("points", points), points)


@pytest.mark.parametrize(
    "value",
    [
        [MAX_EXACT + 1, None, MAX_EXACT + 2],
        [MAX_EXACT + 1, np.nan, MAX_EXACT + 2],
        [MAX_EXACT + 1, np.ma.masked, MAX_EXACT + 2],
        np.ma.array([MAX_EXACT + 1, 0, MAX_EXACT + 2], mask=[0, 1, 0]),
        pd.Series([MAX_EXACT + 1, pd.NA, MAX_EXACT + 2], dtype="Int64"),
        pd.Series([MAX_EXACT + 1, pd.NA, MAX_EXACT + 2], dtype="int64[pyarrow]"),
        pd.Series([MAX_EXACT + 1, None, MAX_EXACT + 2], dtype=object).astype("category"),
        pl.Series([MAX_EXACT + 1, None, MAX_EXACT + 2]),
        pl.Series([MAX_EXACT + 1, None, MAX_EXACT + 2], dtype=pl.Int128),
        pa.chunked_array([[MAX_EXACT + 1], [None, MAX_EXACT + 2]]),
    ],
)
def test_omitting_missing_values_keeps_large_integers_exact(value):
    with pytest.raises(ValueError, match=r"x has a missing value.*row 1.*nan_policy"):
        read_sample(value)
    rows = read_sample(value, "omit")
    assert rows.arrays[0].tolist() == [MAX_EXACT + 1, MAX_EXACT + 2]
    assert rows.to_input_indices(np.arange(2)).tolist() == [0, 2]


@pytest.mark.parametrize(
    "value",
    [
        [[1, 2], [3, None], [5, 6]],
        [[1, 2], None, [5, 6]],
        [np.array([1, 2]), None, np.array([5, 6])],
        list(np.ma.array([[1, 2], [3, 4], [5, 6]], mask=[[0, 0], [0, 1], [0, 0]])),
        np.ma.masked_invalid([[1, 2], [np.inf, 4], [5, 6]]),
        pd.DataFrame({"a": [1, 3, 5], "b": pd.array([2, None, 6], "Float32")}),
        pd.Series([[1, 2], [3, np.nan], [5, 6]]),
        pl.DataFrame({"a": [1, None, 5], "b": [2.0, 4.0, 6.0]}),
        pl.Series([[1.0, 2.0], [3.0, None], [5.0, 6.0]], dtype=pl.Array(pl.Float64, 2)),
        pa.array([[1.0, 2.0], None, [5.0, 6.0]]),
        pa.table({"a": [1, 3, 5], "b": [2.0, None, 6.0]}),
        np.array([(1, 2), (3, np.nan), (5, 6)], dtype=[("a", int), ("b", float)]),
    ],
)
def test_a_missing_entry_drops_its_row(value):
    assert read_as("points", value, "omit").tolist() == [[1, 2], [5, 6]]


DAYS = [dt.date(2021, 3, 1), dt.date(1999, 1, 1), None, dt.date(2020, 1, 1)]
GRADES = ["high", "low", None, "mid"]
GRADE_ORDER = ["low", "mid", "high"]


@pytest.mark.parametrize(
    "value",
    [
        DAYS,
        np.array(DAYS, "datetime64[D]"),
        np.array(DAYS, ">M8[s]"),
        pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"),
        list(pd.to_datetime(DAYS).tz_localize("Asia/Tokyo")),
        pd.to_datetime(DAYS).to_period("M"),
        pd.to_datetime(DAYS) - pd.Timestamp(0),
        pd.Series(DAYS, dtype="date32[pyarrow]"),
        pl.Series(DAYS),
        pl.Series(DAYS).cast(pl.Datetime).dt.replace_time_zone("UTC"),
        [dt.time(9), dt.time(1), None, dt.time(5)],
        [
            dt.datetime(2020, 1, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=-9))),
            dt.datetime(2020, 1, 1, 9, tzinfo=dt.timezone(dt.timedelta(hours=9))),
            None,
            dt.datetime(2020, 1, 1, 5, tzinfo=dt.UTC),
        ],
        pd.Categorical(GRADES, GRADE_ORDER, ordered=True),
        pd.DataFrame({"grade": pd.Categorical(GRADES, GRADE_ORDER, ordered=True)}),
        pd.Categorical([1, 3, None, 2], [3, 2, 1], ordered=True),
        pl.Series(GRADES, dtype=pl.Enum(GRADE_ORDER)),
        pa.array(pd.Categorical(GRADES, GRADE_ORDER, ordered=True)),
        [2**80 + 2, 2**80, None, 2**80 + 1],
        [2**63 + 1, -1, None, 2**63],
        [MAX_EXACT + 1, 0.5, np.nan, float(MAX_EXACT)],
        [Decimal(MAX_EXACT + 1), Decimal("0.1"), Decimal("NaN"), Decimal(MAX_EXACT)],
        [Fraction(1, 2), Fraction(1, 4), None, Fraction(1, 3)],
        1 + np.array([2, 0, np.nan, 1], np.longdouble) * np.finfo(np.longdouble).eps,
    ],
)
def test_ranks_preserve_order(value):
    ranks = read_as("rank", value, "omit")
    assert ranks.dtype in (np.float64, np.int64, np.uint64)
    assert ranks[1] < ranks[2] < ranks[0]


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (np.array([MAX_EXACT + 1]), np.array([float(MAX_EXACT), MAX_EXACT + 2.0])),
        (np.array([2**63 - 1]), np.array([2**63 - 2, 2**63], np.uint64)),
        (np.array(["2020-01-02"], "M8[D]"), np.array(["2020-01-01", "2020-01-02T01"], "M8[ns]")),
        (np.array([1], np.int8), np.array([0.5, 1.5], np.float32)),
    ],
)
def test_separate_samples_are_ranked_jointly(x, y):
    x, y = (rows.arrays[0] for rows in read_separate({"x": x, "y": y}, "raise", "rank"))
    assert x.dtype == y.dtype
    assert y[0] < x[0] < y[1]


def test_samples_on_different_scales_are_not_ranked_together():
    ordered = pd.Categorical(GRADE_ORDER, GRADE_ORDER, ordered=True)
    for other in [1, 2], DAYS[:2], ordered.reorder_categories(GRADE_ORDER[::-1]):
        with pytest.raises(TypeError, match="x and y cannot be ranked together"):
            read_separate({"x": ordered, "y": other}, "raise", "rank")


@pytest.mark.parametrize(
    "labels",
    [
        [True, False, True],
        [1, 1, 1],
        [0.5, 0.5],
        [-1.0, 1.0, 1.0],
        [2.5, -1.0, 0.0],
        np.array([127, -128, 3], np.int8),
        np.array([2**64 - 1, 2**64 - 3, 2**64 - 2], np.uint64),
        [10**12, 5, 7, 5],
        ["b", "a", "c", "a"],
        np.array(["b", "a", "c", "a"], object),
    ],
)
def test_label_codes_follow_sorted_order(labels):
    codes = encode_labels(np.asarray(labels), "labels")
    assert codes.dtype == np.int64
    assert_array_equal(codes, np.unique(labels, return_inverse=True)[1])


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        ("points", ["1", "2"], "x must hold numbers, not text"),
        ("points", [[1, "a"], [2, "b"]], "column 1 of x must hold numbers"),
        ("points", pd.DataFrame({"a": [1], "city": ["Oslo"]}), r"column 'city' of x.*Sample\("),
        ("points", pl.DataFrame({"a": [1.0], "id": [MAX_EXACT + 1]}), r"column 'id' of x.*2\*\*53"),
        ("points", pd.DataFrame({"a": [1, 2], "b": [0, np.inf]}), "column 'b' of x.*inf.*row 1"),
        ("points", pd.DataFrame({"a": [1, 2], "b": [0, 1j]}), "column 'b' of x.*complex"),
        ("points", [1, 2j], "x holds complex"),
        ("points", [[1, 2], [3]], r"x is ragged.*Sample\("),
        ("points", [1, [2, 3]], "x is ragged"),
        ("points", np.zeros((2, 2, 2)), "x must have shape"),
        ("points", np.zeros((2, 0)), "x has no columns"),
        ("points", [], "x has no rows"),
        ("points", 3.0, "x must be an array"),
        ("points", {"a": [1]}, "x must be an array"),
        ("points", iter([1]), "x must be an array"),
        ("points", scipy.sparse.eye_array(3), "toarray"),
        ("points", pl.LazyFrame({"a": [1]}), "collect"),
        ("points", da.ones(3), "x is a Dask collection"),
        ("points", np.broadcast_to(0.0, (2, 2**21)), "columns, past the limit"),
        ("points", np.broadcast_to(0.0, 2**40), "entries, past the limit"),
        ("points", range(10**30), "entries, past the limit"),
        ("number", [MAX_EXACT + 1], r"2\*\*53"),
        ("number", [2**80 + 1], r"2\*\*53"),
        ("number", DAYS[:2], "not dates"),
        ("number", [[1, 2]], "single column"),
        ("rank", pd.Categorical(GRADE_ORDER), "ordered categories"),
        ("label", [1, "a"], "labels of one kind"),
        ("flag", [0, 1, 2], "not 2"),
    ],
)
def test_invalid_input_error_message(kind, value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_as(kind, value)


def test_large_integers_are_accepted_if_exact():
    assert to_float64(np.array([2**60, -(2**63)]), "x").tolist() == [2**60, -(2**63)]
    with pytest.raises(ValueError, match="round"):
        to_float64(np.array([2**63 - 1]), "x")


def test_single_infinity_in_long_array_is_rejected():
    x = np.zeros(300_001)
    x[-1] = -np.inf
    with pytest.raises(ValueError, match="infinite value in row 300000"):
        read_sample(x, "omit")


def test_frame_columns_are_matched_by_name_or_rejected():
    x = pd.DataFrame({"a": [1.0], "b": [2.0]})
    swapped = pl.DataFrame({"b": [2.0], "a": [1.0]})
    assert read_samples([x, swapped], "raise")[1].arrays[0].tolist() == [[1, 2]]
    assert read_sample(Sample(x, swapped)).arrays[1].tolist() == [[1, 2]]
    assert read_separate({"x": x, "y": swapped}, "raise", "points")[1].arrays[0].tolist() == [
        [1, 2]
    ]
    with pytest.raises(ValueError, match="only one has 'b', 'c'"):
        read_separate({"x": x, "y": x.rename(columns={"b": "c"})}, "raise", "points")
    with pytest.raises(ValueError, match="same columns"):
        read_samples([x, x.set_axis(["b", "c"], axis=1)], "raise")
    with pytest.raises(ValueError, match="repeat column names"):
        read_samples([x[["a", "a", "b"]], x[["a", "b", "a"]]], "raise")


def test_sample_accepts_objects_and_drops_missing_rows_jointly():
    rows = read_sample(
        Sample([[1], [2, 3], [4], []], ["a", None, "c", "d"], by=[1, 2, np.nan, 4]), "omit"
    )
    assert [part.tolist() for part in rows.arrays] == [[[1], []], ["a", "d"]]
    assert rows.build_features().tolist() == [[1], [4]]
    with pytest.raises(ValueError, match="part 0 of x is ragged"):
        require_numeric(rows)
    with pytest.raises(ValueError, match="part 0 has 2, part 1 has 3"):
        Sample([1, 2], [1, 2, 3])


def test_features_distinguish_close_timestamps():
    stamps = np.datetime64("2024-01-01", "ns") + np.arange(3)
    features = read_sample(Sample(stamps, ["a", "b", "c"], [True, False, True])).build_features()
    assert features.tolist() == [[0, 1], [1, 0], [2, 1]]
    assert read_sample(["a", "b"]).build_features() is None
