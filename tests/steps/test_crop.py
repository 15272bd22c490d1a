import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

import regrid
from regrid import InputError, RegridWarning, synthetic
from regrid.dataset.absent import mask_is_known
from regrid.geometry.polygons import in_polygon, rings_of
from regrid.tasks.sources import lazy_array, source_of
from tests.cubes import GRID, make_cube

#: A concave outline.
OUTLINE = np.column_stack(GRID.to_map([5.2, 30.4, 33.3, 18.1, 8.6], [4.3, 9.1, 50.2, 25.5, 44.7]))


def inside(data, outline=OUTLINE):
    places = np.stack([data.cdp_x.values, data.cdp_y.values], -1)
    return Path(outline).contains_points(places.reshape(-1, 2)).reshape(places.shape[:-1])


@pytest.mark.parametrize("direction", [1, -1])
def test_ranges_include_both_ends(direction):
    cube = make_cube()
    given = cube.isel(inline=slice(None, None, direction), time=slice(None, None, direction))
    found = given.seismic.crop(inline=(110, 120), crossline=(None, 341), time=(100, 19))
    expected = cube.sel(inline=slice(110, 120), crossline=slice(341), time=slice(19, 100))
    xr.testing.assert_identical(found.sortby(["inline", "time"]), expected)


@pytest.mark.parametrize("form", ["memory", "chunks", "gathers", "sgy", "zarr"])
def test_a_polygon_leaves_dead_traces_in_the_smallest_cube(form, tmp_path, no_compute):
    cube = given = make_cube()
    if form == "chunks":
        given = cube.chunk(8)
    elif form == "gathers":
        cube = given = cube.expand_dims(offset=[100, 200])
    elif form != "memory":
        regrid.save(cube, tmp_path / f"cube.{form}")
        given = regrid.open_cube(tmp_path / f"cube.{form}")
    with no_compute():
        found = given.seismic.crop(polygon=OUTLINE, time=(20, 60), inline=(108, 999))
    keep = cube.cdp_x.copy(data=inside(cube)) & (cube.inline >= 108)
    expected = cube.amplitude.sel(time=slice(20, 60)).where(keep, drop=True)
    np.testing.assert_array_equal(found.amplitude, expected)
    np.testing.assert_array_equal(found.trace_mask, inside(found))
    np.testing.assert_array_equal(found.amplitude[..., ::-2, 3, :], expected[..., ::-2, 3, :])
    if form in ("sgy", "zarr"):
        assert source_of(found.amplitude.data) is not None
        assert mask_is_known(found) == mask_is_known(given)
        shifted = found.seismic.regrid({"azimuth": 10}).amplitude
        np.testing.assert_allclose(
            shifted, found.compute().seismic.regrid({"azimuth": 10}).amplitude, atol=1e-5
        )


class Counted:
    reads_rows = True

    def __init__(self, values):
        self.values, self.read = values, np.zeros(values.shape, int)
        self.shape, self.ndim, self.dtype = values.shape, values.ndim, values.dtype

    def __getitem__(self, box):
        self.read[box] += 1
        return self.values[box]


@pytest.mark.parametrize("data", [make_cube(), synthetic.marine(GRID, 4.0 * np.arange(37))])
def test_only_what_is_kept_is_read(data):
    source = Counted(data.amplitude.values)
    lazy = data.assign(amplitude=(data.amplitude.dims, lazy_array(source, 30, "counted")))
    found = lazy.seismic.crop(polygon=OUTLINE, time=(20, 60)).compute()
    kept = inside(data)[..., None] & (data.time.values >= 20) & (data.time.values <= 60)
    np.testing.assert_array_equal(source.read, kept)
    values = found.amplitude.values
    np.testing.assert_array_equal(values[np.isfinite(values)], source.values[kept])


def test_chunks_outside_the_polygon_are_not_computed():
    cube = make_cube()
    source = Counted(cube.amplitude.values)
    lazy = cube.assign(amplitude=(cube.amplitude.dims, da.from_array(source, (4, 4, -1)) + 0))
    found = lazy.seismic.crop(polygon=OUTLINE).compute()
    assert source.read.any(axis=2).sum() < 0.9 * found.cdp_x.size


