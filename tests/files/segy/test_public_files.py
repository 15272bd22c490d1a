"""Files from other programs, against segyio and against the values that came with them."""

from contextlib import nullcontext

import numpy as np
import pytest
import segyio

from regrid import InputError, RegridWarning, open_cube, open_traces
from regrid.files.open import open_any

quiet = pytest.mark.filterwarnings("ignore::regrid.errors.RegridWarning")


def reference(path, endian="big"):
    with segyio.open(path, ignore_geometry=True, endian=endian) as file:
        return file.trace.raw[:]


@pytest.mark.parametrize("name", ["f3.sgy", "f3-lsb.sgy"])
def test_f3_opens_without_options_or_warnings(field_data, name):
    cube = open_cube(field_data / "segy" / name)
    np.testing.assert_array_equal(cube.amplitude, segyio.tools.cube(field_data / "segy/f3.sgy"))
    assert cube.amplitude.dtype == np.float32
    np.testing.assert_array_equal(cube.inline, np.arange(111, 134))
    np.testing.assert_array_equal(cube.time, np.arange(4, 301, 4))
    assert (cube.cdp_x[0, 0], cube.cdp_y[0, 0], cube.cdp_x.units) == (620197.2, 6074232.9, "m")
    grid = cube.seismic.grid
    assert (round(grid.azimuth, 2), grid.handedness) == (88.40, "left")
    assert cube.attrs["segy"]["headers"] == {"inline": 189, "crossline": 193, "x": 181, "y": 185}


def test_missing_traces_are_dead_and_still_have_coordinates(field_data):
    whole, holed = (open_cube(field_data / "segy" / n) for n in ("f3.sgy", "f3-withdead.sgy"))
    assert holed.trace_mask.sum() == 239
    np.testing.assert_array_equal(holed.amplitude, whole.amplitude.where(holed.trace_mask.variable))
    np.testing.assert_allclose(holed.cdp_y, whole.cdp_y, rtol=0, atol=1)


@pytest.mark.parametrize("order", ["msb", "lsb"])
def test_every_current_sample_format(field_data, order):
    truth = reference(field_data / "segy/f3.sgy").astype(np.int64)
    wrapped = {8: truth.astype(np.int8), 12: truth.astype(np.uint64).astype(float)}
    wrapped |= {code: truth % 2**bits for code, bits in {10: 32, 11: 16, 15: 24, 16: 8}.items()}
    for code in (1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12, 15, 16):
        traces = open_traces(field_data / f"segy/formats/Format{code}{order}.sgy")
        np.testing.assert_array_equal(traces.amplitude, wrapped.get(code, truth), str(code))


def test_the_obsolete_format_is_refused_with_a_way_out(field_data):
    path = field_data / "segy/formats/Format4lsb.sgy"
    with pytest.raises(InputError, match=r"format 4.*obsolete"):
        open_cube(path)
    traces = open_traces(path, assume={"format": 5})
    np.testing.assert_array_equal(traces.amplitude, reference(field_data / "segy/f3.sgy"))


@quiet
def test_every_small_file_has_the_samples_that_segyio_reads(field_data):
    twins = dict.fromkeys(
        ["small.su", "small-lsb.su", "small-lsb.sgy", "rotated-small-rev2.sgy"], "small.sgy"
    )
    twins["f3-lsb.sgy"] = "f3.sgy"
    for name in ("stanzas-unknown-count.sgy", "trace-header-extension1.sgy"):
        twins[name] = "stanzas-known-count.sgy"
    for path in sorted((field_data / "segy").glob("*.s*")):
        if path.name == "text.sgy":
            with pytest.raises(InputError, match="no traces"):
                open_any(path)
            continue
        truth = reference(path.with_name(twins.get(path.name, path.name)))
        found = open_any(path).amplitude.values.reshape(-1, truth.shape[1])
        np.testing.assert_array_equal(found[~np.isnan(found[:, 0])], truth, path.name)


@quiet
def test_single_traces_from_several_programs(field_data):
    for path in (field_data / "segy/first-traces").glob("*_first_trace"):
        truth = np.load(path.with_name(path.name.replace(".su_", ".sgy_") + ".npy"))
        np.testing.assert_array_equal(open_traces(path).amplitude, truth, path.name)


@quiet
@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("segy/delay-scalar.sgy", [1000, 1004]),
        ("segy/long.sgy", [0, 1]),
        ("segy/first-traces/1.su_first_trace", [-100, -99.75]),
        ("field/ozdata.16", [4, 8]),
    ],
)
def test_times(field_data, name, times):
    np.testing.assert_array_equal(open_traces(field_data / name).time[:2], times)


@pytest.mark.parametrize(
    ("name", "corner"),
    [
        ("acute-small", (0.8, 10)),
        ("inv-acute-small", (10000, 800)),
        ("left-small", (96 * 21, 4 * 21)),
    ],
)
def test_scalars(field_data, name, corner):
    forbidden = pytest.warns(RegridWarning, match="scalar of 21")
    with forbidden if name == "left-small" else nullcontext():
        cube = open_cube(field_data / f"segy/{name}.sgy")
    assert (cube.cdp_x[-1, -1], cube.cdp_y[-1, -1]) == corner


def test_coordinates_in_an_extended_trace_header_win(field_data):
    cube = open_cube(field_data / "segy/rotated-small-rev2.sgy")
    assert (cube.cdp_x[0, 0], cube.cdp_x[0, 1]) == (2100, 2079)


def test_su_line_numbers_are_found_past_bytes_that_are_swapped(field_data):
    with pytest.warns(RegridWarning) as caught:
        cube = open_cube(field_data / "segy/small.su")
    assert "line numbers" in str(caught[0].message) and "interval" in str(caught[1].message)
    np.testing.assert_array_equal(cube.crossline, np.arange(20, 25))


def test_a_single_crossline(field_data):
    cube = open_cube(field_data / "field/penobscot_xl1155.sgy")
    assert cube.amplitude.shape == (601, 1, 1501)
    assert cube.seismic.grid.spacing[0] == pytest.approx(12.5, abs=0.01)


def test_marine_shots_give_midpoints_in_metres_though_flagged_as_degrees(field_data):
    path = field_data / "field/viking_small.segy"
    traces = open_traces(path)
    assert traces.amplitude.shape == (480, 600)
    assert (traces.cdp_x[1], traces.offset[1], traces.azimuth[1]) == (1631, -3212, 270)
    assert traces.cdp_x.units == "m"
    np.testing.assert_array_equal(np.unique(traces.shot), [3, 4, 5, 6])
    with pytest.raises(InputError, match=r"traces 3 and 121 are both at.*regularize"):
        open_cube(path)


@quiet
def test_regular_gathers_open_on_request(field_data):
    path = field_data / "segy/small-ps.sgy"
    gathers = open_cube(path, headers={"offset": 37})
    assert gathers.amplitude.dims == ("inline", "crossline", "offset", "time")
    np.testing.assert_array_equal(gathers.amplitude, segyio.tools.cube(path))
