"""Where a job runs: on threads, on local worker processes, or on a scheduler's workers.

The workers of a running scheduler are probed before a job is sent to them. The probes are nested
functions, which are sent by value and so run even where this package is not installed.
"""

import json
import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
from dask import threaded
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

import regrid
from pipelines.console import echoing
from pipelines.job.paths import existing, existing_parent, is_url
from regrid.errors import InputError
from regrid.tasks import budget as memory

if TYPE_CHECKING:
    from distributed import Client, Security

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

    def faults(self) -> Iterator[tuple[str, str]]:
        """Each key that is wrong, with the message for it."""
        places = ("workers", "address", "scheduler_file")
        given = [key for key in places if getattr(self, key) is not None]
        if len(given) > 1:
            yield given[1], f"'{given[1]}' cannot go with '{given[0]}'. Keep one of the two."
        for key in ("workers", "threads", "timeout"):
            if getattr(self, key) is not None and not 0 < getattr(self, key) < 10**6:
                yield key, f"{key} is {getattr(self, key):g}. Give a positive number."
        if self.tls and not self.remote:
            yield "tls", "tls is for a running scheduler. Add address or scheduler_file."
        if self.dashboard and not self.workers:
            yield "dashboard", "dashboard is for local worker processes. Add workers, or drop it."
        if self.memory_limit is not None and self.limit < _LEAST_MEMORY:
            remedy = "a worker needs at least 400MB. Give a size with its unit, such as 2GB."
            yield "memory_limit", f"memory_limit is {self.memory_limit}, and {remedy}"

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

    def sizing(self) -> AbstractContextManager[object]:
        """A context in which tasks are sized for these workers."""
        stated = dask.config.get(memory.SETTING, None)
        if stated is not None and self.memory_limit is None:
            return dask.config.set()
        return dask.config.set({memory.SETTING: memory.budget_for(self.limit, self.thread_count)})

    @contextmanager
    def running(self, folder: Path) -> Iterator["Client | None"]:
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
            # Given a scheduler's name and not its function, Dask would import distributed.
            with (
                dask.config.set(scheduler=threaded.get, num_workers=self.thread_count),
                self.sizing(),
            ):
                yield None

    @contextmanager
    def _start(self) -> Iterator["Client"]:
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
    def _connect(self, folder: Path) -> Iterator["Client"]:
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

    def _security(self, folder: Path) -> "Security | None":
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


def check_software(client: "Client") -> None:
    """Refuse a cluster that lacks this package or has another version of it."""

    def installed() -> str:
        try:
            return f"has seismic-regrid version {__import__('regrid').__version__}"
        except Exception as error:  # noqa: BLE001 (a broken install can raise anything)
            return f"cannot import seismic-regrid ({error})"

    wanted = installed()
    try:
        found = {f"The worker {name}": answer for name, answer in client.run(installed).items()}
        found["The scheduler"] = client.run_on_scheduler(installed)
    except Exception as error:  # noqa: BLE001 (so can another version of Python or Dask)
        found = {"The cluster": f"cannot run a test function ({error!r})"}
    for who, answer in found.items():
        if answer != wanted:
            raise InputError(
                f"{who} {answer}, and this job needs version {regrid.__version__}. Install the "
                "same versions of seismic-regrid, Dask and Python there, and restart it."
            )


def check_readable(client: "Client", path: str, storage_options: Mapping[str, Any] | None) -> None:
    """Refuse an input that a worker cannot see, or sees as another file."""

    def size() -> int:
        if "://" in path:
            system, name = __import__("fsspec").url_to_fs(path, **(storage_options or {}))
            return len(system.ls(name)[:1])
        if Path(path).is_dir():
            return len(list(Path(path).iterdir()))
        with Path(path).open("rb") as file:
            return file.seek(0, 2)

    _agree(client, size, size(), f"read {path}")


def check_writable(client: "Client", path: str) -> None:
    """Refuse an output whose folder is not the same, writable one on every worker."""
    if is_url(path):
        scheme = path.partition("://")[0]

        def supported() -> bool:
            return bool(__import__("fsspec").get_filesystem_class(scheme))

        return _agree(client, supported, True, f"write to {path}")
    folder = existing_parent(path)
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".regrid-probe-") as probe:
        name = probe.name

        def shared() -> bool:
            return Path(name).exists() and os.access(folder, os.W_OK)

        return _agree(client, shared, True, f"write in {folder}")


def _agree(client: "Client", probe: Callable[[], object], expected: object, action: str) -> None:
    for worker, answer in client.run(probe, on_error="return").items():
        if isinstance(answer, BaseException) or answer != expected:
            cause = answer if isinstance(answer, BaseException) else "it sees something else there"
            raise InputError(
                f"The worker {worker} cannot {action} ({cause}). Use a file system that is mounted "
                "at the same path on every machine, or S3 with s3fs and credentials on each."
            )
