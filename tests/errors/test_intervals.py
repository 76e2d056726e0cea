"""The default intervals: their range, their coverage, and what other results keep of them."""

import math
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import icudo_rs as ic
from calibration import intervals
from icudo_rs import kernels, stats

RNG = np.random.default_rng(0)
RANKS, NOISE = np.arange(40.0), RNG.normal(size=40)
UPPER = RANKS >= 20
OPTIONS = {
    "default": {},
    "weights": {"weights": RNG.lognormal(size=40)},
    "counts": {"counts": 1 + np.arange(40) % 3},
    "clusters": {"clusters": np.arange(40) // 2},
    "serial": {"serial": True},
}


def split_options_by_class(options, classes):
    return {
        name: option if option is True else tuple(option[rows] for rows in classes)
        for name, option in options.items()
    }


def estimate_built_in_auc(x, **options):
    return ic.ustat(
        kernels.auc(), x[~UPPER], x[UPPER], **split_options_by_class(options, [~UPPER, UPPER])
    )


def estimate_vus(x, **options):
    classes = [RANKS % 4 == 0, RANKS % 4 == 1, RANKS % 4 > 1]
    groups = (x[rows] + 40 * index for index, rows in enumerate(classes))
    return stats.vus(*groups, **split_options_by_class(options, classes))


# Each is at its upper bound of 1 on `RANKS`. The number is its lower bound.
ORDERED = {
    "AUC": (lambda x, **k: stats.roc_auc(UPPER, x, **k), 0),
    "built-in AUC": (estimate_built_in_auc, 0),
    "VUS": (estimate_vus, 0),
    "Kendall": (lambda x, **k: stats.kendall_tau(RANKS, x, **k), -1),
    "concordance": (lambda x, **k: stats.concordance_index(-RANKS, event=UPPER, risk=x, **k), 0),
}
NOISY = {name: call for name, (call, _) in ORDERED.items()} | {
    "built-in Kendall": lambda x, **k: ic.ustat(kernels.kendall(), np.c_[RANKS, x], **k),
    "Gini coefficient": lambda x, **k: stats.gini_coefficient(np.exp(x / 20), **k),
    "built-in Gini": lambda x, **k: ic.ustat(kernels.gini(), np.exp(x / 20), **k),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*has only . clusters")


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", ORDERED)
def test_perfect_ranking_has_a_positive_interval_width(name, options):
    call, lower_bound = ORDERED[name]
    result = call(RANKS, **OPTIONS[options])
    low, high = result.confidence_interval()
    assert result.statistic == pytest.approx(1)
    assert lower_bound < low < 0.95 and high == 1


def test_one_swapped_pair_stays_within_the_range():
    result = stats.roc_auc([0, 0, 0, 0, 1, 0, 1, 1, 1, 1], range(10))
    assert_allclose(result.confidence_interval(method="wald"), [0.80, 1.12], atol=0.005)
    low, high = result.confidence_interval()
    assert 0 < low < 0.8 and result.statistic < high <= 1
    low, high = stats.gini_coefficient([0, 0, 0, 0.1]).confidence_interval()
    assert 0 < low < 0.8 and high == 1


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", NOISY)
def test_pvalue_agrees_with_the_interval(name, options):
    result = NOISY[name](RANKS + 25 * NOISE, **OPTIONS[options])
    for level in (0.5, 0.9):
        low, high = result.confidence_interval(level)
        assert low < result.statistic < high
        for end, side in [(low, "greater"), (high, "less")]:
            # An end that was cut off at a bound has a larger p-value.
            if end not in (0, 1):
                assert result.test(end).pvalue == pytest.approx(1 - level)
                assert result.test(end, alternative=side).pvalue == pytest.approx((1 - level) / 2)


@pytest.mark.parametrize("name", NOISY)
def test_other_results_keep_the_interval(name):
    result = NOISY[name](RANKS + 25 * NOISE, influence=True)
    bounds = np.array(result.confidence_interval())
    assert not np.allclose(bounds, result.confidence_interval(method="wald"), 1e-3)
    assert_allclose(pickle.loads(pickle.dumps(result)).confidence_interval(), bounds)
    assert_allclose(result.to_frame()[["low", "high"]], [bounds])
    assert_allclose(
        result.combine(lambda v: 1 - 2 * v[0]).confidence_interval(), 1 - 2 * bounds[::-1]
    )
    for paired in (True, False):
        both = ic.joint(result, NOISY[name](RANKS + NOISE, influence=True), paired=paired)
        assert_allclose(np.array(both.confidence_interval())[:, 0], bounds)


def test_difference_of_perfect_rankings_has_a_positive_interval_width():
    a, b = (stats.roc_auc(UPPER, x, influence=True) for x in (RANKS, RANKS + NOISE / 100))
    for paired in (True, False):
        difference = ic.compare(a, b, paired=paired)
        low, high = difference.confidence_interval()
        assert -1 < low < -0.05 and high == pytest.approx(-low)
        assert difference.test(high).pvalue == pytest.approx(0.05)


def test_wald_is_students_interval():
    for result, dof in [(NOISY["AUC"](NOISE), 19), (NOISY["Gini coefficient"](RANKS), 39)]:
        expected = scipy.stats.t.interval(0.9, dof, result.statistic, result.standard_error)
        assert_allclose(result.confidence_interval(0.9, method="wald"), expected, 1e-12)


def test_large_samples_approach_wald():
    x, y = np.random.default_rng(1).normal(size=(2, 100_000))
    for result in (
        stats.roc_auc(x > 0, x + y),
        stats.kendall_tau(x, x + y),
        stats.concordance_index(x, event=y > 0, risk=y - x),
        stats.vus(x, y + 1, x[::-1] + 2),
        stats.gini_coefficient(np.exp(x / 2)),
    ):
        wald = result.confidence_interval(method="wald")
        assert_allclose(result.confidence_interval(), wald, 0, 0.05 * result.standard_error)


@pytest.mark.parametrize("weighted", [False, True])
def test_blocks_of_a_collection_give_the_interval_of_all_rows(weighted):
    rng = np.random.default_rng(2)
    x, rare = rng.normal(size=300_000), rng.random(300_000) < 1e-4
    options = {"weights": rng.uniform(1, 3, len(x))} if weighted else {}
    in_blocks = {name: da.from_array(each, 50_000) for name, each in options.items()}
    for call, columns in [
        (stats.roc_auc, [rare, x + 3 * rare]),
        (stats.gini_mean_difference, [np.exp(2 * x)]),
    ]:
        in_memory = call(*columns, **options)
        result = call(*(da.from_array(column, 50_000) for column in columns), **in_blocks, rng=0)
        assert "random blocks" in result.design
        actual, expected, wald = (
            np.subtract(each.confidence_interval(method=method), each.statistic)
            for each, method in [(result, "auto"), (in_memory, "auto"), (in_memory, "wald")]
        )
        assert np.abs(actual - expected).max() < 0.2 * np.abs(wald - expected).max()


def test_a_sampled_gini_statistic_keeps_its_skew():
    x = np.random.default_rng(3).lognormal(0, 1.5, 2000)
    for options in ({}, {"counts": 1 + np.arange(2000) % 2}):
        result = stats.gini_mean_difference(x, design="net", rng=0, **options)
        expected = stats.gini_mean_difference(x, **options).confidence_interval()
        assert result.design_error > 0
        assert_allclose(result.confidence_interval(), expected, 0, 0.5 * result.standard_error)


@pytest.mark.parametrize("option", ["clusters", "weights"])
def test_each_value_of_a_custom_kernel_has_a_separate_skew(option):
    rng = np.random.default_rng(4)
    x, draws = rng.exponential(size=200), rng.lognormal(size=200)
    options = {option: np.rint(20 * draws) if option == "clusters" else draws}
    result = ic.ustat(lambda a, b: np.outer((a - b) ** 2, [1, -1]), x, efficiency=1, **options)
    low, high = result.confidence_interval()
    assert high[0] - result.statistic[0] > 1.3 * (result.statistic[0] - low[0])
    assert_allclose(low, -high[::-1])


@pytest.mark.parametrize(
    "name",
    [
        "AUC 0.95, 10 + 1,000",
        "AUC 0.99, 100 + 100",
        "AUC 0.97, 20 clusters",
        "VUS 0.97, 3 classes of 15",
        "Concordance 0.76, 10 events in 200",
        "Kendall, 60, a few at random",
        "Kendall 0.7, 200",
        "Gini coefficient, 200, lognormal σ = 1.5",
        "kernels.variance(), 8 of 2,000 rows weigh 300",
    ],
)
def test_intervals_cover(name):
    case, trials = intervals.CASES[name], 600
    assert intervals.meets_coverage_target(
        case, intervals.simulate_coverage(name, trials).auto, trials
    )


@pytest.mark.parametrize("name", intervals.DEGENERACY_CASES)
def test_only_degenerate_statistics_are_flagged(name):
    trials = 100
    fraction = intervals.simulate_degenerate_rate((name, 20), trials)
    if intervals.DEGENERACY_CASES[name][0]:
        assert fraction >= 0.8 - intervals.compute_margin(0.8, trials)
    else:
        assert fraction <= 0.02 + intervals.compute_margin(0.02, trials)


@pytest.mark.parametrize("rows", [10, 20, 30])
def test_symmetry_holds_its_level_on_two_or_three_values(rows):
    """The level is summed exactly over all outcomes. The last distribution is a fair coin's."""
    counts = [(a, rows - a - b, b) for a in range(rows + 1) for b in range(rows + 1 - a)]
    rejected = [
        stats.symmetry_test(np.repeat([-1, 0, 1], outcome)).pvalue <= 0.05 for outcome in counts
    ]
    for outer in (0.02, 0.05, 0.15, 0.25, 1 / 3, 0.45, 0.5):
        probabilities = scipy.stats.multinomial.pmf(counts, rows, [outer, 1 - 2 * outer, outer])
        assert probabilities @ rejected <= 0.06


def test_symmetry_test_matches_the_binomial_test():
    result = stats.symmetry_test([0] * 80 + [1] * 20).pvalue
    assert result == pytest.approx(max(scipy.stats.binomtest(20, 100).pvalue, math.ldexp(2, -20)))
