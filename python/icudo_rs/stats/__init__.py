"""Named statistics and tests.

Each statistic returns an `Estimate` and takes the options of `ustat`. They are unbiased
U-statistics, or ratios of them, and are never clipped at zero.
"""

from lazy_loader import attach_stub as _attach_stub

# With eager imports, threads that unpickle statistics concurrently, as in a Dask worker, could
# deadlock on the import locks.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
