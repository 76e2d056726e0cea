"""Orders each sample's rows, and divides the tuples into strata by their most extreme row.

A few extreme rows can dominate a statistic, and a small proportional sample would miss them. So
they form tail strata, whose tuples get a small fixed extra fraction of the sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._designs.ordering import compute_tree_order
from icudo_rs._designs.outliers import compute_joint_outlier_scores, compute_outlier_scores
from icudo_rs._input.dependence_groups import (
    count_shared_groups,
    has_dependent_tuples,
    label_groups,
)
from icudo_rs._input.numeric import argsort_stable
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.definition import repeat_by_slot
from icudo_rs._methods.stratified.positions import PositionMap

# The maximum over all samples. Each needs one tuple, so more would overload a budget of 256.
MAX_TAILS = 10
# The tails at one end hold one row, or at most this fraction of the rows divided by the order.
TAIL_ROW_FRACTION = 1 / 128
# Each tail has at least about this many times the rows of the one outside it.
TAIL_GROWTH = 4
# A tail ends where the distance from the median falls by this factor from one row to the next.
BOUNDARY_RATIO = 2.0
# The maximum fraction of the counts or weights in the tails at one end, times the order.
MAX_TAIL_WEIGHT = 1 / 16


class TailStratum(NamedTuple):
    """A range of extreme positions. A sample's order starts with its tails, outermost first."""

    sample: int
    start: int
    stop: int
    # The index of the next stratum towards the median.
    inner: int
    # The distance from the median of the first row past this tail, over that of its last row.
    continuity: float


@dataclass(frozen=True, eq=False)
class TupleStrata:
    """Stratum h has the tuples with a row in tail h and none in an earlier tail.

    The last stratum, the bulk, has all others. A position is a row's index in its sample's order,
    unless the sample has counts or weights: see `PositionMap`.
    """

    orders: tuple[int, ...]
    symmetric: bool
    # For each sample, its row indices in sorted order.
    rows: Sequence[Indices]
    tails: Sequence[TailStratum]
    position_maps: Sequence[PositionMap | None]
    # For each sample, the result of `label_groups`; empty if no tuples are excluded.
    groups: Sequence[Indices | None] = ()

    @property
    def has_factors(self) -> bool:
        return any(self.position_maps) or bool(self.groups)

    @cached_property
    def sizes(self) -> list[int]:
        """The number of positions in each sample."""
        pairs = zip(self.rows, self.position_maps, strict=True)
        return [int(layout.edges[-1]) if layout else len(rows) for rows, layout in pairs]

    @cached_property
    def slots(self) -> list[slice]:
        """The slots of each sample."""
        stops = accumulate(self.orders)
        return [slice(stop - order, stop) for stop, order in zip(stops, self.orders, strict=True)]

    @cached_property
    def starts(self) -> list[list[int]]:
        """For each stratum, the first position of each sample that its tuples may contain."""
        starts = [[0] * len(self.orders)]
        for tail in self.tails:
            starts.append(starts[-1].copy())
            starts[-1][tail.sample] = tail.stop
        return starts

    @cached_property
    def set_counts(self) -> list[int]:
        """The number of unordered tuples in each stratum."""
        remaining = [
            math.prod(map(math.comb, np.subtract(self.sizes, starts).tolist(), self.orders))
            for starts in self.starts
        ]
        return [a - b for a, b in zip(remaining, [*remaining[1:], 0], strict=True)]

    @cached_property
    def fractions(self) -> Floats:
        total = sum(self.set_counts)
        return np.array([count / total for count in self.set_counts])

    @property
    def orderings(self) -> int:
        """The number of tuples per set of rows."""
        return 1 if self.symmetric else math.prod(map(math.factorial, self.orders))

    @property
    def tuple_count(self) -> int:
        return sum(self.set_counts) * self.orderings

    def find_strata(self, positions: Indices) -> Indices:
        """Return the stratum index of each tuple of `positions`."""
        strata = np.full(len(positions), len(self.tails))
        for index, tail in reversed(list(enumerate(self.tails))):
            strata[positions[:, self.slots[tail.sample]].min(axis=1) < tail.stop] = index
        return strata

    def get_rows(self, positions: Indices) -> Indices:
        """Convert tuples of `positions` to tuples of row indices."""
        by_sample = zip(
            self.rows, self.position_maps, (positions[:, s] for s in self.slots), strict=True
        )
        return np.hstack(
            [rows[layout.find_rows(p) if layout else p] for rows, layout, p in by_sample]
        )

    @property
    def valid_fraction(self) -> float:
        """The fraction of the tuples whose factor is not 0."""
        return math.prod(layout.valid_fraction for layout in self.position_maps if layout)

    def compute_factors(self, positions: Indices) -> Floats:
        """Return each tuple's weight relative to its stratum's weight, scaled to a maximum of 1."""
        pairs = zip(self.position_maps, self.slots, strict=True)
        by_sample = (layout.compute_log_factors(positions[:, s]) for layout, s in pairs if layout)
        logs = sum(by_sample, np.zeros(len(positions)))
        if self.groups:
            groups = repeat_by_slot(self.groups, self.orders)
            logs[count_shared_groups(groups, self.get_rows(positions).T) > 0] = -math.inf
        return np.asarray(np.exp(logs - logs.max(initial=-1e300)))


