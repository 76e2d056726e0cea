"""Units, time zones, names, stored indexes and label types are respected or rejected."""

import datetime as dt
import io

import astropy.table
import astropy.time
import astropy.units as u
import cftime
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import icudo_rs as ic
from icudo_rs import stats

RNG = np.random.default_rng(0)
X, Y = RNG.normal(10, 3, 60), RNG.normal(50, 3, 60)
FRAME = pd.DataFrame({"height": X, "weight": Y / 2})
DATES = pd.Series(pd.date_range("2020", periods=60))
UNITS = pint.UnitRegistry()

TWO_SAMPLE_CALLS = {
    "energy_distance": lambda x, y: stats.energy_distance(x, y, scale="rank"),
    "two_sample_test": lambda x, y: stats.two_sample_test(x, y, scale="rank", rng=0),
    "vus": stats.vus,
    "ustat": lambda x, y: ic.ustat(ic.kernels.auc(), x, y),
    "custom kernel": lambda x, y: ic.ustat(lambda a, b: a < b, x, y),
}
QUANTITY_FORMS = {
    "astropy": lambda values, unit: values * u.Unit(unit),
    "astropy scalars": lambda values, unit: list(values * u.Unit(unit)),
    "astropy Column": lambda values, unit: astropy.table.Column(values, unit=unit),
    "astropy QTable": lambda values, unit: astropy.table.QTable([values * u.Unit(unit)]),
    "pint": UNITS.Quantity,
    "pint scalars": lambda values, unit: list(UNITS.Quantity(values, unit)),
    "xarray of pint": lambda values, unit: xr.DataArray(UNITS.Quantity(values, unit)),
    "xarray attribute": lambda values, unit: xr.DataArray(values, attrs={"units": unit}),
}
DATE_FORMS = {
    "Series": lambda dates: dates,
    "frame": pd.Series.to_frame,
    "category": lambda dates: dates.astype("category"),
    "Timestamps": list,
    "datetimes": lambda dates: [date.to_pydatetime() for date in dates],
    "polars": pl.from_pandas,
    "pyarrow": pa.array,
    "xarray": lambda dates: xr.DataArray(pd.DatetimeIndex(dates)),
}


@pytest.mark.parametrize("call", TWO_SAMPLE_CALLS.values(), ids=TWO_SAMPLE_CALLS)
@pytest.mark.parametrize("convert", QUANTITY_FORMS.values(), ids=QUANTITY_FORMS)
def test_samples_need_equal_units(convert, call):
    with pytest.raises(ValueError, match=r"different units.*\.to\(unit\)"):
        call(convert(X, "m"), convert(100 * X, "cm"))
    expected = call(X, X + 1).statistic
    assert call(convert(X, "m"), convert(X + 1, "m")).statistic == expected


def test_units_follow_reordered_columns():
    first = astropy.table.QTable({"length": X * u.m, "mass": Y * u.kg})
    second = astropy.table.QTable({"mass": (Y + 1) * u.kg, "length": X * u.m})
    expected = stats.energy_distance(np.c_[X, Y], np.c_[X, Y + 1]).statistic
    assert stats.energy_distance(first, second).statistic == expected
    second["mass"] = second["mass"].to("g")
    with pytest.raises(ValueError, match="different units in column 1: 'kg' and 'g'"):
        stats.energy_distance(first, second)


def test_entries_of_one_column_need_equal_units():
    with pytest.raises(ValueError, match="different units"):
        stats.gini_mean_difference([1 * UNITS.m, 2 * UNITS.cm, 3 * UNITS.m])
    result = stats.gini_mean_difference([None, 1 * u.m, 3 * u.m], nan_policy="omit")
    assert result.statistic == 2


def test_arguments_that_are_not_compared_may_differ_in_unit():
    assert stats.kendall_tau(X * u.m, X * u.s).statistic == 1
    assert stats.kendall_tau(DATES, DATES.dt.tz_localize("UTC")).statistic == 1


