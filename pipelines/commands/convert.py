"""``regrid convert``: copy data into another format."""

from pipelines.job.loader import command_job
from pipelines.runner import run_job


def convert_file(
    source: str, target: str, read: list[str] | None, write: list[str] | None, **flags: bool
) -> None:
    """Run a job without steps. The flags are ``resume`` and ``overwrite``."""
    run_job(command_job(source, read, target, write), **flags)
