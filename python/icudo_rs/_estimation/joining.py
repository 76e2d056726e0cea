"""The estimate of a function of one or more estimates' values, by the delta method."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from icudo_rs._base.checks import warn
from icudo_rs._base.types import Floats
from icudo_rs._base.vectors import sum_transformed_tables
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE
from icudo_rs._errors.moments import Moments, compute_satterthwaite_dof
from icudo_rs._errors.sampling_units import SamplingUnits, truncate_to_common_cosines
from icudo_rs._errors.variance import compute_unit_variance
from icudo_rs._estimation import covariance
from icudo_rs._estimation.base_estimate import BaseEstimate, format_influence, make_read_only
from icudo_rs._estimation.covariance import CovarianceComponent
from icudo_rs._estimation.function_range import (
    apply_function_range,
    differentiate,
    require_defined,
    require_function,
)
from icudo_rs._estimation.joined_shapes import compute_moments, join_shapes
from icudo_rs._estimation.measurement_units import join_measurement_units
from icudo_rs._estimation.pairing import align_units
from icudo_rs._estimation.summary import insert_cluster_count
from icudo_rs._input.fingerprint import merge_fingerprints

# A result with less than this fraction of its inputs' efficiency comes with a warning.
_MIN_EFFICIENCY_RATIO = 0.8


def apply_function[E: BaseEstimate](
    estimate: E, function: Callable[[Floats], Any], name: str = "f"
) -> E:
    """Return the estimate of `function` of the values. Error messages call it `name`."""
    require_function(function, name)
    estimate._reject_matrix()
    point = np.ravel(estimate.statistic)
    value, gradient = differentiate(function, point)
    require_defined(value, point, name)
    sample_indices = range(len(estimate._sampling_units))
    tangent = join_estimates(
        [estimate], sample_indices, value, gradient, f"function of {estimate.name}"
    )
    return apply_function_range(tangent, estimate, function, gradient)


def join_estimates[E: BaseEstimate](
    estimates: Sequence[E],
    sample_indices: Sequence[int],
    value: Floats,
    gradient: Floats,
    name: str,
    names: tuple[str, ...] = (),
) -> E:
    """Return the estimate of `value`, whose `gradient` is the estimates' values × its own.

    `sample_indices` are the input samples that the estimates share. `name` and `names` label the
    result and its values.
    """
    if (k := value.size) > MAX_COVARIANCE_SIZE:
        raise ValueError(f"a joined estimate holds at most {MAX_COVARIANCE_SIZE} values, not {k:,}")
    gradients = np.split(
        gradient, np.cumsum([np.size(estimate.statistic) for estimate in estimates[:-1]], dtype=int)
    )
    input_components = [list(estimate._get_covariance_components()) for estimate in estimates]
    components: list[CovarianceComponent] = []
    shared: list[SamplingUnits] = []
    influence: list[Floats] = []
    has_same_rows = True
    if sample_indices:
        by_estimate, has_same_rows = align_units(estimates, sample_indices)
        common = map(truncate_to_common_cosines, zip(*by_estimate, strict=True))
        shared = [_sum_units(units, gradients, has_same_rows) for units in common]
        components.append(_build_shared_component(shared))
        input_components = list(map(_subtract_shared_variance, input_components, by_estimate))
        if has_same_rows and estimates[0].influence is not None:
            by_sample = list(zip(*map(get_influence_tables, estimates), strict=True))
            influence = [
                sum_transformed_tables(by_sample[index], gradients) for index in sample_indices
            ]
    is_fully_paired = len(sample_indices) == len(estimates[0]._sampling_units)
    has_influence = is_fully_paired and bool(influence)
    for candidates, slope in zip(input_components, gradients, strict=True):
        # A component of variance 0 would cost a k × k matrix for each estimate.
        nonzero = [p for p in candidates if p["matrices"].any() or not (shared or p["design"])]
        components += [covariance.transform_component(component, slope) for component in nonzero]

    def cast_like_value(values: Any) -> Any:
        return make_read_only(np.array(values)) if value.ndim else np.ravel(values)[0].item()

    design, sampling = (covariance.sum_variances(components, kind, k) for kind in (True, False))
    is_degenerate = np.concatenate([np.ravel(estimate.degenerate) for estimate in estimates])
    min_fractions = np.concatenate(
        [np.broadcast_to(e._min_variance_fraction, np.size(e.statistic)) for e in estimates]
    )
    evaluations = sum(estimate.evaluations for estimate in estimates)
    last = BaseEstimate.Round(
        evaluations, *map(cast_like_value, (value, design[0] ** 0.5, sampling[0] ** 0.5))
    )
    moments = [Moments()] * k
    if shared and (np.count_nonzero(gradient, axis=0) > 1).any():
        with np.errstate(all="ignore"):
            fractions = np.nan_to_num(
                covariance.compute_variances(components[0]) / sampling[0]
            ).clip(0, 1)
        moments = list(map(Moments.dilute, compute_moments(shared, influence), fractions))
    shapes, shared_skew = join_shapes(estimates, value, gradient, moments, shared, has_same_rows)
    skew = _join_skewness(estimates, gradient, sampling[0], shared_skew, bool(shared))
    dependence = "; ".join(dict.fromkeys(estimate._dependence for estimate in estimates))
    if not has_same_rows:
        dependence = insert_cluster_count(
            "weights and " * ("weights" in dependence) + "clusters", shared
        )

    def join_counts(counts: tuple[Any, ...]) -> Any:
        is_common = len(counts) == 1 or (has_influence and len(set(counts)) == 1)
        return counts[0] if is_common else counts

    fingerprints = [estimate._fingerprints for estimate in estimates]
    cls = type(estimates[0])
    result = cls(
        statistic=last.statistic,
        design_error=last.design_error,
        sampling_error=last.sampling_error,
        evaluations=evaluations,
        design=" and ".join(dict.fromkeys(estimate.design for estimate in estimates)),
        converged=all(estimate.converged for estimate in estimates),
        degenerate=cast_like_value(gradient[is_degenerate].any(axis=0)),
        history=(last,),
        parameters=_find_common_parameters(estimates),
        _degrees_of_freedom=(cast_like_value(design[1]), cast_like_value(sampling[1])),
        name=name,
        _skewness=cast_like_value(skew),
        _skew_narrowing=max(estimate._skew_narrowing for estimate in estimates),
        _min_variance_fraction=cast_like_value(
            np.where(gradient != 0, min_fractions[:, None], 1.0).min(axis=0)
        ),
        _interval_shapes=shapes,
        rows=join_counts(tuple(estimate.rows for estimate in estimates)),
        omitted_rows=join_counts(tuple(estimate.omitted_rows for estimate in estimates)),
        _covariance_components=tuple(components) if k > 1 else (),
        _output_names=names,
        _measurement_units=join_measurement_units(estimates, gradient),
        _seed_hash=next(
            (estimate._seed_hash for estimate in estimates if estimate._seed_hash is not None), None
        ),
        _dependence=dependence,
        influence=format_influence(influence, value.ndim > 0) if has_influence else None,
        _sampling_units=tuple(shared) if is_fully_paired else (),
        _fingerprints=merge_fingerprints(fingerprints) if has_influence else (),
    )
    input_efficiency = min(np.min(estimate.efficiency) for estimate in estimates)
    if np.min(result.efficiency) < _MIN_EFFICIENCY_RATIO * input_efficiency:
        warn(
            f"the design errors swamp the sampling error of {name}, whose efficiency is only "
            f"{np.min(result.efficiency):.2g}. The errors hold, but one call would do better: "
            "give ustat a kernel that returns all the values, and combine=lambda v: v[0] - v[1]"
        )
    return result


def _join_skewness(
    estimates: Sequence[BaseEstimate],
    gradient: Floats,
    variance: Floats,
    shared_skewness: Floats,
    is_paired: bool,
) -> Floats:
    """Return the skewness of each output, whose sampling variance is `variance`.

    Third cumulants of independent inputs add. For inputs that share rows, the result is
    `shared_skewness`, which comes from their sampling units.
    """
    skews = np.concatenate([np.broadcast_to(e._skewness, np.size(e.statistic)) for e in estimates])
    errors = np.concatenate([np.ravel(estimate.sampling_error) for estimate in estimates])
    with np.errstate(all="ignore"):
        loadings = np.nan_to_num(gradient * errors[:, None] / np.sqrt(variance)).clip(-1, 1)
    starts = np.cumsum([0, *(np.size(estimate.statistic) for estimate in estimates[:-1])])
    used = np.add.reduceat((gradient != 0).astype(np.int64), starts)
    is_independent = (used.sum(axis=0) if is_paired else used.max(axis=0)) <= 1
    return np.where(is_independent, skews @ loadings**3, shared_skewness)


def _sum_units(
    sample_units: Sequence[SamplingUnits], gradients: Sequence[Floats], has_same_rows: bool
) -> SamplingUnits:
    """Return the sampling units of the outputs, from each estimate's units of one input sample."""
    replicate = None
    if any(units["twin"] is not None for units in sample_units):
        replicates = [u["values"] if u["twin"] is None else u["twin"] for u in sample_units]
        replicate = sum_transformed_tables(replicates, gradients)
    values = sum_transformed_tables([units["values"] for units in sample_units], gradients)
    dof = min(units["freedom"] for units in sample_units)
    summed: SamplingUnits = {**sample_units[0], "values": values, "twin": replicate, "freedom": dof}
    summed["clustering"] = max(units["clustering"] for units in sample_units)
    if expected := [units["expected"] for units in sample_units if "expected" in units]:
        summed["expected"] = np.mean(expected, axis=0)
    if summed["kind"] == "clusters" and not has_same_rows:
        # Each cluster stands for one row. `join_shapes` keeps each value's own degrees of freedom.
        count = values.shape[1]
        summed |= {"length": count, "kept": None, "counts": None, "clusters": np.arange(count)}
        pooled = float(compute_satterthwaite_dof(summed["expected"], 1)) - 1 if expected else 0.0
        summed["freedom"] = max(pooled, *(units["freedom"] for units in sample_units))
    return summed


