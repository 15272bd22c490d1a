import numpy as np
import pytest

import regrid
from regrid import InputError, RegridWarning, synthetic
from tests.cubes import error_db
from tests.horizons import GRID, around, surface

CUBE = synthetic.cube(GRID)


@pytest.mark.parametrize("datum", [None, 351.5])
def test_flattening_and_the_way_back(datum, no_compute):
    with no_compute():
        flat = synthetic.cube(GRID, lazy=True).seismic.flatten(surface(), datum=datum)
        back = flat.seismic.flatten(surface(), inverse=True)
    assert (datum or 0) in flat.time
    assert error_db(flat.amplitude, around(flat, flat.time - (datum or 0))) < -50
    assert (flat.amplitude.count("time") == CUBE.sizes["time"]).all()
    np.testing.assert_array_equal(back.time, CUBE.time)
    assert back.amplitude.notnull().all() and back.attrs == CUBE.attrs
    assert error_db(back.amplitude, CUBE.amplitude) < -50


@pytest.mark.parametrize("suffix", ["sgy", "zarr"])
def test_the_way_back_from_a_file(tmp_path, suffix):
    flat = CUBE.seismic.flatten(surface())
    regrid.save(flat.fillna(0) if suffix == "sgy" else flat, tmp_path / f"flat.{suffix}")
    back = regrid.open_cube(tmp_path / f"flat.{suffix}").seismic.flatten(surface(), inverse=True)
    assert error_db(back.amplitude.sel(time=CUBE.time), CUBE.amplitude) < -50


def test_two_flattenings_are_undone_in_turn():
    other = surface() / 10
    twice = CUBE.seismic.flatten(surface()).seismic.flatten(other)
    back = twice.seismic.flatten(other, inverse=True).seismic.flatten(surface(), inverse=True)
    assert error_db(back.amplitude, CUBE.amplitude) < -50


def test_a_mute_moves_with_its_trace_and_a_hole_is_dead(tmp_path):
    top = surface(GRID)
    muted = (CUBE + 2).where(CUBE.time > top.z - 100, 0)
    regrid.save(muted, tmp_path / "muted.sgy")
    top.z[3, 4] = np.nan
    flat = regrid.open_cube(tmp_path / "muted.sgy").seismic.flatten(top).compute()
    assert flat.trace_mask.sum() == flat.trace_mask.size - 1 and not flat.trace_mask[3, 4]
    assert (flat.amplitude[4:].sel(time=slice(-300, -104)) == 0).all()
    assert (flat.amplitude[4:].sel(time=slice(-96, 100)) > 0.3).all()


def test_a_null_does_not_lengthen_the_axis():
    top = surface(GRID)
    top.z[3, 4] = 999999
    with pytest.warns(RegridWarning, match="At 1 traces the horizon lies far"):
        assert CUBE.seismic.flatten(top).sizes["time"] < 150


def test_a_horizon_beyond_the_record_must_state_its_unit():
    shallow = CUBE.seismic.crop(time=(0, 200))
    with pytest.raises(InputError, match="state its unit"):
        shallow.seismic.flatten(surface())
    assert shallow.seismic.flatten(surface(units="ms")).time.max() < 0
