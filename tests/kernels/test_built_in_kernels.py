"""Each built-in kernel equals its NumPy reference implementation, at every SIMD level."""

import pickle

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs import kernels
from tests import reference_kernels as reference_impl
from tests.degeneracy import patch_degeneracy_flag

# The kernel, its reference implementation, and the shape of one row.
CASES = [
    (kernels.symmetry(), reference_impl.evaluate_symmetry, ()),
    (kernels.product(), lambda a, b, c: a * b * c, ()),
    (kernels.product(1), lambda a: a, ()),
    (kernels.product(4), lambda a, b, c, d: a * b * c * d, ()),
    (kernels.ranking_loss(), lambda x, y: np.maximum(1 - (y - x), 0), ()),
    (kernels.ranking_loss("logistic"), lambda x, y: np.logaddexp(0, x - y), ()),
    (kernels.lehmann(), reference_impl.evaluate_lehmann, ()),
    (kernels.kendall(), reference_impl.evaluate_kendall, (2,)),
    (kernels.monotonicity(0.2, -0.1, 1.5), reference_impl.evaluate_monotonicity, (2,)),
    (kernels.gini(), lambda a, b: abs(a - b), ()),
    (kernels.variance(), lambda a, b: (a - b) ** 2 / 2, ()),
    (kernels.auc(), lambda x, y: (x < y) + 0.5 * (x == y), ()),
    *(
        (kernels.distance(metric), reference, (columns,))
        for metric, reference in reference_impl.DISTANCES.items()
        for columns in (3, 16, 37)
    ),
]
parametrize_kernels = pytest.mark.parametrize(
    ("kernel", "reference", "row_shape"),
    CASES,
    ids=[f"{k}{row_shape}" for k, _, row_shape in CASES],
)


def make_samples(kernel, row_shape, row_count, tied):
    rng = np.random.default_rng(0)
    orders = np.atleast_1d(kernel.order).tolist()
    samples = [rng.normal(0.3, size=(row_count + k, *row_shape)) for k in range(len(orders))]
    return [np.ceil(2 * x) / 2 - 0.25 if tied else x for x in samples], orders


@parametrize_kernels
@pytest.mark.parametrize("tied", [False, True])
def test_incomplete_statistic_matches_the_reference(kernel, reference, row_shape, tied, simd_level):
    samples, orders = make_samples(kernel, row_shape, 200, tied)
    options = {"m": 1237, "design": ic.designs.Net(stretch=0.5), "rng": 1}
    tuples = ic.draw(*samples, order=orders, **options)
    expected = tuples.weights @ reference_impl.evaluate_tuples(
        reference, samples, orders, tuples.indices
    )
    assert ic.incomplete(kernel, *samples, **options) == pytest.approx(expected, 1e-12, 1e-14)


@parametrize_kernels
@pytest.mark.parametrize("distinct", [True, False])
def test_the_complete_statistic_matches_brute_force(kernel, reference, row_shape, distinct):
    samples, orders = make_samples(kernel, row_shape, 9, tied=True)
    expected = reference_impl.compute_complete_statistic(reference, samples, orders, distinct)
    assert ic.complete(kernel, *samples, distinct=distinct) == pytest.approx(expected, 1e-12, 1e-14)


@parametrize_kernels
@patch_degeneracy_flag()
def test_the_exact_estimate_has_the_jackknife_error(kernel, reference, row_shape):
    samples, orders = make_samples(kernel, row_shape, 7, tied=False)
    result = ic.ustat(kernel, *samples)
    assert result.design_error == 0
    assert result.statistic == pytest.approx(
        reference_impl.compute_complete_statistic(reference, samples, orders), 1e-12, 1e-14
    )
    jackknife = reference_impl.compute_jackknife_error(reference, samples, orders)
    # A degenerate statistic's error is raised to its second-order term, where that is larger.
    raised = result.degenerate and jackknife < result.sampling_error < 2 * jackknife
    assert result.sampling_error == pytest.approx(jackknife) or raised


