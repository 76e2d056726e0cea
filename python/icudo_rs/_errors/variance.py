"""The sampling variance, for independent, clustered or serial rows."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats
from icudo_rs._base.vectors import compute_row_dots
from icudo_rs._errors.influence import (
    MAX_COVARIANCE_SIZE,
    Influence,
    InfluenceSquares,
    compute_jackknife_factor,
    compute_product_error,
    compute_symmetric_products,
)
from icudo_rs._errors.sampling_units import (
    SamplingUnits,
    add_units,
    align_influence,
    build_row_units,
    build_units,
    compute_row_dof,
    compute_unit_dof,
    compute_weight_loss,
)
from icudo_rs._input.rows import Rows


class Jackknife(NamedTuple):
    """The first-order variance of each value. It counts the second-order term twice."""

    variance: Floats
    # Its standard error, where it is estimated from random tuples.
    error: Floats | float
    degrees_of_freedom: float
    # What each sample would add if its rows were independent.
    by_sample: Sequence[Floats]
    # As in `InfluenceSquares`. Only its correlations are used.
    products: Floats | None = None
    # The variance over that of independent rows (Kish 1965), but at least 1.
    design_effect: Floats | float = 1.0


class RowInfluence:
    """Each sample's influence, with the rows that it belongs to. They must have a `scheme`."""

    def __init__(
        self, samples: Sequence[Rows], influences: Sequence[Influence], runtime: Runtime
    ) -> None:
        self._samples, self._influences, self._runtime = samples, influences, runtime
        self._schemes = [rows.scheme for rows in samples if rows.scheme is not None]

    def __iter__(self) -> Iterator[Influence | InfluenceSquares]:
        return iter(self._influences)

    @property
    def has_clusters(self) -> bool:
        return any(scheme.clusters is not None for scheme in self._schemes)

    @property
    def keeps_influence(self) -> bool:
        return self._schemes[0].keeps_influence

    def describe_dependence(self) -> str:
        """Name the weights, clusters and serial dependence that apply, joined by "and"."""
        applies_by_name = {
            "weights": any(rows.weights is not None for rows in self._samples),
            "clusters": self.has_clusters,
            "serial dependence": any(scheme.serial for scheme in self._schemes),
        }
        return " and ".join(name for name, applies in applies_by_name.items() if applies)

    def compute_weight_loss(self) -> float:
        return compute_weight_loss(self._samples)

    def align_with_input(self) -> list[Floats]:
        """Return a k × input rows table of influence for each input sample."""
        groups = map(self._group_by_input, (self._samples, self._influences))
        return list(map(align_influence, *groups))

    @cached_property
    def units(self) -> list[SamplingUnits]:
        totals = [each.total for each in self._squares]
        groups = map(self._group_by_input, (self._samples, self._influences, totals))
        return list(map(partial(build_units, runtime=self._runtime), *groups))

    @cached_property
    def _squares(self) -> list[InfluenceSquares]:
        return [influence.sum_squares() for influence in self._influences]

    def _group_by_input(self, by_sample: Sequence[Any]) -> list[list[Any]]:
        """Group the entries of `by_sample` by input sample, whose classes are separate samples."""
        groups: dict[int, list[Any]] = {}
        for scheme, entry in zip(self._schemes, by_sample, strict=True):
            groups.setdefault(scheme.sample_index, []).append(entry)
        return list(groups.values())

    @cached_property
    def jackknife(self) -> Jackknife:
        iid = _compute_iid_jackknife(self._squares)
        if not any(scheme.serial or scheme.clusters is not None for scheme in self._schemes):
            return self._add_noise_error(
                iid._replace(degrees_of_freedom=min(map(compute_row_dof, self._samples)))
            )
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            variance, error, products = compute_unit_variance(self.units)
            variance = variance + sum(influence.missing_squares for influence in self._influences)
            dof = compute_unit_dof(self.units)
            is_unknown = ~np.isfinite(iid.variance + variance)
            design_effect = np.nan_to_num(variance / iid.variance, posinf=1.0).clip(1)
        variance = np.where(is_unknown, math.inf, variance)
        return self._add_noise_error(
            Jackknife(variance, error, dof, iid.by_sample, products, design_effect)
        )

    def _add_noise_error(self, result: Jackknife) -> Jackknife:
        """Raise `result.error` to what the noise of all rows implies, which few units cannot show.

        With noise of total variance N in each replicate, f similar units give the variance V an
        error of √((2VN + N²) / f).
        """
        if self._influences[0].replicate is None:
            return result
        with np.errstate(over="ignore", invalid="ignore"):
            noise = sum(influence.compute_noise_variance() for influence in self._influences)
            root = np.sqrt(noise) * np.sqrt(2 * result.variance.clip(0) + noise)
        error = np.nan_to_num(root, posinf=0.0) / math.sqrt(max(result.degrees_of_freedom, 1))
        return result._replace(error=np.maximum(result.error, error))


class ClassInfluence(RowInfluence):
    """The influence of independent rows whose classes are the kernel's samples, in input order.

    `tables` holds the rows' influence, and then the scaled influence for `build_row_units`.
    """

    def __init__(
        self, rows: Rows, by_class: Sequence[InfluenceSquares], tables: Floats, runtime: Runtime
    ) -> None:
        super().__init__([rows], [Influence(rows.size, 1, tables[0])], runtime)
        self._by_class = by_class
        self.jackknife = _compute_iid_jackknife(by_class)
        self.units = [build_row_units(rows, tables[1], self.jackknife.degrees_of_freedom)]

    def __iter__(self) -> Iterator[InfluenceSquares]:
        return iter(self._by_class)


# What an estimator reports: an entry for each sample, with its rows if the call needs them.
type Influences = Sequence[Influence | InfluenceSquares] | RowInfluence


def compute_jackknife(influences: Influences) -> Jackknife:
    """Return the first-order variance. It is inf if a sample has no more rows than slots."""
    return (
        influences.jackknife
        if isinstance(influences, RowInfluence)
        else _compute_iid_jackknife(influences)
    )


def _compute_iid_jackknife(influences: Sequence[Influence | InfluenceSquares]) -> Jackknife:
    """Return the jackknife variance of independent rows, summed over the samples."""
    variances, error, min_size, products = [], 0.0, math.inf, None
    for influence in influences:
        size, order, total, noise, sample_products = influence.sum_squares()
        min_size = min(min_size, size)
        if size <= order:
            variances.append(np.full_like(total, math.inf))
            continue
        factor = compute_jackknife_factor(size, order)
        variances.append(factor * total)
        if isinstance(noise, np.ndarray) or noise:
            error = np.hypot(error, factor * noise)
        if sample_products is not None:
            products = factor * sample_products + (0.0 if products is None else products)
    return Jackknife(sum(variances[1:], variances[0]), error, min_size - 1, variances, products)


def compute_unit_variance(
    sample_units: Sequence[SamplingUnits],
) -> tuple[Floats, Floats, Floats | None]:
    """Return each value's variance, its standard error, and the cross products or None."""
    k = len(sample_units[0]["values"])
    variance, error, products = np.zeros(k), np.zeros(k), np.zeros(1)
    for values, replicate in add_units(sample_units):
        other = values if replicate is None else replicate
        variance = variance + compute_row_dots(values, other)
        error = (
            error
            if replicate is None
            else np.hypot(error, compute_product_error(values, replicate))
        )
        if 1 < k <= MAX_COVARIANCE_SIZE:
            products = products + compute_symmetric_products(values, other)
    return variance, error, products if 1 < k <= MAX_COVARIANCE_SIZE else None
