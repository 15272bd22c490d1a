"""Padding, mutes and undefined samples, as opening finds them."""

import logging
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from regrid import RegridWarning, open_cube, open_traces
from regrid.dataset.absent import live_range, mask_is_known
from regrid.files.segy.ibm import to_ibm
from regrid.files.segy.read import scan_segy
from tests.segy_files import GRID, Survey

TOPS = np.arange(63) % 9 * 2
PADDING = np.arange(63) % 5 == 0


@pytest.fixture
def path(tmp_path):
    return tmp_path / "survey.sgy"


def padded():
    survey = Survey(samples=40)
    survey.values *= np.arange(40) >= TOPS[:, None]  # Half of these zeros are negative.
    survey.values[:, 37:] = survey.values[PADDING] = 0
    return survey


def as_ibm(survey):
    words = survey.values.view(np.uint32).copy()
    to_ibm(words.reshape(-1))
    survey.values, survey.binary[3225] = np.where(words, words, 0xC2000000).astype("u4"), 1
    return survey


def ranges(data):
    """The live range of each trace in samples, from the mute coordinates."""
    count = data.sizes["time"]
    if "first_live" not in data.coords:
        return np.zeros(data.trace_mask.size), np.full(data.trace_mask.size, count - 1)
    return data.first_live.fillna(0).values.ravel(), data.last_live.fillna(count - 1).values.ravel()


@pytest.mark.parametrize("opener", [open_cube, open_traces])
@pytest.mark.parametrize("su", [False, True])
def test_padding_is_dead_and_mutes_are_found_but_both_read_as_zeros(path, opener, su, caplog):
    survey = padded().move({181: 73, 185: 77})
    with caplog.at_level(logging.INFO, "regrid"):
        data = opener(survey.write(path, su=su))
    np.testing.assert_array_equal(data.amplitude.values.reshape(63, 40), survey.values)
    np.testing.assert_array_equal(data.trace_mask.values.ravel(), ~PADDING)
    first, last = ranges(data)
    np.testing.assert_array_equal(first[~PADDING], TOPS[~PADDING])
    assert (last[~PADDING] == 36).all() and mask_is_known(data)
    assert (data.attrs["segy"]["zeros"], data.attrs["segy"]["padding"]) == ("absent", 13)
    assert "padding is 20.6 %" in caplog.text
    kept = opener(path, zeros="data")
    assert kept.trace_mask.all() and "first_live" not in kept.coords
    assert kept.attrs["segy"]["zeros"] == "data"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("code", "kind"), [(1, "f4"), (5, "f4"), (6, "f8"), (3, "i2"), (8, "i1"), (11, "u2"), (7, "i4")]
)
def test_ranges_follow_the_rule_in_every_format(path, monkeypatch, code, kind, order):
    monkeypatch.setattr("regrid.files.segy.source._WINDOW_BYTES", 10**5)
    random, count = np.random.default_rng(code), 90
    survey = Survey(replace(GRID, shape=(20, 25)), samples=count)
    values = random.integers(1, 90, (500, count)).astype(kind)
    fillers = [0, 0, 0, 99, *([np.nan, 1e30, -np.inf] if code in (5, 6) else [])]
    for trace in values:
        for _ in range(random.integers(4)):
            length = random.choice([1, random.integers(count), count])
            trace[:: random.choice([1, -1])][:length] = random.choice(fillers)
    survey.values, survey.binary[3225] = values, code
    if code == 1:
        as_ibm(survey)
    if code == 7:
        triples = values.astype("<i4").view("u1").reshape(500, count, 4)[..., :3]
        survey.values = triples[..., :: 1 if order == "<" else -1].reshape(500, -1)
    truth = np.where((values == 99) | ~(np.abs(values) < 1e29), np.nan, values)
    first, last = live_range(truth)
    traces = scan_segy(survey.write(path, order=order), "traces", null=99, zeros="absent").dataset()
    np.testing.assert_array_equal(traces.amplitude, truth)
    np.testing.assert_array_equal(traces.trace_mask, live := first <= last)
    np.testing.assert_array_equal(np.array(ranges(traces))[:, live], [first[live], last[live]])
    mask = scan_segy(path, "traces", null=99, zeros="data").dataset().trace_mask
    np.testing.assert_array_equal(mask, np.isfinite(truth).any(axis=1))


