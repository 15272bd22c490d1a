"""netCDF and seisnc, against files that xarray writes and reads by itself."""

import json
import sys

import numpy as np
import pytest
import xarray as xr

from regrid import InputError, open_cube, open_points, open_traces, save, synthetic
from regrid.dataset.absent import blanked, with_trace_mask
from regrid.tasks.sources import source_key
from tests.cubes import make_cube

REPORTS = {
    "fill": {"snr": np.nan, "tried": [{"epsilon": 0.1}], "best": -np.inf},
    **{"done": True, "none": None, "one": [4], "none yet": [], "mixed": [1, 2.5], "NAME": ""},
    **{"well": "Ægir", "like JSON": '{"a": 1}', "text": "NaN", "nul": "a\0b", "pair": [1.5, 2.0]},
}


def plain(path):
    with xr.open_dataset(path, engine=xr.backends.H5netcdfBackendEntrypoint) as data:
        return data.load()


@pytest.mark.parametrize("suffix", [".nc", ".seisnc"])
@pytest.mark.parametrize("lazy", [False, True])
def test_round_trip(survey, tmp_path, suffix, lazy):
    survey.attrs |= REPORTS
    survey.amplitude.attrs = {"units": "m/s", "quantity": "property", "source": {"bytes": [1, 2]}}
    survey.time.attrs["units"], path = "ms", tmp_path / f"a{suffix}"
    save(survey.chunk(inline=17, time=40) if lazy else survey, path)
    found = open_cube(path)
    assert source_key(found.amplitude.data) and list(tmp_path.iterdir()) == [path]
    np.testing.assert_equal({key: found.attrs[key] for key in survey.attrs}, survey.attrs)
    assert set(found.attrs) - set(survey.attrs) == {
        "software",
        "software_version",
        "format_version",
    }
    found.attrs = survey.attrs = {}
    xr.testing.assert_identical(found, survey)
    if suffix == ".nc":
        xr.testing.assert_equal(plain(path), survey)
        assert json.loads(plain(path).attrs["fill"])["tried"] == [{"epsilon": 0.1}]
    else:
        assert plain(path)["data"].dims == ("iline", "xline", "twt")
        assert (plain(path).sample_rate, plain(path).epsg) == (4, 2277)


@pytest.mark.parametrize("suffix", [".nc", ".seisnc"])
def test_traces_with_another_name(tmp_path, suffix):
    traces = synthetic.marine(time=[0, 4, 8]).isel(trace=slice(50)).rename(amplitude="velocity")
    save(traces, tmp_path / f"a{suffix}")
    xr.testing.assert_equal(open_traces(tmp_path / f"a{suffix}"), traces)


def test_every_kind_of_variable(tmp_path):
    points = xr.Dataset(
        {
            "z": ("point", np.array([1e30, np.nan, 2], ">f4")),
            "class": ("point", np.array([0, 127, -127], np.int8)),
            "half": ("point", np.array([0, 1, 2], np.float16)),
            "picked": ("point", [True, False, True]),
            "well": ("point", np.array(["Ægir", "", "=1+1"], object)),
            "day": ("point", np.array(["2020-01-01", "NaT", "2021-05-06"], "M8[ns]")),
            "phase": ("point", [1j, 0, np.nan]),
            "none": (("point", "nothing"), np.empty((3, 0))),
            "scalar": 0.5,
        },
        {"cdp_x": ("point", [1.0, 2, 3]), "cdp_y": ("point", [0.0, 0, 0])},
    )
    lazy = points.chunk(point=2).assign(scalar=points["half"].chunk().mean() / 2)
    for data in (points, lazy):
        save(data, tmp_path / "a.nc", overwrite=True)
        found = open_points(tmp_path / "a.nc")
        xr.testing.assert_equal(found, points)
        assert (found["class"].dtype, found.picked.dtype) == (np.int8, bool)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_another_programs_packing_and_units(tmp_path, engine):
    cube = make_cube()
    cube.amplitude[3, 4] = np.nan
    theirs = cube.assign_coords(time=("time", cube.time.data / 1000, {"units": "seconds"}))
    theirs["huge"] = cube.amplitude.fillna(1e30).variable
    packing = {"amplitude": {"dtype": "i2", "scale_factor": 2**-13, "_FillValue": -32768}}
    theirs.to_netcdf(tmp_path / "a.dat", engine=engine, encoding=packing)
    found = open_cube(tmp_path / "a.dat")
    xr.testing.assert_allclose(found[["amplitude"]], with_trace_mask(cube), atol=1e-4, rtol=0)
    np.testing.assert_array_equal(found.huge, cube.amplitude)


@pytest.mark.parametrize("layout", ["0.4", "0.5", "0.5 scaled"])
def test_the_layouts_of_segysak(survey, tmp_path, layout):
    dims, unscaled = ("iline", "xline", "twt" if layout == "0.4" else "samples"), layout == "0.5"
    theirs = xr.Dataset({"data": (dims, survey.amplitude.fillna(0).data)})
    for dim, ours in zip(dims, survey.amplitude.dims, strict=True):
        theirs[dim] = survey[ours].data.astype("i2")
    for name in ("cdp_x", "cdp_y"):
        values = survey[name].data
        theirs[name] = (dims[:2], np.rint(100 * values).astype("i4") if unscaled else values)
    if layout == "0.4":
        theirs.attrs = {"coord_scalar": -100.0, "measurement_system": "ft", "epsg": 2277}
    else:
        theirs.attrs["seisnc"] = json.dumps({"coord_scalar": -100.0, "coord_scaled": not unscaled})
        theirs["data"].attrs["seisnc"] = json.dumps({"measurement_system": "ft", "epsg": 2277})
    theirs.to_netcdf(path := tmp_path / "a.seisnc", engine="h5netcdf")
    found = open_cube(path)
    xr.testing.assert_allclose(blanked(found), blanked(survey), rtol=0, atol=0.006)
    assert (found.crs, found.cdp_x.units, found.inline.dtype) == ("EPSG:2277", "ft", np.int32)
    assert open_cube(path, zeros="data").trace_mask.all()
    if layout != "0.4":
        assert open_cube(path, vertical="depth").depth.units == "ft"


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_damaged_and_foreign_files(survey, tmp_path):
    save(survey, path := tmp_path / "a.nc")
    sound = path.read_bytes()
    classic = bytes(make_cube().to_netcdf(engine="scipy"))
    at = sound.index(b"OHDR") + 20
    root = sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]
    for content in (root, sound[:-1], sound[:99], classic[:-999], b"", b"x,y,z\n1,2,3\n"):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"a\.nc is damaged"):
            open_cube(path)
    at = sound.index(survey.amplitude.data[25, 25, 100:102].tobytes())
    path.write_bytes(sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :])
    with pytest.raises(InputError, match=r"a\.nc is damaged"):
        open_cube(path).compute()
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match=r"a\.nc.*inline and crossline"):
        open_cube(path)


def test_the_missing_extra_is_named(survey, tmp_path, monkeypatch):
    save(survey, path := tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    for attempt in (lambda: open_cube(path), lambda: save(survey, path, overwrite=True)):
        with pytest.raises(InputError, match=r"seismic-regrid\[netcdf\]"):
            attempt()
