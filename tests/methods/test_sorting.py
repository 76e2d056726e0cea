"""The closed forms against brute force over all tuples, and against leaving each row out."""

import itertools
import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from icudo_rs import _core
from icudo_rs._methods.sorting import factories as sorting
from tests import problems
from tests import reference_kernels as reference_impl


def subtract(x, y=None):
    return x[:, None] - (x if y is None else y)


def average_off_diagonal(*tables):
    n = len(tables[0])
    return [(table.sum() - table.trace()) / (n * (n - 1)) for table in tables]


def center_distances(x):
    n, table = len(x), abs(subtract(x))
    sums = table.sum(axis=0)
    table = table - (sums[:, None] + sums) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    np.fill_diagonal(table, 0)
    return table


def compute_covariances(x, y):
    a, b, n = center_distances(x), center_distances(y), len(x)
    return [(left * right).sum() / (n * (n - 3)) for left, right in [(a, b), (a, a), (b, b)]]


def compute_energy(x, y):
    return [
        2 * abs(subtract(x, y)).mean()
        - sum(average_off_diagonal(abs(subtract(v)))[0] for v in (x, y))
    ]


def tabulate_kendall(x, y):
    return (
        np.sign(subtract(x)) * np.sign(subtract(y)),
        1.0 * (subtract(x) != 0),
        1.0 * (subtract(y) != 0),
    )


def tabulate_concordance(time, event, risk):
    comparable = event[:, None] & ((subtract(time) < 0) | ((subtract(time) == 0) & ~event))
    concordant = comparable * (1 + np.sign(subtract(risk))) / 2
    return concordant + concordant.T, 1.0 * (comparable | comparable.T)


def tabulate_loss(scores, grades, loss):
    margin = subtract(scores) * np.sign(subtract(grades))
    values = np.maximum(0, 1 - margin) if loss == "hinge" else np.logaddexp(0, -margin)
    return values * (subtract(grades) != 0), 1.0 * (subtract(grades) != 0)


def compute_vus(*groups):
    return [reference_impl.compute_order_probability(*np.ix_(*groups)).mean()]


# Kernels of pairs: the factory, the kinds of its arrays, and its tables of values.
PAIR_FORMS = {
    "variance": (sorting.build_variance, "x", lambda x: [subtract(x) ** 2 / 2]),
    "gini": (sorting.build_gini, "x", lambda x: [abs(subtract(x))]),
    "gini_and_mean": (
        partial(sorting.build_gini, with_mean=True),
        "x",
        lambda x: [abs(subtract(x)), subtract(x, -x) / 2],
    ),
    "kendall": (partial(sorting.build_kendall, with_ties=True), "xx", tabulate_kendall),
    "concordance": (sorting.build_concordance, "xex", tabulate_concordance),
    **{
        loss: (
            partial(sorting.build_graded_loss, loss=loss),
            "xg",
            partial(tabulate_loss, loss=loss),
        )
        for loss in ("hinge", "logistic")
    },
}
# Every form: the factory, the kinds of each sample's arrays, the minimum size and the reference.
FORMS = {
    **{
        name: (
            factory,
            [kinds],
            2,
            lambda *arrays, tables=tables: average_off_diagonal(*tables(*arrays)),
        )
        for name, (factory, kinds, tables) in PAIR_FORMS.items()
    },
    "auc": (sorting.build_auc, "xx", 1, lambda x, y: [(1 - np.sign(subtract(x, y))).mean() / 2]),
    "two_hinge": (
        sorting.build_hinge,
        "xx",
        1,
        lambda x, y: [np.maximum(0, 1 + subtract(x, y)).mean()],
    ),
    "vus": (sorting.build_vus, "xxx", 1, compute_vus),
    "energy": (sorting.build_energy, "xx", 2, compute_energy),
    "dcov": (
        partial(sorting.build_distance_covariance, with_variances=False),
        ["xx"],
        4,
        lambda x, y: compute_covariances(x, y)[:1],
    ),
    "dcor": (
        partial(sorting.build_distance_covariance, with_variances=True),
        ["xx"],
        4,
        compute_covariances,
    ),
}


def draw_column(kind, n, rng, tied=True):
    if kind == "e":
        return rng.random(n) < 0.6
    if kind == "g":
        return np.unique(rng.integers(5 if tied else n, size=n), return_inverse=True)[1]
    return np.round(2 * rng.normal(size=n)) / 2 if tied else rng.normal(size=n)


