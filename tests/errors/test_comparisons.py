"""`joint`, `compare`, and what an estimate can do with its covariance."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import icudo_rs as ic
from calibration.row_options import simulate_coverage
from icudo_rs import stats
from icudo_rs._errors.pivot import SKEW_NARROWING

RNG = np.random.default_rng(0)
X = RNG.lognormal(size=60)
Y = X + RNG.lognormal(size=60)
GROUPS, WEIGHTS, COUNTS = RNG.permutation(60) % 15, RNG.lognormal(size=60), RNG.integers(0, 4, 60)
OPTIONS = [{}, {"clusters": GROUPS}, {"serial": True}, {"weights": WEIGHTS}, {"counts": COUNTS}]


def estimate_gini(x, **options):
    return stats.gini_mean_difference(x, influence=True, **options)


def compute_distance(a, b):
    return abs(a - b)


def assert_same(actual, expected, rtol=1e-9, method="auto"):
    assert_allclose(actual.statistic, expected.statistic, rtol)
    assert_allclose(actual.covariance, expected.covariance, rtol)
    intervals = (each.confidence_interval(method=method) for each in (actual, expected))
    assert_allclose(*intervals, rtol)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: next(iter(options), "default"))
def test_paired_estimates_match_a_vector_kernel(options):
    a, b = (ic.ustat(compute_distance, x, efficiency=1, influence=True, **options) for x in (X, Y))
    table = np.c_[X, Y]

    def run_ustat(kernel, **extra):
        return ic.ustat(kernel, table, efficiency=1, **options, **extra)

    assert_same(ic.joint(a, b, paired=True), run_ustat(compute_distance))
    named = ic.joint(estimate_gini(X, **options), estimate_gini(Y, **options), paired=True)
    # The Gini statistics keep the pairs within a cluster or time block, unlike a custom kernel.
    if options.keys().isdisjoint({"clusters", "serial"}):
        assert_same(named, run_ustat(compute_distance), method="wald")
    difference = run_ustat(lambda a, b: compute_distance(a, b) @ [1, -1], influence=True)
    # The skew of a joined series lacks the jackknife's factor, which is 1.05 for these rows.
    method = "wald" if "serial" in options else "auto"
    assert_same(ic.compare(a, b, paired=True), difference, method=method)
    assert_same(ic.compare(a, b, paired=True), difference, 0.02)
    assert_allclose(ic.compare(a, b, paired=True).influence, difference.influence, atol=1e-13)
    ratio = ic.joint(a, b, paired=True).combine(lambda v: v[0] / v[1])
    assert_same(
        ratio, run_ustat(compute_distance, influence=True).combine(lambda v: v[0] / v[1]), 1e-7
    )
    assert_same(ratio, run_ustat(compute_distance, combine=lambda v: v[0] / v[1]), 1e-7, method)
    assert ic.compare(a, a, paired=True).standard_error == 0


def test_a_ratio_of_means_is_the_gini_coefficient():
    def kernel(a, b):
        return np.c_[abs(a - b), a + b]

    actual = ic.ustat(kernel, X, combine=lambda v: v[0] / v[1], efficiency=1)
    assert_same(actual, stats.gini_coefficient(X), 1e-7, "wald")


def test_independent_estimates_add_their_variances():
    a, b = (ic.ustat(compute_distance, x, efficiency=1) for x in (X, Y[:20]))
    actual = ic.compare(a, b, paired=False)
    variances = np.array([a.standard_error, b.standard_error]) ** 2
    assert actual.standard_error**2 == pytest.approx(variances.sum())
    dof = [each.test().parameters["degrees_of_freedom"] for each in (a, b)]
    welch = variances.sum() ** 2 / (variances**2 / dof).sum()
    assert actual.test().parameters["degrees_of_freedom"] == pytest.approx(welch)
    assert_allclose(ic.joint(a, b, paired=False).covariance, np.diag(variances))


def test_two_samples_can_share_one_reference():
    def estimate_auc(x, y):
        return ic.ustat(ic.kernels.auc(), x, y, influence=True)

    other = Y[:45] + 0.3
    actual = ic.compare(estimate_auc(X, Y), estimate_auc(X, other), paired=(True, False))
    expected = ic.ustat(lambda r, a, b: 1.0 * (r < a) - (r < b), X, Y, other, efficiency=1)
    assert actual.statistic == pytest.approx(expected.statistic)
    assert actual.standard_error == pytest.approx(expected.standard_error)


def test_pairing_is_invariant_to_cluster_labels():
    expected = ic.compare(
        estimate_gini(X, clusters=GROUPS), estimate_gini(Y, clusters=GROUPS), paired=True
    )
    for labels in (-1.5 * GROUPS, [f"g{g}" for g in GROUPS], pd.Categorical(GROUPS * 10**12)):
        actual = ic.compare(
            estimate_gini(X, clusters=GROUPS), estimate_gini(Y, clusters=labels), paired=True
        )
        assert_same(actual, expected)


def test_influence_is_aligned_with_the_input_rows():
    incomplete, weights, labels = X.copy(), WEIGHTS.copy(), GROUPS.astype(object)
    incomplete[3], weights[5], labels[7] = np.nan, np.nan, None
    actual = estimate_gini(incomplete, weights=weights, clusters=labels, nan_policy="omit")
    row_indices = np.delete(np.arange(60), [3, 5, 7])
    expected = estimate_gini(
        X[row_indices], weights=WEIGHTS[row_indices], clusters=GROUPS[row_indices]
    )
    assert_same(actual, expected)
    assert_allclose(actual.influence[row_indices], expected.influence)
    assert not actual.influence[[3, 5, 7]].any()
    assert (actual.rows, actual.name) == (57, "Gini mean difference")
    assert abs(actual.influence.sum()) < 1e-12


@pytest.mark.parametrize("options", OPTIONS)
def test_a_result_without_influence_stays_small(options):
    tiled = {k: np.tile(v, 500) if np.ndim(v) else v for k, v in options.items()}
    for result in (
        stats.gini_coefficient(np.tile(X, 500), **tiled),
        ic.ustat(compute_distance, RNG.normal(size=(30_000, 2)), rng=0, efficiency=0.9, **tiled),
    ):
        assert result.influence is None
        assert len(pickle.dumps(result)) < 4000


def test_stopping_rule_uses_the_clustered_error():
    rng = np.random.default_rng(1)
    days = np.arange(50_000) // 500
    x = rng.normal(size=(50_000, 3)) * rng.lognormal(size=100)[days, None]

    def compute_norm(a, b):
        return np.linalg.norm(a - b, axis=1)

    iid, clustered = (ic.ustat(compute_norm, x, clusters=c, rng=0) for c in (None, days))
    assert clustered.sampling_error > 5 * iid.sampling_error
    assert clustered.efficiency > 0.99
    # Against the error of independent rows, it would have needed as many tuples as they did.
    assert clustered.design_error > iid.design_error
    assert clustered.evaluations < iid.evaluations


def test_inefficient_comparison_warns_and_combine_is_efficient():
    x = np.random.default_rng(2).normal(size=20_000)
    table = np.c_[x, x + 0.01 * np.sin(1e4 * x)]
    a, b = (
        ic.ustat(compute_distance, table[:, index], influence=True, rng=index) for index in (0, 1)
    )
    with pytest.warns(UserWarning, match="swamp.*combine"):
        actual = ic.compare(a, b, paired=True)
    exact = ic.compare(estimate_gini(table[:, 0]), estimate_gini(table[:, 1]), paired=True)
    assert actual.efficiency < 0.5
    assert abs(actual.statistic - exact.statistic) < 4 * actual.design_error
    single = ic.ustat(compute_distance, table, combine=lambda v: v[0] - v[1], rng=0)
    assert single.efficiency > 0.99
    assert single.standard_error == pytest.approx(exact.standard_error, rel=0.2)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_test_agrees_with_the_interval(options):
    estimate = estimate_gini(X, **options)
    for level in (0.8, 0.95):
        low, high = estimate.confidence_interval(level)
        assert estimate.test(low).pvalue == pytest.approx(1 - level)
        assert estimate.test(high).pvalue == pytest.approx(1 - level)
        assert estimate.test(low, alternative="greater").pvalue == pytest.approx((1 - level) / 2)
        assert estimate.test(high, alternative="less").pvalue == pytest.approx((1 - level) / 2)


def test_skewed_clusters_give_an_asymmetric_interval():
    actual = ic.ustat(compute_distance, X, clusters=GROUPS, efficiency=1)
    dof = actual.test().parameters["degrees_of_freedom"]
    margin = scipy.stats.t.ppf(0.975, dof) * actual.standard_error
    low, high = actual.confidence_interval()
    assert margin * (1 - SKEW_NARROWING / dof - 1e-12) <= actual.statistic - low < margin
    assert 1.1 * margin < high - actual.statistic <= 2 * margin * (1 + 1e-12)
    assert_allclose(actual.combine(np.negative).confidence_interval(), [[-high], [-low]])


@pytest.mark.parametrize("scheme", ["30 equal clusters", "lognormal weights"])
def test_intervals_cover(scheme):
    trials = 1000
    actual = simulate_coverage((scheme, "Gini mean difference"), trials)
    assert abs(actual - 0.95) < 3 * (0.95 * 0.05 / trials) ** 0.5


def test_a_degenerate_estimate_names_the_test_to_use():
    x = np.random.default_rng(3).normal(size=300)
    with pytest.warns(UserWarning, match="two_sample_test"):
        ic.ustat(lambda a, b: a * b, x - x.mean(), efficiency=1).test()


def test_a_frame_has_a_row_for_each_value():
    both = ic.joint(estimate_gini(X), stats.kendall_tau(X, Y, influence=True), paired=True)
    frame = both.to_frame()
    assert list(frame.index) == ["Gini mean difference", "Kendall's tau-b"]
    assert_allclose(frame[["low", "high"]].T, both.confidence_interval())
    assert_allclose(frame["standard_error"] ** 2, both.covariance.diagonal())


def test_to_frame_flags_degenerate_values():
    x, y = np.random.default_rng(5).normal(size=(2, 300))
    same, different = stats.energy_distance(x, y), stats.energy_distance(x, y + 2)
    assert ic.joint(same, different, paired=False).to_frame()["degenerate"].tolist() == [
        True,
        False,
    ]
    assert same.to_frame()["degenerate"].dtype == bool
    matrix = stats.correlation_matrix(np.c_[x, y], np.c_[x + y / 9], statistic="dcor")
    assert matrix.to_frame()["degenerate"].tolist() == [False, True]


def test_by_orders_rows_without_reaching_the_kernel():
    words = np.array([str(number) for number in np.random.default_rng(4).normal(size=3000)])

    def kernel(a, b):
        return abs(a.astype(float) - b.astype(float))

    actual = ic.ustat(kernel, words, by=words.astype(float), rng=0)
    tied = ic.Sample(words, by=words.astype(float))
    assert actual == ic.ustat(lambda a, b: kernel(a[0], b[0]), tied, rng=0)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("weights must be finite and at least 0", lambda: estimate_gini(X, weights=-WEIGHTS)),
        ("weights has a missing value", lambda: estimate_gini(X, weights=WEIGHTS * np.nan)),
        ("weights has an infinite", lambda: estimate_gini(X, weights=WEIGHTS * np.inf)),
        ("weights is 0 for every row", lambda: estimate_gini(X, weights=0 * WEIGHTS)),
        ("weights", lambda: estimate_gini(X, weights=WEIGHTS[1:])),
        ("clusters", lambda: estimate_gini(X, clusters=GROUPS[1:])),
        ("counts must hold whole numbers", lambda: estimate_gini(X, counts=WEIGHTS)),
        ("clusters has a single cluster", lambda: estimate_gini(X, clusters=["a"] * 60)),
        ("single cluster in the positive", lambda: stats.roc_auc(GROUPS == 0, X, clusters=GROUPS)),
        ("weights and counts cannot", lambda: estimate_gini(X, weights=WEIGHTS, counts=COUNTS)),
        ("clusters and serial cannot", lambda: estimate_gini(X, clusters=GROUPS, serial=True)),
        ("weights must be a tuple", lambda: stats.energy_distance(X, Y, weights=WEIGHTS)),
        (r"counts\[1\]", lambda: stats.energy_distance(X, Y, counts=(None, -COUNTS))),
        ("only one class.*weight", lambda: stats.roc_auc(X > 1, Y, weights=X > 1)),
        ("too few rows", lambda: estimate_gini(X, weights=np.eye(60)[0])),
        (
            "influence=True",
            lambda: ic.compare(estimate_gini(X), stats.kendall_tau(X, Y), paired=True),
        ),
        (
            "paired.*60 and 59",
            lambda: ic.compare(estimate_gini(X), estimate_gini(X[1:]), paired=True),
        ),
        (
            "paired.*clusters differ",
            lambda: ic.compare(
                estimate_gini(X, clusters=GROUPS),
                estimate_gini(X, clusters=np.sort(GROUPS)),
                paired=True,
            ),
        ),
        (
            "paired.*serial",
            lambda: ic.joint(estimate_gini(X), estimate_gini(X, serial=True), paired=True),
        ),
        (
            "paired.*counts",
            lambda: ic.joint(estimate_gini(X), estimate_gini(X, counts=COUNTS), paired=True),
        ),
        (
            "paired has 2 entries",
            lambda: ic.joint(estimate_gini(X), estimate_gini(Y), paired=(True, False)),
        ),
        ("f has no finite value", lambda: estimate_gini(X).combine(lambda v: np.sqrt(-v))),
    ],
)
def test_invalid_input_raises_a_specific_error(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_few_clusters_warn():
    with pytest.warns(UserWarning, match="clusters has only 5 clusters"):
        estimate_gini(X, clusters=GROUPS % 5)
    with pytest.warns(UserWarning, match="only 2 clusters in the positive class"):
        stats.roc_auc(GROUPS < 2, X, clusters=GROUPS)


def test_upper_bound_on_the_sampling_error_warns():
    x, y = np.random.default_rng(5).normal(size=(2, 3000))
    with pytest.warns(ic.ConvergenceWarning, match="only an upper bound"):
        stats.kendall_tau(
            x, x + y, serial=True, design="net", rtol=0.1, max_evaluations=2500, rng=0
        )


@pytest.mark.filterwarnings("ignore:the design errors swamp")
def test_shared_seed_does_not_understate_the_design_error():
    rng, trials = np.random.default_rng(6), 100
    x = rng.lognormal(size=3000)
    columns = x, x + 0.1 * rng.normal(size=3000)
    exact, scores = sum(estimate_gini(column).statistic for column in columns), []
    for seed in range(trials):
        a, b = (
            ic.ustat(compute_distance, column, design="random", rtol=0.05, rng=seed)
            for column in columns
        )
        total = ic.joint(a, b, paired=False).combine(np.sum)
        scores.append((total.statistic - exact) / total.design_error)
    assert np.std(scores) < 1 + 3 / (2 * trials) ** 0.5
    other = ic.ustat(compute_distance, columns[1], design="random", rtol=0.05, rng=trials)
    different = ic.joint(a, other, paired=False).combine(np.sum)
    assert different.design_error == pytest.approx(np.hypot(a.design_error, other.design_error))
