from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.image import imread

from regrid import InputError
from regrid.dataset.absent import with_trace_mask, with_zeros
from regrid.plots.plotter import comparison, save_picture
from regrid.plots.slices import Slicer
from regrid.plots.spectra import amplitude_spectrum, fk_spectrum
from tests.cubes import GRID, centres, make_cube

mpl.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def cube():
    cube = make_cube()
    cube.cdp_x.attrs["units"] = "m"
    cube.amplitude[:5, :7] = np.nan
    return cube


def as_traces(cube):
    traces = cube.stack(trace=["inline", "crossline"], create_index=False)
    return traces.drop_vars(["inline", "crossline"])


def shown(ax):
    return ax.images[0].get_array().filled(np.nan)


def test_sections_have_time_down_and_symmetric_clipped_colours(cube):
    cube.amplitude[3, 30, 5] = 1e6
    turned = cube.transpose("time", "crossline", "inline").isel(time=slice(None, None, -1))
    ax = turned.seismic.plot.inline(103)
    np.testing.assert_array_equal(shown(ax)[::-1], cube.amplitude.sel(inline=103).T)
    assert ax.images[0].get_extent() == [299, 421, -2, 146]
    assert (ax.get_ylim(), ax.get_ylabel(), ax.get_title()) == (
        (146, -2),
        "Time (ms)",
        "Inline 103",
    )
    low, high = ax.images[0].get_clim()
    assert -low == high and 1.5 < high < 2
    ax = cube.rename(time="depth").seismic.plot.crossline(310)
    np.testing.assert_array_equal(shown(ax), cube.amplitude.sel(crossline=310).T)
    assert ax.yaxis_inverted() and ax.get_ylabel() == "Depth"


@pytest.mark.parametrize("handedness", ["right", "left"])
def test_a_slice_is_painted_at_its_true_place(handedness):
    grid = replace(GRID, handedness=handedness)
    cube = make_cube(grid, truth=lambda x, y, t: 0 * t - 1.0)
    cube.amplitude[30:36, 8:18, 10] = 1
    ax = cube.seismic.plot.slice(41)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    for index, is_peak in (((33, 13), True), ((33, 48), False), ((10, 13), False)):
        column, row = ax.transData.transform(grid.to_map(*index)).astype(int)
        red, _, blue, _ = pixels[row, column]
        assert (red > blue) == is_peak and red != blue
    steps = np.diff(ax.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
    assert steps[0] == pytest.approx(steps[1], rel=0.01)
    assert ax.get_title() == "Time 40 ms"


def test_only_what_is_shown_is_computed(cube, no_compute):
    touched = set()

    def note(block, block_id=None):
        touched.add(block_id)
        return block

    array = cube.amplitude.chunk(inline=11, crossline=16, time=10).data
    array = array.map_blocks(note, meta=array._meta)
    plot = with_trace_mask(cube.assign(amplitude=cube.amplitude.copy(data=array))).seismic.plot
    for draw, axis, block in (
        (plot.inline, 0, 2),
        (plot.slice, 2, 1),
        (plot.fold, 2, 1),
        (plot.fk, 0, 2),
    ):
        touched.clear()
        draw()
        assert {index[axis] for index in touched} == {block}
    with no_compute():
        plot.map()


def test_a_stated_mask_hides_traces(cube):
    cube.coords["trace_mask"] = (cube.crossline != 320) & (cube.inline > 0)
    assert np.isnan(shown(cube.seismic.plot.inline())).all(axis=0).nonzero()[0].tolist() == [10]
    assert "98.4 %" in cube.seismic.plot.fold().get_title()


def test_outlines_and_midpoints(cube):
    feet = as_traces(cube)
    feet = feet.assign_coords(cdp_x=feet.cdp_x / 0.3048, cdp_y=feet.cdp_y / 0.3048)
    feet.cdp_x.attrs["units"] = "ft"
    ax = cube.seismic.plot.map(replace(GRID, azimuth=80))
    i, j = GRID.to_index(*ax.patches[0].get_xy().T)
    np.testing.assert_allclose(
        [i.min(), i.max(), j.min(), j.max()], [-0.5, 43.5, -0.5, 60.5], atol=1e-6
    )
    assert len(ax.patches) == 2
    dots = feet.seismic.plot.map().collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(dots[:, 0]), np.sort(centres(GRID)[0].ravel()) / 0.3048)


def test_fold_counts_traces(cube):
    traces = as_traces(cube).isel(trace=[0, 0, 0, 62, 62, 500])
    fold = shown(traces.seismic.plot.fold(GRID))
    assert (fold[0, 0], fold[1, 1], np.nansum(fold)) == (3, 2, 6)
    assert np.nansum(shown(as_traces(cube).seismic.plot.fold())) == 44 * 61
    line = make_cube(replace(GRID, shape=(1, 400)), time=[0])
    assert len(line.seismic.plot.fold().collections[0].get_offsets()) == 400
    binned = cube.assign(fold=cube.cdp_x.copy(data=np.nan_to_num(fold)))
    np.testing.assert_array_equal(shown(binned.seismic.plot.fold()), fold)