@pytest.mark.parametrize("call", ["energy_distance", "vus", "ustat"])
@pytest.mark.parametrize("convert", DATE_FORMS.values(), ids=DATE_FORMS)
def test_samples_need_time_zones_on_all_or_none(convert, call):
    call, aware = TWO_SAMPLE_CALLS[call], DATES.dt.tz_localize("UTC")
    with pytest.raises(ValueError, match=r"time zone.*tz_localize"):
        call(convert(DATES), convert(aware))
    result = call(convert(aware), convert(aware.dt.tz_convert("Asia/Tokyo")))
    assert result.statistic == call(convert(DATES), convert(DATES)).statistic


@pytest.mark.parametrize(
    ("time", "tau", "invalid_tau"),
    [
        (np.arange(60) * u.day, 30 * u.day, 30 * u.hour),
        (UNITS.Quantity(np.arange(60), "day"), 30, 30 * UNITS.hour),
        (DATES, DATES[30], DATES[30].tz_localize("UTC")),
        (DATES.dt.tz_localize("UTC"), pd.Timestamp("2020-01-31 09:00+09:00"), DATES[30]),
    ],
)
def test_tau_needs_the_unit_of_time(time, tau, invalid_tau):
    options = {"event": CLUSTER_IDS % 3 > 0, "risk": X, "ipcw": True}
    expected = stats.concordance_index(np.arange(60), tau=30, **options).statistic
    assert stats.concordance_index(time, tau=tau, **options).statistic == expected
    with pytest.raises(ValueError, match="time and tau have different units"):
        stats.concordance_index(time, tau=invalid_tau, **options)


@pytest.mark.parametrize(
    "function",
    [
        stats.gini_mean_difference,
        stats.mean_distance,
        stats.hodges_lehmann,
        lambda y: stats.theil_sen(Y, y),
        lambda y: stats.theil_sen(DATES, y),
    ],
)
def test_results_need_equal_data_units(function):
    meters = function(X * u.m)
    with pytest.raises(ValueError, match="their data are in m and cm"):
        ic.compare(meters, function(X * u.cm), paired=False)
    for other in X * u.m, X:
        assert ic.compare(meters, function(other), paired=False).statistic == 0


@pytest.mark.parametrize("function", [stats.gini_coefficient, lambda x: stats.kendall_tau(x, Y)])
def test_unitless_results_ignore_data_units(function):
    assert ic.compare(function(X * u.m), function(X * u.cm), paired=False).statistic == 0


def test_times_of_day_need_time_zones_on_all_or_none():
    naive, aware = ([dt.time(hour, tzinfo=zone) for hour in range(9)] for zone in (None, dt.UTC))
    with pytest.raises(ValueError, match="time zone"):
        stats.energy_distance(naive, aware, scale="standard")


@pytest.mark.parametrize("table_type", [astropy.table.Table, astropy.table.QTable])
def test_masked_cells_of_astropy_table_are_missing(table_type):
    column = astropy.table.MaskedColumn(X, mask=np.arange(60) < 2, unit="m")
    table = table_type({"a": column, "b": Y})
    with pytest.raises(ValueError, match="column 'a' of x has a missing value"):
        stats.mean_distance(table)
    result = stats.mean_distance(table, nan_policy="omit")
    assert result.statistic == stats.mean_distance(np.c_[X, Y][2:]).statistic


def test_xarray_columns_are_matched_by_coordinate():
    first, second = xr.DataArray(FRAME), xr.DataArray(FRAME[["weight", "height"]] + 1)
    expected = stats.energy_distance(FRAME, FRAME + 1).statistic
    assert stats.energy_distance(first, second).statistic == expected
    assert stats.energy_distance(FRAME, second).statistic == expected
    with pytest.raises(ValueError, match="only one has 'weight', 'age'"):
        stats.energy_distance(first, second.assign_coords(dim_1=["age", "height"]))


