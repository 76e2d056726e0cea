"""High orders, heavy tails and rare rows must not produce an error bar that is too small."""

import math
import pickle

import numpy as np
import pytest

import icudo_rs as ic
from calibration import families, rare_rows, search
from calibration.cases import GINI

LOGNORMAL = np.random.default_rng(0).lognormal(0, 1.5, 20_000)


def is_covered(result, exact):
    low, high = result.confidence_interval(target="complete")
    return low <= exact <= high


def compute_min_coverage(trials, target=0.93):
    return target - 3 * math.sqrt(target * (1 - target) / trials)


def make_maximum_kernel(order):
    family = families.build_maximum_family("largest", (order,), np.positive)
    return ic.Kernel(family.kernel, order, symmetric=True), family.exact([LOGNORMAL])[0]


@pytest.mark.parametrize("order", [6, 16, 32])
def test_design_error_bounds_the_deviation_at_high_orders(order):
    kernel, exact = make_maximum_kernel(order)
    results = [ic.ustat(kernel, LOGNORMAL, rtol=0.1, rng=seed) for seed in range(40)]
    assert all(result.converged for result in results)
    assert max(abs(result.statistic - exact) / result.design_error for result in results) < 8


@pytest.mark.parametrize("orders", [(1, 1, 1), (6,)])
def test_coverage_when_events_are_sampled_only_among_outliers(orders):
    rng = np.random.default_rng(0)
    samples = [rng.standard_t(3, (5000, 3)) for _ in orders]
    scores = [x.mean(axis=1) for x in samples]
    threshold = np.quantile(np.concatenate(scores), 0.99 ** (1 / sum(orders)))
    family = families.build_maximum_family("all below", orders, lambda t: 1.0 * (t <= threshold))
    kernel = ic.Kernel(
        lambda *x: family.kernel(*(s.mean(axis=1) for s in x)), orders, symmetric=True
    )
    results = [ic.ustat(kernel, *samples, rtol=0.3, rng=seed) for seed in range(30)]
    exact = family.exact(scores)[0]
    assert np.mean([is_covered(result, exact) for result in results]) >= compute_min_coverage(
        len(results)
    )


def test_sampling_error_includes_events_observed_only_by_the_pilot():
    x = np.random.default_rng(0).lognormal(0, 1.5, (20_000, 3))
    threshold = np.sort(x[:, 0])[-3]
    kernel = ic.Kernel(lambda *r: 1.0 * (np.max(r, axis=0)[:, 0] < threshold), 8, symmetric=True)
    family = families.build_maximum_family("all below", (8,), lambda t: 1.0 * (t < threshold))
    exact = math.sqrt(family.exact([x[:, 0]])[1])
    for seed in range(10):
        result = ic.ustat(kernel, x, design="random", rtol=0.3, rng=seed)
        assert result.sampling_error > exact / 2


@pytest.mark.parametrize("name", rare_rows.CASES)
def test_sampling_error_includes_rare_rows(name):
    ratio, *_ = rare_rows.run_trial(name, 0)
    assert abs(ratio - 1) <= rare_rows.ERROR_TOLERANCE


def is_within_window(a, b):
    return (np.hypot(*(a - b).T) < 0.05).astype(float)


@pytest.fixture(scope="module")
def window():
    points = np.random.default_rng(0).random((6000, 2))
    kernel = ic.Kernel(is_within_window, 2, symmetric=True)
    return kernel, points, ic.ustat(kernel, points, efficiency=1)


def test_efficiency_is_conservative_with_an_imprecise_sampling_error(window):
    kernel, points, exact = window
    for seed in range(20):
        result = ic.ustat(kernel, points, rtol=0.1, rng=seed)
        assert (
            search.is_imprecise(result)
            or abs(result.sampling_error / exact.sampling_error - 1) < 0.3
        )
        true = 1 / (1 + (result.design_error / exact.sampling_error) ** 2)
        assert result.efficiency <= 2 * true


def test_imprecise_flag_survives_combine_compare_and_pickle(window):
    kernel, points, exact = window
    imprecise = ic.ustat(kernel, points, rtol=0.1, rng=0)
    doubled = imprecise.combine(lambda v: 2 * v[0])
    difference = ic.compare(imprecise, exact, paired=False)
    assert all(
        map(
            search.is_imprecise,
            (imprecise, doubled, difference, pickle.loads(pickle.dumps(imprecise))),
        )
    )
    assert doubled.efficiency == pytest.approx(imprecise.efficiency)
    assert not search.is_imprecise(exact)
    assert not search.is_imprecise(ic.ustat(GINI.kernel, LOGNORMAL, rng=0))


@pytest.mark.parametrize("design", ["bibd", "cyclic", "blocks", "random", "icudo", "net"])
def test_named_design_stops_early_with_a_loose_rtol(design):
    x = np.random.default_rng(0).normal(size=20_000)
    result = ic.ustat(GINI.kernel, x, design=design, rtol=0.05, rng=0)
    assert result.converged
    assert result.evaluations < 10_000
    assert abs(result.statistic - GINI.exact([x])[0]) < 4 * result.design_error


def test_a_net_without_stretch_covers_on_heavy_tails():
    x = np.random.default_rng(0).pareto(1.5, 20_000)
    exact, trials = GINI.exact([x])[0], 150
    kernel = ic.kernels.gini()
    results = (ic.ustat(kernel, x, design="net", rtol=0.05, rng=s) for s in range(trials))
    assert np.mean([is_covered(result, exact) for result in results]) >= compute_min_coverage(
        trials
    )


def test_unstable_design_error_warns_at_max_evaluations():
    x = np.random.default_rng(0).pareto(1.0, 20_000)
    with pytest.warns(ic.ConvergenceWarning, match="few large terms"):
        result = ic.ustat(GINI.kernel, x, design="random", rtol=10, max_evaluations=2000, rng=0)
    assert not result.converged


@pytest.mark.parametrize(
    "family",
    [
        families.build_maximum_family("largest", (3, 1), np.positive),
        families.build_maximum_family("all below", (4,), lambda t: 1.0 * (t <= 1)),
        families.build_range_family((2, 2)),
        families.build_product_family((3, 2), 1, 0.5),
        families.build_window_family("window", (2,), -0.55, 0.55),
        families.build_window_family("lead", (1, 1), 0.25, np.inf),
    ],
    ids=lambda family: family.name,
)
def test_search_closed_forms_match_the_jackknife(family):
    rng = np.random.default_rng(0)
    scores = [rng.normal(size=9).round(1) for _ in family.orders]
    kernel = ic.Kernel(family.kernel, family.orders, symmetric=True)
    variance = 0
    for i, x in enumerate(scores):
        leave_one_out = ([*scores[:i], np.delete(x, row), *scores[i + 1 :]] for row in range(9))
        variance += 8 * np.var([ic.complete(kernel, *samples) for samples in leave_one_out])
    assert family.exact(scores) == pytest.approx((ic.complete(kernel, *scores), variance))


def test_coverage_on_random_problems():
    findings = search.select_eligible(
        [search.run_trial(seed, max_rows=5000) for seed in range(100)]
    )
    assert len(findings) >= 30
    assert max(finding.distance for finding in findings) <= search.MAX_DISTANCE
    assert np.mean([finding.covers for finding in findings]) >= compute_min_coverage(len(findings))
