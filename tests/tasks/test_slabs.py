import numpy as np
import pytest
from scipy import ndimage

from regrid.tasks.slabs import map_slabs
from regrid.tasks.sources import lazy_array, source_of

VALUES = np.random.default_rng(0).normal(size=(9, 7, 120))
EXPECTED = ndimage.uniform_filter1d(VALUES, 5) * np.arange(120)


def smoothed(block, window, keep):
    return (ndimage.uniform_filter1d(block, 5) * np.arange(120)[window[-1]])[..., keep]


@pytest.mark.parametrize("part", [np.s_[:], np.s_[3, 1:6:2, 50:], np.s_[::-2, :, 41]])
def test_slabs_do_not_show_in_memory_in_chunks_or_from_a_file(part):
    class File:
        shape, ndim, dtype, __getitem__ = VALUES.shape, 3, VALUES.dtype, VALUES.__getitem__

    file = lazy_array(File(), (4, 7, 40), "slabs")
    for array in (VALUES, file, file + 0):
        np.testing.assert_allclose(map_slabs(smoothed, array, 2)[part], EXPECTED[part], atol=1e-9)
    direct = source_of(map_slabs(smoothed, file, 2))
    np.testing.assert_allclose(direct[part], EXPECTED[part], atol=1e-9)
