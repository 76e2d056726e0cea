"""The net over a tuple's order statistics."""

import math

import numpy as np
import pytest
from scipy import stats

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime


def draw_tuples(sizes, orders, start, stop, seed=0, ends=0):
    sampler = _core.order_statistics_sampler(sizes, [ends] * len(sizes), orders, stop, seed)
    return sampler.tuples(start, stop, Runtime())


@pytest.mark.parametrize("sizes, orders", [((6,), (4,)), ((4,), (4,)), ((5, 3), (3, 2))])
def test_every_ordered_tuple_is_equally_likely(sizes, orders):
    # One point from each scramble, so that the counts are multinomial.
    rows = np.concatenate([draw_tuples(sizes, orders, 5, 6, seed)[0] for seed in range(12_000)])
    distinct_tuples, counts = np.unique(rows, axis=0, return_counts=True)
    assert len(distinct_tuples) == math.prod(map(math.perm, sizes, orders))
    assert stats.chisquare(counts).pvalue > 1e-3


def test_tuple_depends_only_on_its_index():
    rows, weights = draw_tuples((900, 40), (7, 4), 0, 1000)
    np.testing.assert_array_equal(draw_tuples((900, 40), (7, 4), 333, 700)[0], rows[333:700])
    assert (weights == weights[0]).all()


def test_the_largest_of_32_rows_is_stratified():
    size, count = 10**9, 1024
    largest = draw_tuples((size,), (32,), 0, count)[0].max(axis=1)
    cells = np.floor((largest / size) ** 32 * count)
    np.testing.assert_array_equal(np.sort(cells), np.arange(count))


@pytest.mark.parametrize("ends", [1, 2])
def test_stretched_tails_are_oversampled_without_bias(ends):
    size, order, count = 2000, 5, 2**17
    rows, weights = draw_tuples((size,), (order,), 0, count, ends=ends)
    for mask in (rows == size - 1), (rows == 0), (rows // 20 == 50), (rows < 700):
        terms = weights * mask.sum(axis=1)
        expected = order * len(np.unique(rows[mask])) / size
        assert abs(terms.mean() - expected) < 4 * terms.std() / math.sqrt(count)
    frequencies = np.bincount(rows.ravel()) * size / rows.size
    assert frequencies[-1] > 5 and (frequencies[0] > 5) == (ends == 2)
