import pickle
import warnings
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

from regrid import RegridWarning
from regrid.numerics.inverse.problem import Solution
from regrid.numerics.inverse.regularizers import base
from regrid.numerics.inverse.regularizers.tension import Tension
from regrid.steps.inverse.scatter import scatter_of
from regrid.steps.regularize import invert
from regrid.tasks.budget import SETTING
from regrid.tasks.sources import lazy_array
from tests.cubes import GRID, error_db, make_cube
from tests.scatters import make_traces, random_indices

SMALL = replace(GRID, shape=(20, 24))
LONG = replace(GRID, spacing=(20.0, 20.0), shape=(170, 44))
TIME = 4.0 * np.arange(100)


def regularize(data, grid, budget="1GB", **options):
    with dask.config.set({SETTING: budget}):
        return data.seismic.regularize(grid, **({"regularizer": "tension"} | options))


class File:
    """An array on disk, which counts the samples that are read from it."""

    def __init__(self, values, reads_rows):
        self.values, self.reads_rows, self.count = values, reads_rows, 0
        self.shape, self.ndim, self.dtype = values.shape, values.ndim, values.dtype

    def __getitem__(self, box):
        assert self.reads_rows or all(isinstance(part, slice) for part in box)
        self.count += self.values[box].size
        return self.values[box]

    def behind(self, data):
        lazy = lazy_array(self, (1000,) * self.ndim, f"{id(self)}")
        return data.assign(amplitude=data.amplitude.copy(data=lazy))


class Stubborn(Tension):
    """A method that needs its neighbouring slices, has a further output and never converges."""

    vertical_halo = 1
    extras = ("change",)

    def solve(self, fit, samples):
        values = fit.solve(samples)
        return Solution(values, {"change": np.gradient(values, axis=2)}, ["It did not converge."])


@pytest.mark.parametrize("regularizer", ["tension", "gradient"])
@pytest.mark.parametrize("gap", ["across seams", "along a seam"])
def test_tiles_agree_with_the_whole_survey_across_a_wide_gap(regularizer, gap):
    indices = random_indices(11000, LONG)
    axis, middle = (1, 22) if gap == "across seams" else (0, 85)
    traces = make_traces(indices[np.abs(indices[:, axis] - middle) > 10], LONG)
    options = {"regularizer": regularizer, "max_gap": 240}
    whole = regularize(traces, LONG, **options).amplitude
    tiled = regularize(traces.chunk(trace=3000), LONG, "8MB", **options).amplitude
    assert tiled.data.numblocks[0] >= 4
    tiled = tiled.values
    assert np.isfinite(tiled).all()
    assert error_db(tiled, whole) < -65
    assert np.abs(tiled - whole).max() < 10 ** (-50 / 20) * np.abs(whole).max()


@settings(max_examples=6)
@given(st.integers(1, 900), st.integers(7, 100), st.sampled_from(["1MB", "1GB"]), st.booleans())
def test_result_does_not_depend_on_order_or_chunks(rows, samples, budget, shuffled):
    traces = make_traces(random_indices(900, SMALL), SMALL, time=TIME)
    expected = regularize(traces, SMALL).amplitude
    if not shuffled:
        traces = traces.sortby("cdp_x")
    found = regularize(traces.chunk(trace=max(rows, 150), time=samples), SMALL, budget)
    np.testing.assert_allclose(found.amplitude, expected, atol=1e-4)


def test_solver_is_prepared_once_a_tile_and_only_when_computed(monkeypatch, no_compute):
    fits = []
    monkeypatch.setattr(base, "SplineFit", _recording(base.SplineFit, fits))
    traces = make_traces(random_indices(900, SMALL), SMALL, time=TIME)
    traces.amplitude.values[::7] = np.nan
    with no_compute():
        cube = regularize(traces.chunk(time=1), SMALL, "100kB")
    assert not fits
    rows, columns, slabs = cube.amplitude.data.numblocks
    cube.compute()
    assert slabs > 2
    assert len(fits) == rows * columns


def _recording(function, calls):
    return lambda *arguments: calls.append(arguments) or function(*arguments)


