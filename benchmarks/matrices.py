"""Correlation matrices, with an error for each entry, against loops over the pairs."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from icudo_rs import Estimate, stats

from .harness import Row, measure_min_times


def _generate_table(rows: int, columns: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(rows, 1)) + rng.normal(size=(rows, columns)))


def _compute_pairwise(pair_statistic: Callable[..., Estimate], data: pd.DataFrame) -> np.ndarray:
    """Call `pair_statistic` once per pair of distinct columns, on contiguous arrays."""
    columns, values = np.ascontiguousarray(data.to_numpy().T), np.eye(data.shape[1])
    for i, j in combinations(range(len(columns)), 2):
        values[i, j] = values[j, i] = pair_statistic(columns[i], columns[j]).statistic
    return values


def _compare_with_rival(
    case: str,
    data: pd.DataFrame,
    rival: str,
    theirs: Callable[[pd.DataFrame], object],
    target: float | None = None,
    statistic: str = "kendall",
) -> Row:
    ours = partial(stats.correlation_matrix, statistic=statistic, nan_policy="omit")
    subset = data.iloc[:, :8]
    if not np.allclose(ours(subset).statistic, theirs(subset), rtol=1e-9, atol=1e-12):
        raise SystemExit(f"{case}: the values differ from those of {rival}")
    our_time, their_time = measure_min_times(partial(ours, data), partial(theirs, data))
    return Row(case, our_time, rival, their_time, target)


def run() -> Iterator[Row]:
    taus = "loop over `kendall_tau`", partial(_compute_pairwise, stats.kendall_tau)
    pandas = "pandas", partial(pd.DataFrame.corr, method="kendall")
    long, wide = _generate_table(10**5, 30), _generate_table(1000, 300)
    yield _compare_with_rival("Kendall, 30 columns of 10⁵ rows", long, *taus, target=2.5)
    yield _compare_with_rival("The same, rounded to two decimals", long.round(2), *taus)
    yield _compare_with_rival("Kendall, 300 columns of 1,000 rows", wide, *pandas, target=30)
    subset = wide.iloc[:, :100]
    is_missing = np.random.default_rng(1).random(subset.shape) < 0.1
    yield _compare_with_rival(
        "100 of those, rounded, 10% missing", subset.round(2).mask(is_missing), *pandas
    )
    yield _compare_with_rival(
        "Distance correlation, 100 columns of 1,000 rows",
        subset,
        "loop over `distance_correlation_squared`",
        partial(_compute_pairwise, stats.distance_correlation_squared),
        statistic="dcor",
    )
