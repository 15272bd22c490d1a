import numpy as np
import pytest

from regrid.numerics.forward.extension import extend, pad


def grown(values, layers):
    """The rule of the module, one whole layer at a time."""
    for layer in range(layers):
        share, wide = max(0.7 * (1 - layer / 3), 0), np.pad(values, 2, constant_values=np.nan)
        total = weight = 0
        for axis in (0, 1):
            far, one, two, beyond = (
                np.roll(wide, k, axis)[2:-2, 2:-2, 2:-2] for k in (2, 1, -1, -2)
            )
            rise, fall = one - far, two - beyond
            bridge = (one + two) / 2 + np.nan_to_num(rise + fall) / 6 * (share > 0)
            single = np.fmin(one, two) + share * np.nan_to_num(np.fmin(rise, fall))
            total += np.where(np.isnan(bridge), np.nan_to_num(single), 16 * bridge)
            weight += np.where(np.isnan(bridge), np.isfinite(single), 16)
        values = np.where(np.isnan(values), total / np.where(weight, weight, np.nan), values)
    return values


@pytest.mark.parametrize("share", [0.05, 0.6, 0.98])
def test_each_lane_grows_by_itself(share):
    random = np.random.default_rng(1)
    values = random.normal(size=(23, 17, 128)).astype(np.float32)
    values[random.random(values.shape) < share] = np.nan
    live = np.packbits(np.isfinite(values), axis=2, bitorder="little").view(np.int64)
    buffer = np.r_[values.ravel(), values[0, 0]]
    extend(buffer, 17, 128, live, 5, clear=False)
    np.testing.assert_allclose(buffer[:-128].reshape(values.shape), grown(values, 5), atol=1e-5)


@pytest.mark.parametrize(
    "held", [np.s_[6:9, 2:8], np.s_[4:5, 5:6], np.s_[0:7, 1:3], np.s_[3:14, 0:12]]
)
def test_padding_follows_the_same_rule(held):
    nodes = np.full((14, 12, 3), np.nan)
    nodes[held] = np.random.default_rng(2).normal(size=nodes[held].shape)
    expected = grown(nodes, 26)
    pad(nodes, *held)
    np.testing.assert_allclose(nodes, expected, atol=1e-12)
