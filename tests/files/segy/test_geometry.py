"""Line numbers and coordinates, wherever and however a program put them."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from regrid import BinGrid, InputError, RegridWarning, open_cube, open_traces
from regrid.files.segy.text import read_declarations
from tests.segy_files import GRID, Survey, assert_opens_as

PETREL = """SEGY OUTPUT FROM Petrel
First inline: 100  Last inline: 106
First xline:  21  Last xline:  193
X min: 73 max: 77 delta: 4
Trace header locations:
Inline number               : bytes 5-8
Xline number                : bytes 21-24
Coordinate scale factor     : bytes 71-72
X coordinate                : bytes 73-76
Y coordinate                : bytes 77-80"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "survey.sgy"


def places(cube):
    return tuple(cube.attrs["segy"]["headers"].values())


@pytest.mark.parametrize("text", [PETREL, ""])
@pytest.mark.parametrize("factor", [1, 100])
def test_copies_of_line_numbers_are_not_taken_for_coordinates(path, text, factor):
    survey = Survey().move({189: 5, 193: 21, 181: 73, 185: 77})
    survey.trace |= {1: np.arange(63), 181: factor * survey.inline, 185: factor * survey.crossline}
    survey.text = text
    cube = open_cube(survey.write(path))
    assert_opens_as(cube, survey)
    assert places(cube) == (5, 21, 73, 77)
    np.testing.assert_allclose(open_traces(path).cdp_x, survey.x, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "bytes_", [(9, 21, 73, 77), (9, 21, 81, 85), (181, 185, 189, 193), (221, 21, 73, 77),
               (17, 13, 181, 185), (205, 209, 181, 185), (189, 193, 201, 205)]
)  # fmt: skip
def test_other_bytes_are_found_among_counters(path, bytes_):
    survey = Survey().move(dict(zip((189, 193, 181, 185), bytes_, strict=True)))
    survey.trace |= {1: 1 + np.arange(63) % 9, 5: 1 + np.arange(63)}
    cube = open_cube(survey.write(path))
    assert_opens_as(cube, survey)
    assert places(cube) == bytes_


@pytest.mark.parametrize(
    "text",
    ["INLINE: BYTE 193  XLINE: BYTE 189", "BYTES 189-192: CROSSLINE\nBYTES 193-196: INLINE", ""],
)
def test_swapped_line_numbers(path, text):
    survey = Survey().move({189: 193, 193: 189})
    survey.text = text
    if not text:
        survey.trace |= {9: survey.inline, 21: survey.crossline}
    assert_opens_as(open_cube(survey.write(path)), survey)


def test_a_stale_text_header_loses_to_the_data(path):
    survey = Survey()
    survey.text = PETREL
    survey.trace |= {5: np.arange(63), 21: np.arange(63)}
    assert_opens_as(open_cube(survey.write(path)), survey)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ILINE 189 Integer - 4 byte\nXLINE 17 Integer - 2 byte", [189, "17:int16"]),
        ("BYTE LOCATIONS\nINLINE: 9, XLINE: 21,", [9, 21]),
        ("3D INLINE NUMBER (4-BYTE INT) 221-224   CROSS-LINE NO. 225-228", [221, 225]),
        ("inlines: 111 .. 133\ncrosslines: 10 - 92\n4-BYTE FLOATS\nINLINE SPACING 25.0", []),
    ],
)
def test_declared_bytes(text, expected):
    fields = read_declarations(text).fields
    assert [field.spelling for field in fields["inline"] + fields["crossline"]] == expected


def test_the_user_overrides_the_choice_and_can_pass_the_report_back(path):
    survey = Survey()
    survey.trace |= {17: ("h", survey.inline + 5), 201: ("d", survey.x), 209: ("d", survey.y)}
    given = {"inline": "17:int16", "x": "201:float64", "y": "209:float64"}
    cube = open_cube(survey.write(path), headers=given, assume={"scalar": 1})
    np.testing.assert_array_equal(cube.inline, GRID.inlines + 5)
    np.testing.assert_array_equal(cube.cdp_x.values.ravel(), survey.x)
    again = open_cube(path, headers=cube.attrs["segy"]["headers"], assume={"scalar": 1})
    assert again.equals(cube)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"headers": {"inlin": 5}}, "Did you mean 'inline'"),
        ({"headers": {"inline": 239}}, "from 1 to 237"),
        ({"headers": {"inline": "5:long"}}, "header type"),
        ({"headers": {"x": 73}}, "Give both"),
        ({"headers": [5, 21]}, "mapping"),
        ({"assume": {"interval": -1}}, "positive"),
        ({"assume": {"format": 4}}, "Use one of"),
        ({"vertical": "down"}, "vertical axis"),
        ({"null": "none"}, "Give the number"),
    ],
)
def test_bad_options(path, options, message):
    with pytest.raises(InputError, match=message):
        open_cube(Survey().write(path), **options)


