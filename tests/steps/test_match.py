import dask
import numpy as np
import pytest
import xarray as xr

import regrid
from regrid import BinGrid, InputError, RegridWarning
from regrid.dataset.absent import blanked
from tests.cubes import centres
from tests.vintages import as_cube, folded, sampled, snr, vintage

PLAIN = {"move": (0, 0), "delay": 0.0, "phase": 0.0, "band": None, "growth": 1.0, "noise": 0.0}


@pytest.fixture(scope="module")
def earth():
    i, j, k = np.ogrid[:44, :72, :140]
    return as_cube(folded(i, j, 4.0 * k))


@pytest.fixture(scope="module")
def west(earth):
    return earth.isel(crossline=slice(45))


@pytest.fixture(scope="module")
def turned(earth):
    grid = earth.seismic.grid
    return BinGrid(grid.to_map(-3, 30), grid.azimuth - 10, (25.0, 25.0), (46, 44))


@pytest.fixture(scope="module")
def east(earth, turned):
    return vintage(earth, turned)


@pytest.fixture(scope="module")
def matched(east, west):
    return east.seismic.match(west)


def beyond(cube, west):
    return west.seismic.grid.to_index(cube.cdp_x.values, cube.cdp_y.values)[1] > 45


def in_bins(result, cube):
    return np.linalg.solve(cube.seismic.grid.matrix, result.attrs["match"]["position"])


def test_a_vintage_on_a_rotated_grid_is_restored_beyond_the_overlap(earth, west, turned, matched):
    outside, found = beyond(matched, west), matched.attrs["match"]
    assert snr(matched.amplitude.values[outside], sampled(earth, turned)[outside]) > 17
    np.testing.assert_allclose(in_bins(matched, earth), (0.6, -1.4), atol=0.1)
    assert found["kept"] == ["position", "shift", "phase", "gain", "spectrum", "gain_curve"]
    assert (found["shift"], found["phase"]) == (pytest.approx(7, abs=0.4), pytest.approx(40, abs=4))
    np.testing.assert_array_equal(matched.cdp_x, centres(turned)[0])


def test_a_field_vintage_is_restored_beyond_the_overlap(field_data):
    block = as_cube(np.load(field_data / "field" / "f3-block.npy")[:56, :96])
    second = vintage(block).isel(crossline=slice(36, None))
    result = second.seismic.match(block.isel(crossline=slice(60)))
    assert snr(result.amplitude[:, 24:], block.amplitude[:, 60:]) > 15
    np.testing.assert_allclose(in_bins(result, block), (0.6, -1.4), atol=0.1)


def test_a_varying_shift_is_mapped_and_fades_beyond_the_overlap(earth, west):
    i, j = np.indices(earth.cdp_x.shape)
    delay = 7 + 5 * np.sin(i / 9) * np.cos(j / 13)
    horizon = (earth.cdp_x.dims, 300 + delay, {"units": "ms"})
    second = vintage(earth, **PLAIN | {"delay": delay, "noise": 0.1}).assign(top=horizon)
    result = second.seismic.match(west)
    assert "shift_map" in result.attrs["match"]["kept"]
    assert snr(result.amplitude[:, :45], west.amplitude) > 17
    assert float(abs(result.top[2:-2, 2:43] - 300).mean()) < 0.4
    np.testing.assert_allclose(
        (second.top - result.top)[:, -4:], result.attrs["match"]["shift"], atol=0.01
    )


@pytest.mark.parametrize("move", [(5, -4.6), (-3.3, 0)])
def test_position_is_found_from_five_bins_with_reversed_polarity(earth, move):
    second = vintage(earth, **PLAIN | {"move": move, "phase": 180, "delay": -30.0, "noise": 0.3})
    result = second.seismic.match(earth)
    np.testing.assert_allclose(in_bins(result, earth), move, atol=0.05)
    assert abs(result.attrs["match"]["phase"]) == pytest.approx(180, abs=2)


