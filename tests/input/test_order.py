"""Ordered types keep their order on every path to a rank statistic or rank kernel."""

import datetime as dt
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import icudo_rs as ic
from icudo_rs._input.rows import Rows

S, K = ic.stats, ic.kernels
LEVELS = 6
NAMES = ["none", "low", "mid", "high", "extreme", "absurd"]
EXTREME_FLOATS = np.array([-np.inf, -np.finfo(float).max, 0, 5e-324, np.finfo(float).max, np.inf])
DESIGNS = ["icudo", "net", "random", "cyclic", "bibd", "blocks"]


def make_codes(rows=60):
    rng = np.random.default_rng(0)
    x = rng.integers(0, LEVELS, rows)
    return x, np.clip(x + rng.integers(-1, 3, rows), 0, LEVELS - 1)


def make_category_converter(values):
    return lambda c: pd.Series(pd.Categorical.from_codes(c, values, ordered=True))


def make_object_converter(values):
    return lambda c: pd.Series([values[index] for index in c], dtype=object)


# Each maps codes to values in the same order.
PANDAS = {
    "reversed categories": make_category_converter(range(LEVELS, 0, -1)),
    "text categories": make_category_converter(NAMES),
    "intervals": make_category_converter(pd.interval_range(0, LEVELS)[::-1]),
    "dates": lambda c: pd.Series((c + 2**60).astype("M8[ns]")),
    "times": lambda c: pd.Series(c + 10**12, dtype=pd.ArrowDtype(pa.time64("ns"))),
    "int64": lambda c: pd.Series(c + 2**62),
    "uint64": lambda c: pd.Series(c.astype(np.uint64) + 2**63),
    "infinities": lambda c: pd.Series(EXTREME_FLOATS[c]),
    "huge and infinite": make_object_converter([-np.inf, 1, 2**80, 2**80 + 1, 2**80 + 2, np.inf]),
    "decimals": make_object_converter(
        [*(1 + Decimal(index) / 10**20 for index in range(5)), Decimal("Infinity")]
    ),
}
POLARS = {
    "enum": lambda c: pl.Series(np.array(NAMES)[c], dtype=pl.Enum(NAMES)),
    "polars times": lambda c: pl.Series(c + 10**12).cast(pl.Time),
    "polars dates": lambda c: pl.Series(c + 2**60).cast(pl.Datetime("ns")),
}
ARROW = {
    "dictionary": lambda c: pa.DictionaryArray.from_arrays(c, [6, 5, 4, 3, 2, 1], ordered=True),
    "arrow times": lambda c: pa.array(c + 10**12, pa.time64("ns")),
    "arrow seconds": lambda c: pa.array(c.astype(np.int32), pa.time32("s")),
}
FORMS = PANDAS | POLARS | ARROW


def make_frame(form, x, y):
    """Return a frame of `form`'s library, with `x` in that form and `y` as floats."""
    make = pd.DataFrame if form in PANDAS else pl.DataFrame if form in POLARS else pa.table
    return make({"x": FORMS[form](x), "y": y / 2})


def compute_rank_statistics(x, y, flag, **options):
    return [
        S.kendall_tau(x, y, **options),
        S.kendall_tau(x, y, variant="a", **options),
        S.roc_auc(flag, x, **options),
        S.vus(x, y, **options),
        S.concordance_index(x, event=flag, risk=y, **options),
        S.ranking_loss(flag, x, **options),
        ic.ustat(K.kendall(), ic.Sample(x, y), **options),
        ic.ustat(K.auc(), ic.Sample(x), y, **options),
        ic.ustat(K.lehmann(), x, y, **options),
    ]


def get_values(results):
    return np.array([result.statistic for result in results])


def test_known_values():
    descending = pd.Categorical([4, 3, 1, 2], [4, 3, 2, 1], ordered=True)
    table = pd.DataFrame({"x": [1, 2, 3, 4], "y": descending})
    assert ic.complete(K.kendall(), table) == pytest.approx(2 / 3)
    assert S.roc_auc([0, 1, 0, 1], [-np.inf, 2, 3, np.inf]).statistic == 0.75
    risk = [-5, -3, -np.inf, -np.inf]
    assert S.concordance_index([1, 2, 3, 4], event=[1, 1, 1, 0], risk=risk).statistic == 0.75
    assert S.kendall_tau(pl.Series([3, 1, 2]).cast(pl.Time), [3, 1, 2]).statistic == 1


