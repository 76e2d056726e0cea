"""Every public function that takes data, as a call on named columns."""

import numpy as np

import icudo_rs as ic

S = ic.stats


def generate_columns():
    """Return columns of small integers with ties, which every dtype represents exactly."""
    rng = np.random.default_rng(0)
    x = rng.integers(1, 60, 40)
    points = rng.integers(0, 60, (40, 3))
    table = {
        "x": x,
        "y": x + rng.integers(0, 40, 40),
        "points": points,
        "others": points + rng.integers(0, 40, (40, 3)),
        "flag": rng.integers(0, 2, 40),
        "grade": rng.integers(0, 3, 40),
    }
    return {name: values.astype(float) for name, values in table.items()}


def compute_distance(a, b):
    return abs(a - b)


def compute_scaled_cityblock(a, b):
    return abs(a[0] - b[0]).sum(axis=1) * a[1]


# Each call's positional parameters name the columns that it takes.
CALLS = {
    "complete": lambda x, **options: ic.complete(compute_distance, x, **options),
    "complete, built-in": lambda x, y, **options: ic.complete(
        ic.kernels.kendall(), ic.Sample(x, y), **options
    ),
    "incomplete": lambda points, **options: ic.incomplete(
        ic.kernels.distance(), points, m=64, rng=0, **options
    ),
    "draw": lambda points, **options: ic.draw(points, order=2, m=64, rng=0, **options),
    "ustat": lambda points, x, y, **options: ic.ustat(
        compute_scaled_cityblock, ic.Sample(points, x, by=y), rng=0, **options
    ),
    "uquantile": lambda x, **options: ic.uquantile(compute_distance, x, q=0.3, rng=0, **options),
    "variance_components": lambda x, **options: ic.variance_components(
        compute_distance, x, rng=0, **options
    ),
    "tune": lambda x, **options: ic.tune(compute_distance, x, m=64, rng=0, **options),
    "partition": lambda points, **options: ic.partition(points, 4, **options),
    "Study": lambda y: ic.Study(range(40), order=2, by=y, rng=0).ask(64),
    "gini_mean_difference": lambda x, **options: S.gini_mean_difference(x, **options),
    "gini_coefficient": lambda x, **options: S.gini_coefficient(x, **options),
    "kendall_tau": lambda x, y, **options: S.kendall_tau(x, y, **options),
    "somers_d": lambda x, y, **options: S.somers_d(x, y, **options),
    "correlation_matrix": lambda x, y, **options: S.correlation_matrix(x, y, **options),
    "roc_auc": lambda flag, x, **options: S.roc_auc(flag, x, **options),
    "vus": lambda x, y, **options: S.vus(x, y, **options),
    "concordance_index": lambda x, flag, y, **options: S.concordance_index(
        x, event=flag, risk=y, **options
    ),
    "ranking_loss": lambda x, grade, **options: S.ranking_loss(x, grade, **options),
    "theil_sen": lambda x, y, **options: S.theil_sen(x, y, **options),
    "hodges_lehmann": lambda x, **options: S.hodges_lehmann(x, **options),
    "qn_scale": lambda x, **options: S.qn_scale(x, **options),
    "mean_distance": lambda points, **options: S.mean_distance(points, **options),
    "cluster_scatter": lambda points, grade, **options: S.cluster_scatter(points, grade, **options),
    "mmd_squared": lambda points, others, **options: S.mmd_squared(points, others, **options),
    "energy_distance": lambda points, others, **options: S.energy_distance(
        points, others, **options
    ),
    "hsic": lambda points, x, **options: S.hsic(points, x, **options),
    "distance_covariance_squared": lambda x, y, **options: S.distance_covariance_squared(
        x, y, **options
    ),
    "distance_correlation_squared": lambda points, x, **options: S.distance_correlation_squared(
        points, x, **options
    ),
    "ksd_squared": lambda points, others, **options: S.ksd_squared(points, others, **options),
    "two_sample_test": lambda points, others, **options: S.two_sample_test(
        points, others, n_resamples=19, rng=0, **options
    ),
    "independence_test": lambda points, x, **options: S.independence_test(
        points, x, n_resamples=19, rng=0, **options
    ),
    "symmetry_test": lambda x, **options: S.symmetry_test(x, rng=0, **options),
}


def get_column_names(name):
    code = CALLS[name].__code__
    return code.co_varnames[: code.co_argcount]


def run_call(name, data, **options):
    """Run `CALLS[name]` on `data`, and return the numbers in its result as an array."""
    result = CALLS[name](*(data[column] for column in get_column_names(name)), **options)
    if isinstance(result, ic.Estimate):
        return np.array([result.statistic, result.standard_error])
    if isinstance(result, ic.Tuples):
        return np.c_[result.indices, result.weights]
    if isinstance(result, ic.designs.ICUDO):
        return np.r_[result.levels, result.strength]
    if isinstance(result, dict):
        return np.array(list(result.values()))
    if hasattr(result, "pvalue"):
        return np.array([result.statistic, result.pvalue])
    return np.asarray(result)