def test_a_survey_matched_to_itself_is_unchanged(east):
    result = east.seismic.match(east)
    assert result.attrs["match"]["kept"] == []
    xr.testing.assert_equal(result, east)


def test_only_the_corrections_that_help_and_are_wanted_are_kept(earth, west):
    found = (3 * earth).seismic.match(west).attrs["match"]
    assert (found["kept"], found["gain"]) == (["gain"], pytest.approx(3, rel=1e-3))
    second = vintage(earth, **PLAIN | {"delay": 9.0, "phase": 30}) * 2
    found = second.seismic.match(west, corrections=["shift"]).attrs["match"]
    assert (found["kept"], found["shift"]) == (["shift"], pytest.approx(9, abs=0.1))
    result = second.seismic.match(west, corrections=["shift", "spectrum"])
    assert snr(result.amplitude, earth.amplitude) > 30


def test_unrelated_surveys_and_tiny_overlaps_are_left_alone(earth, west):
    noise = as_cube(np.random.default_rng(2).normal(size=earth.amplitude.shape))
    other = as_cube(earth.amplitude.values[::-1, ::-1, ::-1])
    for cube, cause in [
        (noise, "resemble"),
        (other, "resemble"),
        (earth[{"inline": slice(3), "crossline": slice(43, None)}], "too few"),
    ]:
        with pytest.warns(RegridWarning, match=cause):
            xr.testing.assert_equal(cube.seismic.match(west), cube)


def test_noise_is_not_raised_in_a_band_that_the_survey_lacks(earth):
    def level(cube):
        spectra = np.fft.rfft(np.nan_to_num(cube.amplitude.values) * np.hanning(140))
        return np.sqrt((np.abs(spectra[..., 28:40]) ** 2).mean())  # 50 to 70 Hz

    second = vintage(earth, **PLAIN | {"band": lambda f: np.exp(-((f / 35) ** 8)), "noise": 0.02})
    assert level(earth) > 10 * level(second)
    assert level(second.seismic.match(earth)) < 1.2 * level(second)


def test_the_common_band_lowers_the_broader_survey(earth):
    second = vintage(earth, **PLAIN | {"band": lambda f: np.exp(-((f / 35) ** 4)), "noise": 0.01})
    options = {"match": ["gain", "spectrum"], "band": "common", "blend": "priority"}
    merged = regrid.merge(
        [earth[{"crossline": slice(45)}], second[{"crossline": slice(25, None)}]], **options
    )
    alone = [cube.seismic.match(merged, reuse=n) for n, cube in enumerate([earth, second], 1)]
    assert snr(alone[0].amplitude, alone[1].amplitude) > 25
    assert max(merged.attrs["merge"]["match"][1]["spectrum"]["amplitude"]) <= 1.001
    np.testing.assert_allclose(merged.amplitude[:, :45], alone[0].amplitude[:, :45], atol=1e-3)


@pytest.mark.parametrize("above", [False, True])
def test_a_window_keeps_a_change_in_the_reservoir(earth, above):
    changed = earth.assign(
        amplitude=earth.amplitude * (1 + 0.5 * np.exp(-(((earth.time - 440) / 30) ** 4)))
    )
    top = xr.Dataset({"z": 380 + 0 * earth.cdp_x})
    result = vintage(changed, noise=0.03).seismic.match(earth, window=top if above else (40, 380))
    found, truth = (
        (cube - earth).amplitude.sel(time=slice(420, 460)) for cube in (result, changed)
    )
    assert float(
        (found * truth).mean() / (truth**2).where(found.notnull()).mean()
    ) == pytest.approx(1, abs=0.15)


