"""Start-up: the time of ``regrid --help``, of a warm job, and what a job compiles when run again.

A warm job rotates a tiny survey from SEG-Y to Zarr. The time outside its work is that of the whole
process, less that of the same job repeated inside a process. It is set beside release 1.0.0, which
is taken from the Git history. The two take turns, with bytecode and compiled code cached, and each
figure is the best of seven. The floor is a process that only imports the libraries which any such
job needs.

The time to compile is that of a rotation with an empty cache, less that of the next process's.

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

import numpy as np

import pipelines
import regrid
from benchmarks.measuring import best_time, report
from benchmarks.release import CHECKOUT, both_sources, python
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
WARM_JOB = """\
input: survey.sgy
steps: [regrid: {grid: {azimuth: 50, spacing: [12.5, 12.5]}}]
output: {path: out.zarr, overwrite: true}
"""
ROTATING = """\
import time, regrid
cube, start = regrid.open_cube("survey.sgy"), time.process_time()
cube.seismic.regrid({"azimuth": 50, "spacing": (12.5, 12.5)}).compute()
print(time.process_time() - start)
"""
FLOOR = """\
import gc, os
gc.disable()
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import dask.array, numba, xarray, zarr
os._exit(0)
"""
REPEATING = """\
import contextlib, time
from pipelines import cli
for _ in range(3):
    start = time.process_time(), time.perf_counter()
    with contextlib.suppress(SystemExit):
        cli.main(["run", "job.yaml"])
print(time.process_time() - start[0], time.perf_counter() - start[1])
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        regrid.save(synthetic.cube(replace(synthetic.GRID, shape=(40, 48))), folder / "survey.sgy")
        sources = both_sources(folder)
        warm_job(folder, sources)
        first_rotation(folder, sources)
    help_and_caches()


def warm_job(folder: Path, sources: list[Path]) -> None:
    (folder / "job.yaml").write_text(WARM_JOB)
    work = [np.array(python(folder, one, "-c", REPEATING).split(), float) for one in sources]
    runs = [(source, "-m", "pipelines", "run", "job.yaml") for source in sources]
    runs.append((CHECKOUT, "-c", FLOOR))
    rounds = [[_seconds(folder, *run) for run in runs] for _ in range(7)]
    before, now, floor = np.min(rounds, axis=0) - [*work, (0, 0)]
    for index, clock in enumerate(("CPU", "wall-clock")):
        report(f"warm job, {clock} time outside its work: release 1.0.0", before[index], "s")
        report(f"warm job, {clock} time outside its work: now", now[index], "s")
        report("as a share of the release's", now[index] / before[index], ceiling=0.5)
        report("the floor, as a share of the release's", floor[index] / before[index])


def _seconds(folder: Path, site: Path, *arguments: str) -> tuple[float, float]:
    """The CPU and wall-clock time of a Python process."""
    before, start = os.times(), time.perf_counter()
    python(folder, site, *arguments)
    return sum(os.times()[2:4]) - sum(before[2:4]), time.perf_counter() - start


def first_rotation(folder: Path, sources: list[Path]) -> None:
    def compiling(source: Path) -> float:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                float(python(folder, source, "-c", ROTATING, NUMBA_CACHE_DIR=cache)) for _ in "12"
            )
        return cold - warm

    before, now = np.min([list(map(compiling, sources)) for _ in range(3)], axis=0)
    report("first rotation, CPU time to compile: release 1.0.0", before, "s")
    report("first rotation, CPU time to compile: now", now, "s")
    report("as a share of the release's", now / before, ceiling=0.5)


def help_and_caches() -> None:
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
