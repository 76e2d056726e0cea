"""Every design gives each tuple the same expected weight, so it is unbiased for any kernel."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import icudo_rs as ic
from icudo_rs._base.runtime import Runtime
from icudo_rs._designs.design import SamplingFrame
from icudo_rs._designs.grouping import PARTITION_METHODS
from icudo_rs._input.read import read_samples
from icudo_rs.designs import BIBD, ICUDO, Blocks, Cyclic, Net, Random

PARTITIONS = [*PARTITION_METHODS, "labels"]
# Every allocation of up to four slots to samples.
ORDERS = [o for k in range(1, 5) for o in itertools.product((2, 3, 4, 1), repeat=k) if sum(o) <= 4]
DRAWS = 250
# About 500 means are tested, so an unbiased design fails one with probability near 10⁻⁴.
STANDARD_ERRORS = 5.5


def list_slot_sizes(samples, orders):
    return [len(x) for x, order in zip(samples, orders, strict=True) for _ in range(order)]


def is_distinct(cell, orders):
    return all(len(set(rows)) == len(rows) for rows in np.split(cell, np.cumsum(orders)))


def compute_exact_mean(table, orders, distinct):
    cells = np.ndindex(table.shape)
    return np.mean([table[cell] for cell in cells if not distinct or is_distinct(cell, orders)])


def draw_estimates(design, samples, orders, m, table, draws=DRAWS, weighted=True):
    """Return `draws` estimates from one fitted design, as `ustat` replicates it."""
    with Runtime(1, False) as runtime:
        rows = read_samples(samples, "raise")
        fitted = design._prepare(SamplingFrame(rows, orders), np.random.default_rng(0), runtime)(m)
        assert m is None or fitted.size <= m
        input_indices = [
            sample.to_input_indices(np.arange(len(sample.rows))) for sample in fitted.samples
        ]
        slots = [
            indices
            for indices, order in zip(input_indices, orders, strict=True)
            for _ in range(order)
        ]
        table = table[np.ix_(*slots)]
        replicates = []
        for seed in range(draws):
            sampler = fitted.sampler(seed)
            assert sampler.count == fitted.size
            positions, weights = sampler.tuples(0, fitted.size, runtime)
            values = table[tuple(positions.T)]
            replicates.append(weights @ values / fitted.size if weighted else values.mean())
    return np.array(replicates)


def is_unbiased(replicates, exact):
    error = replicates.std(ddof=1) / math.sqrt(len(replicates))
    return abs(replicates.mean() - exact) <= STANDARD_ERRORS * error + 1e-12


@st.composite
def problems(draw, columns):
    orders = draw(st.sampled_from(ORDERS))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    # Few distinct values give ties.
    values = draw(st.sampled_from([100, 4, 2, 1]))
    sizes = [7 - draw(st.integers(0, 7 - order)) for order in orders]
    samples = [rng.integers(values, size=(size, columns)).astype(float) for size in sizes]
    # Effects of single slots, and of similar rows, keep a bias from averaging away.
    shape = list_slot_sizes(samples, orders)
    table = rng.random(shape) + sum(np.ix_(*(rng.random(size) * 2 for size in shape)))
    first_columns = [
        x[:, 0] for x, order in zip(samples, orders, strict=True) for _ in range(order)
    ]
    for a, b in itertools.combinations(np.ix_(*first_columns), 2):
        table += 8 * abs(a - b) / values
    return samples, orders, table


def check_icudo(method, debias, data, weighted=True):
    # Ten columns take "auto" to principal components.
    columns = 1 if method == "sort" else data.draw(st.sampled_from([2, 10, 1]))
    samples, orders, table = data.draw(problems(columns))
    levels = None
    if method == "labels":
        labels = (st.lists(st.integers(0, 2), min_size=len(x), max_size=len(x)) for x in samples)
        method = [data.draw(strategy) for strategy in labels]
    elif data.draw(st.booleans()):
        levels = [data.draw(st.integers(1, min(len(x), 4))) for x in samples]
    strength = data.draw(st.integers(1, sum(orders)))
    scale = data.draw(st.sampled_from(["none", "standard", "rank"]))
    m = data.draw(
        st.integers(1, 100) if levels is None and isinstance(method, str) else st.just(256)
    )
    design = ICUDO(levels, strength, debias, method, scale)
    replicates = draw_estimates(design, samples, orders, m, table, weighted=weighted)
    assert is_unbiased(replicates, compute_exact_mean(table, orders, debias)), "biased"


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("method", PARTITIONS)
@settings(max_examples=20)
@given(data=st.data())
def test_icudo_is_unbiased(method, debias, data):
    check_icudo(method, debias, data)


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("method", PARTITIONS)
def test_icudo_is_biased_without_weights(method, debias):
    @settings(max_examples=20, phases=[Phase.generate], report_multiple_bugs=False)
    @given(data=st.data())
    def unweighted(data):
        check_icudo(method, debias, data, weighted=False)

    with pytest.raises(AssertionError, match=r"^biased"):
        unweighted()


@pytest.mark.parametrize(
    "design",
    [Random(), Random(replace=False), Cyclic(), Blocks(), Blocks(4), BIBD(), Net(), Net(1.0)],
    ids=repr,
)
@settings(max_examples=25)
@given(problem=st.sampled_from([1, 2, 10]).flatmap(problems), m=st.integers(1, 100))
def test_every_other_design_is_unbiased(design, problem, m):
    samples, orders, table = problem
    replicates = draw_estimates(design, samples, orders, m + 256 * (design == Blocks(4)), table)
    assert is_unbiased(replicates, compute_exact_mean(table, orders, True))


@pytest.mark.parametrize("design", [name.lower() for name in ic.designs.__all__])
def test_the_public_estimate_is_unbiased_for_rows_that_are_not_numbers(design):
    words = np.array(["a", "bb", "ccc", "dddd", "eeeeeee", "f", "gg", "hhhhh"])
    kernel = ic.Kernel(lambda a, b, c: np.char.str_len(a) ** 2 / np.char.str_len(c), 3)
    replicates = [
        ic.incomplete(kernel, words, m=30, design=design, rng=seed) for seed in range(DRAWS)
    ]
    assert is_unbiased(np.array(replicates), ic.complete(kernel, words))


@pytest.mark.parametrize("design", [ICUDO(2), ICUDO(3, 1), Net(1.0)], ids=repr)
def test_equal_groups_and_stretched_nets_are_biased_without_weights(design):
    x = np.arange(6.0)
    table = np.abs(x[:, None] - x) + x
    exact = compute_exact_mean(table, (2,), True)
    assert is_unbiased(draw_estimates(design, [x], (2,), 90, table), exact)
    assert not is_unbiased(draw_estimates(design, [x], (2,), 90, table, weighted=False), exact)


def test_bias_check_distinguishes_u_and_v_statistics():
    x = np.arange(5.0)
    table = np.abs(x[:, None] - x)
    replicates = draw_estimates(ICUDO(2, debias=False), [x], (2,), 4, table)
    assert not is_unbiased(replicates, compute_exact_mean(table, (2,), True))


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize(
    ("labels", "orders"),
    [
        ([[0, 0, 0, 1, 1]], (2,)),
        ([[2, 0, 1, 0, 1, 0]], (3,)),
        ([[0, 1, 0, 1, 0]], (4,)),
        ([[0, 1, 1, 2], [0, 1, 0]], (2, 2)),
    ],
)
def test_weights_are_exact_in_every_cell(labels, orders, debias):
    """A tuple's probability within its cell, times its weight, is its fraction of the statistic."""
    slots = [groups for groups, order in zip(labels, orders, strict=True) for _ in range(order)]
    cells = defaultdict(set)
    for rows in itertools.product(*(range(len(groups)) for groups in slots)):
        if not debias or is_distinct(rows, orders):
            cells[tuple(groups[row] for groups, row in zip(slots, rows, strict=True))].add(rows)
    total = sum(map(len, cells.values()))
    copies = 2000
    m = copies * math.prod(max(groups) + 1 for groups in slots)
    design = ICUDO(debias=debias, partition=labels)
    tuples = ic.draw(*labels, order=orders, m=m, design=design, rng=0)

    assert len(tuples.weights) == copies * len(cells)
    drawn, first, counts = np.unique(tuples.indices, axis=0, return_index=True, return_counts=True)
    assert len(drawn) == total
    for rows, weight, count in zip(drawn.tolist(), tuples.weights[first], counts, strict=True):
        cell = cells[tuple(groups[row] for groups, row in zip(slots, rows, strict=True))]
        assert tuple(rows) in cell
        assert weight == pytest.approx(float(Fraction(len(cell), total * copies)), rel=1e-14)
        expected = copies / len(cell)
        assert abs(count - expected) <= STANDARD_ERRORS * math.sqrt(expected)


