"""`scale`, against indicator columns and SciPy's z-scores and ranks."""

import datetime
import tracemalloc

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import binom, rankdata, zscore

import icudo_rs as ic
from examples import datasets, drift
from tests import reference_distances as reference_impl

S = ic.stats
SCALES = ["standard", "rank"]


def draw_frame(n, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "town": rng.choice(list("abcde")[seed % 2 :][:4], n),
            "metres": 1e4 * rng.normal(shift, 1, n),
            "grade": pd.Categorical(rng.choice([10, 20, 70], n), rng.permutation([10, 20, 70])),
            "share": rng.exponential(1e-3, n).round(4),
            "flag": rng.random(n) < 0.3,
            "side": rng.choice(["left", "right"], n),
            "same": 7,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 99, n), "D"),
        }
    )


def encode_frames(scale, *frames, power=2):
    """Return each frame as a numeric array, with an indicator column for each category."""
    pooled, blocks = pd.concat([frame.astype(object) for frame in frames]), []
    for name, column in pooled.items():
        if column.nunique() == 1:
            continue
        if name in ("town", "grade", "side"):
            indicators = pd.get_dummies(column).to_numpy(float)
            gap = np.sqrt(2 / indicators.var(axis=0).sum())
            blocks.append(indicators * gap / 2 ** (1 / power))
        else:
            values = (
                [day.toordinal() for day in column] if name == "day" else column.to_numpy(float)
            )
            blocks.append(zscore(rankdata(values) if scale == "rank" else values)[:, None])
    return np.split(np.hstack(blocks), np.cumsum([len(frame) for frame in frames[:-1]], dtype=int))


def assert_same(actual, expected):
    assert actual.statistic == pytest.approx(expected.statistic, rel=1e-9, abs=1e-13)
    assert actual.standard_error == pytest.approx(expected.standard_error, rel=1e-6)


@pytest.mark.parametrize("scale", SCALES)
def test_values_match_their_definitions(scale):
    x, y = draw_frame(70, 0), draw_frame(50, 1, 0.5)
    a, b = encode_frames(scale, x, y)
    width = reference_impl.compute_median_distance(a, b)
    for kernel in ("gaussian", "laplace", "imq"):
        result = S.mmd_squared(x, y, kernel=kernel, scale=scale)
        assert result.statistic == pytest.approx(
            reference_impl.compute_mmd(a, b, kernel, width), rel=1e-10
        )
    expected_parameters = {"scale": scale, "categorical": ("town", "grade", "side")}
    assert result.parameters == {"bandwidth": pytest.approx(width), **expected_parameters}
    assert_same(S.energy_distance(x, y, scale=scale), S.energy_distance(a, b))
    left, right = x.iloc[:, :2], x.iloc[:, 2:]
    (a,), (b,) = encode_frames(scale, left), encode_frames(scale, right)
    for call in (S.hsic, S.distance_covariance_squared, S.distance_correlation_squared):
        assert_same(call(left, right, scale=scale), call(a, b))
    for metric, power in [("euclidean", 2), ("sqeuclidean", 2), ("cityblock", 1)]:
        (a,), options = encode_frames(scale, x, power=power), {"metric": metric, "scale": scale}
        assert S.mean_distance(x, **options).statistic == pytest.approx(pdist(a, metric).mean())
        actual = S.cluster_scatter(x, x["flag"], **options).statistic
        assert actual == pytest.approx(
            reference_impl.compute_cluster_scatter(a, x["flag"].to_numpy(), metric)
        )


@pytest.mark.parametrize("column", draw_frame(4, 0).columns.drop("same"))
def test_every_column_adds_two_to_the_mean_squared_distance(column):
    x = draw_frame(40, 0)[column]
    for scale in SCALES:
        actual = S.mean_distance(x, metric="sqeuclidean", scale=scale).statistic
        assert actual == pytest.approx(2 * 40 / 39)


