"""The interval of a statistic allows for skew, whichever function or method computed it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import icudo_rs as ic
from calibration.intervals import build_auc_case, compute_margin
from icudo_rs import kernels, stats

X, Y = np.random.default_rng(0).lognormal(size=(2, 80))
GRADES = np.arange(80) % 3


def compute_distance(a, b):
    return abs(a - b)


def compute_margins(result):
    """Return the distances to the interval's ends, in standard errors."""
    return (np.array(result.confidence_interval()) - result.statistic) / result.standard_error


@pytest.mark.parametrize(
    "options", [{}, {"weights": Y}, {"counts": GRADES + 1}, {"influence": True}], ids=list
)
def test_gini_mean_difference_has_one_interval(options):
    expected = stats.gini_mean_difference(X, **options)
    lower, upper = compute_margins(expected)
    assert upper > -1.2 * lower
    for actual in (
        stats.mean_distance(X, **options),
        stats.mean_distance(np.c_[X, 0 * X], **options),
        ic.ustat(kernels.gini(), X, **options),
        ic.ustat(compute_distance, X, efficiency=1, **options),
    ):
        assert_allclose(actual.confidence_interval(), expected.confidence_interval(), rtol=1e-9)


# More rows than the core summarises in one block.
LONG_X, LONG_Y = np.random.default_rng(1).lognormal(size=(2, 700))
CLOSED_FORMS = {
    "variance": (lambda **k: ic.ustat(kernels.variance(), LONG_X, **k), 1e-9),
    "variance of 1e60": (lambda **k: ic.ustat(kernels.variance(), 1e60 * LONG_X, **k), 1e-9),
    "hinge": (lambda **k: ic.ustat(kernels.ranking_loss(), LONG_X, LONG_Y, **k), 1e-9),
    "graded hinge": (lambda **k: stats.ranking_loss(X, GRADES, **k), 1e-9),
    "energy": (lambda **k: stats.energy_distance(LONG_X, 2 * LONG_Y, **k), 1e-2),
    "covariance": (lambda **k: stats.distance_covariance_squared(X, X + Y, **k), 1e-9),
    "correlation": (lambda **k: stats.distance_correlation_squared(X, X + Y, **k), 1e-9),
    "kendall": (lambda **k: stats.kendall_tau(X, X + Y, **k), 1e-9),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_form_has_the_interval_of_the_per_row_influence(name):
    estimate, rtol = CLOSED_FORMS[name]
    assert_allclose(compute_margins(estimate()), compute_margins(estimate(influence=True)), rtol)


def test_rank_kernels_have_the_intervals_of_their_named_functions():
    pairs = [
        (ic.ustat(kernels.kendall(), np.c_[X, X + Y]), stats.kendall_tau(X, X + Y)),
        (ic.ustat(kernels.auc(), X, 9 * Y), stats.roc_auc(np.arange(160) >= 80, np.r_[X, 9 * Y])),
    ]
    for actual, expected in pairs:
        assert_allclose(actual.confidence_interval(), expected.confidence_interval(), rtol=1e-9)


def test_each_value_has_its_own_skew():
    both = ic.ustat(lambda a, b: np.c_[abs(a - b), -((a - b) ** 2) / 2], X, efficiency=1)
    variance = ic.ustat(kernels.variance(), X).confidence_interval()
    expected = [stats.gini_mean_difference(X).confidence_interval(), np.negative(variance)[::-1]]
    assert_allclose(np.transpose(both.confidence_interval()), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize("method", ["net", "stratified", "blocks"])
def test_sampled_statistic_has_nearly_the_exact_interval(method):
    x = np.random.default_rng(2).lognormal(0, 2, 300 if method == "stratified" else 5000)
    expected = compute_margins(stats.gini_mean_difference(x))
    if method == "blocks":
        sampled = stats.mean_distance(np.c_[x, 0 * x], max_evaluations=10**6, rng=0)
    else:
        limit = 4000 if method == "stratified" else None
        sampled = ic.ustat(compute_distance, x, max_evaluations=limit, rng=0)
    assert sampled.design.startswith(method)
    assert expected[1] > 2.8
    assert_allclose(compute_margins(sampled), expected, rtol=0.1)


@pytest.mark.parametrize(("row_count", "target"), [(30, 0.88), (100, 0.91)])
def test_variance_of_exponential_rows_is_covered(row_count, target):
    samples = np.random.default_rng(row_count).exponential(size=(800, row_count))
    ends = np.array([ic.ustat(kernels.variance(), x).confidence_interval() for x in samples])
    assert np.mean((ends[:, 0] <= 1) & (ends[:, 1] >= 1)) >= target - compute_margin(
        target, len(ends)
    )


def test_variance_of_normal_rows_is_at_most_a_tenth_wider_than_wald():
    samples = np.random.default_rng(3).normal(size=(200, 200))
    results = [ic.ustat(kernels.variance(), x) for x in samples]
    ratios = [
        np.ptp(r.confidence_interval()) / np.ptp(r.confidence_interval(method="wald"))
        for r in results
    ]
    assert 1 < np.median(ratios) < 1.1


def test_high_auc_of_few_positives_is_not_overcovered():
    rng, case = np.random.default_rng(4), build_auc_case(15, 300, 0.97)
    ends = np.array([case.draw(rng, 1).confidence_interval() for _ in range(2000)])
    assert (
        0.95
        < np.mean((ends[:, 0] <= 0.97) & (ends[:, 1] >= 0.97))
        < 0.985 + compute_margin(0.985, 2000)
    )
