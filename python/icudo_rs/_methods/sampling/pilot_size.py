"""The available pilot sizes, and their cost in evaluations."""

from typing import NamedTuple

from icudo_rs._kernels.definition import KernelDefinition
from icudo_rs._methods.second_order import TUPLES_PER_PROBE


class PilotSize(NamedTuple):
    """The numbers of independent groups, anchors per group, inner samples each, and probes."""

    groups: int
    anchors: int
    inner_count: int
    probes: int


PILOT_SIZES = (
    PilotSize(4, 8, 2, 4),
    PilotSize(4, 16, 4, 16),
    PilotSize(8, 16, 4, 32),
    PilotSize(8, 32, 8, 64),
    PilotSize(16, 64, 8, 256),
    PilotSize(16, 64, 32, 512),
    PilotSize(16, 128, 64, 1024),
    PilotSize(16, 128, 256, 2048),
    PilotSize(16, 128, 1024, 4096),
    PilotSize(16, 128, 4096, 4096),
)
# The lowest level that typically estimates the sampling error to within a few percent.
DEFAULT_LEVEL = 4


def count_anchor_slots(kernel: KernelDefinition) -> list[int]:
    """Return, for each sample, the number of slots in which an anchor must be evaluated."""
    return [1 if kernel.symmetric else order for order in kernel.orders]


def predict_pilot_cost(kernel: KernelDefinition, level: int) -> int:
    """Return an upper bound on the evaluations of a pilot at `level`."""
    size, orders = PILOT_SIZES[level], kernel.orders
    anchor_count = size.groups * 2 * size.anchors * sum(count_anchor_slots(kernel))
    if sum(orders) == 1:
        return anchor_count
    return anchor_count * size.inner_count + TUPLES_PER_PROBE * size.probes
