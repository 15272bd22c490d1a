import json
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

import regrid
from regrid import BinGrid, InputError, RegridWarning
from regrid.tasks.compute import planning_only
from tests.cubes import GRID, centres, error_db, make_cube
from tests.scatters import TIME, make_points, make_traces, random_indices

INDICES = random_indices(5000)
INNER = (slice(3, -3), slice(3, -3))


def regularize(data, grid=GRID, **settings):
    return data.seismic.regularize(grid, **({"regularizer": "tension"} | settings))


def horizon(x, y):
    x, y = x - 620000, y - 6074000
    return 3000 + 0.2 * x - 0.1 * y + 30 * np.sin(x / 170) * np.cos(y / 140)


@pytest.fixture
def traces():
    return make_traces(INDICES)


@pytest.fixture(scope="module")
def truth():
    return make_cube(time=TIME)


def test_result_is_a_cube_that_describes_itself(traces, truth):
    traces.attrs["survey"] = "north"
    traces.amplitude.attrs["units"] = "Pa"
    before = traces.copy(deep=True)
    cube = regularize(traces)
    xr.testing.assert_identical(traces, before)
    assert isinstance(cube.amplitude.data, np.ndarray)
    assert cube.amplitude.dims == ("inline", "crossline", "time")
    assert cube.amplitude.dtype == np.float32
    assert cube.trace_mask.all()
    assert (cube.attrs["survey"], cube.amplitude.attrs["units"]) == ("north", "Pa")
    assert json.loads(json.dumps(cube.attrs["regularize"]))["epsilon"] == 0.03
    np.testing.assert_allclose(cube.seismic.grid.corners, GRID.corners)
    assert error_db(cube.amplitude[INNER], truth.amplitude[INNER]) < -50


def test_accuracy_rises_from_binning_through_the_degrees(traces, truth):
    cubes = [traces.seismic.bin(GRID), *(regularize(traces, degree=n) for n in (1, 3, 5))]
    binned, linear, cubic, quintic = (
        error_db(cube.amplitude[INNER], truth.amplitude[INNER]) for cube in cubes
    )
    assert binned > linear + 5 > cubic + 15
    assert quintic < cubic + 0.5


def test_standard_case_reaches_38_db():
    grid = BinGrid((5e5, 6e6), 25.0, (25.0, 25.0), (100, 120))
    rng = np.random.default_rng(0)
    wavenumbers = rng.uniform(-1.2, 1.2, (2, 6))

    def from_gap(at):
        return np.abs((at[:, 1] + 4 * np.sin(at[:, 0] / 40)) % 50 - 25)

    def waves(x, y, t):
        at = np.stack(grid.to_index(x, y), axis=-1)
        return np.cos(at @ wavenumbers + t[:, None] * np.arange(6)).sum(axis=-1)

    indices = random_indices(24000, grid)
    cube = regularize(make_traces(indices[from_gap(indices) > 2.5], grid, waves), grid)
    assert cube.trace_mask.all()
    scored = (from_gap(np.argwhere(cube.trace_mask.values)) > 4).reshape(grid.shape)[4:-4, 4:-4]
    found, expected = (c.amplitude.values[4:-4, 4:-4] for c in (cube, make_cube(grid, waves, TIME)))
    assert error_db(found[scored], expected[scored]) < -38


@pytest.mark.parametrize(("name", "tension"), [("gradient", 1), ("laplacian", 0)])
def test_named_regularizers_are_the_ends_of_tension(traces, name, tension):
    named, mixed = regularize(traces, regularizer=name), regularize(traces, tension=tension)
    xr.testing.assert_equal(named, mixed)


@pytest.mark.parametrize("settings", [{}, {"epsilon": 1e-4}, {"degree": 5}, {"tension": 1}])
def test_single_precision_agrees_with_double(settings):
    traces = make_traces(INDICES[:2000]) + np.float32(100)
    single, double = (regularize(t, **settings).amplitude for t in (traces, traces.astype(float)))
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, atol=2e-4)


