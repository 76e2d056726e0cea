"""Hoeffding's variance components, estimated from the corners of random hypercubes.

A cube has two independent rows for each of d slots, so 2^d corners. The mixed difference of the
kernel over a set u of slots removes every term that does not involve all of u. Its mean square is
therefore the sum of δ²_v / 2^|v| over the sets v that contain u, which inverts to each δ²_u.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from icudo_rs import _core
from icudo_rs._api.kernel_means import label_samples, make_mean_statistic
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices, NanPolicy, Seed
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._kernels.kernel import KernelLike

_MAX_CUBE_ORDER = 12
_BATCH_TUPLES = 2**16


def variance_components(
    kernel: KernelLike,
    *samples: Any,
    max_evaluations: int = 2**21,
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> dict[Any, Any]:
    """Estimate the variances δ²ⱼ of the terms in a kernel's Hoeffding decomposition.

    For one sample, the complete statistic's variance is the sum of
    ``comb(d, j)**2 * δ²ⱼ / comb(n, j)``. A kernel that is not symmetric is averaged over the
    orders of each sample's slots, as it is in the statistic. The estimates are unbiased for the
    population's values, except that negative ones are raised to zero.

    Parameters
    ----------
    kernel : Kernel or callable
        Of order at most 12 over all samples.
    *samples : array_like or Sample
        Each needs at least twice as many rows as it has slots.
    max_evaluations : int
        The maximum number of tuples to evaluate. The error falls with its square root.
    rng, nan_policy, workers, progress, executor
        As in `ustat`.

    Returns
    -------
    dict
        From j to δ²ⱼ. With several samples, j is a tuple that counts the slots of each. For a
        kernel with several values, δ²ⱼ is an array.

    References
    ----------
    Hoeffding (1948), "A class of statistics with asymptotically normal distribution".

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> x = np.random.default_rng(0).normal(2, 1, 100_000)
    >>> components = ic.variance_components(lambda a, b: a * b, x, rng=0)
    >>> {j: round(value) for j, value in components.items()}
    {1: 4, 2: 1}
    """
    with Runtime(workers, progress, executor) as runtime:
        problem = make_mean_statistic(kernel, len(samples)).build_problem(
            label_samples(samples), nan_policy, runtime
        )
        orders, slot_count = problem.kernel.orders, sum(problem.kernel.orders)
        symmetric = problem.kernel.symmetric or max(orders) == 1
        cube_count = count_cubes_in_budget(max_evaluations, slot_count, 1 if symmetric else 2)
        for sample, order in zip(problem.samples, orders, strict=True):
            if len(sample) < 2 * order:
                raise ValueError(
                    f"{sample.name} has too few rows: {len(sample)}, where the variance components "
                    f"of order {order} need at least {2 * order}; pass more rows"
                )
        generator = checks.make_generator(rng)
        evaluator = problem.build_evaluator()
        doubled_orders, seed = [2 * order for order in orders], checks.draw_seed(generator)
        sampler = _core.random_sampler(evaluator.sizes, doubled_orders, cube_count, True, seed)

        total: Any = 0.0
        for start, stop in split_into_batches(cube_count, slot_count):
            endpoints = sampler.tuples(start, stop, runtime)[0].reshape(-1, slot_count, 2)
            if symmetric:
                first = second = _evaluate_cubes(evaluator, expand_corners(endpoints))
            else:
                # Two independent orders of the slots multiply to the symmetrised kernel's square.
                first, second = (
                    _evaluate_cubes(
                        evaluator, _shuffle_slots(expand_corners(endpoints), orders, generator)
                    )
                    for _ in range(2)
                )
            total = total + sum_components(first, second)
    components = require_finite(total / cube_count)

    groups = np.split(make_corner_bits(slot_count), np.cumsum(orders[:-1], dtype=np.int64), axis=1)
    counts = np.column_stack([group.sum(axis=1) for group in groups])
    result = {}
    for j in sorted(set(map(tuple, counts[1:].tolist()))):
        value = np.maximum(components[(counts == j).all(axis=1)].mean(axis=0), 0)
        result[j if len(orders) > 1 else j[0]] = value if evaluator.shape else float(value[0])
    return result


def count_cubes_in_budget(max_evaluations: int, slot_count: int, pass_count: int) -> int:
    """Return how many cubes fit in `max_evaluations`, if each is evaluated `pass_count` times."""
    if slot_count > _MAX_CUBE_ORDER:
        raise ValueError(
            f"kernel has order {slot_count}, past the limit of {_MAX_CUBE_ORDER} for measuring "
            "variance components; call ustat, which needs none"
        )
    cube_cost = pass_count << slot_count
    return checks.parse_integer(max_evaluations, "max_evaluations", low=cube_cost) // cube_cost


def split_into_batches(cube_count: int, slot_count: int) -> Iterator[tuple[int, int]]:
    """Return the (start, stop) cube ranges that each have `_BATCH_TUPLES` corners at most."""
    step = _BATCH_TUPLES >> slot_count
    return ((start, min(start + step, cube_count)) for start in range(0, cube_count, step))


def make_corner_bits(slot_count: int) -> Indices:
    """Return the bits of each c below 2**slot_count: corner c's endpoints, or subset c's slots."""
    return np.arange(2**slot_count)[:, None] >> np.arange(slot_count) & 1


def expand_corners(endpoints: Indices) -> Indices:
    """Expand `endpoints` (cubes, slots, 2) to all corners, with shape (corners, cubes, slots)."""
    bits = make_corner_bits(endpoints.shape[1])
    return np.where(bits[:, None, :], endpoints[..., 1], endpoints[..., 0])


def sum_components(first: Floats, second: Floats) -> Floats:
    """Return each slot subset's δ², summed over cubes, with shape (subsets, k).

    `first` and `second` are kernel values of shape (corners, cubes, k). Noise that is independent
    between them adds no bias.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        differences = _compute_mixed_differences(first)
        second_differences = differences if second is first else _compute_mixed_differences(second)
        # The empty set's term is the squared mean, which is not a component and may overflow.
        sums: Floats = np.einsum("sck,sck->sk", differences, second_differences, order="C")
        sums[0] = 0
        for without_slot, with_slot in _split_by_bit(sums):
            without_slot -= with_slot
            with_slot *= 2
    sums[0] = 0
    return sums


