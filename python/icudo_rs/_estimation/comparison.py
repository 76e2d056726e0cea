"""`joint` and `compare`: estimates of several results together, and of their difference."""

from collections.abc import Sequence

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._estimation.estimate import Estimate
from icudo_rs._estimation.joining import join_estimates
from icudo_rs._estimation.pairing import read_paired


def joint(*estimates: Estimate, paired: bool | tuple[bool, ...]) -> Estimate:
    """Join estimates into one of all their values, with their covariance.

    Parameters
    ----------
    *estimates : Estimate
    paired : bool or tuple of bool
        As in `compare`.

    Returns
    -------
    Estimate
        Use its `combine` for a ratio or any other function of the values.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> y = [0, 0, 0, 0, 1, 1, 1, 1]
    >>> a = ic.stats.roc_auc(y, [1, 2, 5, 7, 3, 4, 6, 8], influence=True)
    >>> b = ic.stats.roc_auc(y, [1, 2, 3, 6, 4, 5, 7, 8], influence=True)
    >>> both = ic.joint(a, b, paired=True)
    >>> both.statistic, round(both.combine(lambda v: v[1] / v[0]).statistic, 3)
    (array([0.6875, 0.875 ]), 1.273)
    """
    values = _read_values(estimates, ["estimates"] * len(estimates))
    names = tuple(name for estimate in estimates for name in estimate._get_value_names())
    name = ", ".join(dict.fromkeys(estimate.name for estimate in estimates))
    return join_estimates(
        estimates, read_paired(paired, estimates), values, np.eye(len(values)), name, names
    )


def compare(a: Estimate, b: Estimate, *, paired: bool | tuple[bool, ...]) -> Estimate:
    """Estimate a − b, with errors that allow for the rows that the two share.

    Parameters
    ----------
    a, b : Estimate
        With the same number of values.
    paired : bool or tuple of bool
        True if both come from the same rows in the same order, or from any rows of the same
        `clusters`, which are then matched by label. Each needs ``influence=True``. False if they
        are independent. A tuple says so for each sample: ``(True, False)`` compares two samples
        against one reference.

    Returns
    -------
    Estimate

    Raises
    ------
    ValueError
        If `a` and `b` are in different units, as with different bandwidths or fitted scales.

    Warns
    -----
    UserWarning
        If `a` or `b` was sampled, and their design errors swamp the error of the difference.

    Examples
    --------
    >>> import icudo_rs as ic
    >>> y = [0, 0, 0, 0, 1, 1, 1, 1]
    >>> a = ic.stats.roc_auc(y, [1, 2, 5, 7, 3, 4, 6, 8], influence=True)
    >>> b = ic.stats.roc_auc(y, [1, 2, 3, 6, 4, 5, 7, 8], influence=True)
    >>> gain = ic.compare(b, a, paired=True)
    >>> gain.statistic, round(gain.standard_error, 4)
    (0.1875, 0.135)
    """
    _read_values([a, b], "ab")
    if (k := np.size(a.statistic)) != np.size(b.statistic):
        raise ValueError(
            f"a has {k} value(s) and b has {np.size(b.statistic)}; compare estimates with equally "
            "many, or pick some with combine"
        )
    name = f"difference in {a.name}" if a.name == b.name else f"{a.name} − {b.name}"
    gradient, difference = np.vstack([np.eye(k), -np.eye(k)]), np.subtract(a.statistic, b.statistic)
    return join_estimates([a, b], read_paired(paired, [a, b]), difference, gradient, name)


def _read_values(estimates: Sequence[object], names: Sequence[str]) -> Floats:
    """Validate `estimates`, which error messages call `names`, and concatenate their values."""
    if not estimates:
        raise TypeError("joint needs at least one estimate")
    values = []
    for estimate, name in zip(estimates, names, strict=True):
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"{name} must be what ustat or a named statistic returns, not "
                f"{type(estimate).__name__}; pass each estimate as an argument of its own"
            )
        estimate._reject_matrix()
        values.append(np.ravel(estimate.statistic))
    return np.concatenate(values)
