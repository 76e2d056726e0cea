"""Tuples that use every row equally often."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from icudo_rs import _core
from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.runtime import Runtime
from icudo_rs._designs.design import (
    Design,
    DesignFitter,
    FittedDesign,
    SamplingFrame,
    require_budget,
)
from icudo_rs._designs.ordering import shuffle_rows


@set_public_module("icudo_rs.designs")
@dataclass(frozen=True)
class Cyclic(Design):
    """Every row equally often: the tuples (i + a, i + b, ...) modulo n, on shuffled rows.

    Each pass of n tuples has its own random offsets and puts every row once in each slot. For any
    `m`, the numbers of times that two rows of a sample fill a slot differ by at most one.

    References
    ----------
    Blom (1976), "Some properties of incomplete U-statistics".

    Examples
    --------
    >>> import numpy as np
    >>> import icudo_rs as ic
    >>> tuples = ic.draw(range(5), order=3, m=10, design="cyclic")
    >>> np.bincount(tuples.indices.ravel())
    array([6, 6, 6, 6, 6])
    """

    def _get_replicate_size(self, frame: SamplingFrame) -> int | None:
        return max(frame.sizes)

    def _prepare(
        self, frame: SamplingFrame, rng: np.random.Generator, runtime: Runtime
    ) -> DesignFitter:
        (samples, orders), sizes = frame, frame.sizes
        permuted = [shuffle_rows(rows, rng) for rows in samples]

        def fit_budget(m: int | None) -> FittedDesign:
            count = require_budget(m, "Cyclic")
            sampler = partial(_core.cyclic_sampler, sizes, orders, count)
            return FittedDesign(permuted, sampler, count, "cyclic")

        return fit_budget
