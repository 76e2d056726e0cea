"""Under `max_evaluations`, a net is at least as precise as random tuples."""

import warnings

import numpy as np
import pytest

import icudo_rs as ic
from calibration import budgets
from calibration.budget_cases import build_maximum_problem
from calibration.budgets import MAX_STRATIFIED_BUDGET, Case


@pytest.mark.parametrize(
    "case",
    [
        Case("normal noise, 16 values", MAX_STRATIFIED_BUDGET + 1, 30),
        Case("normal noise, 16 values", 40_000, 30),
        Case("abs(a − b), lognormal, σ = 2", MAX_STRATIFIED_BUDGET + 1, 20),
    ],
    ids=lambda case: f"{case.name}, {case.budget}",
)
def test_a_net_meets_the_targets_of_a_budget(case):
    assert budgets.find_missed_targets(case, budgets.simulate_case(case)) == []


@pytest.mark.parametrize("order", [12, 32])
def test_a_high_order_has_at_most_half_the_error_of_random_tuples(order):
    x, limit = np.random.default_rng(0).normal(size=3000), MAX_STRATIFIED_BUDGET + 1
    problem = build_maximum_problem(x, order)
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        results = [
            ic.ustat(problem.build_kernel(), x, max_evaluations=limit, atol=0, rng=seed)
            for seed in range(20)
        ]
    errors = np.array([result.statistic - problem.mean for result in results])
    assert np.mean(errors**2) < budgets.MAX_SINGLE_FEATURE_ERROR_RATIO**2 * problem.variance / limit
    assert all(abs(errors) < [5 * result.design_error for result in results])


@pytest.mark.parametrize("limit", [MAX_STRATIFIED_BUDGET + 1, 40_000, 70_001, 150_000])
def test_noise_kernel_uses_nearly_all_of_max_evaluations(limit):
    problem, batch_sizes = budgets.build_problem("normal noise, 16 values"), []

    def record_batch(a, b):
        batch_sizes.append(len(a))
        return problem.function(a, b)

    kernel = ic.Kernel(record_batch, 2, symmetric=True)
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        result = ic.ustat(
            kernel, *problem.samples, by=problem.by, max_evaluations=limit, atol=0, rng=0
        )
    assert limit - 100 < result.evaluations == sum(batch_sizes) <= limit


def test_sampling_error_is_precise_below_max_evaluations():
    x = np.random.default_rng(0).normal(size=50_000)
    kernel = ic.Kernel(lambda a, b: np.abs(a - b), 2, symmetric=True)
    exact = ic.stats.gini_mean_difference(x).sampling_error
    for seed in range(5):
        result = ic.ustat(kernel, x, max_evaluations=80_000, rng=seed)
        assert result.converged and result.sampling_error == pytest.approx(exact, rel=0.08)
