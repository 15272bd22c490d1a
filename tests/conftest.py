import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parents[1]

# The processes that tests start import this checkout.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
# Without bytecode, each of them would compile the libraries again, which takes seconds.
if sys.dont_write_bytecode:
    sys.pycache_prefix = os.environ["PYTHONPYCACHEPREFIX"] = str(ROOT / ".bytecode_cache")
    sys.dont_write_bytecode = False
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def field_data():
    """The folder of public field data, which lies beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public field data are not in ../shared/data")
    return folder


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails."""
    import dask  # Imported here, so that it finds the bytecode cache.

    def refuse(*args, **kwargs):
        raise AssertionError("Dask was asked to compute")

    return lambda: dask.config.set(scheduler=refuse)
