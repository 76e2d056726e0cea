"""Each statistic's means and variances, from the per-row sums that src/exact finds.

Closed forms, from the core's summaries of per-row sums.

A row's sum is that of the kernel over all pairs that contain it. The unbiased second-order terms
are sums of squares of the kernel less its row and column effects (Székely and Rizzo 2014).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats
from icudo_rs._errors.moments import Moments, compute_term_moments, convert_power_sums
from icudo_rs._methods.estimator import ROUNDING_TOLERANCE, propagate_variance
from icudo_rs._methods.sorting.estimator import ClosedForm


def compute_variance(x: Floats, runtime: Runtime) -> ClosedForm:
    n = len(x)
    deviations = RowSummary.from_core(_core.deviation_sums(x, runtime))
    squares = deviations.scatter[:1, :1]
    # The deviations are from a rounded mean; this moves their squares to the true one.
    recentering = [-2 * float(deviations.totals[0]) / n, 1.0]
    scatter = np.array([[propagate_variance(deviations.scatter, recentering)]])
    # The second-order part of (a − b)² / 2 is that of the product of two deviations.
    products = squares**2 * (1 - 1 / n) - scatter
    second_order = estimate_second_order_within(RowSummary(-squares[0], scatter), products, n)
    scatters, moments = [scatter / float(n - 1) ** 2], [deviations.get_moments(1, n)]
    return ClosedForm(squares[0] / (n - 1), scatters, second_order, moments=moments)


def compute_gini(with_mean: bool, x: Floats, runtime: Runtime) -> ClosedForm:
    """Return the mean of abs(a − b) and, if `with_mean`, that of (a + b) / 2.

    The moments are those of the first mean, or of the ratio of the two.
    """
    n, k = len(x), 1 + with_mean
    median, raw, powers = _core.gini_sums(x, runtime, with_mean)
    sums = RowSummary.from_core(raw)
    means = np.array([sums.totals[0] / (n * (n - 1)), median + sums.totals[1] / n])
    to_influence = np.array([2, n - 2]) / (n * (n - 1))
    scatter = sums.scatter[:2, :2] * np.outer(to_influence, to_influence)
    # A distance is −2 times a minimum, plus terms in one row. See src/exact/folding.rs.
    second_order = estimate_second_order_within(sums.select_columns(2, 3), sums.totals[3:, None], n)
    if second_order is not None:
        second_order = np.diag([4 * second_order.item(), 0.0][:k])
    return ClosedForm(
        means[:k], [scatter[:k, :k]], second_order, False, [convert_power_sums(n, *powers)]
    )


def compute_kendall(with_ties: bool, x: Array, y: Array, runtime: Runtime) -> ClosedForm:
    """Return tau-a and, if `with_ties`, the fractions of pairs that differ in x and in y."""
    sums = RowSummary.from_core(_core.kendall_sums(x, y, runtime))
    score, in_x, in_y, in_both = sums.totals
    products = np.array([[in_both, score, score], [score, in_x, in_both], [score, in_both, in_y]])
    k = 3 if with_ties else 1
    return build_pair_form(sums.select_columns(0, k), products[:k, :k], len(x))


def compute_concordance(time: Array, event: Array, risk: Array, runtime: Runtime) -> ClosedForm:
    """Return the fractions of pairs that are concordant, and that are comparable."""
    sums = RowSummary.from_core(_core.concordance_sums(time, event, risk, runtime))
    concordant, comparable, tied = sums.totals
    products = np.array([[concordant - tied / 4, concordant], [concordant, comparable]])
    return build_pair_form(sums.select_columns(0, 2), products, len(time))


def compute_auc(x: Array, y: Array, runtime: Runtime) -> ClosedForm:
    """Return the AUC with no second-order term, so that its error is DeLong's at any size."""
    x_sums, y_sums = map(RowSummary.from_core, _core.placement_sums(x, y, runtime))
    return build_two_sample_form(x_sums, y_sums, len(x), len(y))


def compute_lehmann(x: Array, y: Array, runtime: Runtime) -> ClosedForm:
    mean, squares, term = _core.lehmann_sums(x, y, runtime)
    second_order = None if term is None else np.array([[term]])
    return ClosedForm(np.array([mean]), [np.array([[total]]) for total in squares], second_order)


