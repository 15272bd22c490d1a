import subprocess
import sys

import numpy as np
import pytest
from numba import TypingError

from regrid.numerics import lanes
from regrid.numerics.jit import compiled, lean


def _zeros():
    return np.zeros(3).sum()


def _double_finite(source, target, count):
    run = lanes.load_part(source, 0, count)
    lanes.store_part(target, 0, lanes.where_finite(run, run * 2, -1), count)
    return lanes.finite_bits(run)


def test_only_lean_functions_lack_the_numba_runtime():
    assert compiled(_zeros)() == 0
    with pytest.raises((TypingError, RuntimeError), match="NRT"):
        lean(lambda: np.zeros(3).sum())()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_part_of_a_run_is_read_and_written(dtype):
    target = np.zeros(40, dtype)
    bits = lean(_double_finite)(np.array([1, np.nan, 3], dtype), target, 3)
    assert target.tolist() == [2, -1, 6] + [0] * 37
    assert bits == 2 ** lanes.lane_count(dtype) - 1 - 0b10


def test_cached_lean_code_runs_without_the_compiler_and_can_still_be_called_from_new_code(tmp_path):
    (tmp_path / "loop.py").write_text(
        "import sys, numba, numpy as np\n"
        "from regrid.numerics.jit import lean\n"
        "@lean\n"
        "def last_sine(x):\n"
        "    return np.sin(x[len(x) - 1])\n"
        "print(last_sine(np.ones(3)), 'numba.np.arraymath' in sys.modules)\n"
        "print(numba.njit(lambda: last_sine(np.ones(2)))())\n"
    )
    for compiles in ("True", "False"):
        printed = subprocess.check_output([sys.executable, "loop.py"], cwd=tmp_path, text=True)
        own, imported, called = printed.split()
        assert imported == compiles
        assert [float(own), float(called)] == pytest.approx([np.sin(1)] * 2)