def test_single_text_column_is_not_sorted_as_numbers():
    x, y = draw_frame(60, 0)[["town"]], draw_frame(60, 1)[["town"]]
    assert_same(
        S.energy_distance(x, y, scale="rank"), S.energy_distance(*encode_frames("rank", x, y))
    )
    actual = S.distance_covariance_squared(x["town"], y["town"].to_numpy(str), scale="rank")
    assert_same(
        actual, S.distance_covariance_squared(*encode_frames("rank", x), *encode_frames("rank", y))
    )


@pytest.mark.parametrize("options", [{"design": "random"}, {}], ids=["tuples", "planned"])
@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
def test_sampled_methods_compare_categories_too(options):
    # Only the categories differ, and their integer codes would give a different distance.
    rng, n = np.random.default_rng(0), 3000
    x, y = (
        pd.DataFrame({"town": rng.choice(list("abcde"), n, p=p), "metres": rng.normal(size=n)})
        for p in ([0.05, 0.5, 0.05, 0.35, 0.05], [0.2, 0.05, 0.55, 0.05, 0.15])
    )
    z = pd.DataFrame({"town": np.where(x["town"] == "b", "c", y["town"]), "share": y["metres"]})
    for call, samples in [
        (S.mmd_squared, (x, y)),
        (S.energy_distance, (x, y)),
        (S.hsic, (x, z)),
        (S.distance_correlation_squared, (x, z)),
        (S.mean_distance, (x,)),
        (S.cluster_scatter, (x, y["town"])),
    ]:
        exact = call(*samples, scale="standard", efficiency=1)
        budget = 20_000 if options else 600_000
        actual = call(*samples, scale="standard", max_evaluations=budget, rng=0, **options)
        assert 0 < actual.design_error < 0.1 * exact.statistic
        assert abs(actual.statistic - exact.statistic) < 4.5 * actual.design_error


def test_memory_does_not_grow_with_the_categories():
    rng, n = np.random.default_rng(0), 4000
    x = np.char.add("user ", rng.integers(0, 3000, n).astype(str))
    copies = np.unique(x, return_counts=True)[1]
    gap = np.sqrt(2 / (1 - np.square(copies / n).sum()))
    tracemalloc.start()
    actual = S.mean_distance(x, scale="standard", efficiency=1).statistic
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert actual == pytest.approx(gap * (1 - (copies * (copies - 1)).sum() / n / (n - 1)), 1e-12)
    assert peak < n * len(copies)


@pytest.mark.parametrize("scale", SCALES)
def test_result_is_invariant_to_container_encoding_and_order(scale):
    x, y = draw_frame(1200, 0), draw_frame(1000, 1)
    expected = S.mmd_squared(x, y, scale=scale)
    recoded = y.astype({"town": "category", "grade": int, "day": "M8[s]"})
    recoded["town"] = recoded["town"].cat.set_categories(list("zedcb"), ordered=True)
    as_text = {"grade": str}
    for first, second in [
        (x[::-1], recoded[y.columns[::-1]]),
        (y, x),
        (pa.Table.from_pandas(x), pa.Table.from_pandas(recoded)),
        (pl.from_pandas(x.astype(as_text)), pl.from_pandas(recoded.astype(as_text))),
        (x.astype(as_text).to_numpy(), y.astype(as_text).to_numpy()),
    ]:
        actual = S.mmd_squared(first, second, scale=scale)
        assert actual.statistic == pytest.approx(expected.statistic, rel=1e-9)


