import numpy as np
import pytest

from regrid import InputError
from regrid.numerics.inverse.problem import TraceLayout
from regrid.numerics.inverse.regularizers import names_for, regularizer_named


@pytest.mark.parametrize("name", names_for("fill"))
def test_each_member_carries_a_level_across_a_gap(name):
    live = np.ones((12, 9), bool)
    live[5:7] = False
    layout = TraceLayout(np.argwhere(live), np.ones(live.sum()), live.shape)
    regularizer = regularizer_named(name, "fill", {})
    fit = regularizer.prepare(layout, np.dtype(np.float32))
    solution = regularizer.solve(fit, np.full((live.sum(), 40), 7, np.float32))
    assert regularizer.described()["regularizer"] == name
    np.testing.assert_allclose(solution.values, 7, rtol=1e-4)


@pytest.mark.parametrize(("name", "step"), [("tensile", "fill"), ("kriging", "regularize")])
def test_an_unknown_name_is_an_error(name, step):
    with pytest.raises(InputError, match="Unknown regularizer"):
        regularizer_named(name, step, {})
