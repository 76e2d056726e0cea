"""The hypothesis tests on clustered and serial rows."""

import itertools

import numpy as np
import pytest

from calibration import dependent_tests
from calibration.dependent_tests import draw_clusters, draw_series
from calibration.row_options import LAYOUTS, simulate_null_pvalues
from icudo_rs import stats
from icudo_rs.stats import _two_sample_test
from tests import reference_distances as reference_impl

TRIALS = 300


@pytest.mark.parametrize("layout", LAYOUTS)
def test_level_on_cluster_layouts(layout):
    rejected = np.mean(simulate_null_pvalues(("energy", layout), TRIALS) <= 0.2)
    assert abs(rejected - 0.2) < 3.5 * (0.2 * 0.8 / TRIALS) ** 0.5


@pytest.mark.parametrize(
    "case",
    [
        ("two_sample_test", "unlike clusters"),
        ("two_sample_test", "series in step, −0.8"),
        ("independence_test", "clusters, 0.9 or 0"),
        ("independence_test", "series, 0.8"),
        ("symmetry_test", "series, 0.8"),
    ],
)
def test_level_on_dependent_rows(case):
    trials = 80 if case[0] == "symmetry_test" else 150
    rejected = np.mean(dependent_tests.simulate_pvalues(case, trials) <= 0.2)
    assert abs(rejected - 0.2) < 3.5 * (0.2 * 0.8 / trials) ** 0.5


@pytest.mark.filterwarnings("ignore:.*has only . clusters")
def test_resamples_permute_whole_clusters_and_omit_their_pairs():
    rng = np.random.default_rng(0)
    labels = np.repeat(list("abscds"), [2, 3, 2, 4, 2, 3])
    values, in_x = rng.normal(size=(16, 1)), np.arange(16) < 7
    clusters = labels[:7], labels[7:]
    result = stats.two_sample_test(values[:7], values[7:], bandwidth=1, clusters=clusters, rng=0)
    gram, is_used = (
        reference_impl.compute_gram_matrix("gaussian", values, values, 1),
        labels[:, None] != labels,
    )
    expected = []
    for x_clusters, half in itertools.product(itertools.combinations("abcd", 2), (in_x, ~in_x)):
        side = np.isin(labels, x_clusters) | ((labels == "s") & half)
        blocks = [(side, side), (~side, ~side), (side, ~side)]
        means = [gram[is_used & np.outer(*block)].mean() for block in blocks]
        expected.append(np.dot(means, [1, 1, -2]))
    assert result.statistic == pytest.approx(expected[0])
    matches = np.isclose(result.null_distribution[:, None], expected, rtol=1e-9)
    assert matches.any(axis=1).all()
    assert matches.any(axis=0).all()


def test_studentised_statistic_matches_brute_force(monkeypatch):
    """Ten clusters only in x, eleven only in y, and five in both."""
    recorded = []
    compute_pvalue = _two_sample_test.compute_pvalue

    def record_values(values, magnitudes):
        recorded.append(values[0, 0] / magnitudes[0] / 1e-6)
        return compute_pvalue(values, magnitudes)

    monkeypatch.setattr(_two_sample_test, "compute_pvalue", record_values)
    rng = np.random.default_rng(0)
    halves = np.repeat(np.arange(31), rng.integers(1, 5, 31))
    labels, in_x = np.where(halves < 26, halves, halves - 16), halves < 15
    values = rng.normal(size=(len(labels), 1)) + in_x[:, None]
    clusters = labels[in_x], labels[~in_x]
    stats.two_sample_test(values[in_x], values[~in_x], bandwidth=1, clusters=clusters, rng=0)

    gram, (i, j) = (
        reference_impl.compute_gram_matrix("gaussian", values, values, 1),
        np.nonzero(labels[:, None] != labels),
    )
    design = np.eye(31)[halves[i]] + np.eye(31)[halves[j]]
    residuals = gram[i, j] - design @ np.linalg.lstsq(design, gram[i, j])[0]
    blocks = 2 * in_x[i] + in_x[j]
    weights = (np.array([1, -1, -1, 1]) / np.bincount(blocks))[blocks]
    terms = np.bincount(26 * labels[i] + labels[j], weights * residuals)
    dispersions = 1 - 2 * gram.mean(axis=1) + gram.mean()
    ratios = dispersions.mean() / np.where(in_x, *(dispersions[s].mean() for s in (in_x, ~in_x)))
    scaled = np.bincount(
        26 * labels[i] + labels[j], weights * residuals * np.sqrt(ratios[i] * ratios[j])
    )
    assert recorded == pytest.approx([terms.sum() / np.sqrt(2 * scaled @ scaled)], rel=1e-3)


def test_level_with_rare_clustered_events():
    pvalues = dependent_tests.simulate_pvalues(("two_sample_test", "clusters, rare events"), 400)
    assert np.mean(pvalues <= 0.05) < 0.05 + 2.5 * (0.05 * 0.95 / 400) ** 0.5


