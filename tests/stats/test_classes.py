"""Positive labels, multi-class AUC, and the bounds of statistics."""

import re

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import icudo_rs as ic
from icudo_rs import stats

SCORES = [1, 3, 2, 4]
ORDERED = pd.Categorical(["low", "low", "high", "high"], ["low", "high"], ordered=True)


@pytest.mark.parametrize(
    ("labels", "negative", "positive"),
    [
        (ORDERED, "low", "high"),
        (["a", "a", "b", "b"], "a", "b"),
        ([-1.0, -1.0, 1.0, 1.0], -1, 1),
        ([False, False, True, True], 0, True),
        (np.array([0, 0, 1, 1], "M8[ns]"), np.datetime64(0, "ns"), pd.Timestamp(1)),
    ],
)
def test_pos_label_is_reported_and_selectable(labels, negative, positive):
    for pos_label, expected_label, auc in [(None, positive, 0.75), (positive,) * 2 + (0.75,)]:
        actual = stats.roc_auc(labels, SCORES, pos_label=pos_label)
        assert (actual.statistic, actual.parameters["pos_label"]) == (auc, expected_label)
    actual = stats.roc_auc(labels, SCORES, pos_label=negative)
    assert (actual.statistic, actual.parameters["pos_label"]) == (0.25, negative)
    assert "pos_label" in repr(actual)


def test_pos_label_applies_to_dask_and_sampled_designs():
    rng = np.random.default_rng(0)
    y = rng.random(5000) < 0.3
    scores = y + rng.normal(size=5000)
    expected = 1 - stats.roc_auc(y, scores).statistic
    for actual in (
        stats.roc_auc(da.from_array(y, 1000), da.from_array(scores, 1000), pos_label=False, rng=0),
        stats.roc_auc(y, scores, pos_label=False, design="net", rng=0),
    ):
        assert abs(actual.statistic - expected) < 5 * actual.design_error
        assert actual.parameters == {"pos_label": False}


def test_zero_weight_class_is_ignored():
    actual = stats.roc_auc([0, 0, 2, 2, 1], [*SCORES, 0], weights=[1, 2, 3, 4, 0])
    assert actual.statistic == pytest.approx(5 / 7)


def test_score_columns_match_by_name_or_sorted_label():
    names = ["low", "mid", "high"]
    scores = pd.DataFrame(np.repeat(np.eye(3), 2, 0), columns=names)
    for labels in (np.repeat(names, 2), pd.Categorical(np.repeat(names, 2), names, ordered=True)):
        for table in (scores, scores[sorted(names)], scores[sorted(names)].to_numpy()):
            assert stats.roc_auc(labels, table, multi_class="ovr").statistic == 1
    as_text = scores.set_axis(["2", "0", "1"], axis=1)
    actual = stats.roc_auc(np.repeat([2, 0, 1], 2), as_text, multi_class="ovo")
    assert (actual.statistic, actual.parameters["classes"]) == (1, (2, 0, 1))


LEVELS = ["low", "mid", "high"]


def compute_perfect_auc(labels, columns, convert=lambda frame: frame):
    scores = pd.DataFrame(np.repeat(np.eye(len(labels)), 2, 0), columns=columns)
    return stats.roc_auc(np.repeat(labels, 2), convert(scores), multi_class="ovr")


@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        *[
            (LEVELS, [template.format(level) for level in LEVELS])
            for template in ["p_{}", "{}_prob", "P({})", "p{}", "low_model_{}"]
        ],
        (LEVELS, ["probLow", "MID score", "PHigh"]),
        (LEVELS, [("proba", level) for level in LEVELS]),
        ([b"low", b"mid", b"high"], ["p_low", "p_mid", "p_high"]),
        (["very low", "low", "high"], ["p_very_low", "p_low", "p_high"]),
        (["A-", "A+", "A", "a"], ["p_A-", "p_A+", "p_A", "p_a"]),
        ([10, 1, 0], ["proba_10", "proba_1", "proba_0"]),
        ([2, 1, 0], ["model1_2", "model1_1", "model1_0"]),
        ([1.0, -1.0, 10.0, 1.5], ["p_1", "p_-1", "p_10", "p_1.5"]),
        ([2.0, 1.0, 3.0], ["class-2", "class-1", "class-03"]),
        ([True, False], ["p1", "p0"]),
        (np.array(["2021", "2020"], "M8[ns]"), pd.to_datetime(["2021", "2020"])),
        # No column names a class, or the names are default positions.
        ([10, 20, 30], ["proba_1", "proba_2", "proba_3"]),
        (["a", "b", "c"], ["alpha", "beta", "gamma"]),
        ([1, 2, 3], None),
        ([1, 2, 3], ["column_0", "column_1", "column_2"]),
    ],
)
def test_score_columns_are_matched_to_the_classes_in_their_names(labels, columns):
    result = compute_perfect_auc(labels, columns)
    assert (result.statistic, result.parameters["classes"]) == (1, tuple(labels))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, xr.DataArray])
