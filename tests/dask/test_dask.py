"""Dask collections as samples, on the local scheduler and on a real cluster."""

import itertools
import math
import warnings

import dask
import dask.array as da
import dask.bag
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import icudo_rs as ic
from icudo_rs._dask.shuffle import split_counts
from tests.cluster import make_crash_function

ROW_COUNT = 6000


def make_sorted_frame():
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=ROW_COUNT))
    return pd.DataFrame(
        {
            "x": x,
            "y": x + rng.normal(size=ROW_COUNT),
            "positive": np.exp(x),
            "shifted": x + 1,
            "flag": x + rng.normal(size=ROW_COUNT) > 0.5,
            "grade": np.digitize(x + rng.normal(size=ROW_COUNT), [-1, 1]),
        }
    )


FRAME = make_sorted_frame()
X = FRAME["x"].to_numpy()
S = ic.stats

CALLS = {
    "ustat": lambda f, **k: ic.ustat(lambda a, b: np.c_[abs(a - b), a * b], f.shifted, **k),
    "Sample": lambda f, **k: ic.ustat(ic.kernels.kendall(), ic.Sample(f.x, f.y, by=f.x), **k),
    "gini_mean_difference": lambda f, **k: S.gini_mean_difference(f.x, **k),
    "gini_coefficient": lambda f, **k: S.gini_coefficient(f.positive, **k),
    "kendall_tau": lambda f, **k: S.kendall_tau(f.x, f.grade, **k),
    "somers_d": lambda f, **k: S.somers_d(f.grade, f.x, **k),
    "roc_auc": lambda f, **k: S.roc_auc(f.flag, f.x, **k),
    "vus": lambda f, **k: S.vus(f.x, f.shifted, f.positive, **k),
    "concordance_index": lambda f, **k: S.concordance_index(f.x, event=f.flag, risk=f.y, **k),
    "ranking_loss": lambda f, **k: S.ranking_loss(f.x, f.grade, **k),
    "mean_distance": lambda f, **k: S.mean_distance(f[["x", "y"]], **k),
    "cluster_scatter": lambda f, **k: S.cluster_scatter(f[["x", "y"]], f.grade, **k),
    "mmd_squared": lambda f, **k: S.mmd_squared(f.x, f.shifted, bandwidth=1, **k),
    "energy_distance": lambda f, **k: S.energy_distance(f.x, f.shifted, **k),
    "hsic": lambda f, **k: S.hsic(f.x, f.y, bandwidth=1, **k),
    "distance_covariance_squared": lambda f, **k: S.distance_covariance_squared(f.x, f.y, **k),
    "distance_correlation_squared": lambda f, **k: S.distance_correlation_squared(f.x, f.y, **k),
    "ksd_squared": lambda f, **k: S.ksd_squared(f.shifted, -f.shifted, bandwidth=1, **k),
}


@pytest.fixture(autouse=True)
def small_blocks():
    with dask.config.set({"icudo.block-size": 24_000, "scheduler": "sync"}):
        yield


def assert_agrees(blocked, in_memory, rtol=0.15):
    error = np.hypot(blocked.design_error, in_memory.design_error)
    assert np.all(abs(blocked.statistic - in_memory.statistic) < 4.5 * error)
    assert np.all(blocked.design_error < 0.35 * in_memory.sampling_error)
    assert blocked.sampling_error == pytest.approx(in_memory.sampling_error, rel=rtol)


@pytest.mark.parametrize("name", CALLS)
def test_sorted_partitions_agree_with_the_in_memory_result(name):
    blocked = CALLS[name](dd.from_pandas(FRAME, npartitions=5), rng=0, efficiency=0.95)
    assert "random blocks" in blocked.design
    assert blocked.converged
    assert not np.any(blocked.degenerate)
    assert_agrees(blocked, CALLS[name](FRAME, rng=0))


def test_calls_cover_every_supported_statistic():
    names = {name for name in S.__all__ if name.islower() and not name.endswith("_test")}
    unsupported = {"correlation_matrix", "hodges_lehmann", "qn_scale", "theil_sen"}
    assert names - unsupported <= set(CALLS)


