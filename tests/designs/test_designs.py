"""Each design's guarantees other than unbiasedness."""

import dataclasses
import itertools
import math
import pickle
from collections import Counter

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs._base.runtime import Runtime
from icudo_rs._designs.design import SamplingFrame
from icudo_rs._input.read import read_samples
from icudo_rs.designs import BIBD, ICUDO, Blocks, Cyclic, Random


def draw_tuples(design, sizes, orders, m=None):
    return ic.draw(*map(range, sizes), order=orders, m=m, design=design, rng=0)


def count_pairs(indices):
    pairs = (itertools.combinations(sorted(rows), 2) for rows in indices.tolist())
    return Counter(itertools.chain.from_iterable(pairs))


@pytest.mark.parametrize(
    ("design", "sizes", "orders", "m", "count"),
    [
        (ICUDO(), [1000], [3], 12_167, 23**3),
        (ICUDO(), [1000], [3], 12_166, 22**3),
        (ICUDO(), [1000], [3], 26, 3 * 8),
        (ICUDO(), [1000], [3], 1, 1),
        (ICUDO(), [5, 10_000], [1, 1], 1003, 5 * 200),
        (ICUDO(strength=2), [1000], [4], 100, 9**2),
        (ICUDO(strength=3), [1000, 1000], [2, 2], 1000, 10**3),
        (ICUDO(7), [100], [2], None, 49),
        (ICUDO(7), [100], [2], 200, 4 * 49),
        (ICUDO(6, 2), [100], [4], 72, 72),
        (ICUDO((3, 5)), [100, 100], [2, 1], None, 45),
        (ICUDO((4, 2), 2), [100, 100], [2, 2], None, 16),
        (Random(), [5], [2], 1000, 1000),
        (Random(replace=False), [5], [2], 1000, 20),
        (Random(replace=False), [10**6], [30], 10, 10),
        (Blocks(), [1000], [3], 57_000, 57_000),
        (Blocks(), [1000], [3], 100, 100),
        (Blocks(10), [1000], [3], 1000, 8 * 120),
        (Blocks(), [2, 10_000], [2, 1], 77, 77),
        (BIBD(), [1000], [3], None, 166_167),
        (BIBD(), [1000], [3], 1000, 75 * 74 // 6),
    ],
)
def test_designs_fill_the_budget_as_documented(design, sizes, orders, m, count):
    assert len(draw_tuples(design, sizes, orders, m).weights) == count


def test_icudo_follows_its_array_over_the_groups_and_drops_no_row():
    x = np.random.default_rng(0).normal(size=(103, 2))
    labels = ic.partition(x, 5)
    tuples = ic.draw(x, order=4, m=5000, design=ICUDO(5, 2), rng=0)
    assert len(np.unique(tuples.indices)) == 103
    for a, b in itertools.combinations(labels[tuples.indices].T, 2):
        assert set(np.bincount(5 * a + b)) == {200}


def test_a_level_for_every_row_gives_the_complete_statistic():
    x = np.random.default_rng(0).normal(size=150)
    kernel = ic.Kernel(lambda a, b: np.exp(a) * b**2, 2)
    actual = ic.incomplete(kernel, x, m=10**5)
    assert actual == pytest.approx(ic.complete(kernel, x), rel=1e-12)


@pytest.mark.parametrize(
    "design",
    [
        ICUDO(),
        ICUDO(strength=2),
        ICUDO(3, 2),
        ICUDO((200, 1)),
        ICUDO(partition="kmeans"),
        Random(),
        Random(replace=False),
        Cyclic(),
        Blocks(),
        BIBD(),
    ],
    ids=repr,
)
def test_tuple_depends_only_on_its_index(design, simd_level):
    rows = read_samples([np.arange(5003.0), np.arange(37.0)], "raise")
    with Runtime(1, False) as runtime:
        fitted = design._prepare(SamplingFrame(rows, (2, 2)), np.random.default_rng(0), runtime)(
            40_000
        )
        all_tuples = fitted.sampler(1).tuples(0, fitted.size, runtime)
        ic._core.choose_simd_level("scalar")
        sampler = pickle.loads(pickle.dumps(fitted.sampler))(1)
        edges = [0, 1, 1, 130, 4099, 9001, fitted.size]
        chunks = [sampler.tuples(a, b, runtime) for a, b in itertools.pairwise(edges)]
    for expected, arrays in zip(all_tuples, zip(*chunks, strict=True), strict=True):
        assert np.array_equal(expected, np.concatenate(arrays))


@pytest.mark.parametrize(("sizes", "orders"), [([9], [3]), ([100], [2]), ([6, 5], [2, 3])])
def test_without_replacement_nothing_repeats_early(sizes, orders):
    design = Random(replace=False)
    sets, ordered = (math.prod(map(f, sizes, orders)) for f in (math.comb, math.perm))
    by_sample = np.split(
        draw_tuples(design, sizes, orders, sets).indices, np.cumsum(orders), axis=1
    )
    assert len(np.unique(np.hstack([np.sort(indices) for indices in by_sample]), axis=0)) == sets
    assert len(np.unique(draw_tuples(design, sizes, orders, ordered).indices, axis=0)) == ordered


@pytest.mark.parametrize("m", [5, 77, 100, 7700])
def test_cyclic_balances_every_slot_of_unequal_samples(m):
    indices = draw_tuples(Cyclic(), [11, 7], [3, 2], m).indices
    for column, size in zip(indices.T, [11, 11, 11, 7, 7], strict=True):
        counts = np.bincount(column, minlength=size)
        assert (counts.min(), counts.max()) == (m // size, -(-m // size))


def test_cyclic_repeats_no_pair_early():
    assert len(np.unique(draw_tuples(Cyclic(), [12], [2], 132).indices, axis=0)) == 132


def test_blocks_are_complete_and_weigh_every_row_equally():
    tuples = draw_tuples(Blocks(5), [23], [2])
    assert set(count_pairs(tuples.indices).values()) == {1}
    assert sorted(np.bincount(tuples.indices.ravel())) == [4] * 5 + [5] * 18
    row_weights = np.bincount(tuples.indices.ravel(), np.repeat(tuples.weights, 2))
    assert row_weights == pytest.approx(2 / 23)


@pytest.mark.parametrize(
    ("size", "order", "used", "pair_count"),
    [
        *[(size, 3, size, 1) for size in (3, 7, 9, 13, 15, 19, 21, 25, 97, 99)],
        *[(size, 3, 9, 1) for size in (10, 11, 12)],
        *[(14, 3, 13, 1), (10, 2, 10, 1), (16, 4, 16, 1), (70, 4, 64, 1), (125, 5, 125, 1)],
        *[(49, 7, 49, 1), (64, 8, 64, 1), (81, 9, 81, 1), (8, 6, 8, 15)],
    ],
)
def test_bibd_balances_every_pair(size, order, used, pair_count):
    counts = count_pairs(draw_tuples(BIBD(), [size], [order]).indices)
    assert len(counts) == math.comb(used, 2)
    assert set(counts.values()) == {pair_count}


def test_partition_labels_skip_omitted_rows():
    x = [0.0, np.nan, 1.0, 2.0, 3.0]
    design = ICUDO(partition=["a", "c", "b", "a", "b"])
    indices = ic.draw(x, order=1, design=design, nan_policy="omit", rng=0).indices.ravel()
    assert indices[0] in (0, 3)
    assert indices[1:].tolist() in ([2], [4])


def test_labels_and_methods_mix():
    design = ICUDO(partition=[[0, 0, 1, 1], "auto"])
    assert len(draw_tuples(design, [4, 100], [1, 1], 41).weights) == 40


def test_partition_method_per_sample():
    x, y = np.random.default_rng(0).lognormal(size=(2, 60))
    tuples = ic.draw(x, y, order=(1, 1), design=ICUDO(3, partition=["sort", "kmeans"]), rng=0)
    first, second = ic.partition(x, 3), ic.partition(y, 3, method="kmeans")
    a, b = first[tuples.indices[:, 0]], second[tuples.indices[:, 1]]
    assert sorted(3 * a + b) == list(range(9))
    assert tuples.weights == pytest.approx(np.bincount(second)[b] / 60 / 3)


@pytest.mark.parametrize(
    "design", [ICUDO([2, 3], 1), ICUDO(partition=[0, 1, 1]), Random(), Cyclic(), Blocks(3), BIBD()]
)
def test_designs_are_frozen_values(design):
    copy = pickle.loads(pickle.dumps(design))
    assert copy == design == dataclasses.replace(design)
    assert hash(copy) == hash(design)
    assert design != ICUDO(partition=[0, 0, 1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.levels = 3


@pytest.mark.parametrize(
    ("make", "m", "error", "message"),
    [
        *[(kind, None, ValueError, "m is required") for kind in (ICUDO, Random, Cyclic, Blocks)],
        (lambda: ICUDO(6, 2), None, ValueError, r"levels=5 .* levels=7 .*m=72"),
        (lambda: ICUDO(6, 2), 36, ValueError, "levels=5"),
        (lambda: ICUDO(5), 100, ValueError, "m=625 or more, or use levels=3"),
        (lambda: ICUDO(10**5), None, ValueError, "levels must be at most the 10,000 rows"),
        (lambda: ICUDO(10**4), None, ValueError, "limit"),
        (lambda: ICUDO((2, 3)), None, ValueError, "levels must be one number"),
        (lambda: ICUDO(strength=5), 100, ValueError, "strength"),
        (lambda: ICUDO(levels=2.5), 100, ValueError, "levels"),
        (lambda: ICUDO(debias="no"), 100, TypeError, "debias"),
        (lambda: ICUDO(scale="z"), 100, ValueError, "scale"),
        (lambda: ICUDO(partition="ward"), 100, ValueError, "partition"),
        (lambda: ICUDO(partition=None), 100, (TypeError, ValueError), "partition"),
        (lambda: ICUDO(partition=[0, 1]), 100, ValueError, "a label for each row"),
        (lambda: ICUDO(3, partition=[0, 1] * 5000), 100, ValueError, "leave levels out"),
        (lambda: Random(replace=0), 100, TypeError, "replace"),
        (lambda: Blocks(3), None, ValueError, "size must be at least"),
        (lambda: Blocks(10), 100, ValueError, "m=210"),
        (lambda: "latin", 100, ValueError, "design must be one of"),
        (lambda: Cyclic, 100, TypeError, r"Cyclic\(\)"),
    ],
)
def test_invalid_designs_raise_with_a_hint(make, m, error, message):
    with pytest.raises(error, match=message):
        draw_tuples(make(), [10_000], [4], m)


def test_ustat_rejects_the_biased_design():
    with pytest.raises(ValueError, match="debias"):
        ic.ustat(lambda a, b: a * b, np.arange(1e5), design=ICUDO(debias=False))
