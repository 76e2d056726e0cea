"""Builds the `Estimate` from the outcome of the rounds, and warns if the goal was missed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from icudo_rs._base.checks import warn
from icudo_rs._base.display import format_value
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE
from icudo_rs._errors.pivot import SKEW_NARROWING
from icudo_rs._errors.variance import RowInfluence
from icudo_rs._estimation.base_estimate import format_influence, make_read_only
from icudo_rs._estimation.covariance import CovarianceComponent, build_component
from icudo_rs._estimation.errors import is_reported_degenerate
from icudo_rs._estimation.estimate import ConvergenceWarning, Estimate
from icudo_rs._estimation.interval_shapes import (
    IntervalInputs,
    build_shapes,
    compute_informative_fraction,
)
from icudo_rs._estimation.options import Settings
from icudo_rs._estimation.rounds import RunOutcome
from icudo_rs._estimation.summary import insert_cluster_count
from icudo_rs._methods.statistic import Statistic


def build_estimate(
    statistic: Statistic,
    outcome: RunOutcome,
    rows: Sequence[int],
    settings: Settings,
    evidence: IntervalInputs,
    omitted_rows: int | tuple[int, ...] = 0,
) -> Estimate:
    """Return the `Estimate` of `outcome`. `rows` is the size of each input sample."""
    last = outcome.measurements[-1]
    is_vector = bool(np.ndim(statistic.combine(last.means)[0]) if statistic.combine else last.shape)

    def cast_values(values: list[Any]) -> Any:
        return make_read_only(np.array(values)) if is_vector else values[0]

    history = []
    for measurement, errors in zip(outcome.measurements, outcome.errors, strict=True):
        values = list(map(statistic.clip_rounding, measurement.values.tolist()))
        design = [math.sqrt(each.design_variance) for each in errors]
        sampling = [math.sqrt(each.sampling_variance) for each in errors]
        numbers = map(cast_values, (values, design, sampling))
        history.append(Estimate.Round(measurement.evaluations, *numbers))
    dof = (
        last.design.degrees_of_freedom if last.design else math.inf,
        outcome.jackknife.degrees_of_freedom,
    )
    shapes, skew = build_shapes(statistic, evidence, values, outcome)
    if last.shapes:
        shapes = [shape | extra for shape, extra in zip(shapes, last.shapes, strict=True)]
    is_degenerate = [
        e.degenerate
        and is_reported_degenerate(
            e,
            value,
            statistic.degenerate_at,
            compute_informative_fraction(statistic, value, outcome),
        )
        for e, value in zip(errors, values, strict=True)
    ]
    dependence, influence, units = "", None, []
    if isinstance(last.influence, RowInfluence):
        dependence = last.influence.describe_dependence()
        if "clusters" in dependence:
            dependence = insert_cluster_count(dependence, last.influence.units)
        if last.influence.keeps_influence:
            influence = format_influence(last.influence.align_with_input(), is_vector)
            units = last.influence.units
    unit = statistic.measurement_unit
    result = Estimate(
        statistic=history[-1].statistic,
        design_error=history[-1].design_error,
        sampling_error=history[-1].sampling_error,
        evaluations=int(last.evaluations),
        design=outcome.description,
        converged=outcome.stopped_by is None,
        degenerate=cast_values(is_degenerate),
        history=tuple(history),
        parameters=dict(statistic.parameters),
        _measurement_units=(unit,) if unit else (),
        _degrees_of_freedom=dof,
        name=statistic.name,
        rows=rows[0] if len(rows) == 1 else tuple(rows),
        omitted_rows=omitted_rows or (0 if len(rows) == 1 else (0,) * len(rows)),
        _covariance_components=_build_components(outcome, dof)
        if 1 < len(errors) <= MAX_COVARIANCE_SIZE
        else (),
        _seed_hash=settings.lazy_rng.seed_hash if last.design else None,
        _skewness=cast_values(skew),
        _skew_narrowing=SKEW_NARROWING,
        _min_variance_fraction=cast_values([each.min_variance_fraction for each in errors]),
        _interval_shapes=tuple(shapes) if any(shapes) else (),
        influence=influence,
        _sampling_units=tuple(units),
        _dependence=dependence,
    )
    if settings.combination:
        result = settings.combination.finalize(result, last.means)
        errors = errors[: np.size(result.statistic)]
    is_upper_bound = any(each.is_upper_bound for each in errors)
    if outcome.stopped_by:
        is_unreliable = bool(last.design and last.design.is_unstable)
        _warn_not_converged(result, outcome.stopped_by, is_upper_bound, is_unreliable)
    elif isinstance(last.influence, RowInfluence) and settings.max_evaluations and is_upper_bound:
        warn(
            f"max_evaluations={settings.max_evaluations:,} is too small to estimate per-row "
            "influence, so sampling_error is only an upper bound; increase max_evaluations",
            ConvergenceWarning,
        )
    return result


def _build_components(
    outcome: RunOutcome, dof: tuple[float, float]
) -> tuple[CovarianceComponent, ...]:
    """Return the sampling and, if sampled, the design component of the values' covariance."""
    design, sampling = np.array([each[:2] for each in outcome.errors[-1]]).T
    products, design_variance = outcome.jackknife.products, outcome.measurements[-1].design
    components = [build_component(False, sampling, products, dof[1])]
    if design_variance:
        # Dask blocks give no correlations of the design errors, so those of the rows are used.
        if design_variance.products is not None or products is None:
            products = design_variance.products
        else:
            products = products.mean(axis=0)
        components.append(build_component(True, design, products, dof[0]))
    return tuple(components)


def _warn_not_converged(
    result: Estimate, stopped_by: str, is_upper_bound: bool, is_unreliable: bool
) -> None:
    message = (
        f"stopped at {stopped_by} after {result.evaluations:,} evaluations, with efficiency "
        f"{format_value(result.efficiency, 3)} and design error "
        f"{format_value(result.design_error, 3)}; raise "
        f"{stopped_by}, or ask for less with efficiency, atol or rtol"
    )
    if np.any(np.isinf(result.design_error)):
        message += ". The design error is unknown: too few tuples, or only one value, were seen"
    elif is_upper_bound:
        message += ". The sampling error is only an upper bound"
    if is_unreliable:
        message += ". A few large terms make the design error, so it may be too small"
    if np.any(result.degenerate):
        message += ". The statistic is degenerate, so a high efficiency needs most of the tuples"
    warn(message, ConvergenceWarning)