def test_the_split_is_uniform():
    """Counts follow the hypergeometric distribution of a uniform split into equal blocks."""
    rng, draws = np.random.default_rng(0), 3000
    tables = np.array([split_counts(np.array([4, 0, 6]), 3, rng) for _ in range(draws)])
    assert (tables.sum(1) == [4, 3, 3]).all()
    assert (tables.sum(2) == [4, 0, 6]).all()
    cells = [c for c in itertools.product(range(5), range(4), range(4)) if sum(c) == 4]
    probabilities = [math.prod(map(math.comb, (4, 3, 3), c)) / math.comb(10, 4) for c in cells]
    observed = [(tables[:, 0] == cell).all(1).sum() for cell in cells]
    assert scipy.stats.chisquare(observed, draws * np.array(probabilities)).pvalue > 1e-3


def test_design_error_is_calibrated_for_blocking():
    lazy, exact = da.from_array(X, chunks=3000), ic.complete(ic.kernels.gini(), X)
    with dask.config.set({"icudo.block-size": 8000}):
        results = [S.gini_mean_difference(lazy, rng=seed) for seed in range(60)]
    scores = np.array([(r.statistic - exact) / r.design_error for r in results])
    # The mean square of 60 scores has a standard error of about 0.25 at this kurtosis.
    assert abs(scores.mean()) < 3.5 / math.sqrt(len(scores))
    assert 0.4 < np.mean(scores**2) < 1.9


def test_design_error_is_calibrated_for_skewed_dependent_columns():
    x, y, rng = np.exp(X[::3]), np.exp(FRAME.y.to_numpy()[::3] / 1.4), np.random.default_rng(0)
    with dask.config.set({"icudo.block-size": 4000}):
        result = S.distance_correlation_squared(da.from_array(x), y, rng=0, efficiency=0.5)
    assert result.design.startswith("8 random blocks")

    def simulate_blocking():
        blocks = rng.permutation(len(x)).reshape(8, -1)
        xy, xx, yy = (
            sum(S.distance_covariance_squared(a[rows], b[rows]).statistic for rows in blocks)
            for a, b in ((x, y), (x, x), (y, y))
        )
        return xy / math.sqrt(xx * yy)

    # One run's design error varies by about 25% on such tails. A normal model is 3 times too low.
    assert 0.5 < result.design_error / np.std([simulate_blocking() for _ in range(100)]) < 2


@pytest.mark.parametrize("orders", [2, (1, 1)])
def test_outliers_in_different_blocks_count_in_the_design_error(orders):
    with_outliers = np.r_[X[:-3] + 0.5, [1e5] * 3]
    samples = [with_outliers] * np.size(orders)
    # Not symmetric, and three pairs of outliers make nearly all of its value.
    kernel = ic.Kernel(lambda a, b: a * b + a, orders)
    exact = np.mean(with_outliers) + (
        ic.complete(ic.kernels.product(2), with_outliers)
        if orders == 2
        else np.mean(with_outliers) ** 2
    )
    with dask.config.set({"icudo.block-size": 2400}), pytest.warns(ic.ConvergenceWarning):
        result = ic.ustat(kernel, *map(da.from_array, samples), rng=0)
    assert abs(result.statistic - exact) < 2 * result.design_error < 20 * exact


def test_a_degenerate_statistic_is_flagged_with_its_larger_error():
    x = np.random.default_rng(1).normal(size=ROW_COUNT)
    with dask.config.set({"icudo.block-size": 2400}), pytest.warns(ic.ConvergenceWarning):
        result = ic.ustat(ic.kernels.product(2), da.from_array(x, chunks=2000), rng=0)
    assert result.degenerate
    assert not result.converged
    # Each of 20 blocks has 300·299/2 pairs, whose products are uncorrelated with variance 1.
    assert result.design_error == pytest.approx(math.sqrt(0.95 / (20 * 300 * 299 / 2)), rel=0.1)


@pytest.mark.parametrize("spread", [1, 0.02])
def test_a_small_sample_or_rare_class_joins_every_block(spread):
    small_sample = np.random.default_rng(2).normal(0, spread, size=12)
    in_memory = ic.ustat(ic.kernels.auc(), X, small_sample)
    labels, scores = (
        np.repeat(["no", "yes"], [ROW_COUNT, len(small_sample)]),
        np.r_[X, small_sample],
    )
    with dask.config.set({"icudo.block-size": 6000}):
        for blocked in (
            ic.ustat(
                ic.kernels.auc(), da.from_array(X, chunks=1000), small_sample, rng=0, efficiency=0.8
            ),
            S.roc_auc(labels, da.from_array(scores, chunks=1000), rng=0, efficiency=0.8),
        ):
            assert blocked.statistic == pytest.approx(in_memory.statistic, abs=1e-12)
            assert blocked.sampling_error == pytest.approx(in_memory.sampling_error, rel=0.03)
            assert blocked.design_error == 0


