"""The mean distance between rows, overall and within clusters."""

from collections.abc import Callable
from functools import cache, partial
from typing import Unpack

from numpy.typing import ArrayLike

from icudo_rs import kernels
from icudo_rs._api.kernel_means import make_mean_statistic
from icudo_rs._api.solve import solve
from icudo_rs._base import checks
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.options import Options
from icudo_rs._input.conversion import ArgumentKind
from icudo_rs._kernels.built_in import METRICS
from icudo_rs._kernels.kernel import Kernel
from icudo_rs._methods.statistic import Problem, Statistic
from icudo_rs.stats import _distance_kernels
from icudo_rs.stats._precision import apply_precision
from icudo_rs.stats._scale import ScaleOption


def mean_distance(
    x: ArrayLike,
    *,
    metric: str = "euclidean",
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The mean distance over all pairs of distinct rows.

    Parameters
    ----------
    x : array_like of shape (n,) or (n, p)
        The points.
    metric : {"euclidean", "sqeuclidean", "cityblock", "cosine"}
        As in `scipy.spatial.distance`.
    scale : {"none", "standard", "rank"}
        As in `mmd_squared`.
    precision : {"double", "single"}
        As in `mmd_squared`.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.mean_distance([[0, 0], [3, 4], [6, 8]], metric="cityblock").statistic * 3
    28.0
    """
    metric = checks.parse_choice(metric, "metric", METRICS)
    statistic = _build_statistic("mean distance", kernels.distance, metric, "points")
    statistic = ScaleOption.read(scale, [metric]).wrap_statistic(statistic)
    return solve(apply_precision(precision, statistic, metric), [{"x": x}], options)


def cluster_scatter(
    x: ArrayLike,
    labels: ArrayLike,
    *,
    metric: str = "euclidean",
    scale: str = "none",
    precision: str = "double",
    **options: Unpack[Options],
) -> Estimate:
    """The distance of two rows if they share a label and 0 if not, averaged over all pairs.

    Parameters
    ----------
    x : array_like of shape (n,) or (n, p)
        The points.
    labels : array_like of shape (n,)
        Each row's cluster: numbers, text or categories.
    metric : {"euclidean", "sqeuclidean", "cityblock", "cosine"}
        As in `scipy.spatial.distance`.
    scale : {"none", "standard", "rank"}
        As in `mmd_squared`.
    precision : {"double", "single"}
        As in `mmd_squared`.
    **options
        The options of `ustat`, except `combine` and `by`.

    Returns
    -------
    Estimate
        Its errors treat the labels as given, not as fitted to `x`.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.stats.cluster_scatter([0, 1, 10, 12], ["a", "a", "b", "b"]).statistic
    0.5
    """
    metric = checks.parse_choice(metric, "metric", METRICS)
    statistic = _build_statistic(
        "cluster scatter", kernels.cluster_scatter, metric, "points", "label"
    )
    statistic = ScaleOption.read(scale, [metric]).wrap_statistic(statistic)
    return solve(
        apply_precision(precision, statistic, metric), [{"x": x, "labels": labels}], options
    )


@cache
def _build_statistic(
    name: str, make_kernel: Callable[[str], Kernel], metric: str, *kinds: ArgumentKind
) -> Statistic:
    prepare = partial(_prepare_distance, metric)
    return make_mean_statistic(make_kernel(metric), 1)._replace(
        name=name, kinds=kinds, prepare=prepare
    )


def _prepare_distance(metric: str, problem: Problem) -> Problem:
    """Validate the samples, and switch to a NumPy kernel if a column is categorical."""
    problem.kernel.validate_samples(problem.samples)
    if gaps := problem.samples[0].get_category_distances():
        # The core's tiles compare categories, but its kernels on tuples do not.
        distance = _distance_kernels.PairFunction(metric, category_distances=gaps)
        return problem.replace_statistic(kernel=_distance_kernels.make_distance_kernel(distance))
    return problem
