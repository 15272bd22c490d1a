"""``regrid plot``: save a picture of a file."""

from pathlib import Path
from typing import Any

from pipelines.job.plan import open_file
from regrid.plots.plotter import save_picture


def plot_file(
    path: str, read: list[str] | None, target: Path | None, before: str | None, **options: Any
) -> Path:
    """Save a picture, and return its path. The options are those of ``save_picture``."""
    target = target or Path(f"{Path(path).stem}.png")
    save_picture(
        open_file(path, read), target, before=open_file(before) if before else None, **options
    )
    return target
