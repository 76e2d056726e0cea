"""The two-sample test on Dask collections."""

from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from icudo_rs import stats

X, Y = np.random.default_rng(0).normal(size=(2, 4001, 2))


def make_sorted_array(x, chunk_rows=900):
    """Return `x` as a sorted Dask array, so that no partition is a random sample."""
    return da.from_array(x[x[:, 0].argsort()], chunks=(chunk_rows, -1))


@pytest.mark.parametrize("rows", [(4001, 3000), (7, 4001 + 1000)])
@pytest.mark.parametrize("name", ["mmd", "energy"])
def test_the_result_is_that_of_data_in_memory(name, rows):
    x, y = X[: rows[0]], np.r_[Y, -X][: rows[1]] * 1.1
    options = {"statistic": name, "rng": 0} | ({"bandwidth": 2} if name == "mmd" else {})
    complete = stats.two_sample_test(x, y, **options)
    actual = stats.two_sample_test(make_sorted_array(x, 200), make_sorted_array(y), **options)
    assert actual.thinned and actual.parameters.items() > complete.parameters.items()
    null_std = complete.null_distribution.std()
    # The pool stands in for the 7 rows' products with themselves.
    assert abs(actual.statistic - complete.statistic) < (0.2 if rows[0] > 7 else 1) * null_std
    assert actual.null_distribution.std() == pytest.approx(null_std, rel=0.3)


def test_each_partition_is_read_three_times():
    reads = Counter()

    def read(number):
        reads[number] += 1
        return X[1000 * number :][:1000]

    lazy = [da.from_delayed(dask.delayed(read)(n), (1000, 2), float) for n in range(4)]
    actual = stats.two_sample_test(da.concatenate(lazy), Y + 0.2, max_evaluations=10**6, rng=0)
    assert actual.pvalue == 0.001 and actual.evaluations <= 10**6
    assert reads == dict.fromkeys(range(4), 3)


def test_result_is_bit_identical_for_any_worker_count():
    one, two = (
        stats.two_sample_test(make_sorted_array(X), make_sorted_array(Y), rng=0, workers=w)
        for w in (1, 2)
    )
    assert np.array_equal(one.null_distribution, two.null_distribution)


def test_few_rows_get_the_complete_statistic():
    actual = stats.two_sample_test(make_sorted_array(X[:300], 70), Y[:200], rng=0)
    assert not actual.thinned
    assert actual.statistic == pytest.approx(
        stats.mmd_squared(X[:300], Y[:200], scale="standard").statistic
    )


def test_frames_are_read_as_in_memory():
    x, y = (pd.DataFrame(array, columns=["a", "b"], copy=True) for array in (X, Y))
    x.iloc[:1100, 0] = np.nan
    lazy_x, lazy_y = dd.from_pandas(x, 4), dd.from_pandas(y, 3)
    actual = stats.two_sample_test(lazy_x, lazy_y, nan_policy="omit", rng=0)
    assert actual.parameters["rows"] == (2901, 4001)
    with pytest.raises(ValueError, match="nan_policy"):
        stats.two_sample_test(lazy_x, lazy_y)
    with pytest.raises(ValueError, match="columns"):
        stats.two_sample_test(lazy_y, lazy_y.rename(columns={"b": "c"}))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[:1], {}, "y has too few rows"),
        (Y[:, :1], {}, "columns"),
        (Y, {"max_evaluations": 10**4}, "raise it to at least 128,032"),
    ],
)
def test_invalid_input_raises(y, options, message):
    with pytest.raises(ValueError, match=message):
        stats.two_sample_test(make_sorted_array(X), y, **options)
