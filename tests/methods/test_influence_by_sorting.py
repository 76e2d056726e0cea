"""Means, influence and second-order terms with multiplicities, against brute force."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from tests.methods.influence_forms import (
    FORMS,
    SEEDS,
    TABULATED,
    WEIGHTED,
    assert_matches,
    assert_same_second_order,
    average_over_tuples,
    draw_counts,
    draw_samples,
    draw_small_samples,
    draw_weights,
    run_form,
    run_reference,
    subtract,
)


@pytest.mark.parametrize("name", TABULATED)
@settings(max_examples=20)
@given(seed=SEEDS, tied=st.booleans())
def test_unweighted_rows_match_brute_force(name, seed, tied):
    samples = draw_small_samples(name, np.random.default_rng(seed), tied)
    assert_matches(run_form(name, samples), *run_reference(name, samples))


@pytest.mark.parametrize("name", [name for name in WEIGHTED if name != "uno"])
@settings(max_examples=25)
@given(seed=SEEDS, tied=st.booleans())
def test_weights_match_brute_force(name, seed, tied):
    rng = np.random.default_rng(seed)
    samples = draw_small_samples(name, rng, tied)
    for shape in "mild", "skewed", "one heavy", "two heavy":
        weights = draw_weights(samples, rng, shape)
        assert_matches(run_form(name, samples, weights), *run_reference(name, samples, weights))


def assert_counts_match_repeated_rows(name, samples, counts):
    times = [array.astype(int) for array in counts]
    repeated = [[v.repeat(t) for v in arrays] for arrays, t in zip(samples, times, strict=True)]
    actual, expected = run_form(name, samples, counts, True), run_form(name, repeated)
    copies = [array.repeat(t, axis=1) for array, t in zip(actual.influence, times, strict=True)]
    assert_matches(actual._replace(influence=copies), *expected)
    assert_same_second_order(actual.second_order, expected.second_order)


@pytest.mark.parametrize("name", FORMS)
@settings(max_examples=20)
@given(seed=SEEDS, tied=st.booleans())
def test_counts_match_repeated_rows(name, seed, tied):
    rng = np.random.default_rng(seed)
    samples = draw_samples(name, 1 + rng.integers(8, size=3), rng, tied)
    counts = draw_counts(samples, rng)
    for array in counts:
        array[0] += max(0, FORMS[name].order - array.sum())
    assert_counts_match_repeated_rows(name, samples, counts)


def compute_pair_second_order(tables, weights):
    """Return the variance of the U-centered kernel, with fractional counts."""
    counts = weights * weights.sum() / (weights @ weights)
    n, pairs = counts.sum(), np.outer(counts, counts) - np.diag(counts**2)
    if n < 3.5:
        return None
    tables = np.array([table - (pairs * table).sum() / pairs.sum() for table in tables])
    sums = (pairs * tables).sum(axis=2)
    products = np.einsum("aij,bij,ij->ab", tables, tables, pairs)
    return (products - 2 / (n - 2) * (sums / counts) @ sums.T) / (n * (n - 3)) * 2 / (n * (n - 1))


def compute_two_sample_second_order(table, weights):
    v, w = (array / array.sum() for array in weights)
    n, m = 1 / (v @ v), 1 / (w @ w)
    table = table + v @ table @ w - v @ table - (table @ w)[:, None]
    return None if min(n, m) < 1.5 else v @ table**2 @ w / ((n - 1) * (m - 1))


def compute_weighted_median(x, weights):
    order = x.argsort()
    return x[order][np.argmax(weights[order].cumsum() > weights.sum() / 2)]


def tabulate_minima(x, y, center):
    return (abs(x - center)[:, None] + abs(y - center) - abs(subtract(x, y))) / 2


def compute_lehmann_second_order(columns, weights):
    """Return the term from Hoeffding's components, with rows weighted by slot probability."""
    (table,), (n, m) = FORMS["lehmann"].tables(*columns), [w.sum() ** 2 / (w @ w) for w in weights]
    if min(n, m) < 3.5:
        return None
    slots = [w * (w.sum() - w) for w in weights]
    p, q = (array / array.sum() for array in slots)

    def compute_component(pair, u, v):
        return u @ (pair + u @ pair @ v - u @ pair - (pair @ v)[:, None]) ** 2 @ v

    return (
        compute_component(table @ q @ q, p, p) * 2 / (n * (n - 1))
        + compute_component(np.einsum("ijkl,i,j", table, p, p), q, q) * 2 / (m * (m - 1))
        + compute_component(np.einsum("ijkl,j,l", table, p, q), p, q) * 16 / (n * m)
    )


