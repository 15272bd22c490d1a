import numpy as np
import pytest
import xarray as xr

import regrid
from regrid import InputError, RegridWarning, synthetic
from tests.cubes import centres, error_db
from tests.horizons import GRID, SURFACE_GRID, around, level, picks, surface

CUBE = synthetic.cube(GRID)
X, Y = centres(GRID)
RANDOM = np.random.default_rng(0)
FORMS = {
    "another grid": surface(),
    "its own grid": surface(GRID),
    "transposed": surface().z.T,
    "array": level(X, Y),
    "line numbers": surface(GRID).drop_vars(["cdp_x", "cdp_y"]).isel(inline=slice(None, None, -1)),
    "every trace": picks(X, Y),
    "every third": picks(X[::3, ::3], Y[::3, ::3]),
    "scattered": picks(
        *SURFACE_GRID.to_map(RANDOM.uniform(0, 44, 3000), RANDOM.uniform(0, 39, 3000))
    ),
    "seconds": surface().assign(z=(surface().z / 1000).assign_attrs(units="s")),
    "lazy": surface().chunk(),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_horizon_gives_the_true_values(form, no_compute):
    with no_compute():
        found = synthetic.cube(GRID, lazy=True).seismic.horizon_slice(FORMS[form])
    assert found.amplitude.chunks and found.amplitude.dims == ("inline", "crossline")
    assert found.amplitude.notnull().all() and found.trace_mask.all()
    assert error_db(found.amplitude, around(CUBE, 0)[..., 0]) < -50


@pytest.mark.parametrize(
    ("statistic", "function"),
    [
        ("mean", np.mean),
        ("min", np.min),
        ("max", np.max),
        ("rms", lambda values, axis: np.sqrt(np.mean(values**2, axis))),
    ],
)
def test_a_statistic_in_a_window(statistic, function):
    found = CUBE.seismic.horizon_slice(surface(), window=(-12, 20), statistic=statistic)
    assert error_db(found.amplitude, function(around(CUBE, np.arange(-12, 21, 4)), axis=-1)) < -50


@pytest.mark.parametrize("form", ["another grid", "scattered"])
@pytest.mark.parametrize(
    "data",
    [
        synthetic.marine(GRID, density=0.5),
        CUBE.sel(inline=110),
        CUBE.isel(time=slice(None, None, -1), inline=[9, 2, 30]),
        CUBE.transpose("time", "crossline", "inline"),
    ],
)
def test_any_layout_of_data(data, form):
    found = data.seismic.horizon_slice(FORMS[form])
    assert found.amplitude.notnull().all()
    assert error_db(found.amplitude.transpose(*data.cdp_x.dims), around(data, 0)[..., 0]) < -50


def test_holes_and_dead_traces_are_nan_and_mutes_are_zero(tmp_path):
    cube = CUBE.copy(deep=True)
    cube.amplitude[:5, :, :110] = cube.amplitude[-1, -1] = 0
    regrid.save(cube, tmp_path / "muted.sgy")
    opened, known = regrid.open_cube(tmp_path / "muted.sgy"), np.ones(GRID.shape, bool)
    known[20:24, 10:19] = False
    for horizon in (
        surface(GRID).where(xr.Variable(("inline", "crossline"), known)),
        picks(X[known], Y[known]),
    ):
        found = opened.seismic.horizon_slice(horizon, window=(-8, 8), statistic="rms").compute()
        assert found.amplitude.isnull().sum() == 4 * 9 + 1
        np.testing.assert_array_equal(found.trace_mask, found.amplitude.notnull())
        assert (found.amplitude[:5] == 0).all() and (found.amplitude[5:20] > 0).all()
    edge = opened.seismic.horizon_slice(436, window=(-8, 8)).amplitude[:5]
    np.testing.assert_allclose(edge, cube.amplitude[:5, :, 110:112].mean("time"), atol=1e-6)


def test_only_the_samples_near_the_horizon_are_computed():
    def guard(block, block_info):
        assert block_info[0]["array-location"][2][0] >= 32
        return block

    lazy = CUBE.amplitude.chunk(time=32).data.map_blocks(guard, meta=np.empty((0, 0, 0), "f4"))
    found = CUBE.assign(amplitude=(CUBE.amplitude.dims, lazy)).seismic.horizon_slice(surface())
    xr.testing.assert_allclose(found.compute(), CUBE.seismic.horizon_slice(surface()), atol=1e-5)


def test_feet_against_metres_and_elevations():
    deep = CUBE.rename(time="depth").assign_coords(
        depth=("depth", CUBE.time.values, {"units": "m"})
    )
    expected = CUBE.seismic.horizon_slice(surface()).amplitude
    found = deep.seismic.horizon_slice(surface() / 0.3048, horizon_units="ft")
    xr.testing.assert_allclose(found.amplitude, expected, atol=1e-5)
    with pytest.warns(RegridWarning, match="taken for an elevation"):
        xr.testing.assert_allclose(deep.seismic.horizon_slice(-surface()).amplitude, expected)


@pytest.mark.parametrize(
    ("horizon", "options", "message"),
    [
        (surface(units="m"), {}, r"horizon is in depth \(m\), and the data are in time"),
        (surface().rename(z="tvdss"), {}, "horizon is in depth"),
        (surface(units="m/s"), {}, "no unit of time or depth"),
        (surface() / 1000, {}, "give horizon_units='s'"),
        (surface() + 2000, {}, "Check that it is in time"),
        (surface().assign_coords(cdp_x=surface().cdp_x + 1e5), {}, "no value at any live trace"),
        (picks(X + 1e5, Y), {}, "cannot be gridded on the survey"),
        (CUBE, {}, "is no surface"),
        (np.zeros((3, 3)), {}, "one value for each trace"),
        (surface(), {"statistic": "rms"}, "needs a window"),
        (surface(), {"window": (12, -12)}, "top first"),
        (surface(), {"window": 12}, "two ends"),
        (surface(), {"window": (0, 8), "statistic": "RMS"}, "Did you mean 'rms'"),
    ],
)
def test_faults_are_named(horizon, options, message):
    with pytest.raises(InputError, match=message):
        CUBE.seismic.horizon_slice(horizon, **options)


@pytest.mark.parametrize(("quantity", "statistic"), [("class", "rms"), ("angle", "max")])
def test_a_statistic_that_means_nothing_is_refused(quantity, statistic):
    cube = CUBE.assign(amplitude=CUBE.amplitude.assign_attrs(quantity=quantity))
    with pytest.raises(InputError, match=f"have no {statistic}"):
        cube.seismic.horizon_slice(surface(), window=(-8, 8), statistic=statistic)
