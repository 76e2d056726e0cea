"""Which rows and clusters `paired=True` matches, and which it rejects."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import icudo_rs as ic
from icudo_rs import stats

RNG = np.random.default_rng(0)
ROW_COUNT = 300
FRAME = pd.DataFrame({"y": RNG.random(ROW_COUNT) < 0.4, "day": RNG.integers(0, 30, ROW_COUNT)})
FRAME["a"], FRAME["b"] = FRAME["y"].to_numpy() + RNG.normal(size=(2, ROW_COUNT))
INDEXES = {
    "default": FRAME.index,
    "integers": 3 * FRAME.index + 7,
    "text": "id" + FRAME.index.astype(str),
    "dates": pd.date_range("2020-01-01", periods=ROW_COUNT, tz="UTC"),
    "levels": pd.MultiIndex.from_product([list("abc"), range(ROW_COUNT // 3)]),
}
DAYS = np.arange(40)
DAY_LABELS = {
    "integers": DAYS,
    "sparse integers": DAYS * 10**9,
    "text": np.array([f"day {day}" for day in DAYS], object),
    "dates": np.datetime64("2020-01-01") + DAYS,
}


def compute_auc(frame, score, **options):
    return stats.roc_auc(frame["y"], frame[score], influence=True, **options)


def compute_mean(values, clusters=None):
    return ic.ustat(lambda a: a, values, clusters=clusters, influence=True, efficiency=1)


def compute_cluster_totals(estimate, days):
    """Return the influence summed by day, scaled so that its squares add up to the variance."""
    totals = np.bincount(days, estimate.influence, len(DAYS))
    return totals * estimate.standard_error / np.linalg.norm(totals)


@pytest.mark.parametrize("index", INDEXES)
def test_reordered_index_is_rejected(index):
    frame = FRAME.set_axis(INDEXES[index])
    # Integer scores and sorted labels leave the index as the only evidence.
    frame = frame.assign(a=frame["a"].rank(), b=frame["b"].rank())
    first, second = (compute_auc(frame.sort_values(["y", name]), name) for name in "ab")
    for pair in (first, second), (compute_auc(frame, "a"), second):
        with pytest.raises(ValueError, match=r"row labels.*sort_index.*to_numpy"):
            ic.joint(*pair, paired=True)
    with pytest.raises(ValueError, match="row labels"):
        ic.compare(first.combine(np.sum), ic.compare(second, second, paired=True), paired=True)
    assert ic.compare(first, second, paired=False).standard_error > 0


def test_reordered_coordinates_are_rejected():
    values = xr.DataArray(FRAME["day"].to_numpy(), coords={"site": INDEXES["text"].to_numpy()})
    with pytest.raises(ValueError, match="row labels"):
        ic.compare(compute_mean(values), compute_mean(values[::-1]), paired=True)


def test_reordered_rows_are_rejected_after_reset_index():
    first, second = (FRAME.sort_values(name, ignore_index=True) for name in "ab")
    with pytest.raises(ValueError, match="same values in different orders"):
        ic.compare(compute_auc(first, "a"), compute_auc(second, "b"), paired=True)
    with pytest.raises(ValueError, match="same values in different orders"):
        ic.compare(*(compute_mean(each["a"].to_numpy()) for each in (first, second)), paired=True)


def test_matching_rows_are_accepted():
    frame = FRAME.set_axis(INDEXES["integers"])
    first = compute_auc(frame, "a")
    expected = ic.compare(first, compute_auc(frame, "b"), paired=True)
    for other in frame.reset_index(), {name: frame[name].to_numpy() for name in frame}:
        assert ic.compare(first, compute_auc(other, "b"), paired=True) == expected
    # Permutation importance, and ranks, permute a column on the same rows.
    permuted = FRAME.assign(a=RNG.permutation(FRAME["a"]))
    assert ic.compare(compute_auc(FRAME, "a"), compute_auc(permuted, "a"), paired=True).rows == 300
    assert ic.compare(*(compute_mean(FRAME[name].rank()) for name in "ab"), paired=True).rows == 300


def test_fingerprint_is_the_same_in_another_process():
    frame = FRAME.set_axis(INDEXES["text"])
    script = (
        "import pickle, sys, icudo_rs as ic; frame = pickle.load(sys.stdin.buffer); "
        "pickle.dump(ic.stats.roc_auc(frame.y, frame.a, influence=True), sys.stdout.buffer)"
    )
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    command = [sys.executable, "-c", script]
    stored = pickle.loads(
        subprocess.check_output(command, input=pickle.dumps(frame), env=environment)
    )
    assert ic.compare(stored, compute_auc(frame, "a"), paired=True).standard_error == 0
    with pytest.raises(ValueError, match="row labels"):
        ic.compare(stored, compute_auc(frame[::-1], "b"), paired=True)


def test_reordered_rows_are_matched_by_cluster():
    def compare_frames(*frames):
        pairs = zip(frames, "ab", strict=True)
        return ic.compare(*(compute_auc(f, s, clusters=f["day"]) for f, s in pairs), paired=True)

    actual = compare_frames(FRAME.sort_values("a"), FRAME.sort_values("b"))
    assert actual.standard_error == pytest.approx(compare_frames(FRAME, FRAME).standard_error)


@pytest.mark.parametrize("labels", DAY_LABELS)
def test_clusters_of_different_rows_are_matched_by_label(labels):
    rng = np.random.default_rng(1)
    effects = rng.normal(size=len(DAYS))
    by_route = [rng.integers(*span) for span in [(0, 40, 200), (0, 25, 200), (25, 40, 90)]]
    routes = [
        compute_mean(effects[days] + rng.normal(size=len(days)), DAY_LABELS[labels][days])
        for days in by_route
    ]
    totals = np.array(list(map(compute_cluster_totals, routes, by_route)))
    joined = pickle.loads(pickle.dumps(ic.joint(*routes, paired=True)))
    assert_allclose(joined.covariance, totals @ totals.T, atol=1e-14)
    assert (joined.influence, joined.rows) == (None, (200, 200, 90))
    assert "in 40 clusters" in str(joined)
    own_intervals = [each.confidence_interval() for each in routes]
    assert_allclose(np.transpose(joined.confidence_interval()), own_intervals)
    excess = ic.compare(routes[2], joined.combine(np.mean), paired=True)
    assert excess.standard_error == pytest.approx(np.linalg.norm(totals[2] - totals.mean(axis=0)))


def test_shifted_clusters_of_equal_size_are_matched_by_label():
    by_route = [np.repeat(DAYS[:30], 10), np.repeat(DAYS[10:], 10)]
    routes = [compute_mean(FRAME[s].to_numpy(), d) for s, d in zip("ab", by_route, strict=True)]
    first, second = map(compute_cluster_totals, routes, by_route)
    actual = ic.compare(*routes, paired=True)
    assert actual.standard_error == pytest.approx(np.linalg.norm(first - second))


def test_same_rows_pair_under_permuted_labels_but_not_other_clusters():
    def compare_clusters(clusters):
        first = compute_auc(FRAME, "a", clusters=FRAME["day"])
        return ic.compare(first, compute_auc(FRAME, "b", clusters=clusters), paired=True)

    expected = compare_clusters(FRAME["day"]).standard_error
    for labels in FRAME["day"].factorize()[0], FRAME["day"].astype(str):
        assert compare_clusters(labels).standard_error == pytest.approx(expected)
    with pytest.raises(ValueError, match="clusters differ"):
        compare_clusters(np.arange(ROW_COUNT) % 24)


@pytest.mark.parametrize("clusters", [FRAME["day"].astype(str), FRAME["day"] + 100])
def test_labels_that_never_match_are_rejected(clusters):
    first = compute_mean(FRAME["a"][:100], FRAME["day"][:100])
    with pytest.raises(ValueError, match="different types or none in common"):
        ic.compare(first, compute_mean(FRAME["a"][100:], clusters[100:]), paired=True)


def test_mean_of_many_routes_has_the_error_of_the_day_effect():
    rng = np.random.default_rng(2)
    effects, routes, influence = rng.normal(1, 0.6, len(DAYS)), [], np.zeros(len(DAYS))
    for _ in range(182):
        days = rng.integers(0, len(DAYS), rng.integers(300, 400))
        labels = rng.random(len(days)) < 0.4
        scores = effects[days] * labels + rng.normal(size=len(days))
        routes.append(stats.roc_auc(labels, scores, clusters=days, influence=True))
        influence += np.bincount(days, routes[-1].influence, len(DAYS)) / 182
    joined = ic.joint(*routes, paired=True)
    mean = joined.combine(np.mean)
    assert mean.standard_error == pytest.approx(np.linalg.norm(influence), rel=0.03)
    assert mean.standard_error > 4 * ic.joint(*routes, paired=False).combine(np.mean).standard_error
    assert len(pickle.dumps(joined)) < 2**20
    assert "and 180 more counts" in str(mean)
