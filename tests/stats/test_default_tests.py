"""The defaults `scale="auto"` and `bandwidth="auto"`, and tests on wide rows."""

import dask.array as da
import numpy as np
import pytest

from icudo_rs import _core, stats
from icudo_rs._base.runtime import Runtime
from icudo_rs._methods.tiles.pair_kernel import make_pair_kernel
from icudo_rs.stats._permutation import compute_pvalue, divide_bandwidth
from tests import reference_distances as reference_impl


def to_dask(table):
    return da.from_array(table, chunks=(700, -1))


@pytest.mark.parametrize(
    ("convert", "row_count"), [(np.asarray, 200), (to_dask, 200), (to_dask, 2100)]
)
def test_columns_in_mixed_units_are_standardised(convert, row_count):
    x, y = np.random.default_rng(0).normal(size=(2, row_count, 4)) * [2e4, 5e3, 10, 0] + 0.1
    y[:, 2] += 20
    result = stats.two_sample_test(convert(x[x[:, 0].argsort()]), convert(y), rng=0)
    assert result.pvalue == 0.001 and result.parameters["scale"] == "standard"
    deviations = np.r_[x, y][:, :3].std(axis=0)
    width = result.parameters["bandwidth"]
    expected = stats.two_sample_test(x[:, :3] / deviations, y[:, :3] / deviations, bandwidth=width)
    assert result.statistic == pytest.approx(expected.statistic, rel=1e-3)
    assert "scale" not in expected.parameters


def test_independence_test_standardises_columns():
    x, y = np.random.default_rng(0).normal(size=(2, 200, 2))
    y[:, 1] += x[:, 1]
    x, y = x * [1e4, 1], y * [1e4, 1]
    assert stats.independence_test(x, y, rng=0).pvalue == 0.001
    assert stats.independence_test(x, y, scale="none", rng=0).pvalue > 0.01
    assert "scale" not in stats.independence_test(x, y, bandwidth=("auto", 1)).parameters


@pytest.mark.parametrize("name", ["gaussian", "laplace", "imq"])
@pytest.mark.parametrize("column_count", [1, 40])
def test_group_sums_match_brute_force_at_each_bandwidth(name, column_count, simd_level):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(320, column_count)) * rng.choice([0.01, 1], (320, 1))
    order, edges = rng.permutation(320)[:311], np.array([0, 0, 1, 2, 7, 7, 150, 289, 311, 311])
    kernel, memberships = (
        make_pair_kernel(name, [table], 2.0),
        np.repeat(np.eye(9), np.diff(edges), 0),
    )
    with Runtime(1, False) as runtime:
        sums = _core.sum_group_pairs(kernel, order, edges, True, runtime).reshape(9, 9, 3)
        for index, divisor in enumerate([1, 4, 16]):
            gram = reference_impl.compute_gram_matrix(
                name, table[order], table[order], 2.0 / divisor
            )
            expected = memberships.T @ np.triu(gram, 1) @ memberships
            np.testing.assert_allclose(sums[..., index], expected, rtol=1e-9, atol=1e-12)
            values = divide_bandwidth(kernel, divisor).compute_matrix(order, order, runtime)
            np.testing.assert_allclose(values, gram, atol=1e-6)


@pytest.mark.parametrize("decimals", [0, 1, 8])
def test_combined_pvalue_is_valid_whichever_permutation_is_observed(decimals):
    values = np.random.default_rng(0).exponential(size=(3, 100)).round(decimals)
    pvalues = np.sort([compute_pvalue(np.roll(values, k, 1), [1.0] * 3) for k in range(100)])
    assert (pvalues >= np.arange(1, 101) / 100).all()
    assert decimals < 8 or np.array_equal(pvalues, np.arange(1, 101) / 100)


def draw_local_difference(rng, name, row_count):
    x, y = rng.normal(size=(2, row_count, 1 if name == "zeros" else 8))
    count = 30 if name == "zeros" else 16
    y[:count] = 0 if name == "zeros" else rng.normal(size=8) + rng.normal(0, 0.05, (count, 8))
    return x, y


@pytest.mark.parametrize("name", ["zeros", "near-duplicates"])
def test_local_differences_are_detected(name):
    rng = np.random.default_rng(0)
    samples = [draw_local_difference(rng, name, 200) for _ in range(40)]
    auto, median = (
        [stats.two_sample_test(*pair, bandwidth=bandwidth, rng=0) for pair in samples]
        for bandwidth in ("auto", "median")
    )
    powers = [np.mean([result.pvalue <= 0.05 for result in results]) for results in (auto, median)]
    assert powers[0] >= 0.9 > 0.6 > powers[1]
    assert auto[0].parameters == median[0].parameters
    assert auto[0].statistic == pytest.approx(median[0].statistic)


@pytest.mark.parametrize("convert", [np.asarray, to_dask])
def test_local_differences_are_detected_with_landmarks(convert):
    x, y = np.random.default_rng(0).normal(size=(2, 3000, 1))
    # Rounding to halves changes the variance by 2%, which the median bandwidth cannot detect.
    y = np.round(2 * y) / 2
    options = {"max_evaluations": 10**6, "rng": 0}
    assert stats.two_sample_test(x, y, bandwidth="median", **options).pvalue > 0.01
    result = stats.two_sample_test(convert(x), convert(y), **options)
    assert result.pvalue < 0.01 and "landmarks" in result.parameters
    assert result.evaluations <= options["max_evaluations"]


@pytest.mark.parametrize(("row_count", "limit"), [(300, None), (900, None), (4000, 10**6)])
def test_oscillating_dependence_is_detected(row_count, limit):
    x, noise = np.random.default_rng(0).normal(size=(2, row_count))
    y = np.sin(8 * x) + 0.2 * noise
    assert stats.independence_test(x, y, max_evaluations=limit, rng=0).pvalue < 0.01


def test_directions_of_low_variance_are_tested_with_landmarks():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 3000, 48))
    is_minor, rotation = np.arange(48) >= 24, np.linalg.qr(rng.normal(size=(48, 48)))[0]
    transform = rotation / np.arange(1, 49)[:, None]
    options = {"max_evaluations": 250_000, "rng": 0}
    for test, other, convert in [
        (stats.independence_test, y + 0.3 * x * is_minor, np.asarray),
        (stats.two_sample_test, y + 0.08 * is_minor, np.asarray),
        (stats.two_sample_test, y + 0.08 * is_minor, to_dask),
    ]:
        result = test(convert(x @ transform), convert(other @ transform), **options)
        assert result.pvalue < 0.01 and "landmarks" in result.parameters
