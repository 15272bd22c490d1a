import dask
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from regrid.tasks.budget import SETTING
from regrid.tasks.maps import map_whole_traces
from regrid.tasks.tiling import Cost, map_tiles

VALUES = np.random.default_rng(1).normal(size=(50, 70, 100)).astype(np.float32)


def smoothed(window, core):
    assert window.nbytes * 2 <= 400_000, "the window exceeds the budget at its stated cost"
    return ndimage.uniform_filter(window, (5, 3, 7))[core]


@pytest.mark.parametrize(
    "array", [VALUES, da.from_array(VALUES, (13, 70, 40))], ids=["numpy", "dask"]
)
def test_a_halo_a_cost_and_a_function_make_a_step(array):
    with dask.config.set({SETTING: 400_000}):
        result = map_tiles(smoothed, [array], (2, 1, 3), Cost(0, 8, samples=38), label="smooth")
    assert isinstance(result, type(array))
    np.testing.assert_allclose(result, ndimage.uniform_filter(VALUES, (5, 3, 7)), atol=1e-5)


@pytest.mark.parametrize(
    "array", [VALUES, da.from_array(VALUES, (13, 70, 40))], ids=["numpy", "dask"]
)
def test_a_function_of_traces_sees_them_whole(array):
    gains = np.arange(50.0)[:, None]
    result = map_whole_traces(
        lambda x, gain: x.cumsum(1)[:, -2:] * gain[:, None], array, 2, [gains]
    )
    np.testing.assert_allclose(result, VALUES.cumsum(2)[..., -2:] * gains[..., None], atol=1e-2)
