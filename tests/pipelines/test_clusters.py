"""Jobs on real worker processes, all on loopback."""

import datetime
import json
import socket
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from dask.callbacks import Callback
from distributed import Client, LocalCluster, Security

import regrid
from pipelines.cluster import Cluster
from regrid.accessor import STEPS
from regrid.tasks import budget as memory

JOB = """\
input: survey.sgy
steps: [shift: {statics: 8}]
output: out.zarr
cluster: %s
"""


def write_certificate(path):
    """A key and its self-signed certificate, in one file."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(secret + builder.sign(key, hashes.SHA256()).public_bytes(pem))


class Running:
    """``dask scheduler`` and ``dask worker`` as processes of their own, which speak TLS."""

    def __init__(self, folder):
        self.file, self.pem = folder / "scheduler.json", folder / "test.pem"
        write_certificate(self.pem)
        shared = ["--scheduler-file", self.file, "--protocol", "tls", "--host", "127.0.0.1"]
        shared += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        shared += ["--tls-ca-file", self.pem, "--tls-cert", self.pem]
        roles = ["scheduler", "--port", "0"], ["worker", "--no-nanny", "--nthreads", "1"]
        self.processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *role, *shared], cwd=folder)
            for role in roles
        ]
        self.tls = f"tls: {{ca_file: {self.pem}, cert: {self.pem}}}"

    def client(self, **options):
        pem = str(self.pem)
        security = Security(tls_ca_file=pem, tls_client_cert=pem)
        return Client(scheduler_file=str(self.file), security=security, timeout=60, **options)

    @property
    def by_address(self):
        return f"{{address: '{json.loads(self.file.read_text())['address']}', {self.tls}}}"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    running = Running(tmp_path_factory.mktemp("cluster"))
    try:
        with running.client() as client:
            client.wait_for_workers(1, timeout=60)
        yield running
    finally:
        for process in running.processes:
            process.kill()
            process.wait()


@pytest.fixture
def on_worker(running):
    """Runs a statement on the worker, and another after the test."""
    undoing = []

    def run(statement, undo):
        undoing.append(undo)
        client.run(exec, statement, {})

    with running.client(set_as_default=False) as client:
        yield run
        for undo in undoing:
            client.run(exec, undo, {})


def assert_shifted():
    found, given = xr.open_zarr("out.zarr"), regrid.open_cube("survey.sgy")
    np.testing.assert_allclose(found["amplitude"][..., 2:], given["amplitude"][..., :-2], atol=1e-5)


@pytest.mark.slow
def test_a_job_runs_by_address_and_by_scheduler_file(job, running):
    local = []
    with Callback(pretask=lambda key, *details: local.append(str(key))):
        assert job(JOB % running.by_address).status == 0
    assert not [key for key in local if "read" in key or "shift" in key]
    assert_shifted()
    by_file = f"{{scheduler_file: {running.file}, {running.tls}}}"
    assert job(JOB % by_file, "--overwrite").status == 0
    assert_shifted()


def test_python_uses_the_current_client(here, running):
    with running.client() as client:
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        regrid.save(regrid.open_cube("survey.sgy").seismic.shift(8), "out.zarr")
        assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before
    assert_shifted()


def test_every_job_hears_the_warnings_of_its_tasks(job, running, monkeypatch):
    def doubtful(data, statics):
        def block(samples):
            __import__("regrid").errors.warn("These samples are doubtful.")
            return samples

        samples = data["amplitude"]
        lazy = da.map_blocks(block, samples.data.rechunk(20), meta=np.empty((0, 0, 0), "f4"))
        return data.assign(amplitude=samples.copy(data=lazy))

    monkeypatch.setattr(STEPS["shift"], "_function", doubtful)
    for cluster in (running.by_address, running.by_address, "{}"):
        outcome = job(JOB % cluster, "--overwrite")
        assert outcome.status == 0
        assert outcome.err.count("Warning: These samples are doubtful.") == 1


def test_a_job_says_when_its_workers_compile(job, running, monkeypatch):
    def step(data, statics):
        def block(samples):
            return samples * __import__("numba").njit(lambda: 1)()

        samples = data["amplitude"]
        lazy = da.map_blocks(block, samples.data, meta=np.empty((0, 0, 0), "f4"))
        return data.assign(amplitude=samples.copy(data=lazy))

    monkeypatch.setattr(STEPS["shift"], "_function", step)
    assert job(JOB % running.by_address).err.count("Compiling") == 1


@pytest.mark.parametrize(
    ("statement", "undo", "line", "words"),
    [
        (
            "import regrid; regrid.real, regrid.__version__ = regrid.__version__, '0.1'",
            "import regrid; regrid.__version__ = regrid.real",
            4,
            "version 0.1",
        ),
        (
            "import regrid, sys; sys.real, sys.modules['regrid'] = regrid, None",
            "import sys; sys.modules['regrid'] = sys.real",
            4,
            "cannot import seismic-regrid",
        ),
        (
            "from pathlib import Path; Path.real = Path.open; "
            "Path.open = lambda path, *mode: Path('/no/such/mount').real(*mode)",
            "from pathlib import Path; Path.open = Path.real",
            1,
            "cannot read",
        ),
        (
            "from pathlib import Path; Path.real, Path.exists = Path.exists, lambda path: False",
            "from pathlib import Path; Path.exists = Path.real",
            3,
            "cannot write in",
        ),
    ],
    ids=["version", "package", "input", "output"],
)
def test_an_unfit_worker_is_found_early(
    job, here, running, on_worker, statement, undo, line, words
):
    on_worker(statement, undo)
    outcome = job(JOB % running.by_address)
    assert outcome.status == 2
    assert f"line {line}: " in outcome.err
    assert words in outcome.err
    assert {path.name for path in here.iterdir()} == {"job.yaml", "survey.sgy", "marine.sgy"}


def test_a_scheduler_that_cannot_be_reached(job, running):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        outcome = job(JOB % f"{{address: '{address}', timeout: 0.3}}")
    assert outcome.status == 2
    assert f"Cannot reach a scheduler at the address {address}" in outcome.err
    write_certificate(Path("other.pem"))
    for cluster, words in [
        (f"{{scheduler_file: {running.file}, timeout: 0.3}}", "tls"),
        (running.by_address.replace(str(running.pem), "other.pem")[:-1] + ", timeout: 1}", "tls"),
        ("{scheduler_file: gone.json}", "does not exist"),
        ("{scheduler_file: job.yaml}", "holds no address"),
    ]:
        outcome = job(JOB % cluster)
        assert outcome.status == 2
        assert words in outcome.err
        assert dask.config.get("scheduler", None) is None and memory.current_client() is None


def test_local_workers_listen_on_loopback_only_and_size_their_tasks(tmp_path):
    def listening():
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {c.laddr for p in family for c in p.net_connections() if c.status == "LISTEN"}

    before = listening()
    with Cluster(workers=1, threads=1, memory_limit="1GB").running(tmp_path) as client:
        addresses = listening() - before
        assert memory.task_budget() == memory.budget_for(1e9, 1)
        assert client.dashboard_link.startswith("http://127.0.0.1:")
    assert len(addresses) >= 3
    assert {address.ip for address in addresses} == {"127.0.0.1"}


@pytest.mark.slow
def test_a_local_workers_warning_is_printed_once(here):
    Path("job.yaml").write_text(
        "input: marine.sgy\n"
        "steps:\n"
        "  - regularize:\n"
        "      grid: {origin: [619600, 6074300], azimuth: 32, spacing: [15, 15], shape: [90, 90]}\n"
        "      regularizer: laplacian\n"
        "      epsilon: 0.0001\n"
        "      max_gap: 900\n"
        "output: out.zarr\n"
        "cluster: {workers: 1}\n"
    )
    command = [sys.executable, "-m", "pipelines", "run", "job.yaml"]
    errors = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert errors.count("overshoot") == errors.count("Warning: Some bins overshoot") == 1


def test_tasks_are_sized_by_a_containers_limit(monkeypatch):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 10**9)
    assert Cluster().limit == 5 * 10**8
    assert memory.task_budget() == memory.budget_for(5e8, 1)


def test_an_adaptive_cluster_without_workers_starts(tmp_path):
    place = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 0, "threads_per_worker": 1, "memory_limit": "2GB"}
    with LocalCluster(processes=False, **place, **size) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        with Client(cluster):
            assert memory.task_budget() == memory.budget_for(2e9, 1)
        with Cluster(address=cluster.scheduler_address, timeout=60).running(tmp_path) as client:
            assert len(client.nthreads()) == 1


@pytest.mark.slow
def test_query_planning_is_refused_by_name(here, monkeypatch):
    monkeypatch.setenv("DASK_ARRAY__QUERY_PLANNING", "True")
    command = [sys.executable, "-c", "import regrid; regrid.open_cube('survey.sgy')"]
    errors = subprocess.run(command, capture_output=True, text=True).stderr
    assert "InputError: The Dask setting array.query-planning" in errors
