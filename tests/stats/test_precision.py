"""`precision="single"` keeps its stated bounds, on rows that float32 would spoil."""

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import icudo_rs as ic
from icudo_rs._base.runtime import Runtime
from icudo_rs._methods.tiles.pair_kernel import make_pair_kernel

S = ic.stats
# As docs/distances.md states them.
DISTANCE_BOUND, PRODUCT_BOUND = 8e-4, 2e-5

ILL_CONDITIONED = {
    "plain": lambda z: z,
    "float32": lambda z: (z + 1e4).astype(np.float32),
    "offset": lambda z: z + 1e12,
    "tiny": lambda z: z * 1e-120,
    "huge": lambda z: z * 1e120,
    "rows of all sizes": lambda z: z * np.logspace(-60, 60, len(z))[:, None],
    "columns of all sizes": lambda z: z * np.logspace(-30, 0, z.shape[1]),
    "near twins": lambda z: z[np.arange(len(z)) // 2] + 1e-9 * z,
    "copies": lambda z: z[np.arange(len(z)) % 5],
    "two tight clusters": lambda z: z + 1e6 * (np.arange(len(z)) % 2)[:, None],
    # Equal terms have correlated rounding errors, and many pairs are just above the threshold for
    # recomputation in float64.
    "a line": lambda z: np.repeat(z[:, :1], z.shape[1], axis=1),
}


def compute_float32_matrix(name, x):
    kernel, rows = make_pair_kernel(name, [x]), np.arange(len(x))
    return kernel.to_float32().compute_matrix(rows, rows, Runtime(1, False)) * kernel.value_scale


@pytest.mark.parametrize("shape", [(205, 64), (110, 515), (26, 2**14)])
@pytest.mark.parametrize("case", ILL_CONDITIONED)
def test_each_squared_distance_is_within_the_bound(case, shape):
    x = ILL_CONDITIONED[case](np.random.default_rng(0).normal(size=shape))
    actual, exact = compute_float32_matrix("sqeuclidean", x), cdist(x, x, "sqeuclidean")
    np.testing.assert_allclose(actual, exact, rtol=DISTANCE_BOUND)
    if case == "plain":
        errors = np.abs(actual - exact)[exact > 0] / exact[exact > 0]
        assert 1e-9 < np.median(errors) < 2e-7


@pytest.mark.parametrize("offset", [0, 100])
def test_inner_products_are_accurate_with_an_offset(offset):
    x = np.random.default_rng(0).random((110, 300)) + offset
    actual = (np.cbrt(compute_float32_matrix("polynomial", x)) - 1) * x.shape[1]
    assert np.abs(actual - x @ x.T).max() < PRODUCT_BOUND * np.square(np.ptp(x, axis=0)).sum()


def make_calls(n, p=70):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, n, p))
    y, labels = x + 0.3 + noise, np.arange(n) % 3
    return [
        (S.mmd_squared, (x, y), {}),
        (S.mmd_squared, (x, y), {"kernel": "polynomial"}),
        (S.mmd_squared, (x, y), {"kernel": "laplace", "weights": tuple(rng.random((2, n)))}),
        (S.energy_distance, (x, y), {"counts": (labels, None)}),
        (S.ksd_squared, (y, -y), {"scale": "standard"}),
        (S.hsic, (x, y), {}),
        (S.distance_covariance_squared, (x, y[:, :3]), {}),
        (S.distance_correlation_squared, (x, y), {}),
        (S.mean_distance, (x,), {"metric": "cosine"}),
        (S.mean_distance, (pd.DataFrame(x).assign(kind=labels.astype(str)),), {"scale": "rank"}),
        (S.cluster_scatter, (x, labels), {}),
    ]


@pytest.mark.parametrize("limit", [None, 20_000], ids=["complete", "blocks"])
@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
def test_every_statistic_changes_only_by_rounding(limit):
    for call, samples, options in make_calls(450):
        options = {**options, "max_evaluations": limit, "rng": 0}
        double, single = (call(*samples, precision=p, **options) for p in ("double", "single"))
        assert single.statistic == pytest.approx(double.statistic, rel=1e-5)
        assert single.standard_error == pytest.approx(double.standard_error, rel=1e-4)
        assert single.parameters == {**double.parameters, "precision": "single"}
        assert limit or single.statistic != double.statistic


def test_results_are_bit_identical_across_worker_counts():
    x, y = np.random.default_rng(0).normal(size=(2, 900, 64))
    # Some patches go back to float64, and others do not.
    y[:400:2] += 1e3
    one, three = (S.energy_distance(x, y, precision="single", workers=w) for w in (1, 3))
    assert (one.statistic, one.standard_error) == (three.statistic, three.standard_error)


def test_outlier_does_not_reduce_the_precision_of_other_rows():
    x, y = np.random.default_rng(0).normal(size=(2, 200, 64))
    for call, outlier in [(S.energy_distance, 1e8), (S.mmd_squared, 1e200)]:
        x[0] = outlier
        expected = call(x, y + 0.5).statistic
        assert call(x, y + 0.5, precision="single").statistic == pytest.approx(expected, rel=1e-5)


def test_dask_blocks_keep_the_precision():
    x = dask.array.from_array(np.random.default_rng(0).normal(size=(200, 64)))
    with dask.config.set(scheduler="synchronous"):
        double, single = (S.hsic(x, x**2, precision=p, rng=0) for p in ("double", "single"))
    assert 0 < abs(single.statistic / double.statistic - 1) < 1e-5


def test_narrow_rows_stay_in_double_precision():
    x = np.random.default_rng(0).normal(size=(50, 63))
    result = S.mean_distance(x, precision="single")
    assert result.statistic == S.mean_distance(x).statistic
    assert result.parameters == {"precision": "double"}
    with pytest.raises(ValueError, match="multiplies nothing"):
        S.mean_distance(x, metric="cityblock", precision="single")
    with pytest.raises(ValueError, match="precision must be"):
        S.mmd_squared(x, x, precision="half")
