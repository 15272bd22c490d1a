import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regrid import BinGrid, InputError
from regrid.geometry.bingrid import fit_grid, grid_from_corners
from tests.cubes import GRID, centres

grids = st.builds(
    BinGrid,
    origin=st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7)),
    azimuth=st.floats(0, 359),
    spacing=st.tuples(st.floats(3, 100), st.floats(3, 100)),
    shape=st.tuples(st.integers(2, 30), st.integers(2, 30)),
    handedness=st.sampled_from(["right", "left"]),
    skew=st.sampled_from([0.0, 0.5, -7.0]),
)


def test_the_examples_of_the_iogp_guidance_note():
    right = BinGrid((456781, 5836723), 20, (25 * 0.99984, 12.5 * 0.99984), (400, 400))
    left = BinGrid((871200, 10280160), 340, (82.5, 41.25), (9, 9), (5000, 0), handedness="left")
    np.testing.assert_allclose(right.to_map(299, 246), (464855.62, 5837055.90), rtol=0, atol=0.01)
    np.testing.assert_allclose(left.to_map(-300, 247), (890972.63, 10298199.29), rtol=0, atol=0.01)


@given(grids)
def test_a_grid_is_found_again_from_its_bin_centres(grid):
    i, j = np.indices(grid.shape)
    found = fit_grid(i, j, *centres(grid), grid.shape).grid
    assert found.handedness == grid.handedness
    np.testing.assert_allclose(found.to_index(*centres(grid)), (i, j), atol=1e-6)


def test_rounded_and_wild_coordinates_give_a_rectangular_grid():
    x, y = (axis.round() for axis in centres(GRID))
    x[3, 4], y[20, ::5] = 9e8, 0
    fit = fit_grid(*np.indices(GRID.shape), x, y, GRID.shape)
    assert fit.wild.sum() == 14
    assert fit.grid.skew == 0
    np.testing.assert_allclose(centres(fit.grid), centres(GRID), rtol=0, atol=0.1)


@pytest.mark.parametrize("count", [3, 4])
def test_corners_give_the_grid(count):
    found = grid_from_corners(GRID.corners[::-1][:count].round(2), step=GRID.step)
    assert (found.shape, found.first, found.skew) == (GRID.shape, GRID.first, 0)
    np.testing.assert_allclose(centres(found), centres(GRID), rtol=0, atol=0.02)


def test_a_mistyped_corner_is_refused():
    corners = GRID.corners
    corners[2, 2] += 100
    with pytest.raises(InputError, match="one is off by"):
        grid_from_corners(corners)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spacing": (0, 5)}, "positive"),
        ({"spacing": 25}, "two numbers"),
        ({"shape": (2.5, 3)}, "whole numbers"),
        ({"origin": (np.nan, 0)}, "finite"),
        ({"handedness": "rigth"}, "Did you mean 'right'"),
        ({"step": (0, 1)}, "other than zero"),
    ],
)
def test_bad_fields_are_named(change, message):
    with pytest.raises(InputError, match=message):
        BinGrid(**(vars(GRID) | change))


def test_a_grid_describes_itself():
    assert "300 to 420 step 2 (61 lines, 12.5 apart)" in str(GRID)
    assert eval(repr(GRID)) == GRID
    assert "&lt;b&gt;" in BinGrid(**(vars(GRID) | {"crs": "<b>"}))._repr_html_()
