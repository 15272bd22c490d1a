"""Start-up: the time of ``regrid --help``, and what a small job compiles when it is run again.

Help is timed in fresh processes against ``import xarray, dask.array``, the best of seven each.

The job regularizes, rotates and resamples a small survey, from a fresh copy of the packages that
stands for an install. Numba's own events count the compilations. The copy is used as it is, then
read-only, then read-only for a user without a home folder. Since root ignores permissions, a file
also takes the place of every ``__pycache__`` of a read-only copy.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import pipelines
import regrid
from benchmarks.measuring import best_time, report
from regrid import synthetic

JOB = """\
input: marine.sgy
steps:
  - regularize: {grid: {azimuth: 32, spacing: [15, 12.5]}, regularizer: tension}
  - regrid: {grid: {azimuth: 50, spacing: [12.5, 12.5]}}
  - resample: {interval: 2}
output: out.zarr
"""
COUNTING = """\
from numba.core import event
from pipelines import cli
with event.install_recorder("numba:compile") as recorder:
    try:
        cli.main(["run", "job.yaml", "--overwrite"])
    except SystemExit as end:
        assert end.code == 0
print(sum(happening.is_start for _, happening in recorder.buffer), cli.__file__)
"""


def main() -> None:
    def seconds(*command: str | Path) -> float:
        return best_time(partial(subprocess.run, command, check=True, capture_output=True), 7)

    helping = seconds(Path(sys.executable).with_name("regrid"), "--help")
    importing = seconds(sys.executable, "-c", "import xarray, dask.array")
    report("regrid --help", helping, "s")
    report("import xarray, dask.array", importing, "s")
    report("help, as a share of that import", helping / importing, ceiling=0.25)
    for label, read_only, has_home in (
        ("writable install", False, True),
        ("read-only install", True, True),
        ("read-only install, no home", True, False),
    ):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            _install(folder / "site", read_only)
            (folder / "home").mkdir() if has_home else (folder / "home").touch()
            first, second = _run(folder), _run(folder)
        report(f"{label}: first run, with {first[0]} compilations", first[1], "s")
        report(f"{label}: second run", second[1], "s")
        report(f"{label}: compilations in the second run", second[0], ceiling=0)


def _install(site: Path, read_only: bool) -> None:
    for package in (regrid, pipelines):
        source = Path(package.__path__[0])
        shutil.copytree(source, site / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for file in list(site.rglob("__init__.py")) if read_only else ():
        file.with_name("__pycache__").touch()
        file.parent.chmod(0o555)
    traces = synthetic.marine(replace(synthetic.GRID, shape=(40, 48)))
    regrid.save(traces, site.with_name("marine.sgy"))
    site.with_name("job.yaml").write_text(JOB)


def _run(folder: Path) -> tuple[int, float]:
    """The compilations and seconds of one run, with no cache but those in the folder."""
    ignored = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    environment = {key: value for key, value in os.environ.items() if key not in ignored}
    environment |= {"PYTHONPATH": folder / "site", "HOME": folder / "home", "TMPDIR": folder}
    start = time.perf_counter()
    command = [sys.executable, "-c", COUNTING]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode or str(folder) not in done.stdout:
        sys.exit(done.stderr or "The job did not run from the copy.")
    return int(done.stdout.split()[0]), time.perf_counter() - start


if __name__ == "__main__":
    main()
