import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from regrid.numerics.inverse.holes import Holes
from regrid.numerics.tuning.search import withhold

ROW, COLUMN = np.indices((90, 110))


def restorable(live, max_gap=None):
    return Holes(np.array([25.0, 12.5]), max_gap, live.shape).restorable(live)


def test_corners_round_outlines_and_wide_bays_are_outside():
    outlines = (
        (ROW > 20) | (COLUMN > 30),
        np.hypot(ROW - 45, COLUMN - 50) < 40,
        ROW + COLUMN > 40,
        (ROW > 30) | (np.abs(COLUMN - 55) > 25),
    )
    assert not any(restorable(live).any() for live in outlines)


def test_holes_open_gaps_and_missing_lines_are_inside():
    for live in (
        np.hypot(ROW - 45, COLUMN - 50) > 15,
        np.abs(COLUMN - 50) > 10,
        (ROW % 2 | COLUMN % 2) == 0,
    ):
        assert (restorable(live) | live)[:-1, :-1].all()


def test_max_gap_is_a_ground_distance():
    assert restorable(np.abs(ROW - 45) > 8, 50).sum() == 4 * 110
    assert restorable(np.abs(COLUMN - 45) > 8, 50).sum() == 8 * 90


@given(st.integers(0, 99), st.floats(0.3, 0.95))
def test_only_some_live_traces_are_withheld(seed, share):
    live = np.random.default_rng(seed).random((14, 19)) < share
    withheld = withhold(live, restorable(live), seed)
    assert not (withheld & ~live).any()
    assert 0 < withheld.sum() < 0.6 * live.sum()


def test_withheld_traces_form_gaps_as_deep_as_the_real_ones():
    live = ((COLUMN + 9) % 24 < 18)[:40, :60]
    withheld = withhold(live, ~live, 0)
    assert ndimage.distance_transform_edt(withheld | ~live)[withheld].max() == 3
