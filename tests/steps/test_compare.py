import numpy as np
import pytest

import regrid
from regrid import InputError
from tests.vintages import as_cube, folded, vintage

PLAIN = {"move": (0, 0), "phase": 0.0, "band": None, "growth": 1.0, "noise": 0.0}


@pytest.fixture(scope="module")
def base():
    i, j, k = np.ogrid[:20, :26, :150]
    return as_cube(folded(i, j, 4.0 * k))


def test_the_maps_follow_their_definitions(base):
    noise = np.random.default_rng(0).normal(size=base.amplitude.shape)
    monitor = as_cube(2 * base.amplitude.values + noise)
    maps = regrid.compare(base, monitor, window=(100, 400))
    a, b = (
        cube.amplitude.sel(time=slice(100, 400)).values[3, 4].astype(float)
        for cube in (base, monitor)
    )
    norm = np.linalg.norm
    assert maps.nrms[3, 4] == pytest.approx(200 * norm(a - b) / (norm(a) + norm(b)), rel=1e-4)
    aa, bb, ab = (np.correlate(*pair, "full")[65:86] for pair in ((a, a), (b, b), (a, b)))
    assert maps.predictability[3, 4] == pytest.approx(ab @ ab / (aa @ bb), rel=1e-4)
    assert maps.nrms.attrs["units"] == "%"


def test_the_shift_is_found_lazily_on_another_grid_and_sampling(base, no_compute):
    delay = np.linspace(-6, 9, 26) + np.zeros((20, 1))
    monitor = vintage(base, delay=delay, **PLAIN).seismic.regrid(
        {"azimuth": 10, "spacing": (12, 12)}
    )
    with no_compute():
        maps = regrid.compare(base, monitor.chunk().seismic.resample(3))
    np.testing.assert_allclose(maps["shift"][2:-2, 2:-2], delay[2:-2, 2:-2], atol=0.3)
    assert maps["shift"].attrs["units"] == "ms"


def test_padding_and_mutes_do_not_count(base, tmp_path):
    regrid.save(
        base.where((base.time > 8 * base.inline) & (base.crossline > 3), 0), tmp_path / "a.sgy"
    )
    maps = regrid.compare(base, regrid.open_cube(tmp_path / "a.sgy")).compute()
    assert maps.nrms[:, :3].isnull().all() and float(maps.nrms[:, 3:].max()) < 0.01
    np.testing.assert_array_equal(maps.trace_mask, maps.nrms.notnull())


def test_lines_are_compared_as_cubes_and_as_traces(base):
    line = base.isel(inline=[5])
    traces = line.isel(inline=0, drop=True).drop_vars("crossline").rename(crossline="trace")
    for one, two in [(line, line), (line, base), (traces, traces), (traces, base), (line, traces)]:
        np.testing.assert_allclose(regrid.compare(one, 3 * two).nrms, 100, atol=0.01)
    part = regrid.compare(traces, 3 * traces.isel(trace=slice(20, 4, -1))).nrms
    np.testing.assert_array_equal(part.notnull(), (np.arange(26) > 4) & (np.arange(26) <= 20))
    with pytest.raises(InputError, match="Check their positions"):
        regrid.compare(line, base.isel(inline=[15]))
