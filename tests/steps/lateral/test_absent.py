"""Padding and mutes through the forward steps, from SEG-Y as it is exported."""

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import regrid
from regrid import BinGrid, RegridWarning
from regrid.dataset.absent import MUTE_COORDS, blanked, zero_is_a_value
from tests.cubes import GRID, centres, error_db, make_cube, waves

TIME = 4.0 * np.arange(70)
ROW, COLUMN = np.indices(GRID.shape)
PADDING = ROW + 0.4 * COLUMN + 3 * np.sin(COLUMN / 5) > 52
SAMPLE = np.arange(len(TIME))
MUTE = (8 + COLUMN[..., None] // 3 > SAMPLE) | (66 - ROW[..., None] // 5 < SAMPLE)
TURN = {"azimuth": 71.0, "spacing": (20.0, 15.0)}
LINE = np.column_stack(GRID.to_map([2, 20, 41], [3, 55, 20]))
STATICS = 9 * np.sin(ROW + 2.0 * COLUMN)

STEPS = {
    "rotate": lambda c: c.seismic.regrid(TURN),
    "by passes": lambda c: c.seismic.regrid(TURN, kernel="bspline7"),
    "nearest": lambda c: c.seismic.regrid(TURN, kernel="nearest"),
    "halve": lambda c: c.seismic.regrid({"spacing": (12.5, 6.25)}),
    "coarsen": lambda c: c.seismic.regrid({"azimuth": 10, "spacing": (40, 40)}),
    "refine": lambda c: c.seismic.resample(3),
    "decimate": lambda c: c.seismic.resample(8, start=20),
    "bulk shift": lambda c: c.seismic.shift(-5.5),
    "statics": lambda c: c.seismic.shift(STATICS),
    "extract": lambda c: c.seismic.extract(LINE, spacing=9),
    "thin a line": lambda c: c.seismic.extract(LINE, spacing=60),
    "respace": lambda c: c.isel(inline=[30]).seismic.respace(9),
    "merge": lambda c: regrid.merge(
        [c[{"inline": slice(30)}], c[{"inline": slice(20, None)}]], TURN
    ),
    "merge, resampled": lambda c: regrid.merge([c, c.isel(time=slice(20, None))], TURN, interval=3),
    "depth": lambda c: c.seismic.time_to_depth(2000),
    "chain": lambda c: c.seismic.shift(STATICS).seismic.regrid(TURN).seismic.resample(3),
    "sliced": lambda c: c.isel(inline=slice(40, 2, -1), time=slice(60, 15, -1)).seismic.regrid(
        TURN
    ),
    "relabelled": lambda c: c.assign_coords(time=c.time + 100).seismic.resample(3),
    "one slice": lambda c: c.sel(time=60).seismic.regrid(TURN),
    "scaled": lambda c: (-2 * c).seismic.regrid(TURN),
}


def exported(path, cube, absent, **options):
    regrid.save(cube.where(~xr.DataArray(absent, dims=cube.amplitude.dims), 0), path)
    return regrid.open_cube(path, **options)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    path = tmp_path_factory.mktemp("absent") / "survey.sgy"
    return exported(path, make_cube(time=TIME), PADDING[..., None] | MUTE)


def with_nan(survey):
    """The same survey in the form that has always meant absent."""
    return survey.drop_vars(MUTE_COORDS).where(survey.amplitude != 0).compute()


@pytest.mark.parametrize("form", ["file", "memory", "slabs"])
@pytest.mark.parametrize("step", STEPS)
def test_zeros_give_what_nan_gives_and_mutes_stay_zero(survey, step, form):
    given = {"file": survey, "memory": survey.compute(), "slabs": survey.chunk(time=33, inline=20)}
    result = STEPS[step](given[form]).compute()
    expected = STEPS[step](with_nan(survey)).amplitude
    live = expected.notnull().values
    np.testing.assert_allclose(result.amplitude.values[live], expected.values[live], atol=2e-4)
    assert (np.nan_to_num(result.amplitude.values[~live]) == 0).all()
    assert (result.amplitude == 0).mean() > 0.02
    # The result says which of its zeros are mutes, and which of its traces are dead.
    np.testing.assert_array_equal(blanked(result).amplitude.notnull(), live)
    vertical = [dim for dim in ("time", "depth") if dim in result.dims]
    np.testing.assert_array_equal(result.trace_mask, result.amplitude.notnull().any(vertical))


def test_a_rotated_trace_is_nan_if_dead_and_else_has_no_nan(survey):
    result = survey.seismic.regrid(TURN).compute()
    assert not result.amplitude.values[result.trace_mask].any(axis=0)[:8].any()
    assert np.isfinite(result.amplitude.values[result.trace_mask]).all()
    assert np.isnan(result.amplitude.values[~result.trace_mask]).all()


def test_nan_stays_nan_beside_a_mute_of_zeros(survey):
    gone = (survey.time < 200) & (survey.inline != 110)
    result = survey.where(gone).seismic.regrid(survey).seismic.shift(8).amplitude.compute()
    assert result.sel(inline=110).isnull().all()
    assert result.sel(time=[0, 4, 220]).isnull().all()
    assert (result.sel(inline=100, time=12) == 0).all()


def test_a_zero_within_the_live_range_is_data_even_at_the_edge_of_a_slice(tmp_path):
    cube = make_cube(truth=lambda x, y, t: (t - 160) / 100 + 0 * x, time=TIME)
    opened = exported(tmp_path / "ramp.sgy", cube, MUTE).sel(time=slice(160, 200))
    np.testing.assert_allclose(opened.seismic.resample(1).amplitude[5, 5, 1], 0.01, atol=0.01)
    assert blanked(opened).amplitude.notnull().all()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_meaning_survives_a_store(survey, tmp_path, zarr_format):
    for name, data in {"copy": survey, "turned": survey.seismic.regrid(TURN)}.items():
        regrid.save(data, tmp_path / f"{name}.zarr", zarr_format=zarr_format)
        stored = regrid.open_cube(tmp_path / f"{name}.zarr")
        np.testing.assert_array_equal(stored.amplitude, data.amplitude)
        np.testing.assert_array_equal(blanked(stored).amplitude, blanked(data).amplitude)
    kept = regrid.open_cube(tmp_path / "copy.zarr", zeros="data")
    assert blanked(kept).amplitude.notnull().all()


def test_zeros_of_a_plain_store_are_data_unless_said_otherwise(survey, tmp_path):
    plain = make_cube(time=TIME).assign(amplitude=survey.amplitude.variable.compute())
    regrid.save(plain, tmp_path / "plain.zarr")
    assert blanked(regrid.open_cube(tmp_path / "plain.zarr")).amplitude.notnull().all()
    opened = regrid.open_cube(tmp_path / "plain.zarr", zeros="absent")
    np.testing.assert_array_equal(blanked(opened).amplitude.isnull(), PADDING[..., None] | MUTE)
    np.testing.assert_array_equal(opened.trace_mask, ~PADDING)


@pytest.mark.parametrize("options", [{}, {"blend": "priority"}, {"match": True}])
def test_padding_and_mutes_do_not_dim_a_merge(survey, options):
    whole = make_cube(time=TIME)
    merged = regrid.merge([survey, whole], whole, **options)
    np.testing.assert_allclose(merged.amplitude, whole.amplitude, atol=5e-3)


def test_mutes_do_not_bias_a_match(survey, tmp_path):
    late = make_cube(truth=lambda x, y, t: 3 * waves(x, y, t - 6), time=TIME)
    other = exported(tmp_path / "late.sgy", late, MUTE[::-1, ::-1])
    found = regrid.merge([survey, other], match=True).attrs["merge"]["match"][1]
    assert found["gain"] == pytest.approx(3, rel=0.02)
    assert found["shift"] == pytest.approx(6, abs=0.3)


def test_a_merge_warns_where_traces_of_zeros_are_data(survey):
    whole, path = make_cube(time=TIME), survey.encoding["source"]
    padded = regrid.open_cube(path, zeros="data")
    regrid.save(whole, path + ".whole.sgy")
    with pytest.warns(RegridWarning, match="Survey 2 has traces of zeros"):
        regrid.merge([regrid.open_cube(path + ".whole.sgy"), padded])
    with pytest.warns(RegridWarning, match="Survey 1 has traces of zeros"):
        regrid.merge([padded.compute(), whole])
    with pytest.warns(RegridWarning, match="zeros='absent'"):
        regrid.merge([(1 * padded).chunk(inline=20), whole]).compute(scheduler="synchronous")
    regrid.merge([padded, padded.compute()]).compute()


def ricker(delays):
    phase = (np.pi * 0.03 * (4.0 * np.arange(200) - delays[:, None])) ** 2
    return ((1 - 2 * phase) * np.exp(-phase)).astype(np.float32)


def zeros_of_each_kind():
    random, sample = np.random.default_rng(3), np.arange(200)
    top, noise = random.integers(20, 60, (300, 1)), random.normal(size=(300, 200))
    muted = noise * (sample >= top)
    yield "facies", True, (sample + top) // 25 % 4
    yield "facies under water", True, (sample + 60 - top) // 60
    yield "geobody", True, (np.abs(sample - top - 40) < 12) * 1.0
    yield "faults", True, np.maximum(1 - np.abs(sample - 2 * top) / 5, 0) * 0.9
    yield "two events", True, ricker(4.0 * top[:, 0]) + ricker(4.0 * top[:, 0] + 500)
    yield "one event", True, ricker(300 + 4.0 * top[:, 0])
    yield "nothing", True, 0 * noise
    yield "field data", False, muted
    yield "tapered mute", False, noise * np.sin(np.pi / 2 * ((sample - top) / 30).clip(0, 1)) ** 2
    yield "8 bits", False, np.round(30 * muted * np.where(sample < top + 40, 0.008, 1))
    yield "a few dropouts", False, muted * ((top != 33) | (np.abs(sample - 120) > 20))
    yield "velocity", False, (1500 + 500 * (sample // 40)) * (sample >= top)
    yield "porosity", False, np.abs(muted) / 20


@pytest.mark.parametrize(
    ("is_value", "traces"), [pytest.param(*k[1:], id=k[0]) for k in zeros_of_each_kind()]
)
def test_which_zeros_are_evidently_values(is_value, traces):
    assert zero_is_a_value(traces) == is_value


def test_facies_keep_their_zeros_unless_said_otherwise(tmp_path):
    facies = make_cube(truth=lambda x, y, t: (t + x / 9) // 60 % 3, time=TIME)
    regrid.save(facies, tmp_path / "facies.sgy")
    ones = facies.assign(amplitude=0 * facies.amplitude + 1)
    for zeros, expected in {"auto": 0, "absent": 1}.items():
        opened = regrid.open_cube(tmp_path / "facies.sgy", zeros=zeros)
        merged = regrid.merge([opened, ones], kernel="nearest").amplitude.values
        assert (merged[..., 0][facies.amplitude.values[..., 0] == 0] == expected).all()


@pytest.mark.parametrize("step", ["rotate", "coarsen", "merge", "extract"])
def test_one_slice_computes_only_its_slab(tmp_path, step):
    long = make_cube(time=4.0 * np.arange(800))
    muted = np.arange(800) < COLUMN[..., None]
    opened = exported(tmp_path / "long.sgy", long, muted | PADDING[..., None])
    regrid.save(opened.chunk(time=100), tmp_path / "long.zarr")

    def tasks(lazy):
        done = []
        with Callback(posttask=lambda key, *_: done.append(key)):
            lazy.compute(scheduler="synchronous")
        return len(done)

    for data in (opened, regrid.open_cube(tmp_path / "long.zarr")):
        whole = STEPS[step](data).seismic.resample(3).amplitude.data
        one = STEPS[step](data).seismic.resample(3).amplitude.sel(time=300)
        assert whole.numblocks[-1] > 4
        assert tasks(one) <= 1.2 * tasks(one.data)


def test_a_result_on_another_cubes_grid_has_its_very_coordinates(survey):
    turned = survey.seismic.regrid(TURN)
    for result in (turned.seismic.regrid(survey), regrid.merge([turned], {"like": survey})):
        difference = survey - result
        xr.testing.assert_identical(difference.cdp_x.variable, survey.cdp_x.variable)
        assert np.nanmedian(abs(difference.amplitude.values)) < 0.01


def test_a_huge_grid_gets_a_lazy_mask_and_mutes(survey, monkeypatch):
    expected = survey.seismic.regrid(TURN)
    monkeypatch.setattr("regrid.steps.lateral.footprint.EAGER_BINS", 10)
    with dask.config.set({"regrid.task-memory": "1MB"}):
        result = survey.seismic.regrid(TURN)
    for name in ("trace_mask", "first_live", "last_live"):
        assert result[name].data.npartitions > 1
        np.testing.assert_array_equal(result[name].values, expected[name].values)


def test_two_padded_and_muted_parts_of_a_field_cube_merge_exactly(tmp_path, field_data):
    from pipelines.cli import app

    block = np.load(field_data / "field" / "f3-block.npy").astype(np.float32)[:64, :96]
    grid = BinGrid((620200.0, 6074300.0), 88.4, (25.0, 25.0), block.shape[:2])
    whole = make_cube(grid, lambda x, y, t: block, 4.0 * np.arange(192))
    i, j, k = np.indices(block.shape)
    parts = {
        "west": (j > 58 + 6 * np.sin(i / 7)) | (k < 10 + i // 4),
        "east": (j < 36 + 5 * np.cos(i / 5)) | (k < 30 - j // 8) | (k > 180),
    }
    for name, absent in parts.items():
        exported(tmp_path / f"{name}.sgy", whole, absent)
    job = tmp_path / "job.yaml"
    job.write_text("input: [west.sgy, east.sgy]\nsteps:\n  - merge: {}\noutput: out.zarr\n")
    app(["run", str(job)], standalone_mode=False)
    merged = regrid.open_cube(tmp_path / "out.zarr").amplitude
    assert error_db(merged.fillna(0), np.where(parts["west"] & parts["east"], 0, block)) < -60
    np.testing.assert_allclose(merged.cdp_x, centres(grid)[0], atol=0.02)


def test_a_muted_cube_in_memory_merges_with_a_complex_one_as_a_lazy_one_does(survey):
    other = make_cube(time=TIME) * (1 + 1j)
    lazy, loaded = (regrid.merge([one, other], other) for one in (survey, survey.compute()))
    np.testing.assert_allclose(loaded.amplitude, lazy.amplitude, atol=1e-5)