def compute_vus(groups: Sequence[Array], runtime: Runtime) -> ClosedForm:
    """Return the volume under the ROC surface of the ordered `groups`."""
    summaries = [RowSummary.from_core(raw) for raw in _core.increasing_sums(groups, runtime)]
    scatters = [
        s.scatter / float(len(group)) ** 2 for s, group in zip(summaries, groups, strict=True)
    ]
    return ClosedForm(summaries[0].totals / len(groups[0]), scatters)


def compute_hinge(x: Floats, y: Floats, runtime: Runtime) -> ClosedForm:
    """Return the mean of max(0, 1 + a − b) for a in `x` and b in `y`."""
    x_sums, y_sums = map(RowSummary.from_core, _core.hinge_sums(x, y, runtime))
    losses, sizes = (x_sums.select_columns(0, 1), y_sums.select_columns(0, 1)), (len(x), len(y))
    second_order = estimate_second_order_between(*losses, x_sums.totals[1:, None], *sizes)
    moments = [x_sums.get_moments(0, len(x)), y_sums.get_moments(0, len(y))]
    return build_two_sample_form(*losses, *sizes)._replace(
        second_order=second_order, moments=moments
    )


def compute_energy(x: Floats, y: Floats, runtime: Runtime) -> ClosedForm:
    """Return the energy distance, from the mean minima of pairs within and across samples."""
    x_sums, y_sums = map(RowSummary.from_core, _core.energy_sums(x, y, runtime))
    minima, squares = (
        (x_sums.select_columns(2, 3), y_sums.select_columns(2, 3)),
        x_sums.totals[4:, None],
    )
    mean, scatters, terms = (
        0.0,
        [],
        [estimate_second_order_between(*minima, squares, len(x), len(y))],
    )
    for sums, n, m in (x_sums, len(x), len(y)), (y_sums, len(y), len(x)):
        mean += 2 * (sums.totals[0] - sums.totals[2] / (m * (n - 1))) / n
        scatters.append(sums.scatter[:1, :1] * (4 / n) ** 2)
        terms.append(
            estimate_second_order_within(sums.select_columns(1, 2), sums.totals[3:4, None], n)
        )
    across, *within = known = [term for term in terms if term is not None]
    second_order = 16 * across + 4 * sum(within) if len(known) == 3 else None
    moments = [x_sums.get_moments(0, len(x)), y_sums.get_moments(0, len(y))]
    return ClosedForm(np.array([mean]), scatters, second_order, moments=moments)


def compute_symmetry(rounding: float, x: Floats, runtime: Runtime) -> ClosedForm:
    """Return the triples statistic of symmetry, in integer arithmetic to avoid cancellation."""
    n, triples = len(x), math.comb(len(x), 3)
    row_totals, by_pair, by_triple = _core.symmetry_sums(x, rounding, runtime)
    totals = np.array(row_totals)
    total, by_row = int(totals.sum()) // 3, int(totals @ totals)
    scatter = (n * by_row - 9 * total**2) / (n * triples**2)
    second_order = None
    if n >= 6:
        # Sums of the products of two triples that share two rows, one row and none.
        two = by_pair - 3 * by_triple
        one = by_row - 2 * two - 3 * by_triple
        none = total**2 - one - two - by_triple
        pair_counts = [triples * math.comb(3, s) * math.comb(n - 3, 3 - s) for s in (2, 1, 0)]
        component = two / pair_counts[0] - 2 * one / pair_counts[1] + none / pair_counts[2]
        second_order = np.array([[9 * component / math.comb(n, 2)]])
    moments = [compute_term_moments(totals - totals.mean(), n)]
    return ClosedForm(
        np.array([total / triples]), [np.array([[scatter]])], second_order, False, moments
    )


def compute_distance_covariance(
    with_variances: bool, x: Floats, y: Floats, runtime: Runtime
) -> ClosedForm:
    """Return the squared distance covariance of (x, y), and optionally of (x, x) and (y, y)."""
    n, k = len(x), 3 if with_variances else 1
    sums = RowSummary.from_core(_core.dcov_sums(x, y, with_variances, runtime))
    means = sums.totals / float(n * (n - 3))
    # Leaving out a row takes 2(n − 2)/(n − 3) times its own sum off the total.
    scatter = sums.scatter[:k, :k] * (2 * (n - 2) / (n * (n - 1) * (n - 3))) ** 2
    moments = [] if with_variances else [sums.get_moments(0, n)]
    second_order = approximate_dependence_second_order(means, n)[:k, :k]
    return ClosedForm(means[:k], [scatter], second_order, True, moments)


