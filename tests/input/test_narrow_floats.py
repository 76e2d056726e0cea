"""The floats of ml_dtypes work wherever float16 does."""

import dask.array as da
import ml_dtypes
import numpy as np
import pandas as pd
import pytest

import icudo_rs as ic

FLOATS = [getattr(ml_dtypes, n) for n in dir(ml_dtypes) if n.startswith(("bfloat", "float"))]
BFLOAT = ml_dtypes.bfloat16


def test_known_value():
    assert ic.stats.roc_auc([0, 0, 1, 1], np.array([1, 3, 2, 4], BFLOAT)).statistic == 0.75


@pytest.mark.parametrize("dtype", FLOATS)
def test_every_container(dtype):
    x = np.array([1, 2, 4], dtype)
    for form in (
        x,
        list(x),
        list(x[:, None]),
        [[entry] for entry in x],
        [x[0], 2, 4.0],
        pd.Series(x),
        pd.DataFrame({"a": x, "b": np.ones(3, dtype)}),
        np.rec.fromarrays([x]),
        np.ma.array(x),
    ):
        assert ic.stats.mean_distance(form).statistic == pytest.approx(2)


@pytest.mark.parametrize("dtype", [BFLOAT, ml_dtypes.float8_e5m2])
def test_missing_and_infinite_values(dtype):
    x = np.array([1, np.nan, 3, np.inf], dtype)
    for form in x, list(x), da.from_array(x, chunks=2):
        assert ic.stats.kendall_tau(form, range(4), nan_policy="omit").statistic == 1
        with pytest.raises(ValueError, match="infinite"):
            ic.stats.gini_mean_difference(form, nan_policy="omit")


@pytest.mark.parametrize("vectorized", [True, False])
def test_kernel_may_return_bfloat16(vectorized):
    kernel = ic.Kernel(lambda a, b: abs(a - b).astype(BFLOAT), 2, vectorized=vectorized)
    assert ic.complete(kernel, [1, 2, 4]) == 2


def test_numeric_option_accepts_bfloat16():
    x, y = [0, 1, 3], [1, 2, 5]
    results = [ic.stats.mmd_squared(x, y, bandwidth=bandwidth) for bandwidth in (BFLOAT(0.5), 0.5)]
    assert results[0].statistic == results[1].statistic
