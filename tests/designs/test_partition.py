"""Groups and orders of rows."""

import numpy as np
import pytest

import icudo_rs as ic
from icudo_rs._base.runtime import Runtime
from icudo_rs._designs.ordering import SortedSample, compute_tree_order
from icudo_rs._input.numeric import argsort_stable, sort_column
from icudo_rs._input.rows import Rows


def draw_normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def compute_within_group_fraction(x, labels):
    centered = [x[labels == label] - x[labels == label].mean(axis=0) for label in set(labels)]
    return np.square(np.concatenate(centered)).sum() / np.square(x - x.mean(axis=0)).sum()


@pytest.mark.parametrize("groups", [1, 7, 100])
def test_one_column_is_cut_by_rank(groups):
    x = np.round(draw_normal(100), 1)
    labels = ic.partition(x, groups)
    for label, rows in enumerate(np.array_split(np.argsort(x, kind="stable"), groups)):
        assert (labels[rows] == label).all()


@pytest.mark.parametrize("rows", [500, 5000, 100_000])
def test_fast_sorts_match_numpy(rows, simd_level):
    keys = np.round(draw_normal(rows), 1)
    for column in keys, keys.astype(np.float32), 2**60 + (10 * keys).astype(int):
        assert np.array_equal(argsort_stable(column, Runtime()), np.argsort(column, kind="stable"))
        assert np.array_equal(sort_column(column, Runtime()), np.sort(column))


@pytest.mark.parametrize("method", ["tree", "pca"])
@pytest.mark.parametrize("columns", [2, 3, 7, 12, 50])
@pytest.mark.parametrize("groups", [1, 10, 333, 1001])
def test_trees_are_balanced(method, columns, groups):
    counts = np.bincount(ic.partition(draw_normal(1001, columns), groups, method=method))
    assert len(counts) == groups
    assert np.ptp(counts) <= 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_a_tree_recovers_the_cells_of_a_grid(dtype):
    grid = np.random.default_rng(0).permutation(np.indices((128, 128)).reshape(2, -1).T)
    labels = ic.partition(grid.astype(dtype), 64)
    assert len(np.unique(np.column_stack([labels, grid // 16]), axis=0)) == 64


def test_every_dyadic_run_of_the_order_is_a_cell():
    grid = np.random.default_rng(0).permutation(np.indices((64, 64)).reshape(2, -1).T)
    ordered = grid[compute_tree_order(grid.astype(float), "none", Runtime(2))]
    for side in (2, 4, 8, 16, 32):
        assert (np.ptp(ordered.reshape(-1, side**2, 2), axis=1) == side - 1).all()


@pytest.mark.parametrize("method", ["tree", "pca", "kmeans"])
def test_groups_do_not_depend_on_workers(method):
    x = np.round(draw_normal(40_000, 3), 1)
    one, three = (ic.partition(x, 50, method=method, workers=w) for w in (1, 3))
    assert np.array_equal(one, three)


@pytest.mark.parametrize("method", ["tree", "pca", "kmeans"])
@pytest.mark.parametrize("scale", ["none", "standard", "rank"])
@pytest.mark.parametrize(("offset", "unit"), [(1e12, 1), (0, 1e-200), (0, 1e307)])
def test_offset_and_unit_do_not_matter(method, scale, offset, unit):
    x = draw_normal(2000, 2)
    labels = ic.partition(offset + unit * x, 16, method=method, scale=scale)
    assert compute_within_group_fraction(x, labels) < 0.2


@pytest.mark.parametrize("method", ["tree", "pca", "kmeans"])
@pytest.mark.parametrize("scale", ["none", "standard", "rank"])
def test_equal_rows_get_valid_labels(method, scale):
    labels = ic.partition(np.full((50, 3), 7.0), 5, method=method, scale=scale)
    assert set(labels) <= set(range(5))


def test_a_few_distinct_rows_among_many_equal_ones_stay_together():
    x = np.zeros((20_000, 2))
    x[[5, 7001, 19_998], 1] = 1e-30
    assert len(set(ic.partition(x, 100)[[5, 7001, 19_998]])) == 1


@pytest.mark.parametrize("scale", ["standard", "rank"])
def test_scaling_equalizes_columns_with_different_units(scale):
    x = draw_normal(2000, 2)
    unscaled, scaled = (ic.partition(x * [1, 1e6], 16, scale=s) for s in ("none", scale))
    assert compute_within_group_fraction(x[:, 0], unscaled) > 0.9
    assert compute_within_group_fraction(x[:, 0], scaled) < 0.3


def test_ranks_ignore_monotone_maps():
    x = draw_normal(500, 2)
    assert np.array_equal(*(ic.partition(y, 9, scale="rank") for y in (x, np.exp(5 * x))))


def test_kmeans_ends_at_a_fixed_point_with_unequal_groups():
    truth = np.repeat([0, 1, 2], [400, 300, 200])
    x = draw_normal(900, 2) + 20 * truth[:, None]
    labels = ic.partition(x, 3, method="kmeans")
    assert np.array_equal(labels, truth)


def test_principal_components_find_structure_in_wide_noisy_rows():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(3000, 2))
    x = latent @ rng.normal(size=(2, 200)) + 3 * rng.normal(size=(3000, 200))
    assert compute_within_group_fraction(latent, ic.partition(x, 16)) < 0.25
    assert compute_within_group_fraction(latent, ic.partition(x, 16, method="tree")) > 0.35


@pytest.mark.parametrize(("columns", "method"), [(1, "sort"), (2, "tree"), (3, "pca"), (20, "pca")])
def test_auto_is_as_documented(columns, method):
    x = draw_normal(500, columns)
    assert np.array_equal(ic.partition(x, 16), ic.partition(x, 16, method=method))


def test_features_omitted_rows_and_text():
    sample = ic.Sample(list("abcde"), by=[4, np.nan, 1, 3, 2])
    assert ic.partition(sample, 2, nan_policy="omit").tolist() == [1, -1, 0, 1, 0]


@pytest.mark.parametrize(
    ("sample", "groups", "options", "error", "message"),
    [
        ([1, 2], 3, {}, ValueError, "groups"),
        ([1, 2], 0, {}, ValueError, "groups"),
        ([1, 2], 2, {"method": "ward"}, ValueError, "method"),
        ([1, 2], 2, {"scale": None}, ValueError, "scale"),
        ([[1, 2], [3, 4]], 2, {"method": "sort"}, ValueError, "one column"),
        (["a", "b"], 2, {}, TypeError, "by="),
        ([1, np.nan], 1, {}, ValueError, "nan_policy"),
    ],
)
def test_invalid_arguments_raise_with_a_hint(sample, groups, options, error, message):
    with pytest.raises(error, match=message):
        ic.partition(sample, groups, **options)


def test_sorted_positions_match_a_stable_sort():
    rng = np.random.default_rng(0)
    column, rows = rng.normal(size=2000).round(), rng.permutation(2000)[:50]
    expected = column.argsort(kind="stable").argsort()[rows]
    assert np.array_equal(
        SortedSample(Rows("x", (column,)), Runtime()).find_positions(rows), expected
    )
