"""The options, permutations and p-value that the permutation tests have in common."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import TINY, Floats, Indices
from icudo_rs._methods.tiles.block_partition import draw_shuffled_indices
from icudo_rs._methods.tiles.pair_kernel import BANDWIDTH_KERNELS, PairKernel

# Without `max_evaluations`, the maximum predicted time of a test on one core.
DEFAULT_SECONDS = 20.0
MAX_RESAMPLES = 10**7
# Statistics that differ by less than this fraction of their terms' magnitude are tied.
TIE_TOLERANCE = 1e-13
_MAX_BATCH_ENTRIES = 2**18
# `bandwidth="auto"` adds the median divided by each of these, as `_core.sum_group_pairs` does.
BANDWIDTH_DIVISORS = (4, 16)
# A pass for added bandwidths evaluates this fraction of the median's pairs.
_NARROW_PAIR_FRACTION = 0.36
# The fraction of `max_evaluations` that is reserved for the added bandwidths' pairs.
_NARROW_LIMIT_FRACTION = 0.2
# The p-value of each added statistic is multiplied by this, which favours the first.
_ADDED_PENALTY = 4
# Relative to the size of a statistic's terms. A smaller standard error is treated as rounding.
_MIN_STANDARD_ERROR = 1e-6


def check_limits(n_resamples: object, max_evaluations: object) -> tuple[int, int | None]:
    """Return the validated `n_resamples` and `max_evaluations`."""
    limit = (
        None
        if max_evaluations is None
        else checks.parse_integer(max_evaluations, "max_evaluations")
    )
    return checks.parse_integer(n_resamples, "n_resamples", 1, MAX_RESAMPLES), limit


def reject_kernel_options(
    statistic: str, kernels: Sequence[str], bandwidths: Sequence[float | None]
) -> None:
    """Raise ValueError if a kernel or bandwidth was passed for a `statistic` that takes none."""
    if any(name != "gaussian" for name in kernels) or any(bandwidths):
        raise ValueError(f"statistic={statistic!r} takes no kernel or bandwidth; leave them out")


def read_auto_bandwidth(bandwidth: object) -> tuple[object, bool]:
    """Return `bandwidth` with "median" for "auto", and whether it was "auto"."""
    if not isinstance(bandwidth, str):
        return bandwidth, False
    if bandwidth not in ("auto", "median"):
        raise ValueError(
            f"bandwidth must be 'auto', 'median' or a positive number, not {bandwidth!r}"
        )
    return "median", bandwidth == "auto"


def resolve_scale(scale: object, can_standardize: bool) -> str:
    """Validate `scale`, and resolve "auto" to "standard" if `can_standardize`, else to "none"."""
    name = checks.parse_choice(scale, "scale", ("auto", "none", "standard", "rank"))
    return name if name != "auto" else "standard" if can_standardize else "none"


def divide_bandwidth(kernel: PairKernel, divisor: int) -> PairKernel:
    assert kernel.name in BANDWIDTH_KERNELS
    return replace(kernel, rate=kernel.rate * divisor ** (1 if kernel.name == "laplace" else 2))


def get_landmark_fraction(is_auto: bool) -> float:
    """Return the fraction of `max_evaluations` that landmarks may use."""
    return 1 - _NARROW_LIMIT_FRACTION * is_auto


def count_narrow_rows(pair_count: float, remaining_budget: float = math.inf) -> int:
    """Return the rows for each added bandwidth, if the median's cost is that of `pair_count`."""
    return math.isqrt(int(2 * min(_NARROW_PAIR_FRACTION * pair_count, remaining_budget)))


def count_affordable_rows(max_evaluations: int | None, pair_seconds: float) -> int:
    """Return the largest row count whose pairs fit `max_evaluations`, or the default time."""
    pair_count = int(DEFAULT_SECONDS / pair_seconds) if max_evaluations is None else max_evaluations
    row_count = (1 + math.isqrt(1 + 8 * pair_count)) // 2
    if row_count < 4:
        raise ValueError(
            f"max_evaluations must be at least 6, the pairs of 4 rows, not {max_evaluations}"
        )
    return row_count


def resample(
    compute_statistics: Callable[[Indices], Floats],
    unit_count: int,
    resample_count: int,
    rng: np.random.Generator,
    runtime: Runtime,
) -> Floats:
    """Return the statistics of the identity, then of `resample_count` random permutations.

    `compute_statistics` takes one permutation in each row, and returns one row for each statistic.
    """
    batches, step = [], max(_MAX_BATCH_ENTRIES // unit_count, 1)
    for start in range(0, resample_count + 1, step):
        count = min(step, resample_count + 1 - start)
        permutations = draw_shuffled_indices(unit_count, unit_count, count, rng, runtime).reshape(
            count, unit_count
        )
        if start == 0:
            permutations[0] = np.arange(unit_count)
        batches.append(compute_statistics(permutations))
    return np.concatenate(batches, axis=-1)


def studentize(values: Floats, variances: Floats, magnitude: float) -> Floats:
    """Divide by the standard errors. The result has the same `magnitude` for `compute_pvalue`."""
    floor = _MIN_STANDARD_ERROR * magnitude
    return np.asarray(values * (floor / (np.sqrt(variances.clip(0)) + (floor or 1.0))))


def compute_pvalue(values: Floats, magnitudes: Sequence[float]) -> float:
    """Return the permutation p-value of the least p-value over several statistics.

    `values` is statistics × permutations, with the identity first, and `magnitudes` holds the
    size of each statistic's terms. All permutations are ranked by one rule, so the level is exact.
    """
    tolerances = TIE_TOLERANCE * np.array(magnitudes)[:, None]
    if len(values) == 1:
        return float(np.mean(values >= values[0, 0] - tolerances))
    # For each statistic, the number of other permutations that reach each value.
    counts, count = np.empty(values.shape, np.int64), values.shape[1]
    for row, tolerance, output in zip(values, tolerances, counts, strict=True):
        order = row.argsort()
        output[order] = count - 1 - row[order].searchsorted(row[order] - tolerance)
    counts[1:] *= _ADDED_PENALTY
    scores = counts.min(axis=0)
    # Each statistic has a permutation of count 0. The largest z-score breaks such ties.
    centered = values - values.mean(axis=1, keepdims=True)
    deviations = np.maximum(np.abs(centered).mean(axis=1, keepdims=True) + tolerances, TINY)
    is_tied = scores == scores[0]
    z_scores = ((centered[:, is_tied] + tolerances) / deviations).max(axis=0)
    extreme_count = np.count_nonzero(z_scores >= (centered[:, :1] / deviations).max())
    return float((np.count_nonzero(scores < scores[0]) + extreme_count) / count)
