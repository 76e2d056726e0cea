"""Likely mistakes give a warning or an error that shows the correct call."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import icudo_rs as ic
from icudo_rs._input.containers import read_input
from icudo_rs._input.read import read_arguments, read_samples

S = ic.stats
X = np.arange(30.0)
TABLE = np.c_[X, X % 7]
REORDERED = "same row labels in different orders"


def test_reordered_series_are_rejected():
    labels = pd.Series([0, 0, 1, 1])
    scores = pd.Series([1, 2, 3, 4]).sort_values(ascending=False)
    with pytest.raises(
        ValueError, match=f"y_true and y_score have the {REORDERED}.*reindex.*to_numpy"
    ):
        S.roc_auc(labels, scores)
    assert S.roc_auc(labels, scores.reindex(labels.index)).statistic == 1
    assert S.roc_auc(labels, scores.to_numpy()).statistic == 0


def test_reordered_xarray_coordinates_are_rejected():
    x = xr.DataArray(X, coords={"station": np.arange(30)})
    reversed_x = x[::-1]
    for first in x, x.to_series():
        with pytest.raises(ValueError, match=REORDERED):
            S.kendall_tau(first, reversed_x)
    assert S.kendall_tau(x, reversed_x.reindex_like(x)).statistic == 1
    assert S.kendall_tau(x, reversed_x.drop_vars("station")).statistic == -1


def test_reordered_features_are_rejected():
    x = pd.Series(X)
    with pytest.raises(ValueError, match=REORDERED):
        ic.Study(x, order=2, by=x[::-1])
    with pytest.raises(ValueError, match=REORDERED):
        ic.ustat(lambda a, b: abs(a - b), x, by=x[::-1])


@pytest.mark.parametrize("option", ["weights", "counts", "clusters"])
def test_reordered_row_options_are_rejected(option):
    x = pd.Series(X)
    with pytest.raises(ValueError, match=f"x and {option} have the {REORDERED}"):
        S.gini_mean_difference(x, **{option: x[::-1]})


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("abcd")),
        pd.Index([1, 1, 2, 3]),
        pd.Index([1.5, np.nan, 0, 2]),
        pd.Index([1, "a", None, (2, 3)]),
        pd.Index([1, None, 2, 3], dtype="Int64"),
        pd.CategoricalIndex(list("abcd")),
        pd.date_range("2020", periods=4, tz="UTC"),
        pd.MultiIndex.from_product([[0, 1], list("ab")]),
    ],
)
def test_reordering_is_detected_for_every_index_type(index):
    x = pd.Series(range(4), index)
    S.kendall_tau(x, x.set_axis(index.copy(deep=True)))
    S.kendall_tau(x, x.set_axis([9, 7, 8, 6]))
    with pytest.raises(ValueError, match=REORDERED):
        S.kendall_tau(x, x.iloc[::-1].to_frame())


def test_different_labels_are_matched_by_position():
    S.kendall_tau(pd.Series(range(4), [0, 5, 2, 9]), pd.Series(range(4), [9, 0, 2, 4]))
    S.kendall_tau(pd.Series(range(3), [0, 0, 1]), pd.Series(range(3), [1, 1, 0]))


def test_row_labels_are_compared_between_all_aligned_arrays():
    x = pd.Series(X)
    with pytest.raises(ValueError, match="event and risk"):
        S.concordance_index(x.set_axis(X + 1), event=x > 3, risk=x[::-1])
    with pytest.raises(ValueError, match="x and weights"):
        read_arguments([{"x": x}], ["number"], "raise", [[read_input(x[::-1], "weights")]])
    with pytest.raises(ValueError, match="x and weights"):
        read_samples([x], "raise", ["x"], attached=[[read_input(x[::-1], "weights")]])
    with pytest.raises(ValueError, match="x and y have"):
        S.kendall_tau(*(dd.from_pandas(series, 1, sort=False) for series in (x, x[::-1])))


def test_row_options_reject_infinity_in_ranked_calls():
    with pytest.raises(ValueError, match="weights has an infinite value"):
        read_samples(
            [[1, 2]], "raise", ranked=True, attached=[[read_input([1, np.inf], "weights")]]
        )


@pytest.mark.parametrize("columns", [(X, X + 1), [X, X + 1], (pd.Series(X), list(X + 1))])
def test_long_columns_are_read_as_rows_with_a_warning(columns):
    with pytest.warns(UserWarning, match=r"2 rows of 30 columns.*np\.column_stack"):
        assert S.mean_distance(columns).statistic == pytest.approx(30**0.5)


def test_rows_do_not_warn():
    for rows in np.array([X, X + 1]), ((1, 2, 3), (4, 5, 6)), tuple(TABLE), [np.ones(500)] * 5:
        S.mean_distance(rows)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: S.roc_auc(X > 9, TABLE), r"y_score must be a single column.*\[:, 1\]"),
        (lambda: S.kendall_tau(X, pd.DataFrame(TABLE, columns=["no", "yes"])), r"\['yes'\]"),
        (lambda: S.cluster_scatter(X, np.c_[X > 9, X <= 9]), r"argmax\(axis=1\)"),
        (lambda: S.concordance_index(X, event=1 + (X > 9), risk=X), "status == 2"),
        (lambda: S.concordance_index(X, event=["dead"] * 30, risk=X), "status == 'dead'"),
        (lambda: S.kendall_tau(["low", "high"], [1, 2]), "ordered=True"),
        (lambda: S.kendall_tau("x", "y"), "not its name"),
        (lambda: S.kendall_tau(X, X[None]), "first axis"),
        (lambda: S.gini_mean_difference(["1", "2"]), r"astype\(float\)"),
        (lambda: S.gini_mean_difference(iter(X)), r"list\(\)"),
        (lambda: S.gini_mean_difference(pd.Series(X).to_numpy), "call it"),
        (lambda: S.gini_mean_difference([1, np.inf]), r"np\.isinf.*omit"),
        (lambda: S.gini_mean_difference([Exception(), 1]), r"Sample\(objects"),
        (lambda: S.mean_distance({"a": X}), "DataFrame"),
        (lambda: S.energy_distance(TABLE, TABLE.T), "transpose"),
        (lambda: ic.complete(ic.kernels.kendall(), TABLE.T), r"np\.column_stack"),
        (lambda: ic.complete(ic.kernels.auc(), X, TABLE), r"\[:, 0\]"),
    ],
)
def test_error_message_shows_correct_call(call, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        call()


def test_multicolumn_error_includes_statistic_hint():
    with pytest.raises(ValueError, match=r"\[:, 1\]; or pass multi_class"):
        read_arguments([{"s": TABLE}], ["rank"], "raise", hints={"s": "or pass multi_class"})


@pytest.mark.parametrize(
    "kernel",
    [
        lambda a, b: abs(a - b),
        lambda a, b: a[:, 0] * b[:, 0],
        lambda a, b: a + b,
        lambda a, b: np.subtract(a, b),
        lambda a, b: np.linalg.norm(np.subtract(a, b), axis=1),
        lambda a, b: np.sum(np.multiply(a, b)),
    ],
)
@pytest.mark.parametrize("rows", [X, TABLE])
def test_single_array_sample_is_passed_as_tuple(kernel, rows):
    with pytest.raises((TypeError, ValueError), match="is a tuple of parts") as caught:
        ic.complete(kernel, ic.Sample(rows))
    assert "a[:, 0]" not in "".join(getattr(caught.value, "__notes__", ()))


def raise_stop_iteration(a, b, unused=0):
    if a is not None:
        raise StopIteration
    return 0.0


def raise_if_greater(a, b):
    if a > b:
        raise StopIteration
    return 0.0


@pytest.mark.parametrize(
    "kernel",
    [
        raise_stop_iteration,
        partial(raise_stop_iteration, unused=1),
        ic.Kernel(raise_stop_iteration, 2, vectorized=False),
    ],
)
@pytest.mark.parametrize("call", [ic.complete, ic.ustat, partial(ic.incomplete, m=50)])
def test_stop_iteration_names_the_kernel(call, kernel):
    with pytest.raises(RuntimeError, match="raise_stop_iteration raised StopIteration") as caught:
        call(kernel, X)
    assert isinstance(caught.value.__cause__, StopIteration)


def test_stop_iteration_names_a_compiled_kernel():
    with pytest.raises(RuntimeError, match="kernel raise_if_greater raised StopIteration"):
        ic.complete(ic.Kernel.compiled(raise_if_greater, 2), X)
