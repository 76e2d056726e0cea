"""The AUC and its influence where its classes are never split, against midranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import rankdata

import icudo_rs as ic
from icudo_rs import stats

SCORES = {
    "distinct": lambda z: z,
    "rounded": lambda z: z.round(2),
    "three values": np.sign,
    "mostly zeros of both signs": lambda z: z * (abs(z) > 2),
    "infinities": lambda z: np.where(abs(z) > 1, np.inf * z, z),
    "neighbouring floats": lambda z: 1 + np.finfo(float).eps * np.rint(50 * z),
    "close beside far": lambda z: np.where(z > 2, 1e300 * z, 1 + 1e-13 * z),
    "large integers": lambda z: 2**62 + (1000 * z).astype(np.int64),
    "the last integers": lambda z: ~(3 * abs(z)).astype(np.uint64),
}


def draw_labels(n, positive_fraction=0.3):
    rng = np.random.default_rng(n)
    labels = rng.permutation(n) < max(positive_fraction * n, 2)
    return labels, *(rng.normal(size=(2, n)) + labels / 2)


def compute_delong(labels, scores):
    """Return the AUC, and each row's influence."""
    placements = rankdata(np.unique(scores, return_inverse=True)[1])
    for in_class in labels, ~labels:
        placements[in_class] -= rankdata(np.unique(scores[in_class], return_inverse=True)[1])
    pairs, influence = labels.sum() * (~labels).sum(), np.empty(len(labels))
    for in_class, sign in (labels, 1), (~labels, -1):
        influence[in_class] = sign * (placements[in_class] - placements[in_class].mean()) / pairs
    return placements[labels].sum() / pairs, influence


def compute_standard_error(labels, influence):
    return np.sqrt(
        sum(in_class.sum() * influence[in_class].var(ddof=1) for in_class in (labels, ~labels))
    )


@pytest.mark.parametrize("shape", SCORES)
@pytest.mark.parametrize(
    ("n", "positive_fraction"), [(5, 0.5), (300, 0.3), (150_000, 0.3), (150_000, 0)]
)
def test_values_influence_and_errors_are_those_of_midranks(shape, n, positive_fraction):
    labels, first, second = draw_labels(n, positive_fraction)
    both = SCORES[shape](first), second
    actual = [stats.roc_auc(labels, scores, influence=True) for scores in both]
    actual.append(ic.compare(*actual, paired=True))
    expected = [compute_delong(labels, scores) for scores in both]
    expected.append([a - b for a, b in zip(*expected, strict=True)])
    for result, (value, influence) in zip(actual, expected, strict=True):
        assert_allclose(result.statistic, value, rtol=1e-14, atol=1e-15)
        assert_allclose(result.influence, influence, rtol=1e-12, atol=1e-15 / n)
        assert_allclose(
            result.standard_error, compute_standard_error(labels, influence), rtol=1e-11
        )


@pytest.mark.parametrize("shape", SCORES)
def test_many_rows_without_influence_have_the_error_of_midranks_on_any_threads(shape):
    labels, scores, _ = draw_labels(70_000)
    scores = SCORES[shape](scores)
    value, influence = compute_delong(labels, scores)
    actual = stats.roc_auc(labels, scores, workers=3)
    assert_allclose(actual.statistic, value, rtol=1e-14)
    assert_allclose(actual.standard_error, compute_standard_error(labels, influence), rtol=1e-11)
    order = scores.argsort()
    assert stats.roc_auc(labels[order], scores[order], workers=1) == actual
    split = ic.ustat(ic.kernels.auc(), scores[~labels], scores[labels])
    assert_allclose(actual.confidence_interval(), split.confidence_interval(), rtol=1e-12)


def test_matches_the_default_call_when_rows_are_omitted():
    labels, scores, _ = draw_labels(40)
    scores[[0, 17]] = np.nan
    options = {"pos_label": False, "nan_policy": "omit"}
    actual = stats.roc_auc(labels, scores, influence=True, **options)
    unpaired, is_retained = stats.roc_auc(labels, scores, **options), ~np.isnan(scores)
    assert (actual.rows, actual.parameters, actual.design) == (
        38,
        unpaired.parameters,
        unpaired.design,
    )
    assert_allclose(actual.confidence_interval(), unpaired.confidence_interval(), rtol=1e-13)
    assert_allclose(
        actual.influence[is_retained],
        compute_delong(~labels[is_retained], scores[is_retained])[1],
        rtol=1e-13,
    )
    assert_array_equal(actual.influence[~is_retained], 0)


def test_equal_placements_have_no_influence_and_a_single_row_no_error():
    labels = np.arange(1000) < 301
    for scores in labels + np.linspace(0, 0.5, 1000), np.zeros(1000):
        result = stats.roc_auc(labels, scores, influence=True)
        assert result.standard_error == 0
        assert not result.influence.any()
    assert stats.roc_auc([0, 0, 0, 1], [1, 2, 4, 3], influence=True).standard_error == np.inf


def test_a_named_design_still_samples():
    labels, scores, _ = draw_labels(2000)
    result = stats.roc_auc(labels, scores, influence=True, design="random", rng=0)
    assert result.design_error > 0


def test_results_are_bit_identical_across_worker_counts():
    labels, scores, _ = draw_labels(150_000)
    a, b = (stats.roc_auc(labels, scores, influence=True, workers=n) for n in (1, 3))
    assert a == b