def approximate_dependence_second_order(means: Floats, n: int) -> Floats:
    """Return the second-order covariance of the `means` of (xy, xx, yy) on `n` rows.

    It treats the centered distances as normal, and applies Isserlis's (1918) theorem. Under
    independence, where the term matters, this is the variance over all permutations.
    """
    xy, xx, yy = means.tolist()
    covariance = [
        [xx * yy + xy * xy, 2 * xx * xy, 2 * yy * xy],
        [2 * xx * xy, 2 * xx * xx, 2 * xy * xy],
        [2 * yy * xy, 2 * xy * xy, 2 * yy * yy],
    ]
    return np.multiply(covariance, 2 / (n * (n - 3)))


class RowSummary(NamedTuple):
    """The totals and centered cross products of several per-row values."""

    totals: Floats
    scatter: Floats
    # For each value, Σz³ and Σz⁴, where z is its deviation scaled so that Σz² = 1.
    higher_moments: Sequence[Sequence[float]] = ()

    @classmethod
    def from_core(cls, raw: Sequence[Any]) -> Self:
        return cls(np.array(raw[0]), np.array(raw[1]), raw[2])

    def get_moments(self, column: int, row_count: int) -> Moments:
        """Return the moments of an influence that is a positive multiple of this column."""
        return convert_power_sums(row_count, 1.0, *self.higher_moments[column])

    def select_columns(self, start: int, stop: int) -> RowSummary:
        return RowSummary(self.totals[start:stop], self.scatter[start:stop, start:stop])


def build_pair_form(sums: RowSummary, products: Floats, n: int) -> ClosedForm:
    """Return the closed form of a symmetric pair kernel. Values after the first count pairs."""
    pairs = float(n * (n - 1))
    scatter = sums.scatter * (2 / pairs) ** 2
    # If one row is in all m counted pairs, as a single event is, the ratio is that row's own mean.
    # Its influence is then 0, and the error far too small. Only then, or if m is 3, do the rows'
    # squared counts add up to m (m + 1).
    counts = zip(sums.totals.tolist()[1:], sums.scatter.diagonal().tolist()[1:], strict=True)
    for total, squares in counts:
        if total > 0 and squares + total**2 / n >= total / 2 * (total / 2 + 1) * (1 - 1e-12):
            scatter = np.full_like(scatter, math.inf)
    return ClosedForm(
        sums.totals / pairs, [scatter], estimate_second_order_within(sums, products, n)
    )


def build_two_sample_form(x: RowSummary, y: RowSummary, n: int, m: int) -> ClosedForm:
    """Return the closed form of a kernel with one of `n` rows and one of `m` rows."""
    pairs = float(n * m)
    return ClosedForm(y.totals / pairs, [x.scatter / pairs**2, y.scatter / pairs**2])


def estimate_second_order_within(sums: RowSummary, products: Floats, n: int) -> Floats | None:
    """Return the second-order covariance of a one-sample pair kernel, or None if `n` < 4.

    `products` are the sums of the products of the kernel's values over all ordered pairs.
    """
    if n < 4:
        return None
    pairs = float(n * (n - 1))
    explained = sums.totals[:, None] * (sums.totals / pairs) + sums.scatter * (2 / (n - 2))
    return _subtract_explained(products, explained) * (2 / (pairs * n * (n - 3)))


def estimate_second_order_between(
    x: RowSummary, y: RowSummary, products: Floats, n: int, m: int
) -> Floats | None:
    """Return the second-order covariance of a two-sample kernel, or None if a size is below 2."""
    if min(n, m) < 2:
        return None
    explained = np.outer(x.totals, x.totals / (n * m)) + x.scatter / m + y.scatter / n
    return _subtract_explained(products, explained) / float(n * m * (n - 1) * (m - 1))


def _subtract_explained(products: Floats, explained: Floats) -> Floats:
    """Return `products - explained`, with differences at rounding level set to 0."""
    residual = products - explained
    residual[np.abs(residual) < ROUNDING_TOLERANCE * np.abs(products)] = 0.0
    return residual