@pytest.mark.parametrize("rename", [str.upper, "{}_after".format, "new {} ".format])
def test_renamed_columns_must_keep_their_order(rename):
    renamed = FRAME.rename(columns=rename) + 1
    expected = stats.energy_distance(FRAME, FRAME + 1).statistic
    assert stats.energy_distance(FRAME, renamed).statistic == expected
    with pytest.raises(ValueError, match="must have the same columns"):
        stats.energy_distance(FRAME, renamed.iloc[:, ::-1])


@pytest.mark.parametrize(
    ("read", "index_names"),
    [
        (pq.read_table, [None]),
        (pq.read_table, ["id"]),
        (pq.read_table, ["id", None]),
        (lambda file: pq.read_table(file).to_batches()[0], ["id"]),
        (pl.read_parquet, [None, None]),
        (lambda file: pl.read_parquet(file).to_pandas(), [None]),
    ],
)
def test_stored_index_is_not_data(read, index_names):
    filtered = FRAME[X > 8]
    filtered = filtered.set_index([filtered.index.rename(name) for name in index_names])
    halves = filtered[:20], filtered[20:]
    tables = [read(io.BytesIO(half.to_parquet())) for half in halves]
    result, expected = (stats.two_sample_test(*samples, rng=0) for samples in (tables, halves))
    assert (result.statistic, result.pvalue) == (expected.statistic, expected.pvalue)


def test_stored_index_is_data_when_selected_alone():
    table = pa.Table.from_pandas(FRAME.set_index("height")).select(["height"])
    assert stats.mean_distance(table).statistic == stats.mean_distance(X).statistic


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_csv_index_column_is_rejected(read):
    with pytest.raises(ValueError, match="index_col=0"):
        stats.mean_distance(read(io.StringIO(FRAME.to_csv())))


TEXT_COLUMNS = {
    "prices": [f"{value:.2f}" for value in np.r_[X, Y]],
    "few prices": ["10.5", "9.75", "11.2", "50.1", "49.9", "52.3"],
    "repeated prices": [f"${value:,.2f}" for value in np.repeat(np.r_[X, Y], 3)],
    "integers": [str(value) for value in range(0, 1200, 10)],
    "repeated dates": pd.date_range("2020", periods=120).repeat(3).astype(str).tolist(),
    "identifiers": [f"user {index}" for index in [0, *range(119)]],
}