def test_score_columns_are_matched_in_every_container(convert):
    assert compute_perfect_auc(LEVELS, ["p_low", "p_mid", "p_high"], convert).statistic == 1


@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        (LEVELS, ["p_low", "p_medium", "p_high"]),
        (LEVELS, ["low", "low", "high"]),
        (LEVELS, ["low_or_mid", "mid", "high"]),
        ([1, 2, 10], ["proba_0", "proba_1", "proba_2"]),
        ([1, 2, 3], [2, 1, 0]),
    ],
)
def test_score_columns_that_name_only_some_classes_are_rejected(labels, columns):
    with pytest.raises(ValueError, match="not one column for each class; rename"):
        compute_perfect_auc(labels, columns)


def compute_concordance(time, **options):
    return stats.concordance_index(time, event=[1, 1, 0, 1], risk=SCORES, **options)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("pos_label.*'low' or 'high'", lambda: stats.roc_auc(ORDERED, SCORES, pos_label=1)),
        ("pos_label", lambda: stats.roc_auc([0, 0, 1, 1], SCORES, pos_label=np.ones(1))),
        (r"\[:, 1\].*multi_class", lambda: stats.roc_auc([0, 0, 1, 1], np.eye(4)[:, :2])),
        ("multi_class", lambda: stats.roc_auc([0, 1, 2, 2], SCORES)),
        ("4 column.*3 classes", lambda: stats.roc_auc([0, 1, 2, 2], np.eye(4), multi_class="ovo")),
        ("pos_label out", lambda: stats.roc_auc(SCORES, np.eye(4), multi_class="ovr", pos_label=1)),
        ("take design", lambda: stats.roc_auc(SCORES, np.eye(4), multi_class="ovr", design="net")),
        ("Dask", lambda: stats.roc_auc(SCORES, da.eye(4), multi_class="ovr")),
        ("ipcw=True", lambda: compute_concordance(SCORES, tau=2)),
        ("raise tau", lambda: compute_concordance(SCORES, ipcw=True, tau=1)),
        ("tau must be", lambda: compute_concordance(SCORES, ipcw=True, tau=pd.Timedelta(days=1))),
        (
            "tau must be",
            lambda: compute_concordance(pd.Categorical(SCORES, SCORES, True), ipcw=True, tau=2.5),
        ),
        ("take design", lambda: compute_concordance(SCORES, ipcw=True, design="net")),
    ],
)
def test_invalid_arguments_raise_specific_errors(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("value", [0.1, 0.3, 0.7, 1e-5, 1 / 3])
@pytest.mark.parametrize("n", [4, 7, 50])
def test_statistics_stay_within_bounds_despite_rounding(n, value):
    x, weights = np.arange(n) * value, np.random.default_rng(n).lognormal(size=n)
    for options in ({}, {"weights": weights}, {"counts": np.arange(n) % 2 + 1}):
        last = np.eye(n)[0] * value
        assert stats.gini_coefficient(last, **options).statistic <= 1
        assert stats.kendall_tau(x, x, **options).statistic <= 1
        assert stats.kendall_tau(x, -x, **options).statistic >= -1
        assert stats.roc_auc(x > x[1], x, **options).statistic <= 1
        assert stats.concordance_index(x, event=[1] * n, risk=-x, **options).statistic <= 1
    assert stats.distance_correlation_squared(x, x / 3).statistic <= 1
    assert stats.gini_coefficient([0, 0, 0, 0.1]).statistic == 1


X = np.random.default_rng(1).normal(size=(3000, 2))


@pytest.mark.filterwarnings("ignore::icudo_rs.ConvergenceWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda **limit: ic.ustat(lambda a, b: a * b, X, **limit),
        lambda **limit: ic.ustat(lambda a, b: a * b, X, influence=True, **limit),
        lambda **limit: ic.ustat(lambda a, b: a * b, X, serial=True, **limit),
        lambda **limit: ic.ustat(lambda a, b: a * b, X, design="bibd", **limit),
        lambda **limit: ic.ustat(lambda a, b: a * b, da.from_array(X, 1000), **limit),
        lambda **limit: stats.mmd_squared(X, X + 1, **limit),
        lambda **limit: stats.hsic(X, X + 1, influence=True, **limit),
    ],
)
def test_max_evaluations_error_reports_the_minimum(call):
    with pytest.raises(ValueError, match="max_evaluations") as error:
        call(max_evaluations=1, rng=0)
    minimum = int(re.search(r"at least ([\d,]+)", str(error.value))[1].replace(",", ""))
    assert call(max_evaluations=minimum, rng=0).evaluations <= minimum
    with pytest.raises(ValueError, match="max_evaluations"):
        call(max_evaluations=minimum - 1, rng=0)
