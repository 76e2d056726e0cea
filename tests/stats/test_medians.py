"""Theil–Sen, Hodges–Lehmann and Qn, against brute force and other libraries."""

import datetime
import math
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.signal import lfilter

import icudo_rs as ic
from icudo_rs import stats
from tests import reference_quantiles as reference_impl
from tests.reference_quantiles import STATISTICS

every_statistic = pytest.mark.parametrize("name", STATISTICS)

LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "few values": lambda rng, n: rng.integers(0, 4, n).astype(float),
    "whole": lambda rng, n: rng.integers(0, 1000, n).astype(float),
    "decimals": lambda rng, n: rng.normal(size=n).round(2),
    "mostly zero": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.5),
    "offset": lambda rng, n: 1e15 + rng.normal(0, 300, n),
    "two offsets": lambda rng, n: 1e13 * rng.integers(0, 2, n) + rng.normal(size=n),
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-150,
    "huge": lambda rng, n: rng.normal(size=n) * 1e150,
    "every scale": lambda rng, n: rng.normal(size=n) * 10.0 ** rng.integers(-140, 140, n),
}


def call_statistic(name, columns, **options):
    function, _, _, samples = STATISTICS[name]
    if samples == 2:
        halves = {k: tuple(np.split(v, 2)) for k, v in options.items() if np.ndim(v)}
        options = options | halves
    return function(*columns, **options)


def draw_columns(name, law, n, seed=0):
    """Return the columns, and the total row count of all samples."""
    rng, (_, _, arguments, samples) = np.random.default_rng(seed), STATISTICS[name]
    return [LAWS[law](rng, n) for _ in range(arguments)], n * samples


def test_known_values():
    assert stats.theil_sen([0, 1, 1, 2, 4], [1, 3, 2, 9, 5]).statistic == 1
    assert stats.hodges_lehmann([1, 2, 4, 8, 32]).statistic == 5
    assert stats.hodges_lehmann([1, 2, 4, 8], [0, 3, 5]).statistic == 1
    assert call_statistic("qn", [[1, 2, 4, 8, 32]]).statistic == 6.657433397955227


