"""Orthogonal arrays, checked by counting."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import icudo_rs as ic


def has_strength(array, levels, strength):
    levels = np.broadcast_to(levels, array.shape[1])
    for columns in map(list, itertools.combinations(range(array.shape[1]), strength)):
        codes = np.ravel_multi_index(array[:, columns].T, levels[columns])
        counts = np.bincount(codes, minlength=levels[columns].prod())
        if counts.min() != counts.max():
            return False
    return True


def has_coincidence_defect(array, strength):
    return any(
        len(np.unique(array[:, columns], axis=0)) < len(array)
        for columns in itertools.combinations(range(array.shape[1]), strength + 1)
    )


@pytest.mark.parametrize("rng", [None, 1])
@pytest.mark.parametrize(
    ("levels", "columns", "strength", "index"),
    [
        *[(1, 3, 2, 2), (6, 9, 1, 1), (10, 4, 3, 1), (6, 3, 3, 2), (300, 2, 2, 1), (2, 9, 8, 1)],
        *[(q, q + 1, 2, 1) for q in (3, 4, 5, 7, 8, 9, 16, 25, 27, 32)],
        *[(5, 6, 3, 1), (9, 10, 3, 1), (7, 8, 4, 1), (81, 5, 2, 1), (125, 4, 2, 1)],
        *[(4, 6, 3, 1), (8, 10, 3, 1), (16, 18, 3, 1)],
        *[(2, 7, 2, 2), (2, 31, 2, 8), (3, 13, 2, 3), (4, 21, 2, 4), (3, 5, 2, 6)],
        *[(12, 4, 2, 1), (20, 5, 2, 1), (20, 6, 3, 1), (6, 4, 2, 2), (60, 4, 2, 1)],
        *[(5, 5, 2, 3), (5, 6, 2, 7), (4, 4, 2, 9), (2, 6, 3, 4), (5000, 3, 1, 3)],
    ],
)
def test_every_construction_has_its_strength(levels, columns, strength, index, rng):
    array = ic.orthogonal_array(levels, columns, strength, index=index, rng=rng)
    assert array.shape == (index * levels**strength, columns)
    assert has_strength(array, levels, strength)


def test_checks_detect_low_strength_and_coincidence_defects():
    assert not has_strength(ic.orthogonal_array(5, 4, 2, index=4), 5, 3)
    assert has_coincidence_defect(np.tile(ic.orthogonal_array(5, 4, 2), (2, 1)), 2)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=5), st.integers(1, 5), st.integers(1, 3))
def test_mixed_levels_have_their_strength(levels, strength, index):
    assume(strength <= len(levels) and len(set(levels)) > 1)
    array = ic.orthogonal_array(levels, len(levels), strength, index=index, rng=0)
    assert has_strength(array, levels, strength)
    assert len(array) <= index * math.prod(levels)


def test_mixed_levels_are_merged_when_that_is_smaller():
    assert ic.orthogonal_array([4, 2, 2, 2, 2], 5, 2).shape == (16, 5)


@pytest.mark.parametrize("rng", [None, 2])
@pytest.mark.parametrize(
    ("levels", "columns", "strength", "index"),
    [
        *[(7, 7, 2, index) for index in (1, 2, 7)],
        *[(8, 8, 3, 5), (9, 6, 2, 4), (6, 3, 2, 5), (20, 4, 2, 13), (12, 4, 2, 4)],
        *[(10, 4, 1, 4), (9, 9, 1, 9), (3, 4, 2, 3), (4, 6, 2, 4)],
    ],
)
def test_cosets_leave_no_coincidence_defect(levels, columns, strength, index, rng):
    array = ic.orthogonal_array(levels, columns, strength, index=index, rng=rng)
    assert has_strength(array, levels, strength)
    assert not has_coincidence_defect(array, strength)


def test_the_toy_array_of_the_paper_is_reproduced():
    printed = ["111222333", "123123123", "123231312", "123312231"]
    expected = {tuple(int(level) - 1 for level in row) for row in zip(*printed, strict=True)}
    actual = ic.orthogonal_array(3, 4, 2)
    relabellings = itertools.product(itertools.permutations(range(3)), repeat=4)
    assert len(actual) == 9
    assert any(
        set(map(tuple, np.array(relabelling)[range(4), actual[:, columns]].tolist())) == expected
        for relabelling in relabellings
        for columns in itertools.permutations(range(4))
    )


def test_rng_permutes_levels_reproducibly():
    unpermuted, first, again, other = (ic.orthogonal_array(7, 4, 2, rng=r) for r in (None, 1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    for before, after in zip(unpermuted.T, first.T, strict=True):
        assert len(set(zip(before, after, strict=True))) == 7


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((6, 4, 2), {}, ValueError, r"levels=5 \(25 rows\) or levels=7 .* or index=2 \(72 rows\)"),
        ((2, 7, 2), {"index": 3}, ValueError, "index=4"),
        ((3, 2, 3), {}, ValueError, "strength"),
        (([2, 3], 3, 2), {}, ValueError, "levels must have one entry"),
        ((0, 3, 2), {}, ValueError, "levels"),
        (("3", 3, 2), {}, TypeError, "levels"),
        ((1000, 8, 8), {}, ValueError, "limit"),
        (([2, 3] * 100, 200, 150), {}, ValueError, "limit"),
        ((2, 4000, 3), {}, ValueError, "nearest"),
        ((2, 3, 2), {"index": 2**40}, ValueError, "limit"),
    ],
)
def test_unavailable_arrays_raise(arguments, options, error, message):
    with pytest.raises(error, match=message):
        ic.orthogonal_array(*arguments, **options)
