"""Keeping BLAS to the calling thread, since Dask already gives each core a task."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded before it can be limited.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
# The search for libraries must not wait for the first task. It holds the system loader's lock while
# it runs Python, and so deadlocks with a task that imports an extension module at that moment.
_controller = ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """A context without BLAS threads. The limit is the process's, so the last to leave lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller.limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()
