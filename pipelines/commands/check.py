"""``regrid check``: what a job would do and cost, found without computing."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from pipelines.facts import as_text, dataset_facts, shape_text, size_text
from pipelines.job.batch import for_each, members_of
from pipelines.job.loader import Job, load_job
from pipelines.job.output import check_destinations, output_of
from pipelines.job.plan import Plan
from regrid.errors import OutputExistsError, warn
from regrid.tasks import budget as memory
from regrid.tasks.compute import is_lazy

#: The workers of a running scheduler are not asked, since it may not be there yet.
_ASSUMED_MEMORY = "4GB"


def check_file(path: Path, show: Callable[[str], None]) -> None:
    """Show the plan of a job, or of each file if the job runs over many."""

    def check_one(job: Job) -> str:
        show(check_job(job) + "\n")
        return "ready"

    job = load_job(path)
    if job.is_batch:
        for_each(members_of(job), check_one)
    else:
        show(check_job(job))


def check_job(job: Job) -> str:
    """Refuse a job as running it would, or else describe its plan."""
    output = output_of(job, resume=False, overwrite=False)
    check_destinations(job, replace(output, overwrite=True))
    try:
        output.check()
    except OutputExistsError as error:
        logging.getLogger("regrid").info("%s", error)
    cluster, note = job.cluster, ""
    if cluster.remote and cluster.memory_limit is None:
        cluster = replace(cluster, memory_limit=_ASSUMED_MEMORY)
        note = " (assumed: state memory_limit and threads under cluster)"
    with cluster.sizing():
        plan = Plan(job)
        result, budget = plan.outline(replace(output, overwrite=True)), memory.task_budget()
    # No task holds more than all the data, in the double precision of scratch space.
    budget = min(budget, 4 * sum(data.nbytes for data in [*plan.inputs, result]))
    expected = memory.WORKER_BASELINE + cluster.thread_count * memory.BUDGETS_PER_THREAD * budget
    if expected > cluster.limit:
        warn(
            f"A worker may need {size_text(expected)}, and has {size_text(cluster.limit)}. "
            "Raise memory_limit, or lower threads."
        )
    inputs = zip(job.inputs.values(), plan.inputs, strict=True)
    threads = f"{cluster.thread_count} thread{'s' * (cluster.thread_count > 1)}"
    if cluster.remote:
        where = f"the workers of {cluster.address or cluster.scheduler_file}, each with {threads}"
    elif cluster.workers:
        where = f"{cluster.workers} local workers, each with {threads}"
    else:
        where = f"{threads} of this process"
    facts = dataset_facts(result)
    rows: dict[str, Any] = {
        "input": [f"{source.path}: {shape_text(data)}" for source, data in inputs],
        "steps": ", ".join(step.name for step in job.steps) or "none",
        "output": output.path,
        **{key: value for key, value in facts.items() if key != "attributes"},
        "tasks": str(_task_count(result)),
        **_processor_time(result),
        "runs on": where,
        "worker memory": f"about {size_text(expected)} of {size_text(cluster.limit)}{note}",
    }
    return as_text(rows)


def _processor_time(result: xr.Dataset) -> dict[str, str]:
    """A row for the steps that estimate their own cost, if there are any."""
    reports = (report for report in result.attrs.values() if isinstance(report, dict))
    seconds = sum(report.get("core_seconds", 0) for report in reports)
    unit, size = (
        ("hours", 3600) if seconds > 5400 else ("minutes", 60) if seconds > 90 else ("s", 1)
    )
    return {"estimated cost": f"about {seconds / size:,.0f} {unit} of one core"} if seconds else {}


def _task_count(result: xr.Dataset) -> int:
    """The tasks that compute a result, and one to write each of its chunks."""
    arrays = [v.data for name, v in result.variables.items() if is_lazy(v) and name != "trace_mask"]
    if not arrays:
        return 0
    graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    keys = set(flatten([array.__dask_keys__() for array in arrays]))
    return len(graph.cull(keys)) + len(keys)