@pytest.mark.parametrize("row_count", [*range(2, 16), 30, 31])
def test_qn_is_unbiased_for_normal_rows(row_count):
    samples = np.random.default_rng(row_count).normal(size=(10_000, row_count))
    factor = stats.qn_scale(samples[0]).statistic / call_statistic("qn", samples[:1]).statistic
    i, j = np.triu_indices(row_count, 1)
    rank = math.comb(row_count // 2 + 1, 2) - 1
    order_statistics = np.partition(np.abs(samples[:, i] - samples[:, j]), rank)[:, rank]
    estimates = factor * reference_impl.QN_CONSTANT * order_statistics
    assert abs(estimates.mean() - 1) < 4 * scipy.stats.sem(estimates)


def test_qn_correction_does_not_separate_tied_samples_of_different_sizes():
    small, large = (stats.qn_scale(np.arange(size) % 6) for size in (300, 3000))
    assert small.statistic < large.statistic < reference_impl.QN_CONSTANT
    assert small.test(reference_impl.QN_CONSTANT).pvalue > 0.05
    assert ic.compare(small, large, paired=False).test().pvalue > 0.05


NUMBERS = st.one_of(
    st.integers(-3, 3).map(float), st.floats(-1e150, 1e150), st.floats(1e15, 1e15 + 9)
)


@every_statistic
@settings(max_examples=30)
@given(st.lists(st.tuples(NUMBERS, NUMBERS), min_size=2, max_size=12))
def test_few_rows_of_any_scale(name, rows):
    columns = list(np.array(rows).T)[: STATISTICS[name][2]]
    assume(name != "theil_sen" or np.ptp(columns[0]) > 0)
    with np.errstate(over="ignore", invalid="ignore"):
        expected = reference_impl.compute_statistic(name, columns)
    assume(np.isfinite(expected))
    actual = call_statistic(name, columns)
    assert actual.statistic == expected
    low, high = actual.confidence_interval()
    # The rank test can reject a median of 0.
    assert low <= expected <= high or expected == 0


@every_statistic
@pytest.mark.parametrize("law", LAWS)
def test_pair_count_above_the_enumeration_limit(name, law):
    columns, rows = draw_columns(name, law, 520 + len(law))
    assert call_statistic(name, columns).statistic == reference_impl.compute_statistic(
        name, columns
    )
    weights = np.random.default_rng(1).integers(1, 9, rows)
    actual = call_statistic(name, columns, weights=weights / 10)
    assert actual.statistic == reference_impl.compute_statistic(name, columns, weights)


@pytest.mark.parametrize("slope", [0.1, 1 / 3, -3.0, 0.0])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_slopes_that_differ_only_by_rounding(slope, offset):
    rng = np.random.default_rng(0)
    x = offset + rng.normal(size=600).round(3)
    y = slope * x + (rng.random(600) < 0.2)
    assert stats.theil_sen(x, y).statistic == reference_impl.compute_statistic("theil_sen", [x, y])


def test_nearly_tied_slopes_above_the_enumeration_limit():
    x = np.random.default_rng(0).permutation(30_000) * 3.0
    assert stats.theil_sen(x, x / 3).statistic == 1 / 3


@every_statistic
@pytest.mark.parametrize(("base", "spread"), [(2**62, 1000), (-(2**62), 2**63), (2**63, 2**62)])
def test_integers_that_floats_would_round(name, base, spread):
    rng = np.random.default_rng(0)
    dtype = np.uint64 if base == 2**63 else np.int64
    columns = list(rng.integers(base, base + spread, (STATISTICS[name][2], 400), dtype))
    assert call_statistic(name, columns).statistic == reference_impl.compute_statistic(
        name, columns
    )


def test_other_libraries_on_real_data(diamonds):
    from statsmodels.robust.scale import qn_scale

    carat, price = (diamonds[column].to_numpy(float)[::40] for column in ("carat", "price"))
    actual, expected = stats.theil_sen(carat, price), scipy.stats.theilslopes(price, carat)
    assert (actual.statistic, actual.parameters) == (
        expected.slope,
        {"intercept": expected.intercept},
    )
    for column in carat, price:
        assert_allclose(call_statistic("qn", [column]).statistic, qn_scale(column), rtol=1e-15)


def test_dates_give_a_slope_per_day():
    rng = np.random.default_rng(0)
    days, y = rng.integers(19_000, 20_000, 400), rng.normal(size=400)
    expected, dates = stats.theil_sen(days, y), days.astype("datetime64[D]")
    zoned = pd.Series(dates).dt.tz_localize("UTC")
    for x in dates, dates.astype("M8[ns]"), dates.tolist(), zoned, days.astype("m8[D]"):
        actual = stats.theil_sen(x, y, serial=False)
        assert actual.confidence_interval() == expected.confidence_interval()
        assert actual.parameters == {"intercept": expected.parameters["intercept"], "unit": "day"}
    stamps = dates + rng.integers(0, 86_400 * 10**9, 400).astype("m8[ns]")
    per_tick = reference_impl.compute_statistic("theil_sen", [stamps.view(np.int64), y])
    assert stats.theil_sen(stamps, y).statistic == per_tick * 86_400e9
    months = np.array(["2001-01", "2001-02", "2001-03"], "M8[M]")
    assert stats.theil_sen(months, [0, 31, 59]).statistic == 1
    assert stats.theil_sen([datetime.timedelta(hours=h) for h in (0, 6)], [0, 1]).statistic == 4
    assert stats.theil_sen(np.arange(3).astype("m8[Y]"), [0, 2, 4]).parameters["unit"] == "year"


@every_statistic
@pytest.mark.parametrize("n", [90, 700])
def test_interval_matches_brute_force_inversion(name, n):
    columns, rows = draw_columns(name, "normal", n)
    actual = call_statistic(name, columns)
    values, i, j = STATISTICS[name][1](*columns)
    influence = reference_impl.compute_cdf_influence(
        values <= actual.statistic, i, j, np.ones(rows)
    )
    order = 2 * n // rows
    error = np.sqrt(influence @ influence * n * (n - 1)) / (n - order)
    # Hoeffding's second-order term, which the jackknife counts twice.
    below = np.mean(values <= actual.statistic)
    second = (below * (1 - below) - n * (influence @ influence) / order) / len(values)
    level, first_order_error = 0.25 if name == "qn" else 0.5, np.sqrt(error**2 - second)
    for confidence in 0.8, 0.95, 0.999:
        if name == "qn":
            expected = reference_impl.compute_woodruff_interval(
                values, level, first_order_error, n - 1, confidence
            )
        else:
            expected = reference_impl.invert_studentized_test(values, i, j, n, order, confidence)
        allowed = 0.02 * np.ptp(expected)
        assert_allclose(actual.confidence_interval(confidence), expected, rtol=0, atol=allowed)
    width = np.ptp(
        reference_impl.compute_woodruff_interval(values, level, first_order_error, n - 1)
    )
    assert_allclose(actual.standard_error, width / 3.92, rtol=0.04)


@every_statistic
@pytest.mark.parametrize("law", ["normal", "whole"])
def test_influence_and_clusters(name, law):
    columns, rows = draw_columns(name, law, 400)
    rng = np.random.default_rng(1)
    weights, clusters = rng.lognormal(0, 0.5, rows), rng.integers(0, 25, rows)
    actual = call_statistic(name, columns, weights=weights, clusters=clusters, influence=True)
    values, i, j = STATISTICS[name][1](*columns)
    influence = np.hstack(actual.influence) if name == "shift" else actual.influence
    misfits = []
    for below in values <= actual.statistic, values < actual.statistic:
        expected = -reference_impl.compute_cdf_influence(below, i, j, weights)
        sparsity = influence @ expected / (expected @ expected)
        misfits.append(np.abs(influence - sparsity * expected).max() / np.abs(influence).max())
        assert sparsity > 0
    assert min(misfits) < 1e-9
    totals = np.bincount(clusters, influence)
    assert_allclose(actual.sampling_error, np.sqrt(totals @ totals * 25 / 24), rtol=0.01)


@every_statistic
def test_counts_repeat_rows(name):
    columns, rows = draw_columns(name, "decimals", 500)
    counts = np.random.default_rng(1).integers(0, 4, rows)
    estimate = np.split(counts, 2) if name == "shift" else [counts] * len(columns)
    repeated = call_statistic(name, list(map(np.repeat, columns, estimate)))
    actual = call_statistic(name, columns, counts=counts)
    assert (actual.statistic, actual.parameters) == (repeated.statistic, repeated.parameters)
    assert_allclose(actual.standard_error, repeated.standard_error, rtol=1e-9)
    assert_allclose(actual.confidence_interval(), repeated.confidence_interval(), rtol=1e-9)


@every_statistic
def test_results_are_bit_identical_across_worker_counts(name):
    columns, _ = draw_columns(name, "normal", 70_000)
    assert call_statistic(name, columns, workers=1) == call_statistic(name, columns, workers=3)


@every_statistic
@pytest.mark.parametrize("law", ["normal", "decimals", "few values"])
@pytest.mark.parametrize("n", [5, 60])
@pytest.mark.filterwarnings("ignore:.*is degenerate here")
def test_the_test_agrees_with_the_interval(name, law, n):
    columns, _ = draw_columns(name, law, n, seed=2)
    actual = pickle.loads(pickle.dumps(call_statistic(name, columns)))
    for null in np.unique(np.r_[np.linspace(-2, 2, 9), STATISTICS[name][1](*columns)[0][:12]]):
        pvalues = [
            actual.test(null, alternative=a).pvalue for a in ("two-sided", "less", "greater")
        ]
        low, high = actual.confidence_interval(0.9)
        assert (pvalues[0] < 0.1, pvalues[1] < 0.05, pvalues[2] < 0.05) == (
            not low <= null <= high,
            null > high,
            null < low,
        )


def test_joined_estimates_keep_their_intervals():
    x = np.random.default_rng(0).lognormal(size=40)
    scale, location = (f(x, influence=True) for f in (stats.qn_scale, stats.hodges_lehmann))
    frame = ic.joint(scale, location, paired=True).to_frame()
    pd.testing.assert_frame_equal(frame, pd.concat([scale.to_frame(), location.to_frame()]))
    low, high = scale.confidence_interval()
    reflected = scale.combine(lambda v: 1 - 2 * v[0])
    assert_allclose(reflected.confidence_interval(), [1 - 2 * high, 1 - 2 * low], rtol=1e-6)
    moved = stats.hodges_lehmann(x + 3, influence=True)
    assert ic.compare(moved, location, paired=True).standard_error < 1e-3 * moved.standard_error


def test_a_difference_allows_for_steps_between_tied_values():
    """The midpoints up to 1 have a fraction near a half, so each estimate is 1 or 1.5 by chance."""
    rng, missed = np.random.default_rng(0), 0
    for _ in range(60):
        a, b = map(stats.hodges_lehmann, rng.choice([0, 1, 3], (2, 400), p=[0.35, 0.357, 0.293]))
        missed += ic.compare(a, b, paired=False).test().pvalue < 0.05
    assert missed <= 3 + 3 * np.sqrt(3)


def test_difference_test_agrees_with_its_interval_under_ties():
    a, b = map(stats.hodges_lehmann, np.random.default_rng(0).poisson(25, (2, 100)))
    difference = ic.compare(a, b, paired=False)
    low, high = difference.confidence_interval()
    assert high > difference.confidence_interval(method="wald").high + 0.25
    tests = (low, "greater"), (high, "less"), (low, "two-sided"), (high, "two-sided")
    pvalues = [difference.test(null, alternative=side).pvalue for null, side in tests]
    assert_allclose(pvalues, [0.025, 0.025, 0.05, 0.05])


def test_interval_under_ties_contains_the_unrounded_value():
    shift = stats.hodges_lehmann(np.repeat([0.3, 0.4, 0.5], [10, 80, 10]), np.full(50, 0.1))
    assert shift.statistic == 0.4 - 0.1 != 0.3
    assert shift.test(0.3).pvalue > 0.05 > shift.test(0.3001).pvalue


def test_serial_trend_error_matches_low_frequency_variance():
    y = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=2000))
    baseline = stats.theil_sen(np.arange(2000), y)
    actual = stats.theil_sen(np.arange(2000), y, serial=True, influence=True)
    cosine_basis = dct(actual.influence, norm="ortho")[1:33]
    assert_allclose(actual.standard_error, np.sqrt(2000 * np.mean(cosine_basis**2)), rtol=0.01)
    # The long-run variance is 9 times that of a row.
    assert 2 < np.ptp(actual.confidence_interval()) / np.ptp(baseline.confidence_interval()) < 4


