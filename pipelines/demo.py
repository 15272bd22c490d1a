"""``regrid demo``: the two main jobs on a synthetic survey, whose truth is known."""

from pathlib import Path

import numpy as np
import xarray as xr

import regrid
from pipelines.examples import example_inputs
from pipelines.job import load_job
from pipelines.running import run_job
from regrid import synthetic
from regrid.errors import InputError, OutputExistsError

_MARK = "# Written by 'regrid demo', which replaces this file and its results each time.\n"
_JOBS = {
    "rotated": """\
# Turn a cube by 18 degrees, onto square bins.
input: survey.sgy
steps:
  - regrid:
      grid: {azimuth: 50, spacing: [12.5, 12.5]}  # without origin and shape, it covers the input
output: rotated.zarr
""",
    "regularized": """\
# Make a cube of irregular marine traces, across their feathering gaps.
input: marine.sgy
steps:
  - regularize:
      grid: {like: survey.sgy}
      regularizer: tension
      epsilon: 0.03
      tension: 0.01
output: regularized.zarr
""",
}


def run_demo(folder: Path) -> str:
    """Write the surveys and jobs into a folder and run them. Returns what was found."""
    from regrid.plots.pictures import save_picture

    inputs = example_inputs()
    _write_jobs(folder, [*inputs, *(f"{name}.*" for name in _JOBS)])
    for file, data in inputs.items():
        regrid.save(data, folder / file, overwrite=True)
    findings = []
    for name in _JOBS:
        job = load_job(folder / f"{name}.yaml")
        run_job(job, overwrite=True)
        file = job.inputs["input",].path
        result = regrid.open_cube(folder / f"{name}.zarr").compute()
        save_picture(result, folder / f"{name}.png", before=inputs[file], overwrite=True)
        error = _relative_error(result)
        findings += [
            f"{folder / name}.yaml: {file} -> {name}.zarr",
            f"  error against the truth: {20 * np.log10(error):.1f} dB ({error:.2%} RMS)",
            f"  before and after: {folder / name}.png",
        ]
    advice = f"Next, edit a job and try: regrid run {folder / 'rotated.yaml'} --overwrite"
    return "\n".join([*findings, advice])


def _write_jobs(folder: Path, replaced: list[str]) -> None:
    jobs = {folder / f"{name}.yaml": text for name, text in _JOBS.items()}
    try:
        ours = any(job.is_file() and job.read_bytes().startswith(_MARK.encode()) for job in jobs)
        if not ours and (found := [path for name in replaced for path in folder.glob(name)]):
            raise OutputExistsError(
                f"{found[0]} is not the demo's own, and could be replaced. Name another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        for job, text in jobs.items():
            job.write_bytes((_MARK + text).encode())
    except OutputExistsError:
        raise
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Name another: regrid demo FOLDER"
        ) from None


def _relative_error(cube: xr.Dataset) -> float:
    """The RMS error over every live bin, edges and gaps included, relative to the truth's RMS."""
    truth = synthetic.cube(cube.seismic.grid, cube["time"])["amplitude"].to_numpy()
    found = cube["amplitude"].to_numpy()
    live = np.isfinite(found)
    return float(np.linalg.norm((found - truth)[live]) / np.linalg.norm(truth[live]))
