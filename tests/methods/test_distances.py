"""The exact distance statistics, against full distance matrices and other libraries."""

import subprocess
import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import pairwise

import icudo_rs as ic
from icudo_rs import stats
from icudo_rs._base.runtime import Runtime
from icudo_rs._methods.tiles.pair_kernel import make_pair_kernel
from icudo_rs._methods.tiles.pair_statistics import Dependence
from tests import reference_distances as reference_impl

METRICS = ["euclidean", "sqeuclidean", "cityblock", "cosine"]
# Both sides of a strip (12), a panel (24), a tile (144), a job (864), the switch to matrix
# products (7 columns) and the columns at which tiles and jobs shrink.
SHAPES = [
    *[(n, 2) for n in (4, 11, 12, 13, 23, 24, 25, 143, 144, 145, 863, 864, 865)],
    *[(50, p) for p in (1, 6, 7, 8, 2600)],
    (863, 32),
    (865, 32),
    (150, 400),
]


def approx(value):
    return pytest.approx(value, rel=1e-10, abs=1e-14)


def make_points(n, p, seed=0, shift=0.0):
    """Return (n, p) points with tied values and some duplicate rows."""
    rng = np.random.default_rng([seed, n, p])
    x = np.round(rng.normal(shift, 1, (n, p)), 1) + 0.05
    x[rng.integers(n, size=n // 8)] = x[0]
    return x


def make_related(x, p=3):
    return make_points(len(x), p, 1) + reference_impl.to_matrix(x)[:, :1] ** 2


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_statistics_at_tile_size_boundaries(n, p, simd_level):
    x, y, z = make_points(n, p), make_points(n + 1, p, 1, 0.5), make_related(make_points(n, p))
    width, labels = p**0.5, np.arange(n) % 3 // 2
    assert stats.mean_distance(x).statistic == approx(pdist(x).mean())
    assert stats.cluster_scatter(x, labels).statistic == approx(
        reference_impl.compute_cluster_scatter(x, labels)
    )
    actual = stats.mmd_squared(x, y, bandwidth=width)
    assert actual.statistic == approx(reference_impl.compute_mmd(x, y, "gaussian", width))
    assert (actual.design_error, actual.efficiency, actual.converged) == (0, 1, True)
    expected = reference_impl.compute_distance_covariance(x, z) / np.sqrt(
        reference_impl.compute_distance_covariance(x, x)
        * reference_impl.compute_distance_covariance(z, z)
    )
    assert stats.distance_correlation_squared(x, z).statistic == approx(expected)


@pytest.mark.parametrize("p", [1, 3, 20])
@pytest.mark.parametrize("metric", METRICS)
def test_metrics_match_scipy(metric, p, simd_level):
    x, labels = make_points(201, p), np.array(["a", "b", "c"])[np.arange(201) ** 2 % 5 % 3]
    expected, within = (
        pdist(x, metric).mean(),
        reference_impl.compute_cluster_scatter(x, labels, metric),
    )
    assert stats.mean_distance(x, metric=metric).statistic == approx(expected)
    assert ic.complete(ic.kernels.distance(metric), x) == approx(expected)
    assert ic.complete(ic.kernels.distance(metric), x, distinct=False) == approx(
        expected * 200 / 201
    )
    assert stats.cluster_scatter(x, labels, metric=metric).statistic == approx(within)
    assert ic.complete(ic.kernels.cluster_scatter(metric), ic.Sample(x, labels)) == approx(within)


def test_the_built_in_kernels_run_on_tiles():
    x = make_points(100, 3)
    assert "tiles" in ic.ustat(ic.kernels.distance(), x).design
    assert "tiles" in ic.ustat(ic.kernels.cluster_scatter(), ic.Sample(x, x[:, 0] > 0)).design


@pytest.mark.parametrize("p", [1, 3, 20])
@pytest.mark.parametrize("kernel", ["gaussian", "laplace", "imq", "polynomial"])
def test_kernels_match_their_definitions(kernel, p, simd_level):
    x, y, z = make_points(60, p), make_points(201, p, 1, 0.5), make_related(make_points(60, p))

    def get_bandwidth(*samples):
        return None if kernel == "polynomial" else reference_impl.compute_median_distance(*samples)

    actual = stats.mmd_squared(x, y, kernel=kernel)
    assert actual.statistic == approx(reference_impl.compute_mmd(x, y, kernel, get_bandwidth(x, y)))
    assert actual.parameters == approx(
        {} if kernel == "polynomial" else {"bandwidth": get_bandwidth(x, y)}
    )
    a, b = (
        reference_impl.compute_gram_matrix(kernel, x, x, get_bandwidth(x)),
        reference_impl.compute_gram_matrix("imq", z, z, 2.0),
    )
    actual = stats.hsic(x, z, kernel=(kernel, "imq"), bandwidth=("median", 2))
    assert actual.statistic == approx(reference_impl.compute_hsic(a, b))
    assert actual.parameters["bandwidth"] == (get_bandwidth(x) and approx(get_bandwidth(x)), 2)
    if kernel in ("gaussian", "imq"):
        expected = reference_impl.compute_ksd(y, -(y**3), kernel, get_bandwidth(y))
        assert stats.ksd_squared(y, -(y**3), kernel=kernel).statistic == approx(expected)


def test_mmd_matches_scikit_learns_kernels():
    x, y = make_points(90, 9), make_points(70, 9, 1, 0.3)
    for options, matrix in [
        ({"bandwidth": 2}, partial(pairwise.rbf_kernel, gamma=1 / 8)),
        ({"kernel": "polynomial"}, pairwise.polynomial_kernel),
    ]:
        expected = (
            reference_impl.compute_pair_mean(matrix(x))
            + reference_impl.compute_pair_mean(matrix(y))
            - 2 * matrix(x, y).mean()
        )
        assert stats.mmd_squared(x, y, **options).statistic == approx(expected)


def test_distance_statistics_match_dcor(dcor):
    for p, q in [(1, 2), (4, 4), (20, 1)]:
        x = make_points(300, p)
        y = make_points(211, p, 1, 0.5)
        z = make_related(make_points(300, p), q)
        expected = dcor.energy_distance(x, y, estimation_stat="u_statistic")
        assert stats.energy_distance(x, y).statistic == approx(expected)
        expected = dcor.u_distance_covariance_sqr(x, z)
        assert stats.distance_covariance_squared(x, z).statistic == approx(expected)
        expected = dcor.u_distance_correlation_sqr(x, z)
        assert stats.distance_correlation_squared(x, z).statistic == approx(expected)


@pytest.mark.parametrize("kernel", ["gaussian", "imq"])
def test_the_stein_kernel_has_mean_zero_under_its_own_density(kernel):
    x = np.random.default_rng(0).normal(0, 2, (3000, 3))
    right, wrong = (stats.ksd_squared(x, -x / v, kernel=kernel, bandwidth=2) for v in (4, 3))
    assert right.degenerate
    assert abs(right.statistic) < 4 * right.standard_error
    assert wrong.statistic > 20 * right.standard_error


def list_statistics(x, y, z):
    """Return each statistic with its samples, as tuples of aligned arrays."""
    labels = np.arange(len(x)) % 3 // 2
    return [
        (stats.mean_distance, [(x,)]),
        (stats.cluster_scatter, [(x, labels)]),
        (partial(stats.mmd_squared, bandwidth=2), [(x,), (y,)]),
        (stats.energy_distance, [(x,), (y,)]),
        (partial(stats.hsic, bandwidth=2), [(x, z)]),
        (stats.distance_covariance_squared, [(x, z)]),
        (partial(stats.ksd_squared, bandwidth=2), [(x, 3 - x)]),
        (stats.distance_correlation_squared, [(x, z)]),
    ]


def call(function, samples, **options):
    return function(*(array for arrays in samples for array in arrays), **options)


@pytest.mark.parametrize("index", range(7))
def test_the_sampling_error_is_the_jackknife(index):
    x = make_points(70, 2)
    function, samples = list_statistics(
        x, make_points(45, 2, 1, 2.0), make_related(x) + 3 * x[:, :1]
    )[index]
    result = call(function, samples)
    variance = reference_impl.compute_jackknife_variance(
        lambda *arrays: function(*arrays).statistic, *samples
    )
    assert result.sampling_error**2 == pytest.approx(variance, rel=1e-9)


def test_the_error_of_the_correlation_is_the_delta_method():
    x = make_points(40, 2)
    z = make_related(x)
    xy, xx, yy = (
        reference_impl.compute_distance_covariance(x, z),
        reference_impl.compute_distance_covariance(x, x),
        reference_impl.compute_distance_covariance(z, z),
    )

    def linearize(x, z):
        arrays = (
            reference_impl.compute_distance_covariance(x, z) / xy
            - reference_impl.compute_distance_covariance(x, x) / (2 * xx)
            - reference_impl.compute_distance_covariance(z, z) / (2 * yy)
        )
        return arrays * xy / np.sqrt(xx * yy)

    actual = stats.distance_correlation_squared(x, z).sampling_error
    assert actual**2 == pytest.approx(
        reference_impl.compute_jackknife_variance(linearize, (x, z)), rel=1e-9
    )


@pytest.mark.parametrize("index", range(8))
def test_repeated_rows_are_evaluated_once(index, monkeypatch):
    rng = np.random.default_rng(0)
    # Enough rows that looking for repeats pays even with the widest vectors.
    x, y = (rng.integers(0, top, (n, 2)).astype(float) for top, n in [(5, 6000), (6, 3000)])
    function, samples = list_statistics(x, y, x[:, :1] + rng.integers(0, 2, (6000, 2)))[index]
    actual = call(function, samples)
    monkeypatch.setattr("icudo_rs._methods.tiles.estimator._deduplicate_samples", lambda *_: None)
    expected = call(function, samples)
    assert actual.evaluations < 6000 < 10**6 < expected.evaluations
    assert actual.statistic == approx(expected.statistic)
    assert actual.sampling_error == pytest.approx(expected.sampling_error, rel=1e-8)


@pytest.mark.parametrize("index", range(8))
def test_named_designs_estimate_the_same_statistic(index):
    x = make_points(40, 2)
    function, samples = list_statistics(x, make_points(30, 2, 1, 1.0), make_related(x))[index]
    exact = call(function, samples)
    atol = exact.sampling_error / 10
    actual = call(function, samples, design="net", atol=atol, rng=0)
    assert abs(actual.statistic - exact.statistic) < 4 * actual.design_error <= 4 * atol


@pytest.mark.parametrize("p", [3, 40])
@pytest.mark.parametrize("index", range(8))
def test_invariance_to_float32_offset_and_workers(index, p):
    # Sixty-fourths stay exact beside an offset of 10⁹, and in float32.
    x, y = (np.round(64 * make_points(900, p, seed, seed / 2)) / 64 for seed in (0, 1))
    function, samples = list_statistics(x, y, np.round(64 * make_related(x)) / 64)[index]
    expected = call(function, samples, workers=1)
    assert call(function, samples, workers=3) == expected
    single = [[array.astype(np.float32) for array in arrays] for arrays in samples]
    assert call(function, single) == expected
    shifted = call(function, [(arrays[0] + 1e9, *arrays[1:]) for arrays in samples])
    assert shifted.statistic == pytest.approx(expected.statistic, rel=1e-13)
    assert shifted.sampling_error == pytest.approx(expected.sampling_error, rel=1e-11)


def test_accuracy_with_distant_clusters():
    x, y = make_points(80, 30), make_points(90, 30, 1, 0.5)
    x[::2] += 1e8
    y[::3] += 1e8
    actual = stats.mmd_squared(x, y, kernel="laplace", bandwidth=5).statistic
    assert actual == approx(reference_impl.compute_mmd(x, y, "laplace", 5))


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_scale_equivariance(unit):
    x, y, z = make_points(50, 8), make_points(40, 8, 1, 1.0), make_related(make_points(50, 8))
    for function, other, power in [
        (stats.mmd_squared, y, 0),
        (stats.energy_distance, y, 1),
        (stats.hsic, z, 0),
        (stats.distance_covariance_squared, z, 2),
        (stats.distance_correlation_squared, z, 0),
    ]:
        actual, expected = function(x * unit, other * unit), function(x, other)
        assert actual.statistic / unit**power == approx(expected.statistic)
        assert actual.sampling_error / unit**power == approx(expected.sampling_error)


@pytest.mark.parametrize("index", range(8))
def test_float32_is_not_copied(index):
    x, y, z = np.random.default_rng(0).standard_normal((3, 150, 4000), dtype=np.float32)
    function, samples = list_statistics(x, y, z)[index]
    tracemalloc.start()
    call(function, samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes


@pytest.mark.parametrize("n", [300, 1024, 1025, 20_000])
def test_the_median_ignores_the_order_of_the_rows(n):
    x, y, rng = make_points(n, 8), make_points(n, 8, 1, 3.0), np.random.default_rng(0)

    def compute_bandwidth(x, y):
        return stats.mmd_squared(x, y, atol=1, rng=0).parameters["bandwidth"]

    actual = compute_bandwidth(x, y)
    assert actual == compute_bandwidth(rng.permutation(y), x[x[:, 0].argsort()])
    if n <= 1024:
        assert actual == approx(reference_impl.compute_median_distance(x, y))


def test_subsample_median_bandwidth_is_near_population_median():
    x, y = np.random.default_rng(0).normal(size=(2, 50_000))
    actual = stats.mmd_squared(np.sort(x), np.sort(y), atol=1, rng=0).parameters["bandwidth"]
    # The median of |X − X′| from 1,024 rows has a relative standard error of 2.5%.
    assert actual == pytest.approx(0.6745 * 2**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("x", "y", "bandwidth"),
    [
        ([0] * 5, [0, 0, 0, 1, 1], 1),
        ([0] * 5, [0, 0, 0, 0.25, 0.25], 0.25),
        ([7] * 50_000, [7] * 50_000 + [7.25, 7.5, 6], 0.5),
        ([7] * 5, [7] * 5, 1),
    ],
)
def test_a_median_of_zero_falls_back(x, y, bandwidth):
    result = stats.mmd_squared(x, y)
    assert result.parameters["bandwidth"] == bandwidth
    assert f"{bandwidth:g}" in repr(result).split("bandwidth")[1]
    if len(x) == 5:
        assert result.statistic == approx(reference_impl.compute_mmd(x, y, "gaussian", bandwidth))


def test_known_values():
    large = np.array([0, 1, 3, 7]) * 10**9
    for x in (large, np.c_[large, large]):
        assert stats.distance_correlation_squared(x, x).statistic == approx(1)
    for p in (1, 2, 9):
        direction = np.eye(p)[:1]
        assert stats.mean_distance(1e9 + np.c_[[0, 1, 3]] * direction).statistic == 2
        assert (
            stats.energy_distance(np.c_[[0, 2]] * direction, np.c_[[1, 3]] * direction).statistic
            == -1
        )


@pytest.mark.parametrize("p", [1, 2, 9])
def test_constant_data_give_zero(p):
    constant, x = np.full((30, p), 0.1), make_points(30, 2)
    for result in [
        stats.mean_distance(constant),
        stats.cluster_scatter(constant, np.arange(30) % 2),
        stats.cluster_scatter(x, np.arange(30)),
        stats.mmd_squared(constant, constant),
        stats.energy_distance(constant, constant),
        stats.hsic(constant, x),
        stats.distance_covariance_squared(constant, x),
        stats.distance_correlation_squared(x, constant),
    ]:
        assert (result.statistic, result.standard_error) == (0, 0)


@pytest.mark.parametrize("n", [30, 1000])
@pytest.mark.parametrize("options", [{}, {"design": "random", "max_evaluations": 2**14}])
def test_rounding_error_is_not_counted_as_distance_variance(n, options):
    x = np.full((n, 2), 0.1)
    x[3] = 0.7
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        for y in (x, make_points(n, 2)):
            assert stats.distance_correlation_squared(x, y, **options, rng=0).statistic == 0


@pytest.mark.parametrize(
    "function",
    [
        stats.energy_distance,
        stats.distance_covariance_squared,
        stats.distance_correlation_squared,
        partial(stats.two_sample_test, statistic="energy", scale="none", rng=0),
        partial(stats.independence_test, statistic="dcov", scale="none", rng=0),
    ],
)
def test_fill_value_gives_accurate_result_or_raises(function):
    x = make_points(60, 2)
    y = x + 3 + make_points(60, 2, 1)

    def compute_with_fill(value):
        return function(y, np.r_[[[value, 0]], x[1:]])

    # A single outlier's distance cancels, so only its direction matters.
    actual = compute_with_fill(1e10)
    assert actual.statistic == pytest.approx(compute_with_fill(1e6).statistic, rel=1e-5)
    assert getattr(actual, "pvalue", 0.001) == 0.001
    for value in (1e15, 1e20, sys.float_info.max):
        with pytest.raises(ValueError, match=r"y has a row so far.*fill value"):
            compute_with_fill(value)


def test_several_large_rows_are_accepted():
    x, y = make_points(60, 2) * 1e-20, make_points(60, 2, 1) * 1e-20
    x[:5] = make_points(5, 2)
    assert stats.energy_distance(x, y).statistic == approx(
        reference_impl.compute_energy_distance(x, y)
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_many_equal_rows_need_little_memory():
    script = (
        "import numpy as np, icudo_rs as ic\n"
        "print(ic.stats.mmd_squared(np.zeros(100_000), np.ones(100_000), bandwidth=1).statistic)\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    value, kilobytes = subprocess.check_output([sys.executable, "-c", script]).split()
    assert float(value) == pytest.approx(0.786938680575, abs=1e-12)
    assert int(kilobytes) < 200_000


X = make_points(6, 2)


@pytest.mark.parametrize(
    ("function", "arguments", "options", "message"),
    [
        (stats.mmd_squared, (X, X[:1]), {}, "y has too few rows"),
        (stats.mmd_squared, (X[:0], X), {}, "x"),
        (stats.mmd_squared, (X, X[:, 0]), {}, "same number of columns"),
        (stats.mmd_squared, (X, X), {"kernel": "rbf"}, "kernel must be.*gaussian"),
        (stats.mmd_squared, (X, X), {"bandwidth": 0}, "bandwidth"),
        (stats.mmd_squared, (X, X), {"bandwidth": "mean"}, "bandwidth must be 'median'"),
        (stats.mmd_squared, (X, X), {"kernel": "polynomial", "bandwidth": 1}, "no bandwidth"),
        (stats.mmd_squared, (X * 1e200, X), {"kernel": "polynomial"}, "overflow; rescale"),
        (stats.energy_distance, (X, X * np.nan), {}, "y has a missing value in every row"),
        (stats.hsic, (X[:3], X[:3]), {}, "x and y have too few rows"),
        (stats.hsic, (X, X), {"bandwidth": (1, 2, 3)}, "bandwidth must be one value or a pair"),
        (stats.distance_covariance_squared, (X, X[:5]), {}, "x.*6.*y.*5"),
        (stats.ksd_squared, (X, X[:, 0]), {}, "score has 1"),
        (stats.ksd_squared, (X, X), {"kernel": "laplace"}, "kernel must be"),
        (stats.mean_distance, (X * 0,), {"metric": "cosine"}, "row of zeros"),
        (stats.mean_distance, (X,), {"metric": "manhattan"}, "metric must be"),
    ],
)
def test_invalid_input_error_messages(function, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments, **options)


@pytest.mark.parametrize("gradient", [[2.0], [1.0, -0.3, -0.2]])
def test_second_order_inflation_matches_definition(gradient, simd_level):
    n, x = 45, make_points(45, 3)
    tables = x, make_related(x)

    def u_center(matrix):
        matrix = matrix * (1 - np.eye(n))
        sums = matrix.sum(axis=0) / (n - 2)
        return (matrix - sums - sums[:, None] + sums.sum() / (n - 1)) * (1 - np.eye(n))

    a, b = (u_center(squareform(pdist(table))) for table in tables)
    terms = list(zip(gradient, [a, a, b], [b, a, b], strict=False))
    direct = sum(slope * p * q for slope, p, q in terms)
    indirect = sum(slope * (p @ q + q @ p) for slope, p, q in terms) / (n - 2)
    expected = np.square(u_center(direct - indirect)).sum() / np.square(u_center(direct)).sum()
    pairwise = Dependence(*(make_pair_kernel("euclidean", [t]) for t in tables), len(gradient) > 1)
    assert pairwise.estimate_inflation(np.array(gradient), Runtime()) == approx(expected)


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1e170, 1e300])
def test_sampled_distances_neither_overflow_nor_underflow(scale):
    x = np.random.default_rng(0).normal(size=(300, 3))
    sampled = partial(ic.stats.mean_distance, design="net", rtol=0.1, rng=0)
    expected = sampled(x, metric="cosine").statistic
    assert sampled(x * scale, metric="cosine").statistic == pytest.approx(expected, rel=0.05)
    with pytest.raises(ValueError, match="rescale the data"):
        sampled(x * scale)
