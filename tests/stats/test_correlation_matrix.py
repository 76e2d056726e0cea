"""Correlation matrices against brute force, other libraries, and the functions for one pair."""

import os
import pickle
import signal
import sys
import warnings
from fractions import Fraction
from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import icudo_rs as ic
from calibration.matrices import Case, compute_population_value
from icudo_rs.stats import correlation_matrix

SINGLE = {"kendall": ic.stats.kendall_tau, "dcor": ic.stats.distance_correlation_squared}
each_statistic = pytest.mark.parametrize("statistic", SINGLE)


def draw_table(rows, seed=0, missing_fraction=0.0):
    """Return columns that reach every core code path: no ties, some ties, and few values."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, 1)) * [1, -1, 0, 2, 1, -1, 0] + rng.normal(size=(rows, 7))
    near = z[:, 0] + rng.normal(size=rows) / 50
    columns = [*z.T[:3], near, z[:, 3].round(1), z[:, 4].round(2), z[:, 5].round(), z[:, 6] > 0]
    data = np.column_stack(columns)
    data[:, 1:] = np.where(rng.random(data[:, 1:].shape) < missing_fraction, np.nan, data[:, 1:])
    return data


def extract_numeric_fields(result):
    ends = *result.confidence_interval(), *result.confidence_interval(0.8, method="wald")
    with warnings.catch_warnings(action="ignore"):
        pvalue = result.test(0.2, alternative="greater").pvalue
    actual = result.statistic, result.standard_error, *ends, pvalue, result.degenerate, result.rows
    return np.array(np.broadcast_arrays(*actual), np.float64)


def assert_entries_are_single_pairs(data, statistic, **options):
    actual = extract_numeric_fields(correlation_matrix(data, statistic=statistic, **options))
    assert_array_equal(actual, actual.transpose(0, 2, 1))
    for i, j in zip(*np.triu_indices(data.shape[1]), strict=True):
        expected = extract_numeric_fields(SINGLE[statistic](data[:, i], data[:, j], **options))
        assert_allclose(actual[:, i, j], expected, rtol=1e-7, atol=1e-12, err_msg=f"{i}, {j}")


def compute_reference_correlation(x, y, statistic):
    """Return the correlation in exact arithmetic, over the rows that have both values."""
    rows = [(Fraction(a), Fraction(b)) for a, b in zip(x, y, strict=True) if a == a and b == b]
    n, columns = len(rows), np.array(rows, object).T
    if n < (2 if statistic == "kendall" else 4) or min(len(set(array)) for array in columns) == 1:
        return np.nan
    tables = [array[:, None] - array for array in columns]
    if statistic == "kendall":
        a, b = ((array > 0).astype(int) - (array < 0) for array in tables)
    else:
        a, b = map(compute_u_centered, tables)
    xy, xx, yy = ((u * v).sum() for u, v in [(a, b), (a, a), (b, b)])
    return (1 if xy > 0 else -1) * float(Fraction(xy * xy) / (xx * yy)) ** 0.5 if xy else 0.0


def compute_u_centered(differences):
    n, distances = len(differences), abs(differences)
    sums = distances.sum(axis=0)
    centered = distances - (sums[:, None] + sums) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    np.fill_diagonal(centered, 0)
    return centered


@st.composite
def draw_small_tables(draw):
    rows, columns = draw(st.integers(4, 14)), []
    for _ in range(3):
        max_value = draw(st.sampled_from([1, 2, 5, 10**6]))
        values = np.array(
            draw(st.lists(st.integers(0, max_value), min_size=rows, max_size=rows)), float
        )
        values += draw(st.sampled_from([0, -1, 2.0**45]))
        values *= draw(st.sampled_from([1, -1, 5e-324, 1e-170, 1e290]))
        values[draw(st.lists(st.integers(0, rows - 1), max_size=1))] = -1.7e308
        values[draw(st.lists(st.integers(0, rows - 1), max_size=3))] = np.nan
        columns.append(values)
    return np.column_stack(columns)


@each_statistic
@pytest.mark.filterwarnings("ignore:.*NaN")
@settings(max_examples=60)
@given(data=draw_small_tables())
def test_values_match_brute_force_with_ties_missing_values_and_extreme_scales(statistic, data):
    result = correlation_matrix(data, statistic=statistic, nan_policy="omit")
    for i, j in zip(*np.triu_indices(3), strict=True):
        expected = compute_reference_correlation(data[:, i], data[:, j], statistic)
        assert_allclose(result.statistic[i, j], expected, atol=1e-12)
    assert_array_equal(np.isnan(result.standard_error), np.isnan(result.statistic))
    assert_array_equal(result.rows, ~np.isnan(data.T) * 1 @ ~np.isnan(data))


def test_kendall_matches_pandas_on_diamonds_with_missing_values(diamonds):
    data = diamonds.drop(columns=["color", "clarity", "y", "z"]).iloc[::3]
    grades = ["Fair", "Good", "Very Good", "Premium", "Ideal"]
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.1)
    data["cut"] = pd.Categorical(data["cut"], grades, ordered=True)
    result = correlation_matrix(data, nan_policy="omit")
    expected = data.assign(cut=data["cut"].cat.codes.replace(-1, np.nan)).corr("kendall")
    actual = result.to_frame()["statistic"].unstack()
    pd.testing.assert_frame_equal(actual, expected, check_names=False, rtol=1e-12, atol=1e-14)


def test_dcor_matches_the_dcor_package_on_diamonds(diamonds, dcor):
    data = diamonds[["carat", "depth", "table", "price"]].iloc[::200].to_numpy()
    expected = [
        dcor.u_distance_correlation_sqr(x, y, method="naive") for x, y in product(data.T, data.T)
    ]
    assert_allclose(correlation_matrix(data, statistic="dcor").statistic.ravel(), expected, 1e-9)


@each_statistic
@pytest.mark.parametrize(("rows", "gaps"), [(9, 0), (30, 0.1), (400, 0), (400, 0.2)])
def test_entries_match_single_pair_results(statistic, rows, gaps):
    assert_entries_are_single_pairs(
        draw_table(rows, missing_fraction=gaps), statistic, nan_policy="omit"
    )


@pytest.mark.parametrize("rows", [2, 3, 4, 12])
def test_unknown_errors_match_single_pair_results(rows):
    data = np.column_stack([np.arange(rows), np.arange(rows) % 2, np.arange(rows) == 0])
    assert np.isinf(correlation_matrix(data).standard_error[2]).all()
    assert_entries_are_single_pairs(data, "kendall")


def test_long_columns_are_bit_identical_across_worker_counts(simd_level):
    data = draw_table(70_000, missing_fraction=0.01)[:, [0, 1, 4, 5, 6]]
    one, three = (correlation_matrix(data, nan_policy="omit", workers=w) for w in (1, 3))
    assert one == three
    for i, j in [(0, 1), (1, 2), (2, 3), (2, 4)]:
        expected = ic.stats.kendall_tau(data[:, i], data[:, j], nan_policy="omit")
        assert_allclose(
            extract_numeric_fields(one)[:, i, j], extract_numeric_fields(expected), rtol=1e-9
        )


ROW_OPTIONS = {
    "weights": {"weights": np.r_[0, np.nan, np.random.default_rng(1).lognormal(size=118)]},
    "equal weights": {"weights": np.r_[0, np.full(119, 3.0)]},
    "counts": {"counts": np.arange(120) % 4},
    "clusters": {"clusters": [None, *(f"site {row // 5}" for row in range(119))]},
    "serial": {"serial": True},
    "counts and clusters": {"counts": np.arange(120) % 3, "clusters": np.arange(120) // 4},
    "counts and serial": {"counts": np.arange(120) % 3, "serial": True},
}


@pytest.mark.parametrize(
    ("statistic", "name"),
    [(s, name) for s, name in product(SINGLE, ROW_OPTIONS) if s == "kendall" or "wei" not in name],
)
def test_row_options_match_single_pair_results(statistic, name):
    data = draw_table(120, missing_fraction=0.15)[:, [0, 1, 2, 6]]
    assert_entries_are_single_pairs(data, statistic, nan_policy="omit", **ROW_OPTIONS[name])


@pytest.mark.parametrize("options", [{}, {"serial": True}])
def test_dcor_and_its_error_do_not_depend_on_the_scale(options):
    data = draw_table(50)[:, :3]
    unscaled, scaled = (
        correlation_matrix(data * scales, statistic="dcor", **options)
        for scales in (1, [1e-200, 1e200, 1e-100])
    )
    assert_allclose(
        extract_numeric_fields(scaled), extract_numeric_fields(unscaled), rtol=1e-9, atol=1e-14
    )


@each_statistic
def test_other_returns_a_block_of_the_full_matrix(statistic):
    data = pd.DataFrame(draw_table(60, missing_fraction=0.1), columns=list("abcdefgh"))
    options = {"statistic": statistic, "nan_policy": "omit"}
    full_matrix = extract_numeric_fields(correlation_matrix(data, **options))
    # The same names in another order are not matched.
    block = correlation_matrix(data[list("ace")], data[list("eca")], **options)
    assert_allclose(
        extract_numeric_fields(block), full_matrix[:, 0:5:2, 4::-2], rtol=1e-8, atol=1e-14
    )
    target = correlation_matrix(data, data["c"], **options)
    assert_allclose(extract_numeric_fields(target), full_matrix[:, :, 2:3], rtol=1e-8, atol=1e-14)
    assert target.parameters == {"columns": tuple("abcdefgh"), "other_columns": ("c",)}


def make_mixed_frame():
    codes = np.random.default_rng(2).integers(0, 3, (30, 4)).cumsum(axis=1).astype(float)
    codes[[1, 2, 3, 4], [0, 1, 2, 3]] = np.nan
    grades = np.nan_to_num(codes[:, 0], nan=-1).astype(int)
    frame = {
        "grade": pd.Categorical.from_codes(grades, ["low", "mid", "high"], ordered=True),
        "day": pd.to_datetime(codes[:, 1], unit="D"),
        "huge": pd.array(codes[:, 2], "Int64") + 2**62,
        "far": np.where(codes[:, 3] == np.nanmax(codes[:, 3]), np.inf, codes[:, 3]),
    }
    return pd.DataFrame(frame), codes


@pytest.mark.parametrize(
    ("form", "columns"),
    [
        (lambda frame: frame, slice(4)),
        (lambda frame: frame[["grade"]], slice(1)),
        (pa.Table.from_pandas, slice(4)),
        (lambda frame: pl.from_pandas(frame.iloc[:, 1:]), slice(1, 4)),
        (lambda frame: frame.iloc[:, 1:].to_numpy(object), slice(1, 4)),
        (lambda frame: frame.iloc[:, 2:].to_numpy(object).tolist(), slice(2, 4)),
    ],
    ids=["pandas", "one column", "arrow", "polars", "objects", "lists"],
)
def test_columns_of_different_kinds_are_each_ranked(form, columns):
    frame, codes = make_mixed_frame()
    actual, expected = (
        extract_numeric_fields(correlation_matrix(data, codes, nan_policy="omit"))
        for data in (form(frame), codes[:, columns])
    )
    assert_allclose(actual, expected, rtol=1e-12)


@each_statistic
@pytest.mark.parametrize("options", [{}, {"counts": np.arange(20) % 2 + 1}])
def test_undefined_entries_are_nan_with_a_warning_that_names_them(statistic, options):
    rows = np.arange(20.0)
    early, late = np.where(rows < 10, rows, np.nan), np.where(rows < 10, np.nan, rows**2)
    data = pd.DataFrame({"a": rows, "flat": 1, "empty": np.nan, "early": early, "late": late})
    with pytest.warns(UserWarning, match="NaN") as caught:
        result = correlation_matrix(data, statistic=statistic, nan_policy="omit", **options)
    constant, empty, apart = (str(warning.message) for warning in caught)
    assert "of column 'flat' of data are NaN" in constant
    assert "missing in every row has no correlation, so the entries of column 'empty'" in empty
    assert apart.endswith("NaN: column 'early' of data with column 'late' of data")
    defined = np.zeros((5, 5), bool)
    defined[[0, 0, 0, 3, 4, 3, 4], [0, 3, 4, 0, 0, 3, 4]] = True
    assert_array_equal(
        np.isnan(extract_numeric_fields(result)[:7]), np.broadcast_to(~defined, (7, 5, 5))
    )
    assert pickle.loads(pickle.dumps(result)) == result
    assert "NaN" in repr(result)


FRAME = pd.DataFrame(draw_table(40)[:, :3], columns=["a", "b", "<c>"])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"data": FRAME.assign(t="x")},
            TypeError,
            "column 't' of data must hold numbers, not text",
        ),
        ({"other": FRAME.assign(t="x").astype({"t": "category"})}, TypeError, "'t' of other.*text"),
        ({"data": FRAME.assign(t=pd.Timestamp(0)), "statistic": "dcor"}, TypeError, "'t'.*dates"),
        ({"data": FRAME.assign(t=np.inf), "statistic": "dcor"}, ValueError, "'t'.*infinite"),
        ({"data": FRAME.assign(t=np.nan)}, ValueError, "'t' of data has a missing value"),
        ({"data": FRAME[:1]}, ValueError, "data has too few rows"),
        ({"data": FRAME[:3], "statistic": "dcor"}, ValueError, "data has too few rows"),
        ({"data": np.zeros((3, 20_000))}, ValueError, r"data\.T"),
        ({"data": da.zeros((9, 2))}, ValueError, "does not take Dask collections"),
        ({"other": FRAME[1:]}, ValueError, "data has 40.*other has 39"),
        ({"statistic": "pearson"}, ValueError, "statistic must be"),
        ({"influence": True}, ValueError, "does not take influence; call stats.kendall_tau"),
        ({"design": "net"}, ValueError, "does not take design"),
        ({"statistic": "dcor", "weights": np.ones(40)}, ValueError, "does not take weights"),
        ({"clusters": np.ones(40)}, ValueError, "single cluster"),
        ({"variant": "a"}, TypeError, "unexpected keyword"),
    ],
)
def test_invalid_arguments_raise_specific_errors(arguments, error, message):
    with pytest.raises(error, match=message):
        correlation_matrix(**{"data": FRAME} | arguments)


def test_single_cluster_error_names_the_column_pair():
    other = FRAME["a"].where(np.arange(40) < 4)
    with pytest.raises(ValueError, match=r"for column 'a' of data and other: .*single cluster"):
        correlation_matrix(FRAME, other, clusters=np.arange(40) // 4, nan_policy="omit")


@pytest.mark.parametrize(
    "use",
    [
        lambda m: m.covariance,
        lambda m: m.combine(np.sum),
        lambda m: ic.joint(ic.stats.kendall_tau(FRAME["a"], FRAME["b"]), m, paired=False),
        lambda m: ic.compare(m, m, paired=True),
        lambda m: ic.compare(m, m, paired=False),
    ],
)
def test_operations_that_need_covariance_are_rejected(use):
    with pytest.raises(ValueError, match="holds no covariance of its entries"):
        use(correlation_matrix(FRAME))


def test_a_matrix_of_nulls_is_tested_entry_by_entry():
    result = correlation_matrix(FRAME[["a", "b"]], FRAME[["<c>"]])
    assert_allclose(result.test(result.confidence_interval().low).pvalue, 0.05)
    for null in [0, 0], [[0, 0]], [[0], [0, 0]]:
        with pytest.raises(ValueError, match="null must be one number, or one for each"):
            result.test(null)


@pytest.mark.parametrize("names", [["b", "a", "b"], [("x", 1), ("x", 0), ("a", 1)], [2, "z", None]])
def test_the_frame_names_each_entry(names):
    data = FRAME.set_axis(pd.Index(names, object), axis=1)
    result = correlation_matrix(data, FRAME[["b", "a"]])
    frame = result.to_frame()
    known = [np.nan if name is None else name for name in names]
    assert frame.index.tolist() == list(product(known, "ba"))
    assert_array_equal(frame["high"], result.confidence_interval().high.ravel())


def test_printing_shows_names_values_and_errors():
    result = correlation_matrix(FRAME)
    _, head, first, *_ = repr(result).splitlines()
    assert head.split() == ["a", "b", "<c>"]
    value, sign, error = first.split()[4:7]
    expected = result.statistic[0, 1], result.standard_error[0, 1]
    assert sign == "±"
    assert_allclose([float(value), float(error)], expected, atol=0.005)
    assert "<th>&lt;c&gt;</th>" in result._repr_html_()
    wide = repr(correlation_matrix(np.random.default_rng(0).random((20, 50))))
    assert "50 × 50" in wide
    assert len(wide) < 2000


def test_the_plot_shows_each_entry_under_its_names():
    result = correlation_matrix(FRAME, FRAME[["b", "a"]].rename(columns={"b": "$_$"}))
    ax = ic.plot.matrix(result, ax=Figure().subplots())
    assert_array_equal(ax.images[0].get_array(), result.statistic)
    assert ax.images[0].get_clim() == (-1, 1)
    assert [name.get_text() for name in ax.get_xticklabels()] == ["$_$", "a"]
    assert [name.get_text() for name in ax.get_yticklabels()] == ["a", "b", "<c>"]
    for text in ax.texts:
        column, row = text.get_position()
        assert abs(float(text.get_text().split()[0]) - result.statistic[row, column]) <= 0.005
    assert len(ax.texts) == 6
    ax.figure.draw_without_rendering()
    forest = ic.plot.estimates(result, ax=Figure().subplots())
    assert forest.get_yticklabels()[1].get_text() == "a and a"
    with pytest.raises(ValueError, match=r"use plot\.estimates"):
        ic.plot.matrix(ic.stats.kendall_tau([1, 2], [1, 2]))


@pytest.mark.parametrize("options", [{}, {"statistic": "dcor"}, {"serial": True}])
def test_progress_bar_counts_pairs(options, capsys):
    correlation_matrix(FRAME, progress=True, **options)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "6.00/6.00" in last
    assert "pairs" in last


@each_statistic
@pytest.mark.skipif(sys.platform == "win32", reason="os.kill ends the process there")
def test_interrupt_cancels_computation(statistic, monkeypatch):
    data, done = np.random.default_rng(0).random((4000, 500)), []

    def advance(_, pairs):
        done.append(pairs)
        if sum(done) == pairs > 0:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("icudo_rs._base.runtime.Runtime.advance", advance)
    with pytest.raises(KeyboardInterrupt):
        correlation_matrix(data, statistic=statistic, workers=1)
    assert 0 < sum(done) < 500 * 501 / 2


def test_the_interval_of_a_weak_distance_correlation_covers():
    """A symmetric interval covers about 87% of these."""
    trials, rho = 600, 0.2
    truth = compute_population_value(Case("normal", "dcor"), rho)
    x, noise = np.random.default_rng(0).normal(size=(2, trials // 4, 100, 4))
    covered = []
    for x_values, noise_values in zip(x, noise, strict=True):
        result = correlation_matrix(
            x_values, rho * x_values + (1 - rho**2) ** 0.5 * noise_values, statistic="dcor"
        )
        low, high = map(np.diagonal, result.confidence_interval())
        covered += list((low <= truth) & (truth <= high))
    assert np.mean(covered) > 0.95 - 3 * (0.95 * 0.05 / trials) ** 0.5


def test_entry_is_exact_where_a_single_pair_would_sample_its_dependent_tuples():
    table = np.random.default_rng(0).normal(size=(30_000, 2))
    table[:, 1] += table[:, 0]
    sampled, exact = (
        ic.stats.distance_correlation_squared(*table.T, serial=True, efficiency=efficiency)
        for efficiency in (0.99, 1)
    )
    matrix = ic.stats.correlation_matrix(table, statistic="dcor", serial=True)
    assert sampled.design_error > 0 == exact.design_error
    assert matrix.statistic[0, 1] == pytest.approx(exact.statistic, rel=1e-10)