@pytest.mark.parametrize("scale", SCALES)
def test_counts_repeat_rows(scale):
    # Past 2,048 rows, the bandwidth depends on every bit of the scaled rows.
    rng, frames = np.random.default_rng(0), (draw_frame(500, 0), draw_frame(400, 1))
    frames[0].loc[0, ["town", "metres"]] = "unseen", 1e9
    counts = tuple(np.append(0, rng.integers(0, 6, len(frame) - 1)) for frame in frames)
    x, y = (
        frame.loc[frame.index.repeat(repeats)]
        for frame, repeats in zip(frames, counts, strict=True)
    )
    assert_same(
        S.mmd_squared(*frames, counts=counts, scale=scale), S.mmd_squared(x, y, scale=scale)
    )
    actual = S.hsic(frames[0].iloc[:, :2], frames[0].iloc[:, 2:], counts=counts[0], scale=scale)
    assert_same(actual, S.hsic(x.iloc[:, :2], x.iloc[:, 2:], scale=scale))


def test_weights_clusters_and_missing_rows():
    rng, x, y = np.random.default_rng(0), draw_frame(60, 0), draw_frame(60, 1)
    weights, clusters = rng.random((2, 60)), np.arange(60) % 15
    with_missing = x.copy()
    for row, name in enumerate(["town", "metres", "grade", "day"]):
        with_missing.loc[row, name] = None
    with pytest.raises(ValueError, match="column 'town' of x has a missing value"):
        S.energy_distance(with_missing, y, scale="rank")
    options = {"weights": tuple(weights), "clusters": (clusters, clusters), "nan_policy": "omit"}
    actual = S.energy_distance(with_missing, y, scale="rank", **options)
    options = {"weights": (weights[0, 4:], weights[1]), "clusters": (clusters[4:], clusters)}
    assert_same(actual, S.energy_distance(x[4:], y, scale="rank", **options))


