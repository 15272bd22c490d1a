import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numcodecs import CRC32, Zlib
from zarr.codecs import BloscCodec, BytesCodec, TransposeCodec

from regrid import InputError, RegridWarning, open_cube
from regrid.dataset import absent
from regrid.dataset.absent import with_trace_mask
from regrid.files.zarr import open_store, store_token, write_store
from regrid.files.zarr.folders import Folder
from regrid.tasks.sources import source_key
from tests.cubes import GRID, make_cube

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

CHUNKS = (20, 30, 20)


@pytest.fixture
def cube():
    cube = make_cube()
    cube.amplitude[:, :, :20] = 0
    cube.amplitude[:20, :30] = np.nan
    return cube


@pytest.fixture
def store(cube, tmp_path):
    write_store(
        cube.assign(amplitude=cube.amplitude.chunk(inline=20, crossline=30, time=20).variable),
        tmp_path / "a.zarr",
    )
    return tmp_path / "a.zarr"


def test_the_store_of_format_version_1():
    """Every later release must open this store. Never write it again."""
    path = Path(__file__).with_name("version-1.zarr")
    expected = make_cube().isel(inline=slice(5), crossline=slice(4), time=slice(6))
    expected.amplitude[:3, :2] = np.nan
    for found in (open_store(path), xr.open_zarr(path)):
        xr.testing.assert_allclose(found, with_trace_mask(expected), rtol=1e-12, atol=1e-6)
        assert found.attrs["format_version"] == 1
        assert (found.crs, found.cdp_x.units, found.time.units) == ("EPSG:23031", "m", "ms")
    assert open_store(path).seismic.grid.azimuth == pytest.approx(GRID.azimuth)


def test_tasks_can_read_their_own_windows(store):
    assert source_key(open_store(store).amplitude.data)


@pytest.mark.parametrize(
    ("zarr_format", "encoding"),
    [
        (3, {}),
        (3, {"compressors": None, "chunks": (17, 29, 21)}),
        (3, {"compressors": None, "serializer": BytesCodec(endian="big")}),
        (3, {"compressors": None, "filters": [TransposeCodec(order=(2, 1, 0))]}),
        (3, {"compressors": [BloscCodec()], "chunks": (10, 15, 10), "shards": CHUNKS}),
        (3, {"dtype": "int16", "scale_factor": 2**-13, "_FillValue": -32768}),
        (3, {"_FillValue": -999.25, "chunks": CHUNKS}),
        (2, {"compressors": [Zlib()], "chunks": CHUNKS}),
        (2, {"compressors": None, "chunks": CHUNKS, "_FillValue": 1e30}),
        (2, {"dtype": "int16", "scale_factor": 2**-13, "add_offset": 0.5, "_FillValue": 32767}),
    ],
)
def test_any_encoding_opens_slices_and_saves(cube, tmp_path, zarr_format, encoding):
    cube.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format, encoding={"amplitude": encoding})
    window = {"inline": slice(3, None), "crossline": slice(None, 4, -2), "time": slice(11, 30)}
    expected = with_trace_mask(cube).isel(window)
    for opener in (open_store, xr.open_zarr):
        write_store(opener(tmp_path / "a.zarr").isel(window), tmp_path / "b.zarr", overwrite=True)
        xr.testing.assert_allclose(open_store(tmp_path / "b.zarr"), expected, atol=1e-4, rtol=0)
    assert open_store(tmp_path / "a.zarr").amplitude.dtype == np.float32


