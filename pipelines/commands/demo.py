"""``regrid demo``: three jobs on a synthetic survey, and the files that the examples read."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

import regrid
from pipelines.job.loader import load_job
from pipelines.runner import run_job
from regrid import synthetic
from regrid.arrays import Floats
from regrid.errors import InputError, OutputExistsError
from regrid.geometry.bingrid import BinGrid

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
    "merged": """\
# Merge two vintages. The second differs in position, timing, wavelet and gain.
input: [survey.sgy, vintage.sgy]
steps:
  - merge: {match: all}
output: merged.zarr
report: merged.html
""",
}


#: Zero-offset time (ms) and stacking velocity (m/s) of each flat reflector under the shots.
_REFLECTORS = ((200.0, 1800.0), (400.0, 2100.0), (600.0, 2400.0))
#: The middle of the synthetic land survey.
_LAND = BinGrid((431300.0, 5811700.0), 90.0, (25.0, 25.0), (16, 16))
_GROUND_ROLL = 450.0  # m/s
_SHOT_LINES, _SHOTS, _CHANNELS = 8, 4, 96


def run_demo(folder: Path) -> str:
    """Write the surveys and jobs into a folder and run them. Returns what was found."""
    from regrid.plots.plotter import save_picture

    inputs = example_inputs()
    inputs |= {"vintage.sgy": second_vintage(inputs["survey.sgy"])}
    _write_jobs(folder, [*inputs, *(f"{name}.*" for name in _JOBS)])
    for file, data in inputs.items():
        regrid.save(data, folder / file, overwrite=True)
    findings = []
    for name in _JOBS:
        job = load_job(folder / f"{name}.yaml")
        run_job(job, overwrite=True)
        files = [source.path for source in job.inputs.values()]
        result = regrid.open_cube(folder / f"{name}.zarr").compute()
        error = _relative_error(result)
        findings.append(f"{folder / name}.yaml: {' + '.join(files)} -> {name}.zarr")
        if job.report:
            match = result.attrs["merge"]["match"][1]
            before, after = match["nrms_before"], match["nrms_after"]
            findings += [
                f"  NRMS in the overlap: from {before:.0f}% to {after:.0f}%",
                f"  error against the truth: {error:.2%} RMS",
                f"  the seam before and after: {folder / name}.html",
            ]
            continue
        save_picture(result, folder / f"{name}.png", before=inputs[files[0]], overwrite=True)
        findings += [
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


def example_inputs(
    grid: BinGrid = synthetic.GRID, time: Floats = synthetic.TIME
) -> dict[str, xr.Dataset]:
    """Each file's name and content."""
    x, y = grid.to_map(0.6 * grid.shape[0], 0.1 * grid.shape[1])
    beside = replace(
        grid, origin=(float(x), float(y)), azimuth=grid.azimuth + 18, spacing=(12.5, 15)
    )
    # As if processed elsewhere: 6 ms late, and twice as strong.
    neighbour = synthetic.cube(beside, time - 6).assign_coords(time=("time", time, {"units": "ms"}))
    survey, shots = synthetic.cube(grid, time), _land_shots(grid)
    facies = 1 + (survey["amplitude"] > -0.1).astype(np.float32) + (survey["amplitude"] > 0.2)
    return {
        "survey.sgy": survey,
        "facies.sgy": survey.assign(amplitude=facies),
        "marine.sgy": synthetic.marine(grid, time),
        "neighbour.sgy": neighbour.assign(amplitude=2 * neighbour["amplitude"]),
        "shots.sgy": shots,
        "shot.sgy": shots.isel(trace=slice(_CHANNELS)),
        "land.sgy": synthetic.land(_LAND, 1200 + 4.0 * np.arange(48)),
    }


def second_vintage(survey: xr.Dataset) -> xr.Dataset:
    """A survey beside another: mispositioned, 7 ms late, duller, and too strong at depth."""
    grid, time = survey.seismic.grid, survey["time"].to_numpy()
    x, y = grid.to_map(0.6 * grid.shape[0], 0.1 * grid.shape[1])
    stated = replace(grid, origin=(float(x), float(y)), azimuth=grid.azimuth + 12)
    true = synthetic.cube(replace(stated, origin=(x - 9, y + 17)), time - 7)["amplitude"]
    hertz = 1000 * np.fft.rfftfreq(len(time), time[1] - time[0])
    wavelet = np.exp(-((hertz / 45) ** 2) + 1j * np.radians(40))
    values = np.fft.irfft(np.fft.rfft(true.to_numpy()) * wavelet, len(time))
    values *= np.linspace(1, 3, len(time))
    vintage = synthetic.cube(stated, time, lazy=True)
    return vintage.assign(amplitude=(true.dims, values.astype(np.float32)))


def _land_shots(grid: BinGrid) -> xr.Dataset:
    """End-on shots along parallel lines, before NMO and with ground roll."""
    line, shot, channel = np.indices((_SHOT_LINES, _SHOTS, _CHANNELS)).reshape(3, -1)
    offset, time = 6.0 * (channel + 1), 4.0 * np.arange(200)
    x, y = grid.to_map(line, 3 * shot + offset / 2 / grid.spacing[1])
    amplitude = 3 * _ricker(time - 1000 * offset[:, None] / _GROUND_ROLL, 0.008)
    for start, velocity in _REFLECTORS:
        amplitude += _ricker(time - np.hypot(start, 1000 * offset[:, None] / velocity), 0.03)
    return xr.Dataset(
        {"amplitude": (("trace", "time"), amplitude.astype(np.float32))},
        {
            "time": ("time", time, {"units": "ms"}),
            "cdp_x": ("trace", x, {"units": "m"}),
            "cdp_y": ("trace", y, {"units": "m"}),
            "offset": ("trace", offset),
            "azimuth": ("trace", np.full(len(offset), grid.azimuth)),
        },
    )


def _ricker(lag: Floats, kilohertz: float) -> Floats:
    phase = np.minimum((np.pi * kilohertz * lag) ** 2, 50)
    return (1 - 2 * phase) * np.exp(-phase)