def test_a_repeated_trace_counts_as_a_weight(traces):
    traces.amplitude.values += np.random.default_rng(1).standard_normal(traces.amplitude.shape)
    counts = np.arange(5000) % 3
    repeated = regularize(traces.isel(trace=np.repeat(np.arange(5000), counts)), epsilon=0.3)
    for weights in (counts, "count", xr.DataArray(counts, dims="trace")):
        weighted = regularize(traces.assign(count=("trace", counts)), weights=weights, epsilon=0.3)
        np.testing.assert_allclose(weighted.amplitude, repeated.amplitude, atol=1e-3)


@pytest.mark.parametrize("max_gap", [6.0, 70.0, 300.0, np.inf])
def test_bins_beyond_max_gap_stay_dead(max_gap):
    traces = make_traces(INDICES[np.hypot(*(INDICES - (10, 20)).T) < 14])
    cube = regularize(traces, max_gap=max_gap, tension=0.5)
    tree = KDTree(np.column_stack([traces.cdp_x, traces.cdp_y]))
    near = tree.query(np.stack(centres(GRID), axis=-1))[0] <= max_gap
    np.testing.assert_array_equal(cube.trace_mask, near)
    np.testing.assert_array_equal(np.isfinite(cube.amplitude).all("time"), near)


def test_by_default_gaps_are_filled_and_the_outline_is_kept():
    i = INDICES[:, 0]
    live = regularize(make_traces(INDICES[(np.abs(i - 12) > 4) & (i < 30)])).trace_mask.values
    assert live[:31].all()
    assert not live[32:].any()


def test_by_default_sparse_picks_are_joined():
    bins = np.argwhere(np.ones(GRID.shape))
    points = make_points(bins, horizon)
    points.z.values[bins[:, 0] % 21 > 0] = np.nan
    assert regularize(points).trace_mask.all()


def test_traces_outside_the_grid_help_its_edge(traces):
    window = replace(GRID, origin=tuple(GRID.to_map(10, 12)), shape=(15, 20))
    whole = regularize(traces).amplitude.values[10:25, 12:32]
    assert error_db(regularize(traces, window).amplitude, whole) < -80


def test_dead_traces_are_left_out_however_they_are_marked(traces):
    dead = np.arange(5000) % 4 == 0
    expected = regularize(traces.isel(trace=~dead)).amplitude
    flag = xr.DataArray(~dead, dims="trace")
    wild = traces.where(flag, 1e9)
    for marked in (
        traces.where(flag),
        traces.where(flag).chunk(trace=2000),
        wild.assign_coords(trace_mask=flag),
        wild.assign_coords(trace_mask=flag.chunk()),
        wild.assign_coords(cdp_x=wild.cdp_x.where(flag)),
    ):
        np.testing.assert_allclose(regularize(marked).amplitude, expected, atol=1e-4)


def test_every_variable_is_carried_in_any_order_of_dimensions(traces):
    plain = regularize(traces).amplitude
    data = traces.assign(
        pair=xr.concat([traces.amplitude, -traces.amplitude], "component"),
        analytic=traces.amplitude * (1 + 2j),
        counts=(1000 * traces.amplitude).astype(np.int16),
        water=("trace", horizon(traces.cdp_x.values, traces.cdp_y.values)),
        wavelet=("time", TIME),
        label=("trace", ["a"] * 5000),
    ).assign_coords(offset=("trace", np.ones(5000)), inline=("trace", np.arange(5000)))
    data = data.transpose("time", "component", "trace")
    for source in (data, data.chunk(trace=1700, time=4)):
        with pytest.warns(RegridWarning, match="leaves out label"):
            cube = regularize(source).compute()
        assert set(cube.data_vars) == set(data.data_vars) - {"label"}
        assert cube.attrs["regularize"]["not_gridded"] == "label"
        assert cube.pair.dims == ("inline", "crossline", "component", "time")
        assert (cube.counts.dtype, cube.analytic.dtype) == (np.float32, np.complex64)
        np.testing.assert_allclose(cube.pair[:, :, 1], -plain, atol=1e-4)
        np.testing.assert_allclose(cube.analytic, plain * (1 + 2j), atol=1e-4)
        np.testing.assert_allclose(cube.counts[INNER], 1000 * plain[INNER], atol=10)
        np.testing.assert_allclose(cube.water, horizon(*centres(GRID)), atol=0.5)


