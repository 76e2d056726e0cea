"""Small budgets use one stratified sample, which repeats no tuple."""

import itertools
import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import icudo_rs as ic
from calibration import budget_search, budgets, search
from calibration.budgets import Case
from icudo_rs._methods.stratified.sequence import draw_sequence_prefix
from icudo_rs._methods.stratified.strata import TailStratum, TupleStrata

pytestmark = pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")

X = np.random.default_rng(0).lognormal(size=400)
SHAPES = [
    ((1,), (9,)),
    ((2,), (9,)),
    ((3,), (6,)),
    ((2, 1), (5, 4)),
    ((2, 2), (4, 4)),
    ((5,), (5,)),
]


def compute_distance(a, b):
    return abs(a - b)


def canonicalize_tuples(tuples, orders, symmetric):
    by_sample = np.split(np.asarray(tuples), np.cumsum(orders)[:-1], axis=1)
    return list(map(tuple, np.hstack([np.sort(t) if symmetric else t for t in by_sample]).tolist()))


def make_strata(orders, sizes, symmetric):
    tails = [TailStratum(0, 0, 2, 1, 0.5)] if sizes[0] >= orders[0] + 2 else []
    return TupleStrata(orders, symmetric, list(map(np.arange, sizes)), tails, [None] * len(sizes))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("orders", "sizes"), SHAPES)
def test_sequence_lists_every_tuple_once_and_extends_its_prefixes(orders, sizes, symmetric):
    strata = make_strata(orders, sizes, symmetric)
    list_tuples = itertools.combinations if symmetric else itertools.permutations
    expected = [sum(t, ()) for t in itertools.product(*map(list_tuples, map(range, sizes), orders))]
    for seed in range(3):
        sequence = draw_sequence_prefix(strata, seed, 10**6)
        assert sorted(canonicalize_tuples(sequence, orders, symmetric)) == expected
        for count in 1, len(expected) // 3 + 1:
            assert_array_equal(draw_sequence_prefix(strata, seed, count), sequence[:count])


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("orders", "sizes"), [((2,), (7,)), ((3,), (6,))])
def test_the_ordered_tuples_of_a_stratum_are_equally_likely(orders, sizes, symmetric):
    strata, draws = make_strata(orders, sizes, symmetric), 150
    count = 2 * sum(strata.set_counts) // 3
    drawn = np.concatenate([draw_sequence_prefix(strata, seed, count) for seed in range(draws)])
    occurrences = Counter(map(tuple, drawn))
    all_tuples = np.array(list(itertools.permutations(range(*sizes), *orders)))
    for stratum in range(len(strata.set_counts)):
        counts = np.array(
            [occurrences[tuple(t)] for t in all_tuples[strata.find_strata(all_tuples) == stratum]]
        )
        scores = (counts - counts.mean()) / math.sqrt(counts.mean() * (1 - counts.mean() / draws))
        # The scores are about standard normal, so their mean square has variance 2 / len(counts).
        assert np.mean(scores**2) < 1 + 4 * math.sqrt(2 / len(counts))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    ("orders", "sizes", "cost", "options"),
    [
        ((2,), (300,), None, {"max_evaluations": 2000, "atol": 0}),
        ((2,), (300,), 0.1, {"rtol": 0.01, "max_evaluations": 10**9}),
        ((2, 2), (9, 8), None, {"max_evaluations": 1000, "atol": 0}),
        # These reach every tuple: at once, and round by round.
        ((3,), (14,), 0.1, {"efficiency": 1}),
        ((3,), (14,), 0.1, {"atol": 0}),
    ],
)
def test_no_tuple_is_evaluated_twice(orders, sizes, cost, options, symmetric):
    evaluated = []

    def record(*slots):
        evaluated.extend(np.column_stack(slots).astype(int))
        return np.ptp([X[slot.astype(int)] for slot in slots], axis=0)

    kernel = ic.Kernel(record, orders, symmetric=symmetric, cost=cost)
    samples = map(np.arange, sizes)
    result = ic.ustat(kernel, *samples, rng=0, **options)
    assert (
        len(set(canonicalize_tuples(evaluated, orders, symmetric)))
        == len(evaluated)
        == result.evaluations
        > 256
    )
    # Without `symmetric=True`, a set of rows repeats only after every other set.
    sets = math.prod(map(math.comb, sizes, orders))
    assert len(set(canonicalize_tuples(evaluated, orders, True))) == min(len(evaluated), sets)
    if orders == (3,):
        exact = ic.ustat(ic.Kernel(record, 3, symmetric=symmetric), np.arange(14), efficiency=1)
        assert (result.design, result.design_error) == ("complete", 0)
        assert result.statistic == pytest.approx(exact.statistic, 1e-12)
        assert result.sampling_error == pytest.approx(exact.sampling_error, 1e-9)


