"""Weights, counts, clusters, serial rows and influence, for every statistic and method."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import icudo_rs as ic
from tests import reference_weighted as reference_impl
from tests.degeneracy import patch_degeneracy_flag
from tests.reference_weighted import CASES

pytestmark = pytest.mark.filterwarnings("ignore:.*has only . clusters")
seeded = settings(max_examples=3, derandomize=True, deadline=None, database=None)
SEEDS = st.integers(0, 2**32)
KEEP_DEPENDENT_TUPLES = {
    *("mean difference", "coefficient", "tau-a", "tau-b", "auc", "ovr", "ovo", "vus"),
    *("concordance", "hinge", "two grades", "logistic", "order one", "somers"),
}


def pack_option(arrays):
    return arrays[0] if len(arrays) == 1 else tuple(arrays)


def get_lengths(samples):
    return [len(sample[0]) for sample in samples]


def get_influence_tables(result):
    arrays = result.influence if isinstance(result.influence, tuple) else [result.influence]
    return [each.reshape(len(each), -1) for each in arrays]


def assert_same(actual, expected, rtol=1e-9):
    assert_allclose(actual.statistic, expected.statistic, rtol, 1e-13)
    assert_allclose(actual.standard_error, expected.standard_error, rtol, 1e-13)
    assert_allclose(actual.confidence_interval(), expected.confidence_interval(), rtol, 1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", CASES)
@seeded
@given(seed=SEEDS)
def test_values_and_errors_match_brute_force(name, weighted, seed):
    case, rng = CASES[name], np.random.default_rng(seed)
    samples = reference_impl.draw_samples(
        case, rng, {4: 8, 1: 15}.get(case.order, 8 if name == "lehmann" else 12)
    )
    weights = [rng.lognormal(size=n) if weighted else np.ones(n) for n in get_lengths(samples)]
    options = {"weights": pack_option(weights)} if weighted else {}
    if weighted and not case.takes_weights:
        with pytest.raises(ValueError, match=r"does not take weights.*counts"):
            case.call(samples, **options)
        return
    influence = reference_impl.compute_influence(case, samples, weights)
    clusters = [rng.permutation(n) // 2 for n in get_lengths(samples)]
    schemes = [({}, {})]
    # For the other statistics, test_dependent_tuples.py has the brute force on dependent rows.
    if name in KEEP_DEPENDENT_TUPLES:
        schemes += [
            ({"serial": True},) * 2,
            ({"clusters": pack_option(clusters)}, {"clusters": clusters}),
        ]
    for rows, reference_options in schemes:
        with patch_degeneracy_flag():
            actual = case.call(samples, influence=True, efficiency=1, **options, **rows)
        assert_allclose(actual.statistic, case.compute_reference(samples, weights), 1e-9, 1e-13)
        for table, expected in zip(get_influence_tables(actual), influence, strict=True):
            assert_allclose(table, expected, 1e-9, 1e-12)
        expected = reference_impl.compute_covariance(case, samples, influence, **reference_options)
        variance, regular = np.ravel(actual.sampling_error) ** 2, ~np.ravel(actual.degenerate)
        assert_allclose(variance[regular], expected.diagonal()[regular], 1e-9, 1e-20)
        # A degenerate statistic's second-order term may be the larger.
        assert np.all(variance >= expected.diagonal() * (1 - 1e-9))
        if regular.all():
            assert_allclose(actual.covariance, expected, 1e-9, 1e-20)
        assert_same(case.call(samples, efficiency=1, **options, **rows), actual)


@pytest.mark.parametrize("name", CASES)
@seeded
@given(seed=SEEDS)
def test_counts_repeat_rows(name, seed):
    case, rng = CASES[name], np.random.default_rng(seed)
    samples = reference_impl.draw_samples(case, rng, 12 if name == "lehmann" else 15)
    counts = [rng.permutation(n) % 4 for n in get_lengths(samples)]
    repeated = [
        [np.repeat(a, c, 0) for a in sample] for sample, c in zip(samples, counts, strict=True)
    ]
    clusters = [np.arange(n) // 2 for n in get_lengths(samples)]
    for rows, same in [
        ({}, {}),
        ({"serial": True}, {"serial": True}),
        (
            {"clusters": pack_option(clusters)},
            {"clusters": pack_option([*map(np.repeat, clusters, counts)])},
        ),
    ]:
        actual = case.call(samples, counts=pack_option(counts), efficiency=1, **rows)
        expected = case.call(repeated, efficiency=1, **same)
        assert actual.rows == expected.rows
        assert_same(actual, expected)


def test_counts_repeat_rows_in_the_second_order_term_of_the_symmetry_kernel():
    # On this symmetric sample with heavy tails, the second-order term exceeds the jackknife.
    x, counts = np.array([-9.0, -3, -1, 0, 1, 3, 9]), np.array([2, 2, 2, 3, 2, 2, 2])
    with patch_degeneracy_flag():
        actual = ic.ustat(ic.kernels.symmetry(), x, counts=counts)
        expected = ic.ustat(ic.kernels.symmetry(), np.repeat(x, counts))
    assert expected.degenerate
    assert_same(actual, expected)


@pytest.mark.parametrize("name", CASES)
def test_neutral_options_leave_the_result_unchanged(name):
    case = CASES[name]
    samples = reference_impl.draw_samples(
        case, np.random.default_rng(0), 16 if name == "lehmann" else 60
    )
    baseline, sizes = case.call(samples, efficiency=1), get_lengths(samples)
    ones = pack_option([np.ones(n) for n in sizes])
    singleton_clusters = pack_option([np.arange(n) + 100 * index for index, n in enumerate(sizes)])
    for options in [{"counts": ones}, {"clusters": singleton_clusters}, {"influence": True}]:
        assert_same(case.call(samples, efficiency=1, **options), baseline)
    if case.takes_weights:
        assert case.call(samples, efficiency=1, weights=ones) == baseline


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].takes_weights])
def test_the_scale_of_weights_does_not_matter_and_a_weight_of_zero_omits(name):
    case, rng = CASES[name], np.random.default_rng(1)
    samples = reference_impl.draw_samples(case, rng, 15)
    weights = [rng.lognormal(size=n) * (np.arange(n) != 2) for n in get_lengths(samples)]
    retained = [[np.delete(a, 2, 0) for a in sample] for sample in samples]
    expected = case.call(
        retained, weights=pack_option([np.delete(w, 2) for w in weights]), efficiency=1
    )
    for scale in (1e-300, 7, 1e300):
        scaled = pack_option([w * scale for w in weights])
        actual = case.call(samples, weights=scaled, influence=True, efficiency=1)
        assert_same(actual, expected)
        assert not any(sample[2].any() for sample in get_influence_tables(actual))


def draw_row_options(kind, samples, rng, order):
    """Clusters and time both follow the last column, so that they matter.

    For order 4 the series is left stationary: with a trend, the tiles' centring and the mean over
    tuples are two estimators that differ by more than the design error.
    """
    if kind == "serial" and order == 4:
        return samples, {"serial": True}
    if kind in ("weights", "counts"):
        draw = {"weights": lambda n: rng.lognormal(size=n), "counts": lambda n: rng.poisson(2, n)}
        return samples, {kind: pack_option([draw[kind](n) for n in get_lengths(samples)])}
    orders = [
        np.argsort(sample[-1].reshape(len(sample[0]), -1)[:, 0] + rng.normal(size=len(sample[0])))
        for sample in samples
    ]
    samples = [[a[order] for a in sample] for sample, order in zip(samples, orders, strict=True)]
    clusters = pack_option([np.arange(n) // 10 for n in get_lengths(samples)])
    return samples, {"serial": True} if kind == "serial" else {"clusters": clusters}


@pytest.mark.parametrize("kind", ["weights", "counts", "clusters", "serial"])
@pytest.mark.parametrize("name", [n for n in CASES if CASES[n].takes_design and n != "lehmann"])
def test_sampled_results_agree_with_exact_ones(name, kind):
    case, rng = CASES[name], np.random.default_rng(2)
    if kind == "weights" and not case.takes_weights:
        kind = "counts"
    samples, options = draw_row_options(
        kind, reference_impl.draw_samples(case, rng, 300, 2**20), rng, case.order
    )
    exact = case.call(samples, efficiency=1, **options)
    actual = case.call(samples, design="net", efficiency=0.9, rng=0, **options)
    assert np.all(actual.design_error > 0)
    assert np.all(abs(actual.statistic - exact.statistic) < 5 * actual.design_error)
    # The variance has a target precision of 8%, so this is five standard errors of its root.
    assert_allclose(actual.sampling_error, exact.sampling_error, 0.2)


@pytest.mark.parametrize("kind", ["weights", "counts", "clusters", "serial"])
@pytest.mark.parametrize("name", ["mean distance", "scatter", "mmd", "energy of points", "hsic"])
def test_random_blocks_agree_with_all_pairs(name, kind, monkeypatch):
    monkeypatch.setattr(
        "icudo_rs._methods.tiles.estimator.TileEstimator.make_shortcut", lambda *_: None
    )
    case, rng = CASES[name], np.random.default_rng(3)
    if kind == "weights" and not case.takes_weights:
        kind = "counts"
    samples, options = draw_row_options(
        kind, reference_impl.draw_samples(case, rng, 3000, 2**20), rng, case.order
    )
    exact = case.call(samples, efficiency=1, **options)
    limit = exact.evaluations // 2
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        actual = case.call(samples, max_evaluations=limit, rng=0, **options)
    assert "blocks" in actual.design
    assert actual.evaluations <= limit
    assert abs(actual.statistic - exact.statistic) < 5 * actual.design_error
    assert_allclose(actual.sampling_error, exact.sampling_error, 0.2)


@pytest.mark.parametrize("kind", ["weights", "counts"])
@pytest.mark.parametrize("design", ["icudo", "net", "random", "cyclic", "bibd", "blocks"])
def test_every_design_is_unbiased_for_the_weighted_mean(design, kind):
    rng = np.random.default_rng(4)
    x = rng.normal(size=40)
    options = {kind: np.rint(np.exp(x) * 2)}
    exact = ic.complete(reference_impl.evaluate_asymmetric, x, **options)
    assert abs(exact - ic.complete(reference_impl.evaluate_asymmetric, x)) > 0.5
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        actual = [
            ic.ustat(
                reference_impl.evaluate_asymmetric, x, design=design, atol=0.05, rng=seed, **options
            ).statistic
            for seed in range(40)
        ]
    assert abs(np.mean(actual) - exact) <= 4 * np.std(actual) / 40**0.5 + 1e-12


@pytest.mark.parametrize("rows", [50, 5000])
@pytest.mark.parametrize("function", [ic.stats.mmd_squared, ic.stats.hsic, ic.stats.ksd_squared])
def test_the_median_bandwidth_counts_rows(function, rows):
    rng = np.random.default_rng(5)
    x, y, counts = *rng.normal(size=(2, 40, 2)), rng.multinomial(rows, rng.dirichlet([1] * 40))
    both = (counts, counts) if function is ic.stats.mmd_squared else counts
    actual = function(x, y, counts=both)
    expected = function(np.repeat(x, counts, 0), np.repeat(y, counts, 0))
    assert_allclose(actual.parameters["bandwidth"], expected.parameters["bandwidth"], 1e-12)
    assert_same(actual, expected, 1e-8)


def test_counts_cost_only_the_distinct_rows():
    x, counts = np.arange(5.0), np.full(5, 10**12)
    actual = ic.ustat(lambda a, b: abs(a - b), x, counts=counts)
    assert actual.statistic == pytest.approx(1.6, rel=1e-9)
    assert actual.evaluations < 1000
    assert actual.rows == 5 * 10**12
    assert_same(actual, ic.stats.gini_mean_difference(x, counts=counts))


def test_skewed_weights_need_few_extra_evaluations():
    rng = np.random.default_rng(6)
    x, weights = rng.normal(size=50_000), rng.lognormal(0, 2, 50_000)
    baseline, weighted = (
        ic.ustat(reference_impl.evaluate_asymmetric, x, weights=w, rng=0) for w in (None, weights)
    )
    assert weighted.converged
    assert weighted.history[-1].evaluations < 20 * baseline.evaluations
    assert weighted.sampling_error > 3 * baseline.sampling_error
