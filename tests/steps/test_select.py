import numpy as np
import pytest
import xarray as xr

import regrid
from regrid import InputError
from tests.cubes import make_cube

AZIMUTHS = np.array([5.0, 90, 170, 185, 270, 355])
OFFSETS = np.array([100.0, 200, 300, 400, 500, 600])


@pytest.fixture
def traces():
    east, north = OFFSETS * np.sin(np.radians(AZIMUTHS)), OFFSETS * np.cos(np.radians(AZIMUTHS))
    ends = {
        "source_x": 5e5 - east / 2,
        "source_y": 6e6 - north / 2,
        "receiver_x": 5e5 + east / 2,
        "receiver_y": 6e6 + north / 2,
    }
    return xr.Dataset(
        {"amplitude": (("trace", "time"), np.arange(6.0)[:, None] * [1, 1])},
        {name: ("trace", values) for name, values in ends.items()},
    )


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"offset": (150, 450)}, [1, 2, 3]),
        ({"offset": (450, np.inf)}, [4, 5]),
        ({"azimuth": (350, 10)}, [0, 5]),
        ({"azimuth": (-10, 10)}, [0, 5]),
        ({"azimuth": (0, 360)}, [0, 1, 2, 3, 4, 5]),
        ({"azimuth": (0, 10), "reciprocal": True}, [0, 3]),
        ({"azimuth": (80, 280), "offset": (0, 350)}, [1, 2]),
    ],
)
def test_traces_are_selected_by_their_source_and_receiver(traces, options, kept):
    for source in (traces, traces.chunk(trace=4)):
        found = source.seismic.select(**options)
        assert bool(found.amplitude.chunks) == bool(source.amplitude.chunks)
        assert found.amplitude.values[:, 0].tolist() == kept
        np.testing.assert_allclose(found.cdp_x, 5e5)
        np.testing.assert_allclose(found.offset, OFFSETS[kept])


def test_the_sign_of_an_offset_counts_only_if_a_limit_has_one(traces):
    traces = traces.assign_coords(offset=("trace", [-200, -100, 0, 100, 200, 300]))
    assert traces.seismic.select(offset=(100, 100)).offset.values.tolist() == [-100, 100]
    assert traces.seismic.select(offset=(-200, 0)).offset.values.tolist() == [-200, -100, 0]


def test_traces_are_binned_at_their_midpoints(traces):
    cube = traces.seismic.bin({"spacing": [25, 25]})
    assert set(cube.data_vars) == {"amplitude", "fold"}
    assert (cube.fold.item(), cube.cdp_y.item()) == (6, pytest.approx(6e6))


def test_bad_selections_are_refused(traces):
    for data, options, message in [
        (traces, {}, "nothing to select by"),
        (traces, {"offset": (700, 800)}, "offsets from 100 to 600"),
        (traces, {"offset": (300, 100)}, "least first"),
        (traces, {"offset": 300}, "two limits"),
        (traces.drop_vars("source_x"), {"azimuth": (0, 90)}, "no azimuth"),
        (make_cube(), {"offset": (0, 1)}, "open_traces"),
    ]:
        with pytest.raises(InputError, match=message):
            data.seismic.select(**options)


def test_field_shots_are_sorted_into_offset_classes(field_data):
    shots = regrid.open_traces(field_data / "field" / "viking_small.segy")
    near = shots.seismic.select(offset=(0, 1000))
    cube = near.seismic.bin({"spacing": [12.5, 12.5]}, offsets=250).compute()
    assert cube.fold.sum() == (abs(shots.offset) <= 1000).sum()
    stack = (cube.amplitude.fillna(0) * cube.fold).sum(["inline", "crossline", "offset"])
    np.testing.assert_allclose(stack, near.amplitude.sum("trace"), atol=1e-4 * abs(stack).max())