@pytest.mark.parametrize("compressors", [None, "auto"])
@pytest.mark.parametrize(("zarr_format", "fill"), [(3, np.nan), (2, -1.0), (2, None), (2, np.nan)])
def test_unwritten_chunks_are_nan(tmp_path, zarr_format, fill, compressors):
    dims = ["inline", "crossline", "time"]
    names = {"dimension_names": dims} if zarr_format == 3 else {}
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=zarr_format)
    options = {"shape": (4, 2, 3), "chunks": (2, 2, 3), "dtype": "f4", "fill_value": fill}
    array = group.create_array("amplitude", compressors=compressors, **options, **names)
    array.attrs["_ARRAY_DIMENSIONS"] = dims
    array[:2] = 5
    found = open_store(tmp_path / "a.zarr")
    np.testing.assert_equal(found.amplitude[:, 1, 2].values, [5, 5, np.nan, np.nan])
    np.testing.assert_equal(found.trace_mask[:, 0].values, [True, True, False, False])


@pytest.mark.parametrize(("zarr_format", "key"), [(3, "fill_value"), (2, "_FillValue")])
def test_a_fill_value_of_zero_reads_as_in_xarray_with_a_warning(cube, tmp_path, zarr_format, key):
    encoding = {"amplitude": {"chunks": CHUNKS, key: 0.0}}
    path = tmp_path / "a.zarr"
    cube.fillna(0).to_zarr(path, zarr_format=zarr_format, encoding=encoding)
    with pytest.warns(RegridWarning, match="fill value is 0"):
        np.testing.assert_equal(
            open_cube(path).amplitude.values, xr.open_zarr(path).amplitude.values
        )
    kept = open_cube(path, zeros="data").amplitude
    np.testing.assert_equal(kept.values, cube.amplitude.fillna(0).values)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("dtype", "fill", "attrs"),
    [
        ("f4", 7, {}),
        ("i2", 7, {}),
        ("f4", np.nan, {"missing_value": 9}),
        ("u2", 0, {"scale_factor": 0.5, "add_offset": 1400.0}),
    ],
)
def test_nulls_are_those_of_xarray(tmp_path, zarr_format, dtype, fill, attrs):
    path, dims = tmp_path / "a.zarr", ["inline", "crossline", "time"]
    names = {"dimension_names": dims} if zarr_format == 3 else {}
    array = zarr.create_group(path, zarr_format=zarr_format).create_array(
        "amplitude", shape=(4, 2, 4), chunks=(2, 2, 4), dtype=dtype, fill_value=fill, **names
    )
    array.attrs.update(attrs | {"_ARRAY_DIMENSIONS": dims})
    array[:2] = np.tile([0, 7, 9, 3], (2, 2, 1))
    expected = xr.open_zarr(path, consolidated=False).amplitude.values
    np.testing.assert_array_equal(open_store(path).amplitude.values, expected)


def test_huge_values_are_nulls_unless_we_stored_them(cube, tmp_path):
    cube.amplitude[30, 40, 25:28] = [1e30, -3e38, np.inf]
    cube.to_zarr(tmp_path / "theirs.zarr")
    write_store(cube, tmp_path / "ours.zarr")
    expected = cube.amplitude.where(abs(cube.amplitude) < 1e29).values
    np.testing.assert_equal(open_store(tmp_path / "theirs.zarr").amplitude.values, expected)
    assert open_store(tmp_path / "ours.zarr").amplitude.variable.equals(cube.amplitude.variable)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_mutes_and_a_known_mask_survive(cube, tmp_path, zarr_format):
    muted = absent.with_zeros(cube, "absent")
    write_store(muted.chunk(inline=20, time=20), tmp_path / "a.zarr", zarr_format=zarr_format)
    found = open_store(tmp_path / "a.zarr")
    xr.testing.assert_equal(found, muted)
    assert absent.mask_is_known(found) and absent.blanked(found).amplitude[..., :20].isnull().all()
    write_store(cube.assign_coords(trace_mask=cube.cdp_x > 0), tmp_path / "b.zarr")
    overstated = open_store(tmp_path / "b.zarr")
    assert overstated.trace_mask.all() and not absent.mask_is_known(overstated)


