"""Row-aligned Dask arguments stay aligned or are rejected, whatever Dask does to their rows."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from sklearn.metrics import roc_auc_score

import icudo_rs as ic
from icudo_rs import stats
from icudo_rs._dask.alignment import build_partitions

# At most 1,024 rows make one block, so each result is exact.
ROW_COUNT = 600
FEATURES = [f"c{number}" for number in range(16)]
UNALIGNED = r"cannot be matched by position.*\.persist\(\)"
REORDERED = "same row labels in different orders"


def make_frame():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROW_COUNT)
    return pd.DataFrame(
        {
            "id": rng.permutation(ROW_COUNT),
            "key": rng.integers(40, size=ROW_COUNT),
            "x": x,
            "twice": 2 * x,
            "y": x + rng.normal(size=ROW_COUNT) > 0,
        }
        | {name: rng.uniform(size=ROW_COUNT) for name in FEATURES}
    )


FRAME = make_frame()
IDS = pd.DataFrame({"id": np.arange(ROW_COUNT)})
TRANSFORMS = {
    "merge": lambda d: d.merge(dd.from_pandas(IDS, 3), on="id"),
    "broadcast_merge": lambda d: d.merge(dd.from_pandas(IDS, 3), on="id", broadcast=True),
    "single_partition_merge": lambda d: dd.from_pandas(IDS, 1).merge(d, on="id"),
    "set_index": lambda d: d.set_index("key"),
    "sort_and_filter": lambda d: d.sort_values("key").query("c0 > 0.5").reset_index(drop=True),
    "shuffle_and_sample": lambda d: d.shuffle("key").sample(frac=0.5, random_state=0),
    "groupby_apply": lambda d: d.groupby("key").apply(
        lambda group: group[::-1], meta=FRAME.drop(columns="key")[:0]
    ),
    "groupby_mean": lambda d: d.groupby("id").mean().reset_index().repartition(npartitions=2),
    "drop_duplicates": lambda d: d.drop_duplicates("key"),
    "unseeded_permutation": lambda d: d.map_partitions(
        lambda rows: rows.sample(frac=1, ignore_index=True), meta=FRAME[:0]
    ),
}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    path = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(FRAME, 12).to_parquet(path)
    return path


@pytest.fixture
def merged():
    left = dd.from_pandas(FRAME[["id", "y", "c0"]], 3)
    return left.merge(dd.from_pandas(FRAME[["id", "x"]].sort_values("x"), 2, sort=False), on="id")


@pytest.fixture(params=["disk", "p2p"])
def shuffle_method(request):
    scheduler = request.getfixturevalue("client") if request.param == "p2p" else "threads"
    with dask.config.set({"dataframe.shuffle.method": request.param, "scheduler": scheduler}):
        yield


@pytest.mark.usefixtures("shuffle_method")
def test_merged_columns_give_the_in_memory_auc(merged):
    expected = pytest.approx(roc_auc_score(FRAME.y, FRAME.x))
    score = merged.rename(columns={"x": "s"}).s
    assert stats.roc_auc(merged.y, score).statistic == expected
    assert stats.roc_auc(merged.y.values, score.values).statistic == expected
    weighted = stats.roc_auc(merged.y, score, weights=merged.c0.repartition(npartitions=2))
    assert weighted.statistic == pytest.approx(
        roc_auc_score(FRAME.y, FRAME.x, sample_weight=FRAME.c0)
    )


def test_fused_parquet_reads_give_the_in_memory_auc(directory, client):
    lazy, expected = dd.read_parquet(directory), roc_auc_score(FRAME.y, FRAME.x)
    mapped = lazy.map_partitions(lambda rows: rows.x, meta=("x", float))
    for score, executor in (mapped, None), (dd.from_pandas(FRAME.x, 12), client):
        actual = stats.roc_auc(lazy.y, score, executor=executor).statistic
        assert actual == pytest.approx(expected)


def check_alignment(x, twice):
    """Return whether the signatures are equal. If they are, assert that the rows correspond."""
    partitions, (first, second) = build_partitions([x, twice])
    if first == second:
        x, twice = map(np.concatenate, dask.compute(*partitions, scheduler="sync"))
        assert_array_equal(2 * x, twice)
    return first == second


@pytest.mark.parametrize("name", TRANSFORMS)
def test_columns_stay_aligned_after_reordering(directory, name):
    frame = TRANSFORMS[name](dd.read_parquet(directory))
    renamed = frame.rename(columns={"c0": "d0"})[["twice", *FEATURES[1:]]]
    assert check_alignment(frame.x, renamed.map_partitions(lambda r: r.twice, meta=FRAME.twice))


@pytest.mark.parametrize("name", TRANSFORMS)
def test_arrays_with_different_reads_are_aligned_or_rejected(directory, name):
    frame = TRANSFORMS[name](dd.read_parquet(directory))
    is_accepted = check_alignment(frame.x.values, frame[["twice", *FEATURES]].values[:, 0])
    assert is_accepted or name not in ("groupby_apply", "unseeded_permutation")


def test_arrays_that_dask_has_fused_stay_aligned(merged):
    (labels,), (scores,) = dask.optimize(merged.y.values), dask.optimize(merged.x.values * 2 + 1)
    assert stats.roc_auc(labels, scores).statistic == pytest.approx(roc_auc_score(FRAME.y, FRAME.x))
    (counter,) = dask.optimize(da.arange(100, chunks=25) * 2 + 1)
    assert stats.kendall_tau(counter, np.arange(100)).statistic == 1


def test_sample_parts_and_by_stay_aligned_in_random_blocks(merged):
    sample = ic.Sample(merged.x.to_dask_array(), merged.rename(columns={"x": "s"}).s, by=merged.c0)
    kernel = ic.Kernel(lambda a, b: abs(a[0] - a[1]) + b[0], 2)
    with dask.config.set({"icudo.block-size": 6000}):
        result = ic.ustat(kernel, sample, rng=0)
    assert "random blocks" in result.design
    assert result.statistic == pytest.approx(FRAME.x.mean(), abs=1e-3)


def test_an_argument_outside_the_shuffle_is_rejected_until_persisted(merged):
    score = merged.x.compute()
    for other in score, score.to_numpy(), da.from_array(score.to_numpy(), chunks=100):
        with pytest.raises(ValueError, match=UNALIGNED):
            stats.roc_auc(merged.y, other)
    persisted = merged.persist()
    actual = stats.roc_auc(persisted.y, persisted.x.compute().to_numpy()).statistic
    assert actual == pytest.approx(roc_auc_score(FRAME.y, FRAME.x))


def test_separate_sorts_are_accepted_only_with_a_unique_index():
    first, second = dd.from_pandas(FRAME, 4), dd.from_pandas(FRAME[::-1], 3, sort=False)
    assert stats.kendall_tau(first.set_index("id").x, second.set_index("id").x).statistic == 1
    with pytest.raises(ValueError, match=UNALIGNED):
        stats.kendall_tau(first.set_index("key").x, second.set_index("key").x)


@pytest.mark.parametrize("partition_count", [1, 3])
def test_broadcast_values_do_not_count_as_reordering(partition_count):
    lazy = dd.from_pandas(FRAME, partition_count)
    lookup = dd.from_pandas(IDS, 1)
    for column in lazy.x - lazy.x.mean(), lazy.merge(lookup, on="id").x:
        assert stats.kendall_tau(column, FRAME.x.to_numpy()).statistic == 1


def test_a_shuffle_inside_a_scalar_does_not_count_as_reordering():
    lazy = dd.from_pandas(FRAME, 9)
    assert check_alignment(lazy.x + 0 * lazy.key.nunique(), lazy.twice.values)


def test_reordered_indexes_are_rejected_across_partitions():
    lazy, rotated = dd.from_pandas(FRAME.x, 2), FRAME.x.iloc[np.roll(FRAME.index, 300)]
    for other in rotated, dd.from_pandas(rotated, 2, sort=False):
        with pytest.raises(ValueError, match=REORDERED):
            stats.kendall_tau(lazy, other)
    with pytest.raises(ValueError, match=REORDERED):
        stats.gini_mean_difference(lazy, weights=rotated.abs())
    assert stats.kendall_tau(lazy, FRAME.x.set_axis(FRAME.index + 1)).statistic == 1


def test_data_arrays_backed_by_dask_are_read_with_their_coordinates():
    array = xr.DataArray(FRAME.x.to_numpy()[:20], coords={"time": np.arange(20)})
    for other in array.chunk(5), array.chunk(7), array, array.drop_vars("time").chunk(5):
        assert stats.kendall_tau(array.chunk(5), other).statistic == 1
    for other in (
        array[::-1].chunk(5),
        array[::-1],
        dd.from_pandas(array.to_series()[::-1], 2, False),
    ):
        with pytest.raises(ValueError, match=REORDERED):
            stats.kendall_tau(array.chunk(5), other)
    points = xr.DataArray(FRAME[FEATURES[:3]][:40])
    assert stats.mean_distance(points.chunk(2)).statistic == pytest.approx(
        stats.mean_distance(points).statistic
    )
    test = stats.two_sample_test(array.chunk(5), array.chunk(5) + 9, rng=0)
    assert test.pvalue == 0.001


def test_omitted_rows_are_counted_without_zero_weights():
    x = np.tile(FRAME.x, 2)
    x[:130] = np.nan
    lazy, weights = da.from_array(x, chunks=100), np.arange(len(x)) % 50
    options = {"nan_policy": "omit", "rng": 0}
    assert stats.gini_mean_difference(lazy, weights=weights, **options).omitted_rows == 130
    assert stats.gini_mean_difference(lazy[:300], **options).omitted_rows == 130
    assert stats.energy_distance(lazy, x[100:] + 1, **options).omitted_rows == (130, 30)
