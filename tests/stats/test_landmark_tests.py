"""The permutation tests on all rows, through landmarks."""

from functools import partialmethod

import numpy as np
import pytest

from calibration import landmarks as calibration
from icudo_rs import stats
from icudo_rs._base.runtime import Runtime
from tests.stats.test_hypothesis_tests import draw_normal, exceeds_level

TESTS = [(test, name) for name, test in calibration.TESTS.items()]
X, Y = draw_normal(2, 1503, 2)
LOW_BUDGET = {"max_evaluations": 100_000, "rng": 0}


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize(("test", "name"), TESTS)
def test_the_statistic_is_near_the_complete_one(test, name, dependent):
    y = Y * (1 + 0.2 * dependent * abs(X))
    complete = test(X, y, statistic=name, rng=0)
    actual = test(X, y, statistic=name, max_evaluations=400_000, rng=0)
    assert actual.thinned and not complete.thinned and "landmarks" not in complete.parameters
    assert actual.parameters["rows"] == complete.parameters["rows"]
    assert actual.evaluations <= 400_000 and "landmarks" in repr(actual)
    null_deviation = complete.null_distribution.std()
    # A real difference lies partly in what the landmarks leave out.
    assert (
        abs(actual.statistic - complete.statistic)
        < 0.2 * null_deviation + 0.05 * complete.statistic
    )
    assert actual.null_distribution.std() == pytest.approx(null_deviation, rel=0.3)


@pytest.mark.parametrize(("name", "unscaled_loss"), [("hsic", 0.13), ("dcov", 0.52)])
def test_scaling_the_components_halves_the_loss_of_a_curved_dependence(name, unscaled_loss):
    x, y = draw_normal(2, 4096, 10)
    y = y + 0.3 * x**2
    complete = (stats.hsic if name == "hsic" else stats.distance_covariance_squared)(x, y)
    options = {"statistic": name, "max_evaluations": 2**20, "n_resamples": 1}
    options |= {"scale": "none", "bandwidth": "median"}
    actual = [stats.independence_test(x, y, rng=seed, **options).statistic for seed in range(12)]
    ratios = np.divide(actual, complete.statistic)
    assert abs(ratios.mean() - 1) + 3 * ratios.std(ddof=1) / np.sqrt(12) < unscaled_loss / 2


@pytest.mark.parametrize("name", ["mmd", "hsic"])
def test_permuted_bins_give_the_statistic_of_the_permuted_rows(name, monkeypatch):
    """The rows keep their order and the bins rotate by one, so the permuted data are known."""

    def rotate_bins(statistics, units, *_):
        return statistics(np.array([np.arange(units), np.roll(np.arange(units), -1)]))

    test = calibration.TESTS[name]
    module = "icudo_rs.stats._" + ("independence_test" if name == "hsic" else "bins")
    monkeypatch.setattr(f"{module}.draw_shuffled_indices", lambda n, *_: np.arange(n))
    monkeypatch.setattr(f"icudo_rs.stats._{test.__name__}.resample", rotate_bins)
    x, y = X.copy(), Y.copy()
    actual = test(x, y, bandwidth=3, max_evaluations=400_000, rng=0)
    size = actual.parameters["bin_size"]
    binned_count = len(x) // size * size
    if name == "hsic":
        y[:binned_count] = np.roll(y[:binned_count], -size, axis=0)
        expected = stats.hsic(x, y, bandwidth=3)
    else:
        x[binned_count - size : binned_count], y[binned_count - size : binned_count] = (
            Y[binned_count - size : binned_count],
            X[binned_count - size : binned_count],
        )
        expected = stats.mmd_squared(x, y, bandwidth=3)
    assert abs(actual.null_distribution[0] - expected.statistic) < 0.03 * expected.sampling_error


@pytest.mark.parametrize(("name", "kind"), [("mmd", "narrow bandwidth"), ("dcov", "heavy tails")])
def test_level_with_landmarks(name, kind):
    rng = np.random.default_rng(0)
    actual = np.array([calibration.simulate_null_pvalue(name, kind, rng) for _ in range(250)])
    assert not exceeds_level(actual) and exceeds_level(actual / 4)


@pytest.mark.parametrize(("test", "name"), TESTS)
def test_values_that_tie_up_to_rounding_count_as_ties(test, name):
    constant = np.full(1500, 0.1)
    with_outlier = np.r_[constant[1:], 0.7]
    other = constant if test is stats.two_sample_test else np.arange(1500) % 2 / 3
    assert test(constant, constant, statistic=name, **LOW_BUDGET).pvalue == 1
    assert test(with_outlier, constant, statistic=name, **LOW_BUDGET).pvalue == 1
    assert test(with_outlier, other, statistic=name, **LOW_BUDGET).pvalue > 0.3


@pytest.mark.parametrize(("test", "name"), TESTS)
def test_rare_values_among_duplicates_are_detected(test, name):
    x, y = np.zeros((2, 100_000))
    x[:30], y[:30] = 1 + draw_normal(30) / 10, -1 + draw_normal(30) / 10
    assert test(x, y, statistic=name, rng=0).pvalue < 0.01


@pytest.mark.parametrize(("test", "name"), TESTS)
def test_results_are_bit_identical_across_worker_counts(test, name):
    x, y = draw_normal(2, 3000, 8)
    one, three = (
        test(x, y, statistic=name, max_evaluations=10**6, rng=1, workers=w) for w in (1, 3)
    )
    assert np.array_equal(one.null_distribution, three.null_distribution)


@pytest.mark.parametrize("call", [stats.two_sample_test, stats.independence_test, stats.hsic])
def test_progress_completes_and_can_be_interrupted(call, monkeypatch):
    x, y = draw_normal(2, 20_000, 2)
    counts = {"add_expected_work": 0, "advance": 0}

    def count(_, name, work):
        counts[name] += work

    for name in counts:
        monkeypatch.setattr(Runtime, name, partialmethod(count, name))
    call(x, y, rng=0)
    assert counts["advance"] == counts["add_expected_work"] > 0

    def interrupt(_, work):
        if work:
            raise KeyboardInterrupt

    monkeypatch.setattr(Runtime, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        call(x, y, rng=0)


def test_whole_clusters_are_permuted():
    user = np.arange(4000) // 100
    values = draw_normal(40)[user] + draw_normal(4000)
    x, y = np.split(values, 2)
    actual = stats.two_sample_test(x, y, clusters=np.split(user, 2), **LOW_BUDGET)
    complete = stats.two_sample_test(x, y, clusters=np.split(user, 2), rng=0)
    assert "landmarks" in actual.parameters and actual.parameters["rows"] == (2000, 2000)
    assert actual.statistic == pytest.approx(complete.statistic, abs=1e-4)
    assert actual.null_distribution.std() == pytest.approx(
        complete.null_distribution.std(), rel=0.3
    )


def test_poor_landmark_fit_falls_back_to_all_pairs(monkeypatch):
    monkeypatch.setattr("icudo_rs.stats._landmarks.FAST_SECONDS", (0.0,))
    assert stats.two_sample_test(X, Y, rng=0).thinned
    assert not stats.two_sample_test(X, Y, bandwidth=0.01, rng=0).thinned
