"""`ustat`: planning, stopping, limits and the result."""

import dataclasses
import pickle
import time

import numpy as np
import pytest
from scipy import stats

import icudo_rs as ic
from calibration.cases import GINI

X = np.random.default_rng(0).normal(size=50_000)
EXACT, VARIANCE = GINI.exact([X])


def compute_distance(a, b):
    return abs(a - b)


class CountingKernel:
    def __init__(self, function):
        self.function, self.count = function, 0

    def __call__(self, *rows):
        values = self.function(*rows)
        self.count += len(values)
        return values


def assert_near(result, exact):
    """Assert a deviation below 5 design errors, which t(15) exceeds once in 6,000 draws."""
    assert np.all(abs(result.statistic - exact) <= 5 * result.design_error + 1e-12 * abs(exact))


@pytest.mark.parametrize("design", ["auto", "net", "icudo", "random", "cyclic", "bibd", "blocks"])
def test_every_design_reaches_the_goal_and_counts_its_evaluations(design):
    x, counting = X[:2000], CountingKernel(compute_distance)
    exact, variance = GINI.exact([x])
    result = ic.ustat(ic.Kernel(counting, 2), x, design=design, efficiency=0.9, rng=0)
    assert result.converged
    assert result.efficiency >= 0.9
    assert result.design.startswith("net" if design == "auto" else design)
    assert result.evaluations == counting.count == result.history[-1].evaluations
    assert result.sampling_error == pytest.approx(variance**0.5, rel=0.15)
    assert_near(result, exact)


def test_biased_design_is_rejected():
    with pytest.raises(ValueError, match="debias"):
        ic.ustat(compute_distance, X, design=ic.designs.ICUDO(debias=False))


@pytest.mark.parametrize(
    "tolerance", [{"atol": 1e-5}, {"rtol": 1e-5}, {"atol": 1e-5, "rtol": 1e-5}]
)
def test_a_tolerance_replaces_the_efficiency(tolerance):
    result = ic.ustat(compute_distance, X, rng=0, **tolerance)
    max_error = tolerance.get("atol", 0) + tolerance.get("rtol", 0) * result.statistic
    assert result.converged
    assert max_error / 10 < result.design_error <= max_error
    assert_near(result, EXACT)


def test_a_loose_tolerance_takes_a_few_hundred_evaluations():
    result = ic.ustat(compute_distance, X, rtol=0.1, rng=0)
    assert result.converged
    assert result.evaluations < 500
    assert_near(result, EXACT)


@pytest.mark.parametrize("limit", [2, 17, 100, 1000, 5000])
@pytest.mark.parametrize("design", ["auto", "random", "icudo"])
def test_max_evaluations_is_never_exceeded(limit, design):
    counting = CountingKernel(compute_distance)
    with pytest.warns(ic.ConvergenceWarning, match="max_evaluations") as caught:
        result = ic.ustat(ic.Kernel(counting, 2), X, max_evaluations=limit, design=design, rng=0)
    assert caught[0].filename == __file__
    assert not result.converged
    assert result.evaluations == counting.count <= limit
    assert_near(result, EXACT)


def test_max_seconds_stops_sampling(monkeypatch):
    counting, start = CountingKernel(compute_distance), time.perf_counter()
    monkeypatch.setattr(time, "perf_counter", lambda: start + counting.count)
    with pytest.warns(ic.ConvergenceWarning, match="max_seconds"):
        result = ic.ustat(ic.Kernel(counting, 2), X, efficiency=0.9999, max_seconds=3000, rng=0)
    assert 1000 < result.evaluations <= 3500


def test_result_is_independent_of_the_clock_without_max_seconds(monkeypatch):
    before = ic.ustat(compute_distance, X, rng=0)
    monkeypatch.setattr(time, "perf_counter", iter(range(0, 10**12, 10**6)).__next__)
    assert ic.ustat(compute_distance, X, rng=0) == before


def test_efficiency_one_is_exact():
    exact, variance = GINI.exact([X[:1500]])
    result = ic.ustat(compute_distance, X[:1500], efficiency=1)
    assert (result.design, result.design_error, result.efficiency) == ("complete", 0, 1)
    assert result.statistic == pytest.approx(exact, 1e-13)
    assert result.sampling_error == pytest.approx(variance**0.5)


def test_a_few_hundred_rows_are_exact():
    assert ic.ustat(compute_distance, X[:250]).design == "complete"


def test_few_distinct_rows_are_evaluated_once_each():
    x = np.random.default_rng(1).integers(12, size=100_000).astype(float)
    exact, variance = GINI.exact([x])
    result = ic.ustat(compute_distance, x)
    assert result.design == "complete (distinct values)"
    assert result.evaluations < 200
    assert result.statistic == pytest.approx(exact, 1e-13)
    assert result.sampling_error == pytest.approx(variance**0.5)


def test_many_independent_columns_get_a_balanced_design():
    x = np.random.default_rng(1).normal(size=(2000, 64))
    result = ic.ustat(lambda a, b: ((a - b) ** 2).sum(axis=1), x, rng=0)
    assert result.design == "cyclic"
    assert_near(result, 2 * x.var(axis=0, ddof=1).sum())


def test_each_of_several_values_reaches_the_goal():
    result = ic.ustat(lambda a, b: np.column_stack([abs(a - b), (a - b) ** 2 / 2]), X, rng=0)
    assert np.all(result.efficiency >= 0.99)
    assert result.degenerate.tolist() == [False, False]
    assert result.confidence_interval().low.shape == (2,)
    assert_near(result, np.array([EXACT, X.var(ddof=1)]))
    with pytest.raises(TypeError, match="several statistics"):
        float(result)


