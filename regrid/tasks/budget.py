"""How much memory one Dask task may use."""

import runpy
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from regrid.tasks.sources import require_task_arrays

#: The Dask setting that overrides the budget, as bytes or as text such as "64MB".
SETTING = "regrid.task-memory"
#: What a worker holds before it does any work: Python, the libraries and compiled code.
WORKER_BASELINE = 350 * 10**6
#: A thread also holds chunks that wait for their tasks, and results that wait to be stored.
BUDGETS_PER_THREAD = 3
#: The most bytes in a chunk of a result. A store splits those that are much larger.
LARGEST_CHUNK = 60 * 10**6
#: The budget for workers of which nothing is known yet. It suits one thread with 1 GB.
_CAUTIOUS = 128 * 10**6
_SMALLEST, _LARGEST = 32 * 10**6, 512 * 10**6


def current_client() -> Any:
    """The current ``distributed`` client, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_client

    try:
        return get_client()
    except ValueError:
        return None


def budget_for(memory_limit: float, threads: int) -> int:
    """The bytes for one task on a worker with this limit and this many threads."""
    # A worker pauses at 80 % of its limit.
    share = (0.8 * memory_limit - WORKER_BASELINE) / (BUDGETS_PER_THREAD * threads)
    return int(min(max(share, _SMALLEST), _LARGEST))


def machine_memory() -> int:
    """The bytes that this process may use: the machine's, or a container's or batch job's limit."""
    if "distributed" in sys.modules:
        from distributed.system import MEMORY_LIMIT

        return int(MEMORY_LIMIT)
    return _memory_limit()


@cache
def _memory_limit() -> int:
    """The same figure without importing all of ``distributed``, which would slow every start."""
    package = find_spec("distributed")
    assert package and package.origin
    return int(runpy.run_path(str(Path(package.origin).with_name("system.py")))["MEMORY_LIMIT"])


def task_budget() -> int:
    """The bytes that one task's inputs, scratch space and output may take together."""
    require_task_arrays()
    stated = dask.config.get(SETTING, None)
    if stated is not None:
        return int(parse_bytes(stated))
    if client := current_client():
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        if not workers:
            return _budget_of_coming_workers(client.cluster)
        if limited := [worker for worker in workers if worker["memory_limit"]]:
            return min(budget_for(worker["memory_limit"], worker["nthreads"]) for worker in limited)
    return budget_for(machine_memory() / 2, CPU_COUNT)


def _budget_of_coming_workers(cluster: Any) -> int:
    """The budget on a cluster that is adaptive or still queued, from how it starts a worker."""
    options = (getattr(cluster, "new_spec", None) or {}).get("options", {})
    limit, threads = options.get("memory_limit"), options.get("nthreads")
    if isinstance(limit, str) and limit != "auto":
        limit = parse_bytes(limit)
    if isinstance(limit, int | float) and limit > 1 and threads:
        return budget_for(limit, threads)
    return _CAUTIOUS
