"""Results in different units are not subtracted, and each hint makes them comparable."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest

import icudo_rs as ic
from icudo_rs import stats

RNG = np.random.default_rng(0)
REAL, NOISE = RNG.normal(size=(2, 60, 2))
NEAR, FAR = NOISE + 0.5, 5 * NOISE + 1
LABELS = np.arange(60) % 3

KERNEL_CALLS = {
    "mmd": lambda y, x=REAL, **options: stats.mmd_squared(x, y, **options),
    "hsic": lambda y, x=REAL, **options: stats.hsic(x, y, **options),
    "ksd": lambda y, x=REAL, **options: stats.ksd_squared(y, -y, **options),
}
CALLS = KERNEL_CALLS | {
    "energy": lambda y, x=REAL, **options: stats.energy_distance(x, y, **options),
    "dcov": lambda y, x=REAL, **options: stats.distance_covariance_squared(x, y, **options),
    "distance": lambda y, x=REAL, **options: stats.mean_distance(y, **options),
    "scatter": lambda y, x=REAL, **options: stats.cluster_scatter(y, LABELS, **options),
}


def assert_comparable(a, b):
    difference = ic.joint(a, b, paired=False).combine(lambda v: v[0] - v[1])
    for result in ic.compare(a, b, paired=False), difference:
        assert result.statistic == pytest.approx(a.statistic - b.statistic)


def assert_rejected(a, b, setting):
    with pytest.raises(ValueError, match=f"different units.* {setting} is"):
        ic.compare(a, b, paired=False)


@pytest.mark.parametrize("call", KERNEL_CALLS.values(), ids=KERNEL_CALLS)
def test_median_bandwidths_are_rejected_until_one_is_passed(call):
    a = pickle.loads(pickle.dumps(call(NEAR)))
    assert_rejected(a, call(FAR), "bandwidth")
    assert_comparable(a, call(FAR, bandwidth=a.parameters["bandwidth"]))


@pytest.mark.parametrize("name", CALLS)
def test_fitted_scales_are_rejected_until_one_scaler_is_used(name):
    call, options = CALLS[name], {"bandwidth": 1} if name in KERNEL_CALLS else {}
    for scale in ["standard"] if name == "ksd" else ["standard", "rank"]:
        a = call(NEAR, scale=scale, **options)
        assert_rejected(a, call(FAR, scale=scale, **options), "scale")
        assert_rejected(a, call(NEAR, **options), "scale")
        assert_comparable(a, call(NEAR[::-1], scale=scale, **options))
    x, *samples = ((each - REAL.mean(axis=0)) / REAL.std(axis=0) for each in (REAL, NEAR, FAR))
    assert_comparable(*(call(y, x, scale="none", **options) for y in samples))


def test_a_shift_changes_the_fit_only_for_a_metric_with_an_origin():
    assert_comparable(*(stats.mean_distance(x, scale="standard") for x in (REAL, REAL + 3)))
    cosines = (stats.mean_distance(x, metric="cosine", scale="standard") for x in (REAL, REAL + 3))
    assert_rejected(*cosines, "scale")


@pytest.mark.parametrize("categories", ["ab", "abc"])
def test_category_frequencies_are_part_of_the_fit(categories):
    a, b, unbalanced = (
        stats.mean_distance(pd.DataFrame({"label": list(labels)}), scale="standard")
        for labels in (categories * 5, categories.upper() * 7, categories + "aaaa")
    )
    assert_comparable(a, b)
    assert_rejected(a, unbalanced, "scale")


def test_explicit_settings_must_match_in_compare_but_not_in_a_formula():
    mmd, distance = stats.mmd_squared(REAL, NEAR, bandwidth=1), stats.mean_distance(REAL)
    for a, b, setting in [
        (mmd, stats.mmd_squared(REAL, NEAR, bandwidth=1, kernel="laplace"), "kernel"),
        (distance, stats.mean_distance(REAL, metric="cityblock"), "metric"),
        (mmd, stats.energy_distance(REAL, NEAR), "statistic"),
    ]:
        assert_rejected(a, b, setting)
        ratio = ic.joint(a, b, paired=False).combine(lambda v: v[0] / v[1])
        assert ratio.statistic == pytest.approx(a.statistic / b.statistic)
    assert_rejected(*(stats.hsic(REAL, FAR, bandwidth=w) for w in [(1, 2), (2, 1)]), "bandwidth")


def test_slopes_per_different_time_units_are_rejected():
    a, b = (stats.theil_sen(np.arange(60).astype(f"m8[{unit}]"), REAL[:, 0]) for unit in "DM")
    assert_rejected(a, b, "time unit")


def test_values_in_one_unit_or_in_none_are_comparable():
    assert_comparable(stats.mean_distance(REAL), stats.cluster_scatter(FAR, LABELS))
    assert_comparable(stats.mean_distance(REAL[:, 0]), stats.gini_mean_difference(FAR[:, 0]))
    assert_comparable(*(stats.theil_sen(REAL[:, 0], y[:, 0]) for y in (NEAR, FAR)))
    assert_comparable(
        *(stats.distance_correlation_squared(REAL, y, scale="standard") for y in (NEAR, FAR))
    )
    assert_comparable(*(stats.mmd_squared(REAL, y, kernel="polynomial") for y in (NEAR, FAR)))


@pytest.mark.parametrize(
    "function", [lambda v: v[0] - v[1], lambda v: v[0] / v[1], lambda v: np.diff(np.sqrt(v))]
)
def test_combine_rejects_a_contrast_of_different_bandwidths(function):
    both = ic.joint(*(stats.mmd_squared(REAL, y) for y in (NEAR, FAR)), paired=False)
    with pytest.raises(ValueError, match="bandwidth is"):
        both.combine(function)


def test_units_follow_each_value_through_joint_and_combine():
    near, far, swapped = (
        ic.joint(*(stats.mmd_squared(REAL, y, bandwidth=w) for w in widths), paired=False)
        for y, widths in [(NEAR, (1, 2)), (FAR, (1, 2)), (FAR, (2, 1))]
    )
    assert np.allclose(
        ic.compare(near, far, paired=False).statistic, near.statistic - far.statistic
    )
    assert_rejected(near, swapped, "bandwidth")
    assert_comparable(near.combine(sum), far.combine(sum))
    assert_comparable(near.combine(lambda v: v[0]), swapped.combine(lambda v: v[1]))
    assert_rejected(near.combine(lambda v: v[0]), far.combine(lambda v: v[1]), "bandwidth")


def test_normalized_hsic_is_allowed():
    y = 9 * REAL + NOISE
    terms = (stats.hsic(*pair, influence=True) for pair in [(REAL, y), (REAL, REAL), (y, y)])
    alignment = ic.joint(*terms, paired=True).combine(lambda v: v[0] / np.sqrt(v[1] * v[2]))
    assert 0.9 < alignment.statistic < 1


def test_dask_results_have_units():
    a = stats.mmd_squared(*(dask.array.from_array(x, (30, 2)) for x in (REAL, NEAR)), rng=0)
    assert_rejected(a, stats.mmd_squared(REAL, FAR), "bandwidth")
    assert_comparable(a, stats.mmd_squared(REAL, FAR, bandwidth=a.parameters["bandwidth"]))
