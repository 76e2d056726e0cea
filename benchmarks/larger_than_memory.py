"""Kendall's tau of a sorted Parquet data set, over four times the memory of two Dask workers."""

import math
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster
from scipy.special import ndtri

import icudo_rs as ic

from .harness import get_peak_bytes

HEADER = "| Quantity | Measured |\n|---|--:|"
WORKERS = 2
WORKER_BYTES = 500 * 10**6
FILE_ROWS = 10**6
FILES = 256
CORRELATION = 0.5
# Dask's own shuffle buffers, and what Arrow's allocator keeps, would fill such small workers.
SETTINGS = {
    "icudo.block-size": "16 MiB",
    "distributed.p2p.comm.buffer": "16 MiB",
    "distributed.p2p.storage.buffer": "16 MiB",
    "distributed.nanny.pre-spawn-environ.ARROW_DEFAULT_MEMORY_POOL": "system",
    # A worker near its limit is then terminated; a paused one could block indefinitely.
    "distributed.worker.memory.pause": False,
}


def write_dataset(directory: Path) -> int:
    """Write normal pairs sorted by x, as logs are by time, and return the bytes on disk."""
    rng = np.random.default_rng(0)
    for index in range(FILES):
        x = ndtri((index + np.sort(rng.random(FILE_ROWS))) / FILES)
        y = CORRELATION * x + math.sqrt(1 - CORRELATION**2) * rng.normal(size=FILE_ROWS)
        path = directory / f"{index:04}.parquet"
        pq.write_table(pa.table({"x": x, "y": y}), path, compression=None, use_dictionary=False)
    return sum(path.stat().st_size for path in directory.iterdir())


def get_resource_usage() -> tuple[float, int]:
    """Return this process's CPU seconds and peak memory in bytes."""
    used = resource.getrusage(resource.RUSAGE_SELF)
    return used.ru_utime + used.ru_stime, get_peak_bytes()


def run() -> Iterator[str]:
    with (
        tempfile.TemporaryDirectory() as scratch,
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=WORKER_BYTES,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
        ) as cluster,
        Client(cluster) as client,
    ):
        directory = Path(scratch, "data")
        directory.mkdir()
        size = write_dataset(directory)
        frame, before = dd.read_parquet(directory), client.run(get_resource_usage)
        result = ic.stats.kendall_tau(frame["x"], frame["y"], rng=0)
        after = client.run(get_resource_usage)
    if after.keys() != before.keys():
        raise SystemExit("a worker ran out of memory and was replaced")
    true_value = 2 / math.pi * math.asin(CORRELATION)
    if not result.converged or abs(result.statistic - true_value) > 4 * result.standard_error:
        raise SystemExit(f"expected {true_value}, but got\n{result}")
    limit = WORKERS * WORKER_BYTES
    table = {
        "Rows": f"{FILES * FILE_ROWS:,}",
        "Parquet files": f"{size / 1e6:,.0f} MB",
        "Memory limit": f"{WORKERS} workers × {WORKER_BYTES / 1e6:.0f} MB",
        "Files over the total limit": f"{size / limit:.2f}×",
        "Highest peak of a worker": f"{max(peak for _, peak in after.values()) / 1e6:.0f} MB",
        "CPU time of both workers": f"{sum(after[w][0] - before[w][0] for w in after):.0f} s",
        "Design": result.design,
        "Estimate": f"{result.statistic:.6f} ± {result.standard_error:.6f}",
        "Population value": f"{true_value:.6f}",
        "Efficiency": f"{result.efficiency:.6f}",
    }
    for name, value in table.items():
        yield f"| {name} | {value} |"
