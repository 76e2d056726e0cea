"""Intervals and tests of medians over pairs, for few rows, ties and series."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import icudo_rs as ic
from icudo_rs import stats
from icudo_rs._errors.rank_distributions import (
    build_inversion_distribution,
    build_signed_rank_distribution,
)

DATES = np.datetime64("2020-01-01") + np.arange(1095)


def draw_series(rng, row_count, correlation):
    return lfilter([1], [1, -correlation], rng.normal(size=row_count + 200))[200:]


@pytest.mark.parametrize("sizes", [(1,) * 7, (2, 1, 3, 1), (3, 4)])
def test_inversion_law_matches_all_permutations(sizes):
    x, (i, j) = np.repeat(np.arange(len(sizes)), sizes), np.triu_indices(7, 1)
    i, j = i[x[i] != x[j]], j[x[i] != x[j]]
    orders = np.array(list(itertools.permutations(range(7))))
    law, counts = (
        build_inversion_distribution(np.array(sizes), 7),
        (orders[:, i] > orders[:, j]).sum(axis=1),
    )
    assert_allclose(law.cdf, np.bincount(counts).cumsum()[: len(law.cdf)] / len(orders))
    assert_allclose([law.pair_count, law.variance], [len(i), counts.var()])
    y = np.array([0, 0, 0, 1, 2, 2, 3])[orders]
    tied_law = build_inversion_distribution(np.array(sizes), 7, np.array([3, 1, 2, 1]))
    assert_allclose(tied_law.variance, np.sign(y[:, i] - y[:, j]).sum(axis=1).var() / 4)


def test_signed_rank_variance_matches_all_sign_flips():
    x = np.array([0, 0, 1, 1, 1, 2, 5, 5]) * list(itertools.product([-1, 1], repeat=8))
    i, j = np.triu_indices(8)
    law = build_signed_rank_distribution(8, np.array([2, 3, 1, 2]), has_zeros=True)
    assert_allclose(law.variance, np.sign(x[:, i] + x[:, j]).sum(axis=1).var() / 4)


@pytest.mark.parametrize("row_count", [3, 4, 6, 10, 17, 30])
@pytest.mark.parametrize("effect", [0.3, 1, 1e6])
def test_pvalue_is_at_least_the_exact_permutation_pvalue(row_count, effect):
    x, noise = np.random.default_rng(row_count).normal(size=(2, row_count))
    y, shifted, reference = effect * x + noise, effect + noise, np.linspace(-2, 2, 40)
    for result, expected in [
        (stats.theil_sen(x, y), scipy.stats.kendalltau(x, y, method="exact")),
        (stats.hodges_lehmann(shifted), scipy.stats.wilcoxon(shifted, method="exact")),
        (
            stats.hodges_lehmann(shifted, reference),
            scipy.stats.mannwhitneyu(shifted, reference, method="exact"),
        ),
    ]:
        assert result.test().pvalue >= expected.pvalue * (1 - 1e-6)
        if effect == 1e6 and row_count <= 10:
            assert_allclose(result.test().pvalue, expected.pvalue, rtol=1e-5)


def test_three_rows_give_no_certainty():
    line = stats.theil_sen([1, 2, 3], [1, 2, 3])
    assert line.test().pvalue >= 1 / 3
    assert stats.theil_sen(DATES[:3], [1, 2, 3]).test().pvalue >= 1 / 3
    assert stats.hodges_lehmann([2] * 5).standard_error == np.inf
    assert line.confidence_interval() == (-np.inf, np.inf)
    assert ic.compare(line, stats.theil_sen([1, 2, 3], [2, 4, 6]), paired=False).test().pvalue == 1
    constant = [5.0, 5.0, 5.0]
    for result in (
        stats.hodges_lehmann(constant),
        stats.hodges_lehmann(constant, [1, 1]),
        stats.qn_scale(constant),
        ic.uquantile(lambda a, b: a * b, constant),
        ic.uquantile(lambda a: a, constant),
    ):
        assert result.test(100).pvalue > 0.1


def test_ten_rows_give_wilcoxons_interval():
    result = stats.hodges_lehmann(np.arange(101, 111))
    assert result.confidence_interval() == (103, 108)
    assert_allclose(result.test().pvalue, 2 / 2**10)


@pytest.mark.parametrize("cluster_count", [3, 4, 5])
def test_few_clusters_give_an_unbounded_interval(cluster_count):
    x = 100 + np.random.default_rng(0).normal(size=50 * cluster_count)
    labels = np.arange(len(x)) % cluster_count
    with pytest.warns(UserWarning, match="clusters"):
        results = [
            stats.hodges_lehmann(x, clusters=labels),
            ic.uquantile(lambda a, b: a + b, np.ones(len(x)), clusters=labels),
        ]
    assert all(result.confidence_interval() == (-np.inf, np.inf) for result in results)


def test_shared_clusters_keep_the_precision_of_pairing():
    rng, labels = np.random.default_rng(0), np.arange(25)
    x, y = rng.normal(size=25) + rng.normal(0, 0.1, (2, 25))
    paired = stats.hodges_lehmann(x, y, clusters=(labels, labels)).confidence_interval()
    assert np.ptp(paired) < np.ptp(stats.hodges_lehmann(x, y).confidence_interval()) / 3


def test_bending_trends_are_detected():
    from statsmodels.datasets import co2

    x, table = np.arange(500), co2.load_pandas().data.dropna()
    for result in (
        stats.theil_sen(x, x + x**2 / 2000, serial=True),
        stats.theil_sen(DATES[:200], np.log1p(x[:200])),
        stats.theil_sen(table.index, table.co2),
    ):
        low, high = result.confidence_interval()
        assert 0 < low < result.statistic < high < np.inf
        assert result.test().pvalue < 0.01


def compute_tied_results(sign):
    """Return results whose median is 0, each with the p-value of SciPy's rank test."""
    rng, x = np.random.default_rng(0), np.arange(200)
    y = sign * rng.poisson(np.linspace(0.1, 0.9, 200))
    changes = sign * rng.choice([-1, 0, 1], 200, p=[0.05, 0.77, 0.18])
    return [
        (stats.theil_sen(x, y), scipy.stats.kendalltau(x, y)),
        (stats.hodges_lehmann(y[100:], y[:100]), scipy.stats.mannwhitneyu(y[100:], y[:100])),
        (stats.hodges_lehmann(changes), scipy.stats.wilcoxon(changes, zero_method="pratt")),
    ]


