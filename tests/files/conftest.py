import numpy as np
import pytest

from regrid.dataset.absent import with_zeros
from tests.cubes import make_cube


@pytest.fixture
def survey():
    """Noisy data with a ragged outline, a dead trace and a mute that deepens."""
    cube = make_cube(time=100 + 4.0 * np.arange(150))
    i, j, k = np.indices(cube.amplitude.shape)
    cube.amplitude.data += np.random.default_rng(0).normal(0, 0.1, i.shape).astype("f4")
    cube.amplitude.data[k < 2 * i] = 0
    cube.amplitude.data[(i + j < 9) | ((i == 20) & (j == 30))] = np.nan
    cube.cdp_x.attrs["units"] = cube.cdp_y.attrs["units"] = "ft"
    return with_zeros(cube, "absent").assign_attrs(crs="EPSG:2277")
