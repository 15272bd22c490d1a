"""Where a job runs: on threads, on local worker processes, or on a scheduler's workers."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from pipelines.console import echoing
from pipelines.paths import existing
from regrid.errors import InputError
from regrid.tasks import budget as memory

_LOOPBACK = "127.0.0.1"
#: By default threads are added only while each keeps this budget: small tiles are mostly halo.
_ROOMY_BUDGET = 100 * 10**6
_LEAST_MEMORY = 400 * 10**6
#: Local workers share the job's terminal. Ctrl-C reaches them too, but it is for the job to stop
#: them in good order. The job also prints their warnings, so they need not.
_WORKER_SETUP = """
import signal, warnings
signal.signal(signal.SIGINT, signal.SIG_IGN)
warnings.filterwarnings("ignore", module="regrid.errors")
"""


@dataclass(frozen=True)
class Tls:
    """The PEM files with which to reach a scheduler over TLS.

    Parameters
    ----------
    ca_file
        Certificate of the authority that signed the scheduler's.
    cert
        This client's certificate.
    key
        This client's private key, unless it is in the same file as the certificate.
    """

    ca_file: str
    cert: str
    key: str | None = None


@dataclass(frozen=True)
class Cluster:
    """Where the job runs. Without workers, address or scheduler_file, on threads of this process.

    Parameters
    ----------
    workers
        Number of local worker processes to start.
    threads
        Threads of each worker, or of this process. By default the cores are shared out.
    memory_limit
        Memory of each worker, or of this process, such as 4GB. Tile sizes follow from it.
    dashboard
        Serve the dashboard of local workers, on loopback.
    address
        Address of a running scheduler, such as tcp://127.0.0.1:8786.
    scheduler_file
        The file in which a running scheduler wrote its address.
    tls
        Certificates for a tls:// address.
    timeout
        Seconds to wait for that scheduler, and again for its first worker.
    """

    workers: int | None = None
    threads: int | None = None
    memory_limit: str | None = None
    dashboard: bool = False
    address: str | None = None
    scheduler_file: str | None = None
    tls: Tls | None = None
    timeout: float = 10.0

    def __post_init__(self) -> None:
        places = ("workers", "address", "scheduler_file")
        given = [key for key in places if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"'{given[1]}' cannot go with '{given[0]}'. Keep one of the two.")
        for key in ("workers", "threads", "timeout"):
            if getattr(self, key) is not None and not 0 < getattr(self, key) < 10**6:
                raise InputError(f"{key} is {getattr(self, key):g}. Give a positive number.")
        if self.tls and not self.remote:
            raise InputError("tls is for a running scheduler. Add address or scheduler_file.")
        if self.dashboard and not self.workers:
            raise InputError("dashboard is for local worker processes. Add workers, or drop it.")
        if self.memory_limit is not None and self.limit < _LEAST_MEMORY:
            raise InputError(
                f"memory_limit is {self.memory_limit}, and a worker needs at least 400MB. "
                "Give a size with its unit, such as 2GB."
            )

    @property
    def remote(self) -> bool:
        """Whether the workers belong to a scheduler that is already running."""
        return self.address is not None or self.scheduler_file is not None

    @property
    def limit(self) -> int:
        """The bytes of one worker. By default workers share this machine's; threads take half."""
        if self.memory_limit is None:
            return max(memory.machine_memory() // (self.workers or 2), _LEAST_MEMORY)
        try:
            return int(parse_bytes(self.memory_limit))
        except (ValueError, OverflowError):
            return 0

    @property
    def thread_count(self) -> int:
        """The threads of one worker."""
        count = max(1, CPU_COUNT // (self.workers or 1))
        while count > 1 and memory.budget_for(self.limit, count) < _ROOMY_BUDGET:
            count -= 1
        return self.threads or (1 if self.remote else count)

    def sizing(self) -> Any:
        """A context in which tasks are sized for these workers."""
        stated = dask.config.get(memory.SETTING, None)
        if stated is not None and self.memory_limit is None:
            return dask.config.set()
        return dask.config.set({memory.SETTING: memory.budget_for(self.limit, self.thread_count)})

    @contextmanager
    def running(self, folder: Path) -> Iterator[Any]:
        """Make this the place where Dask computes. Gives the client, or None for threads."""
        if self.remote:
            # Unless the job says otherwise, the workers' own limits decide the size of tasks.
            sizing = self.sizing() if self.memory_limit else dask.config.set()
            with self._connect(folder) as client, sizing:
                yield client
        elif self.workers:
            with self._start() as client, self.sizing():
                yield client
        else:
            with dask.config.set(scheduler="threads", num_workers=self.thread_count), self.sizing():
                yield None

    @contextmanager
    def _start(self) -> Iterator[Any]:
        from distributed import Client, LocalCluster

        if self.dashboard and not find_spec("bokeh"):
            raise InputError("The dashboard needs bokeh. Install it: pip install bokeh")
        cluster = LocalCluster(
            n_workers=self.workers,
            threads_per_worker=self.thread_count,
            memory_limit=self.limit,
            host=_LOOPBACK,
            # Without an address the scheduler would still serve HTTP, on every interface.
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": self.dashboard},
            # Dask's own logs quote a failed task's arguments, which can hold credentials.
            silence_logs=logging.CRITICAL,
            preload=_WORKER_SETUP,
        )
        # A nanny says when it restarts its worker, and why.
        with cluster, Client(cluster) as client, echoing("distributed.nanny"):
            if self.dashboard:
                logging.getLogger("regrid").info("Dashboard: %s", client.dashboard_link)
            yield client

    @contextmanager
    def _connect(self, folder: Path) -> Iterator[Any]:
        from distributed import Client

        address = self.address or _address_in(existing(str(self.scheduler_file), folder))
        if self.tls and address.startswith("tcp:"):
            raise InputError(f"tls is given, but {address} is plain. Give a tls:// address.")
        if "://" not in address:
            address = f"{'tls' if self.tls else 'tcp'}://{address}"
        try:
            # A default client that failed to connect would stay behind as Dask's scheduler.
            security = self._security(folder)
            client = Client(address, timeout=self.timeout, security=security, set_as_default=False)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, AssertionError) as error:
            raise InputError(
                f"Cannot reach a scheduler at the address {address} ({error.__cause__ or error}). "
                "Check the address and any tls certificates, and that 'dask scheduler' is running "
                "there; or remove 'cluster' to run on this machine."
            ) from None
        with client, client.as_current():
            # An adaptive cluster starts no worker until a task waits for one.
            summons = client.submit(int, pure=False)
            try:
                client.wait_for_workers(1, timeout=self.timeout)
            except TimeoutError:
                raise InputError(
                    f"The scheduler at {address} has no workers after {self.timeout:g} s. Start "
                    f"some with 'dask worker {address}', or raise timeout if they are queued."
                ) from None
            yield client
            summons.release()

    def _security(self, folder: Path) -> Any:
        from distributed import Security

        if self.tls is None:
            return None
        return Security(
            tls_ca_file=existing(self.tls.ca_file, folder),
            tls_client_cert=existing(self.tls.cert, folder),
            tls_client_key=self.tls.key and existing(self.tls.key, folder),
            require_encryption=True,
        )


def _address_in(path: str) -> str:
    try:
        return str(json.loads(Path(path).read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"The scheduler_file {path} holds no address. "
            "Give the file that 'dask scheduler --scheduler-file' wrote."
        ) from None