@pytest.mark.parametrize("first", [(100, 300), (-3, -8), (0, 0)])
@pytest.mark.parametrize("step", [(2, 1), (-1, -4)])
def test_any_numbering_and_any_trace_order(path, first, step):
    survey = Survey(replace(GRID, first=first, step=step))
    by_crossline = np.arange(63).reshape(7, 9).T.ravel()
    for keep in (slice(None, None, -1), by_crossline, np.random.default_rng(1).permutation(63)):
        assert_opens_as(open_cube(survey.write(path, keep)), survey)


def test_ragged_outline_without_corners_and_with_a_missing_line(path):
    i, j = np.indices(GRID.shape)
    live = (np.hypot((i - 3) / 3.2, (j - 4) / 4.2) < 1) & (i != 2)
    survey = Survey()
    assert_opens_as(open_cube(survey.write(path, live.ravel())), survey, live)


@pytest.mark.parametrize("blank", [(), (181, 185), (181, 185, 189, 193)])
def test_traces_flagged_dead(path, blank):
    survey = Survey()
    live = np.random.default_rng(2).random(63) < 0.4
    survey.trace[29] = np.where(live, 1, 2)
    survey.trace |= {byte: survey.trace[byte] * live for byte in blank}
    assert_opens_as(open_cube(survey.write(path)), survey, live)
    traces = open_traces(path)
    np.testing.assert_array_equal(np.isnan(traces.amplitude).all("time"), ~live)


def test_dead_traces_with_nonsense_coordinates(path):
    survey = Survey()
    live = np.arange(63) % 2 == 0
    survey.trace |= {29: np.where(live, 1, 2), 181: np.where(live, 100 * survey.x, 99999)}
    assert_opens_as(open_cube(survey.write(path)), survey, live)


def test_rounded_and_wild_coordinates(path):
    survey = Survey()
    x, y = survey.x.round(), survey.y.round()
    x[0], y[8], x[30], y[30] = 2e9, 5, 0, 0
    survey.trace |= {71: 0, 181: x, 185: y}
    with pytest.warns(RegridWarning, match="3 live traces"):
        cube = open_cube(survey.write(path))
    assert_opens_as(cube, survey, within=0.6)
    assert cube.seismic.grid.azimuth == pytest.approx(32, abs=0.1)


def test_scalars_that_vary_by_trace(path):
    survey = Survey(BinGrid((620200, 6074300), 90, (20, 10), (7, 9)))
    scalar = np.resize([0, 1, -10, 10, -100], 63)
    factor = np.resize([1, 1, 10, 0.1, 100], 63)
    survey.trace |= {71: scalar, 181: survey.x * factor, 185: survey.y * factor}
    assert_opens_as(open_cube(survey.write(path)), survey)


def test_coordinates_stored_as_floats(path):
    survey = Survey()
    survey.trace |= {71: 1, 181: ("f", survey.x), 185: ("f", survey.y)}
    assert_opens_as(open_cube(survey.write(path)), survey, within=0.3)


def test_feet(path):
    survey = Survey()
    survey.binary[3255] = 2
    assert open_cube(survey.write(path)).cdp_x.units == "ft"


