"""Each statistic by brute force, as a function of its rows' weights.

A row's influence is its weight times the statistic's derivative in that weight. So one definition
gives the value and every error, and shares no formula with the library.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.spatial.distance import cdist

import icudo_rs as ic
from icudo_rs import stats
from tests import reference_kernels as reference_impl


class Case(NamedTuple):
    # Takes the sets of rows, each a list of arrays, and the options.
    call: Callable
    # Takes the sets of rows and their weights.
    compute_reference: Callable
    # The columns of each set: "number", "points", "flag", "grade" or "scores".
    columns: tuple
    order: int
    # Whether the first column labels classes, each of which is a sample.
    classes: bool = False
    takes_weights: bool = True
    takes_design: bool = True


def compute_weighted_mean(function, samples, orders, weights):
    indices = reference_impl.enumerate_tuples(list(map(len, samples)), orders)
    slots = [w for w, order in zip(weights, orders, strict=True) for _ in range(order)]
    tuple_weights = np.prod([w[rows] for w, rows in zip(slots, indices.T, strict=True)], axis=0)
    return (
        tuple_weights
        @ reference_impl.evaluate_tuples(function, samples, orders, indices)
        / tuple_weights.sum()
    )


def compute_pair_mean(matrix, w):
    """Return the weighted mean of `matrix` off the diagonal."""
    tuple_weights = np.outer(w, w) * (1 - np.eye(len(w)))
    return (tuple_weights * matrix).sum() / tuple_weights.sum()


def compute_differences(x):
    return np.subtract.outer(x, x)


def compute_auc(upper, lower, score, w):
    wins = (1 + np.sign(compute_differences(score))) / 2
    return (w * upper) @ wins @ (w * lower) / ((w @ upper) * (w @ lower))


def compute_ovr_auc(y, scores, w):
    return np.mean([compute_auc(y == k, y != k, scores[:, k], w) for k in range(3)])


def compute_ovo_auc(y, scores, w):
    class_pairs = [(j, k) for j in range(3) for k in range(3) if j != k]
    return np.mean([compute_auc(y == k, y == j, scores[:, k], w) for j, k in class_pairs])


def compute_tau_b(x, y, w):
    a, b = np.sign(compute_differences(x)), np.sign(compute_differences(y))
    return compute_pair_mean(a * b, w) / np.sqrt(
        compute_pair_mean(a * a, w) * compute_pair_mean(b * b, w)
    )


def compute_somers_d(x, y, w):
    a, b = np.sign(compute_differences(x)), np.sign(compute_differences(y))
    return compute_pair_mean(a * b, w) / compute_pair_mean(a * a, w)


def compute_harrell_c(time, event, risk, w):
    comparable = event[:, None] * (
        (compute_differences(time) < 0) | ((compute_differences(time) == 0) & (event == 0))
    )
    return compute_pair_mean(
        comparable * (1 + np.sign(compute_differences(risk))) / 2, w
    ) / compute_pair_mean(comparable, w)


def make_ranking_reference(loss):
    def compute_reference(scores, grades, w):
        higher = compute_differences(grades) > 0
        return compute_pair_mean(higher * loss(compute_differences(scores)), w) / compute_pair_mean(
            higher, w
        )

    return compute_reference


def make_discrepancy_reference(k):
    def compute_reference(sets, weights):
        ((x,), (y,)), (v, w) = sets, weights
        x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
        within = compute_pair_mean(k(x, x), v) + compute_pair_mean(k(y, y), w)
        if np.all(v.real == 1):
            # Without weights, influence is that on the mean over tuples of two rows from each.
            v, w = v * (v.sum() - v), w * (w.sum() - w)
        return within - 2 * v @ k(x, y) @ w / (v.sum() * w.sum())

    return compute_reference


def evaluate_gaussian(x, y):
    return np.exp(-cdist(x, y, "sqeuclidean") / 2)


def compute_ksd(x, score, w):
    differences = x[:, None] - x
    cross = np.einsum("ijp,ijp->ij", differences, score[:, None] - score)
    trace = x.shape[1] - (differences**2).sum(axis=2)
    return compute_pair_mean(evaluate_gaussian(x, x) * (score @ score.T + cross + trace), w)


def compute_dependence(k, x, y, w):
    a, b = (k(column.reshape(len(w), -1), column.reshape(len(w), -1)) for column in (x, y))

    def evaluate_kernel(i, j, p, q):
        return a[i, j] * (b[i, j] + b[p, q] - 2 * b[i, p])

    return compute_weighted_mean(evaluate_kernel, [np.arange(len(w))], [4], [w])


def compute_distance_correlation(x, y, w):
    xy, xx, yy = (compute_dependence(cdist, *pair, w) for pair in [(x, y), (x, x), (y, y)])
    return xy / np.sqrt(xx * yy)


def build_one_sample_case(
    function, compute_reference, columns, order=2, classes=False, weights=True, design=True, **fixed
):
    return Case(
        lambda sets, **options: function(*sets[0], **fixed, **options),
        lambda sets, row_weights: compute_reference(*sets[0], row_weights[0]),
        (tuple(columns.split()),),
        order,
        classes,
        weights,
        design,
    )


def build_multi_sample_case(function, compute_reference, column, samples, order, **fixed):
    def call(sets, **options):
        return function(*(arrays[0] for arrays in sets), **fixed, **options)

    return Case(call, compute_reference, ((column,),) * samples, order)


def build_kernel_case(kernel, function, orders, column="number"):
    def compute_reference(sets, weights):
        return compute_weighted_mean(function, [arrays[0] for arrays in sets], orders, weights)

    def call(*samples, **options):
        return ic.ustat(kernel, *samples, **options)

    return build_multi_sample_case(call, compute_reference, column, len(orders), orders[0])


def call_concordance_index(time, event, risk, **options):
    return stats.concordance_index(time, event=event, risk=risk, **options)


def evaluate_asymmetric(a, b):
    return np.maximum(a, 2 * b)


def evaluate_two_outputs(a, b):
    return np.c_[abs(a - b), a * b + a]


def compute_vus(sets, weights):
    return compute_weighted_mean(
        reference_impl.compute_order_probability, [arrays[0] for arrays in sets], [1] * 3, weights
    )


def evaluate_hinge(margin):
    return np.maximum(1 - margin, 0)


CASES = {
    "mean difference": build_one_sample_case(
        stats.gini_mean_difference,
        lambda x, w: compute_pair_mean(abs(compute_differences(x)), w),
        "number",
    ),
    "coefficient": build_one_sample_case(
        stats.gini_coefficient,
        lambda x, w: (
            compute_pair_mean(abs(compute_differences(x)), w)
            / compute_pair_mean(np.add.outer(x, x), w)
        ),
        "number",
    ),
    "tau-a": build_one_sample_case(
        stats.kendall_tau,
        lambda x, y, w: compute_pair_mean(
            np.sign(compute_differences(x) * compute_differences(y)), w
        ),
        "number number",
        variant="a",
    ),
    "tau-b": build_one_sample_case(stats.kendall_tau, compute_tau_b, "number number"),
    "somers": build_one_sample_case(stats.somers_d, compute_somers_d, "grade number"),
    "auc": build_one_sample_case(
        stats.roc_auc, lambda y, s, w: compute_auc(y, 1 - y, s, w), "flag number", 1, True
    ),
    **{
        name: build_one_sample_case(
            stats.roc_auc,
            compute_reference,
            "grade scores",
            1,
            True,
            design=False,
            multi_class=name,
        )
        for name, compute_reference in [("ovr", compute_ovr_auc), ("ovo", compute_ovo_auc)]
    },
    "vus": build_multi_sample_case(stats.vus, compute_vus, "number", 3, 1),
    "concordance": build_one_sample_case(
        call_concordance_index, compute_harrell_c, "number flag number"
    ),
    "hinge": build_one_sample_case(
        stats.ranking_loss, make_ranking_reference(evaluate_hinge), "number grade"
    ),
    "two grades": build_one_sample_case(
        lambda grades, scores, **options: stats.ranking_loss(scores, grades, **options),
        lambda grades, scores, w: make_ranking_reference(evaluate_hinge)(scores, grades, w),
        "flag number",
        1,
        True,
    ),
    "logistic": build_one_sample_case(
        stats.ranking_loss,
        make_ranking_reference(lambda d: np.logaddexp(0, -d)),
        "number grade",
        loss="logistic",
    ),
    "mean distance": build_one_sample_case(
        stats.mean_distance, lambda x, w: compute_pair_mean(cdist(x, x), w), "points"
    ),
    "scatter": build_one_sample_case(
        stats.cluster_scatter,
        lambda x, labels, w: compute_pair_mean(cdist(x, x) * (compute_differences(labels) == 0), w),
        "points grade",
    ),
    "mmd": build_multi_sample_case(
        stats.mmd_squared,
        make_discrepancy_reference(evaluate_gaussian),
        "points",
        2,
        2,
        bandwidth=1,
    ),
    **{
        f"energy of {column}": build_multi_sample_case(
            stats.energy_distance,
            make_discrepancy_reference(lambda x, y: -cdist(x, y)),
            column,
            2,
            2,
        )
        for column in ("number", "points")
    },
    "ksd": build_one_sample_case(
        stats.ksd_squared, compute_ksd, "points points", kernel="gaussian", bandwidth=1
    ),
    "hsic": build_one_sample_case(
        stats.hsic,
        lambda x, y, w: compute_dependence(evaluate_gaussian, x, y, w),
        "points points",
        4,
        weights=False,
        bandwidth=1,
    ),
    "dcov": build_one_sample_case(
        stats.distance_covariance_squared,
        lambda x, y, w: compute_dependence(cdist, x, y, w),
        "number number",
        4,
        weights=False,
    ),
    **{
        f"dcor of {column}": build_one_sample_case(
            stats.distance_correlation_squared,
            compute_distance_correlation,
            f"{column} number",
            4,
            weights=False,
        )
        for column in ("number", "points")
    },
    "variance": build_kernel_case(ic.kernels.variance(), lambda a, b: (a - b) ** 2 / 2, [2]),
    "symmetry": build_kernel_case(ic.kernels.symmetry(), reference_impl.evaluate_symmetry, [3]),
    "lehmann": build_kernel_case(ic.kernels.lehmann(), reference_impl.evaluate_lehmann, [2, 2]),
    "not symmetric": build_kernel_case(evaluate_asymmetric, evaluate_asymmetric, [2]),
    "several values": build_kernel_case(evaluate_two_outputs, evaluate_two_outputs, [2]),
    "order one": build_kernel_case(lambda a: a * a, np.square, [1]),
    "two samples": build_kernel_case(evaluate_asymmetric, evaluate_asymmetric, [1, 1]),
}


def draw_samples(case, rng, n, grid=8):
    """Return sets of about `n` rows with dependent columns. Rounding to 1 / `grid` creates ties."""
    sets = []
    for index, columns in enumerate(case.columns):
        common = rng.normal(size=n + index)
        rank = (common + rng.normal(size=n + index)).argsort().argsort() / (n + index)

        def draw_numbers(*shape, index=index, common=common):
            noise = rng.normal(size=(*shape, len(common)))
            return np.ascontiguousarray(np.rint(grid * (3 + index + common + noise).T) / grid)

        label_columns = {"flag": (rank >= 0.5).astype(int), "grade": (3 * rank).astype(int)}
        shapes = {"number": (), "points": (2,), "scores": (3,)}
        sets.append(
            [label_columns[c] if c in label_columns else draw_numbers(*shapes[c]) for c in columns]
        )
    return sets


def compute_influence(case, sets, weights):
    """Return a rows × values array per set, by complex-step differentiation in the weights."""
    influences = []
    for index, sample_weights in enumerate(weights):
        steps = sample_weights * (1 + 1e-30j * np.eye(len(sample_weights)))
        perturbed = [
            case.compute_reference(sets, [*weights[:index], step, *weights[index + 1 :]])
            for step in steps
        ]
        influences.append(1e30 * np.imag(perturbed).reshape(len(sample_weights), -1))
    return influences


def compute_covariance(case, sets, influences, clusters=None, serial=False):
    """Return the covariance of the statistic, by the formulas in docs/rows.md."""
    units, totals = [], 0.0
    for index, (arrays, values) in enumerate(zip(sets, influences, strict=True)):
        labels = arrays[0] if case.classes else np.zeros(len(values))
        n = (labels[:, None] == labels).sum(axis=1)[:, None]
        scaled = values * np.sqrt(n * (n - 1)) / (n - case.order)
        if serial:
            coefficient_count = int(min(0.4 * len(values) ** (2 / 3), 32))
            terms = dct(scaled * np.sqrt(1 - 1 / n), axis=0, norm="ortho")[
                1 : coefficient_count + 1
            ]
            units.append(terms * np.sqrt(len(values) / coefficient_count))
        elif clusters is not None:
            g = np.array([[len(set(clusters[index][labels == label]))] for label in labels])
            members = clusters[index] == np.arange(100)[:, None]
            totals = totals + members @ (scaled * np.sqrt((1 - 1 / n) * g / (g - 1)))
        else:
            units.append(scaled)
    return sum(
        unit_values.T @ unit_values for unit_values in (units if clusters is None else [totals])
    )
