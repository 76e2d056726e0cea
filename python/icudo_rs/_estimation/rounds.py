"""The loop that runs an estimator round by round, until the goal or a limit is reached."""

import math
import time
from typing import TYPE_CHECKING, NamedTuple

from icudo_rs._errors.variance import Jackknife, compute_jackknife
from icudo_rs._estimation.errors import (
    ValueErrors,
    compute_errors,
    compute_goal_ratio,
    compute_safety_factor,
)
from icudo_rs._estimation.options import Settings
from icudo_rs._estimation.planner import NO_LIMIT, Planner
from icudo_rs._input.dependence_groups import has_dependent_tuples
from icudo_rs._methods.estimator import Measurement
from icudo_rs._methods.statistic import Problem

if TYPE_CHECKING:
    from icudo_rs._estimation.dependent_planner import DependentRowsPlanner

# While the design variance is unreliable, its ratio to the goal is taken to be at least this.
_UNRELIABLE_RATIO = 4.0


class RunOutcome(NamedTuple):
    """The measurements and errors of all rounds of one call."""

    description: str
    # One entry per round. Evaluations count from the start of the call.
    measurements: list[Measurement]
    errors: list[list[ValueErrors]]
    # Of the last round.
    jackknife: Jackknife
    # The option whose limit came before the goal, if any did.
    stopped_by: str | None = None


def run_rounds(problem: Problem, settings: Settings) -> RunOutcome:
    """Run the planner's estimator until the goal is met or a limit is reached."""
    planner = _create_planner(problem, settings)
    limit, evaluation_count = planner.get_evaluation_limit(), planner.count_symmetry_evaluations()
    # `symmetric=True` is validated only if that leaves half the limit, and enough for a first
    # round.
    evaluation_count = evaluation_count if 2 * evaluation_count <= limit else 0
    estimator = planner.choose_estimator(limit - evaluation_count)
    if estimator.min_evaluations > limit:
        raise ValueError(
            f"max_evaluations={limit:,} is too small for an estimate; raise it to at least "
            f"{estimator.min_evaluations:,}"
            + (", or choose a smaller design" if settings.design else "")
        )
    can_check = evaluation_count and estimator.min_evaluations <= limit - evaluation_count
    symmetry_check = problem.check_symmetry() if can_check else None
    evaluation_count = symmetry_check.evaluator.evaluations if symmetry_check else 0

    measurements: list[Measurement] = []
    errors: list[list[ValueErrors]] = []
    outcome: RunOutcome | None = None
    prior_evaluations, budget = evaluation_count, limit - evaluation_count
    factor, ratio = 1.0, math.inf
    while True:
        start_time = time.perf_counter()
        measurement = estimator.run_round(factor, budget) if budget or not measurements else None
        if measurement is None:
            assert outcome is not None, "the first round must fit the estimator's minimum budget"
            cause = "max_seconds" if budget < limit - evaluation_count else "max_evaluations"
            return outcome._replace(stopped_by=cause if ratio > 1 else None)
        if symmetry_check and not measurement.quantiles:
            measurement = estimator.add_unsampled_variance([symmetry_check], measurement)
        if measurement.quantiles:
            from icudo_rs._estimation.inversion import convert_to_quantiles  # Few calls need it.

            measurement = convert_to_quantiles(problem, measurement)
        if prior_evaluations:
            measurement = measurement._replace(
                evaluations=prior_evaluations + measurement.evaluations
            )
        if measurements:
            # Only the last round's influence is needed, and it can be as large as the data.
            measurements[-1] = measurements[-1]._replace(influence=())
        measurements.append(measurement)
        first_order = compute_jackknife(measurement.influence)
        errors.append(compute_errors(measurement, first_order))
        outcome = RunOutcome(estimator.description, measurements, errors, first_order)
        ratio = compute_goal_ratio(measurement, errors[-1], settings)
        if measurement.design and measurement.design.is_unstable:
            ratio = max(ratio, _UNRELIABLE_RATIO)
        # Work goes on a little past the goal, so that an underestimated variance does not end it.
        if (padded_ratio := ratio * compute_safety_factor(measurement)) <= 1:
            return outcome

        seconds = max(time.perf_counter() - start_time, 1e-9)
        evaluations_per_second = (measurement.evaluations - evaluation_count) / seconds
        evaluation_count, factor = (
            measurement.evaluations,
            estimator.growth.compute_factor(padded_ratio),
        )
        budget = min(
            limit - evaluation_count, _compute_time_budget(settings, evaluations_per_second)
        )
        # The exact value is worth as much as all sampling up to the end of the next round. It is
        # worth more if that round would still be far from the goal.
        break_even = (evaluation_count + estimator.predict_cost(factor)) * (
            1 if padded_ratio < 16 else 4
        )
        if exact := planner.find_exact_estimator(
            break_even * planner.seconds_per_evaluation, budget
        ):
            estimator, prior_evaluations = exact, evaluation_count


def _create_planner(problem: Problem, settings: Settings) -> Planner | DependentRowsPlanner:
    if problem.needs_row_influence and has_dependent_tuples(problem.samples):
        from icudo_rs._estimation.dependent_planner import DependentRowsPlanner

        return DependentRowsPlanner(problem, settings)
    if not problem.statistic.levels:
        return Planner(problem, settings)
    from icudo_rs._estimation.quantile_planner import QuantilePlanner

    return QuantilePlanner(problem, settings)


def _compute_time_budget(settings: Settings, evaluations_per_second: float) -> int:
    """Return the evaluations that fit in the rest of `max_seconds`, at the last round's rate."""
    if settings.max_seconds is None:
        return NO_LIMIT
    remaining_seconds = settings.max_seconds - (time.perf_counter() - settings.start_time)
    return int(min(max(remaining_seconds * evaluations_per_second, 0), NO_LIMIT))
