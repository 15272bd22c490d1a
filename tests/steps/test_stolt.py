import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.signal import hilbert

from regrid import BinGrid, InputError, RegridWarning
from tests.cubes import error_db, make_cube
from tests.gathers import make_traces, ricker

GRID = BinGrid((620200.3, 6074300.7), 32.0, (10.0, 7.0), (41, 56), (100, 300), (1, 2))
TIME = 4.0 * np.arange(80)
APEX = GRID.to_map(17, 31)


def diffraction(x, y, t):
    arrival = np.hypot(160, np.hypot(x - APEX[0], y - APEX[1]))
    return (160 / arrival) ** 2 * ricker(t - arrival, 22)


def focus(image):
    """The index of the envelope's peak, and the share of the energy around it."""
    energy = np.abs(hilbert(image)) ** 2
    peak = np.unravel_index(energy.argmax(), energy.shape)
    reach = [*[4] * (energy.ndim - 1), 10]
    near = tuple(slice(at - by, at + by + 1) for at, by in zip(peak, reach, strict=True))
    return tuple(map(int, peak)), energy[near].sum() / energy.sum()


@pytest.mark.parametrize("first", [0, 22])
def test_a_diffraction_collapses_to_its_apex_in_3d(first):
    cube = make_cube(GRID, diffraction, TIME[first:])
    peak, share = focus(cube.seismic.stolt(2000).amplitude.values)
    assert peak == (17, 31, 40 - first)
    assert share > 0.75
    assert focus(cube.seismic.stolt(1500).amplitude.values)[1] < 0.5 * share


def test_a_line_collapses_as_a_cube_as_a_section_and_as_traces():
    line = make_cube(GRID, diffraction, TIME).isel(inline=[17])
    image = line.seismic.stolt(2000).amplitude.values[0]
    peak, share = focus(image)
    assert peak == (31, 40) and share > 0.85
    section = line.isel(inline=0)
    for data in (section, section.drop_vars("crossline").rename(crossline="trace")):
        np.testing.assert_allclose(data.seismic.stolt(2000).amplitude, image, atol=1e-5)


def test_a_dipping_plane_steepens_and_keeps_its_amplitude():
    sine, x, time = 0.5, 10.0 * np.arange(160), 2 + 4.0 * np.arange(260)
    traces = make_traces(lambda x, t: ricker(t - 100 - sine * x / 2, 20), 2 * x, time, float)
    image = traces.seismic.stolt(2000).amplitude.values
    truth = ricker(np.sqrt(1 - sine**2) * time - 100 - sine * x[:, None], 20)
    assert error_db(image[25:70], truth[25:70]) < -30


def exact_stolt(samples, spacing):
    """The frequency map by a slow Fourier sum, on the data mirrored about their sides."""
    time = np.arange(samples.shape[-1])
    mirrored = np.pad(samples, [(0, samples.shape[0]), (0, samples.shape[1]), (0, 0)], "symmetric")
    k = np.hypot(*np.ix_(*(2 * np.pi * np.fft.fftfreq(n, spacing) for n in mirrored.shape[:2])))
    output = 2 * np.pi * np.fft.rfftfreq(len(time))
    source = np.hypot(output, k[..., None])
    jacobian = np.divide(output, source, out=np.ones_like(source), where=source > 0)
    spectrum = 0
    for t, plane in enumerate(np.moveaxis(np.fft.fft2(mirrored, axes=(0, 1)), -1, 0)):
        spectrum = spectrum + plane[..., None] * np.exp(-1j * source * t)
    image = np.fft.ifft2(spectrum * jacobian * (source <= np.pi), axes=(0, 1))
    return np.fft.irfft(image, len(time))[: samples.shape[0], : samples.shape[1]]


def test_the_impulse_test_has_far_fewer_artefacts_with_a_longer_kernel():
    cube = make_cube(BinGrid((0, 0), 0, (8, 8), (24, 21)), lambda x, y, t: 0 * x, TIME[:65], float)
    for lateral, vertical in ((8, 24), (12, 37), (16, 49)):
        cube.amplitude[lateral, lateral] = ricker(TIME[:65] - TIME[vertical], 30)
    truth = exact_stolt(cube.amplitude.values, 2)
    errors = {
        kernel: error_db(cube.seismic.stolt(2000, padding=0, kernel=kernel).amplitude, truth)
        for kernel in ("linear", "bspline7")
    }
    assert errors["bspline7"] < min(errors["linear"] - 10, -40)


@pytest.mark.parametrize("memory", ["300kB", "6MB"])
def test_chunks_stay_within_the_budget_and_dead_traces_stay_dead(memory, no_compute):
    cube = make_cube(GRID, diffraction, TIME).isel(inline=slice(20), crossline=slice(None, 20, -1))
    cube.amplitude[3, 4] = cube.amplitude[9, 9, 50] = np.nan
    cube = cube.assign_coords(trace_mask=(cube.inline != 111) & (cube.crossline > 0))
    cube["horizon"] = cube.cdp_x * 2
    expected = cube.seismic.stolt(2000)
    assert expected.amplitude.isnull().sum() == (1 + 35) * 80
    assert expected.amplitude.dtype == np.float32

    lazy = cube.transpose("time", "crossline", "inline").chunk(time=30, inline=7, crossline=20)
    with no_compute(), dask.config.set({"regrid.task-memory": memory}):
        found = lazy.seismic.stolt(2000)
    sizes = []
    with dask.callbacks.Callback(
        posttask=lambda _, result, *a: sizes.append(dask.sizeof.sizeof(result))
    ):
        found = found.persist(scheduler="synchronous", optimize_graph=False)
    assert max(sizes) < dask.utils.parse_bytes(memory) / 2
    xr.testing.assert_allclose(found.transpose(*expected.amplitude.dims), expected, atol=1e-5)


def test_faults_are_named():
    cube = make_cube(GRID, diffraction, TIME[:9])
    skewed = cube.assign_coords(cdp_x=cube.cdp_x + 2 * cube.inline)
    for data, velocity, message in [
        (cube, 0, "positive"),
        (cube, [(0, 1500)], "positive number"),
        (cube.rename(time="depth"), 2000, "in time"),
        (cube.drop_vars("cdp_x"), 2000, "cdp_x"),
        (cube.isel(inline=[0], crossline=[0]), 2000, "single trace"),
        (skewed, 2000, "skewed"),
        (make_traces(np.add, [0, 10, 40, 50], TIME), 2000, "evenly spaced"),
    ]:
        with pytest.raises(InputError, match=message):
            data.seismic.stolt(velocity)
    with pytest.warns(RegridWarning, match="half a bin"):
        cube.seismic.stolt(2.0)


def test_a_large_cube_is_migrated_on_threads_within_the_budget():
    grid = BinGrid((620200.3, 6074300.7), 32.0, (10.0, 7.0), (128, 128), (100, 300), (1, 2))
    cube = make_cube(grid, lambda x, y, t: 0 * (x + y + t), 4.0 * np.arange(256))
    noise = da.random.default_rng(0).random(cube.amplitude.shape, "f4", chunks=(32, 64, -1))
    cube["amplitude"] = cube.amplitude.copy(data=noise)
    budget, spectrum = 2**23, 4 * noise.nbytes
    with dask.config.set({"regrid.task-memory": budget}):
        image = cube.seismic.stolt(2000).amplitude.data[::9, ::9]
    expected = cube.compute().seismic.stolt(2000).amplitude[::9, ::9]
    tracemalloc.start()
    try:
        found = image.compute(scheduler="threads", num_workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * budget == spectrum / 2
    np.testing.assert_allclose(found, expected, atol=1e-5)