def dipping(x, y, t):
    """30 Hz, and later by 0.4 ms for each metre along an inline."""
    along = GRID.to_index(x, y)[1] * GRID.spacing[1]
    return np.cos(2 * np.pi * 0.030 * (t - 0.4 * along))


def test_spectra_peak_where_the_wave_is():
    energies = []
    for interval, count in ((4.0, 250), (2.0, 300)):
        section = Slicer(make_cube(truth=dipping, time=interval * np.arange(count))).section()
        frequencies, amplitudes = amplitude_spectrum(section)
        assert frequencies[amplitudes.argmax()] == pytest.approx(30)
        energies.append(2 * np.sum(amplitudes**2) * frequencies[1] / 1000)
    np.testing.assert_allclose(energies, 0.5, rtol=0.01)
    wavenumbers, frequencies, amplitudes = fk_spectrum(section)
    k, f = np.unravel_index(amplitudes.argmax(), amplitudes.shape)
    assert (wavenumbers[k], frequencies[f]) == pytest.approx((12, 30), abs=0.2)


def test_before_and_after_show_the_same_ground(cube):
    turned = cube.rename(inline="crossline", crossline="inline").isel(inline=slice(None, None, -1))
    for before in (turned.isel(crossline=slice(5, None)), as_traces(cube).chunk(trace=500)):
        left, right, *maps = comparison(before, cube).axes
        np.testing.assert_array_equal(shown(left), shown(right))
        assert left.images[0].get_clim() == right.images[0].get_clim()
        assert maps[0].get_title().endswith(maps[1].get_title()[-5:])
    assert len(cube.seismic.plot.spectrum(turned).lines) == len(cube.seismic.plot.fk(turned)) == 2


def test_an_overview_of_anything(cube):
    horizon = cube.amplitude.isel(time=0, drop=True).to_dataset(name="top") + 900
    cases = [
        (cube.drop_vars(["cdp_x", "cdp_y", "inline", "time"]), 3),
        (cube.expand_dims(offset=[100, 200]).isel(inline=[0, 1, 5]), 3),
        (cube.isel(crossline=[9], time=[0, 1, 5]), 1),
        (cube * np.nan, 3),
        (as_traces(cube), 2),
        (as_traces(cube).drop_vars("cdp_x"), 1),
        (as_traces(horizon).rename(trace="point"), 1),
        (horizon * np.nan, 1),
        (horizon.rename(top=r"$\top_$"), 1),
    ]
    for data, count in cases:
        axes = data.seismic.plot()
        assert len(axes) == count
    axes[0].figure.canvas.draw()
    assert 897 < axes[0].images[0].get_clim()[0] < 900


def test_what_cannot_be_drawn(cube):
    plot = cube.seismic.plot
    for draw, message in [
        (lambda: plot.crossline(301), "from 300 to 420, in steps of 2"),
        (lambda: plot.slice(2000), "no time 2000"),
        (lambda: plot(variable="amplitud"), "Did you mean 'amplitude'"),
        (lambda: plot.inline(clip=0.99), "percentile"),
        (lambda: plot.inline(cmap="grai"), "Did you mean 'gray'"),
        (as_traces(cube).seismic.plot.inline, "no inlines"),
        (cube.drop_vars("cdp_x").seismic.plot.map, "no cdp_x"),
        (cube.isel(time=0).seismic.plot.spectrum, "no time or depth"),
        (xr.Dataset().seismic.plot, "dimensions"),
    ]:
        with pytest.raises(InputError, match=message):
            draw()


def test_pictures_in_files(cube, tmp_path):
    save_picture(cube, tmp_path / "new/a.PNG", inline=103, time=40)
    height, width, _ = imread(tmp_path / "new/a.PNG").shape
    assert width > 2 * height
    save_picture(cube, tmp_path / "b.svg", kind="spectrum", before=cube)
    assert "Before" in (tmp_path / "b.svg").read_text()
    with pytest.raises(FileExistsError):
        save_picture(cube, tmp_path / "b.svg")
    with pytest.raises(InputError, match="picture format"):
        save_picture(cube, tmp_path / "survey.sgy", overwrite=True)
    with pytest.raises(InputError, match="cannot be written"):
        save_picture(cube, tmp_path / "b.svg/c.png", kind="map")
    assert not pyplot.get_fignums()


def test_padding_and_mutes_are_absent_from_sections_and_spectra(cube):
    cube.amplitude[:] = np.random.default_rng(0).normal(size=cube.amplitude.shape)
    whole = amplitude_spectrum(Slicer(cube).section())[1]
    cube.amplitude[:, :9] = cube.amplitude[..., :18] = 0
    muted = with_zeros(cube, "absent")
    drawn = shown(muted.seismic.plot.inline())
    np.testing.assert_equal(np.isnan(drawn), cube.amplitude[22].values.T == 0)
    level = amplitude_spectrum(Slicer(muted).section())[1]
    assert level.mean() == pytest.approx(whole.mean(), rel=0.08)
    with pytest.raises(InputError, match="Unknown variable"):
        muted.seismic.plot(variable="first_live")
