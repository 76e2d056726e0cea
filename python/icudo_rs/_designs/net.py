"""Scrambled Sobol′ points on ordered rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.runtime import Runtime
from icudo_rs._designs.design import (
    Design,
    DesignFitter,
    FittedDesign,
    SamplingFrame,
    require_budget,
)
from icudo_rs._designs.ordering import SCALES, order_rows


@set_public_module("icudo_rs.designs")
@dataclass(frozen=True)
class Net(Design):
    """Nested near-orthogonal arrays of every strength at once.

    Scrambled Sobol′ points pick ranks among the ordered rows. The design is unbiased for any
    `m` and best when `m` is a power of two. With one `rng`, a larger net extends a smaller one.

    Parameters
    ----------
    stretch : float
        From 0 to 1: how much more often the two ends of the order are visited, with smaller
        weights. Heavy tails want 1; a bounded kernel does best at 0.
    scale : {"none", "standard", "rank"}
        How columns are compared when rows are ordered.

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> x = np.linspace(0, 1, 100_000)
    >>> round(ic.incomplete(ic.kernels.gini(), x, m=4096, design=ic.designs.Net(), rng=0), 3)
    0.333
    """

    stretch: float = 0.0
    scale: str = "none"

    def __post_init__(self) -> None:
        object.__setattr__(self, "stretch", checks.parse_real(self.stretch, "stretch", 0, 1))
        checks.parse_choice(self.scale, "scale", SCALES)

    def _prepare(
        self, frame: SamplingFrame, rng: np.random.Generator, runtime: Runtime
    ) -> DesignFitter:
        permuted = [order_rows(rows, self.scale, rng, runtime) for rows in frame.samples]
        strata = [[(size, 1.0, self.stretch)] for size in frame.sizes]

        def fit_budget(m: int | None) -> FittedDesign:
            m = require_budget(m, "Net")
            sampler = partial(_core.net_sampler, strata, frame.orders, m)
            return FittedDesign(permuted, sampler, m, "net", strata)

        return fit_budget
