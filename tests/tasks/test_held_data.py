import warnings
from dataclasses import replace

import dask
import numpy as np
import pytest
from distributed import Client

import regrid
from tests.cubes import GRID
from tests.scatters import make_traces, random_indices


@pytest.mark.slow
def test_the_geometry_of_many_traces_is_not_sent_in_the_graph(tmp_path):
    grid = replace(GRID, shape=(120, 120))
    traces = make_traces(random_indices(120_000, grid), grid, time=np.array([0.0, 4.0]))
    regrid.save(traces, tmp_path / "traces.zarr")
    settings = {
        "distributed.admin.large-graph-warning-threshold": "1MB",
        "regrid.task-memory": "4MB",
    }
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with dask.config.set(settings), Client(n_workers=1, **options), warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        cube = regrid.open_traces(tmp_path / "traces.zarr").seismic.bin(grid)
        regrid.save(cube, tmp_path / "cube.zarr")
    found = regrid.open_cube(tmp_path / "cube.zarr").amplitude
    np.testing.assert_allclose(found, traces.seismic.bin(grid).amplitude, atol=1e-6)