@pytest.mark.parametrize("metric", reference_impl.DISTANCES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_cluster_scatter_counts_pairs_that_share_a_label(metric, dtype, simd_level):
    rng = np.random.default_rng(0)
    points, labels = rng.normal(size=(40, 5)).astype(dtype), rng.choice(["a", "b", "c"], 40)
    sample, kernel = ic.Sample(points, labels), kernels.cluster_scatter(metric)

    def evaluate_pairs(indices):
        a, b = points.astype(float)[indices.T]
        return reference_impl.DISTANCES[metric](a, b) * (
            labels[indices[:, 0]] == labels[indices[:, 1]]
        )

    tuples = ic.draw(sample, order=2, m=700, design="random", rng=0)
    actual = ic.incomplete(kernel, sample, m=700, design="random", rng=0)
    assert actual == pytest.approx(tuples.weights @ evaluate_pairs(tuples.indices), 1e-12)
    expected = evaluate_pairs(reference_impl.enumerate_tuples([40], [2])).mean()
    assert ic.complete(kernel, sample) == pytest.approx(expected, 1e-12)


@pytest.mark.parametrize("rows", [60, 3000])
@pytest.mark.parametrize("unit", [0.1, 1 / 3, 2.54e-7])
def test_symmetry_preserves_ties_on_a_scaled_grid(rows, unit):
    steps = np.random.default_rng(0).binomial(400, 0.5, rows)
    integer_result, scaled = (ic.ustat(kernels.symmetry(), x, rng=0) for x in (steps, steps * unit))
    assert scaled.statistic == integer_result.statistic
    single = ic.stats.symmetry_test((steps * unit).astype(np.float32), rng=0)
    assert single.statistic == integer_result.statistic


def test_symmetry_applies_no_tolerance_to_integers():
    assert ic.complete(kernels.symmetry(), 2**52 + np.array([0, 1, 3])) == -1


def test_sample_of_two_arrays_equals_two_columns():
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    for kernel in kernels.kendall(), kernels.monotonicity(0, 0):
        assert ic.complete(kernel, ic.Sample(x, y)) == ic.complete(kernel, np.column_stack([x, y]))


def test_lehmann_has_mean_two_thirds_for_equal_distributions():
    x, y = np.random.default_rng(0).random((2, 2000))
    # The statistic's variance is 4 / (45 n²), and its law has an exponential tail.
    drawn = ic.incomplete(kernels.lehmann(), x, y, m=2**20, design="net", rng=0)
    assert abs(drawn - 2 / 3) < 6 * np.sqrt(4 / 45) / 2000


def test_logistic_loss_is_accurate_at_extreme_scores(simd_level):
    loss = kernels.ranking_loss("logistic")
    assert ic.complete(loss, [1e4], [0.0]) == 1e4
    assert ic.complete(loss, [0.0], [50.0]) == pytest.approx(np.exp(-50), rel=1e-14, abs=0)


def test_rank_kernels_keep_the_order_of_huge_integers():
    x, y = 2**60 + np.array([0, 2]), 2**60 + np.array([1, 3])
    assert ic.complete(kernels.lehmann(), x, y) == reference_impl.compute_complete_statistic(
        reference_impl.evaluate_lehmann, [x, y], [2, 2]
    )


@parametrize_kernels
def test_kernels_pickle(kernel, reference, row_shape):
    samples, _ = make_samples(kernel, row_shape, 9, tied=False)
    copy = pickle.loads(pickle.dumps(kernel))
    assert ic.complete(copy, *samples) == ic.complete(kernel, *samples)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ic.complete(kernels.gini(), np.ones((5, 2))), "needs one column"),
        (lambda: ic.complete(kernels.kendall(), np.ones((5, 3))), "needs two columns"),
        (lambda: ic.complete(kernels.cluster_scatter(), np.ones((5, 2))), "points, labels"),
        (lambda: ic.complete(kernels.distance("cosine"), np.zeros((5, 2))), "row of zeros"),
        (lambda: ic.complete(kernels.auc(), [1, 2]), "takes 2 sample"),
        (lambda: ic.complete(kernels.gini, [1, 2]), r"call it: kernels.gini\(\)"),
        (lambda: kernels.distance("manhattan"), "metric must be one of"),
        (lambda: kernels.ranking_loss("square"), "loss must be one of"),
        (lambda: kernels.monotonicity(0, 0, 0), "bandwidth must be above 0"),
        (lambda: kernels.product(0), "order must be between"),
    ],
)
def test_invalid_arguments_raise(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