@pytest.mark.parametrize("code", [2, 3, 4, 1])
def test_geographic_coordinates_are_degrees(path, code):
    survey = Survey(BinGrid((-4.51, 54.49), 20, (0.003, 0.002), (7, 9)))

    def stored(angle):
        minutes, seconds = np.divmod(np.abs(angle) * 3600, 60)
        packed = np.sign(angle) * (minutes // 60 * 10000 + minutes % 60 * 100 + seconds)
        return {2: angle * 3600 * 100, 4: packed * 100}.get(code, angle * 10000)

    survey.trace |= {89: code, 71: -100 if code in (2, 4) else -10000}
    survey.trace |= {181: stored(survey.x), 185: stored(survey.y)}
    survey.write(path)
    if code == 1:
        with pytest.warns(RegridWarning, match="longitude and latitude"):
            cube = open_cube(path)
    else:
        cube = open_cube(path)
        assert open_traces(path).cdp_x.units == "degrees"
    assert cube.cdp_x.units == "degrees"
    assert_opens_as(cube, survey, within=1e-4)


def test_impossible_angles_are_not_taken_for_metres_unless_the_user_says_so(path):
    survey = Survey()
    survey.trace[89] = 3
    with pytest.warns(RegridWarning) as caught:
        assert open_cube(survey.write(path)).cdp_x.units == "lines"
    assert "geographic" in str(caught[0].message)
    assert_opens_as(open_cube(path, assume={"units": "metres"}), survey)


@pytest.mark.parametrize("kind", ["zeros", "constant", "random", "copies"])
def test_without_usable_coordinates_line_numbers_or_tie_points_serve(path, kind):
    survey = Survey()
    noise = np.random.default_rng(0).integers(10**8, size=(2, 63))
    choices = {"zeros": (0, 0), "constant": (5, 7), "random": noise}
    x, y = choices.get(kind, (survey.inline, survey.crossline))
    survey.trace |= {181: x, 185: y}
    with pytest.warns(RegridWarning, match="line numbers.*corners="):
        cube = open_cube(survey.write(path))
    assert cube.seismic.grid.spacing == pytest.approx((1, 2))
    np.testing.assert_array_equal(cube.amplitude, survey.cube)
    wider = replace(GRID, shape=(30, 40))
    assert_opens_as(open_cube(path, corners=wider.corners[:3].tolist()), survey)


def test_a_crooked_line_keeps_its_positions(path):
    survey = Survey(replace(GRID, shape=(1, 60), first=(1, 5), step=(1, 1))).move({189: 0, 193: 21})
    survey.y = survey.y + 90 * np.sin(np.arange(60) / 9)
    survey.trace[185] = 100 * survey.y
    assert_opens_as(open_cube(survey.write(path)), survey)


def test_a_line_that_bends_at_its_end_is_told_from_one_with_wild_positions(path):
    survey = Survey(replace(GRID, shape=(1, 60)))
    survey.trace[185][[7, 30, 59]] += 10**6
    with pytest.warns(RegridWarning, match="3 live traces"):
        assert_opens_as(open_cube(survey.write(path)), survey)
    survey.y = survey.y + 6 * np.maximum(np.arange(60) - 52, 0)
    survey.trace[185] = 100 * survey.y
    assert_opens_as(open_cube(survey.write(path)), survey)


def test_a_cube_without_line_numbers_is_not_taken_for_a_line(path):
    survey = Survey(replace(GRID, shape=(14, 12))).move({189: 0, 193: 0})
    survey.trace[21] = np.arange(168)
    with pytest.raises(InputError, match=r"no trace header bytes hold inline.*open_traces"):
        open_cube(survey.write(path))


def test_duplicate_bins_name_the_first_pair_and_the_way_out(path):
    survey = Survey()
    survey.trace |= {9: np.arange(63) // 9, 13: np.arange(63) % 9}
    with pytest.raises(InputError) as caught:
        open_cube(survey.write(path, [*range(17), 16, *range(17, 63), 3]))
    assert "traces 17 and 18 are both at inline 101, crossline 314" in str(caught.value)
    assert "regularize" in str(caught.value)


def test_an_absurd_grid_is_refused_before_memory_is_taken(path):
    survey = Survey()
    survey.inline[40], survey.crossline[40] = 2_000_000_000, 1_000_001
    survey.write(path)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"for only 63 traces.*trace 41"):
        open_cube(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_midpoints_offsets_and_azimuths(path):
    survey = Survey().move({181: 0, 185: 0})
    offset, azimuth = np.linspace(-900.25, 1200, 63), np.linspace(1, 359, 63)
    east, north = (np.abs(offset) / 2 * f(np.radians(azimuth)) for f in (np.sin, np.cos))
    ends = (survey.x - east, survey.y - north, survey.x + east, survey.y + north)
    survey.trace |= {37: offset} | {73 + 4 * k: 100 * end for k, end in enumerate(ends)}
    traces = open_traces(survey.write(path))
    np.testing.assert_allclose(traces.cdp_y, survey.y, rtol=0, atol=0.01)
    np.testing.assert_allclose(traces.offset, offset, atol=0.02)
    np.testing.assert_allclose(traces.azimuth, azimuth, atol=0.1)
