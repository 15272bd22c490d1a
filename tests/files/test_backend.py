"""The xarray engine costs nothing to those who do not use it."""

import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]

LOOK_UP = """
import sys
from importlib.metadata import EntryPoint
from xarray.backends.plugins import build_engines

engine = build_engines([EntryPoint("regrid", sys.argv[1], "xarray.backends")])["regrid"]
assert engine.guess_can_open("a.SGY") and not engine.guess_can_open("a.nc")
print(*sys.modules)
"""


def test_the_look_up_of_engines_does_not_import_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    command = [sys.executable, "-c", LOOK_UP, project["entry-points"]["xarray.backends"]["regrid"]]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    modules = set(done.stdout.split())
    assert "regrid_xarray" in modules and not modules & {"regrid", "numba", "distributed"}