def require_finite(variances: Floats) -> Floats:
    if not np.isfinite(variances).all():
        raise ValueError(
            "the variance of the kernel's values overflows; rescale the data or kernel"
        )
    return variances


def _compute_mixed_differences(values: Floats) -> Floats:
    """Return the Walsh–Hadamard transform of `values` along the corner axis."""
    result = values.copy()
    for low, high in _split_by_bit(result):
        low *= 0.5
        high *= 0.5
        low[...], high[...] = low + high, high - low
    return result


def _split_by_bit(table: Array) -> list[tuple[Array, Array]]:
    """Return, for each bit, views of the rows of `table` whose index has it clear and set."""
    bits = range(len(table).bit_length() - 1)
    views = (table.reshape(len(table) >> (bit + 1), 2, -1) for bit in bits)
    return [(view[:, 0], view[:, 1]) for view in views]


def _evaluate_cubes(evaluator: Evaluator, tuples: Indices) -> Floats:
    return evaluator.evaluate_tuples(tuples.reshape(-1, tuples.shape[2])).reshape(
        *tuples.shape[:2], -1
    )


def _shuffle_slots(tuples: Indices, orders: Sequence[int], rng: np.random.Generator) -> Indices:
    """Permute each cube's slots at random, within each sample."""
    keys = np.repeat(np.arange(len(orders)), orders) + rng.random(tuples.shape[1:]) / 2
    return np.take_along_axis(tuples, np.argsort(keys)[None], axis=2)
