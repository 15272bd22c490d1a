"""Unit slips are named, and arguments that suit the data pass in silence."""

import warnings

import numpy as np
import pytest
import xarray as xr

from regrid import InputError, RegridWarning
from regrid.dataset import units


def axis(step, count, unit=None, first=0.0, dim="time"):
    return xr.Variable(dim, first + step * np.arange(count), {"units": unit} if unit else {})


USUAL, SHORT, LATE = axis(4, 1001), axis(4, 100, "ms"), axis(4, 500, first=1000)
SECONDS, RADAR = axis(0.004, 1001, "s"), axis(1e-7, 512)
DEEP, KILOMETRES = axis(5, 800, "m", dim="depth"), axis(0.005, 800, "km", dim="depth")
RECORDED = np.arange(150.0, 3000, 25)


@pytest.mark.parametrize(
    ("check", "arguments", "slip"),
    [
        (units.check_interval, (0.002, USUAL), "in seconds, give it in ms: 2"),
        (units.check_interval, (2000, USUAL), "in microseconds, give it in ms: 2"),
        (units.check_interval, (2, SECONDS), "in ms, give it in s: 0.002"),
        (units.check_interval, (0.01, DEEP), "in km, give it in m: 10"),
        (units.check_range, (0.1, 0.3, SHORT), "seconds"),
        (units.check_range, (None, 3, USUAL), "seconds"),
        (units.check_range, (0.2, None, USUAL), "seconds"),
        (units.check_range, (1.5, None, LATE), "seconds"),
        (units.check_range, (0, 3000, SECONDS), "in ms"),
        (units.check_range, (1, 2.5, DEEP), "km"),
        (units.check_shift, (-0.012, USUAL), "seconds"),
        (units.check_shift, ([0, 0.004, np.nan, -0.02], USUAL), "seconds"),
        (units.check_shift, ([8, 12, -20], SECONDS), "in ms"),
        (units.check_spacing, (0.025, 12.5, 5000, "m"), "in km, give it in m: 25"),
        (units.check_spacing, (0.025, 12.5, 5000, None), "km for m"),
        (units.check_spacing, (25, 0.0125, 5, "km"), "in m, give it in km: 0.025"),
        (units.check_spacing, (25, 2e-4, 0.1, "degrees"), "in degrees"),
        (units.check_distance, ("taper", 0.4, 25, "m"), "in km, give it in m: 400"),
        (units.check_distance, ("taper", 400, 0.025, "km"), "in m, give it in km: 0.4"),
        (units.check_offsets, ("offset range", (0, 1.5), RECORDED, "m"), "in km"),
        (units.check_offsets, ("offset range", (500, 1500), RECORDED / 1000, "km"), "in m"),
    ],
)
def test_a_slip_is_named(check, arguments, slip):
    with pytest.warns(RegridWarning, match=slip):
        check(*arguments)


@pytest.mark.parametrize(
    ("check", "arguments", "slip"),
    [
        (units.check_range, (1.2, 2.0, LATE), "seconds"),
        (units.check_range, (500, 2000, SECONDS), "in ms"),
        (units.check_range, (5000, 6000, SHORT), "holds none of the data"),
        (units.check_shift, (12, SECONDS), "in ms"),
    ],
)
def test_an_absurd_argument_is_refused(check, arguments, slip):
    with pytest.raises(InputError, match=slip):
        check(*arguments)


@pytest.mark.parametrize("vertical", [USUAL, SHORT, LATE, SECONDS, RADAR, DEEP, KILOMETRES])
def test_sound_vertical_arguments_pass_in_any_unit(vertical):
    low, high, step = float(vertical[0]), float(vertical[-1]), float(vertical[1] - vertical[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for ratio in (1 / 32, 0.1, 0.25, 1, 4, 25):
            units.check_interval(ratio * step, vertical)
        for ratio in (0, 1e-9, 0.025, -0.3, 20):
            units.check_shift(ratio * step, vertical)
        for start, end in [(0, None), (low + step / 2, None), (-step, 2 * high), (high, high)]:
            units.check_range(start, end, vertical)
        units.check_range(low, low + 5 * step, vertical)


@pytest.mark.parametrize(("typical", "unit"), [(25, "m"), (0.05, "m"), (0.025, "km"), (1, None)])
def test_sound_distances_pass_in_any_unit(typical, unit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for ratio in (0.1, 1, 40):
            units.check_spacing(ratio * typical, typical, 200 * typical, unit)
        for ratio in (0, 0.5, 16, 1e9, np.inf):
            units.check_distance("max_gap", ratio * typical, typical, unit)
        for limits in [(0, 4), (10, np.inf), (20, 1e6), (0, np.inf)]:
            units.check_offsets(
                "range", np.multiply(limits, typical), RECORDED / 25 * typical, unit
            )
