"""The scores of a median over pairs, from inverting its rank test (Sen 1968).

At each θ, the fraction F of pairs below θ is compared with 1/2 in two ways: studentized, and
against its permutation distribution. The larger p-value counts.
"""

from collections.abc import Sequence

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import Influence
from icudo_rs._errors.rank_distributions import count_effective_rows, get_random_walk_tails
from icudo_rs._errors.variance import Influences, compute_jackknife
from icudo_rs._input.rows import Rows
from icudo_rs._methods.quantiles.distribution import RankTest

# The permutation test assumes equal variances, and for a series an AR(1) process. It only
# guards against a studentized error from few rows, so its variance tapers off beyond these counts.
_TAPER_ROWS, _TAPER_SERIAL_ROWS = 30, 10
# Student's quantile function overflows for smaller p-values.
_MIN_PVALUE = 1e-100
# Keeps a value whose exact p-value equals the significance level inside the interval.
_ROUNDING_FACTOR = 1 - 1e-9


class RankScores:
    """Converts F to Student scores. `influences` are those on F at the estimate."""

    def __init__(
        self,
        test: RankTest,
        samples: Sequence[Rows],
        influences: Influences,
        degrees_of_freedom: float,
    ) -> None:
        self._test, self._degrees_of_freedom = test, degrees_of_freedom
        self._sizes, self._is_serial = [rows.effective_size for rows in samples], False
        # No sign-flip test of a series' increments, or of clusters, has a smaller p-value.
        self._min_pvalue, clusters = _MIN_PVALUE, []
        for index, (rows, influence) in enumerate(zip(samples, influences, strict=True)):
            if rows.scheme and rows.scheme.serial:
                assert isinstance(influence, Influence)
                size = count_effective_rows(self._sizes[index], influence.values[0], rows.counts)
                self._sizes[index], self._is_serial = size, True
                self._min_pvalue = max(self._min_pvalue, 0.5 ** (rows.size - 1))
            elif rows.scheme and (codes := rows.scheme.clusters) is not None:
                used_codes = codes if rows.row_indices is None else codes[rows.row_indices]
                clusters.append(np.flatnonzero(np.bincount(used_codes)))
                self._min_pvalue = max(self._min_pvalue, 0.5 ** len(clusters[-1]))
        # Shared clusters pair two samples, which a permutation of their rows would ignore.
        self._is_paired = len(clusters) == 2 and np.isin(clusters[0], clusters[1]).any()

    def compute_scores(self, fractions: Floats, error: float) -> Floats:
        """Return the scores of `fractions`, given F's standard `error` at F = 1/2.

        The variance at each θ is proportional to F (1 − F), so it vanishes beyond all pairs.
        """
        errors = 2 * error * np.sqrt(fractions * (1 - fractions))
        return self._combine_tests(fractions, errors, at_zero=False)

    def compute_zero_score(self) -> float:
        """Return the score at θ = 0, where pairs with the value 0 count half."""
        from scipy.special import stdtrit

        fractions, influences = self._test.measure_at_zero()
        variance = compute_jackknife(influences)
        # A series may leave fewer degrees of freedom here. Match the 95% critical values.
        critical = stdtrit([max(variance.degrees_of_freedom, 1.0), self._degrees_of_freedom], 0.975)
        errors = np.sqrt(variance.variance) * max(critical[0] / critical[1], 1.0)
        return float(self._combine_tests(fractions, errors, at_zero=True)[0])

    def _combine_tests(self, fractions: Floats, errors: Floats, *, at_zero: bool) -> Floats:
        """Return the smaller in magnitude of the studentized score and the permutation score."""
        from scipy.special import stdtrit

        distribution = self._test.build_law(self._sizes, at_zero)
        taper_rows = _TAPER_SERIAL_ROWS if self._is_serial else _TAPER_ROWS
        # Without serial dependence, the test of ties at 0 rejects no more than the classical one.
        if distribution.row_count > taper_rows and (self._is_serial or not at_zero):
            distribution = distribution._replace(
                variance=distribution.variance * taper_rows / distribution.row_count
            )
        pvalues = 0.0 if self._is_paired else distribution.get_tail_probabilities(fractions)
        if self._is_serial and self._test.is_slope:
            # However persistent the series, its noise is taken to be no worse than a random walk.
            pvalues = np.minimum(pvalues, get_random_walk_tails(fractions))
        limits = stdtrit(self._degrees_of_freedom, np.maximum(pvalues, self._min_pvalue))
        deviations = fractions - 0.5
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.fmin(np.abs(deviations) / errors, np.maximum(-limits, 0.0))
        return np.asarray(np.copysign(scores * _ROUNDING_FACTOR, deviations))