def _build_shared_component(sample_units: Sequence[SamplingUnits]) -> CovarianceComponent:
    """Return the sampling covariance of the units. No variance is below its own standard error."""
    variance, error, products = compute_unit_variance(sample_units)
    dof = min(units["freedom"] for units in sample_units)
    return covariance.build_component(False, np.maximum(variance, error), products, dof)


def _subtract_shared_variance(
    components: Sequence[CovarianceComponent], sample_units: Sequence[SamplingUnits]
) -> list[CovarianceComponent]:
    """Return the design components, and the sampling variance that the units do not explain."""
    sampling = [component for component in components if not component["design"]]
    total_variance, dof = covariance.sum_variances(sampling, False, len(sample_units[0]["values"]))
    shared = _build_shared_component(sample_units)
    residual = total_variance - covariance.compute_variances(shared)
    products = np.nan_to_num(covariance.build_matrix(sampling) - shared["matrices"][0])
    # Two ways of adding up the same variance differ by rounding.
    residual = np.where(residual > 1e-9 * total_variance, residual, 0.0)
    residual = np.where(np.isinf(total_variance), total_variance, residual)
    design = [component for component in components if component["design"]]
    return [*design, covariance.build_component(False, residual, products, dof)]


def get_influence_tables(estimate: BaseEstimate) -> list[Floats]:
    """Return a values × rows table of influence for each input sample."""
    arrays = estimate.influence if isinstance(estimate.influence, tuple) else [estimate.influence]
    return [array.reshape(len(array), -1).T for array in arrays]


def _find_common_parameters(estimates: Sequence[BaseEstimate]) -> dict[str, Any]:
    """Return the parameters that have the same value in all `estimates`."""
    first, *others = (estimate.parameters for estimate in estimates)
    return {k: v for k, v in first.items() if all(k in other and other[k] == v for other in others)}
