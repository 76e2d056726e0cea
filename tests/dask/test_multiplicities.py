"""Weights and counts on Dask collections."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest

import icudo_rs as ic
from tests.dask.test_dask import CALLS, FRAME, ROW_COUNT, assert_agrees, small_blocks  # noqa: F401

RNG = np.random.default_rng(1)
# Both depend on the data, and hold zeros.
TABLE = FRAME.assign(
    weights=1e30 * np.exp(FRAME["x"] / 2) * RNG.integers(0, 3, ROW_COUNT),
    counts=RNG.poisson(np.exp(FRAME["x"] / 2)),
)
SAMPLE_COUNTS = {"vus": 3, "mmd_squared": 2, "energy_distance": 2}


@pytest.mark.parametrize("kind", ["weights", "counts"])
@pytest.mark.parametrize("name", CALLS)
def test_blocks_agree_with_the_in_memory_result(name, kind):
    def call(frame, **options):
        multiplicities = (
            (frame[kind], None, frame[kind])[: SAMPLE_COUNTS[name]]
            if name in SAMPLE_COUNTS
            else frame[kind]
        )
        return CALLS[name](frame, rng=0, **{kind: multiplicities}, **options)

    lazy = dd.from_pandas(TABLE, npartitions=3)
    if kind == "weights" and name.startswith(("hsic", "distance_co")):
        with pytest.raises(ValueError, match="does not take weights"):
            call(lazy)
        return
    blocked, in_memory = call(lazy, efficiency=0.9), call(TABLE)
    assert "random blocks" in blocked.design
    assert blocked.rows == in_memory.rows
    assert_agrees(blocked, in_memory)


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["weights", "counts"])
def test_design_error_is_calibrated_with_skewed_multiplicities(kind):
    x, trials = FRAME["x"].to_numpy(), 40
    multiplicities = np.ceil(np.exp(1.5 * x))
    exact = ic.stats.gini_mean_difference(x, **{kind: multiplicities}).statistic
    lazy = da.from_array(x, ROW_COUNT // 2)
    runs = [
        ic.stats.gini_mean_difference(lazy, **{kind: multiplicities}, rng=s) for s in range(trials)
    ]
    scores = np.array([(run.statistic - exact) / run.design_error for run in runs])
    assert abs(scores.mean()) < 4 / trials**0.5
    assert scores.std() < 1 + 4 / (2 * trials) ** 0.5


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
def test_a_few_heavy_rows_leave_few_degrees_of_freedom():
    x, weights = FRAME["x"].to_numpy()[::3], np.where(np.arange(ROW_COUNT // 3) % 250, 1, 300)
    blocked, in_memory = (
        ic.ustat(lambda a: a, data, weights=weights, rng=0)._degrees_of_freedom[1]
        for data in (da.from_array(x), x)
    )
    assert in_memory - 1 <= blocked <= in_memory < 8


def test_huge_counts_cost_only_the_distinct_rows():
    x, counts = FRAME["x"].to_numpy()[::4], np.full(ROW_COUNT // 4, 10**9)
    actual = ic.stats.gini_mean_difference(x, counts=da.from_array(counts, 500), rng=0)
    assert actual.design.startswith("2 random blocks")
    assert_agrees(actual, ic.stats.gini_mean_difference(x, counts=counts))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": np.arange(ROW_COUNT)}, "clusters needs all rows"),
        ({"serial": True}, "serial needs all rows"),
        ({"influence": True}, "influence needs all rows"),
        ({"weights": -np.ones(ROW_COUNT)}, "weights.* at least 0"),
        ({"weights": np.zeros(ROW_COUNT)}, "weights is positive"),
        ({"weights": np.ones(ROW_COUNT - 1)}, "weights"),
        ({"counts": np.full(ROW_COUNT, 0.5)}, "counts.* whole numbers"),
    ],
)
def test_unsupported_row_options_are_rejected(options, message):
    with pytest.raises(ValueError, match=message):
        ic.stats.gini_mean_difference(da.from_array(FRAME["x"].to_numpy(), 2000), **options)