@pytest.mark.parametrize("form", FORMS)
def test_exact_values(form):
    x, y = make_codes()
    u, v = FORMS[form](x), FORMS[form](y)
    assert_allclose(
        get_values(compute_rank_statistics(u, v, y > 2)),
        get_values(compute_rank_statistics(x, y, y > 2)),
        rtol=1e-12,
    )
    tests = [S.two_sample_test(*xy, statistic="lehmann", rng=0) for xy in ((u, v), (x, y))]
    assert (tests[0].statistic, tests[0].pvalue) == (tests[1].statistic, tests[1].pvalue)
    table, tau = make_frame(form, x, y), S.kendall_tau(x, y, variant="a").statistic
    for sample in table, ic.Sample(table), ic.Sample(table, by=x):
        assert ic.complete(K.kendall(), sample) == pytest.approx(tau)
    assert ic.complete(K.kendall(), table, distinct=False) == pytest.approx(tau * 59 / 60)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("form", ["reversed categories", "enum", "arrow times", "infinities"])
def test_sampled_values(form, design):
    x, y = make_codes(300)
    u, v = FORMS[form](x), FORMS[form](y)
    tau, auc = S.kendall_tau(x, y, variant="a").statistic, ic.complete(K.auc(), x, y)
    options = {"design": design, "rng": 0}
    for sample in make_frame(form, x, y), ic.Sample(u, v):
        assert ic.incomplete(K.kendall(), sample, m=9000, **options) == pytest.approx(tau, abs=0.05)
    actual = S.kendall_tau(u, v, atol=0.01, **options)
    assert actual.statistic == pytest.approx(S.kendall_tau(x, y).statistic, abs=0.05)
    if design in DESIGNS[:3]:
        assert ic.incomplete(K.auc(), u, v, m=9000, **options) == pytest.approx(auc, abs=0.05)
        sampled = get_values(compute_rank_statistics(u, v, y > 2, atol=0.01, **options))
        assert_allclose(sampled, get_values(compute_rank_statistics(x, y, y > 2)), atol=0.05)


def test_incomplete_matches_draw_on_frame():
    x, y = make_codes()
    table = make_frame("reversed categories", x, y)
    tuples = ic.draw(table, order=2, m=200, rng=0)
    signs = np.sign(np.diff(x[tuples.indices]) * np.diff(y[tuples.indices])).ravel()
    assert ic.incomplete(K.kendall(), table, m=200, rng=0) == pytest.approx(tuples.weights @ signs)


@pytest.mark.parametrize("form", PANDAS)
def test_a_missing_entry_of_a_frame_drops_its_row(form):
    x, y = make_codes()
    table = make_frame(form, x, y).assign(day=y.astype("M8[D]"))
    table.loc[0, "day"] = pd.NaT
    tau = S.kendall_tau(x[1:], y[1:], variant="a").statistic
    assert ic.complete(K.kendall(), table[["x", "day"]], nan_policy="omit") == pytest.approx(tau)
    with pytest.raises(ValueError, match=r"column 'day' of .* missing value.*row 0"):
        ic.complete(K.kendall(), table[["x", "day"]])


def test_rows_with_mixed_types():
    x, y = make_codes()
    days, tau = x.astype("M8[D]"), S.kendall_tau(x, y, variant="a").statistic
    times = pa.array(np.c_[x, y].ravel(), pa.time64("ns"))
    lists = pa.FixedSizeListArray.from_arrays(times, 2)
    for rows in (
        list(zip(days.tolist(), EXTREME_FLOATS[y].tolist(), strict=True)),
        [(2**80 + a, b / 2) for a, b in zip(x.tolist(), y.tolist(), strict=True)],
        np.rec.fromarrays([days, y + 2**62]),
        lists,
        pl.Series(lists),
        pl.Series(np.array(NAMES)[np.c_[x, y]].tolist(), dtype=pl.List(pl.Enum(NAMES))),
    ):
        assert ic.complete(K.kendall(), rows) == pytest.approx(tau)
    with_null = pa.concat_arrays([pa.nulls(1, lists.type), lists])
    for rows in with_null, pl.Series(with_null):
        assert ic.complete(K.kendall(), rows, nan_policy="omit") == pytest.approx(tau)


def test_text_in_a_frame_is_not_ranked():
    table = pd.DataFrame({"x": [1, 2, 3], "size": pd.Categorical(["S", "M", "L"])})
    with pytest.raises(TypeError, match=r"column 'size'.*ordered=True"):
        ic.complete(K.kendall(), table)


