"""Offset-vector tiles, the five-dimensional fit, and continuation."""

from dataclasses import replace

import numpy as np
import pytest
import segyio

import regrid
from benchmarks.measuring import snr
from benchmarks.prestack import class_with_a_gap
from regrid import BinGrid, InputError, synthetic

GRID = BinGrid((431330.0, 5811720.0), 105.0, (25.0, 20.0), (14, 18))
TIME = 1230 + 4.0 * np.arange(32)
VECTORS = [(400, 0), (0, 400), (-300, 250)]
FIVE = {"regularizer": "fourier", "offset_vectors": VECTORS}


def near(traces):
    return traces.isel(trace=traces.offset.values < 650)


def truth_on(grid, time=TIME):
    return np.stack([synthetic.land_cube(v, grid, time).amplitude.values for v in VECTORS], axis=2)


@pytest.fixture(scope="module")
def traces():
    return near(synthetic.land(GRID, TIME))


@pytest.fixture(scope="module")
def fitted(traces):
    return traces.seismic.regularize(GRID, **FIVE)


def test_nmo_of_the_raw_land_survey_gives_the_corrected_one():
    grid, time = replace(GRID, shape=(2, 2)), 1000 + 4.0 * np.arange(200)
    flat = synthetic.land(grid, time, nmo=False).seismic.nmo(2500).amplitude[:, 20:140]
    assert snr(flat, synthetic.land(grid, time).amplitude[:, 20:140]) > 45


def test_bin_puts_each_trace_in_the_tile_of_its_vector(traces):
    cube = traces.seismic.bin(GRID, offset_vectors={"spacing": (400, 300)})
    assert cube.amplitude.dims == ("inline", "crossline", "offset_vector", "time")
    assert cube.fold.sum() == traces.sizes["trace"]
    east, north = traces.receiver_x - traces.source_x, traces.receiver_y - traces.source_y
    (tile,) = np.flatnonzero(np.isclose(cube.offset, 400) & np.isclose(cube.azimuth, 90))
    assert cube.fold[..., tile].sum() == ((abs(east - 400) < 200) & (abs(north) < 150)).sum()


def test_listed_vectors_get_tiles_of_single_fold_and_reciprocity_doubles_it(traces):
    one, two = (
        traces.seismic.bin(GRID, offset_vectors=VECTORS, reciprocal=r) for r in (False, True)
    )
    assert 0.6 < one.fold.mean() < 1.5
    assert 1.6 < two.fold.mean() / one.fold.mean() < 2.4


def test_five_dimensions_beat_tiles(traces, fitted):
    tiles = traces.seismic.regularize(GRID, regularizer="tension", offset_vectors=VECTORS)
    inner = np.s_[2:-2, 2:-2, :, 4:-4]
    ours, theirs = (
        snr(c.amplitude.fillna(0)[inner], truth_on(GRID)[inner]) for c in (fitted, tiles)
    )
    assert ours > max(theirs + 5, 17)
    np.testing.assert_allclose(fitted.azimuth, [90, 0, 309.8056], atol=1e-3)
    assert fitted.attrs["regularize"]["withheld_shots"] > 3
    assert abs(fitted.attrs["regularize"]["withheld_snr"] - ours) < 7


def test_the_distance_is_to_the_nearest_source_and_receiver(traces, fitted):
    x, y = GRID.to_map(5, 7)
    ends = (
        traces.source_x - x + 200,
        traces.source_y - y,
        traces.receiver_x - x - 200,
        traces.receiver_y - y,
    )
    nearest = np.sqrt(sum(end**2 for end in ends) / 2).min()
    assert float(fitted.distance[5, 7, 0]) == pytest.approx(float(nearest), rel=1e-4)