@pytest.mark.parametrize("size", [40, 5000, 10**5])
def test_slots_are_independent_whether_or_not_they_share_random_bits(size):
    """Groups of 20 rows share one word among four slots, of 2,500 among two, and larger not."""
    m = 2**17
    rows = ic.draw(*[range(size)] * 4, order=(1,) * 4, m=m, design=ICUDO(2), rng=0).indices
    for digits in (rows % 5, rows % (size // 2) * 10 // size):
        counts = np.bincount(np.ravel_multi_index(digits.T, (5,) * 4), minlength=625)
        chi_squared = np.square(counts - m / 625).sum() / (m / 625)
        assert abs(chi_squared - 624) < STANDARD_ERRORS * math.sqrt(2 * 624)


@pytest.mark.parametrize("strength", [2, 7, 8])
def test_order_eight_is_unbiased(strength):
    x = np.random.default_rng(0).uniform(0.5, 1.5, 17)
    exact = np.poly(-x)[8] / math.comb(17, 8)
    design = ICUDO(strength=strength)
    kernel = ic.kernels.product(8)
    replicates = [ic.incomplete(kernel, x, m=7000, design=design, rng=seed) for seed in range(100)]
    assert is_unbiased(np.array(replicates), exact)


@pytest.mark.parametrize("design", [Random(replace=False), Cyclic(), Blocks(), BIBD()], ids=repr)
def test_samples_too_large_for_a_table_of_shuffles_are_unbiased(design):
    x = np.linspace(0, 1, 5001)
    gini = (x.size + 1) / 3 / (x.size - 1)

    def evaluate_kernel(a, b):
        return np.abs(a - b) + a

    replicates = [
        ic.incomplete(evaluate_kernel, x, m=500, design=design, rng=seed) for seed in range(DRAWS)
    ]
    assert is_unbiased(np.array(replicates), gini + 0.5)
