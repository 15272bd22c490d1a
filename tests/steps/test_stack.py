from dataclasses import replace

import numpy as np
import pytest

import regrid
from regrid import InputError, synthetic

GRID = replace(synthetic.GRID, shape=(5, 6))


@pytest.fixture
def gathers():
    cube = synthetic.cube(GRID, synthetic.TIME[30:50]).expand_dims(offset=[100, 200, 300], axis=2)
    return cube.assign(amplitude=(cube.amplitude * cube.offset / 100 + 9).astype(np.float32))


@pytest.mark.parametrize("lazy", [False, True])
def test_only_live_samples_count(gathers, lazy):
    values = gathers.amplitude.values
    values[0, 0] = values[1, 1, 2] = values[2, :, 1:, :5] = np.nan
    stacked = (gathers.chunk(offset=2, time=7) if lazy else gathers).seismic.stack()
    assert bool(stacked.amplitude.chunks) == lazy
    np.testing.assert_allclose(stacked.amplitude, gathers.amplitude.mean("offset"), rtol=1e-6)
    np.testing.assert_array_equal(stacked.fold, np.isfinite(values).any(axis=3).sum(axis=2))
    assert stacked.trace_mask.sum() == 29


def test_mutes_do_not_dim_the_stack_and_stay_zero(gathers, tmp_path):
    live = gathers.amplitude.where(gathers.time > 120 + gathers.offset / 10)
    regrid.save(gathers.assign(amplitude=live.fillna(0)), tmp_path / "gathers.sgy")
    stacked = regrid.open_cube(tmp_path / "gathers.sgy").seismic.stack().compute()
    np.testing.assert_allclose(stacked.amplitude, live.mean("offset").fillna(0), rtol=1e-6)
    assert (stacked.first_live == 3).all()


def test_traces_are_stacked_in_bins_and_tiles_add_their_fold():
    traces = synthetic.marine(GRID, [200, 204])
    binned = traces.seismic.bin(GRID)
    np.testing.assert_array_equal(traces.seismic.stack(GRID).amplitude, binned.amplitude)
    tiles = traces.seismic.bin(GRID, offset_vectors={"spacing": (400, 400)})
    np.testing.assert_array_equal(tiles.seismic.stack().fold, binned.fold)


def test_bad_input(gathers):
    with pytest.raises(InputError, match="nothing to stack"):
        gathers.isel(offset=0).seismic.stack()
    with pytest.raises(InputError, match="already in bins"):
        gathers.seismic.stack(GRID)
    with pytest.raises(InputError, match="bins of a grid"):
        synthetic.marine(lazy=True).seismic.stack()