def test_pairs_within_a_shared_sample_add_no_blocking_variance():
    small_sample = np.random.default_rng(2).normal(size=12)
    with dask.config.set({"icudo.block-size": 6000}):
        blocked = S.energy_distance(da.from_array(X, chunks=3000), small_sample, rng=0)
    assert blocked.converged
    assert (
        abs(blocked.statistic - S.energy_distance(X, small_sample).statistic)
        < 4.5 * blocked.design_error
    )


def test_unsampled_cross_block_pair_gives_a_nonzero_error():
    with_outliers, labels = np.r_[1.0, np.zeros(ROW_COUNT), 1.0], np.r_[1, np.arange(1, ROW_COUNT)]
    with dask.config.set({"icudo.block-size": 2400}), pytest.warns(ic.ConvergenceWarning):
        outlying = ic.ustat(ic.kernels.product(2), da.from_array(with_outliers), rng=0)
        without_outliers = S.cluster_scatter(da.from_array(X), labels, rng=0)
    # With over 20 blocks, a pair spans two blocks with probability above 0.95.
    assert outlying.statistic == without_outliers.statistic == 0
    assert 1 <= outlying.design_error * math.comb(ROW_COUNT + 2, 2) < 10
    assert without_outliers.design_error == without_outliers.sampling_error == np.inf


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
def test_ratio_is_defined_with_blocks_without_events():
    event = np.isin(np.arange(ROW_COUNT), np.random.default_rng(3).choice(ROW_COUNT, 20))
    in_memory = S.concordance_index(X, event=event, risk=FRAME.y)
    with dask.config.set({"icudo.block-size": 7200}):
        blocked = S.concordance_index(
            da.from_array(X, chunks=2000), event=event, risk=FRAME.y, rng=0
        )
    assert_agrees(blocked, in_memory)


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
def test_parts_partitioned_differently_are_aligned_by_position():
    array = da.from_array(X, chunks=1700)
    for other in da.from_array(X, chunks=1500), dd.from_array(X, chunksize=900), X:
        assert S.kendall_tau(array, other, rng=0).statistic == 1
    with pytest.raises(ValueError, match="x has 6,000, y has 5,999"):
        S.kendall_tau(array, array[1:])


def test_filtered_arrays_and_split_columns_work():
    points = da.from_array(FRAME[["x", "y"]].to_numpy(), chunks=(1000, 1))
    assert_agrees(S.mean_distance(points, rng=0), S.mean_distance(points.compute()))
    lazy = da.from_array(X, chunks=1000)
    assert_agrees(S.gini_mean_difference(lazy[lazy > 0], rng=0), S.gini_mean_difference(X[X > 0]))


def test_frames_keep_their_columns_categories_and_text():
    frame = FRAME.assign(
        level=pd.Categorical.from_codes(FRAME.grade, ["low", "mid", "high"], ordered=True)
    )
    lazy = dd.from_pandas(frame.assign(word=frame.level.astype(str)), npartitions=3)
    by_level = S.kendall_tau(lazy.x, lazy.level, rng=0)
    assert_agrees(by_level, S.kendall_tau(X, FRAME.grade))
    straight = S.energy_distance(lazy[["x", "y"]], lazy[["x", "y"]] + [1, 0], rng=0, atol=1)
    swapped = S.energy_distance(lazy[["x", "y"]], lazy[["y", "x"]] + [0, 1], rng=0, atol=1)
    assert straight.statistic == swapped.statistic
    match = ic.ustat(lambda a, b: a == b, lazy.word, rng=0, atol=0.01)
    exact = ic.ustat(lambda a, b: a == b, FRAME.grade).statistic
    assert abs(match.statistic - exact) < 4.5 * match.design_error


