import numpy as np
import pytest
from scipy import ndimage

from regrid import InputError
from regrid.numerics.inverse.destruction import (
    add_steered_roughness,
    destroy,
    local_slopes,
    tap_polynomials,
)
from regrid.numerics.inverse.volumes import as_volume, local_average


def volumes(count, shape=(5, 4, 40)):
    random = np.random.default_rng(count)
    return [as_volume(random.uniform(-2, 2, shape)) for _ in range(count)]


def plain_destroy(volume, slope, axis):
    padded = np.pad(volume, ((0, 0), (0, 0), (3, 3))).astype(float)
    after, length = np.roll(padded, -1, axis), volume.shape[2]
    total = sum(
        np.polyval(tap[::-1], slope)
        * (after[..., k : k + length] - padded[..., 6 - k :][..., :length])
        for k, tap in enumerate(tap_polynomials())
    )
    np.moveaxis(total, axis, 0)[-1] = 0
    return total


@pytest.mark.parametrize("axis", [0, 1])
def test_destruction_matches_its_formula(axis):
    volume, slope = volumes(2)
    np.testing.assert_allclose(
        destroy(volume, slope, axis), plain_destroy(volume, slope, axis), atol=1e-4
    )


@pytest.mark.parametrize("slope", [-4.5, -1.0, 0.3, 2.5])
def test_a_plane_wave_is_destroyed(slope):
    i, _, t = np.indices((3, 1, 64))
    wave = as_volume(np.cos(0.6 * (t - slope * i)))
    assert np.abs(destroy(wave, np.full_like(wave, slope), 0)[..., 3:-3]).max() < 0.01


@pytest.mark.parametrize("axis", [0, 1])
def test_the_roughness_operator_is_the_bilinear_form_of_its_terms(axis):
    one, two, first, second, weight = volumes(5)
    linked = np.random.default_rng(0).random(one.shape[:2]) < 0.8
    np.moveaxis(linked, axis, 0)[-1] = False
    result = np.zeros_like(one)
    add_steered_roughness(one, (first, second), weight, (0.3, 0.7), linked, axis, result)
    steps = [plain_destroy(volume, first, axis) for volume in (one, two)]
    bends = [plain_destroy(step, second, axis) for step in steps]
    triples = linked & np.roll(linked, -1, axis)
    expected = 0.3 * (weight * steps[0] * steps[1])[linked].sum()
    expected += 0.7 * (weight * bends[0] * bends[1])[triples].sum()
    assert np.vdot(result, two) == pytest.approx(expected, rel=1e-3)


def test_local_averages_match_scipy():
    (volume,) = volumes(1, (7, 9, 50))
    expected = volume
    for axis, taps in enumerate(([1, 0, 2, 0, 1], [1, 0, 2, 0, 3, 0, 2, 0, 1], [1, 0, 2, 0, 1])):
        expected = ndimage.convolve1d(expected, np.divide(taps, sum(taps)), axis, mode="constant")
    np.testing.assert_allclose(local_average(volume.copy(), (2, 3, 2), 2), expected, atol=1e-5)


def test_slopes_are_found_across_empty_bins():
    i, t = np.indices((40, 90))
    delay = 0.4 * i + 0.02 * i**2
    section = np.cos(0.5 * (t - delay)) + np.sin(0.8 * (t - delay))
    section[18:23] = section[[7, 30]] = np.nan
    assert np.abs(local_slopes(section) - (0.4 + 0.04 * i))[4:-4].max() < 0.15


def test_slopes_of_silence_are_zero_and_bad_axes_are_refused():
    assert not local_slopes(np.zeros((4, 5, 20)), axis=1).any()
    with pytest.raises(InputError, match="time last"):
        local_slopes(np.zeros((4, 20)), axis=1)