def compute_second_order(name, columns, weights):
    x, w = columns[0], weights[0]
    if name == "lehmann":
        return compute_lehmann_second_order(columns, weights)
    if name == "hinge":
        return compute_two_sample_second_order(FORMS[name].tables(*columns)[0], weights)
    if name == "energy":
        larger = np.argmax([array.sum() ** 2 / (array @ array) for array in weights])
        y, center = columns[1], compute_weighted_median(columns[larger], weights[larger])
        terms = [
            compute_pair_second_order([2 * tabulate_minima(x, x, center)], w),
            compute_pair_second_order([2 * tabulate_minima(y, y, center)], weights[1]),
            compute_two_sample_second_order(4 * tabulate_minima(x, y, center), weights),
        ]
        return None if any(term is None for term in terms) else sum(terms)
    if name == "variance":
        deviations = x - np.average(x, weights=w)
        return compute_pair_second_order([np.outer(deviations, deviations)], w)
    if name.startswith("gini"):
        table = 2 * tabulate_minima(x, x, compute_weighted_median(x, w))
        return compute_pair_second_order([table] if name == "gini" else [table, 0 * table], w)
    if FORMS[name].order == 2:
        return compute_pair_second_order(FORMS[name].tables(*columns), w)
    return None


@pytest.mark.parametrize("name", [name for name in WEIGHTED if name != "uno"])
@settings(max_examples=15)
@given(seed=SEEDS, tied=st.booleans())
def test_second_order_equals_variance_of_centered_kernel(name, seed, tied):
    rng = np.random.default_rng(seed)
    samples = draw_small_samples(name, rng, tied)
    columns, equal = list(itertools.chain(*samples)), [np.ones(len(s[0])) for s in samples]
    for weights in None, equal, draw_weights(samples, rng, "mild"), draw_weights(samples, rng):
        expected = compute_second_order(name, columns, weights or equal)
        assert_same_second_order(run_form(name, samples, weights).second_order, expected)


# The scatter of the rows' sums in the path without influence, and what turns a sum to influence.
SCATTERS = {
    "gini": (lambda *a: _core.gini_sums(*a)[1], lambda n: 2 / (n * (n - 1))),
    "tau_a": (_core.kendall_sums, lambda n: 2 / (n * (n - 1))),
    "concordance": (_core.concordance_sums, lambda n: 2 / (n * (n - 1))),
    "auc": (lambda *a: _core.placement_sums(*a)[0], lambda n: 1 / n**2),
    "hinge": (lambda *a: _core.hinge_sums(*a)[0], lambda n: 1 / n**2),
    "vus": (lambda *a: _core.increasing_sums(a[:3], a[3])[0], lambda n: 1 / n),
    "dcov": (
        lambda x, y, runtime: _core.dcov_sums(x, y, False, runtime),
        lambda n: 2 * (n - 2) / (n * (n - 1) * (n - 3)),
    ),
}


@pytest.mark.parametrize("name", SCATTERS)
@pytest.mark.parametrize("tied", [False, True])
def test_influence_scatter_matches_summary_sweep(name, tied):
    n, (sums, scale) = 70_000, SCATTERS[name]
    samples = draw_samples(name, [n] * 3, np.random.default_rng(0), tied)
    scatter = sums(*itertools.chain(*samples), Runtime(None))[1][0][0]
    influence = run_form(name, samples).influence[0][0]
    assert_allclose(influence @ influence, scatter * scale(n) ** 2, rtol=1e-9)


