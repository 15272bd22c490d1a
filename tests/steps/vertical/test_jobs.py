"""Transforms as steps: NMO and then ``regularize`` from SEG-Y, and graphs fit for workers."""

import pickle

import numpy as np
import pytest
import xarray as xr

import regrid
from pipelines.cli import main
from tests.cubes import error_db, make_cube
from tests.gathers import make_traces, ricker

GRID = regrid.BinGrid((620200, 6074300), 32, (25, 20), (12, 15))
TIME = 4.0 * np.arange(150)
VELOCITY = [[0, 1600], [600, 2200]]


def zero_offset_times(x, y):
    return [t0 + 0.08 * (x - 620200) - 0.05 * (y - 6074300) for t0 in (170, 420)]


@pytest.mark.parametrize("velocity", [VELOCITY, "velocity.zarr"])
def test_muted_far_offsets_do_not_dim_the_regularized_cube(tmp_path, velocity):
    random = np.random.default_rng(0)
    x, y = GRID.to_map(*random.uniform(-0.5, (11.5, 14.5), (1500, 2)).T)

    def recorded(offset, time):
        apexes = zero_offset_times(x[:, None], y[:, None])
        return sum(ricker(time - np.hypot(t0, 1000 * offset / (1600 + t0)), 20) for t0 in apexes)

    traces = make_traces(recorded, random.integers(20, 400, 1500), TIME)
    regrid.save(traces.assign_coords(cdp_x=("trace", x), cdp_y=("trace", y)), tmp_path / "in.sgy")
    coarse = regrid.BinGrid((619900, 6073900), 0, (300, 300), (4, 4))
    regrid.save(make_cube(coarse, lambda x, y, t: 1600 + t, TIME[::7]), tmp_path / "velocity.zarr")
    (tmp_path / "job.yaml").write_text(f"""
input: in.sgy
steps:
  - nmo: {{velocity: {velocity}, stretch_mute: 0.15, kernel: bspline3}}
  - regularize:
      grid: {{origin: [620200, 6074300], azimuth: 32, spacing: [25, 20], shape: [12, 15]}}
      epsilon: 0.3
output: out.zarr
""")
    with pytest.raises(SystemExit) as stop:
        main(["run", str(tmp_path / "job.yaml")])
    assert not stop.value.code

    found = xr.open_zarr(tmp_path / "out.zarr").amplitude.sel(time=slice(110, 560))
    apexes = zero_offset_times(found.cdp_x, found.cdp_y)
    truth = xr.concat(apexes, "event")
    truth = ricker((found.time - truth).transpose("event", *found.dims), 20).sum(axis=0)
    assert found.notnull().all()
    assert error_db(found, truth) < -20
    assert found.sel(time=slice(300)).max("time").mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "transform",
    [
        lambda data: data.seismic.nmo(VELOCITY),
        lambda data: data.seismic.log_stretch(start=200),
        lambda data: data.seismic.time_to_depth(VELOCITY),
        lambda data: data.seismic.radial(650),
        lambda data: data.seismic.remove_ground_roll(650),
        lambda data: data.seismic.stolt(2000),
    ],
)
def test_graphs_are_repeatable_and_picklable_and_carry_integers_and_complex_numbers(transform):
    traces = make_traces(
        lambda x, t: 99 * ricker(t - 300 - x), 10 * np.arange(1, 9), TIME, np.int16
    )
    traces["analytic"] = traces.amplitude * np.complex64(2j)
    lazy = transform(traces.chunk(time=60))
    assert lazy.amplitude.data.name == transform(traces.chunk(time=60)).amplitude.data.name
    found = pickle.loads(pickle.dumps(lazy)).compute()
    assert (found.amplitude.dtype, found.analytic.dtype) == (np.float32, np.complex64)
    np.testing.assert_allclose(found.analytic, 2j * found.amplitude, atol=1e-3)
    xr.testing.assert_allclose(found, transform(traces), atol=1e-3)
    assert found.attrs["survey"] == "test" and found.amplitude.units == "Pa"