def test_litter_changes_nothing(cube, store):
    before = store_token(store)
    for key in ("._zarr.json", ".DS_Store", "._amplitude", "amplitude/c/Thumbs.db"):
        Folder.at(store).write(key, b"litter")
    Folder.at(f"{store}.partial").write("._plan.json", b"litter")
    assert store_token(store) == before
    write_store(2 * open_store(store), store, overwrite=True)
    assert open_store(store).amplitude.variable.equals(2 * cube.amplitude.variable)
    assert list(store.parent.iterdir()) == [store]


def test_rectilinear_chunks_are_refused_by_name(cube, tmp_path):
    cube.to_zarr(tmp_path / "a.zarr", consolidated=False)
    file = tmp_path / "a.zarr/amplitude/zarr.json"
    shapes = {"kind": "inline", "chunk_shapes": [[4, 40], [61], [37]]}
    grid = {"chunk_grid": {"name": "rectilinear", "configuration": shapes}}
    file.write_text(json.dumps(json.loads(file.read_text()) | grid))
    with pytest.raises(InputError, match="amplitude has rectilinear chunks"):
        open_store(tmp_path / "a.zarr")


@pytest.mark.parametrize(("zarr_format", "driver"), [(2, "zarr"), (3, "zarr3")])
def test_tensorstore_reads_both_formats(cube, tmp_path, zarr_format, driver):
    tensorstore = pytest.importorskip("tensorstore")
    write_store(cube.chunk(inline=20, crossline=30), tmp_path / "a.zarr", zarr_format=zarr_format)
    for name, variable in with_trace_mask(cube).variables.items():
        place = {"driver": "file", "path": f"{tmp_path}/a.zarr/{name}"}
        array = tensorstore.open({"driver": driver, "kvstore": place}).result()
        np.testing.assert_equal(array.read().result(), variable.values)


def test_format_2_of_release_1_0_still_opens(cube, tmp_path):
    encoding = {name: {"compressors": [CRC32()]} for name in cube.variables}
    cube.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    xr.testing.assert_equal(open_store(tmp_path / "a.zarr"), with_trace_mask(cube))


@pytest.mark.filterwarnings("ignore:The data type")
def test_mdio(cube, tmp_path):
    """The layout is that of a store made by MDIO 1.1 with its PostStack3DTime template."""
    mdio = with_trace_mask(cube).fillna(0).rename(amplitude="image")
    mdio = mdio.reset_coords("trace_mask").assign_coords(time=cube.time.astype("i4") * 1000)
    mdio["headers"] = (
        ("inline", "crossline"),
        np.zeros(GRID.shape, [("a", "i4"), ("trace_id_code", "i2")]),
    )
    mdio["headers"].data["trace_id_code"][30, 40:43] = 2
    cube.amplitude[30, 40:43] = np.nan
    mdio["segy_file_header"] = xr.Variable((), "", {"textHeader": "C 1"})
    mdio.attrs = {"apiVersion": "1.1.3", "attributes": {"defaultVariableName": "image"}}
    mdio.time.attrs["unitsV1"], mdio.cdp_x.attrs["unitsV1"] = {"time": "µs"}, {"length": "ft"}
    encoding = {"image": {"compressors": [BloscCodec()]}, "inline": {"fill_value": 2**31 - 1}}
    mdio.to_zarr(tmp_path / "a.mdio", consolidated=False, encoding=encoding)
    found = open_store(tmp_path / "a.mdio")
    xr.testing.assert_equal(found[["amplitude"]], with_trace_mask(cube))
    assert (found.time.units, found.cdp_x.units, found.inline.dtype.kind) == ("ms", "ft", "i")
    assert isinstance(found.trace_mask.data, np.ndarray)


def test_other_names_and_time_spans(cube, tmp_path):
    other = cube.assign_coords(time=cube.time.astype("m8[ms]")).reset_coords()
    other.rename(inline="iline", crossline="xline", time="twt").to_zarr(tmp_path / "a.zarr")
    xr.testing.assert_equal(open_store(tmp_path / "a.zarr"), with_trace_mask(cube))