def test_a_cube_is_taken_as_its_live_traces():
    cube = make_cube(time=TIME).where(xr.DataArray(np.arange(61) % 3 > 0, dims="crossline"))
    grid = BinGrid(tuple(GRID.to_map(15, 10)), 50.0, (15.0, 15.0), (20, 25))
    for source in (cube, cube.transpose("time", "crossline", "inline").chunk(inline=9, time=1)):
        found = regularize(source, grid).amplitude
        assert error_db(found, make_cube(grid, time=TIME).amplitude) < -40


@pytest.mark.parametrize("regularizer", ["gradient", "laplacian", "tension"])
def test_picks_keep_their_mean_and_trend(regularizer):
    def plane(x, y):
        return 1e6 + 2 * (x - 620000) - (y - 6074000)

    points = make_points(INDICES[:40], plane)
    found = regularize(points, regularizer=regularizer, max_gap=np.inf)
    assert found.z.dims == ("inline", "crossline")
    np.testing.assert_allclose(found.z, plane(*centres(GRID)), atol=1e-5)


def test_degrees_of_longitude_are_shorter_on_the_ground():
    grid = BinGrid((10.0, 60.0), 0.0, (0.001, 0.001), (41, 41))
    points = make_points([[20, 20]], lambda x, y: x, grid)
    points.cdp_x.attrs["units"] = "degrees"
    live = regularize(points, grid, max_gap=0.0052).trace_mask.values
    assert (live[:, 20].sum(), live[20].sum()) == (21, 11)


@pytest.mark.parametrize("lazy", [False, True])
def test_wild_traces_cost_less_than_3_db(truth, lazy):
    rng = np.random.default_rng(2)
    traces = make_traces(INDICES[np.abs(INDICES[:, 1] - 30) > 2])
    clean = error_db(regularize(traces).amplitude, truth.amplitude)
    wild = rng.random(traces.sizes["trace"]) < 0.02
    traces.amplitude.values[wild] += 5 * rng.standard_normal((wild.sum(), len(TIME)))
    assert error_db(regularize(traces).amplitude, truth.amplitude) > clean + 20
    found = regularize(traces.chunk(time=4) if lazy else traces, robust=True)
    assert error_db(found.amplitude, truth.amplitude) < clean + 3


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_mispicks_cost_less_than_3_db(noise):
    rng = np.random.default_rng(3)
    points = make_points(INDICES[:1000], horizon)
    points.z.values += noise * rng.standard_normal(1000)

    def error(**settings):
        return float(np.std(regularize(points, **settings).z - horizon(*centres(GRID))))

    points = points.assign(amplitude=("point", rng.random(1000)))
    clean = error()
    assert error(robust=True) < 1.05 * clean
    points.z.values[:20] += rng.choice([-40, 25, 300], 20)
    points.z.values[0] = -999.25
    assert error(robust=True) < 2**0.5 * clean


def test_a_robust_fit_keeps_the_throw_of_a_fault():
    def faulted(x, y):
        return horizon(x, y) + 25 * (GRID.to_index(x, y)[1] > 30.5)

    points = make_points(INDICES[:2500], faulted)
    plain, robust = (
        np.std(regularize(points, robust=robust).z - faulted(*centres(GRID)))
        for robust in (False, True)
    )
    assert robust < 1.2 * plain


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("degree", [1, 3, 5])
@pytest.mark.parametrize("count", [1, 2, 3, 60])
def test_few_or_collinear_traces_give_a_bounded_result(count, degree, robust):
    traces = make_traces(np.linspace((15, 20), (25, 35), count))
    cube = regularize(traces, degree=degree, robust=robust)
    live = cube.amplitude.values[cube.trace_mask.values]
    assert len(live) > 0
    assert np.abs(live).max() < 3 * np.abs(traces.amplitude).max()