def test_custom_kernel_receives_category_values():
    table = make_frame("reversed categories", np.array([0, 1, 5]), np.zeros(3))
    assert ic.complete(lambda a, b: a[:, 0] + b[:, 0], table) == 8


def test_chunks_of_ordered_categories():
    def chunk(*names):
        return pa.DictionaryArray.from_arrays(np.arange(len(names)), names, ordered=True)

    grades = pa.chunked_array([chunk("low", "high"), chunk("low", "mid", "high")])
    assert S.kendall_tau(grades, [0, 2, 0, 1, 2]).statistic == 1
    for other in chunk("high", "low"), chunk("low", "mid"):
        with pytest.raises(ValueError, match="different ordered categories"):
            S.kendall_tau(pa.chunked_array([chunk("low", "high"), other]), range(4))


def test_times_of_day_from_different_libraries_share_a_scale():
    fine = pl.Series([999, 1001]).cast(pl.Time)
    assert ic.complete(K.auc(), [dt.time(microsecond=1)], fine) == 0.5
    with pytest.raises(TypeError, match="cannot be ranked together"):
        ic.complete(K.auc(), [1000], fine)


def test_run_end_encoded_times_and_periods():
    runs = pa.RunEndEncodedArray.from_arrays([2, 4, 5], pa.array([1, 3, 2], pa.time64("ns")))
    assert S.kendall_tau(runs[1:], [1, 3, 3, 2]).statistic == 1
    assert S.kendall_tau(pd.period_range("9000", periods=3, freq="D"), range(3)).statistic == 1


def test_time_overflow_is_rejected():
    with pytest.raises(ValueError, match="out of range"):
        S.kendall_tau([pd.Timestamp(1), dt.datetime.max], [0, 1])
    with pytest.raises(ValueError, match="too long"):
        S.kendall_tau([dt.timedelta(1), dt.timedelta.max], [0, 1])
    days = [np.array(["2020-01-01"], "M8[ns]"), np.array(["9999-01-01"], "M8[s]")]
    lazy = da.concatenate([da.from_delayed(dask.delayed(d), (1,), "M8[ns]") for d in days])
    with pytest.raises(ValueError, match="out of range"):
        S.kendall_tau(lazy, [0, 1])


def test_features_clip_infinities_to_column_range():
    table = np.array([[-np.inf, np.inf], [1, -np.inf], [2, np.inf], [np.inf, np.inf]])
    features = Rows("x", (table,)).build_features()
    assert np.abs(features).max() < 3
    assert (np.sign(np.diff(features, axis=0)) == [[1, -1], [1, 1], [1, 0]]).all()


@pytest.mark.parametrize("form", PANDAS)
def test_dask_frames(form):
    x, y = make_codes()
    with dask.config.set({"dataframe.convert-string": False}):
        table = dd.from_pandas(make_frame(form, x, y), npartitions=3)
        actual = [ic.ustat(K.kendall(), table), S.roc_auc(table.y > 1, table.x)]
    expected = [S.kendall_tau(x, y, variant="a"), S.roc_auc(y > 2, x)]
    assert_allclose(get_values(actual), get_values(expected), rtol=1e-12)


@pytest.mark.parametrize("form", ["reversed categories", "infinities"])
def test_dask_blocks(form):
    x, y = make_codes(1200)
    table = pd.DataFrame({"x": FORMS[form](x), "y": FORMS[form](y), "flag": y > 2})
    lazy = dd.from_pandas(table, npartitions=2)
    actual = compute_rank_statistics(lazy.x, lazy.y, lazy.flag, atol=0.005, rng=0)
    assert_allclose(
        get_values(actual), get_values(compute_rank_statistics(x, y, y > 2, rng=0)), atol=0.02
    )


def test_dask_partitions_with_and_without_large_integers():
    table = pd.DataFrame({"x": [0, 1, 2**62, 2**62 + 1], "y": [0.5, 1.5, 2.5, np.inf]})
    assert ic.ustat(K.kendall(), dd.from_pandas(table, npartitions=2)).statistic == 1


def test_dask_rejects_infinities_in_numeric_arguments():
    x = da.from_array(np.array([0, 1, 2, np.inf]), chunks=2)
    with pytest.raises(ValueError, match=r"scores \(partition 1\) has an infinite value"):
        S.ranking_loss(x, x)
