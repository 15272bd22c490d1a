from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

from benchmarks.measuring import snr
from regrid import BinGrid, InputError, RegridWarning, synthetic

GRID = BinGrid((431200.0, 5811500.0), 30.0, (15.0, 12.5), (48, 60), skew=8)
TIME = 1000 + 4.0 * np.arange(160)
INNER = np.s_[16:-16, 20:-20, 15:-15]


@pytest.fixture(scope="module")
def section():
    return synthetic.land_cube((350, 350), GRID, TIME, lazy=True)


def test_a_turn_by_a_right_angle(section):
    section = section.compute()
    turned = section.seismic.amo(to=(350, -350))
    truth = synthetic.land_cube((350, -350), GRID, TIME).amplitude[INNER]
    assert snr(section.amplitude[INNER], truth) < 17
    assert snr(turned.amplitude[INNER], truth) > 26
    assert (float(turned.offset), float(turned.azimuth)) == pytest.approx((494.975, 135))


def test_tiles_agree_with_the_whole():
    section = synthetic.land_cube((150, 0), GRID, TIME[40:90])
    whole = section.seismic.amo((0, 150))
    section = section.chunk()
    with dask.config.set({"regrid.task-memory": "1MB"}):
        tiled = section.drop_vars(["offset", "azimuth"]).seismic.amo((0, 150), given=(-150, 0))
    assert tiled.amplitude.data.npartitions > 1
    assert snr(tiled.amplitude, whole.amplitude) > 40


def test_each_vector_moves_by_itself_and_absent_samples_stay():
    grid, time = replace(GRID, shape=(10, 12)), TIME[60:100]
    cubes = [synthetic.land_cube(vector, grid, time) for vector in [(200, 0), (0, 300)]]
    cubes[1].amplitude[3, 4] = cubes[1].amplitude[5, 5, :6] = np.nan
    both = xr.concat(cubes, "offset_vector", data_vars="all", coords=["offset", "azimuth"])
    moved = both.seismic.amo((0, 0)).amplitude.isel(offset_vector=1)
    np.testing.assert_allclose(moved, cubes[1].seismic.amo((0, 0)).amplitude, atol=1e-5)
    np.testing.assert_array_equal(moved.isnull(), cubes[1].amplitude.isnull())


def test_bad_input(section):
    with pytest.raises(InputError, match="given="):
        section.drop_vars("azimuth").seismic.amo((0, 0))
    with pytest.raises(InputError, match="Give an offset vector"):
        section.seismic.amo(900)
    with pytest.raises(InputError, match="needs a cube"):
        synthetic.marine(lazy=True).seismic.amo((0, 0))
    with pytest.raises(InputError, match="points off it"):
        section.isel(inline=[3]).seismic.amo((0, 0))
    with pytest.warns(RegridWarning, match="not km"):
        section.seismic.amo((0, 0.5), given=(0.5, 0))
