import errno
import io
import pickle
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

from regrid.errors import RunError
from regrid.tasks.budget import SETTING
from regrid.tasks.chunks import workable
from regrid.tasks.maps import map_whole_axes, map_whole_gathers, map_whole_traces
from regrid.tasks.scratch import rechunked

VALUES = np.random.default_rng(1).normal(size=(12, 10, 16)).astype(np.float32)
SLICES = da.from_array(VALUES, (-1, -1, 1))


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Every scratch file that is opened."""
    opened, make = [], tempfile.TemporaryFile

    def recorded(**options):
        if options["dir"] != str(tmp_path / "scratch"):
            return make(**options)
        opened.append(make(**options))
        return opened[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", recorded)
    with dask.config.set({"temporary-directory": tmp_path / "scratch"}):
        yield opened


def as_traces(array=SLICES):
    with dask.config.set({SETTING: 100}):
        return rechunked(array, (5, 3, -1))


def chunks_of(size):
    cuts = st.lists(st.integers(0, size), max_size=4)
    return cuts.map(lambda at: tuple(np.diff([0, *sorted(at), size]).tolist()))


CHUNKS = st.tuples(*map(chunks_of, VALUES.shape))


@given(CHUNKS, CHUNKS, st.sampled_from(["f4", ">f8", "c8", "i2", "?"]))
def test_any_chunks_keep_the_values(old, new, dtype):
    values = np.asfortranarray((VALUES * 9).astype(dtype))
    array = da.from_array(values, ((12,), old[1], (*old[2][:-1], *(1,) * old[2][-1])))
    with dask.config.set({SETTING: 1}):
        for source in (array, da.from_array(values, old)):
            result = rechunked(source, new)
            assert result.chunks == new
            np.testing.assert_array_equal(result, values)


def test_building_writes_nothing_and_names_repeat(files, no_compute):
    with no_compute():
        assert as_traces().name == as_traces().name != as_traces(SLICES + 1).name
    assert not files


def test_small_arrays_and_a_chosen_method_are_left_to_dask():
    plain = SLICES.rechunk((5, 3, -1)).name
    assert rechunked(SLICES, (5, 3, -1)).name == plain != as_traces().name
    for setting in ({"array.rechunk.method": "tasks"}, {"scheduler": "processes"}):
        with dask.config.set(setting):
            assert as_traces().name == plain


def test_a_result_is_computed_again_and_from_several_threads(files, tmp_path):
    result = as_traces()
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: result.compute(), range(6)):
            np.testing.assert_array_equal(found, VALUES)
    np.testing.assert_array_equal(result[7, 2:5], VALUES[7, 2:5])
    assert files
    assert not any((tmp_path / "scratch").iterdir())


def test_the_space_is_freed_at_the_end(files):
    kept = as_traces().persist(scheduler="synchronous")
    assert [file.closed for file in files] == [True]
    np.testing.assert_array_equal(kept, VALUES)


def test_a_part_computes_only_the_chunks_that_it_needs():
    seen = []
    array = da.from_array(VALUES, (10, -1, 1))
    array = array.map_blocks(lambda block: seen.append(len(block)) or block, meta=VALUES[:0])
    np.testing.assert_array_equal(as_traces(array)[11], VALUES[11])
    assert seen == [2] * 16


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("stage", ["write", "read"])
def test_the_space_is_freed_while_the_traceback_lives(files, error, stage):
    calls = []

    def fail(block):
        calls.append(1)
        if len(calls) == 4:
            raise error
        return block

    def failing(array):
        return array.map_blocks(fail, meta=VALUES[:0])

    result = as_traces(failing(SLICES)) if stage == "write" else failing(as_traces())
    with pytest.raises(error) as caught:
        result.compute(scheduler="synchronous")
    assert caught.tb
    assert [file.closed for file in files] == [True]
    np.testing.assert_array_equal(result, VALUES)


def test_a_full_disk_names_the_folder_and_the_setting(tmp_path, monkeypatch):
    class Small(io.BytesIO):
        def write(self, data):
            if self.tell() > 1000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[:50])

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: Small())
    message = f"{tmp_path}: No space left.*temporary-directory"
    with dask.config.set(temporary_directory=tmp_path), pytest.raises(RunError, match=message):
        as_traces().compute()


def test_a_block_of_the_wrong_shape_is_refused():
    with pytest.raises(RunError, match="declared with"):
        as_traces(SLICES.map_blocks(lambda block: block[1:], meta=VALUES[:0])).compute()


def test_a_result_made_before_a_client_is_computed_on_it(files):
    # Each has its own keys, since a scheduler may not yet have forgotten those of the last.
    result, sent, raw, fixed = (as_traces(SLICES + n) + 1 for n in range(4))
    (fixed,) = dask.optimize(fixed)
    np.testing.assert_array_equal(result, VALUES + 1)
    files.clear()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with Client(n_workers=2, threads_per_worker=1, protocol="tcp://", **options) as client:
        np.testing.assert_array_equal(result, VALUES + 1)
        np.testing.assert_array_equal(client.compute(sent).result(), VALUES + 1 + 1)
        np.testing.assert_array_equal(raw.compute(optimize_graph=False), VALUES + 2 + 1)
        with pytest.raises(RunError, match="planned for threads"):
            fixed.compute()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)), VALUES + 1)
    assert not files


def with_gains(array):
    gains = da.ones(array.shape[:2], chunks=32, dtype="f4").map_blocks(np.sqrt)
    return map_whole_traces(lambda x, gain: x * gain[:, None], array, 256, [gains])


def there_and_back(array):
    return map_whole_axes(lambda block, sizes: block, with_gains(array), {0: 256, 1: 128})


def as_gathers(array):
    return map_whole_gathers(np.copy, array, np.arange(128) // 8)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
@pytest.mark.parametrize("step", [with_gains, there_and_back, as_gathers, workable])
def test_time_slices_are_rechunked_within_the_budget(step, scheduler):
    budget = 2**22
    array = da.ones((256, 128, 256), chunks=(-1, -1, 16), dtype="f4").map_blocks(np.copy)
    with dask.config.set({SETTING: budget}):
        total = step(array).sum(dtype=float)
    tracemalloc.start()
    try:
        assert total.compute(scheduler=scheduler, num_workers=2) == array.size
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3.5 * budget < array.nbytes / 2