@pytest.mark.parametrize("sign", [1, -1])
def test_ties_at_zero_are_rejected_as_by_the_rank_test(sign):
    for result, expected in compute_tied_results(sign):
        assert result.statistic == 0 and result.test().pvalue < 0.01
        scores = scipy.stats.norm.isf([result.test().pvalue / 2, expected.pvalue / 2])
        assert_allclose(*scores, rtol=0.05)
        assert (sign * np.array(result.confidence_interval()) > 0).all()


@pytest.mark.parametrize("sample_count", [1, 2])
def test_merging_tied_rows_keeps_the_result(sample_count):
    samples = np.random.default_rng(0).integers(-3, 4, (sample_count, 3000))
    merged, by_row = (stats.hodges_lehmann(*samples, influence=flag) for flag in (False, True))
    assert (merged.statistic, merged.rows) == (by_row.statistic, by_row.rows)
    assert merged.confidence_interval() == by_row.confidence_interval()
    assert_allclose(merged.test().pvalue, by_row.test().pvalue)


def test_an_oscillating_series_is_not_taken_for_a_short_one():
    from statsmodels.datasets import elnino

    table = elnino.load_pandas().data.set_index("YEAR")
    anomalies = (table - table.mean()).to_numpy().ravel()
    result = stats.theil_sen(np.arange(len(anomalies)), anomalies, serial=True)
    widths = [np.ptp(result.confidence_interval(method=method)) for method in ("auto", "wald")]
    assert_allclose(*widths, rtol=0.15)


def test_rare_events_missing_from_the_small_sample_are_no_shift():
    events = (np.arange(2000) % 100 == 0).astype(float)
    assert stats.hodges_lehmann(events, np.zeros(100)).test().pvalue > 0.2


@pytest.mark.parametrize("sign", [1, -1])
def test_tests_agree_with_intervals_at_every_level_after_pickling(sign):
    results = [result for result, _ in compute_tied_results(sign)]
    results += [stats.hodges_lehmann(sign * np.array([4, 5, 6]), [1, 2, 3.5])]
    results += [stats.theil_sen(DATES[:40], draw_series(np.random.default_rng(0), 40, 0.5))]
    for result in pickle.loads(pickle.dumps(results)):
        pvalues = {null: result.test(null).pvalue for null in (-9, -0.5, -1e-3, 0, 1e-3, 0.5, 9)}
        for alpha in 0.9, 0.5, 0.1, 0.05, 1e-3, 1e-9:
            low, high = result.confidence_interval(1 - alpha)
            assert all((pvalues[null] >= alpha) == (low <= null <= high) for null in pvalues)


def test_dates_make_a_series_in_date_order():
    rng = np.random.default_rng(0)
    dates, y = DATES[:150].repeat(2), np.sort(draw_series(rng, 300, 0.8).reshape(-1, 2)).ravel()
    y[[7, 100]], order = np.nan, rng.permutation(300)
    days = dates.astype(np.int64)
    for name, probabilities in [("weights", None), ("weights", 1 + days % 3), ("counts", days % 3)]:
        options = {"nan_policy": "omit", "influence": probabilities is not None}
        expected = stats.theil_sen(days, y, serial=True, **{name: probabilities}, **options)
        options[name] = None if probabilities is None else probabilities[order]
        for serial in None, True:
            result = stats.theil_sen(pd.Series(dates[order]), y[order], serial=serial, **options)
            assert_allclose(result.confidence_interval(), expected.confidence_interval())
            if probabilities is not None:
                assert_allclose(result.influence, expected.influence[order], atol=1e-15)


def test_only_dates_without_clusters_are_serial_by_default():
    dates, y = DATES[:300], draw_series(np.random.default_rng(0), 300, 0.8)
    assert "series" in repr(stats.theil_sen(dates, y))
    for result in (
        stats.theil_sen(dates, y, serial=False),
        stats.theil_sen(dates, y, clusters=np.arange(300) // 10),
        stats.theil_sen(dates - dates[0], y),
    ):
        assert "series" not in repr(result)


def test_short_series_are_not_flagged_degenerate():
    series = np.random.default_rng(0).normal(size=(40, 8))
    assert not any(stats.theil_sen(DATES[:8], y).degenerate for y in series)


NULL_SERIES = {
    "correlation 0.7": lambda rng: draw_series(rng, 200, 0.7),
    "too short for its correlation": lambda rng: draw_series(rng, 60, 0.97),
    "three seasonal years": lambda rng: np.sin(np.arange(156) * np.pi / 26) + rng.random(156),
}


@pytest.mark.parametrize("name", NULL_SERIES)
def test_interval_covers_zero_without_a_trend(name):
    rng, trial_count = np.random.default_rng(0), 200
    series = (NULL_SERIES[name](rng) for _ in range(trial_count))
    intervals = [stats.theil_sen(DATES[: len(y)], y).confidence_interval() for y in series]
    coverage = np.mean([low <= 0 <= high for low, high in intervals])
    assert coverage >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / trial_count)