def test_unknown_standard_errors():
    assert stats.theil_sen([0, 0, 0, 0, 0, 1], [1, 2, 3, 4, 5, 9]).standard_error == np.inf
    assert stats.qn_scale([1, 2]).confidence_interval() == (0, np.inf)
    x = np.random.default_rng(0).normal(size=50)
    baseline, huge = stats.qn_scale(x), stats.qn_scale(x * 2.0**700)
    assert huge.standard_error == np.inf
    assert_allclose(np.ldexp(huge.confidence_interval(), -700), baseline.confidence_interval())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: stats.theil_sen([2, 2, 2], [1, 2, 3]), ValueError, "no pair of rows differs in x"),
        (lambda: stats.theil_sen([1, 1, 2], [1, 2, 3], weights=[1, 2, 0]), ValueError, "no pair"),
        (lambda: stats.theil_sen([1], [1]), ValueError, "too few rows"),
        (lambda: stats.qn_scale([1, 2], finite_sample_correction="no"), TypeError, "finite_sample"),
        (lambda: stats.qn_scale([1]), ValueError, "too few rows"),
        (lambda: stats.hodges_lehmann([1, 2], []), ValueError, "y "),
        (lambda: stats.theil_sen(["a", "b"], [1, 2]), TypeError, "x must hold numbers, not text"),
        (lambda: stats.hodges_lehmann([1], ["a"]), TypeError, "y must hold numbers, not text"),
        (lambda: stats.qn_scale(np.arange(3).astype("M8[D]")), TypeError, "not dates"),
        (lambda: stats.qn_scale([1, np.inf, 2]), ValueError, "infinite"),
        (lambda: stats.qn_scale([-1e308, 1e308]), ValueError, "overflows"),
        (lambda: stats.theil_sen([0, 1e-300], [0, 1e300]), ValueError, "overflows"),
        (lambda: stats.theil_sen([0, 1], [-1e308, 1e308]), ValueError, "overflow"),
        (lambda: stats.qn_scale([1, 2, 3], weights=[1, 1e-20, 1e-20]), ValueError, "too few rows"),
        (lambda: stats.qn_scale([1, 2, 3], design="net"), ValueError, "does not take design"),
        (lambda: stats.qn_scale(da.arange(9)), ValueError, "does not take Dask"),
    ],
)
def test_invalid_arguments_raise_specific_errors(make, error, message):
    with pytest.raises(error, match=message):
        make()