@pytest.mark.parametrize("place", ["", "memory:/"])
@pytest.mark.parametrize(("zarr_format", "key"), [(3, "amplitude/c/1/0/1"), (2, "amplitude/1.0.1")])
def test_a_damaged_chunk_is_named(cube, tmp_path, place, zarr_format, key):
    path = f"{place}{tmp_path}/a.zarr"
    write_store(cube.chunk(inline=20, crossline=30, time=20), path, zarr_format=zarr_format)
    opened, sound = open_store(path), Folder.at(path).read(key)
    opened.compute()
    for content in (sound[:99] + bytes([sound[99] ^ 1]) + sound[100:], sound[:-9], b""):
        Folder.at(path).write(key, content)
        with pytest.raises(InputError, match=f"{key} is damaged"):
            opened.amplitude[25, 3, 30].compute()
        assert opened.amplitude[25, 40, 30] == cube.amplitude[25, 40, 30]
        with pytest.raises((ValueError, RuntimeError)):
            xr.open_zarr(path).compute()


def test_a_damaged_compressed_chunk_is_named(cube, tmp_path):
    cube.to_zarr(tmp_path / "a.zarr", encoding={"amplitude": {"chunks": CHUNKS}})
    (tmp_path / "a.zarr/amplitude/c/1/0/1").write_bytes(b"not zstd")
    with pytest.raises(InputError, match="amplitude/c/1/0/1 is damaged"):
        open_store(tmp_path / "a.zarr").compute()


def test_a_lost_chunk_is_named(store):
    opened = open_store(store)
    (store / "amplitude/c/1/0/1").unlink()
    with pytest.raises(InputError, match="amplitude/c/1/0/1"):
        opened.compute()
    with pytest.warns(RegridWarning, match="lost 1 of its chunks: amplitude/c/1/0/1"):
        assert open_store(store).amplitude[20:40, :30, 20:].isnull().all()
    (store / "trace_mask/c/0/0").unlink()
    with pytest.raises(InputError, match="trace_mask/c/0/0"), pytest.warns(RegridWarning):
        open_store(store)


def test_a_replaced_store_is_not_taken_for_the_one_that_was_opened(store):
    opened = open_store(store)
    write_store(2 * opened, store, overwrite=True)
    with pytest.raises(InputError, match="was replaced"):
        opened.compute()
    assert open_store(store).amplitude.data.name != opened.amplitude.data.name


def test_damage_to_any_file_gives_the_truth_or_a_clear_error(cube, store):
    folder, random = Folder.at(store), np.random.default_rng(1)
    for key in sorted(key for key in folder.files() if "amplitude/c" not in key):
        sound = folder.read(key)
        for content in (sound[: random.integers(len(sound))], b"[]"):
            folder.write(key, content)
            try:
                xr.testing.assert_equal(
                    open_store(store).amplitude.variable, cube.amplitude.variable
                )
            except (InputError, RegridWarning) as error:
                assert "a.zarr" in str(error)
        folder.write(key, sound)


def test_a_lost_array_is_named(store):
    shutil.rmtree(store / "amplitude")
    with pytest.raises(InputError, match="amplitude"):
        open_store(store)


def test_what_is_not_a_survey(store, tmp_path):
    with pytest.raises(FileNotFoundError):
        open_store(tmp_path / "absent.zarr")
    with pytest.raises(InputError, match="top folder"):
        open_store(store / "amplitude")
    xr.Dataset({"rain": ("day", [1.0])}).to_zarr(tmp_path / "rain.zarr")
    with pytest.raises(InputError, match=r"rain\.zarr.*inline and crossline"):
        open_store(tmp_path / "rain.zarr")
    zarr.create_group(tmp_path / "old.mdio", attributes={"api_version": "0.8", "dimension": []})
    with pytest.raises(InputError, match="older than version 1"):
        open_store(tmp_path / "old.mdio")
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="Upgrade"):
        open_store(store)
