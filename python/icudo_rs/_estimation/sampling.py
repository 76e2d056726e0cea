"""Chooses how to sample tuples: the order of the rows, the design, and the pilot's size."""

import math
from functools import partial

from icudo_rs._designs.cyclic import Cyclic
from icudo_rs._designs.design import Design, SamplingFrame
from icudo_rs._designs.expansion import discretize_weights
from icudo_rs._designs.ordering import SortedSample
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._estimation.errors import compute_errors, compute_goal_ratio
from icudo_rs._estimation.first_round import adjust_net_size, choose_net_size, choose_pilot_level
from icudo_rs._estimation.options import Settings
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._methods.estimator import Measurement
from icudo_rs._methods.sampling.estimator import EvaluationLimit, ReplicateEstimator
from icudo_rs._methods.sampling.pilot import Pilot
from icudo_rs._methods.sampling.replicates import (
    REPLICATE_COUNT,
    DesignReplicates,
    NetReplicates,
    Replicates,
)
from icudo_rs._methods.sampling.strata import stratify_rows
from icudo_rs._methods.statistic import Problem

# What a pilot may cost however short the run: in evaluations, and in modeled seconds.
PILOT_EVALUATIONS, PILOT_SECONDS = 2**17, 0.005
# The modeled time of ordering by a tree: per row, level and column, up to this many columns.
TREE_SECONDS, TREE_COLUMNS = 4e-9, 16


def plan_sampling(problem: Problem, settings: Settings, budget: int) -> ReplicateEstimator:
    """Use the named design; else a net, or the cyclic design where ordering cannot help."""
    kernel, rng, runtime = problem.kernel, settings.rng, problem.runtime
    use_tree, use_cyclic = _choose_ordering(problem, settings, budget)
    named = settings.design and _build_replicates(problem, settings.design, settings, budget)
    strata = [stratify_rows(rows, kernel.scale, use_tree, rng, runtime) for rows in problem.samples]
    ordered = [sample.permuted for sample in strata]
    pilot = Pilot(problem.build_evaluator(ordered, in_proportion=True), strata, rng)

    def choose_replicates() -> Replicates:
        # The cyclic design seldom brings two outliers together, which a net's strata do.
        if use_cyclic and not pilot.outliers_dominate:
            return _build_replicates(problem, Cyclic(), settings, budget)
        sorted_kernel = kernel.specialize_for_sorted_rows()
        if (
            sorted_kernel is not kernel
            and isinstance(ordered[0], SortedSample)
            and ordered[0].rows.multiplicities is None
        ):
            evaluator = Evaluator(sorted_kernel, pilot.evaluator.samples, runtime)
            return NetReplicates(
                evaluator, pilot.build_net_strata(), choose_net_size(problem, settings), rng
            )
        net_size = adjust_net_size(pilot, problem, settings)
        return NetReplicates(pilot.evaluator, pilot.build_net_strata(), net_size, rng)

    pilot_budget = 0 if settings.has_tolerance else PILOT_EVALUATIONS
    if kernel.native:
        pilot_budget = max(
            pilot_budget, int(PILOT_SECONDS / kernel.estimate_tuple_cost(problem.samples))
        )
    level = choose_pilot_level(problem, settings)
    limit = None
    if settings.max_evaluations and not named:
        limit = EvaluationLimit(settings.max_evaluations, partial(_is_goal_met, settings))
    return ReplicateEstimator(
        problem, named or choose_replicates, pilot, level, pilot_budget, limit, rng
    )


def _is_goal_met(settings: Settings, measurement: Measurement) -> bool:
    errors = compute_errors(measurement, compute_jackknife(measurement.influence))
    return compute_goal_ratio(measurement, errors, settings) <= 1


def _build_replicates(
    problem: Problem, design: Design, settings: Settings, budget: int
) -> Replicates:
    """Fit `design` to the problem, and return the source of its replicates."""
    orders, rng = problem.kernel.orders, settings.rng
    frame = SamplingFrame(list(map(discretize_weights, problem.samples, orders)), orders)
    replicate_size = design._get_replicate_size(frame)
    fit = design._prepare(frame, rng, problem.runtime)
    first = fit(
        None
        if replicate_size is None
        else max(min(replicate_size, budget // (2 * REPLICATE_COUNT)), 1)
    )
    if first.strata:
        return NetReplicates(
            problem.build_evaluator(first.samples),
            first.strata,
            choose_net_size(problem, settings),
            rng,
        )
    starts_small = settings.starts_small and design._is_divisible()
    return DesignReplicates(
        problem,
        fit,
        first,
        replicate_size,
        design._refines and replicate_size is not None,
        starts_small,
        rng,
    )


def _choose_ordering(problem: Problem, settings: Settings, budget: int) -> tuple[bool, bool]:
    """Return whether to order the rows by a tree, and whether to use the cyclic design instead."""
    feature_counts = [rows.count_features() for rows in problem.samples]
    if settings.design or max(feature_counts) == 1 == min(feature_counts):
        return False, False
    sizes, orders = list(map(len, problem.samples)), problem.kernel.orders
    cost = problem.kernel.estimate_tuple_cost(problem.samples)
    ordering_seconds = sum(
        TREE_SECONDS * n * math.log2(n + 1) * min(p, TREE_COLUMNS)
        for n, p in zip(sizes, feature_counts, strict=True)
    )
    if settings.has_tolerance or budget < 64 * max(sizes):
        # The tuples needed are unknown, or too few for whole passes over the rows.
        return ordering_seconds < cost * min(budget, 2**20), False
    # The cyclic design needs about this many tuples, and random ones twice as many. Each of a
    # net's replicates gains m^(2 / dimensions) on random tuples.
    cyclic_tuples = min(sizes) / (2 / settings.efficiency - 2 + 1e-9)
    dimensions = sum(d * (p or math.inf) for d, p in zip(orders, feature_counts, strict=True))
    net_tuples = REPLICATE_COUNT * (2 * cyclic_tuples / REPLICATE_COUNT) ** (
        1 / (1 + 2 / dimensions)
    )
    cyclic_tuples = max(cyclic_tuples, REPLICATE_COUNT * max(sizes))
    # A net's tuples count fourfold: its reads are scattered, and it grows only by doubling.
    if ordering_seconds + 4 * cost * net_tuples < cost * cyclic_tuples:
        return True, False
    # Only a net picks rows in proportion to their weights, or at the cost of the distinct rows.
    if any(rows.multiplicities is not None for rows in problem.samples):
        return ordering_seconds < cost * cyclic_tuples, False
    return False, 2 * net_tuples > cyclic_tuples or min(sizes) * 16 > max(sizes)