@pytest.mark.parametrize("scale", SCALES)
def test_result_is_invariant_to_units_and_origins(scale):
    ticks = np.random.default_rng(0).integers(0, 80_000, (2, 30))
    expected = S.energy_distance(*ticks, scale=scale)
    for change in [
        lambda t: t * 1e300,
        lambda t: t * 2.0**-1060,
        lambda t: t + 2.0**52,
        lambda t: t + 2**62,
        lambda t: (t - 40_000) * 2**47 + 1,
        lambda t: [int(tick) + 2**70 for tick in t],
        lambda t: t.astype(np.float32),
        lambda t: (t + 2**60).astype("M8[ns]"),
        lambda t: t.astype("m8[s]"),
        lambda t: [datetime.time(s // 3600, s // 60 % 60, s % 60) for s in t.tolist()],
    ]:
        assert_same(S.energy_distance(*map(change, ticks), scale=scale), expected)


def test_origin_dependent_kernels_use_centered_columns():
    x, y = (draw_frame(40, seed)[["metres", "share", "flag"]] for seed in (0, 1))
    a, b = encode_frames("standard", x, y)
    actual = S.mmd_squared(x, y, kernel="polynomial", scale="standard")
    assert_same(actual, S.mmd_squared(a, b, kernel="polynomial"))
    actual = S.mean_distance(x, metric="cosine", scale="standard")
    assert_same(actual, S.mean_distance(*encode_frames("standard", x), metric="cosine"))


def test_score_is_rescaled_with_the_columns():
    z, units = np.random.default_rng(0).normal(0.2, 1, (80, 2)), np.array([1e3, 1e-2])
    actual = S.ksd_squared(z * units, -z / units, scale="standard")
    assert_same(actual, S.ksd_squared(zscore(z), -z * z.std(axis=0)))


@pytest.mark.parametrize("scale", SCALES)
def test_permutation_tests_match_those_of_indicators(scale):
    x, y = draw_frame(90, 0), draw_frame(80, 2, 0.3)
    sides = x.iloc[:, :2], x.iloc[:, 2:]
    apart = [encode_frames(scale, side)[0] for side in sides]
    for call, statistic, raw_input, encoded in [
        (S.two_sample_test, "mmd", (x, y), encode_frames(scale, x, y)),
        (S.two_sample_test, "energy", (x, y), encode_frames(scale, x, y)),
        (S.independence_test, "hsic", sides, apart),
        (S.independence_test, "dcov", sides, apart),
    ]:
        actual = call(*raw_input, statistic=statistic, scale=scale, rng=0)
        expected = call(*encoded, statistic=statistic, scale="none", rng=0)
        np.testing.assert_allclose(actual.null_distribution, expected.null_distribution, atol=1e-12)
        assert actual.pvalue == expected.pvalue
        assert actual.parameters["scale"] == scale


def test_six_hour_shift_in_flights_is_detected():
    flights, trials = datasets.load_flights()[drift.NUMERIC_COLUMNS + drift.TEXT_COLUMNS], 10
    probability = binom.isf(1e-3, trials, 0.05)
    with pytest.warns(UserWarning, match="column 'distance' of x holds 9.% .* scale='standard'"):
        assert (
            drift.count_rejections(flights[drift.NUMERIC_COLUMNS], 6, "none", trials) <= probability
        )
    assert drift.count_rejections(flights, 0, "standard", trials) <= probability
    for scale in SCALES:
        assert drift.count_rejections(flights, 6, scale, trials) == trials


def test_default_scale_warns_of_a_dominant_column():
    x = draw_frame(50, 0)[["share", "metres"]]
    for call, samples, name in [
        (S.mmd_squared, (x, x[::-1]), "x"),
        (S.energy_distance, (x.to_numpy(), pl.from_pandas(x)), "y"),
        (S.hsic, (x["share"], x), "y"),
        (S.independence_test, (x, x["share"]), "x"),
        (S.mean_distance, (x,), "x"),
    ]:
        with pytest.warns(UserWarning, match=f"column 'metres' of {name} holds") as caught:
            call(*samples, scale="none")
        assert [warning.filename for warning in caught] == [__file__]
    # Arrays, columns in equal units, added constant columns and a true difference give no warning.
    even = x / x.std()
    S.mean_distance(x.to_numpy())
    S.mean_distance(x.assign(share=0.1))
    S.energy_distance(even, even.assign(share=even["share"] + 100))
    S.two_sample_test(x[["share"]], x[["share"]], statistic="lehmann")


def test_invalid_arguments_raise_errors_with_hints():
    x = draw_frame(30, 0)
    numbers = x[["metres", "share"]]
    lazy = dask.dataframe.from_pandas(numbers, npartitions=2)
    for call in (S.mmd_squared, S.hsic, S.two_sample_test, S.independence_test):
        for column in ("town", "day"):
            for raw_input in (x[["metres", column]], x[column]):
                with pytest.raises(TypeError, match=r"must hold numbers.*scale='standard'"):
                    call(raw_input, raw_input, scale="none")
        with pytest.raises(ValueError, match="scale must be"):
            call(x, x, scale="minmax")
        with pytest.raises((ValueError, TypeError), match="Dask collection"):
            call(lazy, lazy, scale="rank")
        with pytest.raises(ValueError, match="'town' of x holds categories"):
            call(x, x, kernel="polynomial", scale="rank")
    with pytest.raises(ValueError, match="already uses only ranks"):
        S.two_sample_test(x["share"], x["share"], statistic="lehmann", scale="rank")
    with pytest.raises(ValueError, match="no meaning"):
        S.ksd_squared(numbers, numbers, scale="rank")
    with pytest.raises(TypeError, match="'side' of x and column 'side' of y must hold labels"):
        S.mmd_squared(x, x.assign(side=1), scale="rank")
    with pytest.raises(TypeError, match="'day' of y must both hold"):
        S.mmd_squared(x, x.assign(day=1), scale="rank")
    with_infinity = x.assign(share=x["share"].replace(x["share"].max(), np.inf))
    with pytest.raises(ValueError, match="'share' of x has an infinite value"):
        S.mean_distance(with_infinity, scale="standard")
    assert_same(S.mean_distance(with_infinity, scale="rank"), S.mean_distance(x, scale="rank"))
