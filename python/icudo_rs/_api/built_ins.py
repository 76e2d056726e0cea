"""The bounds, interval method and exact estimators of each built-in kernel's mean."""

import math
from functools import partial

from icudo_rs._errors.tie_steps import compute_auc_steps, compute_kendall_steps
from icudo_rs._kernels.built_in import BuiltInKernel
from icudo_rs._methods.sorting import factories as sorting
from icudo_rs._methods.statistic import EstimatorFactory, Statistic
from icudo_rs._methods.tiles import estimator as tiles

# These tables are keyed by the kernel's name in the core.
_BOUNDS = {
    **dict.fromkeys(["auc", "lehmann"], (0.0, 1.0)),
    **dict.fromkeys(["kendall", "symmetry"], (-1.0, 1.0)),
    **dict.fromkeys(["monotonicity", "product"], (-math.inf, math.inf)),
    "cosine": (0.0, 2.0),
}
_STEPS = {"auc": compute_auc_steps, "kendall": compute_kendall_steps}
# The mean at which a kernel is degenerate: for centered data, and for equal distributions.
_DEGENERATE_AT = {"product": 0.0, "lehmann": 2 / 3}
# Other libraries define these on all tuples, and the ranking losses are the AUC's surrogates.
_KEEP_DEPENDENT_TUPLES = frozenset(["auc", "gini", "hinge", "kendall", "logistic"])
_SORTING: dict[str, EstimatorFactory] = {
    # On one column, these two distances are Gini's kernel.
    **dict.fromkeys(["gini", "euclidean", "cityblock"], sorting.build_gini),
    "auc": sorting.build_auc,
    "hinge": sorting.build_hinge,
    "kendall": sorting.build_kendall,
    "lehmann": sorting.build_lehmann,
    "symmetry": sorting.build_symmetry,
    "variance": sorting.build_variance,
}


def make_built_in_statistic(kernel: BuiltInKernel) -> Statistic:
    factories = [_SORTING[kernel.name]] if kernel.name in _SORTING else []
    if "points" in kernel.reads:
        has_labels = kernel.reads == "labelled points"
        factories.append(
            partial(tiles.build_mean_distance, metric=kernel.name, labelled=has_labels)
        )
    return Statistic(
        f"kernels.{kernel.call}",
        kernel,
        bounds=_BOUNDS.get(kernel.name, (0.0, math.inf)),
        exact_estimators=factories,
        interval="score" if kernel.name in _STEPS else "skew",
        rare_row_steps=_STEPS.get(kernel.name),
        degenerate_at=_DEGENERATE_AT.get(kernel.name),
        keeps_dependent_tuples=kernel.name in _KEEP_DEPENDENT_TUPLES,
        noncentral=kernel.name == "lehmann",
    )
