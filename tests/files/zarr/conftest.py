import dask
import pytest


@pytest.fixture(autouse=True)
def one_thread():
    """Chunks are computed one at a time, so a test can stop after an exact number."""
    with dask.config.set(scheduler="synchronous"):
        yield
