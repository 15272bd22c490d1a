"""Steps on DataArrays, and files as arguments."""

import numpy as np
import pytest
import xarray as xr

import regrid
from regrid import synthetic

GRID = {"azimuth": 50, "spacing": (20, 20)}
SMALL = regrid.BinGrid(synthetic.GRID.origin, 32, (15, 12.5), (20, 24))
TIME = synthetic.TIME[40:72]


@pytest.fixture(scope="module")
def muted(tmp_path_factory):
    """A lazy cube with dead traces and a sloping mute."""
    cube, path = synthetic.cube(SMALL, TIME), tmp_path_factory.mktemp("muted") / "survey.sgy"
    samples = cube.amplitude.values
    samples += np.random.default_rng(0).normal(0, 0.01, samples.shape)
    for line in range(20):
        samples[line, :, : 3 + line // 3] = 0
    samples[:3, :4] = 0
    regrid.save(cube, path)
    return regrid.open_cube(path, zeros="absent")


@pytest.mark.parametrize("name", ["amplitude", "impedance", None])
@pytest.mark.parametrize(
    ("step", "argument"), [("regrid", GRID), ("resample", 2), ("shift", 6), ("time_to_depth", 2000)]
)
def test_an_array_gives_what_its_dataset_gives(muted, no_compute, name, step, argument):
    array = muted.amplitude.assign_attrs(long_name="Stack", crs="EPSG:23031")
    array.name = name
    expected = getattr(muted.seismic, step)(argument).amplitude
    with no_compute():
        found = getattr(array.seismic, step)(argument)
    assert (found.name, found.attrs["long_name"], found.attrs["crs"]) == (
        name,
        "Stack",
        "EPSG:23031",
    )
    assert "first_live" in found.coords and (found == 0).any()
    xr.testing.assert_equal(found, expected)
    assert set(array.attrs) >= {"long_name", "crs"}


def test_a_report_travels_with_the_array_to_the_inverse_step():
    cube = synthetic.cube(SMALL, TIME)
    stretched = cube.amplitude.seismic.log_stretch()
    back = stretched.seismic.log_stretch(inverse=True)
    assert "log_stretch" in stretched.attrs and "log_stretch" not in back.attrs
    xr.testing.assert_equal(
        back, cube.seismic.log_stretch().seismic.log_stretch(inverse=True).amplitude
    )


def test_what_a_step_adds_becomes_a_coordinate():
    traces = synthetic.marine(SMALL, TIME[:4])
    found, expected = traces.amplitude.seismic.bin(SMALL), traces.seismic.bin(SMALL)
    np.testing.assert_array_equal(found.coords["fold"], expected.fold)
    np.testing.assert_array_equal(found, expected.amplitude)
    assert found.attrs["bin"] == expected.attrs["bin"]


def test_arrays_merge_and_serve_as_grids():
    cube = synthetic.cube(SMALL, TIME).amplitude
    merged = regrid.merge([cube[:12].rename("near"), cube[8:].rename("far")], cube)
    assert merged.name == "near" and merged.seismic.grid.shape == SMALL.shape
    np.testing.assert_allclose(merged, cube, atol=1e-4)


def test_an_array_is_plotted(muted):
    assert muted.amplitude.seismic.plot.inline(5).get_title() == "Inline 5"


def test_a_path_is_opened_where_a_step_takes_a_dataset(muted, tmp_path):
    x, y = SMALL.to_map([9, 12], [9, 15])
    (tmp_path / "wells.csv").write_text(f"x,y,z\n{x[0]},{y[0]},1\n{x[1]},{y[1]},2\n")
    found = muted.seismic.extract(tmp_path / "wells.csv")
    np.testing.assert_allclose(found.cdp_x, x)
    with pytest.raises(regrid.InputError, match="no file"):
        muted.seismic.extract("gone.csv")