def test_mutes_and_classes_survive(tmp_path):
    cube = make_cube(truth=lambda x, y, t: np.where(t < 40 + 0 * x, 0, np.cos(t) + 2))
    regrid.save(cube, tmp_path / "muted.sgy")
    cropped = regrid.open_cube(tmp_path / "muted.sgy").seismic.crop(time=(24, 100))
    assert (cropped.seismic.resample(1).amplitude.sel(time=slice(37)) == 0).all()
    labels = make_cube(dtype=np.int8).assign(fold=cube.cdp_x.astype(int).variable)
    assert labels.seismic.crop(inline=(110, 120)).amplitude.dtype == np.int8
    found = labels.seismic.crop(polygon=OUTLINE)
    np.testing.assert_array_equal(found.fold > 0, inside(found))


def test_traces_and_points_by_their_line_numbers():
    traces = make_cube().stack(trace=["inline", "crossline"]).reset_index("trace").transpose()
    found = traces.seismic.crop(inline=(110, 111), crossline=(304, 308))
    assert found.inline.values.tolist() == [110] * 3 + [111] * 3
    points = traces.isel(time=0, drop=True).rename(trace="point", amplitude="z")
    assert points.seismic.crop(polygon=OUTLINE).sizes["point"] == inside(points).sum()


def test_a_polygon_from_a_file_with_parts_and_a_hole(tmp_path):
    boxes = {"north": (1.5, 20.5, 1.5, 30.5), "lake": (5.5, 8.5, 5.5, 9.5), "far": (30, 40, 35, 50)}
    rows = [
        f"{x},{y},{name}"
        for name, (a, b, c, d) in boxes.items()
        for x, y in zip(*GRID.to_map([a, b, b, a], [c, c, d, d]), strict=True)
    ]
    (tmp_path / "licence.csv").write_text("\n".join(["x,y,name", *rows]))
    found = make_cube().seismic.crop(polygon=tmp_path / "licence.csv")
    assert found.trace_mask.sum() == 19 * 29 - 3 * 4 + 11 * 16


def test_another_cube_is_a_polygon():
    cube = make_cube()
    part = cube.isel(inline=slice(3, 9), crossline=slice(7, 30))
    xr.testing.assert_identical(cube.seismic.crop(polygon=part), part)


@given(st.integers(0, 10**6), st.integers(3, 12))
def test_any_ring_agrees_with_matplotlib(seed, count):
    random = np.random.default_rng(seed)
    ring, places = random.random((count, 2)), random.random((200, 2))
    np.testing.assert_array_equal(
        in_polygon(rings_of(ring), *places.T), Path(ring).contains_points(places)
    )
    assert in_polygon(rings_of(ring), *ring.T).all()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "has no limits"),
        ({"inline": (1, 50)}, "have inlines from 100 to 143"),
        ({"inline": 110}, "first and last inline"),
        ({"time": (5, 7)}, "No time lies from 5 to 7"),
        ({"time": (800, 1600)}, "holds none of the data"),
        ({"depth": (0, 100)}, "Give the range as time"),
        ({"polygon": [(100, 300), (120, 300), (120, 340)]}, "as map coordinates"),
        ({"polygon": OUTLINE[:2]}, "encloses no area"),
        ({"polygon": [1, 2, 3]}, "rows of two numbers"),
    ],
)
def test_faults_are_named(limits, message):
    with pytest.raises(InputError, match=message):
        make_cube().seismic.crop(**limits)


def test_seconds_are_questioned():
    with pytest.warns(RegridWarning, match="in seconds"):
        make_cube().seismic.crop(time=(0, 0.1))


@pytest.mark.parametrize("opener", [regrid.open_cube, regrid.open_traces])
def test_each_trace_keeps_its_header(tmp_path, opener):
    regrid.save(make_cube(), tmp_path / "whole.sgy")
    whole = opener(tmp_path / "whole.sgy", keep_headers=True, headers={"number": 5})
    regrid.save(whole.seismic.crop(polygon=OUTLINE, time=(20, 60)), tmp_path / "part.sgy")
    part = regrid.open_traces(tmp_path / "part.sgy", keep_headers=True)
    kept = whole.seismic.crop(polygon=OUTLINE)
    np.testing.assert_array_equal(
        kept.number.values[inside(kept)], whole.number.values[inside(whole)]
    )
    assert part.amplitude.notnull().all("time").sum() == inside(whole).sum()