@pytest.mark.parametrize("robust", [False, True])
def test_zero_slices_and_muted_zones_stay_zero(traces, robust):
    traces.amplitude.values[:, :2] = 0
    traces.amplitude.values[INDICES[:, 1] > 25] = 0
    found = regularize(traces, robust=robust).amplitude.values
    assert (found[..., :2] == 0).all()
    assert np.abs(found[:, 40:]).max() < 1e-3
    assert np.abs(found).max() < 5


def test_nan_samples_neither_spread_nor_count_as_zero(traces, truth):
    traces.amplitude.values[np.random.default_rng(4).random((5000, 9)) < 0.01] = np.nan
    traces.amplitude.values[INDICES[:, 0] > 20, 4] = np.nan
    found = regularize(traces).amplitude.values
    assert np.isnan(found[24:, :, 4]).all()
    assert np.isfinite(np.delete(found, 4, axis=2)).all()
    assert error_db(found[3:18, 3:-3], truth.amplitude[3:18, 3:-3]) < -45


def test_a_blow_up_is_reported():
    traces = make_traces([[20, 20], [20.01, 20], [20, 22], [22, 20]])
    traces.amplitude.values[1] += 1
    with pytest.warns(RegridWarning, match="overshoot"):
        regularize(traces, regularizer="laplacian", epsilon=1e-4, max_gap=200)


@pytest.mark.parametrize("settings", [{}, {"regularizer": "tension", "robust": True}])
def test_planning_reads_no_samples(traces, no_compute, settings):
    def refuse(block):
        raise AssertionError("the samples were read")

    samples = da.map_blocks(refuse, traces.amplitude.chunk().data, meta=np.empty((0, 0), "f4"))
    lazy = traces.assign(amplitude=(("trace", "time"), samples))
    lazy = lazy.assign_coords(trace_mask=lazy.amplitude.notnull().any("time"))
    with no_compute(), planning_only():
        cube = lazy.seismic.regularize({"spacing": [20, 20]}, **settings)
    assert cube.amplitude.chunks


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"regularizer": "tensoin"}, "Did you mean 'tension'"),
        ({"degree": 2}, "Give 1, 3 or 5"),
        ({"epsilon": 0}, "positive"),
        ({"epsilon": np.nan}, "positive"),
        ({"tension": 1.5}, "from 0"),
        ({"max_gap": -1}, "positive distance"),
        ({"weights": "wieght"}, "no variable"),
        ({"weights": np.ones(7)}, "one number for each"),
        ({"weights": -np.ones(5000)}, "Trace 0 has the weight -1"),
        ({"weights": np.zeros(5000)}, "None of the 5,000"),
        ({"keep_dips": True}, "Only regularizer='dip'"),
        ({"offsets": 100}, "no offset"),
        ({"grid": replace(GRID, origin=(0, 0))}, "misses the data"),
    ],
)
def test_bad_arguments_are_refused(traces, settings, message):
    with pytest.raises(InputError, match=message):
        regularize(traces, **settings)


def test_unusable_data_are_refused(traces):
    line = make_traces(np.linspace((5, 5), (30, 50), 40))
    for data, settings, message in [
        (traces.drop_vars("cdp_x"), {}, "no cdp_x"),
        (traces.drop_vars("amplitude"), {}, "no numbers"),
        (traces.isel(trace=[]), {}, "None of the 0"),
        (traces * np.nan, {}, "Every value of amplitude is NaN"),
        (line, {"regularizer": "laplacian"}, "one straight line"),
        (make_points(INDICES, horizon), {"regularizer": "dip"}, "Use tension"),
    ]:
        with pytest.raises(InputError, match=message):
            regularize(data, **settings)


def test_field_traces_come_back_on_their_own_grid(field_data):
    path = field_data / "segy" / "f3.sgy"
    cube = regrid.open_cube(path)
    found = regularize(regrid.open_traces(path), cube, epsilon=0.003)
    assert error_db(found.amplitude, cube.amplitude) < -35
