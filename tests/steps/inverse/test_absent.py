"""Padding, mutes and infinities in select, bin, regularize and fill."""

import dask
import numpy as np
import pytest
import xarray as xr

from regrid import synthetic
from regrid.dataset import absent
from regrid.errors import InputError, RegridWarning
from regrid.geometry.bingrid import BinGrid
from regrid.numerics.liveness import is_muted

GRID = BinGrid((620200.0, 6074300.0), 32.0, (15.0, 12.5), (20, 26), first=(101, 301))
TIME = 160 + 4.0 * np.arange(24)
I, J, T = np.ogrid[:20, :26, :24]  # noqa: E741
MUTE = np.broadcast_to((T < 2 + J // 3) | (T > 22 - I // 8), (20, 26, 24))
HOLES = (J % 9 == 4) & (I >= 0)
OUTSIDE = I + J < 5
DEAD = (HOLES | OUTSIDE)[..., 0]


def truth():
    cube = synthetic.cube(GRID, TIME).drop_vars("trace_mask", errors="ignore")
    return cube.assign(amplitude=cube.amplitude + 3)


def as_exported(data, zero, lazy=False):
    """The data with zeros, as a SEG-Y file that holds them opens."""
    values = np.where(zero, 0, data.amplitude.values)
    dims, (first, last) = data.amplitude.dims[:-1], absent.live_range(values)
    live = (first <= last).any(axis=tuple(range(2, first.ndim)))
    data = data.assign(amplitude=data.amplitude.copy(data=values)).assign_coords(
        absent.mute_coords(dims, "time", first, last, values.shape[-1])
    )
    if lazy:
        data["amplitude"] = data.amplitude.variable.chunk(time=8)
    return absent.with_known_mask(data, live)


def prestack(lazy=False):
    """Three traces near each bin's centre, whose mute deepens with offset, and their truth."""
    random = np.random.default_rng(0)
    index = np.repeat(np.argwhere(np.ones(GRID.shape)), 3, axis=0)
    x, y = GRID.to_map(*(index + random.uniform(-0.45, 0.45, index.shape)).T)
    offset = np.tile([200.0, 600.0, 1000.0], len(x) // 3)
    values = (synthetic.amplitude(x[:, None], y[:, None], TIME) + 3).astype(np.float32)
    headers = {"cdp_x": x, "cdp_y": y, "offset": offset}
    coords = {name: ("trace", header) for name, header in headers.items()} | {"time": TIME}
    whole = xr.Dataset({"amplitude": (("trace", "time"), values)}, coords)
    padding = random.random((len(x), 1)) < 0.03
    zero = (np.arange(24) < offset[:, None] / 100 + index[:, 1:] // 13) | padding & (
        offset[:, None] > 200
    )
    return as_exported(whole, zero, lazy), whole, zero


def assert_consistent(result):
    """The mask tells where there are numbers, and the mute coordinates cover every zero."""
    result = result.compute()
    values = result.amplitude.values
    assert np.array_equal(result.trace_mask, absent.live_traces(values))
    assert np.array_equal(is_muted(absent.marked(result).amplitude.values), values == 0)
    assert not is_muted(values).any()


def error(values, expected):
    return np.sqrt(np.mean((values - expected) ** 2))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("regularizer", ["tension", "kriging", "dip", "planewave"])
def test_fill_restores_padded_holes_up_to_the_mute(regularizer, lazy):
    whole = truth()
    cube = as_exported(whole, MUTE | HOLES | OUTSIDE, lazy)
    result = cube.seismic.fill(regularizer=regularizer).compute()
    assert_consistent(result)
    values, restored = result.amplitude.values, HOLES & ~OUTSIDE & (I > 2)
    assert np.array_equal(values[~DEAD], cube.amplitude.values[~DEAD])
    assert np.isnan(values[OUTSIDE[..., 0]]).all()
    assert np.array_equal((values == 0) & restored, MUTE & restored)
    plain = whole.where(xr.DataArray(~DEAD, dims=("inline", "crossline")))
    plain = plain.seismic.fill(regularizer=regularizer).amplitude.values
    live, expected = restored & ~MUTE, whole.amplitude.values
    assert error(values[live], expected[live]) < 2 * error(plain[live], expected[live]) + 0.003


@pytest.mark.parametrize("blank", [np.nan, np.inf])
def test_fill_takes_blank_traces_for_dead_and_keeps_a_blank_mute(blank):
    whole = truth()
    holed = whole.copy(data={"amplitude": np.where(MUTE | HOLES, blank, whole.amplitude)})
    values = holed.seismic.fill(regularizer="tension").amplitude.values
    assert np.array_equal(~np.isfinite(values), MUTE)
    assert error(values[~MUTE], whole.amplitude.values[~MUTE]) < 0.02


@pytest.mark.parametrize("lazy", [False, True])
def test_traces_wholly_inside_their_mute_are_no_holes(lazy):
    cube = as_exported(truth(), MUTE | HOLES, lazy).isel(time=slice(2, 7))
    for result in (cube.seismic.fill(epsilon=0.03), cube.seismic.regularize(GRID, epsilon=0.03)):
        assert_consistent(result)
        assert np.array_equal(result.amplitude == 0, MUTE[..., 2:7])
    binned = cube.seismic.bin(GRID)
    assert_consistent(binned)
    assert np.array_equal(binned.fold, ~HOLES[..., 0])


@pytest.mark.parametrize("lazy", [False, True])
def test_one_time_slice_keeps_its_mute(lazy):
    cube = as_exported(truth(), MUTE | HOLES, lazy).isel(time=5)
    for result in (cube.seismic.fill(epsilon=0.03), cube.seismic.regularize(GRID, epsilon=0.03)):
        assert_consistent(result)
        assert np.array_equal(result.amplitude == 0, MUTE[..., 5])


@pytest.mark.parametrize("lazy", [False, True])
def test_each_offset_of_gathers_has_its_own_mutes_and_dead_traces(lazy):
    whole = truth().isel(time=slice(12))
    whole["amplitude"] = whole.amplitude.expand_dims(offset=[100.0, 900.0], axis=2)
    mutes = np.stack([np.broadcast_to(T < 1, MUTE.shape), MUTE], axis=2)[..., :12]
    dead = np.stack([J == 16, J == 4], axis=2)
    gathers = as_exported(whole, mutes | dead, lazy)
    for step in (gathers.seismic.fill, lambda **o: gathers.seismic.regularize(GRID, **o)):
        result = step(epsilon=0.03).compute()
        assert_consistent(result)
        assert np.array_equal(result.amplitude == 0, mutes)
        assert error(result.amplitude.values[~mutes], whole.amplitude.values[~mutes]) < 0.02
    binned = gathers.seismic.bin(GRID)
    assert_consistent(binned)
    assert np.array_equal(binned.amplitude.isnull(), np.broadcast_to(dead, mutes.shape))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_is_the_mean_of_the_samples_that_are_not_muted(lazy):
    traces, whole, zero = prestack(lazy)
    result = traces.seismic.bin(GRID)
    assert_consistent(result)
    folded = np.ma.array(whole.amplitude.values, mask=zero).reshape(*GRID.shape, 3, -1)
    np.testing.assert_allclose(result.amplitude, folded.mean(axis=2).filled(0), rtol=1e-5)
    assert np.array_equal(result.fold, (~folded.mask.all(axis=3)).sum(axis=2))
    assert np.array_equal(result.first_live, 2 + np.broadcast_to(J[..., 0] // 13, GRID.shape))


@pytest.mark.parametrize(
    ("lazy", "options"),
    [
        (False, {}),
        (True, {"epsilon": 0.03}),
        (True, {"epsilon": 0.03, "robust": True}),
        (False, {"regularizer": "dip"}),
        (False, {"regularizer": "planewave"}),
    ],
)
def test_mutes_do_not_dilute_a_fit(lazy, options):
    result = prestack(lazy)[0].seismic.regularize(GRID, **options).compute()
    assert_consistent(result)
    mute = np.broadcast_to(T < 2 + J // 13, MUTE.shape)
    assert np.array_equal(result.amplitude == 0, mute)
    assert error(result.amplitude.values[~mute], truth().amplitude.values[~mute]) < 0.02


@pytest.mark.parametrize("lazy", [False, True])
def test_each_offset_class_has_its_own_mute(lazy):
    traces = prestack(lazy)[0].seismic.select(offset=(0, 700))
    assert absent.mask_is_known(traces) == lazy
    classes = {"offsets": [0, 400, 800, 1200]}
    fitted = traces.seismic.regularize(GRID, epsilon=0.03, **classes)
    for result in (fitted, traces.seismic.bin(GRID, **classes)):
        assert_consistent(result)
        assert absent.mask_is_known(result) == lazy
        assert list(result.first_live[3, 3, :2].values) == [2, 6]
        assert result.amplitude[:, :, 2].isnull().all()


def test_robust_fill_ignores_a_wild_trace_and_no_muted_one():
    whole = truth()
    wild = whole.copy(deep=True)
    wild.amplitude[10, 12] += np.random.default_rng(0).normal(0, 5, 24).astype(np.float32)
    values = as_exported(wild, MUTE | HOLES).seismic.fill(epsilon=0.03, robust=True).amplitude
    live = HOLES & ~MUTE
    assert error(values.values[live], whole.amplitude.values[live]) < 0.04


def test_the_search_looks_below_a_deep_mute():
    whole = synthetic.cube(GRID, 4.0 * np.arange(-180, 60))
    cube = as_exported(whole, (np.arange(240) < 205 + J // 9) | HOLES)
    assert cube.seismic.fill().attrs["fill"]["withheld_snr"] > 15


@pytest.mark.parametrize("step", ["bin", "regularize", "fill"])
def test_tiles_and_slabs_agree_and_one_slice_reads_only_its_slab(step):
    whole, read = truth().isel(time=np.arange(96) % 24).assign_coords(time=4.0 * np.arange(96)), []
    cube = as_exported(whole, (np.arange(96) < 30 + J // 3) | HOLES | OUTSIDE)

    def noted(block, block_id=None):
        read.append(block_id[2])
        return block

    samples = cube.amplitude.chunk(time=32).data.map_blocks(noted, meta=np.empty((0, 0, 0), "f4"))
    lazy = absent.with_known_mask(cube.copy(data={"amplitude": samples}))
    options = {"bin": {"grid": GRID}, "regularize": {"grid": GRID, "epsilon": 0.1}}.get(
        step, {"epsilon": 0.1}
    )
    with dask.config.set({"regrid.task-memory": "200kB"}):
        result = getattr(lazy.seismic, step)(**options)
    assert not read
    assert absent.mask_is_known(result)
    result.amplitude.isel(time=0).compute(scheduler="synchronous")
    assert max(read) < 2
    assert_consistent(result)
    expected = getattr(cube.seismic, step)(**options).amplitude
    np.testing.assert_allclose(result.amplitude, expected, atol=0.01)


@pytest.mark.parametrize("regularizer", ["gradient", "tension", "laplacian", "kriging", "dip"])
@pytest.mark.parametrize("degree", [1, 3, 5])
def test_a_tiny_epsilon_gives_the_fit_through_the_traces(regularizer, degree):
    whole = truth().isel(time=slice(8))
    holed, options = whole.where(whole.crossline % 9 > 0), {"degree": degree}
    errors = [
        error(
            holed.seismic.fill(
                regularizer=regularizer, epsilon=epsilon, **options
            ).amplitude.values,
            whole.amplitude.values,
        )
        for epsilon in (0.01, 1e-4, 1e-200)
    ]
    assert max(errors) < 1.1 * errors[0]


def test_regularize_takes_a_tiny_epsilon_and_a_huge_one_is_refused():
    whole = truth().isel(time=slice(4))
    result = whole.seismic.regularize(GRID, epsilon=1e-200)
    np.testing.assert_allclose(result.amplitude, whole.amplitude, atol=1e-4)
    for step in (whole.seismic.fill, lambda **o: whole.seismic.regularize(GRID, **o)):
        with pytest.raises(InputError, match="no say"):
            step(epsilon=1e200)


def test_a_result_on_the_grid_of_a_cube_can_be_subtracted_from_it():
    cube = truth()
    cube = cube.assign_coords(cdp_x=cube.cdp_x.round(2), cdp_y=cube.cdp_y.round(2))
    for result in (cube.seismic.bin(cube), cube.seismic.regularize(cube, epsilon=0.1)):
        assert {"cdp_x", "cdp_y"} <= set((result.amplitude - cube.amplitude).coords)


def test_a_variable_that_cannot_be_gridded_is_named():
    traces = prestack()[1]
    named = traces.assign_coords(vessel=("trace", np.full(traces.sizes["trace"], "north")))
    with pytest.warns(RegridWarning, match="leaves out vessel"):
        assert named.seismic.bin(GRID).attrs["bin"]["not_gridded"] == "vessel"


@pytest.mark.parametrize(
    ("step", "options", "hint"),
    [
        ("select", {"offset": (0.1, np.inf)}, "km"),
        ("select", {"azimuth": (0, 1.57)}, "radians"),
        ("bin", {"grid": GRID, "offsets": 0.9}, "km"),
        ("regularize", {"grid": GRID, "epsilon": 0.1, "max_gap": 0.1}, "km"),
    ],
)
def test_a_slip_of_units_is_named(step, options, hint):
    traces = prestack()[1].isel(trace=slice(0, 90, 3), time=slice(2))
    traces = traces.assign_coords(azimuth=0 * traces.offset, offset=5 * traces.offset)
    with pytest.warns(RegridWarning, match=hint):
        getattr(traces.seismic, step)(**options)


def test_offsets_in_km_that_select_nothing_are_named():
    with pytest.raises(InputError, match=r"If 0\.7 is in km|that is 700"):
        prestack()[1].seismic.select(offset=(0, 0.7))


def test_a_gap_in_km_is_named():
    with pytest.warns(RegridWarning, match="km"):
        truth().seismic.fill(epsilon=0.1, max_gap=0.2)