@pytest.mark.parametrize(
    "case",
    [
        Case("abs(a − b), normal", 256, 10),
        Case("abs(a − b), three outliers", 256, 10),
        Case("a < b, two samples", 256, 20),
        Case("(a − b)(a − c), 20 rows", 256, 10),
        Case("largest of 6, lognormal", None, 10),
        Case("time warping, 300 series", 2000, 10),
        Case("normal noise, 25 rows", 256, 60),
        Case("abs(a − b), lognormal, useless `by`", 256, 50),
        Case("normal noise, 16 values", 256, 60),
    ],
    ids=lambda case: case.name,
)
def test_few_evaluations_meet_their_targets(case):
    assert budgets.find_missed_targets(case, budgets.simulate_case(case)) == []


def test_design_error_bounds_the_deviation_on_random_problems():
    findings = search.select_eligible([budget_search.run_trial(seed) for seed in range(15)])
    assert len(findings) > 4 and max(finding.distance for finding in findings) < search.MAX_DISTANCE


def test_scoring_detects_a_net_on_a_small_budget(monkeypatch):
    monkeypatch.setattr("icudo_rs._estimation.planner.SMALL_LIMITS", (0, 0))
    case = Case("normal noise, 16 values", 256, 60)
    assert "error" in budgets.find_missed_targets(case, budgets.simulate_case(case))


@pytest.mark.parametrize("by", [None, np.random.default_rng(1).normal(size=400)])
def test_the_sampling_error_and_covariance_are_those_of_all_tuples(by):
    def evaluate_pairs(a, b):
        return np.column_stack([np.log(a * b), compute_distance(np.log(a), np.log(b)) + np.log(a)])

    exact, draws = ic.ustat(evaluate_pairs, X, efficiency=1), 8
    results = [
        ic.ustat(evaluate_pairs, X, by=by, max_evaluations=2000, atol=0, rng=s)
        for s in range(draws)
    ]
    ratios = np.array([r.sampling_error for r in results]) / exact.sampling_error
    # The estimate is not quite unbiased: 3% is tolerated, plus the Monte Carlo error.
    tolerance = 0.03 + 4 * ratios.std(axis=0, ddof=1) / math.sqrt(draws)
    assert np.all(abs(ratios.mean(axis=0) - 1) < tolerance)
    ratios = [
        r.combine(np.diff).sampling_error / exact.combine(np.diff).sampling_error for r in results
    ]
    assert abs(np.mean(ratios) - 1) < 0.03 + 4 * np.std(ratios, ddof=1) / math.sqrt(draws)


def test_combine_has_the_errors_of_its_linearization():
    options = {"max_evaluations": 256, "rng": 0}
    both = ic.Kernel(lambda a, b: np.column_stack([compute_distance(a, b), a + b]), 2)
    ratio = ic.ustat(both, X, combine=lambda v: v[0] / v[1], **options)
    numerator, denominator = ic.ustat(both, X, **options).statistic
    linear = ic.ustat(
        lambda a, b: (compute_distance(a, b) - numerator / denominator * (a + b)) / denominator,
        X,
        **options,
    )
    assert ratio.statistic == pytest.approx(numerator / denominator)
    errors = [(r.design_error, r.sampling_error) for r in (ratio, linear)]
    assert_allclose(*errors, rtol=1e-5)


