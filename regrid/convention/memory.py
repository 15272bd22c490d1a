"""How much memory one Dask task may use."""

import sys
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

#: The Dask setting that overrides the budget, as bytes or as text such as "64MB".
SETTING = "regrid.task-memory"
#: What a worker holds before it does any work: Python, the libraries and compiled code.
WORKER_BASELINE = 350 * 10**6
#: A thread also holds chunks that wait for their tasks, and results that wait to be stored.
BUDGETS_PER_THREAD = 3
#: The most bytes in a chunk of a result. A store splits those that are much larger.
LARGEST_CHUNK = 60 * 10**6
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


def task_budget() -> int:
    """The bytes that one task's inputs, scratch space and output may take together."""
    stated = dask.config.get(SETTING, None)
    if stated is not None:
        return int(parse_bytes(stated))
    client = current_client()
    workers = client.scheduler_info()["workers"].values() if client else ()
    budgets = [budget_for(w["memory_limit"], w["nthreads"]) for w in workers if w["memory_limit"]]
    if budgets:
        return min(budgets)
    import psutil

    return budget_for(psutil.virtual_memory().total / 2, CPU_COUNT)
