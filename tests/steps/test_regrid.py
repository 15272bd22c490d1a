from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pyproj
import pytest
import segyio
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

import regrid
from regrid import BinGrid, InputError, RegridWarning
from regrid.dataset.grids import grid_coords
from regrid.tasks.budget import SETTING
from regrid.tasks.sources import lazy_array
from tests.cubes import GRID, centres, error_db, make_cube, waves

LATERAL = ("inline", "crossline")
TURNED = {"azimuth": 61, "spacing": (11, 12)}


def truth_of(cube, truth=waves):
    return truth(cube.cdp_x.values[..., None], cube.cdp_y.values[..., None], cube.time.values)


def well_inside(cube, grid=GRID, margin=8):
    i, j = grid.to_index(cube.cdp_x, cube.cdp_y)
    return (np.minimum(i, j) > margin) & (i < grid.shape[0] - margin) & (j < grid.shape[1] - margin)


def noise(grid=GRID, samples=37, dtype=np.float32):
    def draw(x, y, t):
        return np.random.default_rng(0).normal(size=(*grid.shape, samples))

    return make_cube(grid, draw, np.arange(samples), dtype)


@pytest.mark.parametrize("azimuth", [0, 32, 47, 122, 200, 333])
@pytest.mark.parametrize("handedness", ["right", "left"])
def test_any_rotation_matches_the_truth_and_covers_half_a_bin_more(azimuth, handedness):
    skewed = replace(GRID, skew=1.5)
    request = {"azimuth": azimuth, "spacing": (11, 12), "handedness": handedness}
    result = make_cube(skewed).seismic.regrid(request)
    inner = well_inside(result, skewed)
    assert error_db(result.amplitude.values[inner], truth_of(result)[inner]) < -75
    assert error_db(result.amplitude, truth_of(result)) < -35
    i, j = skewed.to_index(result.cdp_x, result.cdp_y)
    outside = np.maximum(np.abs(i - 21.5) - 22, np.abs(j - 30) - 30.5)
    clear = np.abs(outside) > 1e-4
    np.testing.assert_array_equal(result.trace_mask.values[clear], outside[clear] < 0)
    np.testing.assert_array_equal(result.amplitude.notnull().all("time"), result.trace_mask)


@pytest.mark.parametrize("kernel", ["nearest", "linear", "bspline5", "bspline9", "sinc8"])
def test_identity_quarter_turns_and_whole_shifts_are_exact(kernel):
    cube = noise()
    cube.amplitude[3, 4] = cube.amplitude[9, 9, 9] = np.nan
    values = cube.amplitude.values

    def on(grid):
        return cube.seismic.regrid(grid, kernel=kernel).amplitude.values

    np.testing.assert_array_equal(on(cube.seismic.grid), values)
    np.testing.assert_array_equal(on({"azimuth": 122, "spacing": (12.5, 25)}), np.rot90(values))
    np.testing.assert_array_equal(on({"azimuth": 212}), values[::-1, ::-1])
    np.testing.assert_array_equal(on({"handedness": "left"}), values[::-1])
    moved = on(replace(GRID, origin=GRID.to_map(3, -2)))
    np.testing.assert_array_equal(moved[:-3, 2:], values[3:, :-2])
    assert np.isnan(moved[-3:]).all() and np.isnan(moved[:, :2]).all()


def test_rounded_coordinates_do_not_spoil_a_whole_bin_shift():
    cube = noise()
    cube = cube.assign_coords(cdp_x=cube.cdp_x.round(1), cdp_y=cube.cdp_y.round(1))
    for grid in (GRID, cube):
        part = cube.isel(inline=slice(3, 20)).seismic.regrid(grid)
        np.testing.assert_array_equal(part.amplitude[3:20], cube.amplitude[3:20])


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 2), (30, 1), (2, 30)])
def test_axes_of_length_one_and_two(shape):
    cube = make_cube(replace(GRID, shape=shape), lambda x, y, t: 3 + t)
    own = cube.seismic.grid
    result = cube.seismic.regrid(
        replace(own, azimuth=own.azimuth + 5, spacing=(9, 9), shape=(9, 9))
    )
    assert result.trace_mask.any()
    assert error_db(result.amplitude, truth_of(result, lambda x, y, t: 3 + t + 0 * x)) < -100


