"""Validates `symmetric=True` on a few random tuples."""

from operator import lt

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._kernels.definition import KernelDefinition
from icudo_rs._kernels.evaluator import Evaluator

TUPLE_COUNT = 16
# Relative tolerance, large enough for a kernel that computes in float32.
TOLERANCE = 1e-5


def count_symmetry_check_evaluations(kernel: KernelDefinition) -> int:
    """Return the evaluations needed to validate `symmetric=True`, or 0 if validation is skipped."""
    if not (kernel.symmetric and kernel.custom):
        return 0
    permutation_count = len(_list_slot_permutations(kernel.orders))
    return TUPLE_COUNT * (1 + permutation_count) if permutation_count else 0


def check_symmetry(evaluator: Evaluator, runtime: Runtime) -> tuple[Indices, Floats] | None:
    """Raise if permuting slots changes a value. Return the tested tuples and values, if any."""
    orders = evaluator.kernel.orders
    # With counts, the distinct rows may be too few for a tuple.
    if not count_symmetry_check_evaluations(evaluator.kernel) or any(
        map(lt, evaluator.sizes, orders)
    ):
        return None
    strata = [[(size, 1.0, 0.0)] for size in evaluator.sizes]
    tuples = _core.net_sampler(strata, orders, TUPLE_COUNT, 0).tuples(0, TUPLE_COUNT, runtime)[0]
    variants = np.stack([tuples, *(tuples[:, order] for order in _list_slot_permutations(orders))])
    values = evaluator.evaluate_tuples(variants.reshape(-1, sum(orders))).reshape(
        len(variants), TUPLE_COUNT, -1
    )
    # Relative to the range of the values, so that a large constant offset hides no asymmetry.
    tolerance = TOLERANCE * np.ptp(values, axis=(0, 1)) + 1e-10 * np.abs(values).max(axis=(0, 1))
    mismatches = np.argwhere(np.abs(values - values[0]) > tolerance)
    if len(mismatches):
        variant, index, output = mismatches[0]
        first, second = (
            f"{values[v, index, output]:.9g} on rows "
            f"{evaluator.get_input_indices(variants[v, index])}"
            for v in (0, variant)
        )
        raise ValueError(
            f"kernel was declared symmetric, but gives {first} and {second}; pass symmetric=False "
            "to average over all orders"
        )
    return tuples, values[0]


def _list_slot_permutations(orders: tuple[int, ...]) -> list[list[int]]:
    """Return a swap and a rotation of each sample's slots, which generate all permutations."""
    slots = list(range(sum(orders)))
    permutations = []
    for sample, order in enumerate(orders):
        start = sum(orders[:sample])
        for span in sorted({2, order} if order > 1 else ()):
            stop = start + span
            permutations.append([*slots[:start], *slots[start + 1 : stop], start, *slots[stop:]])
    return permutations
