"""Carries warnings from the workers of a cluster to the job that caused them."""

import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, WorkerPlugin

from regrid.errors import RegridWarning, warn


class _Relay(WorkerPlugin):
    def __init__(self) -> None:
        self.name = f"regrid-warnings-{uuid.uuid4().hex}"

    def setup(self, worker: Any) -> None:
        self._show, self._seen = warnings.showwarning, set[str]()
        self._active = True

        def show(message: Any, category: Any, *place: Any, **more: Any) -> None:
            if not (self._active and issubclass(category, RegridWarning)):
                self._show(message, category, *place, **more)
            elif str(message) not in self._seen:
                self._seen.add(str(message))
                worker.log_event(self.name, str(message))

        # A worker outlives a job, and by default would show each warning to the first job only.
        warnings.simplefilter("always", RegridWarning)
        warnings.showwarning = show

    def teardown(self, worker: Any) -> None:
        self._active = False


@contextmanager
def relayed_warnings(client: Client) -> Iterator[None]:
    """On leaving, issue here the warnings that tasks issued meanwhile."""
    relay = _Relay()
    client.register_plugin(relay)
    try:
        yield
    finally:
        if client.status == "running":
            with suppress(OSError):
                for _, message in client.get_events(relay.name):
                    warn(message)
                client.unregister_worker_plugin(relay.name)
