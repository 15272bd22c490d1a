"""Timing a job on fresh worker processes, and watching their memory."""

import logging
import resource
import time
from pathlib import Path
from typing import NamedTuple

from distributed import Client, LocalCluster


class Run(NamedTuple):
    seconds: float
    peak: float
    restarted: int


def peak_memory():
    """In MB. On Linux, the figure from getrusage would include the parent's at the fork."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def on_workers(job, workers, memory_limit, warm_up):
    """Run a job on workers of one thread, each of which has first called ``warm_up``."""
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,  # A worker complains when its scheduler closes first.
    )
    with cluster, Client(cluster) as client:
        started = set(client.run(warm_up))
        start = time.perf_counter()
        job()
        seconds = time.perf_counter() - start
        peaks = client.run(peak_memory)
    return Run(seconds, max(peaks.values()), len(started - set(peaks)))
