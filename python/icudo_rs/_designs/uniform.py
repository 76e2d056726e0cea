"""Tuples drawn at random, with no regard to balance."""

import math
from dataclasses import dataclass
from functools import partial

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.pickles import set_public_module
from icudo_rs._designs.design import SamplerSpec, UnorderedDesign, require_budget


@set_public_module("icudo_rs.designs")
@dataclass(frozen=True)
class Random(UnorderedDesign):
    """Uniform random tuples of distinct rows.

    Parameters
    ----------
    replace : bool
        If false, no set of rows returns until every set has been drawn, and then it comes in a
        new order. So ``m = comb(n, order)`` gives the complete statistic of a symmetric kernel.
        No more tuples are drawn than exist.

    References
    ----------
    Blom (1976), "Some properties of incomplete U-statistics".

    Examples
    --------
    >>> import icudo_rs as ic
    >>> design = ic.designs.Random(replace=False)
    >>> ic.incomplete(ic.kernels.gini(), [0, 1, 3], m=3, design=design)
    2.0
    """

    replace: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "replace", checks.parse_flag(self.replace, "replace"))

    def _fit(self, sizes: list[int], orders: tuple[int, ...], m: int | None) -> SamplerSpec:
        count = require_budget(m, "Random")
        if not self.replace:
            count = min(count, math.prod(map(math.perm, sizes, orders)))
        sampler = partial(_core.random_sampler, sizes, orders, count, self.replace)
        description = "random" if self.replace else "random (without replacement)"
        return sampler, count, description