def draw_samples(name, sizes, rng, tied=True):
    kinds = FORMS[name][1]
    return [
        [draw_column(k, n, rng, tied) for k in sample_kinds]
        for sample_kinds, n in zip(kinds, sizes, strict=False)
    ]


def measure(name, samples, combine=None, workers=None):
    factory, kinds, min_rows, _ = FORMS[name]
    return problems.run_estimator(factory, samples, [min_rows] * len(kinds), combine, workers)


def make_linear_combination(weights):
    return lambda means: (means @ weights[: len(means)], weights[: len(means)])


def run_reference(name, samples):
    return np.array(FORMS[name][3](*itertools.chain(*samples)))


@pytest.mark.parametrize("name", FORMS)
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32), tied=st.booleans())
def test_means_and_jackknife_match_leaving_each_row_out(name, seed, tied):
    rng = np.random.default_rng(seed)
    _, kinds, min_rows, _ = FORMS[name]
    sizes = min_rows + rng.integers(1, 6 if name == "vus" else 12, size=len(kinds))
    samples, weights = draw_samples(name, sizes, rng, tied), rng.normal(size=3)
    jackknife = 0
    for sample_index, n in enumerate(sizes):
        left_out = []
        for row in range(n):
            rest = list(samples)
            rest[sample_index] = [np.delete(values, row) for values in samples[sample_index]]
            left_out.append(make_linear_combination(weights)(run_reference(name, rest))[0])
        jackknife += (n - 1) * np.var(left_out)
    actual = measure(name, samples, make_linear_combination(weights))
    assert_allclose(actual.means, run_reference(name, samples), rtol=1e-12, atol=1e-13)
    if name in ("kendall", "concordance", "hinge", "logistic"):
        for counted in PAIR_FORMS[name][2](*samples[0])[1:]:
            pair_counts = counted.sum(axis=0)
            if (
                2 * pair_counts.max() == pair_counts.sum() > 0
                or list(pair_counts[pair_counts > 0]) == [2] * 3
            ):
                jackknife = np.inf
    assert_allclose(actual.jackknife, jackknife, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("name", FORMS)
def test_minimum_sample_size_gives_infinite_variance(name):
    _, kinds, min_rows, _ = FORMS[name]
    samples = draw_samples(name, [min_rows] * len(kinds), np.random.default_rng(0), tied=False)
    actual = measure(name, samples)
    assert_allclose(actual.means, run_reference(name, samples), atol=1e-13)
    assert np.all(actual.jackknife == np.inf)


@pytest.mark.parametrize("name", [name for name in FORMS if name != "vus"])
@pytest.mark.parametrize("tied", [False, True])
def test_every_simd_level_matches_brute_force(name, tied, simd_level):
    samples = draw_samples(name, [1100, 300], np.random.default_rng(1), tied)
    actual = measure(name, samples)
    assert_allclose(actual.means, run_reference(name, samples), rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("name", [name for name in FORMS if name != "logistic"])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("simd_level", _core.simd_levels()[1:], indirect=True)
def test_every_simd_level_matches_scalar_code_on_large_samples(name, tied, simd_level):
    samples = draw_samples(name, [50_000, 41_000, 10], np.random.default_rng(1), tied)
    wide = measure(name, samples)
    _core.choose_simd_level("scalar")
    scalar = measure(name, samples)
    assert np.array_equal([wide.means, wide.jackknife], [scalar.means, scalar.jackknife])


@pytest.mark.parametrize("name", [name for name in FORMS if name != "logistic"])
@pytest.mark.parametrize("tied", [False, True])
def test_large_results_depend_on_neither_workers_nor_row_order(name, tied):
    rng = np.random.default_rng(2)
    samples = draw_samples(name, [150_001, 70_000, 10], rng, tied)
    one, three = (measure(name, samples, workers=workers) for workers in (1, 3))
    assert np.array_equal([one.means, one.jackknife], [three.means, three.jackknife])
    backwards = measure(name, [[v[::-1].copy() for v in arrays] for arrays in samples])
    assert_allclose(backwards.means, one.means, rtol=1e-12, atol=1e-14)
    assert_allclose(backwards.jackknife, one.jackknife, rtol=1e-9)


@pytest.mark.parametrize("name", PAIR_FORMS)
def test_second_order_equals_variance_of_u_centered_kernel(name):
    rng, n = np.random.default_rng(3), 30
    samples, weights = draw_samples(name, [n], rng), rng.normal(size=3)
    tables = PAIR_FORMS[name][2](*samples[0])
    table = sum(weight * values for weight, values in zip(weights, tables, strict=False))
    np.fill_diagonal(table, 0)
    sums = table.sum(axis=0)
    table += sums.sum() / ((n - 1) * (n - 2)) - (sums[:, None] + sums) / (n - 2)
    np.fill_diagonal(table, 0)
    expected = (table**2).sum() / (n * (n - 3)) / math.comb(n, 2)
    actual = measure(name, samples, make_linear_combination(weights))
    assert_allclose(actual.second_order, expected, rtol=1e-10)


def test_second_order_of_the_two_sample_hinge():
    (x,), (y,) = samples = draw_samples("two_hinge", [30, 20], np.random.default_rng(4))
    table = np.maximum(0, 1 + subtract(x, y))
    table += table.mean() - table.mean(axis=0) - table.mean(axis=1, keepdims=True)
    expected = (table**2).sum() / (29 * 19) / (30 * 20)
    assert_allclose(measure("two_hinge", samples).second_order, expected, rtol=1e-10)


def test_second_order_of_dcov_is_its_variance_over_permutations():
    [(x, y)] = samples = draw_samples("dcov", [6], np.random.default_rng(5), tied=False)
    values = [
        compute_covariances(x, np.array(shuffled))[0] for shuffled in itertools.permutations(y)
    ]
    observed = compute_covariances(x, y)[0] ** 2 * 2 / (6 * 3)
    actual = measure("dcov", samples).second_order
    assert_allclose(actual - observed, np.var(values), rtol=1e-10)


def test_second_order_of_energy_is_its_variance_under_the_null():
    rng = np.random.default_rng(6)
    results = [measure("energy", draw_samples("energy", [60, 25], rng)) for _ in range(3000)]
    excess = np.array([result.statistic[0] ** 2 - result.second_order[0] for result in results])
    assert abs(excess.mean()) < 4 * excess.std() / math.sqrt(len(excess))


@pytest.mark.parametrize("name", [name for name in FORMS if name != "gini_and_mean"])
def test_invariance_to_large_offset(name):
    samples = draw_samples(name, [500, 300, 20], np.random.default_rng(7))
    shifted = [[v + 2.0**50 if v.dtype == float else v for v in arrays] for arrays in samples]
    original, translated = measure(name, samples), measure(name, shifted)
    assert_allclose(translated.means, original.means, rtol=1e-13)
    assert_allclose(translated.jackknife, original.jackknife, rtol=1e-12)


@pytest.mark.parametrize("name", ["energy", "dcor"])
def test_accuracy_with_extreme_outlier(name):
    samples = draw_samples(name, [20, 15], np.random.default_rng(8), tied=False)
    for values in samples[0]:
        values[0] = 1e15
    fractions = [[np.array([*map(Fraction, v)]) for v in arrays] for arrays in samples]
    actual = measure(name, samples)
    assert_allclose(actual.means, run_reference(name, fractions).astype(float), rtol=1e-11)


def test_hinge_accuracy_with_distant_clusters():
    rng = np.random.default_rng(9)
    grades = np.repeat([0, 1, 2, 3], 25)
    scores = rng.normal(size=100) + 1e13 * (grades > 1)
    actual = measure("hinge", [[scores, grades]])
    assert_allclose(actual.means, run_reference("hinge", [[scores, grades]]), rtol=1e-13)


@pytest.mark.parametrize("name", ["variance", "gini", "two_hinge", "auc", "energy", "dcor"])
def test_constant_data_have_zero_variance(name):
    samples = [[np.full(1000, 0.1) for _ in kinds] for kinds in FORMS[name][1]]
    actual = measure(name, samples)
    assert not actual.jackknife.any()
    assert actual.second_order is None or not actual.second_order.any()


def test_overflowing_sums_raise():
    with pytest.raises(ValueError, match="rescale"):
        measure("variance", [[np.array([-1e300, 0, 1e300])]])


def test_signed_and_unsigned_samples_share_one_order():
    x, y = np.array([2**63 - 1, 5]), np.array([2**63, 2**63 - 2], dtype=np.uint64)
    assert measure("auc", [[x], [y]]).means == 0.75
    assert measure("auc", [[np.array([-1, 2**63 - 1])], [y - np.uint64(2)]]).means == 0.5


def test_factories_return_none_for_unsupported_shapes():
    wide, two = (problems.build_problem([[np.zeros((5, p))]], [2]) for p in (3, 2))
    both = two._replace(samples=two.samples * 2)
    assert (
        sorting.build_kendall(wide) is sorting.build_gini(two) is sorting.build_energy(both) is None
    )
    assert sorting.build_kendall(two) is not None
