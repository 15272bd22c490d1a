"""Telling lazy arrays from NumPy arrays, and computing them."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TypeAlias

import dask
import dask.array as da
import numpy as np
from dask import threaded
from dask.task_spec import Task

from regrid.arrays import Array
from regrid.numerics.jobs import Job, in_turn
from regrid.tasks.budget import current_client
from regrid.tasks.held_data import with_data_sent

LazyArray: TypeAlias = da.Array
#: A NumPy array or a Dask array.
AnyArray: TypeAlias = Array | LazyArray

_PLANNING = "regrid.planning-only"


def is_lazy(data: object) -> bool:
    """Whether an array or an xarray object is backed by Dask."""
    return bool(dask.is_dask_collection(data))


def as_lazy(array: AnyArray) -> LazyArray:
    """An array as a Dask array."""
    return da.asarray(array)


def load(*arrays: object) -> list[Array]:
    """Small arrays, such as positions, as NumPy arrays. Steps need them to plan their lazy work."""
    if any(map(is_lazy, arrays)):
        plain = (
            array if isinstance(array, da.Array) else getattr(array, "variable", array)
            for array in arrays
        )
        arrays = dask.compute(*plain, scheduler=current_client() or dask.get)
    return [np.asarray(array) for array in arrays]


def compute(*arrays: AnyArray) -> tuple[Array, ...]:
    """Compute arrays together, on the current scheduler."""
    if (client := current_client()) and dask.base.get_scheduler() == client.get:
        arrays = tuple(with_data_sent(client, a) if isinstance(a, da.Array) else a for a in arrays)
    return tuple(dask.compute(*arrays))


def compute_here(*arrays: AnyArray) -> tuple[Array, ...]:
    """Compute arrays whose input is in this process's memory, and so is not sent to a cluster."""
    return tuple(dask.compute(*arrays, scheduler="synchronous" if _is_serial() else "threads"))


def run_here(jobs: Sequence[Job]) -> None:
    """Do jobs on this process's memory with Dask's threads, unless the scheduler is synchronous."""
    if len(jobs) < 2 or _is_serial():
        in_turn(jobs)
    else:
        tasks = {("job", number): Task(("job", number), job) for number, job in enumerate(jobs)}
        threaded.get(tasks, list(tasks), callbacks=[])


def _is_serial() -> bool:
    scheduler = dask.config.get("scheduler", None)
    return scheduler in ("sync", "synchronous", "single-threaded", dask.get)


def planning_only() -> AbstractContextManager[object]:
    """A dry run: steps that would read samples to choose their settings use defaults instead."""
    return dask.config.set({_PLANNING: True})


def is_planning() -> bool:
    """Whether the result will only be described, and never computed."""
    return bool(dask.config.get(_PLANNING, False))