@pytest.mark.parametrize("kernel", ["linear", "bspline3", "bspline7", "sinc8"])
def test_dead_data_neither_spread_nor_ring(kernel):
    random = np.random.default_rng(0)
    i, j = np.indices(GRID.shape)
    live = (
        (random.random(GRID.shape) > 0.05)
        & (j > 6 + 5 * np.sin(i / 3))
        & (np.hypot(i - 20, j - 35) > 6)
    )
    cube = make_cube().assign_coords(trace_mask=(LATERAL, live))
    cube["level"] = xr.full_like(cube.amplitude, 2000)
    for name in ("amplitude", "level"):
        cube[name].values[~live] = 1e30
        cube[name].values[30, 30, 5] = np.nan
    result = cube.seismic.regrid(TURNED, kernel=kernel)
    labels = cube.seismic.regrid(TURNED, kernel="nearest")
    np.testing.assert_array_equal(result.amplitude.isnull(), labels.amplitude.isnull())
    assert np.nanmax(np.abs(result.level - 2000)) < 0.02
    assert error_db(result.amplitude, truth_of(result)) < (-24 if kernel == "linear" else -33)
    assert np.nanmax(np.abs(result.amplitude - truth_of(result))) < 0.4


def test_nearest_takes_the_trace_whose_bin_holds_the_centre():
    cube = make_cube()
    cube["label"] = (LATERAL, np.arange(44 * 61, dtype=np.int32).reshape(44, 61) + 2**25)
    result = cube.seismic.regrid({"azimuth": 3, "spacing": (41, 37)}, kernel="nearest")
    live = result.trace_mask.values
    i, j = (index[live].round().astype(int) for index in GRID.to_index(result.cdp_x, result.cdp_y))
    np.testing.assert_array_equal(result.label.values[live], cube.label.values[i, j])


@given(
    st.floats(0, 360),
    st.sampled_from([(11, 12), (25, 12.5), (40, 30), (20, 70)]),
    st.sampled_from(["linear", "bspline3", "bspline5", "bspline7", "sinc8"]),
    st.tuples(st.integers(20, 130), st.integers(20, 130), st.sampled_from([3, 33, 40])),
)
def test_chunking_does_not_matter(azimuth, spacing, kernel, chunks):
    cube = noise(replace(GRID, shape=(70, 150)), 40)
    cube.amplitude[20:45, 50:75] = cube.amplitude[::7, ::11, 3] = np.nan
    request = {"azimuth": azimuth, "spacing": spacing}
    whole = cube.seismic.regrid(request, kernel=kernel)
    with dask.config.set({SETTING: "10MB"}):
        tiled = cube.chunk(dict(zip(cube.amplitude.dims, chunks, strict=True)))
        tiled = tiled.seismic.regrid(request, kernel=kernel).compute()
    xr.testing.assert_allclose(tiled, whole, rtol=0, atol=1e-5 * float(cube.amplitude.max()))


