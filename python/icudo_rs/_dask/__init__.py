"""Samples larger than memory: Dask collections, shuffled into random blocks.

`_dask.graph` keeps the arguments row-aligned, `_dask.source` counts the rows, `_dask.shuffle`
assigns them to blocks, `_dask.block` estimates one block on a worker, and `_dask.pooling` merges
the results. `_dask.second_order` measures the variance that blocking adds. Only this module can be
imported without Dask.
"""

import sys
from typing import TYPE_CHECKING

from icudo_rs._input.sample import Sample, is_dask_collection

if TYPE_CHECKING:
    from icudo_rs._input.row_options import RowOptions
    from icudo_rs._methods.statistic import ArgumentGroups


def contains_dask_collection(groups: ArgumentGroups, options: RowOptions | None) -> bool:
    """Return whether any sample, `Sample` array or row option is a Dask collection."""
    if "dask" not in sys.modules:
        return False
    values = [value for group in groups for value in group.values()]
    values += [entry for entries in options.arrays.values() for entry in entries] if options else []
    arrays = [array for v in values if isinstance(v, Sample) for array in (*v.parts, v.by)]
    return any(map(is_dask_collection, values + arrays))


def require_dask() -> None:
    try:
        import dask.array
        import dask.dataframe  # noqa: F401
    except ImportError as error:
        raise ImportError(
            f"Dask collections need all of the dask extra ({error}); install icudo-rs[dask]"
        ) from error
