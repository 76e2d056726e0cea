"""Variance components, the paper's theorems and `tune`, against closed forms."""

import math

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs._api.tuning import _compute_inflation
from icudo_rs._designs.icudo import plan_array
from icudo_rs.designs import ICUDO, Random


def assert_components(kernel, samples, expected):
    """Assert that the components match `expected`, within the standard error of 16 runs."""
    runs = [
        ic.variance_components(kernel, *samples, max_evaluations=2**16, rng=seed)
        for seed in range(16)
    ]
    assert list(runs[0]) == list(expected)
    for j, value in expected.items():
        estimates = np.array([run[j] for run in runs])
        error = estimates.std(axis=0, ddof=1) / 4
        assert (error <= 0.05 * np.max(list(expected.values()))).all()
        # A component of zero is raised to zero when negative, which adds up to 3 errors.
        tolerance = np.where(np.equal(value, 0), 8, 5) * error + 1e-9
        assert (abs(estimates.mean(axis=0) - value) <= tolerance).all(), j


def make_standardized(size=200_000):
    """Return normal rows with a mean of exactly 0 and a variance of exactly 1."""
    x = np.random.default_rng(size).normal(size=size)
    return (x - x.mean()) / x.std()


def test_components_of_a_product():
    assert_components(
        ic.kernels.product(3), [make_standardized() + 0.5], {1: 1 / 16, 2: 1 / 4, 3: 1}
    )


def test_components_are_those_of_the_symmetrised_kernel():
    # Symmetrised, a·b + 3c is (ab + bc + ca)/3 + a + b + c.
    assert_components(
        lambda a, b, c: a * b + 3 * c + 1e6, [make_standardized()], {1: 1, 2: 1 / 9, 3: 0}
    )


def test_components_of_two_samples():
    kernel = ic.Kernel(lambda a, b, y: a * b * y + y, (2, 1))
    expected = {(0, 1): 1, (1, 0): 0, (1, 1): 0, (2, 0): 4, (2, 1): 1}
    assert_components(kernel, [make_standardized(), make_standardized(100_000) + 2], expected)


def test_components_of_several_values():
    def kernel(a, b):
        return np.column_stack([a + b, a * b])

    assert_components(kernel, [make_standardized()], {1: [1, 0], 2: [0, 1]})


@pytest.mark.parametrize("function", [ic.variance_components, ic.tune])
def test_pilots_respect_budget_and_use_distinct_rows(function):
    batch_sizes = []

    def kernel(a, b, c):
        batch_sizes.append(len(a))
        return 1 / ((a - b) * (b - c) * (a - c))

    options = {"m": 100} if function is ic.tune else {}
    function(kernel, np.arange(9), max_evaluations=2000, rng=0, **options)
    assert 500 < sum(batch_sizes) <= 2000


def test_components_reject_invalid_input():
    with pytest.raises(ValueError, match="at least 6"):
        ic.variance_components(ic.kernels.product(3), range(5))
    with pytest.raises(ValueError, match="limit of 12"):
        ic.variance_components(ic.kernels.product(13), range(50))
    with pytest.raises(ValueError, match="overflows"):
        ic.variance_components(lambda a: a, [0, 1e200, -1e200])


def assert_variance(kernel, x, design, m, expected, remainder):
    """Assert that `design` has variance `expected`, up to the theorem's relative `remainder`."""
    estimates = np.array([ic.incomplete(kernel, x, m=m, design=design, rng=r) for r in range(1200)])
    squares = (estimates - estimates.mean()) ** 2
    error = squares.std() / math.sqrt(len(estimates))
    assert error < 0.05 * expected
    assert abs(squares.mean() - expected) < 4 * error + remainder * expected


UNIFORM = (np.arange(20_000) + 0.5) / 20_000


