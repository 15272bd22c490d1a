import numpy as np
import pytest

from benchmarks.measuring import snr
from regrid.numerics.inverse.aliases import thinning_of, unaliased


def steep_planes(shape):
    i, j, t = np.indices((*shape, 64))
    delays = [(t - 32 - p * (i - i.mean()) - q * (j - j.mean())) for p, q in ((1, 0.7), (-0.4, -1))]
    return sum((1 - 2 * (0.4 * d) ** 2) * np.exp(-((0.4 * d) ** 2)) for d in delays) + 5.0


@pytest.mark.parametrize(
    ("shape", "periods", "starts"),
    [((44, 45), (2, 2), (1, 0)), ((44, 45), (1, 3), (0, 2)), ((1, 45), (1, 2), (0, 1))],
)
def test_a_rough_estimate_is_improved_and_recorded_traces_stay(shape, periods, starts):
    truth, recorded = steep_planes(shape), np.zeros(shape, bool)
    recorded[starts[0] :: periods[0], starts[1] :: periods[1]] = True
    rough = np.where(recorded[..., None], truth, 5 + 0.6 * (truth - 5))
    rough[:, 0] = np.nan
    found = unaliased(rough, recorded, 16, (3, 5))
    np.testing.assert_array_equal(found[recorded], rough[recorded])
    np.testing.assert_array_equal(np.isnan(found), np.isnan(rough))
    inner = (slice(10, -10) if shape[0] > 1 else slice(None), slice(10, -10))
    before, after = (snr(one[inner] - 5, truth[inner] - 5) for one in (rough, found))
    assert after > before + 8


def test_irregular_traces_and_constants_are_left_alone():
    cube, recorded = steep_planes((20, 20)), np.random.default_rng(0).random((20, 20)) < 0.5
    np.testing.assert_array_equal(unaliased(cube, recorded, 16, (0, 0)), cube)
    lines = np.indices((20, 20))[1] % 2 == 0
    np.testing.assert_array_equal(unaliased(np.ones_like(cube), lines, 16, (0, 0)), 1)


def test_only_regular_patterns_count_as_thinning():
    live = np.zeros((20, 31), bool)
    live[:, 1::3] = live[:, -1] = True
    assert thinning_of(live) == ((1, 3), (0, 1))
    assert thinning_of(np.random.default_rng(0).random((20, 31)) < 0.3) is None
