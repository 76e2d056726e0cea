"""A real Dask cluster on loopback, for the test modules that need one."""

import os
import pickle
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress

import cloudpickle
import numpy as np
from distributed import Client, LocalCluster


@contextmanager
def start_local_client(workers=2):
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def copy_misaligned(value):
    """Return a pickled copy whose arrays are misaligned and read-only, as Dask's can be."""
    buffers = []
    payload = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    shifted = [np.frombuffer(b"?" + bytes(buffer.raw()), np.uint8)[1:] for buffer in buffers]
    return pickle.loads(payload, buffers=shifted)


class MisaligningExecutor(Executor):
    """Runs each task synchronously, with misaligned copies of its arguments and result."""

    _max_workers = 2

    def submit(self, function, /, *arguments):
        future = Future()
        try:
            future.set_result(copy_misaligned(function(*copy_misaligned(arguments))))
        except Exception as error:
            future.set_exception(error)
        return future


def make_crash_function(marker_path, after):
    """Return a function that kills its worker process on call `after`, once per `marker_path`."""
    calls = []

    def crash():
        calls.append(None)
        if len(calls) >= after and os.getpid() != driver_pid:
            with suppress(FileExistsError):
                marker_path.touch(exist_ok=False)
                os._exit(1)

    driver_pid = os.getpid()
    return crash