@pytest.mark.parametrize(
    ("design", "m", "strength", "levels"),
    [(Random(), 400, 0, math.inf), (ICUDO(400, 1), 400, 1, 400), (ICUDO(100, 2), 10_000, 2, 100)],
)
def test_theorem_1(design, m, strength, levels):
    # For a product, δ²ⱼ is variance^j × mean^2(3 − j).
    mean, variance = 0.5, 1 / 12
    terms = (math.comb(3, j) * variance**j * mean ** (6 - 2 * j) for j in range(strength + 1, 4))
    assert_variance(ic.kernels.product(3), UNIFORM, design, m, sum(terms) / m, 3 / levels)


@pytest.mark.parametrize(("order", "levels"), [(2, 20), (3, 10)])
def test_theorem_3_at_full_strength(order, levels):
    m, squared_slope = levels**order, 3.0 ** (1 - order)
    expected = order * squared_slope / (12 * m * levels**2)
    assert_variance(ic.kernels.product(order), UNIFORM, ICUDO(levels), m, expected, 1 / levels**2)


def test_theorem_3_where_both_terms_count():
    levels, x = 50, UNIFORM + 1
    m, squared_slope = levels**2, (1.5**2 + 1 / 12) ** 2
    between, within = 12.0**-3, 3 * squared_slope / (12 * levels**2)
    assert 0.5 < within / between < 2
    expected = (between + within) / m
    assert_variance(ic.kernels.product(3), x, ICUDO(levels, 2), m, expected, 2 / levels)


@pytest.mark.parametrize(
    ("mean", "m", "strength"),
    [*[(0.5, m, 3) for m in (100, 500, 1000, 10_000)], *[(2, m, 2) for m in (50, 100, 500, 1000)]],
)
def test_tune_chooses_as_table_2(mean, m, strength):
    x = make_standardized(10_000) + mean
    for seed in range(3):
        design = ic.tune(ic.kernels.product(3), x, m=m, rng=seed)
        assert design.strength == strength
        assert 0.6 * m < len(ic.draw(x, order=3, m=m, design=design).weights) <= m


def test_tune_drops_the_strength_that_a_kernel_does_not_need():
    x, y = make_standardized(1000), make_standardized(1001)
    assert ic.tune(ic.kernels.lehmann(), x, y, m=10_648, rng=0) == ICUDO(22, 3)
    assert ic.tune(lambda a, b, c: a + b**2 + c, x, m=500, rng=0) == ICUDO(500, 1)


def test_tune_chooses_partial_array_when_much_better():
    x, y = make_standardized(1000), make_standardized(1001)
    assert ic.tune(ic.kernels.lehmann(), x, y, m=100, rng=0) == ICUDO(5, 2)


@pytest.mark.parametrize(("slots", "index"), [(3, 1), (3, 4), (4, 1), (4, 4), (4, 7)])
def test_predicted_inflation_matches_simulation(slots, index):
    # On five rows in five groups, this product is all interaction, with a variance of 1.
    x, m = make_standardized(5), 25 * index
    plan = plan_array([5] * slots, [1] * slots, [5] * slots, 2, m)
    rng = np.random.default_rng(0)
    arrays = (ic.orthogonal_array(5, slots, 2, index=index, rng=rng) for _ in range(2000))
    squares = np.array([x[array].prod(axis=1).mean() ** 2 * m for array in arrays])
    error = squares.std() / math.sqrt(len(squares))
    assert abs(squares.mean() - _compute_inflation(plan, [5] * slots, slots)) < 4 * error < 0.3


@pytest.mark.parametrize("m", [1, 2, 9, 10**9])
@pytest.mark.parametrize("size", [3, 4, 50])
def test_tune_gives_a_usable_design_for_constant_and_tiny_data(m, size):
    x = np.ones(size)
    design = ic.tune(ic.kernels.product(3), x, m=m, max_evaluations=4096, rng=0)
    assert len(ic.draw(x, order=3, m=min(m, 10**6), design=design).weights) <= m