def test_geometry_is_not_copied_for_each_slab():
    def graph_bytes(count):
        traces = make_traces(random_indices(20000), time=TIME[:1]).chunk(trace=5000)
        cube = regularize(traces.isel(time=[0] * count).chunk(time=32), GRID, "10MB")
        graph = dict(cube.amplitude.data.dask)
        ours = [task for key, task in graph.items() if "regularize" in str(key)]
        return sum(len(pickle.dumps(task)) for task in ours), cube.amplitude.data.numblocks[2]

    (short, _), (long, slabs) = graph_bytes(32), graph_bytes(640)
    assert slabs >= 8
    assert long < 1.5 * short


def test_names_are_deterministic_and_follow_the_settings():
    traces = make_traces(random_indices(900)).chunk()
    changes = [{}, {}, {"epsilon": 1}, {"max_gap": 50}, {"robust": True}, {"weights": [2] * 900}]
    names = [regularize(traces, GRID, **change).amplitude.data.name for change in changes]
    assert names[0] == names[1]
    assert len(set(names)) == len(names) - 1


@pytest.mark.parametrize("reads_rows", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_tile_reads_its_own_traces_from_a_file(reads_rows, ordered):
    indices = random_indices(6000, LONG)
    traces = make_traces(indices[np.argsort(indices[:, 0])] if ordered else indices, LONG)
    file = File(traces.amplitude.values, reads_rows)
    with dask.config.set({SETTING: "400kB"}):
        found = file.behind(traces).seismic.bin(LONG).amplitude
    found.data.blocks[0, 0].compute()
    if reads_rows or ordered:
        assert file.count < file.values.size / 4
    np.testing.assert_allclose(found, traces.seismic.bin(LONG).amplitude, atol=1e-6)


def test_selected_traces_and_cubes_are_read_from_a_file():
    traces = make_traces(random_indices(900, SMALL), SMALL)
    traces = traces.assign_coords(offset=("trace", np.arange(900) % 10))
    file = File(traces.amplitude.values, reads_rows=True)
    chosen = file.behind(traces).seismic.select(offset=(3, 4)).compute()
    xr.testing.assert_equal(chosen, traces.seismic.select(offset=(3, 4)))
    assert file.count == file.values.size / 5
    cube = make_cube()
    lazy = File(cube.amplitude.values, reads_rows=False).behind(cube)
    xr.testing.assert_allclose(regularize(lazy, SMALL), regularize(cube, SMALL))


def test_a_method_gets_its_vertical_halo_and_adds_its_outputs():
    scatter = scatter_of(make_traces(random_indices(900, SMALL), SMALL, time=TIME).chunk(), SMALL)
    with dask.config.set({SETTING: "1MB"}):
        cube = invert(scatter, Stubborn(), max_gap=100)
    assert cube.change.data.numblocks[2] > 1
    with pytest.warns(RegridWarning, match="did not converge"):
        cube = cube.compute()
    np.testing.assert_allclose(cube.change, np.gradient(cube.amplitude, axis=2), atol=1e-6)


def test_a_wide_hole_of_nan_traces_is_reported_when_tiled():
    cube = make_cube(LONG, time=TIME[:2]).chunk()
    cube = cube.where(abs(cube.inline - cube.inline.mean()) > 25)
    with pytest.warns(RegridWarning, match="Mark those traces dead"):
        regularize(cube, LONG, "8MB", max_gap=np.inf, tension=0.5).compute()


@pytest.mark.slow
def test_workers_give_the_same_result_and_pass_on_their_warnings():
    traces = make_traces(random_indices(900, SMALL), SMALL, time=TIME)
    expected = regularize(traces, SMALL).amplitude
    wild = make_traces([[9, 9], [9.01, 9], [9, 11], [11, 9]], SMALL)
    wild.amplitude.values[1] += 1
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=1, **options) as client, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        regularize(wild.chunk(), SMALL, tension=0, epsilon=1e-4, max_gap=200).compute()
        found = regularize(traces.chunk(trace=300), SMALL, "1MB").amplitude.values
        assert client.get_events("warn")
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert any(w.category is RegridWarning and "overshoot" in str(w.message) for w in caught)
