"""Choosing a format for a path, and refusing what does not apply to it."""

from dataclasses import replace

import numpy as np
import pytest

from regrid import InputError, open_cube, open_points, open_traces, save
from regrid.dataset.absent import with_trace_mask
from regrid.dataset.axes import kind_of
from regrid.files.formats import FORMATS
from regrid.files.open import open_any
from tests.cubes import GRID, make_cube
from tests.segy_files import Survey

SMALL = replace(GRID, shape=(4, 5))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, cube = tmp_path_factory.mktemp("formats"), make_cube(SMALL)
    save(cube, folder / "new folder" / "a.SEGY")
    save(cube, folder / "a.zarr")
    save(cube.isel(time=0), folder / "a.xyz")
    (folder / "a.dat").write_bytes((folder / "new folder" / "a.SEGY").read_bytes())
    Survey().write(folder / "twice.sgy", [0, 1, 1])
    return folder


def test_the_content_decides_the_format(folder, caplog):
    caplog.set_level("INFO", "regrid")
    kinds = [kind_of(open_any(folder / name)) for name in ("a.dat", "a.zarr", "a.xyz", "twice.sgy")]
    assert kinds == ["cube", "cube", "points", "traces"]
    assert "Read as traces. twice.sgy: traces 2 and 3" in caplog.text


def test_a_stored_cube_opens_as_traces_and_takes_tie_points(folder):
    traces, cube = open_traces(folder / "a.zarr", crs="EPSG:23031"), make_cube(SMALL)
    np.testing.assert_array_equal(traces.amplitude, cube.amplitude.data.reshape(20, -1))
    np.testing.assert_array_equal(traces.cdp_x, cube.cdp_x.data.ravel())
    assert traces.crs == "EPSG:23031"
    moved = replace(SMALL, origin=(5, 6))
    assert open_cube(folder / "a.zarr", corners=moved.corners).cdp_y[0, 0] == pytest.approx(6)


@pytest.mark.parametrize(
    ("opener", "name", "options", "message"),
    [
        (open_cube, "b.sgy", {}, "There is no file"),
        (open_cube, "a.xyz", {}, "not SEG-Y"),
        (open_points, "a.dat", {}, "is SEG-Y"),
        (open_points, "a.zarr", {}, "Use open_cube"),
        (open_cube, "a.zarr", {"headers": {"inline": 5}}, "headers does not apply"),
    ],
)
def test_wrong_inputs(folder, opener, name, options, message):
    with pytest.raises(InputError, match=message):
        opener(folder / name, **options)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("b.vds", {}, "does not name a format"),
        ("a.xyz", {}, "exists already"),
        ("a.xyz/b.sgy", {}, "not a writable folder"),
        ("b.sgy", {"zarr_format": 2}, "does not apply"),
        ("b.zarr", {"sample_format": "ibm"}, "does not apply"),
        ("b.sgy", {"sample_format": "int64"}, "Unknown sample_format"),
    ],
)
def test_wrong_outputs(folder, name, options, message):
    with pytest.raises(InputError, match=message):
        save(make_cube(SMALL), folder / name, **options)


def test_overwriting_spares_folders(folder):
    (folder / "folder.sgy").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        save(make_cube(SMALL), folder / "folder.sgy", overwrite=True)


def test_only_stores_are_written_remotely():
    with pytest.raises(InputError, match="local or mounted"):
        save(make_cube(SMALL), "memory://a.sgy")


def test_a_file_can_stand_for_the_grid_of_picks(tmp_path):
    save(make_cube(SMALL), tmp_path / "survey.zarr")
    inline, crossline, x, y = SMALL.corners[2]
    (tmp_path / "picks.csv").write_text(f"inline,crossline,z\n{inline},{crossline},1.5\n")
    picks = open_points(tmp_path / "picks.csv", grid={"like": tmp_path / "survey.zarr"})
    np.testing.assert_allclose([picks.cdp_x.item(), picks.cdp_y.item()], [x, y], rtol=0, atol=1e-6)


@pytest.mark.parametrize("known", FORMATS, ids=lambda known: known.name)
def test_each_member_of_the_table_is_complete(known):
    assert bool(known.reader) == bool(known.kinds) != bool(known.remedy)
    assert not known.reader or "path" in known.reader.options
    assert not known.writer or {"data", "path", "overwrite"} <= set(known.writer.options)


@pytest.mark.parametrize("suffix", [".zgy", ".nc"])
def test_each_block_is_computed_once_and_a_failure_leaves_the_old_file(tmp_path, suffix):
    cube, path, computed = make_cube(SMALL), tmp_path / f"a{suffix}", []

    def step(block):
        computed.append(block.shape)
        if len(computed) > 6:
            raise MemoryError
        return block

    lazy = cube.amplitude.chunk(inline=2, time=20).data
    samples = cube.amplitude.copy(data=lazy.map_blocks(step, meta=lazy._meta))
    save(data := with_trace_mask(cube.assign(amplitude=samples)), path)
    old = path.read_bytes()
    assert len(computed) == 4
    with pytest.raises(MemoryError):
        save(2 * data, path, overwrite=True)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".sgy", ".zarr", ".zgy", ".nc", ".seisnc"])
def test_a_quantity_is_stated_on_opening_and_kept(survey, tmp_path, suffix):
    save(survey.assign(amplitude=survey.amplitude.fillna(0)), path := tmp_path / f"a{suffix}")
    assert "first_live" in open_cube(path, quantity="property")
    assert open_traces(path, quantity="angle").amplitude.quantity == "angle"
    classes = open_cube(path, quantity="class")
    assert classes.amplitude.quantity == "class" and "first_live" not in classes
    if suffix != ".sgy":
        save(classes, path, overwrite=True)
        assert open_cube(path).amplitude.quantity == "class"
    with pytest.raises(InputError, match="Did you mean 'class'"):
        open_cube(path, quantity="clas")
