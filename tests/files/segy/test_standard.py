"""Header values that the standard allows and few files use, and ones that it forbids."""

from dataclasses import replace

import numpy as np
import pytest

from regrid import InputError, RegridWarning, open_cube, open_traces
from regrid.files.segy.ibm import to_ibm
from tests.segy_files import GRID, Survey, assert_opens_as

COUNT = np.arange(63)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "survey.sgy"


@pytest.mark.parametrize("su", [False, True])
@pytest.mark.parametrize(
    "counters",
    [
        {1: COUNT + 1, 5: COUNT + 1},
        {5: 63 - COUNT, 9: COUNT + 500},
        {9: 100 + COUNT * 4 // 5, 17: 7 + COUNT // 2},
        {189: COUNT + 1, 193: COUNT + 101},
    ],
)
@pytest.mark.parametrize("bend", [0, 90])
def test_a_line_with_counters_is_one_line(path, counters, bend, su):
    grid = replace(GRID, shape=(1, 63), first=(1, 101), step=(1, 1))
    survey = Survey(grid).move({189: 0, 193: 21, 181: 73, 185: 77})
    survey.y = survey.y + bend * np.sin(COUNT / 9)
    survey.trace |= counters | {77: 100 * survey.y}
    assert_opens_as(open_cube(survey.write(path, su=su)), survey)


@pytest.mark.parametrize("opener", [open_cube, open_traces])
def test_forbidden_scalars_are_announced_and_can_be_given(path, opener):
    survey = Survey()
    survey.trace |= {71: -8, 181: 8 * survey.x, 185: 8 * survey.y, 109: 200, 215: 62}
    with pytest.warns(RegridWarning) as caught:
        data = opener(survey.write(path))
    assert "scalar of -8" in str(caught[0].message) and "delay by 62" in str(caught[1].message)
    assert data.time[0] == 200
    np.testing.assert_allclose(data.cdp_x.values.ravel(), survey.x, rtol=0, atol=0.07)
    assert opener(path, assume={"scalar": -8, "start": 200}).equals(data)


@pytest.mark.parametrize("factors", [3, COUNT % 5])
def test_the_weighting_factor_scales_integers_only(path, factors):
    survey = Survey()
    survey.trace[169] = ("h", factors)
    assert_opens_as(open_cube(survey.write(path)), survey)
    survey.values, survey.binary[3225] = (1000 * survey.values).astype("i2") | 1, 3
    traces = open_traces(survey.write(path), null=survey.values[9, 4])
    truth = np.where(survey.values == survey.values[9, 4], np.nan, survey.values)
    np.testing.assert_array_equal(traces.amplitude, truth / 2.0 ** np.reshape(factors, (-1, 1)))
    assert_opens_as(open_cube(path, assume={"weighting": 0}), survey)
    survey.trace[169] = ("h", 16448)
    with pytest.warns(RegridWarning, match="16448, which is absurd"):
        assert_opens_as(open_cube(survey.write(path)), survey)


@pytest.mark.parametrize("seismic", [0, 1, 12])
def test_auxiliary_codes(path, seismic):
    survey = Survey()
    survey.trace[29] = np.where((COUNT > 3) & (COUNT < 22), COUNT, seismic)
    with pytest.warns(RegridWarning, match="11 auxiliary"):
        mask = open_traces(survey.write(path)).trace_mask
    assert list(COUNT[~mask]) == [4, 5, 6, 7, 8, 9, 10, 18, 19, 20, 21]
    survey.trace[29] = 6
    assert open_traces(survey.write(path)).trace_mask.all()


@pytest.mark.parametrize(
    ("binary", "trace", "step"),
    [(5, 5, 5), (5000, 5000, 5), (5, 5000, 5), (0, 25, 25), (500, 500, 0.5), (12.5, 12, 12.5)],
)
def test_depth_intervals_of_revision_2(path, binary, trace, step):
    survey = Survey()
    survey.trace |= {29: 25, 117: trace}
    survey.binary |= {3501: 0x0200, 3217: int(binary), 3273: ("d", binary % 1 and binary)}
    assert open_cube(survey.write(path)).depth[1] == step


@pytest.mark.parametrize("vertical", ["time", "depth"])
def test_an_interval_in_whole_units_is_announced_before_revision_2(path, vertical):
    survey = Survey()
    survey.trace[117] = survey.binary[3217] = 4
    with pytest.warns(RegridWarning, match="assume={'interval': 4}"):
        open_cube(survey.write(path), vertical=vertical)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("revision", [0x0200, 0x0201])
@pytest.mark.parametrize("count", [0, 63])
def test_the_survey_type_is_no_count_of_headers(path, order, revision, count):
    survey = Survey(samples=60)
    survey.binary |= {3501: revision, 3509: 2, 3513: ("q", count)}
    assert_opens_as(open_cube(survey.write(path, order=order)), survey)


@pytest.mark.parametrize(("stated", "count"), [(1, 0), (3, 1), (0, 2), (1, 2), (-1, 1), (-5, 0)])
@pytest.mark.parametrize("sampling", [{}, {115: 0, 117: 0}])
def test_false_counts_of_extended_headers(path, stated, count, sampling):
    survey = Survey(samples=100)  # Five traces are as long as an extended header.
    survey.binary[3505] = stated
    survey.trace |= sampling
    stanzas = "PROCESSING".ljust(3200).encode("cp037") * count
    assert_opens_as(open_cube(survey.write(path, stanzas=stanzas)), survey)


@pytest.mark.parametrize("samples", [50, 120])  # With 120, the stated layout fits as well.
@pytest.mark.parametrize("stated", [1, 5, 6])
@pytest.mark.parametrize(("kind", "code"), [("i1", 8), ("u1", 16), ("i2", 3)])
def test_small_integers_under_a_wrong_format_code(path, kind, code, stated, samples):
    survey = Survey(replace(GRID, shape=(8, 9)), samples=samples)
    wave = 100 * np.cos(0.4 * np.arange(samples) + survey.values[:, :1])
    survey.values, survey.binary[3225] = (wave + 128 * (kind == "u1")).astype(kind), stated
    with pytest.warns(RegridWarning, match=f"Confirm that with assume={{'format': {code}}}"):
        assert_opens_as(open_cube(survey.write(path)), survey)
    assert_opens_as(open_cube(path, assume={"format": code}), survey)


def test_four_byte_samples_under_a_wrong_format_code(path):
    survey = Survey(samples=100)
    survey.binary[3225] = 8
    with pytest.raises(InputError, match=r"4-byte samples.*5 for 4-byte IEEE"):
        open_cube(survey.write(path))
    to_ibm(survey.values.reshape(-1).view(np.uint32))
    survey.binary[3225] = 5
    with pytest.warns(RegridWarning, match="look like IBM"):
        open_cube(survey.write(path))


def test_traces_at_one_position(path):
    survey = Survey()
    survey.trace |= {181: 6 * 10**7, 185: 6 * 10**8}
    with pytest.warns(RegridWarning, match="all traces are at x 600000, y 6000000"):
        open_traces(survey.write(path))
    survey.trace[37] = 50 * COUNT  # A CMP gather.
    assert (open_traces(survey.write(path)).cdp_x == 6e5).all()
    survey.trace |= {37: 0, 73: 100 * survey.x, 77: 100 * survey.y}
    np.testing.assert_allclose(open_traces(survey.write(path)).cdp_x, survey.x, rtol=0, atol=0.01)


def test_the_user_states_the_depth_unit(path):
    cube = open_cube(Survey().write(path), depth_units="feet")
    assert (cube.depth.units, cube.cdp_x.units, cube.depth[1]) == ("ft", "m", 4)
    with pytest.raises(InputError, match="vertical='time'"):
        open_traces(path, depth_units="m", vertical="time")


@pytest.mark.parametrize(
    ("assume", "slip"),
    [
        ({"interval": 0.002}, "seconds, give it in ms: 2"),
        ({"interval": 2000}, "microseconds, give it in ms: 2"),
        ({"start": 1.2}, "seconds, give it in ms: 1200"),
        ({"start": -100_000}, "microseconds, give it in ms: -100"),
    ],
)
def test_slips_of_unit_in_assumptions(path, assume, slip):
    with pytest.warns(RegridWarning, match=slip):
        open_cube(Survey().write(path), assume=assume)
    assert open_cube(path, assume={"interval": 0.25, "start": 2}).time[1] == 2.25