def stratify_tuples(
    samples: Sequence[Rows],
    orders: tuple[int, ...],
    symmetric: bool,
    scale: str,
    rng: np.random.Generator,
    runtime: Runtime,
    max_tails: int = MAX_TAILS,
) -> TupleStrata:
    """Order each sample's rows, and split off at most `max_tails` tail strata in total."""
    rows: list[Indices] = []
    tails: list[TailStratum] = []
    layouts: list[PositionMap | None] = []
    for index, sample in enumerate(samples):
        order, ends = _order_rows(sample, scale, rng, runtime)
        tails_per_end = max_tails // (len(samples) * max(len(ends), 1))
        # With few rows, a proportional sample includes each of them often.
        tails_per_end = tails_per_end if len(order) >= 32 * orders[index] else 0
        cuts = [_find_tail_boundaries(sample, *end, sum(orders), tails_per_end) for end in ends]
        in_bulk = np.ones(len(order), bool)
        tail_rows: list[Indices] = []
        last_tail: dict[int, int] = {}
        for depth, end in sorted((d, e) for e, c in enumerate(cuts) for d in range(len(c))):
            (inward, distances), cut = ends[end], cuts[end][depth]
            members = inward[cuts[end][depth - 1] if depth else 0 : cut]
            if end in last_tail:
                tails[last_tail[end]] = tails[last_tail[end]]._replace(inner=len(tails))
            last_tail[end], start = len(tails), sum(map(len, tail_rows))
            continuity = float(distances[cut] / distances[cut - 1])
            tails.append(TailStratum(index, start, start + len(members), -1, continuity))
            tail_rows.append(members)
            in_bulk[members] = False
        rows.append(np.concatenate([*tail_rows, order[in_bulk[order]]]))
        layouts.append(layout := PositionMap.from_rows(sample, orders[index], rows[-1]))
        for i, tail in enumerate(tails):
            if layout and tail.sample == index:
                start, stop = layout.edges[[tail.start, tail.stop]].tolist()
                tails[i] = tail._replace(start=start, stop=stop)
    tails = [tail._replace(inner=len(tails)) if tail.inner < 0 else tail for tail in tails]
    groups = label_groups(samples) if has_dependent_tuples(samples) else ()
    return TupleStrata(orders, symmetric, rows, tails, layouts, groups)


def _order_rows(
    rows: Rows, scale: str, rng: np.random.Generator, runtime: Runtime
) -> tuple[Indices, list[tuple[Indices, Floats]]]:
    """Return the row order and, for each end, its outermost rows and their distances.

    Those rows are listed from the outside in, and the distances are from the median.
    """
    # Ties are broken at random, so that no pattern in the user's order aligns with the design.
    shuffled, features = rng.permutation(len(rows)), rows.build_features()
    if features is None:
        return shuffled, []
    # A tail may need many rows if they are light.
    candidates = len(rows) // (16 if rows.multiplicities is None else 3) + 1
    data_scores, features = (
        compute_joint_outlier_scores(rows, features, runtime),
        features[shuffled],
    )
    if features.shape[1] > 1 or data_scores is not None:
        scores = (
            compute_outlier_scores(features, runtime)
            if data_scores is None
            else data_scores[shuffled]
        )
        scores = scores.clip(max=np.finfo(float).max)
        inward = argsort_stable(-scores, runtime)[:candidates]
        return shuffled[compute_tree_order(features, scale, runtime)], [
            (shuffled[inward], scores[inward])
        ]
    column = features[:, 0]
    order = argsort_stable(column, runtime)
    # Halved values cannot overflow when they are subtracted.
    median = float(column[order[len(order) // 2]]) / 2
    ends = order[::-1][:candidates], order[:candidates]
    return shuffled[order], [
        (shuffled[end], np.abs(column[end].astype(np.float64) / 2 - median)) for end in ends
    ]


def _find_tail_boundaries(
    rows: Rows, inward: Indices, distances: Floats, slots: int, max_tails: int
) -> list[int]:
    """Return the tail boundaries at one end. Heavy rows are sampled often, so they form no tail."""
    if rows.multiplicities is None:
        max_depth = max(int(TAIL_ROW_FRACTION * len(rows) / slots), 1)
        return _choose_boundaries(distances, max_depth, max_tails)
    fractions = np.cumsum(rows.multiplicities[inward] / rows.multiplicities.sum()) * slots
    max_depth = max(min(int(np.searchsorted(fractions, TAIL_ROW_FRACTION)), len(inward) - 1), 1)
    cuts = _choose_boundaries(distances, max_depth, max_tails)
    return [cut for cut in cuts if fractions[cut - 1] <= MAX_TAIL_WEIGHT]


def _choose_boundaries(distances: Floats, max_depth: int, max_tails: int) -> list[int]:
    """Return the row count at which each tail ends. No boundary separates tied rows."""
    count = min(max_tails, 1 + int(math.log(max_depth, TAIL_GROWTH) + 0.5))
    if count < 1:
        return []
    growth = max_depth ** (1 / (count - 1)) if count > 1 else 1.0
    cuts, first = [], 1
    for index in range(count):
        target = growth**index
        last = min(int(target * max(math.sqrt(growth), 2)), len(distances) - 1)
        depths = np.arange(first, last + 1)
        depths, first = depths[distances[depths] < distances[depths - 1]], last + 1
        if len(depths):
            ratios = distances[depths] / distances[depths - 1]
            has_jump = ratios.min() < 1 / BOUNDARY_RATIO
            best = ratios.argmin() if has_jump else np.abs(depths - target).argmin()
            cuts.append(int(depths[best]))
    return cuts
