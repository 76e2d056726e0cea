"""The covariance of several values, as a sum of independent components.

Each has its own degrees of freedom, so that those of any function of the values can be pooled.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NotRequired, TypedDict

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import compute_mean_and_error
from icudo_rs._errors.moments import compute_satterthwaite_dof
from icudo_rs._methods.estimator import ROUNDING_TOLERANCE


class CovarianceComponent(TypedDict):
    """One component of a covariance. A dict with fixed keys, because it is pickled."""

    # Whether it belongs to the design error or to the sampling error.
    design: bool
    # One k × k matrix, or several independent estimates of it. An unknown variance is `inf`.
    matrices: Floats
    freedom: Any
    # Of a design error: a hash of its seed, and the sign with which it enters each value.
    seed: NotRequired[int]
    signs: NotRequired[Floats]


def build_component(
    is_design: bool, variances: Floats, products: Floats | None, dof: Any
) -> CovarianceComponent:
    """Return a component with these `variances` and the correlations of `products`, if any."""
    k, diagonal = len(variances), np.arange(len(variances))
    if products is None:
        matrices = np.zeros((1, k, k))
        matrices[:, diagonal, diagonal] = variances
        return CovarianceComponent(design=is_design, matrices=matrices, freedom=dof)
    products = products.reshape(-1, k, k)
    with np.errstate(all="ignore"):
        scales = np.sqrt(variances / products.mean(axis=0).diagonal())
        is_usable = np.isfinite(scales) & (scales > 0)
        matrices = np.where(
            np.outer(is_usable, is_usable), products * np.outer(scales, scales), 0.0
        )
    matrices[:, diagonal[~is_usable], diagonal[~is_usable]] = variances[~is_usable]
    return CovarianceComponent(design=is_design, matrices=matrices, freedom=dof)


def tag_with_seed(component: CovarianceComponent, seed: int | None) -> CovarianceComponent:
    """Record `seed` in a design component that has none, with the sign of each value's error."""
    if seed is None or not component["design"] or "seed" in component:
        return component
    signs = np.nan_to_num(np.sqrt(compute_variances(component)), posinf=0.0)
    return {**component, "seed": seed, "signs": signs}


def transform_component(component: CovarianceComponent, gradient: Floats) -> CovarianceComponent:
    """Return GᵀCG for a `gradient` G of inputs × outputs (the delta method)."""
    is_unknown = np.isinf(component["matrices"][0].diagonal())
    known = np.where(np.isfinite(component["matrices"]), component["matrices"], 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        matrices = gradient.T @ known @ gradient
        terms = np.abs(gradient.T) @ np.abs(known) @ np.abs(gradient)
    matrices[np.abs(matrices) < ROUNDING_TOLERANCE * terms] = 0.0
    affected = np.flatnonzero(
        gradient[is_unknown].any(axis=0) | ~np.isfinite(terms).all(axis=(0, 1))
    )
    matrices[:, affected], matrices[:, :, affected] = 0.0, 0.0
    matrices[:, affected, affected] = math.inf
    input_dofs = np.broadcast_to(component["freedom"], len(gradient))[:, None]
    dof = np.where(gradient != 0, input_dofs, input_dofs.max()).min(axis=0)
    result: CovarianceComponent = {**component, "matrices": matrices, "freedom": dof}
    if "signs" in component:
        result["signs"] = component["signs"] @ gradient
    return result


def compute_variances(component: CovarianceComponent) -> Floats:
    """Return each value's variance, or the standard error of its estimates if that is larger."""
    diagonals = component["matrices"].diagonal(axis1=1, axis2=2)
    if len(diagonals) == 1:
        return np.asarray(diagonals[0].clip(0))
    with np.errstate(invalid="ignore"):
        return np.asarray(np.fmax(*compute_mean_and_error(diagonals)))


def sum_variances(
    components: Sequence[CovarianceComponent], is_design: bool, k: int
) -> tuple[Floats, Floats]:
    """Return the design or sampling variance of `k` values, and its degrees of freedom."""
    selected = [component for component in components if component["design"] == is_design]
    if not selected:
        return np.zeros(k), np.full(k, math.inf)
    table = list(map(compute_variances, selected))
    dof = compute_satterthwaite_dof(
        table, [np.maximum(component["freedom"], 1) for component in selected]
    )
    return np.sum(table, axis=0) + _bound_seed_covariance(selected), dof


def _bound_seed_covariance(components: Sequence[CovarianceComponent]) -> Floats | float:
    """Return the most that correlated design errors can add to the variance of each value.

    Runs with one seed draw similar tuples, so their correlation lies between 0 and 1.
    """
    added: Floats | float = 0.0
    for a, b in combinations([component for component in components if "seed" in component], 2):
        if a["seed"] == b["seed"]:
            with np.errstate(invalid="ignore", over="ignore"):
                bound = 2 * np.sqrt(compute_variances(a)) * np.sqrt(compute_variances(b))
            has_same_sign = np.sign(a["signs"]) * np.sign(b["signs"]) > 0
            added = added + np.where(has_same_sign, np.nan_to_num(bound, posinf=math.inf), 0.0)
    return added


def build_matrix(components: Sequence[CovarianceComponent]) -> Floats:
    """Return the sum of `components`, with correlations clipped to [−1, 1] and NaN if unknown."""
    summed = np.sum([component["matrices"].mean(axis=0) for component in components], axis=0)
    diagonal = np.sum(list(map(compute_variances, components)), axis=0) + _bound_seed_covariance(
        components
    )
    with np.errstate(invalid="ignore"):
        limits = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    covariance = np.where(np.isfinite(limits), summed.clip(-limits, limits), math.nan)
    np.fill_diagonal(covariance, diagonal)
    return covariance