@pytest.mark.parametrize("max_evaluations", [None, 20_000])
@pytest.mark.parametrize("statistic", ["mmd", "energy"])
def test_few_clusters_without_events_reject_only_a_common_event(statistic, max_evaluations):
    """Twelve clusters of identical rows all miss a 10% event with probability 28%."""
    labels, uniform = np.arange(600) // 10, np.random.default_rng(0).uniform(size=480)
    options = {"statistic": statistic, "max_evaluations": max_evaluations, "rng": 0}
    rare, common = (
        stats.two_sample_test(np.zeros(120), y, clusters=tuple(np.split(labels, [120])), **options)
        for y in (1.0 * (uniform < 0.1), 1.0 * (uniform < 0.6))
    )
    assert ("landmarks" in rare.parameters) == bool(max_evaluations)
    assert rare.pvalue > 0.1 and common.pvalue < 0.01


def test_clustered_lehmann_statistic_is_near_the_unclustered_one():
    x, y = np.random.default_rng(0).normal([[0], [1]], 1, (2, 600))
    labels = np.arange(600) // 10
    expected = stats.two_sample_test(x, y, statistic="lehmann", n_resamples=1).statistic
    result = stats.two_sample_test(x, y, statistic="lehmann", clusters=(labels, labels + 60), rng=0)
    assert result.statistic == pytest.approx(expected, abs=0.002) and expected > 0.72
    assert result.pvalue == 0.001


@pytest.mark.parametrize("limit", [None, 80_000, 3000])
@pytest.mark.parametrize("serial", [False, True])
def test_alternatives_are_detected_on_dependent_rows(serial, limit):
    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 25, 80)
    labels = np.repeat(np.arange(80), sizes)
    x, y = (
        draw_series(rng, len(labels), 0.6) if serial else draw_clusters(rng, sizes, 0.4)
        for _ in "xy"
    )
    options = {"serial": True} if serial else {"clusters": labels}
    both = options if serial else {"clusters": (labels, labels + 80)}
    common = {"max_evaluations": limit, "rng": 0}
    results = [
        stats.two_sample_test(x, y + 1.5, **both, **common),
        stats.independence_test(x, x + y / 2, **options, **common),
    ]
    assert all(result.pvalue < 0.01 for result in results)
    assert all(result.thinned == bool(limit) for result in results)
    assert all(result.evaluations <= (limit or np.inf) for result in results)
    assert stats.symmetry_test(np.exp(x), **options, rng=0).pvalue < 0.01


def test_too_few_units_give_a_conservative_pvalue_or_an_error():
    walk, labels = np.random.default_rng(0).normal(size=200).cumsum(), np.arange(200) // 50
    for test, data in [
        (stats.two_sample_test, (walk, walk + 100)),
        (stats.independence_test, (walk, walk)),
        (stats.symmetry_test, (np.exp(walk / walk.std()),)),
    ]:
        with pytest.warns(UserWarning, match="leaves only 4 independent blocks"):
            assert test(*data, serial=True, rng=0).pvalue >= 1 / 8
        clusters = (labels, labels + 4) if test is stats.two_sample_test else labels
        with pytest.warns(UserWarning, match="only 4 clusters"):
            assert test(*data, clusters=clusters, rng=0).pvalue >= 1 / 8
    with pytest.raises(ValueError, match="pass a longer series"):
        stats.independence_test(walk[:10], walk[:10], serial=True)


def test_omitted_rows_are_counted_and_lose_their_cluster_labels():
    x, y = np.random.default_rng(0).normal(size=(2, 120))
    labels, x[:7] = np.arange(120) // 5, np.nan
    options = {"nan_policy": "omit", "rng": 0}
    result = stats.two_sample_test(x, y, clusters=(labels, labels), **options)
    expected = stats.two_sample_test(x[7:], y, clusters=(labels[7:], labels), rng=0)
    assert result.omitted_rows == (7, 0) and result.statistic == pytest.approx(expected.statistic)
    result = stats.independence_test(x, y, clusters=labels, **options)
    expected = stats.independence_test(x[7:], y[7:], clusters=labels[7:], rng=0)
    assert result.omitted_rows == 7 and result.statistic == pytest.approx(expected.statistic)
    assert stats.symmetry_test(x, clusters=labels, **options).omitted_rows == 7


def test_shift_is_detected_and_singleton_clusters_match_unclustered():
    rng = np.random.default_rng(1)
    x, y, labels = rng.normal(size=400), rng.normal(0.6, 1, 400), np.arange(400)
    cluster_ids = labels // 10
    assert (
        stats.two_sample_test(x, y, clusters=(cluster_ids, cluster_ids + 40), rng=0).pvalue == 0.001
    )
    assert stats.two_sample_test(x, y, clusters=(cluster_ids, None), rng=0).pvalue < 0.01
    actual, unclustered = (
        stats.two_sample_test(x, y, clusters=clusters, rng=0)
        for clusters in [(labels, labels + 400), None]
    )
    assert np.array_equal(actual.null_distribution, unclustered.null_distribution)


@pytest.mark.parametrize("limit", [6, 50, 5000])
@pytest.mark.parametrize("offset", [0, 25, 50])
def test_thinning_respects_max_evaluations(limit, offset):
    x, labels = np.random.default_rng(2).normal(size=500), np.arange(500) // 10
    clusters = labels, labels + offset
    actual = stats.two_sample_test(x, -x, clusters=clusters, max_evaluations=limit, rng=0)
    assert actual.thinned
    assert limit / 5 < actual.evaluations <= limit