def make_row_options(n):
    rng = np.random.default_rng(2)
    return {
        "weights": {"weights": rng.lognormal(size=n)},
        "counts": {"counts": rng.integers(1, 9, n)},
        "clusters": {"clusters": np.arange(n) * 12 // n, "weights": rng.uniform(1, 2, n)},
        "serial": {"serial": True, "counts": rng.integers(1, 3, n)},
        "influence": {"influence": True},
    }


def make_recording_kernel(orders, symmetric, cost=0.1):
    """Return a kernel on row indices, and the list of the tuples that it has evaluated."""
    evaluated = []

    def record(*slots):
        evaluated.extend(np.column_stack(slots).astype(int))
        values = [X[slot.astype(int)] for slot in slots]
        return np.ptp(values, axis=0) + (0 if symmetric else values[0])

    return ic.Kernel(record, orders, symmetric=symmetric, cost=cost), evaluated


@pytest.mark.parametrize("name", make_row_options(1))
@pytest.mark.parametrize(("order", "symmetric"), [(2, True), (2, False), (3, True)])
def test_row_options_repeat_no_tuple_and_reach_the_exact_result(name, order, symmetric):
    rows = np.arange(40 if order == 2 else 16)
    options = make_row_options(len(rows))[name]
    exact = ic.ustat(
        make_recording_kernel(order, symmetric, None)[0], rows, efficiency=1, **options
    )
    for goal in {"max_evaluations": 300, "atol": 0}, {"atol": 0}, {"efficiency": 1}:
        kernel, evaluated = make_recording_kernel(order, symmetric)
        result = ic.ustat(kernel, rows, rng=0, **goal, **options)
        assert (
            len(set(canonicalize_tuples(evaluated, (order,), symmetric)))
            == len(evaluated)
            == result.evaluations
        )
        # A row occurs in a tuple at most as often as its count.
        copies = options.get("counts", np.ones(len(rows)))
        assert all(
            np.all(np.bincount(indices, minlength=len(rows)) <= copies) for indices in evaluated
        )
        if "max_evaluations" in goal:
            assert len(evaluated) == 300
            assert abs(result.statistic - exact.statistic) < 4 * result.design_error
            continue
        assert (result.design_error, result.statistic) == (0, pytest.approx(exact.statistic, 1e-12))
        assert result.sampling_error == pytest.approx(exact.sampling_error, 1e-9)
        if name == "influence":
            assert_allclose(result.influence, exact.influence, atol=1e-12)


@pytest.mark.parametrize("name", make_row_options(1))
@pytest.mark.parametrize("by", [None, np.random.default_rng(1).normal(size=400)])
def test_sampling_error_with_row_options_matches_enumeration(name, by):
    # Adjacent rows are correlated, so clusters and series affect the error.
    x = np.log(X) + np.sin(np.arange(400) / 20)
    kernel = ic.Kernel(np.maximum, 2, symmetric=True)
    options = make_row_options(400)[name]
    draws = 5
    exact = ic.ustat(kernel, x, efficiency=1, **options)
    goal = {"max_evaluations": 1000, "atol": 0, "by": by}
    results = [ic.ustat(kernel, x, rng=seed, **goal, **options) for seed in range(draws)]
    ratios = np.array([r.sampling_error for r in results]) / exact.sampling_error
    # The estimate is not quite unbiased: 5% is tolerated, plus the Monte Carlo error.
    assert abs(ratios.mean() - 1) < 0.05 + 4 * ratios.std(ddof=1) / math.sqrt(draws)
    if name == "influence":
        assert np.corrcoef(results[0].influence, exact.influence)[0, 1] > 0.5


@pytest.mark.parametrize("name", ["weights", "counts", "clusters", "serial"])
def test_a_loose_goal_costs_a_few_hundred_evaluations_under_any_row_option(name):
    kernel, evaluated = make_recording_kernel(2, True)
    assert ic.ustat(
        kernel, np.arange(400), rtol=0.3, rng=0, **make_row_options(400)[name]
    ).converged
    assert len(evaluated) <= 512


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(400) // 20}])
def test_few_distinct_values_are_evaluated_once(options):
    kernel, evaluated = make_recording_kernel(3, True)
    rows = np.arange(400) % 6
    result = ic.ustat(kernel, rows, **options)
    assert (
        len(set(canonicalize_tuples(evaluated, (3,), True)))
        == len(evaluated)
        == result.evaluations
        == 56
    )
    exact = ic.ustat(make_recording_kernel(3, True, None)[0], rows, efficiency=1, **options)
    assert_allclose(*((r.statistic, r.sampling_error) for r in (result, exact)), rtol=1e-9)


@pytest.mark.parametrize("counts", [[1, 5], [10**13, 3, *[10**12] * 40]])
def test_counts_may_be_huge_or_on_fewer_rows_than_a_tuple_has(counts):
    rows = np.arange(len(counts))
    exact = ic.complete(make_recording_kernel(3, True, None)[0], rows, counts=counts)
    result = ic.ustat(make_recording_kernel(3, True)[0], rows, counts=counts, rtol=0.1, rng=0)
    assert abs(result.statistic - exact) < 4 * result.design_error + 1e-12


def test_design_error_is_infinite_if_few_tuples_dominate_the_weights():
    x, weights = np.sort(X[:70]), np.random.default_rng(3).lognormal(0, 0.5, 70)
    # The weight of the tuples whose largest value is each row's.
    below = np.ones(70)
    for _ in range(31):
        below = np.append(0, np.cumsum(weights * below)[:-1])
    exact = np.average(x, weights=weights * below)
    kernel = ic.Kernel(lambda *slots: np.max(slots, axis=0), 32, symmetric=True)
    result = ic.ustat(kernel, x, weights=weights, max_evaluations=256, rng=0)
    assert result.design_error == math.inf
    result = ic.ustat(kernel, x, weights=weights, max_evaluations=4000, rtol=0.2, rng=0)
    assert abs(result.statistic - exact) < 4 * result.design_error < math.inf


def test_wrong_symmetric_flag_is_rejected_or_adds_no_bias():
    x = np.sort(X[:60])
    with pytest.raises(ValueError, match="declared symmetric"):
        ic.ustat(ic.Kernel(np.subtract, 2, symmetric=True), x, max_evaluations=2000)
    # Over both orders the mean is 0. Random orders give it this variance for each tuple.
    variance = 2 * x.var(ddof=1)
    for cost, goal in (None, {"max_evaluations": 300}), (0.1, {"efficiency": 1}):
        result = ic.ustat(ic.Kernel(np.subtract, 2, symmetric=True, cost=cost), x, rng=0, **goal)
        assert abs(result.statistic) < 4 * math.sqrt(variance / result.evaluations)


def test_the_sampling_error_holds_when_a_tuple_has_half_of_the_rows():
    kernel = ic.Kernel(lambda *slots: np.sum(slots, axis=0), 8, symmetric=True)
    result = ic.ustat(kernel, X[:16], max_evaluations=2000, atol=0, rng=0)
    assert result.sampling_error == pytest.approx(8 * X[:16].std(ddof=1) / 4, rel=0.05)


def test_design_error_includes_a_discontinuity_between_neighbor_pairs():
    result = budgets.simulate_case(Case("both above 1.5", 2000, 12))
    # One event more or less moves the estimate by a third of the error of random tuples.
    assert result.widths.min() > 1 / 3


def test_result_is_identical_across_workers_and_executors():
    def run(**options):
        return ic.ustat(ic.Kernel(compute_distance, 2, cost=0.01), X, rtol=0.02, **options)

    with ThreadPoolExecutor(2) as pool:
        assert run(rng=0, workers=1) == run(rng=0, workers=3, executor=pool) != run(rng=1)


def test_errors_are_infinite_if_all_sampled_values_are_equal():
    result = ic.ustat(lambda a, b: compute_distance(a, b) < 1e-9, X, max_evaluations=300, rng=0)
    assert (result.design_error, result.sampling_error) == (math.inf, math.inf)
    assert not result.converged


def test_a_built_in_kernel_of_distances_is_stratified_too():
    result = ic.ustat(ic.kernels.distance(), X.reshape(200, 2), max_evaluations=300, rng=0)
    assert result.design.startswith("stratified")