def test_the_result_goes_through_segy(fitted, tmp_path):
    regrid.save(fitted, tmp_path / "five.sgy")
    again = regrid.open_cube(tmp_path / "five.sgy")
    assert again.amplitude.dims == fitted.amplitude.dims
    for name in ("amplitude", "offset", "azimuth"):
        np.testing.assert_allclose(again[name], fitted[name], rtol=1e-6)
    with segyio.open(tmp_path / "five.sgy", ignore_geometry=True) as file:
        header = file.header[2]
    spread = [header[81] - header[73], header[85] - header[77]]
    np.testing.assert_allclose(np.divide(spread, -header[71]), VECTORS[2], atol=0.02)


def test_windows_honour_mutes_dead_traces_and_the_outline(tmp_path):
    grid, time = replace(GRID, shape=(6, 44)), 1230 + 4.0 * np.arange(40)
    traces = near(synthetic.land(replace(grid, shape=(6, 34)), time))
    muted = traces.amplitude.where(traces.time > 1230 + traces.offset / 8, 0)
    traces["amplitude"] = muted.where(np.arange(len(muted))[:, None] % 20 > 0)
    regrid.save(traces, tmp_path / "shots.sgy")
    lazy = regrid.open_traces(tmp_path / "shots.sgy", zeros="absent")
    cube = lazy.seismic.regularize(grid, **FIVE)
    assert cube.amplitude.chunks and cube.attrs["regularize"]["windows"] == 2
    cube = cube.compute()
    found = cube.amplitude.values
    assert np.isnan(found[:, 38:]).all() and not cube.trace_mask[:, 38:].any()
    assert (found[:, :34, :, :5] == 0).all() and (found[:, :34, :, 22:] != 0).all()
    inner = np.s_[1:-1, 2:32, :, 22:-4]
    assert snr(found[inner], truth_on(grid, time)[inner]) > 13


def test_reciprocity_gives_the_vectors_of_the_other_side(traces):
    eastward = traces.isel(trace=(traces.receiver_x > traces.source_x).values)
    wanted = {"regularizer": "fourier", "offset_vectors": VECTORS[2:]}
    with pytest.raises(InputError, match=r"outside the recorded range.*reciprocal=True"):
        eastward.seismic.regularize(GRID, **wanted)
    cube = eastward.seismic.regularize(GRID, reciprocal=True, **wanted)
    assert snr(cube.amplitude[2:-2, 2:-2, 0, 4:-4], truth_on(GRID)[2:-2, 2:-2, 2, 4:-4]) > 14


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset_vectors": [(3000, 0)]}, "outside the recorded range"),
        ({"offset_vectors": [400, 0]}, "Give a list of"),
        ({"offset_vectors": {"spacing": (0, 400)}}, "Give a list of"),
        ({"offset_vectors": {"spacing": (0.4, 0.4)}}, "Give a wider one"),
        ({"offset_vectors": [(0, 0), (0, 0)]}, "twice"),
        ({"offset_vectors": VECTORS, "offsets": 200}, "Give one of them"),
        ({"reciprocal": True}, "applies to offset_vectors"),
        ({**FIVE, "robust": True}, "cannot look for outliers"),
        ({"regularizer": "continuation"}, "two classes or more"),
    ],
)
def test_bad_arguments(traces, options, message):
    with pytest.raises(InputError, match=message):
        traces.seismic.regularize(GRID, **options)


def test_traces_without_azimuths_are_refused(traces):
    with pytest.raises(InputError, match="offset and the azimuth of each trace"):
        traces.drop_vars(["azimuth", "source_x"]).seismic.bin(GRID, offset_vectors=VECTORS)


@pytest.mark.parametrize("lazy", [False, True])
def test_continuation_fills_a_gap_from_the_neighbours(lazy):
    traces, grid, truth, gap = class_with_a_gap(32, 1270 + 4.0 * np.arange(40))
    traces = traces.chunk() if lazy else traces
    scores = [
        snr(cube.amplitude.values[:, :, 1][gap], truth[gap])
        for name in ("tension", "continuation")
        for cube in [traces.seismic.regularize(grid, regularizer=name, offsets=200)]
    ]
    assert scores[1] > scores[0] + 6
