"""Somers' D against SciPy, and the coverage of its interval."""

import numpy as np
import pytest
import scipy.stats

from icudo_rs import stats

X, Y = [1, 1, 2, 2, 3, 3], [1, 2, 1, 3, 3, 4]


def test_the_denominator_counts_pairs_that_differ_in_x():
    result = stats.somers_d(X, Y)
    assert result.statistic == pytest.approx(2 / 3)
    assert result.design == "exact (sorting)"
    assert stats.somers_d(Y, X).statistic == pytest.approx(8 / 13)


@pytest.mark.parametrize(("x_levels", "y_levels"), [(2, 2), (2, 20), (20, 2), (5, 7)])
@pytest.mark.parametrize("sign", [1, -1])
def test_tied_data_match_scipy(x_levels, y_levels, sign):
    rng = np.random.default_rng(0)
    x = rng.integers(x_levels, size=300)
    y = sign * (y_levels * (x / x_levels + rng.random(300)) // 2)
    expected = scipy.stats.somersd(x, y)
    assert stats.somers_d(x, y).statistic == pytest.approx(expected.statistic, rel=1e-12)
    row_indices, column_indices = np.indices(expected.table.shape).reshape(2, -1)
    from_table = stats.somers_d(row_indices, column_indices, counts=expected.table.ravel())
    assert from_table.statistic == pytest.approx(expected.statistic, rel=1e-12)


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ([1] * 6, {}),
        ([1] * 5 + [2], {"weights": [1] * 5 + [0]}),
        ([1] * 5 + [np.nan], {"nan_policy": "omit"}),
    ],
)
def test_constant_x_is_rejected(x, options):
    with pytest.raises(ValueError, match="x is constant"):
        stats.somers_d(x, Y, **options)


@pytest.mark.parametrize("options", [{}, {"weights": [1, 2, 3] * 2}, {"influence": True}])
def test_constant_y_gives_zero(options):
    result = stats.somers_d(X, [5] * 6, **options)
    low, high = result.confidence_interval()
    assert result.statistic == 0
    assert -1 < low < 0 < high < 1


@pytest.mark.parametrize(("row_count", "binary_y"), [(30, False), (200, True)])
def test_interval_covers_with_a_rare_binary_x(row_count, binary_y):
    rng, repetitions = np.random.default_rng(0), 400
    covered = []
    while len(covered) < repetitions:
        x, y = rng.random((2, row_count))
        if (x < 0.1).any():
            result = stats.somers_d(x < 0.1, y < 0.1 if binary_y else y, workers=1)
            low, high = result.confidence_interval()
            covered.append(low <= 0 <= high)
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / repetitions)