def test_padding_and_mutes_play_no_part_from_a_file_in_slabs(tmp_path, earth, west, east, turned):
    i, j, k = np.indices(east.amplitude.shape)
    absent = (k < 10 + i // 2) | (j > 38 + 3 * np.sin(i / 3))
    regrid.save(
        east.fillna(0).where(~xr.DataArray(absent, dims=east.amplitude.dims), 0), tmp_path / "a.sgy"
    )
    opened = regrid.open_cube(tmp_path / "a.sgy")
    result = opened.seismic.match(west.seismic.resample(2).chunk()).compute()
    assert snr(blanked(result).amplitude, sampled(earth, turned)) > 15
    assert (result.amplitude.values[result.trace_mask][:, :7] == 0).all()
    assert result.amplitude.where(~result.trace_mask).isnull().all()
    with dask.config.set({"regrid.task-memory": "8MB"}):
        for lazy in (opened.compute(), opened.chunk(time=50)):
            again = lazy.seismic.match(result, reuse=True).amplitude
            np.testing.assert_allclose(
                again, result.amplitude, atol=0.02 * float(abs(result.amplitude).max())
            )


def test_a_single_line_is_matched_along_itself(earth):
    line = earth.isel(inline=[20])
    second = vintage(earth, move=(0, 2.3)).isel(inline=[20])
    assert snr(second.seismic.match(line).amplitude, line.amplitude) > 14


def test_stored_corrections_apply_to_another_volume(tmp_path, east, matched):
    regrid.save(matched, tmp_path / "matched.zarr")
    far = (0.5 * east).seismic.match(tmp_path / "matched.zarr", reuse=True)
    np.testing.assert_allclose(far.amplitude, 0.5 * matched.amplitude, atol=1e-4)
    with pytest.raises(InputError, match="holds no corrections"):
        east.seismic.match(east, reuse=True)


def test_a_merge_of_two_vintages_has_no_seam(earth, west, east):
    merged = regrid.merge([west, east], earth, match="all")
    assert snr(merged.amplitude, earth.amplitude) > 20
    again = regrid.merge([2 * west, 2 * east], earth, reuse=merged)
    np.testing.assert_allclose(again.amplitude, 2 * merged.amplitude, atol=1e-4)


def test_a_ring_of_surveys_shares_out_its_misclosure(earth):
    def part(rows, columns, delay, gain):
        cube = vintage(earth, **PLAIN | {"delay": delay, "phase": 50 * gain - 50}) * gain
        return cube.isel(inline=slice(*rows), crossline=slice(*columns))

    drift = 4.0 * (np.indices(earth.cdp_x.shape)[1] < 36)
    ring = [
        part((0, 16), (0, 72), 0.0, 1),
        part((0, 44), (52, 72), 5.0, 2),
        part((28, 44), (0, 72), -3 + drift, 3),
        part((0, 44), (0, 20), 8.0, 4),
    ]
    report = regrid.merge(ring, match=["shift", "phase", "gain"]).attrs["merge"]
    (loop,) = report["loops"]
    assert sorted(loop["surveys"]) == [1, 2, 3, 4]
    assert (abs(loop["shift"]), loop["gain"]) == (
        pytest.approx(4, abs=0.2),
        pytest.approx(1, abs=0.01),
    )
    found = {key: [entry[key] for entry in report["match"]] for key in ("shift", "gain", "phase")}
    np.testing.assert_allclose(found["shift"], [0, 6, -1, 7], atol=0.3)
    np.testing.assert_allclose(found["gain"], [1, 2, 3, 4], rtol=0.01)
    np.testing.assert_allclose(found["phase"], [0, 50, 100, 150], atol=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corrections": ["spectra"]}, "Did you mean 'spectrum'"),
        ({"window": (900, 1200)}, "holds none of the data"),
        ({"window": 300}, "first and last time"),
        ({"corrections": ["gain"], "band": "common"}, "needs the correction 'spectrum'"),
    ],
)
def test_bad_arguments_are_refused(earth, options, message):
    with pytest.raises(InputError, match=message):
        earth.seismic.match(earth, **options)


def test_time_is_not_matched_to_depth(earth):
    with pytest.raises(InputError, match="one domain"):
        earth.seismic.match(earth.rename(time="depth"))