@pytest.mark.parametrize("sizes", [(2, 2), (3, 7), (4, 4), (9, 30), (70_000, 50_000)])
@pytest.mark.parametrize("shift", [0, 1, 30, -30])
@pytest.mark.parametrize("tied", [False, True])
def test_lehmann_influence_matches_summary_sweep(sizes, shift, tied):
    (x,), (y,) = draw_samples("lehmann", sizes, np.random.default_rng(0), tied)
    mean, squares, term = _core.lehmann_sums(x, y + shift, Runtime(None))
    expected = run_form("lehmann", [[x], [y + shift]])
    assert_allclose(mean, expected.means[0], rtol=1e-13)
    assert_allclose(squares, [np.square(array).sum() for array in expected.influence], 1e-9, 1e-28)
    assert_same_second_order(None if term is None else np.array([[term]]), expected.second_order)
    if abs(shift) == 30:
        assert (mean, squares, term or 0) == (1, [0, 0], 0)


def test_lehmann_second_order_matches_null_variance():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000))
    # The empirical distributions differ by about 1 / √n.
    assert_allclose(_core.lehmann_sums(x, y, Runtime(None))[2], 4 / (45 * len(x) ** 2), rtol=0.01)


@pytest.mark.parametrize("name", [name for name in FORMS if name != "logistic"])
@pytest.mark.parametrize("tied", [False, True])
def test_large_results_depend_on_neither_workers_nor_row_order(name, tied):
    rng = np.random.default_rng(1)
    samples = draw_samples(name, [70_001, 41_000, 10], rng, tied)
    are_counts = name not in WEIGHTED
    multiplicities = draw_counts(samples, rng) if are_counts else draw_weights(samples, rng)
    one, three = (
        run_form(name, samples, multiplicities, are_counts, workers) for workers in (1, 3)
    )
    np.testing.assert_equal(tuple(one), tuple(three))
    reversed_samples = [[v[::-1].copy() for v in arrays] for arrays in samples]
    other = run_form(
        name, reversed_samples, [array[::-1].copy() for array in multiplicities], are_counts
    )
    assert_matches(one, other.means, [array[:, ::-1] for array in other.influence])


@pytest.mark.parametrize("name", [name for name in FORMS if name != "logistic"])
def test_large_counts_match_repeated_rows(name):
    rng = np.random.default_rng(2)
    samples = draw_samples(name, [41_000, 33_000, 10], rng, tied=False)
    assert_counts_match_repeated_rows(name, samples, draw_counts(samples, rng))


@pytest.mark.parametrize("name", ["tau_b", "concordance", "logistic"])
def test_every_simd_level_matches_brute_force(name, simd_level):
    rng = np.random.default_rng(3)
    samples = draw_samples(name, [1100 if name == "logistic" else 600], rng, tied=False)
    weights = draw_weights(samples, rng)
    assert_matches(run_form(name, samples, weights), *run_reference(name, samples, weights))


@pytest.mark.parametrize("name", WEIGHTED)
def test_invariance_to_weight_scale(name):
    rng = np.random.default_rng(4)
    samples = draw_samples(name, [40, 30, 20], rng)
    weights = draw_weights(samples, rng, "mild")
    expected = run_form(name, samples, weights)
    for scale in 1e-30, 3e30:
        actual = run_form(name, samples, [scale * weights[0], *weights[1:]])
        assert_matches(actual, *expected)
        assert_same_second_order(actual.second_order, expected.second_order)


def iter_multiplicity_options(name, samples, rng):
    yield None, False
    yield draw_counts(samples, rng), True
    if name in WEIGHTED:
        yield draw_weights(samples, rng), False


@pytest.mark.parametrize("name", FORMS)
def test_invariance_to_large_offset(name):
    rng = np.random.default_rng(5)
    samples = draw_samples(name, [500, 300, 20], rng)
    shifted = [[v + 2.0**50 if v.dtype == float else v for v in arrays] for arrays in samples]
    for options in iter_multiplicity_options(name, samples, rng):
        original, translated = run_form(name, samples, *options), run_form(name, shifted, *options)
        assert_allclose(translated.means[0], original.means[0], rtol=1e-13)
        assert_allclose(
            np.hstack(translated.influence), np.hstack(original.influence), rtol=1e-12, atol=1e-16
        )


def to_fractions(arrays):
    return [np.array([*map(Fraction, values)]) for values in arrays]


