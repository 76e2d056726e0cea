"""Quantiles of any kernel: exact ones against NumPy, and sampled ones against exact ones."""

import itertools
import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import icudo_rs as ic
from icudo_rs._methods.quantiles import enumeration
from tests import reference_quantiles as reference_impl

LEVELS = [0, 0.07, 0.25, 0.3, 0.5, 0.9, 1]
GINI = ic.kernels.gini()


def compute_distance(a, b):
    return abs(a - b)


def evaluate_asymmetric(a, b):
    return a - b**2


def compute_range(a, b, c):
    return np.maximum(np.maximum(a, b), c) - np.minimum(np.minimum(a, b), c)


def compute_expected(function, samples, orders, q):
    rows = [itertools.permutations(x, order) for x, order in zip(samples, orders, strict=True)]
    tuples = np.array([sum(item, ()) for item in itertools.product(*rows)])
    return np.quantile(function(*tuples.T), q, method="averaged_inverted_cdf")


def draw_normal(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize("cost", [1e-7, 1.0])
@pytest.mark.parametrize(
    ("function", "orders", "sizes"),
    [
        (np.exp, [1], [100]),
        (evaluate_asymmetric, [2], [25]),
        (compute_range, [3], [12]),
        (compute_range, [2, 1], [9, 7]),
    ],
)
def test_exact_values_are_numpys(function, orders, sizes, cost, decimals):
    samples = [draw_normal(n, n).round(decimals) for n in sizes]
    kernel = ic.Kernel(function, order=orders, cost=cost)
    result = ic.uquantile(kernel, *samples, q=LEVELS, efficiency=1)
    assert_array_equal(result.statistic, compute_expected(function, samples, orders, LEVELS))
    assert np.all(result.design_error == 0)
    assert np.isinf(result.sampling_error[[0, -1]]).all()


DATA = {
    "normal": draw_normal(400),
    "decimals": draw_normal(400).round(2),
    "mostly zero": draw_normal(400) * (draw_normal(400, 1) > 0.5),
    "every scale": draw_normal(400) * 10.0 ** np.linspace(-100, 100, 400),
    "two lumps": np.arange(400) % 2 + draw_normal(400) * 1e-15,
}


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("margin", [enumeration.compute_margin, lambda *_: 1e-5, lambda *_: 1.0])
def test_multipass_selection_matches_numpy(name, margin, monkeypatch):
    """The windows have the default width, miss the quantile, or exceed the buffer."""
    monkeypatch.setattr(enumeration, "MAX_WINDOW_VALUES", 64)
    monkeypatch.setattr(enumeration, "MIN_PILOT_TUPLES", 2000)
    monkeypatch.setattr(enumeration, "CHUNK_TUPLES", 30_000)
    monkeypatch.setattr(enumeration, "compute_margin", margin)
    x, q = DATA[name], [0.25, 0.5, 0.9]
    result = ic.uquantile(
        ic.Kernel(compute_distance, order=2, symmetric=True), x, q=q, efficiency=1
    )
    i, j = np.triu_indices(len(x), 1)
    values = np.quantile(compute_distance(x[i], x[j]), q, method="averaged_inverted_cdf")
    assert_array_equal(result.statistic, values)


@pytest.mark.parametrize("option", [None, "weights", "counts", "clusters", "serial"])
@pytest.mark.parametrize("cost", [1e-7, 1.0])
def test_enumeration_and_sorting_agree(option, cost):
    x, rng = draw_normal(150).round(2), np.random.default_rng(1)
    options = {option: option == "serial" or rng.integers(1, 15, 150)} if option else {}
    options |= {"q": [0.25, 0.5, 0.8], "efficiency": 1, "influence": True}
    result = ic.uquantile(
        ic.Kernel(compute_distance, order=2, symmetric=True, cost=cost), x, **options
    )
    sorting = ic.uquantile(GINI, x, **options)
    assert (result.design[:8], sorting.design) == ("complete", "exact (sorting)")
    assert_array_equal(result.statistic, sorting.statistic)
    assert_allclose(result.influence, sorting.influence, atol=1e-12)
    assert_allclose(result.covariance, sorting.covariance)
    assert_allclose(result.confidence_interval(), sorting.confidence_interval())


def test_median_interval_matches_order_statistics():
    x = draw_normal(101)
    result = ic.uquantile(lambda a: a, x)
    assert result.statistic == np.median(x)
    assert_allclose(
        result.confidence_interval(), reference_impl.compute_woodruff_interval(x, 0.5, 0.05, 100)
    )
    assert ic.uquantile(lambda a: a, x, q=0.995).confidence_interval().high == np.inf


def test_memory_does_not_grow_with_the_tuples():
    x, kernel = draw_normal(8000), ic.Kernel(compute_distance, order=2, symmetric=True)
    tracemalloc.start()
    result = ic.uquantile(kernel, x, efficiency=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    sorting = ic.uquantile(GINI, x)
    assert result.statistic == sorting.statistic
    assert_allclose(result.standard_error, sorting.standard_error, rtol=0.03)
    # The 32 million values would take 256 MB.
    assert peak < 64e6
    assert result.evaluations < 2.1 * 32e6


def test_expensive_kernel_evaluates_each_tuple_once():
    kernel = ic.Kernel(compute_distance, order=2, symmetric=True, cost=1.0)
    assert ic.uquantile(kernel, draw_normal(40), efficiency=1).evaluations == 780


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize(
    ("x", "options"),
    [
        (draw_normal(5000), {}),
        (draw_normal(5000), {"q": 0.99, "rtol": 0.01}),
        (draw_normal(5000).round(2), {"atol": 0.005}),
        (draw_normal(5000), {"max_evaluations": 500}),
        (draw_normal(5000), {"design": "icudo", "efficiency": 0.8}),
        (
            draw_normal(5000),
            {"design": "random", "atol": 0.02, "weights": np.exp(draw_normal(5000, 1))},
        ),
    ],
)
def test_design_errors_are_calibrated(x, options):
    exact = ic.uquantile(GINI, x, **options | {"design": "auto"}).statistic
    runs = [ic.uquantile(compute_distance, x, rng=seed, **options) for seed in range(24)]
    assert all(0 < run.evaluations <= options.get("max_evaluations", 1e6) for run in runs)
    squares = np.mean([(run.statistic - exact) ** 2 for run in runs])
    # The 0.05% and 99.95% points of χ² with 24 degrees of freedom, over 24.
    assert 0.31 < squares / np.mean([run.design_error**2 for run in runs]) < 2.23


def test_a_million_rows_need_a_tenth_of_the_random_tuples():
    x = draw_normal(10**6)
    result, exact = ic.uquantile(compute_distance, x, rng=0), ic.uquantile(GINI, x)
    assert result.converged
    assert abs(result.statistic - exact.statistic) < 4 * result.design_error
    assert_allclose(result.sampling_error, exact.sampling_error, rtol=0.15)
    cdf = ic.ustat(lambda a, b: abs(a - b) <= exact.statistic, x, rng=0)
    assert result.evaluations < 0.25 / (cdf.sampling_error**2 / 99) / 10


def test_sampled_influence_and_clusters():
    clusters = np.arange(6000) // 60
    x = draw_normal(6000) + draw_normal(100, 1)[clusters]
    options = {"q": [0.3, 0.7], "clusters": clusters, "influence": True}
    result, exact = (
        ic.uquantile(compute_distance, x, rng=0, **options),
        ic.uquantile(GINI, x, **options),
    )
    assert result.design == "net"
    assert_allclose(result.covariance, exact.covariance, rtol=0.2)
    assert np.corrcoef(result.influence[:, 0], exact.influence[:, 0])[0, 1] > 0.9
    assert list(result.to_frame().index) == ["U-quantile at 0.3", "U-quantile at 0.7"]
    assert pickle.loads(pickle.dumps(result)) == result
    low, high = result.confidence_interval(0.999, target="complete")
    assert np.all((low <= exact.statistic) & (exact.statistic <= high))
    assert np.all(high - low < 8 * result.design_error)


@pytest.mark.parametrize(
    "kernel", [lambda a, b: abs(a - b) > 1, lambda a, b: 0 * a * b, lambda a, b: -1.0 * (a + b > 6)]
)
def test_quantile_inside_ties_converges_with_zero_error(kernel):
    result = ic.uquantile(kernel, draw_normal(10**5), q=0.3, rng=0)
    assert (result.statistic, result.standard_error, result.converged) == (0, 0, True)
    assert result.confidence_interval() == (0, 0)
    assert result.evaluations < 10**6


@pytest.mark.parametrize("efficiency", [0.9, 1])
def test_threads_and_executors_give_the_same_bits(efficiency):
    points, kernel = draw_normal(3000).reshape(-1, 2), ic.kernels.distance()
    options = {"rng": 0, "efficiency": efficiency, "weights": np.exp(draw_normal(1500, 1))}
    result = ic.uquantile(kernel, points, workers=1, **options)
    assert result == ic.uquantile(kernel, points, workers=3, **options)
    with ThreadPoolExecutor(2) as pool:
        assert result == ic.uquantile(kernel, points, executor=pool, **options)


def test_reported_min_evaluations_is_sufficient():
    options = {"influence": True, "rng": 0}
    with pytest.raises(ValueError, match="raise it to at least") as caught:
        ic.uquantile(compute_distance, draw_normal(20_000), max_evaluations=40_000, **options)
    min_evaluations = int(str(caught.value).split("least ")[1].replace(",", ""))
    with pytest.warns(ic.ConvergenceWarning):
        result = ic.uquantile(
            compute_distance, draw_normal(20_000), max_evaluations=min_evaluations, **options
        )
    assert result.evaluations <= min_evaluations


@pytest.mark.parametrize("call", [ic.uquantile, ic.ustat])
@pytest.mark.parametrize("design", ["cyclic", "random", "icudo", "net", "bibd"])
@pytest.mark.parametrize("options", [{"influence": True}, {"clusters": np.arange(300) // 5}])
def test_named_design_reports_min_evaluations(call, design, options):
    def run(limit):
        return call(
            compute_distance,
            draw_normal(300),
            design=design,
            max_evaluations=limit,
            rng=0,
            **options,
        )

    with pytest.raises(ValueError, match="raise it to at least") as caught:
        run(50)
    min_evaluations = int(str(caught.value).split("least ")[1].split(", ")[0].replace(",", ""))
    with pytest.raises(ValueError, match=f"at least {min_evaluations:,}"):
        run(min_evaluations - 1)
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        assert run(min_evaluations).evaluations <= min_evaluations


@pytest.mark.parametrize("design", ["auto", "cyclic"])
def test_few_tuples_give_nonzero_errors(design):
    """The rows' influence takes all but these few of the evaluations."""
    options = {"influence": True, "design": design, "rng": 0}
    for limit in range(45_716, 45_726):
        with pytest.warns(ic.ConvergenceWarning):
            result = ic.uquantile(
                compute_distance, draw_normal(10_000), max_evaluations=limit, **options
            )
        assert result.design_error > 0 and result.sampling_error > 0


def test_median_difference_interval_widens_only_for_discrete_data():
    def compute_widths(x):
        a, b = (ic.uquantile(lambda v: v, item) for item in x)
        result = ic.compare(a, b, paired=False)
        return np.ptp(result.confidence_interval()), np.ptp(
            result.confidence_interval(method="wald")
        )

    # Random spacings made the interval a seventh longer than Wald's, with 97.5% coverage.
    auto, wald = np.mean([compute_widths(x) for x in draw_normal((100, 2, 100))], axis=0)
    assert wald <= auto < 1.05 * wald
    auto, wald = compute_widths(draw_normal((2, 100)).round(1))
    assert auto > wald + 0.1


def stack_pair(a, b):
    return np.c_[a, b]


@pytest.mark.parametrize(
    ("kernel", "x", "options", "error", "message"),
    [
        (compute_distance, [1, 2], {"q": 90}, ValueError, "q must be from 0 to 1, not 90"),
        (compute_distance, [1, 2], {"q": [0.5, -0.1]}, ValueError, "q must be from 0 to 1"),
        (compute_distance, [1, 2], {"q": np.nan}, ValueError, "q "),
        (compute_distance, [1, 2], {"q": "half"}, TypeError, "q "),
        (compute_distance, [1, 2], {"q": []}, ValueError, "q must hold"),
        (compute_distance, [1, 2], {"q": np.eye(2)}, TypeError, "q "),
        (compute_distance, [1], {}, ValueError, "too few rows"),
        (GINI, ["a", "b"], {}, TypeError, "not text"),
        (compute_distance, draw_normal(10**5), {"q": 1}, ValueError, "no sample can find"),
        (stack_pair, draw_normal(9), {}, ValueError, "one value for each tuple"),
        (stack_pair, draw_normal(900), {"max_evaluations": 99}, ValueError, "one value for each"),
        (lambda a, b: np.where(a > 2, np.nan, b), [1, 2, 3], {}, ValueError, "not finite on rows"),
        (compute_distance, da.arange(9), {}, ValueError, "does not take Dask"),
    ],
)
def test_invalid_arguments_are_rejected(kernel, x, options, error, message):
    with pytest.raises(error, match=message):
        ic.uquantile(kernel, x, **options)
