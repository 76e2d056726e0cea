"""Built-in kernels. They run in Rust, on all cores and without the GIL."""

from icudo_rs._base import checks as _checks
from icudo_rs._kernels.built_in import METRICS as _METRICS
from icudo_rs._kernels.kernel import Kernel
from icudo_rs._kernels.kernel import make_built_in_kernel as _built_in

__all__ = [
    "auc",
    "cluster_scatter",
    "distance",
    "gini",
    "kendall",
    "lehmann",
    "monotonicity",
    "product",
    "ranking_loss",
    "symmetry",
    "variance",
]


def symmetry() -> Kernel:
    """The sum over three rotations of sign(2a − b − c). Its mean is 0 for a symmetric law.

    A difference within float64's rounding counts as 0, so 0.2 lies midway between 0.1 and 0.3.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> ic.complete(ic.kernels.symmetry(), [0, 1, 5])
    -1.0
    """
    return _built_in("symmetry", "symmetry()", 3, "one column", (2 * 2.0**-52,))


def product(order: int = 3) -> Kernel:
    """The product of `order` rows, which estimates that power of the mean."""
    order = _checks.parse_integer(order, "order", 1, _checks.MAX_ORDER)
    return _built_in("product", f"product({order})", order, "one column")


def ranking_loss(loss: str = "hinge") -> Kernel:
    """ψ(y − x), for a score x from the lower grade and y from the higher.

    `loss` is "hinge", ψ(z) = max(1 − z, 0), or "logistic", ψ(z) = log(1 + exp(−z)).
    """
    loss = _checks.parse_choice(loss, "loss", ("hinge", "logistic"))
    return _built_in(loss, f"ranking_loss({loss!r})", (1, 1), "one column")


def lehmann() -> Kernel:
    """Lehmann's two-sample kernel of order (2, 2). Its mean is 2/3 for equal laws.

    It is [x₁ < y₁ and x₂ < y₁] + [y₁ < x₁ and y₂ < x₁], averaged over the orders of each
    sample's two rows. Ties count as if broken at random.
    """
    return _built_in("lehmann", "lehmann()", (2, 2), "one column", ranked=True)


def kendall() -> Kernel:
    """sign(Δx)·sign(Δy) on two columns or `Sample(x, y)`, whose mean is Kendall's tau-a."""
    return _built_in("kendall", "kendall()", 2, "two columns", ranked=True)


def monotonicity(x0: float, y0: float, bandwidth: float = 1.0) -> Kernel:
    """The kernel of the test of stochastic monotonicity, on two columns or `Sample(x, y)`.

    It is ([y₁ ≤ y0] − [y₂ ≤ y0])·sign(x₁ − x₂)·K(u₁)·K(u₂), where u = (x0 − x) / bandwidth and
    K(u) = 0.75·max(1 − u², 0).
    """
    parameters = (
        _checks.parse_real(x0, "x0"),
        _checks.parse_real(y0, "y0"),
        _checks.parse_real(bandwidth, "bandwidth", 0, above=True),
    )
    return _built_in("monotonicity", f"monotonicity{parameters}", 2, "two columns", parameters)


def cluster_scatter(metric: str = "euclidean") -> Kernel:
    """The distance of two rows of `Sample(points, labels)` if they share a label, else 0.

    The mean is over all pairs. `metric` is as in `distance`.
    """
    metric = _checks.parse_choice(metric, "metric", _METRICS)
    return _built_in(metric, f"cluster_scatter({metric!r})", 2, "labelled points")


def gini() -> Kernel:
    """abs(a − b), whose mean is the Gini mean difference."""
    return _built_in("gini", "gini()", 2, "one column")


def variance() -> Kernel:
    """(a − b)² / 2, whose mean is the unbiased variance."""
    return _built_in("variance", "variance()", 2, "one column")


def distance(metric: str = "euclidean") -> Kernel:
    """The distance of two rows: "euclidean", "sqeuclidean", "cityblock" or "cosine"."""
    metric = _checks.parse_choice(metric, "metric", _METRICS)
    return _built_in(metric, f"distance({metric!r})", 2, "points")


def auc() -> Kernel:
    """[x < y] + ½[x = y], for a negative's score x and a positive's score y."""
    return _built_in("auc", "auc()", (1, 1), "one column", ranked=True)
