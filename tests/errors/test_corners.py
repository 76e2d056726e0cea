"""Intervals of rank statistics that depend on the few rows in which two rare values coincide."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import icudo_rs as ic
from calibration import intervals
from icudo_rs import kernels, stats

ROWS = np.arange(200)
# They are disjoint, though independent flags would coincide in about one row.
X, Y = ROWS % 10 == 0, ROWS % 20 == 3
# Rare values at both ends, which are disjoint too.
UP, DOWN = X * 1 - (ROWS % 10 == 1), Y * 1 - (ROWS % 20 == 4)
CALLS = {
    "tau-b": lambda x, y, **k: stats.kendall_tau(x, y, **k),
    "tau-a": lambda x, y, **k: stats.kendall_tau(x, y, variant="a", **k),
    "somers": lambda x, y, **k: stats.somers_d(x, y, **k),
    "built-in": lambda x, y, **k: ic.ustat(kernels.kendall(), np.c_[x, y] * 1.0, **k),
    "AUC": lambda x, y, **k: stats.roc_auc(x > 0, y, **k),
    "concordance": lambda x, y, **k: stats.concordance_index(x <= 0, event=x > 0, risk=y, **k),
}
parametrize_calls = pytest.mark.parametrize("name", CALLS)


def get_null_value(name):
    return 0.5 if name in ("AUC", "concordance") else 0.0


@pytest.mark.parametrize("name", [name for name in intervals.CASES if "flags" in name])
def test_rare_flags_are_covered(name):
    assert intervals.meets_coverage_target(
        intervals.CASES[name], intervals.simulate_coverage(name, 1500).auto, 1500
    )


@parametrize_calls
@pytest.mark.parametrize(
    "options",
    [{}, {"influence": True}, {"weights": 1 + ROWS % 3}, {"clusters": ROWS // 4}, {"serial": True}],
    ids=lambda options: next(iter(options), "default"),
)
def test_disjoint_flags_do_not_reject_independence(name, options):
    result = CALLS[name](X, Y, **options)
    assert result.confidence_interval(method="wald").high < get_null_value(name)
    assert result.confidence_interval(0.9).high > get_null_value(name)
    assert result.confidence_interval(target="complete") == (result.statistic,) * 2


@parametrize_calls
def test_overlapping_flags_reject_independence(name):
    assert CALLS[name](X, Y | (ROWS % 20 == 0)).confidence_interval(0.99).low > get_null_value(name)


@pytest.mark.filterwarnings("ignore:.*is degenerate here")
@parametrize_calls
@pytest.mark.parametrize("columns", [(X, Y), (X, ~Y), (UP, DOWN)], ids=["up", "down", "both"])
def test_the_test_and_other_results_agree_with_the_interval(name, columns):
    result = CALLS[name](*columns)
    bounds = np.array(result.confidence_interval(0.9))
    for end, side in zip(bounds, ["greater", "less"], strict=True):
        assert result.test(end).pvalue == pytest.approx(0.1)
        assert result.test(end, alternative=side).pvalue == pytest.approx(0.05)
    mapped = result.combine(lambda v: 1 - 3 * v[0])
    assert_allclose(mapped.confidence_interval(0.9), 1 - 3 * bounds[::-1])
    mirrored = CALLS[name](columns[0], -1 * columns[1]).confidence_interval(0.9)
    assert_allclose(mirrored, 2 * get_null_value(name) - bounds[::-1])


@parametrize_calls
def test_counts_and_influence_leave_the_interval_unchanged(name):
    counts = 1 + ROWS % 3
    expected = CALLS[name](X.repeat(counts), Y.repeat(counts)).confidence_interval()
    assert_allclose(CALLS[name](X, Y, counts=counts).confidence_interval(), expected)
    with_influence = CALLS[name](X.repeat(counts), Y.repeat(counts), influence=True)
    assert_allclose(with_influence.confidence_interval(), expected)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_matrix_has_the_intervals_of_its_pairs(missing):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(7, 300))
    table = np.c_[z[0] > 1.3, z[1] < 1.3, z[2].clip(1), np.trunc(z[3] / 1.5), z[4].round(), z[5:].T]
    table[:, 1:6][rng.random((300, 5)) < missing] = np.nan
    result = np.array(stats.correlation_matrix(table, nan_policy="omit").confidence_interval())
    for i, j in np.ndindex(7, 7):
        single = stats.kendall_tau(table[:, i], table[:, j], nan_policy="omit")
        assert_allclose(result[:, i, j], single.confidence_interval(), 1e-7)


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize("name", ["tau-b", "AUC"])
def test_dask_interval_allows_for_rare_flags(name):
    x, y = np.arange(4000) % 40 == 0, np.arange(4000) % 100 == 3
    in_memory = CALLS[name](x, y).confidence_interval()
    result = CALLS[name](da.from_array(x, 1000), da.from_array(y, 1000), rng=0)
    assert result.confidence_interval().high > get_null_value(
        name
    ) and in_memory.high > get_null_value(name)
