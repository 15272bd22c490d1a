"""Every step that interpolates, on classes, angles and properties."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import griddata
from scipy.spatial import KDTree

import regrid
from regrid import BinGrid, InputError, RegridWarning
from regrid.dataset.absent import live_range, mute_coords
from tests.cubes import GRID, centres, error_db, make_cube

LATERAL = ("inline", "crossline")
TURNED = {"azimuth": 50, "spacing": [11, 11]}
COARSE = {"azimuth": 50, "spacing": [70, 60]}
LINE = [tuple(map(float, GRID.to_map(*place))) for place in ((3.3, 4.2), (40.1, 55.7))]
SETTINGS = {"regularizer": "tension", "epsilon": 0.03}


def smooth(x, y, t):
    x, y = x - 620000, y - 6074000
    return np.cos(0.005 * x + 0.004 * y - 0.04 * t) + 0.5 * np.sin(0.006 * y - 0.003 * x + 0.05 * t)


def facies(x, y, t):
    return np.array([1, 4, 9])[np.digitize(smooth(x, y, t), [-0.5, 0.6])]


def salt(x, y, t):
    return np.where(smooth(x, y, t) > 0.6, 4500, 1500)


def azimuth(x, y, t):
    return 60 * smooth(x, y, t) + 5


def cube_of(truth, quantity, **attrs):
    cube = make_cube(truth=truth)
    cube.amplitude.attrs = {"quantity": quantity, **attrs}
    return cube


def holed(cube):
    live = np.random.default_rng(0).random(GRID.shape) > 0.15
    live[12:18, 20:31] = False
    return cube.assign_coords(trace_mask=(LATERAL, live))


def scattered(cube, count=3000):
    random = np.random.default_rng(1)
    i, j = (random.uniform(0, size - 1, count) for size in GRID.shape)
    return cube.seismic.extract(np.column_stack(GRID.to_map(i, j)), kernel="nearest")


def top(cube):
    return 70 + 0.02 * (cube.cdp_x - 620200)


STEPS = {
    "regrid": lambda cube: cube.seismic.regrid(TURNED),
    "coarsen": lambda cube: cube.seismic.regrid(COARSE),
    "merge": lambda cube: regrid.merge(
        [cube.isel(inline=slice(30)), cube.isel(inline=slice(14, None), time=slice(0, None, 2))],
        TURNED,
    ),
    "extract": lambda cube: cube.seismic.extract(LINE, spacing=7),
    "thin": lambda cube: cube.seismic.extract(LINE, spacing=60),
    "respace": lambda cube: cube.isel(inline=[9]).seismic.respace(30),
    "resample": lambda cube: cube.seismic.resample(1.5),
    "decimate": lambda cube: cube.seismic.resample(10),
    "shift": lambda cube: cube.seismic.shift(1.7),
    "statics": lambda cube: cube.seismic.shift(top(cube) - 70),
    "nmo": lambda cube: cube.expand_dims(offset=[60, 90], axis=2).seismic.nmo(1500),
    "log_stretch": lambda cube: cube.seismic.log_stretch(start=40),
    "depth": lambda cube: cube.seismic.time_to_depth(2500, interval=11).seismic.depth_to_time(2500),
    "bin": lambda cube: scattered(cube).seismic.bin(COARSE),
    "regularize": lambda cube: scattered(cube).seismic.regularize(GRID, **SETTINGS),
    "fill": lambda cube: holed(cube).seismic.fill(**SETTINGS),
    "flatten": lambda cube: cube.seismic.flatten(top(cube)),
    "horizon_slice": lambda cube: cube.seismic.horizon_slice(top(cube), window=(-6, 6)),
}


def lazily(cube):
    return cube.assign(amplitude=cube.amplitude.variable.chunk({"inline": 20, "time": 19}))


def apart(one, other, period):
    return np.abs((np.asarray(one) - np.asarray(other) + period / 2) % period - period / 2)


@pytest.mark.parametrize("step", STEPS)
def test_classes_stay_classes_and_a_property_stays_in_range(step, no_compute):
    cube = cube_of(facies, "class").assign(
        velocity=cube_of(salt, "property").amplitude, wave=make_cube().amplitude
    )
    result, plain = STEPS[step](cube), STEPS[step](make_cube()).amplitude
    live = plain.notnull()
    xr.testing.assert_allclose(result.wave, plain, atol=1e-5)
    assert (result.amplitude.notnull() == live).mean() > 0.999
    assert set(np.unique(result.amplitude.fillna(1))) == {1, 4, 9}
    assert (result.velocity.min(), result.velocity.max()) == (1500, 4500)
    assert result.amplitude.quantity == "class"
    with no_compute():
        lazy = STEPS[step](cube.chunk({"inline": 20, "time": 19}).assign_coords(cube.coords))
    assert lazy.amplitude.chunks
    np.testing.assert_array_equal(lazy.amplitude, result.amplitude)
    np.testing.assert_allclose(lazy.velocity, result.velocity, atol=15)


@pytest.mark.parametrize("step", STEPS)
def test_angles_pass_the_wrap(step, no_compute):
    wrapped = cube_of(lambda *place: azimuth(*place) % 360, "angle")
    with no_compute():
        found = STEPS[step](lazily(wrapped)).amplitude
    found, expected = found.values, STEPS[step](cube_of(azimuth, "property")).amplitude.values
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert found.dtype == np.float32
    assert 0 <= np.nanmin(found) < 20 and 340 < np.nanmax(found) <= 360
    assert np.nanmean(apart(found, expected, 360)) < 0.5
    assert np.nanmax(apart(found, expected, 360)) < 10


@pytest.mark.parametrize(
    ("first", "period", "attrs"),
    [
        (-180, 360, {}),
        (0, 180, {}),
        (-90, 180, {}),
        (-np.pi, 2 * np.pi, {"units": "radians"}),
        (0, 90, {"wrap": 90}),
        (45, 180, {"wrap": [45, 225]}),
    ],
)
def test_the_range_of_angles_is_told_or_stated(first, period, attrs):
    def truth(*place):
        return first + azimuth(*place) * period / 360 % period

    result = cube_of(truth, "angle", **attrs).seismic.regrid(TURNED)
    expected = truth(
        result.cdp_x.values[..., None], result.cdp_y.values[..., None], result.time.values
    )
    assert np.nanmean(apart(result.amplitude, expected, period)) < 3e-4 * period
    assert first - 1e-6 <= result.amplitude.min() < result.amplitude.max() <= first + period + 1e-6
    assert result.amplitude.wrap == pytest.approx([first, first + period])


@pytest.mark.parametrize("suffix", ["sgy", "zarr"])
def test_one_small_patch_of_a_file_decides_the_wrap(tmp_path, suffix):
    cube = make_cube(truth=lambda *place: 90 + 58 * smooth(*place))
    cube.amplitude[:3, :3] = 300
    regrid.save(cube, tmp_path / f"azimuth.{suffix}")
    opened = regrid.open_cube(tmp_path / f"azimuth.{suffix}")
    opened.amplitude.attrs["quantity"] = "angle"
    result = opened.seismic.shift(1)
    np.testing.assert_allclose(result.amplitude[1, 1, 1:], 300, atol=1e-3)
    assert result.amplitude.wrap == [0, 360]


def test_fill_keeps_live_angles_exactly():
    cube = holed(cube_of(lambda *place: azimuth(*place) % 360, "angle"))
    filled = cube.seismic.fill(**SETTINGS).amplitude.values
    np.testing.assert_array_equal(filled[cube.trace_mask], cube.amplitude.values[cube.trace_mask])


@pytest.mark.parametrize(
    "step", ["regrid", "coarsen", "resample", "statics", "bin", "regularize", "fill"]
)
@pytest.mark.parametrize("quantity", ["class", "angle", "property"])
def test_a_mute_stays_zero_and_is_no_neighbour(step, quantity):
    cube = cube_of(lambda *place: 100 + 10 * facies(*place), quantity)
    cube["amplitude"] = cube.amplitude.where(cube.time > top(cube) - 30, 0)
    cube = cube.assign_coords(mute_coords(LATERAL, "time", *live_range(cube.amplitude.values), 37))
    found = STEPS[step](cube).amplitude.values
    cube.amplitude.attrs["quantity"] = "amplitude"
    muted = STEPS[step](cube).amplitude.values == 0
    assert muted.any() and np.mean((found == 0) != muted) < 0.01
    live = found[np.isfinite(found) & (found != 0)]
    assert live.min() > 109 and live.max() < 191
    assert quantity != "class" or set(live) == {110, 140, 190}


@pytest.mark.parametrize("lazy", [False, True])
def test_a_property_lies_between_the_four_nodes_around_it(lazy):
    cube = cube_of(smooth, "property")
    values = cube.amplitude.values[:] = np.random.default_rng(0).random(cube.amplitude.shape)
    with dask.config.set({"regrid.task-memory": "1MB"}):
        result = (lazily(cube) if lazy else cube).seismic.regrid(TURNED).compute()
    live = result.trace_mask.values
    p, q = GRID.to_index(result.cdp_x.values[live], result.cdp_y.values[live])
    corners = [
        values[down(p).clip(0, 43).astype(int), along(q).clip(0, 60).astype(int)]
        for down in (np.floor, np.ceil)
        for along in (np.floor, np.ceil)
    ]
    found = result.amplitude.values[live]
    assert (found >= np.float32(np.min(corners, 0))).all()
    assert (found <= np.float32(np.max(corners, 0))).all()


def truth_on(result, truth=smooth):
    return truth(result.cdp_x.values[..., None], result.cdp_y.values[..., None], result.time.values)


def test_a_smooth_property_is_better_than_linear():
    cube, inner = cube_of(smooth, "property"), {"time": slice(8, -8)}
    middle = replace(GRID, origin=tuple(GRID.to_map(8.3, 9.4)), azimuth=40, shape=(22, 35))
    for step in (
        lambda **kernel: cube.seismic.regrid(middle, **kernel),
        lambda **kernel: cube.seismic.resample(1.5, **kernel).isel(inner),
    ):
        found, linear = step(), step(kernel="linear")
        truth = truth_on(found)
        assert error_db(found.amplitude, truth) < error_db(linear.amplitude, truth) - 6


def test_a_gridded_or_filled_property_is_better_than_linear():
    x, y = centres(GRID)
    cube = cube_of(smooth, "property").isel(time=[0, 20])
    truth, live = cube.amplitude.values, holed(cube).trace_mask.values
    lines = np.zeros_like(live)
    lines[::6] = lines[-1] = True
    for known in (live, lines):
        given = cube.assign_coords(trace_mask=(LATERAL, known))
        linear = griddata((x[known], y[known]), truth[known], (x, y))
        for found in (given.seismic.fill(**SETTINGS), given.seismic.regularize(GRID, **SETTINGS)):
            found = found.amplitude.values + 0 * linear
            assert error_db(found, truth) < error_db(linear, truth) - 3


def test_coarser_classes_take_the_majority():
    cube = cube_of(lambda x, y, t: 2 + 0 * x, "class")
    cube.amplitude[::4, ::4] = cube.amplitude[..., ::4] = 7
    coarse = replace(GRID, spacing=(100, 50), shape=(11, 15))
    assert (cube.seismic.regrid(coarse).amplitude[..., 1] == 2).all()
    assert (cube.seismic.regrid(coarse, kernel="nearest").amplitude == 7).all()
    assert (cube.seismic.resample(16).amplitude[1, 1] == 2).all()
    assert (cube.seismic.time_to_depth(2000, interval=16).amplitude[1, 1] == 2).all()
    for gridded in (cube.seismic.bin(coarse), cube.seismic.regularize(coarse)):
        assert (gridded.amplitude[..., 1] == 2).all()


def test_scattered_classes_go_to_the_nearest_bins():
    random = np.random.default_rng(2)
    x, y = GRID.to_map(random.uniform(0, 43, 60), random.uniform(0, 60, 60))
    labels = random.integers(0, 5, 60)
    wells = xr.Dataset(
        {"z": ("point", labels, {"quantity": "class"})},
        {"cdp_x": ("point", x), "cdp_y": ("point", y)},
    )
    nearest = KDTree(np.c_[x, y]).query(np.stack(centres(GRID), -1))[1]
    np.testing.assert_array_equal(wells.seismic.regularize(GRID, max_gap=np.inf).z, labels[nearest])


def test_weights_count_in_the_vote_of_a_bin():
    points = xr.Dataset(
        {"z": ("point", [3, 3, 8], {"quantity": "class"})},
        {"cdp_x": ("point", [1.0, 2, 3]), "cdp_y": ("point", [1.0, -2, 3])},
    )
    grid = BinGrid((0, 0), 0, (10, 10), (1, 1))
    assert points.seismic.bin(grid).z.item() == 3
    assert points.seismic.bin(grid, weights=[1, 1, 3]).z.item() == 8


def test_merged_surveys_share_one_quantity():
    stated, plain = cube_of(facies, "class"), make_cube(truth=facies)
    merged = regrid.merge([plain.isel(inline=slice(30)), stated], TURNED)
    assert set(np.unique(merged.amplitude.fillna(1))) == {1, 4, 9}
    with pytest.raises(InputError, match="class in survey 1, and angle in survey 2"):
        regrid.merge([stated, cube_of(facies, "angle")])


@pytest.mark.parametrize("quantity", ["class", "angle", "property"])
def test_steps_on_waves_refuse_other_quantities(quantity):
    cube = cube_of(facies, quantity)
    gathers = cube.isel(inline=[0]).expand_dims(offset=[50, 100, 150, 200], axis=2)
    for step in (
        lambda: cube.seismic.stolt(2000),
        lambda: gathers.seismic.radial(2000),
        lambda: gathers.seismic.remove_ground_roll(2000),
        lambda: regrid.merge([cube, cube], match=True),
    ):
        with pytest.raises(InputError, match="works on amplitudes, and 'amplitude' holds"):
            step()


@pytest.mark.parametrize("suffix", [None, "sgy", "zarr"])
def test_unstated_classes_get_a_warning(tmp_path, suffix, no_compute):
    cube = make_cube(truth=facies)
    if suffix:
        regrid.save(cube, tmp_path / f"facies.{suffix}")
        cube = regrid.open_cube(tmp_path / f"facies.{suffix}")
    with no_compute(), pytest.warns(RegridWarning, match="looks like classes, with 3"):
        cube.seismic.regrid(TURNED)
    cube.seismic.regrid(TURNED, kernel="nearest")
    cube.amplitude.attrs["quantity"] = "amplitude"
    cube.seismic.regrid(TURNED)


@pytest.mark.parametrize(
    "truth",
    [
        lambda *place: np.round(80 * smooth(*place)),
        lambda *place: np.round(128 + 80 * smooth(*place)),
        lambda *place: np.round(3 * smooth(*place)),
        lambda *place: np.sign(smooth(*place)),
        lambda *place: np.round(1500 + 2 * smooth(*place)),
        lambda x, y, t: 3 + 0 * x,
    ],
)
def test_whole_amplitudes_and_constants_get_no_warning(truth):
    cube = make_cube(truth=truth, dtype=np.int16).assign(
        fold=make_cube(truth=facies).amplitude[..., 0]
    )
    assert cube.seismic.regrid(TURNED).amplitude.count()