@pytest.mark.parametrize(
    ("name", "weighted"), [("energy", False), ("energy", True), ("dcor", False)]
)
def test_accuracy_with_extreme_outlier(name, weighted):
    samples = draw_samples(name, [6, 5], np.random.default_rng(6), tied=False)
    for values in samples[0]:
        values[0] = 1e15
    weights = [np.full(6, 0.7), np.full(5, 1.1)] if weighted else None
    exact = [to_fractions(arrays) for arrays in samples]
    ones = [np.full(len(arrays[0]), Fraction(1)) for arrays in samples]
    if weighted:
        means, influence = run_reference(name, exact, ones)
    else:
        tables = FORMS[name].tables(*itertools.chain(*exact))
        means, influence = average_over_tuples(tables, ones, FORMS[name].order)
    actual = run_form(name, samples, weights)
    assert_matches(actual, means.astype(float), [array.astype(float) for array in influence])


@pytest.mark.parametrize("name", [name for name in FORMS if name not in ("concordance", "uno")])
def test_constant_data_have_no_influence(name):
    rng = np.random.default_rng(7)
    samples = [
        [np.full(1000, 0.1) if kind == "x" else np.zeros(1000, np.int64) for kind in kinds]
        for kinds in FORMS[name].kinds
    ]
    for options in iter_multiplicity_options(name, samples, rng):
        actual = run_form(name, samples, *options)
        assert not np.hstack(actual.influence).any()
        assert actual.second_order is None or not actual.second_order.any()


def test_perfect_agreement_is_exactly_one():
    rng = np.random.default_rng(8)
    x = rng.normal(size=1000)
    for name, samples in [
        ("tau_b", [[x, 2 * x]]),
        *[(n, [[x], [x + 20]]) for n in ("auc", "lehmann")],
    ]:
        actual = run_form(name, samples, draw_weights(samples, rng))
        assert (actual.means == 1).all()
        assert not np.hstack(actual.influence).any()


@pytest.mark.parametrize("name", ["tau_b", "concordance", "graded_hinge"])
def test_ratio_accuracy_with_heavy_rows_in_no_counted_pair(name):
    rng = np.random.default_rng(9)
    samples, weights = draw_samples(name, [30], rng), rng.lognormal(size=30)
    weights[:2] *= 1e13
    for values in samples[0]:
        values[:2] = -9 if values.dtype == float else 0
    actual = run_form(name, samples, [weights])
    (means, influence) = run_reference(name, samples, [weights])
    assert_allclose(actual.means, means, rtol=1e-9)
    assert_allclose(actual.influence[0], influence[0], rtol=1e-9)


@pytest.mark.parametrize("name", ["auc", "lehmann", "vus", "tau_b", "concordance", "uno"])
def test_invariance_to_monotone_recoding(name):
    rng = np.random.default_rng(10)
    samples = draw_samples(name, [60, 50, 40], rng)
    samples = [[v.clip(-1, 1) if v.dtype == float else v for v in arrays] for arrays in samples]
    weights = draw_weights(samples, rng)
    for recode in (
        lambda v: np.where(abs(v) == 1, np.copysign(math.inf, v), v),
        lambda v: (2 * v).astype(np.int64) - 2**62,
        lambda v: (2 * v + 2).astype(np.uint64) + np.uint64(2**63 - 2),
    ):
        recoded = [[recode(v) if v.dtype == float else v for v in arrays] for arrays in samples]
        assert_matches(run_form(name, recoded, weights), *run_form(name, samples, weights))


@pytest.mark.parametrize(
    ("name", "rows", "multiplicities", "message"),
    [
        *[("gini", 2, [np.array([1, bad])], "positive") for bad in (0.0, -1.0, np.nan, np.inf)],
        ("gini", 3, [np.ones(2)], "3 and 2 rows"),
        ("gini", 3, [None, None], "each sample"),
        ("gini", 1, [np.array([5.0])], "needs 2 rows"),
        ("auc", 0, None, "empty"),
        ("dcov", 3, None, "needs 4 rows"),
        ("dcov", 5, [np.ones(5)], "no weights"),
    ],
)
def test_invalid_input_raises(name, rows, multiplicities, message):
    with pytest.raises(ValueError, match=message):
        run_form(name, draw_samples(name, [rows] * 2, np.random.default_rng(12)), multiplicities)
