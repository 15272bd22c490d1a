import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regrid.tasks.graph import Graph, call
from regrid.tasks.sources import is_rearranged, lazy_array, source_of
from regrid.tasks.windows import Reader, read_rows

VALUES = np.random.default_rng(0).normal(size=(11, 9, 14))
spans = st.tuples(
    *(st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True) for n in VALUES.shape)
)
chunkings = st.tuples(*(st.integers(2, n) for n in VALUES.shape))


class Counted:
    """A file that counts the samples read from it."""

    shape, ndim, dtype = VALUES.shape, VALUES.ndim, VALUES.dtype

    def __init__(self):
        self.read = []

    def __getitem__(self, box):
        self.read.append(VALUES[box].size)
        return VALUES[box]


def read(array, window, direct=False):
    graph = Graph("test")
    reader, shape = Reader(graph, array, direct), VALUES[window].shape
    whole = graph.array(
        [(n,) for n in shape], float, lambda _: call(np.copy, reader.window(window))
    )
    return whole.compute(scheduler="synchronous")


@given(spans, chunkings)
def test_a_window_is_that_of_numpy_in_any_chunks(ends, chunks):
    window = tuple(slice(*sorted(pair)) for pair in ends)
    for array in (VALUES, da.from_array(VALUES, chunks), lazy_array(Counted(), chunks, "any")):
        np.testing.assert_array_equal(read(array, window), VALUES[window])


@given(st.sets(st.integers(0, 98), min_size=1), chunkings)
def test_rows_are_those_of_numpy_in_any_chunks(rows, chunks):
    rows = np.array(sorted(rows))
    for array in (VALUES, da.from_array(VALUES, chunks), lazy_array(Counted(), chunks, "any")):
        found = read_rows(array, 2, rows, (slice(3, 12),))
        np.testing.assert_array_equal(found, VALUES.reshape(99, 14)[rows, 3:12])


@pytest.mark.parametrize(("direct", "samples"), [(True, 2 * 3 * 4), (False, VALUES.size)])
def test_a_direct_reader_reads_only_its_window(direct, samples):
    file = Counted()
    read(lazy_array(file, -1, f"direct-{direct}"), (slice(1, 3), slice(2, 5), slice(0, 4)), direct)
    assert sum(file.read) == samples


def test_dask_still_names_its_layers_as_we_expect():
    file = Counted()
    array = lazy_array(file, 5, "layers")
    assert source_of(array) is file and source_of(array + 1) is None
    assert is_rearranged(array[2:, ::-1].rechunk(3).transpose(1, 0, 2), array.name)
    assert not is_rearranged((array + 1)[2:], array.name)