@pytest.mark.parametrize("kind", ["facies", "synthetic", "zeros"])
def test_zeros_that_are_values_stay_data_unless_the_user_says_otherwise(path, kind):
    survey = Survey(samples=80)
    lag = 0.45 * (np.arange(80) - 30 - np.arange(63)[:, None] % 9)
    layers = np.arange(80) // 10 % 3 + 0 * lag
    values = {"facies": layers, "synthetic": (1 - 2 * lag**2) * np.exp(-(lag**2))}.get(
        kind, 0 * lag
    )
    survey.values = values.astype(np.float32)
    survey.values[:55] = 0
    cube = open_cube(survey.write(path))
    assert cube.attrs["segy"]["zeros"] == "data"
    assert cube.trace_mask.all() and "first_live" not in cube.coords
    assert open_cube(path, zeros="absent").trace_mask.sum() == (0 if kind == "zeros" else 8)


def test_a_zero_crossing_at_the_end_of_a_trace_is_no_mute(path):
    survey = Survey(samples=40)
    survey.values[3, 0] = survey.values[8, -1] = 0
    assert "first_live" not in open_cube(survey.write(path)).coords
    survey.values = np.abs(survey.values) * 1000
    assert ranges(open_cube(survey.write(path)))[0][3] == 1


@pytest.mark.parametrize("step", [4, 1, 2])
@pytest.mark.filterwarnings("ignore:.*fractions of a sample")
def test_mutes_move_with_the_delays_and_do_not_ring(path, step):
    survey = padded()
    survey.values = np.where(survey.values == 0, 0, 2500).astype(np.float32)
    survey.trace[109] = np.where(PADDING, 0, 1000 + step * (np.arange(63) % 4))
    traces = open_traces(survey.write(path))
    assert traces.time[0] == 1000
    values = traces.amplitude.values
    np.testing.assert_allclose(values[np.abs(values) > 0], 2500, atol=0.1)
    found, truth = np.array(ranges(traces)), np.array(live_range(values))
    np.testing.assert_array_equal(found[:, ~PADDING], truth[:, ~PADDING])


def test_a_trace_of_zeros_within_a_gather_is_dead(path):
    survey = Survey(samples=40)
    survey.trace[37] = 100
    near = survey.write(path).read_bytes()
    survey.values[4], survey.values[5, :7], survey.trace[37] = 0, 0, 300
    path.write_bytes(near + survey.write(path).read_bytes()[3600:])
    gathers = open_cube(path, headers={"offset": 37})
    assert gathers.trace_mask.all() and gathers.first_live.count() == 2
    np.testing.assert_array_equal(gathers.first_live[0, 4:6, 1], [np.inf, 7])


@pytest.mark.parametrize("su", [False, True])
@pytest.mark.parametrize("headers", ["blank", "copied", "unnumbered", "junk"])
def test_the_headers_of_padding_do_not_matter(path, headers, su):
    survey = Survey(samples=40).move({181: 73, 185: 77})
    padding = np.isin(np.arange(63) % 7, (1, 3, 4))
    survey.values[padding] = 0
    for byte in list(survey.trace) if headers in ("blank", "copied") else (189, 193):
        column = np.broadcast_to(survey.trace[byte], 63)
        other = {"copied": column[0], "junk": -(10**6)}.get(headers, 0)
        survey.trace[byte] = np.where(padding, other, column)
    cube = open_cube(survey.write(path, su=su))
    np.testing.assert_array_equal(cube.trace_mask.values.ravel(), ~padding)
    np.testing.assert_array_equal(cube.amplitude.fillna(0), survey.cube)
    np.testing.assert_allclose(cube.cdp_x.values.ravel(), survey.x, rtol=0, atol=0.02)
    np.testing.assert_array_equal(open_traces(path).trace_mask, ~padding)


def test_ibm_overflows_are_counted(path):
    survey = as_ibm(Survey(samples=40))
    survey.values[7, 10:13] = 0x7FFFFFFF
    with pytest.warns(RegridWarning, match="3 IBM samples"):
        assert np.isnan(open_cube(survey.write(path)).amplitude.values).sum() == 3


@pytest.mark.slow
def test_opening_loads_no_compiled_code(path):
    program = "import sys, regrid; regrid.open_cube(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", program, as_ibm(padded()).write(path)]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "regrid.files.segy.ranges" in modules and "regrid.files.segy.ibm" not in modules
