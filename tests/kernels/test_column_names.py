"""Errors from accessing data frame columns by name give the positional indices."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import icudo_rs as ic

FRAME = pd.DataFrame({"carat": np.arange(30.0), "price": np.arange(30.0) ** 2})


def index_by_name(a, b):
    return abs(a["price"] - b["price"])


@pytest.mark.parametrize("frame", [FRAME, pl.DataFrame(FRAME.to_dict("list"))])
@pytest.mark.parametrize("call", [ic.ustat, ic.complete, ic.uquantile])
def test_column_name_as_index_gives_a_hint(call, frame):
    with pytest.raises(
        IndexError, match=r"column name.*'carat' is a\[:, 0\], 'price' is a\[:, 1\]"
    ):
        call(index_by_name, frame)


@pytest.mark.parametrize("kernel", [lambda a, b: a.price - b.price, lambda a, b: a.iloc[:, 1]])
def test_column_name_as_attribute_gives_a_hint(kernel):
    with pytest.raises(AttributeError, match=r"'price' is a\[:, 1\]"):
        ic.ustat(kernel, FRAME)


def test_hint_matches_the_argument_layout():
    with pytest.raises(IndexError, match=r"'price' is a\[1\]"):
        ic.ustat(ic.Kernel(index_by_name, order=2, vectorized=False), FRAME)
    with pytest.raises(IndexError, match=r"'price' is a\[1\]\[:, 1\]"):
        ic.ustat(lambda a, b: a[1]["price"], ic.Sample(np.arange(30), FRAME))
    with pytest.raises(TypeError, match=r"'price' is a\[1\]"):
        ic.ustat(ic.Kernel.compiled(index_by_name, order=2), FRAME)


@pytest.mark.parametrize("kernel", [lambda a, b: a[:, 7], lambda a, b: a.absolute()])
def test_unrelated_errors_are_unchanged(kernel):
    with pytest.raises((IndexError, AttributeError)) as caught:
        ic.ustat(kernel, FRAME)
    assert caught.value.__cause__ is None and "price" not in str(caught.value)