@pytest.mark.parametrize("function", [stats.two_sample_test, stats.independence_test, stats.hsic])
@pytest.mark.parametrize("values", TEXT_COLUMNS.values(), ids=TEXT_COLUMNS)
def test_text_with_mostly_unique_values_is_rejected(values, function):
    frame = pd.DataFrame({"price": values})
    first, second = frame[: len(frame) // 2], frame[len(frame) // 2 :]
    with pytest.raises(ValueError, match=r"column 'price' of x.*to_numeric.*to_datetime"):
        function(first, second, scale="rank")


@pytest.mark.parametrize(
    "values",
    [
        ["Oslo", "Lima", "Rome", "Kyiv", "Bern", "Doha"],
        ["1", "2", "3", "1", "2", "4"],
        RNG.integers(10_000, 10_200, 600).astype(str),
        np.char.add("city ", RNG.integers(200, size=100).astype(str)),
        pd.Categorical(TEXT_COLUMNS["repeated dates"]),
    ],
)
def test_categorical_text_is_accepted(values):
    codes = pd.Categorical(pd.Categorical(values).codes)
    result, expected = (stats.mean_distance(x, scale="standard") for x in (values, codes))
    assert result.statistic == expected.statistic


def test_unique_text_with_counts_is_accepted():
    species, counts = np.array(list("abcdefghijkl")), np.arange(1, 13)
    result = stats.mean_distance(species, counts=counts, scale="standard")
    expected = stats.mean_distance(species.repeat(counts), scale="standard")
    assert result.statistic == pytest.approx(expected.statistic)


CLUSTER_IDS = np.arange(60) // 3
CLUSTER_DATES = DATES[CLUSTER_IDS].reset_index(drop=True)


@pytest.mark.parametrize("function", [stats.energy_distance, stats.vus, stats.two_sample_test])
@pytest.mark.parametrize(
    "clusters",
    [
        (CLUSTER_IDS, CLUSTER_IDS.astype(str)),
        (pd.Categorical(CLUSTER_IDS), pd.Series(CLUSTER_IDS).astype(str)),
        (CLUSTER_IDS.astype(bytes), CLUSTER_IDS.astype(str)),
        (CLUSTER_DATES, CLUSTER_DATES.astype(str)),
        (CLUSTER_DATES, CLUSTER_IDS),
        (CLUSTER_DATES, CLUSTER_DATES.dt.tz_localize("UTC")),
        ([*range(30), *map(str, range(30))], None),
    ],
)
def test_cluster_labels_that_cannot_match_are_rejected(clusters, function):
    with pytest.raises((TypeError, ValueError), match=r"never match|time zone|do not match"):
        function(X, Y, clusters=clusters)


@pytest.mark.parametrize(
    "clusters",
    [
        (CLUSTER_IDS, CLUSTER_IDS.astype(float)),
        (CLUSTER_IDS.astype(str), pd.Series(CLUSTER_IDS).astype(str).astype("category")),
        (CLUSTER_DATES, CLUSTER_DATES.dt.date),
    ],
)
def test_cluster_labels_match_across_dtypes(clusters):
    expected = stats.vus(X, X + 1, clusters=(CLUSTER_IDS, CLUSTER_IDS)).standard_error
    assert stats.vus(X, X + 1, clusters=clusters).standard_error == pytest.approx(expected)


def test_fractional_counts_error_suggests_scaling():
    with pytest.raises(ValueError, match="scale proportions to the sample size") as caught:
        stats.gini_coefficient([1, 5, 20], counts=[0.6, 0.3, 0.1])
    assert "weights" not in str(caught.value)


@pytest.mark.parametrize(
    ("values", "hint", "convert"),
    [
        (DATES.astype(str), "to_datetime", pd.to_datetime),
        (
            list(DATES.dt.to_period("D")),
            r"PeriodIndex\(values\).to_timestamp\(\)",
            lambda values: pd.PeriodIndex(values).to_timestamp(),
        ),
        (
            xr.DataArray(cftime.num2date(np.arange(60), "days since 2020-02-01", "360_day")),
            "date2num",
            lambda x: cftime.date2num(x, "seconds since 1970-01-01").astype("datetime64[s]"),
        ),
        (astropy.time.Time(DATES.to_numpy()), "datetime64", lambda values: values.datetime64),
    ],
)
def test_date_errors_name_a_working_conversion(values, hint, convert):
    for function in stats.theil_sen, stats.kendall_tau:
        with pytest.raises(TypeError, match=hint):
            function(values, X)
    with pytest.raises((TypeError, ValueError), match=hint):
        stats.mean_distance(values, scale="rank")
    assert stats.theil_sen(convert(values), 2 * np.arange(60)).statistic == 2


@pytest.mark.parametrize("scale", ["none", "standard"])
def test_struct_column_error_names_unnest(scale):
    struct = pl.from_pandas(FRAME).to_struct("size")
    for values in struct, struct.to_frame().with_columns(age=X), struct.to_arrow():
        with pytest.raises(TypeError, match=r"Struct column.*unnest"):
            stats.mean_distance(values, scale=scale)


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_all_missing_column_is_named(nan_policy):
    with pytest.raises(ValueError, match="column 1 of x has a missing value in every row"):
        stats.mean_distance(np.c_[X, np.full(60, np.nan)], nan_policy=nan_policy)


@pytest.mark.parametrize("bandwidth", [np.timedelta64(2, "ns"), 2 * u.cm, 2 * UNITS.cm])
def test_numeric_option_rejects_value_with_unit(bandwidth):
    with pytest.raises(TypeError, match="bandwidth must be a number"):
        stats.mmd_squared(X, Y, bandwidth=bandwidth)
