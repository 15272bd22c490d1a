"""The manual's SLURM recipe, run under a real SLURM on this machine: ``make test-slurm``.

It needs Debian's slurm-wlm and munge, and root. The daemons listen on loopback, keep their state
in a temporary folder and are stopped at the end. pytest collects this file only when it is named.
"""

import ipaddress
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

import regrid

MANUAL = Path(__file__).parents[2] / "docs" / "how-to" / "clusters.md"
CONFIGURATION = """\
ClusterName=regrid
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={state}/munge.socket
SlurmUser=root
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/node
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=compute Nodes=ALL Default=YES State=UP
"""
#: The recipe's sizes and network, and what takes their place on one small machine.
SMALLER = {"cores=8": "cores=2", "32GB": "2GB", "ib0": "lo", "jobs=20": "jobs=1"}
JOB = """\
input: survey.sgy
steps: [regrid: {grid: {azimuth: 50, spacing: [12.5, 12.5]}}]
output: out.zarr
"""
#: Loaded by the workers. While the file "hold" exists, they stall before they store a chunk.
HOLDER = """
import os, sys, time

def hold(event, arguments):
    if event == "os.rename" and "/amplitude/c/" in str(arguments[1]):
        while os.path.exists("hold"):
            open("held", "w").close()
            time.sleep(0.1)

sys.addaudithook(hold)
"""


def said(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.strip()


def wait_for(condition, what, seconds=200):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, f"no {what} after {seconds} s"
        time.sleep(0.3)


def start(stack, *command, **options):
    """A process that is stopped, with its children, when the stack closes."""
    process = psutil.Popen(command, **options)

    def stop():
        if process.poll() is None:
            family = [process, *process.children(recursive=True)]
            process.terminate()
            for survivor in psutil.wait_procs(family, 10)[1]:
                survivor.kill()

    stack.callback(stop)
    return process


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one:  # noqa: SIM117
        with socket.create_server(("127.0.0.1", 0)) as two:
            return one.getsockname()[1], two.getsockname()[1]


def listening(processes):
    """The hosts at which some processes accept connections."""
    ids = {process.pid for process in processes}
    found = psutil.net_connections("tcp")
    return {one.laddr.ip for one in found if one.pid in ids and one.status == psutil.CONN_LISTEN}


@pytest.fixture(scope="module")
def daemons():
    host = socket.gethostname()
    assert shutil.which("slurmctld") and shutil.which("munged"), "Install slurm-wlm and munge."
    assert os.geteuid() == 0, "slurmd needs root. Use a container or a virtual machine."
    # SLURM listens at the address of the host's name.
    assert ipaddress.ip_address(socket.gethostbyname(host)).is_loopback, f"{host} is not loopback."
    with ExitStack() as stack:
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="regrid-slurm-")))
        state.chmod(0o755)
        (state / "munge.key").touch(0o600)
        (state / "munge.key").write_bytes(os.urandom(128))
        text = CONFIGURATION.format(host=host.partition(".")[0], ports=free_ports(), state=state)
        (state / "slurm.conf").write_text(text)
        stack.enter_context(pytest.MonkeyPatch.context()).setenv(
            "SLURM_CONF", f"{state}/slurm.conf"
        )
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={state}/munge.{name}" for option, name in files.items()]
        started = [start(stack, "munged", "--foreground", *options)]
        wait_for((state / "munge.socket").exists, "munged", 20)
        started += [start(stack, name, "-D") for name in ("slurmctld", "slurmd")]
        wait_for(lambda: said("sinfo", "-h", "-o", "%T") == "idle", "idle node", 60)
        assert listening(started) == {"127.0.0.1"}
        yield started
        said("scancel", "--me")
        wait_for(lambda: not said("squeue", "-h"), "empty queue", 60)


@pytest.fixture
def recipe(daemons, tmp_path, monkeypatch):
    """The manual's script, running on a small survey. Its workers stall at their first chunk."""
    monkeypatch.chdir(tmp_path)
    section = MANUAL.read_text("utf-8").partition("## SLURM")[2]
    for old, new in SMALLER.items():
        assert old in section
        section = section.replace(old, new)
    script, cluster = re.findall(r"(?ms)^```(?:py|yaml)\n(.*?)^```", section)
    for name, text in (("recipe.py", script), ("job.yaml", JOB + cluster), ("hold", "")):
        Path(name).write_text(text)
    Path("sitecustomize.py").write_text(HOLDER)
    regrid.save(regrid.synthetic.cube(), "survey.sgy")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with ExitStack() as stack:
        process = start(stack, sys.executable, "recipe.py")
        wait_for(lambda: Path("held").exists() or process.poll() is not None, "working worker")
        assert process.poll() is None
        yield process


def assert_finished(recipe):
    Path("hold").unlink()
    assert recipe.wait(200) == 0
    expected = regrid.open_cube("survey.sgy").seismic.regrid(regrid.open_cube("out.zarr"))
    np.testing.assert_allclose(
        regrid.open_cube("out.zarr").amplitude, expected.amplitude, atol=1e-4
    )
    wait_for(lambda: not said("squeue", "-h"), "empty queue", 60)


def test_the_recipe_runs_and_listens_on_its_interface_alone(recipe):
    ids = re.findall(r"(?m)^(\d+) ", said("scontrol", "listpids"))
    assert len(ids) > 1
    assert listening([recipe, *(psutil.Process(int(number)) for number in ids)]) == {"127.0.0.1"}
    assert_finished(recipe)


def test_the_job_outlives_the_wall_time_of_its_workers(recipe):
    first = said("squeue", "-h", "-o", "%i")
    said("scancel", first)
    wait_for(lambda: set(said("squeue", "-h", "-o", "%i").split()) - {first}, "new SLURM job", 90)
    assert_finished(recipe)
