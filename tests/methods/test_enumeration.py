"""Exact results on few rows or few values, against brute force."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import icudo_rs as ic
from icudo_rs._kernels.kernel import build_kernel_definition
from icudo_rs._methods.sorting import factories as sorting
from tests import problems
from tests import reference_kernels as reference_impl


def evaluate_asymmetric(a, b):
    return np.column_stack([a * a * b + np.sin(5 * (a - b)), 1e6 + np.exp(a) + (a < b)])


def compute_pair_mean_and_error(function, x):
    n = len(x)
    table = function(np.repeat(x, n), np.tile(x, n)).reshape(n, n, -1)
    center = table[0, 1].copy()
    table -= center
    table[range(n), range(n)] = 0
    total = np.array([math.fsum(values.flat) for values in table.T])
    leave_one_out = (total - table.sum(axis=0) - table.sum(axis=1)) / ((n - 1) * (n - 2))
    return center + total / (n * (n - 1)), np.sqrt((n - 1) * leave_one_out.var(axis=0))


@pytest.mark.parametrize(
    ("rows", "values", "cost"),
    # The costs cut the work into chunks of one tuple, of a few, and of thousands.
    [(40, 2**30, 1.0), (60, 2**30, 3e-3), (700, 2**30, None), (900, 7, 1.0), (900, 150, 1e-4)],
)
@pytest.mark.parametrize("threads", [False, True])
def test_both_orders_of_a_pair_are_averaged(rows, values, cost, threads):
    x = 1 + np.random.default_rng(0).integers(values, size=rows) / values
    with ThreadPoolExecutor(2) as pool:
        options = {"efficiency": 1, "executor": pool if threads else None}
        result = ic.ustat(ic.Kernel(evaluate_asymmetric, 2, cost=cost), x, **options)
    mean, error = compute_pair_mean_and_error(evaluate_asymmetric, x)
    assert ("distinct values" in result.design) == (values < rows)
    assert_allclose(result.statistic, mean, rtol=1e-13)
    assert_allclose(result.sampling_error, error, rtol=1e-9)


@pytest.mark.parametrize("rows", [(7, 290), (290, 7)])
def test_a_value_that_is_not_finite_in_one_order_names_that_order(rows):
    def evaluate_pairs(a, b):
        return np.where((a == rows[0]) & (b == rows[1]), np.inf, a)

    with pytest.raises(ValueError, match=rf"on rows \({rows[0]}, {rows[1]}\)"):
        ic.ustat(evaluate_pairs, np.arange(300.0), efficiency=1)


def measure_symmetry_by_sorting(x):
    kernel = replace(build_kernel_definition(ic.kernels.symmetry(), 1), parameters=(0.0,))
    return problems.run_estimator(sorting.build_symmetry, [[x]], [3], kernel=kernel)


@settings(max_examples=30)
@given(st.lists(st.integers(-6, 6) | st.integers(-999, 999), min_size=6, max_size=10))
def test_symmetry_by_sorting_matches_every_triple(values):
    x, n = np.array(values, dtype=float), len(values)
    actual = measure_symmetry_by_sorting(x)
    assert_allclose(
        actual.means,
        reference_impl.compute_complete_statistic(reference_impl.evaluate_symmetry, [x], [3]),
        atol=1e-14,
    )
    assert_allclose(
        actual.jackknife,
        reference_impl.compute_jackknife_error(reference_impl.evaluate_symmetry, [x], [3]) ** 2,
        atol=1e-14,
    )

    triples = list(itertools.combinations(range(n), 3))
    signs = reference_impl.evaluate_symmetry(*x[np.array(triples).T])
    shared = np.array([[len({*a} & {*b}) for b in triples] for a in triples])
    none, one, two = (np.outer(signs, signs)[shared == count].mean() for count in range(3))
    component = max(two - 2 * one + none, 0)
    assert_allclose(actual.second_order, 9 * component / math.comb(n, 2), atol=1e-14)


def test_symmetry_by_sorting_holds_at_its_largest_size():
    # Each row is over twice as far from the least as the one before, so every triple is skewed.
    x = np.r_[0, 2.0 ** np.linspace(-1000, 1000, 1023)]
    result = ic.ustat(ic.kernels.symmetry(), x)
    assert (result.design, result.statistic, result.standard_error) == ("exact (sorting)", -1, 0)
    assert "sorting" not in ic.ustat(ic.kernels.symmetry(), np.arange(1025) % 5).design


@pytest.mark.parametrize("decimals", [1, 15])
def test_symmetry_by_sorting_matches_the_engine(decimals):
    x = np.random.default_rng(1).gamma(4, size=300).round(decimals)
    kernel = ic.kernels.symmetry()
    by_triple = ic.complete(kernel, x, distinct=False)
    # Triples that repeat a row cancel: (a, a, b) has the opposite sign of (b, b, a).
    assert ic.ustat(kernel, x).statistic == pytest.approx(by_triple * 300**2 / (299 * 298), 1e-12)