@pytest.mark.parametrize(
    "request_", [TURNED, {"spacing": (12.5, 6.25)}, {"azimuth": 77, "spacing": (30, 30)}]
)
def test_how_the_input_is_stored_does_not_matter(request_):
    cube = noise()
    expected = cube.seismic.regrid(request_)
    for other in (
        cube.isel(inline=slice(None, None, -1), crossline=slice(None, None, -1)),
        cube.transpose("time", "crossline", "inline").copy(),
        cube.rename(inline="crossline", crossline="inline"),
        cube.assign(amplitude=cube.amplitude.astype(">f4")),
    ):
        xr.testing.assert_allclose(other.seismic.regrid(expected), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("lazy", [False, True])
def test_every_numeric_variable_rides_along(lazy):
    cube = make_cube().assign_attrs(note="kept")
    cube["horizon"] = (
        cube.amplitude.isel(time=4, drop=True).astype(np.float64).assign_attrs(units="ms")
    )
    cube["gathers"] = (
        xr.DataArray([1, 2, 3], coords={"offset": [5, 6, 7]}) * cube.amplitude
    ).astype("f4")
    cube["spectrum"] = cube.amplitude * np.complex64(1 + 2j)
    cube["fold"] = xr.ones_like(cube.cdp_x, np.int16)
    cube["wavelet"] = cube.time * 2
    cube["name"] = cube.inline.astype(str)
    before = cube.copy(deep=True)
    with pytest.warns(RegridWarning, match="Left out.*name"):
        result = (cube.chunk(offset=2, time=5) if lazy else cube).seismic.regrid(TURNED).compute()
    xr.testing.assert_identical(cube, before)
    assert [result[name].dtype for name in ("amplitude", "horizon", "fold")] == ["f4", "f8", "f4"]
    assert (result.attrs, result.horizon.attrs) == ({"note": "kept"}, {"units": "ms"})
    np.testing.assert_allclose(result.horizon, result.amplitude[..., 4], atol=1e-5)
    np.testing.assert_allclose(result.gathers.sel(offset=7), 3 * result.amplitude, atol=1e-4)
    np.testing.assert_allclose(result.spectrum, (1 + 2j) * result.amplitude, atol=1e-4)
    np.testing.assert_array_equal(result.wavelet, cube.wavelet)


@pytest.mark.parametrize("azimuth", [32, 50, 77, 140])
@pytest.mark.parametrize("axis", [0, 1])
def test_antialiasing_from_12_5_to_25_m(azimuth, axis):
    fine = replace(GRID, spacing=(12.5, 12.5), shape=(150, 150))
    coarse = BinGrid(fine.to_map(75.3, 74.6), azimuth, (25, 25), (10, 10))
    coarse = replace(coarse, origin=coarse.to_map(-5, -5))

    def wave(x, y, share):
        return np.cos(np.pi * share * coarse.to_index(x, y)[axis] + 0.4)

    cube = make_cube(fine, wave, [0.6, 1.3])
    result = cube.seismic.regrid(coarse)
    assert np.abs(result.amplitude - truth_of(result, wave))[..., 0].max() < 0.012
    assert np.abs(result.amplitude[..., 1]).max() < 0.01
    assert np.abs(cube.seismic.regrid(coarse, antialias=False).amplitude[..., 1]).max() > 0.9


def test_antialiasing_leaves_the_direction_that_is_not_coarser():
    cube = make_cube(GRID, lambda x, y, t: np.cos(0.95 * np.pi * GRID.to_index(x, y)[0]) + t)
    result = cube.seismic.regrid({"spacing": (25, 25)})
    np.testing.assert_allclose(result.amplitude, cube.amplitude[:, ::2], atol=1e-3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("crs", "size"), [("EPSG:32632", 12), ("EPSG:4326", 1e-4), ("EPSG:32632", 30)]
)
def test_another_coordinate_system(crs, size, lazy):
    cube = make_cube().assign_attrs(crs="EPSG:23031")
    cube = cube.chunk(inline=20) if lazy else cube
    result = cube.seismic.regrid({"crs": crs, "azimuth": 0, "spacing": (size, size)})
    back = pyproj.Transformer.from_crs(crs, "EPSG:23031", always_xy=True)
    x, y = back.transform(result.cdp_x.values, result.cdp_y.values)
    assert result.attrs["crs"] == crs
    assert error_db(result.amplitude, waves(x[..., None], y[..., None], cube.time.values)) < -33


def test_feet_are_converted_and_degrees_refused():
    cube, other = make_cube(), make_cube()
    cube.cdp_x.attrs["units"] = "m"
    other = other.assign_coords(cdp_x=other.cdp_x / 0.3048, cdp_y=other.cdp_y / 0.3048)
    other.cdp_x.attrs["units"] = "feet"
    result = cube.seismic.regrid({"like": other})
    assert result.cdp_x.attrs["units"] == "ft"
    np.testing.assert_array_equal(result.amplitude, cube.amplitude)
    other.cdp_x.attrs["units"] = "degrees"
    with pytest.raises(InputError, match="cannot be mixed"):
        cube.seismic.regrid(other)


def test_requests_that_cannot_be_met():
    cube = make_cube()
    beside = BinGrid(GRID.to_map(-4, 10), 100, (5, 5), (3, 3))
    for grid in (replace(GRID, origin=(0, 0)), beside):
        with pytest.raises(InputError, match="misses the data"):
            cube.seismic.regrid(grid)
    with pytest.raises(InputError, match="Every trace of the cube is dead"):
        cube.assign_coords(trace_mask=cube.cdp_x < 0).seismic.regrid(GRID)
    with pytest.raises(InputError, match="no cdp_x"):
        cube.drop_vars("cdp_x").seismic.regrid(GRID)
    with pytest.raises(InputError, match=r"sel\(inline=\[100\]\)"):
        cube.sel(inline=100).seismic.regrid(GRID)


def test_it_is_lazy_with_steady_names_and_local_tasks(no_compute):
    grid = replace(GRID, spacing=(25, 25), shape=(3000, 3000))
    samples = da.zeros((*grid.shape, 256), "f4", chunks=128)
    cube = xr.Dataset({"amplitude": ((*LATERAL, "time"), samples)}, grid_coords(grid, "m", True))
    with no_compute(), dask.config.set({SETTING: "150MB"}):
        one, two = (cube.seismic.regrid({"azimuth": 62}).amplitude.data for _ in range(2))
    assert one.name == two.name
    tasks = one.dask.layers[one.name]
    assert len(tasks) == one.npartitions < 1000
    assert (
        max(len(task.dependencies) for task in tasks.values()) * samples.blocks[0, 0, 0].nbytes
        < 250e6
    )


def test_tasks_read_their_own_windows_of_a_large_file():
    cube = noise(replace(GRID, shape=(150, 170)), 140)
    cube.amplitude[60:90, 70:95, 130:] = np.nan
    stored = lazy_array(
        zarr.create_array({}, data=cube.amplitude.values, compressors=None), (32, 32, -1), "test"
    )
    with dask.config.set({SETTING: "6MB"}):
        result = cube.assign(amplitude=(cube.amplitude.dims, stored)).seismic.regrid(
            {"azimuth": 40}, antialias=False
        )
    tasks = result.amplitude.data.dask.layers[result.amplitude.data.name].values()
    assert max(len(task.dependencies) for task in tasks) == 1
    expected = cube.seismic.regrid(result, antialias=False)
    np.testing.assert_allclose(result.amplitude, expected.amplitude, atol=4e-5)


def test_f3_agrees_with_segyio_and_scipy(field_data):
    path = field_data / "segy" / "f3.sgy"
    with segyio.open(path) as file:
        values = segyio.tools.cube(file).astype(float)
        x, y = (file.attributes(byte)[:] / 10 for byte in (181, 185))
    i, j = np.indices(values.shape[:2]).reshape(2, -1)
    fit = np.linalg.lstsq(np.c_[x - x[0], y - y[0], np.ones(len(x))], np.c_[i, j])[0]
    cube = regrid.open_cube(path, zeros="data")  # SciPy knows nothing of the file's mutes.
    result = cube.seismic.regrid({"azimuth": 18, "spacing": (20, 20)})
    east, north = centres(result.seismic.grid)
    p, q = np.moveaxis(np.dstack([east - x[0], north - y[0], np.ones(east.shape)]) @ fit, 2, 0)
    inner = (np.minimum(p, q) > 4) & (p < 18) & (q < 13)
    expected = [map_coordinates(values[..., k], (p[inner], q[inner]), order=5) for k in range(75)]
    assert error_db(result.amplitude.values[inner], np.transpose(expected)) < -25


@pytest.mark.parametrize("samples", [33, 128, 200])
@pytest.mark.parametrize("spacing", [(11, 12), (60, 12), (60, 40)])
@pytest.mark.parametrize("kernel", ["nearest", "linear", "bspline5", "bspline7"])
def test_slices_with_their_own_dead_areas_do_not_affect_one_another(kernel, spacing, samples):
    cube = noise(samples=samples)
    cube.amplitude[5:14, 20:33] = np.nan
    cube.amplitude[20:30, :9, : samples - 1] = np.nan
    cube.amplitude[30:, 40:, 31:] = np.nan
    request = {"azimuth": 61, "spacing": spacing}
    result = cube.seismic.regrid(request, kernel=kernel)
    np.testing.assert_array_equal(result.trace_mask, result.amplitude.notnull().any("time"))
    for sample in (0, 31, samples - 1):
        alone = cube.isel(time=[sample]).seismic.regrid(result, kernel=kernel)
        np.testing.assert_allclose(result.amplitude[..., [sample]], alone.amplitude, atol=1e-4)
