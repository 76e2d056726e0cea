"""The size of a sampled run's first round, against which the planner weighs an exact result."""

import math
from operator import truediv
from typing import TYPE_CHECKING

import numpy as np

from icudo_rs._estimation.options import Settings
from icudo_rs._kernels.definition import VECTORIZED_COST
from icudo_rs._methods.sampling.pilot_size import DEFAULT_LEVEL, predict_pilot_cost
from icudo_rs._methods.statistic import Linearization, Problem

if TYPE_CHECKING:
    from icudo_rs._methods.sampling.pilot import Pilot

# The number of tuples in a first round that must be small.
_SMALL_NET_SIZE = 128
# Few nets meet the goal with less than this multiple of the lower bound on their size.
_TYPICAL_EXCESS = 2.25
# The factors by which a pilot may enlarge the first net.
_SIZE_FACTORS = (1, 2, 4)


def predict_first_round_cost(problem: Problem, settings: Settings) -> int:
    """Return the evaluations of a net's first round, including the pilot."""
    level = choose_pilot_level(problem, settings)
    return predict_pilot_cost(problem.kernel, level) + choose_net_size(problem, settings)


def _should_start_small(problem: Problem, settings: Settings) -> bool:
    return settings.starts_small and (problem.kernel.custom or not problem.kernel.native)


def choose_pilot_level(problem: Problem, settings: Settings) -> int:
    return 0 if _should_start_small(problem, settings) else DEFAULT_LEVEL


def _has_default_goal(problem: Problem, settings: Settings) -> bool:
    return settings.efficiency >= 0.99 and not (
        settings.has_tolerance or problem.needs_row_influence
    )


def choose_net_size(problem: Problem, settings: Settings) -> int:
    """Return the size of the first net. The default efficiency needs at least a few times √n."""
    if _should_start_small(problem, settings):
        return _SMALL_NET_SIZE
    sizes = list(map(len, problem.samples))
    target = 8 * math.sqrt(min(sizes))
    if _has_default_goal(problem, settings):
        # The design variance is at least 2 Var(g) / m², and the sampling one at most d Var(g) / n.
        target = max(target, math.sqrt(2 * 99 * min(map(truediv, sizes, problem.kernel.orders))))
    if settings.max_evaluations and not settings.design:
        # The first net may turn out to favour the wrong rows, so it takes little of a limit.
        target = min(target, settings.max_evaluations / 64)
    return 1 << max(math.ceil(math.log2(target)), 10)


def adjust_net_size(pilot: Pilot, problem: Problem, settings: Settings) -> int:
    """Return the first net's size, enlarged to skip rounds that are unlikely to meet the goal.

    This applies to cheap kernels, for which each round's fixed cost matters. The bound is that of
    `choose_net_size`, with the pilot's sampling variance, and its mean square around the center for
    Var(g).
    """
    size = choose_net_size(problem, settings)
    is_cheap = problem.kernel.estimate_tuple_cost(problem.samples) <= VECTORIZED_COST
    is_default = _has_default_goal(problem, settings) and problem.statistic.combine is None
    is_limited = settings.max_evaluations or settings.max_seconds
    if is_limited or not (is_cheap and is_default) or pilot.center is None:
        return size
    squares, _ = pilot.estimate_variance_terms(Linearization(pilot.center, None))
    sampling = sum(each.total for each in squares)
    threshold = _TYPICAL_EXCESS**2 * 2 * 99 * pilot.mean_square
    # A run that needs more takes several rounds anyway.
    sizes = (size * factor for factor in _SIZE_FACTORS)
    return next((m for m in sizes if np.all(m**2 * sampling >= threshold)), size)
