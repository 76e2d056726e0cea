"""Problems drawn at random: a kernel, its data, and a goal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import families
from .cases import Array
from .families import Family, Orders

TAILS: dict[str, Callable[[np.random.Generator, Any], Array]] = {
    "uniform": lambda rng, size: rng.uniform(-2, 2, size),
    "normal": lambda rng, size: rng.normal(size=size),
    "exponential": lambda rng, size: rng.exponential(size=size),
    "Student's t, 3": lambda rng, size: rng.standard_t(3, size),
    "lognormal, 1.5": lambda rng, size: rng.lognormal(0, 1.5, size),
    "Pareto, 1.5": lambda rng, size: rng.pareto(1.5, size),
    "Cauchy": lambda rng, size: rng.standard_cauchy(size),
}
GOALS = (
    {},
    {},
    {"efficiency": 0.9},
    {"efficiency": 0.5},
    {"rtol": 0.3},
    {"rtol": 0.1},
    {"rtol": 0.03},
    {"rtol": 0.003},
)
FAMILIES = ("extremes", "products", "indicators", "narrow windows", "hidden spikes")
# The limit on evaluations × kernel arguments.
MAX_SLOTS = 2**23


class Problem(NamedTuple):
    kind: str
    family: Family
    samples: list[Array]
    # From rows to their scores; and to whether they are spikes, if there are any.
    score: Callable[[Array], Array]
    is_spike: Callable[[Array], Array] | None
    options: dict[str, Any]
    description: str


def draw_problem(seed: int, max_rows: int = 100_000) -> Problem:
    rng = np.random.default_rng(seed)
    kind = FAMILIES[seed % len(FAMILIES)]
    orders = _draw_orders(rng, kind)
    tails, columns, tied = (
        _choose_item(rng, list(TAILS)),
        _choose_item(rng, (1, 1, 1, 2, 3, 8)),
        rng.random() < 0.25,
    )
    sizes = np.exp(rng.uniform(np.log(500), np.log(max_rows), len(orders))).astype(int)
    samples = [TAILS[tails](rng, (size, columns)) for size in sizes]
    samples = [x.round(1) if tied else x for x in samples]
    score = _choose_item(rng, (lambda x: x[:, 0], lambda x: x.mean(axis=1)))
    notes, is_spike = [tails, f"{columns} columns"] + ["ties"] * tied, None
    if kind == "hidden spikes":
        samples, score, is_spike, note = _add_spikes(rng, samples, score)
        notes.append(note)
    family = _draw_family(rng, kind, orders, np.concatenate([score(x) for x in samples]))
    options = dict(_choose_item(rng, GOALS))
    if rng.random() < 0.15:
        options["design"] = _choose_item(rng, ("net", "random", "cyclic"))
    notes += [f"{name}={value}" for name, value in options.items()]
    shape = " and ".join(f"{d} of {n:,}" for d, n in zip(orders, sizes, strict=True))
    options["max_evaluations"] = MAX_SLOTS // sum(orders)
    description = ", ".join([family.name, shape, *notes])
    return Problem(kind, family, samples, score, is_spike, options, description)


def _choose_item(rng: np.random.Generator, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _draw_orders(rng: np.random.Generator, kind: str) -> Orders:
    if kind == "narrow windows":
        return _choose_item(rng, ((2,), (1, 1)))
    slots = _choose_item(rng, (2, 2, 3, 3, 4, 6, 8, 12, 16, 32))
    samples = min(_choose_item(rng, (1, 1, 1, 2, 3)), slots)
    return tuple((1 + rng.multinomial(slots - samples, [1 / samples] * samples)).tolist())


def _add_spikes(
    rng: np.random.Generator, samples: list[Array], score: Callable[[Array], Array]
) -> tuple[list[Array], Callable[[Array], Array], Callable[[Array], Array], str]:
    """Add a large score to rare rows that have a mid-range code or lie near a column's median.

    Return the samples, the score function, the spike predicate and a description.
    """
    fraction, height = 10 ** rng.uniform(-3.5, -2), 10 ** rng.uniform(1, 3)
    if coded := rng.random() < 0.5:
        probabilities = np.where(np.arange(10) == 4, fraction, (1 - fraction) / 9)
        samples = [np.c_[x, rng.choice(10, len(x), p=probabilities)] for x in samples]
        low = high = 4
    else:
        low, high = np.quantile(np.concatenate(samples)[:, -1], [0.4, 0.4 + fraction])

    def is_spike(x: Array) -> Array:
        return (low <= x[:, -1]) & (x[:, -1] <= high)

    note = f"{fraction:.2%} {'coded' if coded else 'central'} spikes of {height:.0f}"
    return samples, lambda x: score(x) + height * is_spike(x), is_spike, note


def _draw_family(rng: np.random.Generator, kind: str, orders: Orders, scores: Array) -> Family:
    slots = sum(orders)
    if kind == "products" or (kind == "hidden spikes" and rng.random() < 0.2):
        shift, scale = (1, 1 / slots) if slots > 4 else (_choose_item(rng, (0.5, 1, 2)), 1)
        return families.build_product_family(orders, shift, scale)
    if kind == "narrow windows":
        distances = abs(np.subtract(*rng.choice(scores, (2, 50_000))))
        # A width between the values of rounded data, where rounding cannot decide.
        width = np.quantile(distances, 10 ** rng.uniform(-3.5, -1)) + 1e-9
        return families.build_window_family("window", orders, -width, width)
    if kind == "indicators":
        if orders == (1, 1):
            return families.build_window_family("lead", orders, rng.uniform(0, 3), np.inf)
        probability = _choose_item(rng, (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999))
        threshold = np.quantile(scores, probability ** (1 / slots))
        return families.build_maximum_family(
            f"all below, {probability:.1%}", orders, lambda t: 1.0 * (t <= threshold)
        )
    if rng.random() < 0.5:
        return families.build_range_family(orders)
    return families.build_maximum_family("largest", orders, np.positive)
