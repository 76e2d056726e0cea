"""`complete`, `incomplete` and `draw`: the exact statistic, one design draw, and its tuples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from icudo_rs._api.kernel_means import label_samples, make_mean_statistic
from icudo_rs._base import checks
from icudo_rs._base.pickles import set_public_module
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices, NanPolicy, Seed
from icudo_rs._designs.design import Design, FittedDesign, SamplingFrame
from icudo_rs._designs.registry import resolve_design
from icudo_rs._input.read import read_samples
from icudo_rs._input.row_options import read_row_options
from icudo_rs._input.rows import require_min_rows
from icudo_rs._kernels.kernel import KernelLike
from icudo_rs._methods.enumeration import Enumeration, require_feasible


@set_public_module("icudo_rs")
@dataclass(frozen=True, eq=False)
class Tuples:
    """The tuples that a design picked.

    Attributes
    ----------
    indices : ndarray of int64, shape (tuples, slots)
        Row indices into the input data. Slots are ordered by sample.
    weights : ndarray, shape (tuples,)
        The weighted sum of a kernel's values on the tuples is the estimate.
    """

    indices: Indices
    weights: Floats
    _orders: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Tuples({len(self):,} tuples of {self.indices.shape[1]} rows)"


def complete(
    kernel: KernelLike,
    *samples: Any,
    weights: Any = None,
    counts: Any = None,
    distinct: bool = True,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Any:
    """Compute the exact U-statistic: the kernel's mean over all tuples of distinct rows.

    Built-in kernels use sorting or SIMD tiles where they can. A job that would take years is
    rejected at once.

    Parameters
    ----------
    kernel : Kernel or callable
    *samples : array_like or Sample
    weights, counts
        As in `ustat`.
    distinct : bool
        If false, rows may repeat within a tuple, which gives the V-statistic.
    nan_policy, workers, progress, executor
        As in `ustat`.

    Returns
    -------
    float, or an array for a kernel with several values

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.complete(lambda a, b: (a - b) ** 2 / 2, [1, 2, 6])
    7.0
    """
    distinct = checks.parse_flag(distinct, "distinct")
    with Runtime(workers, progress, executor) as runtime:
        statistic = make_mean_statistic(kernel, len(samples))
        options = read_row_options({"weights": weights, "counts": counts}, len(samples))
        problem = statistic.build_problem(
            label_samples(samples), nan_policy, runtime, options, distinct=distinct
        )
        # With one slot per sample no row can repeat, so the U- and V-statistics are equal.
        exact = (
            problem.find_exact_estimator() if distinct or max(problem.kernel.orders) == 1 else None
        )
        estimator = exact or Enumeration(problem, repeats=not distinct)
        require_feasible(estimator, "call ustat(kernel, *samples) for an estimate with error bars")
        means = estimator.compute_means()
        return means if means.ndim else statistic.clip_rounding(float(means))


def incomplete(
    kernel: KernelLike,
    *samples: Any,
    m: int | None = None,
    design: Design | str = "icudo",
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Any:
    """Estimate a U-statistic from one draw of a design, by default Kong and Zheng's ICUDO.

    It evaluates at most `m` tuples and nothing besides. For error bars, call `ustat`.

    Parameters
    ----------
    kernel : Kernel or callable
    *samples : array_like or Sample
    m : int
        The maximum number of tuples. Required unless the design fixes its own size.
    design : str or a design from `icudo_rs.designs`
    rng, nan_policy, workers, progress, executor
        As in `ustat`.

    Returns
    -------
    float, or an array for a kernel with several values

    References
    ----------
    X. Kong and W. Zheng, "Design based incomplete U-statistics".

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> x = np.linspace(0, 1, 100_000)
    >>> round(ic.incomplete(ic.kernels.gini(), x, m=10_000, rng=0), 3)
    0.333
    """
    with Runtime(workers, progress, executor) as runtime:
        resolved, statistic = resolve_design(design), make_mean_statistic(kernel, len(samples))
        distinct = _needs_distinct_rows(resolved)
        problem = statistic.build_problem(
            label_samples(samples), nan_policy, runtime, distinct=distinct
        )
        frame = SamplingFrame(problem.samples, problem.kernel.orders)
        fitted, seed = _fit_design(resolved, frame, m, rng, runtime)
        evaluator = problem.build_evaluator(fitted.samples)
        means = evaluator.compute_mean(fitted.sampler, fitted.size, seed)
        return means if evaluator.shape else statistic.clip_rounding(float(means[0]))


def draw(
    *samples: Any,
    order: int | Sequence[int],
    m: int | None = None,
    design: Design | str = "icudo",
    rng: Seed = None,
    nan_policy: NanPolicy = "raise",
    workers: int | None = None,
) -> Tuples:
    """Pick the tuples that `incomplete` would evaluate with the same `rng`.

    Use it when you evaluate the kernel yourself, or in another system. Tuples of weight 0 are
    left out.

    Parameters
    ----------
    *samples : array_like or Sample
    order : int or tuple of int
        The number of slots, or one number for each sample.
    m, design, rng, nan_policy, workers
        As in `incomplete`.

    Returns
    -------
    Tuples

    Examples
    --------
    >>> import numpy as np, icudo_rs as ic
    >>> x = np.linspace(0, 1, 100_000)
    >>> tuples = ic.draw(x, order=2, m=10_000, rng=0)
    >>> a, b = x[tuples.indices.T]
    >>> round(float(tuples.weights @ abs(a - b)), 3)
    0.333
    """
    orders = checks.parse_orders(order)
    if len(orders) != len(samples):
        raise ValueError(
            f"order has {len(orders)} entries for {len(samples)} sample(s); give one for each"
        )
    max_tuples = checks.MAX_ARRAY_ENTRIES // (sum(orders) + 1)
    with Runtime(workers, False) as runtime:
        resolved = resolve_design(design)
        rows = read_samples(samples, nan_policy)
        require_min_rows(rows, orders if _needs_distinct_rows(resolved) else (1,) * len(rows))
        fitted, seed = _fit_design(resolved, SamplingFrame(rows, orders), m, rng, runtime)
        if fitted.size > max_tuples:
            raise ValueError(
                f"draw holds at most {max_tuples:,} tuples of this order, not {fitted.size:,}; "
                "lower m, or call incomplete, which stores none"
            )
        indices, weights = fitted.sampler(seed).tuples(0, fitted.size, runtime)
    for sample, slots in zip(fitted.samples, np.split(indices, np.cumsum(orders), 1), strict=False):
        slots[:] = sample.to_input_indices(slots)
    weights /= fitted.size
    return Tuples(indices, weights, orders)


def _needs_distinct_rows(design: Design) -> bool:
    return bool(getattr(design, "debias", True))


def _fit_design(
    design: Design, frame: SamplingFrame, m: int | None, rng: Seed, runtime: Runtime
) -> tuple[FittedDesign, int]:
    """Return `design` fitted to a budget of `m` tuples, and the seed of its draw."""
    budget, generator = (
        None if m is None else checks.parse_integer(m, "m"),
        checks.make_generator(rng),
    )
    return design._prepare(frame, generator, runtime)(budget), checks.draw_seed(generator)
