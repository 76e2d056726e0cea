"""Tuples within one cluster or time block are left out, exactly or by sampling."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import icudo_rs as ic
from icudo_rs import stats
from icudo_rs._input.rows import Rows
from icudo_rs._input.time_blocks import count_time_blocks
from tests import reference_kernels as reference_impl

pytestmark = pytest.mark.filterwarnings("ignore:clusters has only")


def average_independent_tuples(kernel, samples, orders, groups, weights=None):
    """Brute force over ordered tuples whose rows have distinct group labels."""
    weights = weights or [np.ones(len(sample)) for sample in samples]
    by_sample = map(itertools.permutations, [range(len(sample)) for sample in samples], orders)
    slots = np.array([sum(rows, ()) for rows in itertools.product(*by_sample)]).T
    owners = np.repeat(range(len(samples)), orders)

    def gather(arrays):
        return [arrays[owner][rows] for owner, rows in zip(owners, slots, strict=True)]

    is_independent = np.diff(np.sort(gather(groups), axis=0), axis=0).all(axis=0)
    tuple_weights = np.prod(gather(weights), axis=0) * is_independent
    return np.average(kernel(*gather(samples)), axis=0, weights=tuple_weights)


def draw_clustered(rng, labels, columns=None, correlation=0.3):
    shape = (len(labels), columns) if columns else (len(labels),)
    effects = rng.normal(size=(labels.max() + 1, *shape[1:]))[labels]
    return np.sqrt(correlation) * effects + np.sqrt(1 - correlation) * rng.normal(size=shape)


def draw_series(rng, length, columns, correlation):
    series = rng.normal(size=(length, columns))
    for time in range(1, length):
        series[time] = correlation * series[time - 1] + np.sqrt(1 - correlation**2) * series[time]
    return series


def unpack(entries):
    return entries[0] if len(entries) == 1 else tuple(entries)


KERNELS = {
    "pair": (lambda a, b: np.abs(a - b), (2,), True),
    "asymmetric pair": (lambda a, b: a * np.exp(b), (2,), False),
    "triple": (lambda a, b, c: a * b * c + np.abs(a + b + c), (3,), True),
    "asymmetric triple": (lambda a, b, c: a * b + np.abs(b - 2 * c), (3,), False),
    "two samples": (lambda a, b: np.abs(a - b), (1, 1), True),
    "orders 2 and 1": (lambda a, b, c: np.abs(a + b - c), (2, 1), True),
}


@pytest.mark.parametrize("options", [{}, {"max_evaluations": 8000}], ids=["enumerated", "table"])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_custom_kernel_matches_brute_force(name, is_weighted, options):
    function, orders, symmetric = KERNELS[name]
    rng = np.random.default_rng(0)
    groups = [rng.integers(0, 7, 14 - index) for index in range(len(orders))]
    samples = [draw_clustered(rng, labels) for labels in groups]
    weights = [rng.lognormal(size=len(x)) if is_weighted else np.ones(len(x)) for x in samples]
    result = ic.ustat(
        ic.Kernel(function, order=unpack(orders), symmetric=symmetric),
        *samples,
        clusters=unpack(groups),
        weights=unpack(weights),
        influence=True,
        **options,
    )

    def compute_reference(first_weights):
        all_weights = [first_weights, *weights[1:]]
        return average_independent_tuples(function, samples, orders, groups, all_weights)

    steps = 1e-6 * np.eye(14) * weights[0]
    slopes = [compute_reference(weights[0] + s) - compute_reference(weights[0] - s) for s in steps]
    influence = result.influence[0] if len(orders) > 1 else result.influence
    assert result.design_error == 0
    assert result.statistic == pytest.approx(compute_reference(weights[0]), rel=1e-11)
    assert influence == pytest.approx(np.divide(slopes, 2e-6), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "reference", "orders"),
    [
        ("variance", lambda a, b: (a - b) ** 2 / 2, (2,)),
        ("symmetry", reference_impl.evaluate_symmetry, (3,)),
        ("lehmann", reference_impl.evaluate_lehmann, (2, 2)),
    ],
)
def test_built_in_kernel_matches_brute_force(name, reference, orders):
    rng = np.random.default_rng(11)
    groups = [rng.permutation(12) // 2 + 3 * index for index in range(len(orders))]
    samples = [draw_clustered(rng, labels) for labels in groups]
    result = ic.ustat(getattr(ic.kernels, name)(), *samples, clusters=unpack(groups))
    expected = average_independent_tuples(reference, samples, orders, groups)
    assert (result.statistic, result.design_error) == (pytest.approx(expected, rel=1e-10), 0)


def test_error_is_the_jackknife_over_equal_clusters():
    labels = np.repeat(np.arange(12), 3)
    x = draw_clustered(np.random.default_rng(1), labels, 4)
    result = stats.mean_distance(x, clusters=labels)
    deleted = [
        stats.mean_distance(x[labels != label], clusters=labels[labels != label]).statistic
        for label in range(12)
    ]
    assert result.standard_error == pytest.approx(np.sqrt(11 * np.var(deleted)), rel=1e-9)


def test_combine_takes_the_corrected_means():
    labels = np.repeat(np.arange(12), 3)
    x = draw_clustered(np.random.default_rng(2), labels)

    def kernel(a, b):
        return np.stack([np.abs(a - b), (a - b) ** 2], axis=1)

    def divide(means):
        return means[0] / means[1]

    direct = ic.ustat(kernel, x, clusters=labels, combine=divide, influence=True)
    indirect = ic.ustat(kernel, x, clusters=labels, influence=True).combine(divide)
    expected = divide(average_independent_tuples(kernel, [x], (2,), [labels]))
    assert direct.statistic == pytest.approx(expected, rel=1e-11)
    assert direct.influence == pytest.approx(indirect.influence, abs=1e-9)


@pytest.mark.parametrize("columns", [1, 3])
def test_distance_statistics_match_masked_matrices(columns):
    rng = np.random.default_rng(3)
    labels = rng.integers(0, 11, 60)
    x, y = draw_clustered(rng, labels, columns), draw_clustered(rng, labels, columns)
    mask = labels[:, None] != labels
    a, b, cross = cdist(x, x)[mask], cdist(y, y)[mask], cdist(x, y)[mask]
    assert stats.mean_distance(x, clusters=labels).statistic == pytest.approx(a.mean(), rel=1e-11)
    kinds = rng.integers(0, 3, 60)
    scatter = stats.cluster_scatter(x, kinds, clusters=labels).statistic
    assert scatter == pytest.approx((a * (kinds[:, None] == kinds)[mask]).mean(), rel=1e-11)
    energy = stats.energy_distance(x, y, clusters=(labels, labels)).statistic
    assert energy == pytest.approx(2 * cross.mean() - a.mean() - b.mean(), rel=1e-9)

    first, second = np.nonzero(mask)
    design = np.eye(60)[first] + np.eye(60)[second]
    a, b = (each - design @ np.linalg.lstsq(design, each)[0] for each in (a, b))
    covariance = stats.distance_covariance_squared(x, y, clusters=labels).statistic
    assert covariance == pytest.approx(a @ b / (mask.sum() - 2 * 60), rel=1e-9)
    correlation = stats.distance_correlation_squared(x, y, clusters=labels).statistic
    assert correlation == pytest.approx(a @ b / np.sqrt((a @ a) * (b @ b)), rel=1e-9)


@pytest.mark.parametrize("second_has_clusters", [True, False])
def test_mmd_of_equal_clusters_is_the_mean_over_tuples(second_has_clusters):
    rng = np.random.default_rng(4)
    groups = [np.repeat(np.arange(5), 2), 5 + np.arange(8) // (1 + second_has_clusters)]
    samples = [draw_clustered(rng, labels) for labels in groups]

    def kernel(a, b, c, d):
        return (
            np.exp(-((a - b) ** 2) / 2)
            + np.exp(-((c - d) ** 2) / 2)
            - 2 * np.exp(-((a - c) ** 2) / 2)
        )

    clusters = groups[0], groups[1] if second_has_clusters else None
    result = stats.mmd_squared(*samples, bandwidth=1, clusters=clusters, influence=True)
    custom = ic.ustat(
        ic.Kernel(kernel, order=(2, 2), symmetric=False),
        *samples,
        clusters=clusters,
        influence=True,
        efficiency=1,
    )
    expected = average_independent_tuples(kernel, samples, (2, 2), groups)
    assert [result.statistic, custom.statistic] == pytest.approx([expected] * 2, rel=1e-10)
    actual, expected = (np.bincount(groups[0], each.influence[0]) for each in (result, custom))
    assert actual == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "options",
    [{}, {"design": "random"}, {"design": "net"}, {"max_evaluations": 3000, "efficiency": 0.5}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
def test_sampled_estimate_is_near_the_exact_one(options):
    rng = np.random.default_rng(5)
    labels = rng.permutation(4000) % 12
    x = draw_clustered(rng, labels, correlation=0.9)
    exact = stats.mean_distance(x, clusters=labels, efficiency=1)
    biased = stats.gini_mean_difference(x, clusters=labels).statistic
    result = ic.ustat(lambda a, b: np.abs(a - b), x, clusters=labels, rng=0, **options)
    assert abs(result.statistic - exact.statistic) < 4 * result.design_error
    assert abs(result.statistic - exact.statistic) < abs(biased - exact.statistic) / 2
    assert result.sampling_error == pytest.approx(exact.sampling_error, rel=0.25)


@pytest.mark.parametrize("has_counts", [False, True])
@pytest.mark.parametrize(
    "function",
    [stats.energy_distance, stats.distance_covariance_squared, stats.distance_correlation_squared],
)
def test_one_column_is_sorted_and_matches_the_tiles(function, has_counts):
    rng = np.random.default_rng(12)
    labels = np.append(rng.integers(0, 20, 6000), [20, 21, 21, 22, 22, 22])
    x = draw_clustered(rng, labels, 1).round(2)
    y = np.abs(x) + draw_clustered(rng, labels, 1)
    options = {"clusters": labels, "counts": rng.integers(1, 3, len(x)) if has_counts else None}
    if function is stats.energy_distance:
        options = {"clusters": (labels, labels + 9), "counts": (options["counts"], None)}
    result = function(x, y, **options)
    expected = function(*(np.c_[each, 0 * each] for each in (x, y)), **options)
    assert (result.design, expected.design) == ("exact (sorting)", "complete (tiles)")
    assert result.statistic == pytest.approx(expected.statistic, rel=1e-9)
    assert result.standard_error == pytest.approx(expected.standard_error, rel=1e-9)


@pytest.mark.parametrize(
    ("correlation", "is_volatility", "min_length", "max_length"),
    [(0, False, 24, 72), (0.9, False, 200, 900), (0.98, True, 200, 900)],
)
def test_long_series_takes_blocks_as_long_as_its_dependence(
    correlation, is_volatility, min_length, max_length
):
    rng, length = np.random.default_rng(13), 27_000
    x = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(length, 1)), 0)
    x = np.exp(x) * rng.normal(size=x.shape) if is_volatility else x
    assert min_length <= length // count_time_blocks(Rows("x", (x,)), 2) <= max_length


def test_sampled_correction_of_an_exact_sum_follows_rng():
    labels = np.arange(20_000) % 12
    x = draw_clustered(np.random.default_rng(14), labels)
    first, second, seeded = (
        ic.ustat(ic.kernels.variance(), x, clusters=labels, rng=seed) for seed in (None, None, 1)
    )
    assert first.statistic == second.statistic != seeded.statistic
    assert abs(first.statistic - seeded.statistic) < 4 * np.sqrt(2) * first.design_error


def test_time_blocks_are_eighths_of_a_short_series():
    x = draw_series(np.random.default_rng(6), 40, 1, 0.8)[:, 0]
    kernel = KERNELS["pair"][0]
    expected = average_independent_tuples(kernel, [x], (2,), [np.arange(40) // 5])
    assert ic.ustat(kernel, x, serial=True).statistic == pytest.approx(expected, rel=1e-11)


def test_rank_statistics_and_gini_keep_their_values():
    rng = np.random.default_rng(7)
    labels = np.repeat(np.arange(12), 5)
    x, y = np.exp(draw_clustered(rng, labels)), draw_clustered(rng, labels)
    calls = [
        lambda **options: stats.roc_auc(y > 0, x, **options),
        lambda **options: stats.concordance_index(x, event=y > -1, risk=y, **options),
        lambda **options: stats.kendall_tau(x, y, **options),
        lambda **options: stats.gini_coefficient(x, **options),
        lambda **options: stats.gini_mean_difference(x, **options),
    ]
    for call in calls:
        values = [call(**options).statistic for options in ({"clusters": labels}, {"serial": True})]
        assert values == pytest.approx([call().statistic] * 2, rel=1e-12)


def test_too_few_clusters_for_the_order_are_rejected():
    x = np.random.default_rng(8).normal(size=(2, 40))
    with pytest.raises(ValueError, match="only 4 clusters"):
        stats.distance_correlation_squared(*x, clusters=np.arange(40) % 4)


def estimate_null_statistic(name, rng):
    labels = np.repeat(np.arange(30), 10)
    x, y = (draw_clustered(rng, labels, 32) for _ in range(2))
    match name:
        case "mmd":
            return stats.mmd_squared(x, y, bandwidth=8, clusters=(labels, labels + 30))
        case "ksd":
            return stats.ksd_squared(x, -x, bandwidth=8, clusters=labels)
        case "correlation":
            return stats.distance_correlation_squared(x, y, clusters=labels)
    series = draw_series(rng, 200, 8, 0.8)
    return stats.mmd_squared(series, y[::2, :8], bandwidth=4, serial=(True, False))


@pytest.mark.parametrize("name", ["mmd", "ksd", "correlation", "serial mmd"])
def test_degenerate_statistic_covers_zero(name):
    rng, trial_count = np.random.default_rng(9), 60
    intervals = [
        estimate_null_statistic(name, rng).confidence_interval() for _ in range(trial_count)
    ]
    coverage = np.mean([low <= 0 <= high for low, high in intervals])
    assert coverage > 0.95 - 3 * np.sqrt(0.95 * 0.05 / trial_count)


@pytest.mark.parametrize("correlation", [-0.8, 0.8])
def test_error_of_two_series_in_step(correlation):
    rng, trial_count = np.random.default_rng(10), 200
    results = []
    for _ in range(trial_count):
        x, noise = rng.normal(size=(2, 300))
        y = correlation * x + np.sqrt(1 - correlation**2) * noise
        results.append(ic.ustat(ic.kernels.auc(), x, y, serial=True))
    variance = np.mean([result.standard_error**2 for result in results])
    ratio = variance / np.var([result.statistic for result in results])
    assert abs(np.log(ratio)) < 4 * np.sqrt(2 / trial_count)


def test_small_budget_finds_independent_tuples_beside_a_dominant_cluster():
    labels = np.concatenate([np.zeros(3880, int), 1 + np.arange(120) % 30])
    # The value is 1 exactly if the four rows lie in different clusters.
    kernel = ic.Kernel(lambda *rows: np.diff(np.sort(rows, axis=0), axis=0).all(axis=0), order=4)
    with pytest.warns(ic.ConvergenceWarning):
        estimate = ic.ustat(kernel, labels, clusters=labels, max_evaluations=2, rng=0)
    assert estimate.statistic == 1 and estimate.evaluations <= 2


def test_dominant_cluster_weight_is_rejected_before_rounding_errors_dominate():
    labels = np.arange(24) % 12
    x = draw_clustered(np.random.default_rng(0), labels)
    function, orders, _ = KERNELS["triple"]
    kernel, weights = ic.Kernel(function, order=3), np.where(labels == 0, 1e4, 1)
    expected = average_independent_tuples(function, [x], orders, [labels], [weights])
    actual = ic.ustat(kernel, x, clusters=labels, weights=weights, efficiency=1)
    assert actual.statistic == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="a few clusters hold nearly all rows or weight"):
        ic.ustat(kernel, x, clusters=labels, weights=weights**4, efficiency=1)
    with pytest.raises(ValueError, match="a few clusters hold nearly all rows or weight"):
        stats.mean_distance(np.column_stack([x, x]), clusters=labels, weights=weights**4)
