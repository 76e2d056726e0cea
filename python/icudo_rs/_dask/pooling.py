"""Merges the blocks' measurements, and adds the variance from the tuples that span blocks.

With B equal blocks, the mean of the blocks' statistics has the complete statistic's first-order
variance, but B times its second-order term (Lin and Xi 2010). The excess is design variance.

With weights or counts, a block is weighted by the total weight of its tuples. That differs slightly
from its fraction of each sample, and the difference is design variance too.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from icudo_rs._base.types import Array, Floats
from icudo_rs._dask.block import BlockResult, combine_or_zero
from icudo_rs._errors.influence import InfluenceSquares, compute_jackknife_factor
from icudo_rs._errors.moments import compute_satterthwaite_dof
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._estimation import interval_shapes as shapes
from icudo_rs._estimation.errors import compute_safety_factor
from icudo_rs._methods.estimator import DesignVariance, Measurement, SecondOrderVariance
from icudo_rs._methods.statistic import Statistic

# The degrees of freedom credited to an exact block's second-order term.
_EXACT_DEGREES_OF_FREEDOM = 16
# Maximum squared error from using each block's gradient, as a fraction of the blocks' variance.
_CURVATURE_TOLERANCE = 0.01
# Minimum blocks with nonzero variance for the between-block variance to replace missing jackknives.
_MIN_VARYING_BLOCKS = 8


class PooledBlocks:
    """The weighted combination of the results of all blocks."""

    def __init__(self, results: Sequence[BlockResult], rows: Array, statistic: Statistic) -> None:
        self._results, self._statistic = results, statistic
        self._blocks = [result.measurement for result in results]
        self._jackknives = [compute_jackknife(block.influence) for block in self._blocks]
        self._weights = rows / rows.sum()
        # Blocks × samples, or × 1.
        self._sample_fractions = self._weights[:, None]
        self._weight_sums = [result.weight_sums for result in results if result.weight_sums]
        if self._weight_sums:
            self._weights = _normalize_log_weights([sums.tuples for sums in self._weight_sums])
            self._sample_fractions = _normalize_log_weights(
                [sums.samples[:, 0] for sums in self._weight_sums]
            )
        table = np.array([block.means for block in self._blocks])
        # Centered on the first block, so that constant data give their value exactly.
        self.means: Floats = table[0] + self._weights @ (table - table[0])
        self._deviations = table - self.means

    def needs_common_gradient(self) -> bool:
        """Return whether the blocks' gradients differ too much from that at the pooled means."""
        if (combine := self._statistic.combine) is None:
            return False
        gradients = np.array([combine_or_zero(combine, b.means)[1] for b in self._blocks])
        differences = (gradients - combine(self.means)[1]).reshape(*self._deviations.shape, -1)
        errors = np.einsum("bkv,bk->bv", differences, self._deviations)
        variances = np.nan_to_num([block.variance for block in self._jackknives], posinf=0.0)
        return bool(
            np.any(np.square(errors).sum(axis=0) > _CURVATURE_TOLERANCE * variances.sum(axis=0))
        )

    def merge_measurements(
        self, min_sample_size: int, interactions: tuple[Floats, Floats] | None
    ) -> tuple[Measurement, NDArray[np.bool_]]:
        """Return the pooled measurement, and whether each first-order term is within noise of 0.

        `interactions` holds the interactions of outlier pairs that span blocks, and their weights.
        """
        blocks, block_count, squared_weights = self._blocks, len(self._blocks), self._weights**2
        linear = self._statistic.linearize(self.means)
        terms = [block.second_order or SecondOrderVariance(np.zeros(1)) for block in blocks]
        jackknives = self._stack_blocks(block.variance for block in self._jackknives)
        # Each block stopped when its variance estimate was small, a bias that does not average out.
        design_variances = self._stack_blocks(
            b.design.variance * compute_safety_factor(b) if b.design else 0.0 for b in blocks
        )
        pooled_second_order = np.maximum(
            squared_weights @ self._stack_blocks(term.term for term in terms), 0.0
        )
        by_sample = np.array([block.by_sample for block in self._jackknives])
        excess = 2 * pooled_second_order
        if self._weight_sums and self._weight_sums[0].weighted:
            degrees_of_freedom, centering_factors = self._compute_weight_corrections()
            min_sample_size = min(min_sample_size, 1 + int(degrees_of_freedom))
            by_sample = by_sample * centering_factors[..., None]
            # A few heavy rows may hold far less of the second-order term than is usual.
            excess *= max(1 - 3 * math.sqrt(2 / degrees_of_freedom), 0.0)
        with np.errstate(invalid="ignore"):
            weighted = self._sample_fractions[..., None] ** 2 * by_sample
            first_order = weighted.sum(axis=(0, 1)) - excess
            first_order = np.nan_to_num(first_order, nan=np.inf, posinf=np.inf)
        weight_differences = (self._sample_fractions - self._weights[:, None])[..., None]
        finite = np.nan_to_num(by_sample, posinf=0.0).clip(0)
        mismatch = (weight_differences**2 * finite).sum(axis=(0, 1))
        # A block with a single event, say, has no jackknife. The between-block variance, less the
        # design variance and second-order term, then estimates the first-order term.
        between_block_variance = linear.project(self._deviations).var(axis=0, ddof=1)
        excess_variance = np.maximum(
            between_block_variance - np.nan_to_num(design_variances.mean(axis=0), posinf=0), 0.0
        )
        has_enough_blocks = np.count_nonzero(jackknives, axis=0) >= _MIN_VARYING_BLOCKS
        fallback_first_order = excess_variance / block_count - pooled_second_order
        first_order = np.where(
            np.isinf(first_order) & has_enough_blocks & (fallback_first_order > 0),
            fallback_first_order,
            first_order,
        )

        separable = self._stack_blocks(result.separable for result in self._results)
        blocking_variance = np.maximum(squared_weights @ separable, 0.0) * (1 - 1 / block_count)
        second_order = pooled_second_order / block_count
        variance_error = self._pool_standard_errors(block.error for block in self._jackknives)
        variance = np.maximum(first_order, 0.0) + 2 * second_order
        # Without a first-order term, each jackknife varies about as 2·pooled_second_order·χ² does.
        is_degenerate = first_order < 3 * np.sqrt(8 / block_count) * pooled_second_order
        if shared := self._results[0].shared:
            # Shared rows add the same variance to every block, so averaging does not reduce it.
            components = by_sample.mean(axis=0).clip(0)
            variance = sum(
                component / (1 if index in shared else block_count)
                for index, component in enumerate(components)
            )
            second_order = pooled_second_order * block_count
            variance_error = variance_error * block_count
            is_degenerate = np.zeros_like(is_degenerate)
        if interactions is not None:
            outlier_variance = interactions[1] @ linear.project(interactions[0]) ** 2
            blocking_variance = blocking_variance + (block_count - 1) * outlier_variance
            second_order = second_order + outlier_variance
            variance = variance + 2 * outlier_variance
        design = squared_weights @ design_variances + blocking_variance + mismatch
        if any(result.may_miss_values for result in self._results):
            # A constant value within blocks does not bound the rare tuples that span blocks.
            constant = (design == 0) & (variance == 0)
            design[constant] = variance[constant] = np.inf
        block_degrees_of_freedom = [
            block.design.degrees_of_freedom if block.design else _EXACT_DEGREES_OF_FREEDOM
            for block in blocks
        ]
        pooled = Measurement(
            self.means,
            linear.values,
            [
                InfluenceSquares.from_variance(
                    min_sample_size,
                    1,
                    variance,
                    variance_error,
                    _sum_products(e.products for e in self._jackknives),
                )
            ],
            sum(block.evaluations for block in blocks),
            SecondOrderVariance(
                second_order, self._pool_standard_errors(term.error for term in terms) / block_count
            ),
            DesignVariance(
                design,
                float(compute_satterthwaite_dof(squared_weights, block_degrees_of_freedom)),
                _sum_products(b.design and b.design.products for b in blocks),
            )
            if design.any()
            else None,
            blocks[0].shape,
        )
        return pooled, is_degenerate

    def merge_evidence(self) -> shapes.IntervalInputs:
        """Return the blocks' pooled `IntervalInputs`, which determines the interval's shape."""
        variances = self._weights[:, None] ** 2 * [block.variance for block in self._jackknives]
        blocks = [result.evidence for result in self._results]
        if not blocks[0].sizes:
            return blocks[0]
        return shapes.pool_interval_inputs(
            blocks, self._sample_fractions, variances.clip(0), self._results[0].shared
        )

    def _compute_weight_corrections(self) -> tuple[float, Floats]:
        """Return the degrees of freedom, as in `_errors.units`, and factors by block and sample.

        Centering on a block's mean removes more variance than centering on the pooled mean would.
        """
        log_sums = np.array([sums.samples for sums in self._weight_sums])
        pooled = np.logaddexp.reduce(log_sums, axis=0)
        in_block, in_all = (np.exp(2 * sums[..., 0] - sums[..., 1]) for sums in (log_sums, pooled))
        degrees_of_freedom = np.exp(2 * pooled[:, 1] - pooled[:, 2]) * (1 - 1 / in_all)
        orders = np.array(self._statistic.kernel.orders)
        inner, outer = (
            compute_jackknife_factor(np.maximum(n, orders + 1), orders) for n in (in_block, in_all)
        )
        return max(float(degrees_of_freedom.min()), 1.0), inner / outer

    def _stack_blocks(self, by_block: Iterable[Any]) -> Floats:
        """Stack one value or array per block into shape (blocks, outputs)."""
        return np.array(
            [np.broadcast_to(value, self._blocks[0].values.shape) for value in by_block]
        )

    def _pool_standard_errors(self, by_block: Iterable[Any]) -> Floats:
        """Return the standard error of a pooled variance, from those of the blocks' variances."""
        return np.asarray(
            np.hypot.reduce(self._weights[:, None] ** 2 * self._stack_blocks(by_block))
        )


def _normalize_log_weights(log_weights: Sequence[Any]) -> Floats:
    weights = np.exp(log_weights - np.max(log_weights, axis=0))
    return np.asarray(weights / weights.sum(axis=0))


def _sum_products(products: Iterable[Floats | None]) -> Floats | None:
    """Sum the blocks' product matrices, skipping None. Only the sum's correlations are used."""
    available = [
        matrix.reshape(-1, *matrix.shape[-2:]).mean(axis=0)
        for matrix in products
        if matrix is not None
    ]
    return np.sum(available, axis=0, keepdims=True) if available else None