def test_missing_values_follow_nan_policy():
    x = np.where((np.arange(ROW_COUNT) // 1000 == 2) | (np.arange(ROW_COUNT) % 7 == 3), np.nan, X)
    lazy = da.from_array(x, chunks=1000)
    with pytest.raises(ValueError, match=r"x \(partition \d\) has a missing value.*nan_policy"):
        S.gini_mean_difference(lazy)
    in_memory = S.gini_mean_difference(x, nan_policy="omit")
    assert_agrees(S.gini_mean_difference(lazy, nan_policy="omit", rng=0), in_memory)


def test_all_blocks_use_the_bandwidth_that_is_reported():
    x, y = da.from_array(X, chunks=2000), da.from_array(X + 1, chunks=2000)
    automatic = S.mmd_squared(x, y, rng=0)
    explicit = S.mmd_squared(x, y, bandwidth=automatic.parameters["bandwidth"], rng=0)
    assert automatic.statistic == explicit.statistic


def test_constant_and_tiny_collections_are_exact():
    constant = S.gini_mean_difference(da.full(ROW_COUNT, 7, chunks=1000))
    assert (constant.statistic, constant.standard_error) == (0, 0)
    assert S.gini_mean_difference(da.from_array([0, 1, 3], chunks=1)).statistic == 2


def test_the_blocks_share_max_evaluations():
    skewed = da.from_array(np.exp(3 * X))
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        for limit in 2000, 100_000:
            for result in (
                ic.ustat(lambda a, b: a > b, skewed, max_evaluations=limit, rng=0),
                ic.ustat(lambda a, b: a > b, skewed, X[:9], max_evaluations=limit, rng=0),
                S.distance_covariance_squared(skewed, X, max_evaluations=limit, rng=0),
            ):
                assert 0 < result.evaluations <= limit


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ic.complete(ic.kernels.gini(), x), "Dask collection"),
        (lambda x: ic.incomplete(ic.kernels.gini(), ic.Sample(x), m=9), "Dask collection"),
        (lambda x: ic.draw(x, order=2, m=9), "Dask collection"),
        (lambda x: ic.partition(x, 2), "Dask collection"),
        (lambda x: ic.variance_components(ic.kernels.gini(), x), "Dask collection"),
        (lambda x: ic.tune(ic.kernels.gini(), x, m=99), "Dask collection"),
        (lambda x: S.two_sample_test(x, x, statistic="lehmann"), "Dask collection"),
        (lambda x: S.two_sample_test(x, x, clusters=(x, x)), "Dask collection"),
        (lambda x: S.independence_test(X, x), "Dask collection"),
        (lambda x: S.symmetry_test(x), "Dask collection"),
        (lambda x: S.kendall_tau(x, 0 * x), "nothing to compare"),
        (lambda x: S.somers_d(0 * x, x), "nothing to compare"),
        (lambda x: S.gini_mean_difference(x, efficiency=1), "efficiency=1"),
        (lambda x: S.gini_mean_difference(x.sum()), "not a scalar"),
        (lambda x: S.gini_mean_difference(x[:0]), "no rows"),
        (lambda x: S.gini_mean_difference(dask.bag.from_sequence([1, 2])), "not Bag"),
        (lambda x: S.roc_auc(x, x), "two classes"),
        (lambda x: S.roc_auc(x > 99, x), "class"),
    ],
)
def test_unsupported_calls_are_rejected(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(da.from_array(X, chunks=1000))


def test_cluster_is_bit_identical_and_never_gathers_all_rows(client, tmp_path):
    FRAME.to_parquet(tmp_path / "data.parquet", row_group_size=1000)
    lazy = dd.read_parquet(tmp_path / "data.parquet", split_row_groups=True)
    for name in "kendall_tau", "ustat":
        assert CALLS[name](lazy, rng=4, executor=client) == CALLS[name](lazy, rng=4)

    def count_distinct_rows(a, b):
        return np.full(len(a), len(np.union1d(a, b)))

    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        result = ic.ustat(count_distinct_rows, lazy.x, max_evaluations=50_000, executor=client)
    assert result.statistic <= ROW_COUNT / 2


def test_worker_crash_does_not_change_the_result(client, tmp_path):
    crash = make_crash_function(tmp_path / "crashed", after=2)

    def evaluate_or_crash(a, b):
        crash()
        return abs(a - b)

    lazy = da.from_array(X, chunks=1000)
    result = ic.ustat(evaluate_or_crash, lazy, rng=5, executor=client)
    assert (tmp_path / "crashed").exists()
    assert result == ic.ustat(evaluate_or_crash, lazy, rng=5)
