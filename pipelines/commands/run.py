"""``regrid run``: run a job file."""

from pathlib import Path

from pipelines.job.loader import load_job
from pipelines.runner import run_job


def run_file(path: Path, *, resume: bool, overwrite: bool) -> None:
    """Load a job and run it."""
    run_job(load_job(path), resume=resume, overwrite=overwrite)