@pytest.mark.parametrize("grouped", [True, False])
def test_rows_need_not_be_numbers(grouped):
    lengths = np.random.default_rng(1).integers(1, 300, 1500)
    words = np.array(["x" * length for length in lengths], dtype=object)
    kernel = ic.Kernel(lambda a, b: abs(len(a) - len(b)), 2, vectorized=False)
    if grouped:
        kernel = ic.Kernel(lambda a, b: abs(len(a[0]) - len(b[0])), 2, vectorized=False)
    result = ic.ustat(kernel, ic.Sample(words, by=lengths) if grouped else words, rng=0)
    assert result.design == ("net" if grouped else "cyclic")
    assert_near(result, GINI.exact([lengths * 1.0])[0])


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"atol": 0.01}, {"design": "random"}])
@pytest.mark.parametrize("matches", [1, 300, 30_000])
def test_design_error_covers_rare_events(matches, options):
    def has_equal_key(a, b):
        return a[0] == b[0]

    keys = np.arange(100_000.0)
    keys[:matches] = keys[-matches:]
    exact = matches / (100_000 * 99_999 / 2)
    sample = ic.Sample(keys, by=np.random.default_rng(1).random(100_000))
    for seed in range(5):
        assert_near(
            ic.ustat(has_equal_key, sample, max_evaluations=2**18, rng=seed, **options), exact
        )


def test_upper_bound_on_sampling_error_warns():
    with pytest.warns(ic.ConvergenceWarning, match="upper bound"):
        ic.ustat(lambda a, b: abs(a - b) < 5e-5, X, max_evaluations=2**19, rng=0)


@pytest.mark.parametrize("rows", [9, 60, 400])
def test_only_the_symmetric_part_of_a_kernel_has_an_error(rows):
    asymmetric = ic.ustat(
        lambda a, b: np.sin(5 * (a - b)) + compute_distance(a, b) / 100, X[:rows], efficiency=1
    )
    symmetric = ic.ustat(ic.Kernel(compute_distance, 2, symmetric=True), X[:rows], efficiency=1)
    assert asymmetric.sampling_error == pytest.approx(symmetric.sampling_error / 100)


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize("design", ["auto", "net", "random", "cyclic", "icudo", "blocks"])
@pytest.mark.parametrize("columns", [1, 16])
def test_design_error_covers_pairs_of_outliers(design, columns):
    x = np.random.default_rng(1).normal(0.5, size=(20_000, columns))
    x[:3] += 9999
    exact = ((x.sum(axis=0) ** 2).sum() - (x**2).sum()) / (20_000 * 19_999)
    options = {"design": design, "max_evaluations": 2**20, "rng": 0}
    result = ic.ustat(lambda a, b: np.einsum("ij,ij->i", a, b), x, **options)
    assert result.converged or design != "auto"
    assert_near(result, exact)


def test_degenerate_statistic_is_flagged_at_the_default_limit():
    x = np.random.default_rng(1).normal(size=(20_000, 8))
    # This cost makes the default `max_evaluations` 400,000.
    kernel = ic.Kernel(lambda a, b: (a * b).sum(axis=1), 2, cost=1e-4)
    with pytest.warns(ic.ConvergenceWarning, match="degenerate"):
        result = ic.ustat(kernel, x, rng=0)
    assert result.degenerate
    assert 200_000 < result.evaluations <= 400_000
    assert_near(result, ((x.sum(axis=0) ** 2).sum() - (x**2).sum()) / (20_000 * 19_999))
    truth = np.sqrt(2 * 8 / (20_000 * 19_999))
    assert result.sampling_error > 0.7 * truth


def test_an_exact_result_is_flagged_only_if_degenerate():
    assert ic.ustat(np.multiply, X[:400], efficiency=1).degenerate
    assert not ic.ustat(np.multiply, X[:400] + 1, efficiency=1).degenerate


def test_too_few_rows_give_an_infinite_error():
    result = ic.ustat(compute_distance, [1, 4])
    assert (result.statistic, result.sampling_error) == (3, np.inf)
    assert result.confidence_interval() == (-np.inf, np.inf)
    assert result.confidence_interval(target="complete") == (3, 3)


def test_wald_interval_of_a_mean_is_students():
    x = X[:20]
    expected = stats.ttest_1samp(x, 0).confidence_interval(0.9)
    actual = ic.ustat(lambda a: a, x).confidence_interval(0.9, method="wald")
    assert actual == pytest.approx(tuple(expected))


def test_the_result_is_frozen_picklable_and_short():
    result = ic.ustat(compute_distance, X, rng=0)
    assert pickle.loads(pickle.dumps(result)) == result
    assert float(result) == result.statistic
    assert f"{result:.3f}" == f"{result.statistic:.3f}"
    assert result.standard_error**2 == pytest.approx(
        result.design_error**2 + result.sampling_error**2
    )
    assert len(repr(result).splitlines()) <= 6
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.statistic = 0


@pytest.mark.parametrize(
    "option",
    [
        {"efficiency": 0},
        {"efficiency": 99},
        {"atol": -1},
        {"rtol": np.nan},
        {"max_evaluations": 0},
        {"max_seconds": 0},
        {"design": "best"},
        {"nan_policy": "drop"},
    ],
)
def test_error_names_the_invalid_option(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ic.ustat(compute_distance, X, **option)


@pytest.mark.parametrize("option", [{"confidence_level": 95}, {"target": "sample"}])
def test_error_names_the_invalid_interval_option(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ic.ustat(compute_distance, X[:9]).confidence_interval(**option)
