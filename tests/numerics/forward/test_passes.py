import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from regrid.numerics.forward import direct, passes
from regrid.numerics.forward.mosaic import Box, Mosaic, Piece
from regrid.numerics.forward.placement import Placement
from regrid.numerics.kernels.kernel import Kernel, basis_of

SIZE, SHAPE = 130, (41, 37)
WHOLE = Box(0, SIZE, 0, SIZE)


def plane_waves(p, q, wavenumber):
    """One slice for each of 32 directions."""
    direction = np.linspace(0, np.pi, 32, endpoint=False)
    along = p[..., None] * np.cos(direction) + q[..., None] * np.sin(direction)
    return np.cos(np.pi * wavenumber * along + 0.3)


def by_passes_and_directly(values, linear, kernel, transform=None):
    matrix = np.column_stack([linear, SIZE / 2 + 0.123 - linear @ SHAPE / 2])
    placement = Placement.plan(WHOLE.shape, matrix, basis_of(kernel), False)
    mosaic, positions = (
        Mosaic(WHOLE, [Piece(WHOLE, values)]),
        placement.positions(*np.indices(SHAPE)),
    )
    found, directly = np.empty((2, *SHAPE, values.shape[2]))
    box, basis = Box(0, SHAPE[0], 0, SHAPE[1]), placement.basis
    if transform:
        transform(mosaic, matrix, box, basis, found)
    else:
        passes.transform(mosaic, matrix, box, basis, basis, found)
    direct.evaluate(mosaic, *positions, basis, directly)
    return found, directly, positions


def turned(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_direct_evaluation_is_scipys(degree):
    values = np.random.default_rng(0).normal(size=(SIZE, SIZE, 1))
    _, found, positions = by_passes_and_directly(values, turned(25), f"bspline{degree}")
    expected = map_coordinates(values[..., 0], positions, order=degree)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-5)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("degrees", [25, 70, 200])
def test_short_kernels_are_scipys_across_tiles_and_runs_of_lanes(degrees, degree):
    values = np.random.default_rng(0).normal(size=(SIZE, SIZE, 83))
    linear, kernel = 1.8 * turned(degrees), f"bspline{degree}"
    found, _, positions = by_passes_and_directly(values, linear, kernel, direct.transform)
    for sample in (0, 17, 63, 64, 82):
        expected = map_coordinates(values[..., sample], positions, order=degree)
        np.testing.assert_allclose(found[..., sample], expected, atol=1e-5)


@pytest.mark.parametrize("wavenumber", [0.5, 0.7])
@pytest.mark.parametrize(
    "kernel", ["bspline2", "bspline3", "bspline5", "bspline9", "keys", "sinc8", "muir8", "smooth24"]
)
def test_passes_are_within_3_db_of_direct_evaluation_at_every_angle(kernel, wavenumber):
    values = plane_waves(*np.indices(WHOLE.shape), wavenumber)
    maps = [turned(angle) * (0.83, 1) for angle in (1, 5, 9, 14, 18, 30, 45, 61, 90, 133, 187, 290)]
    for linear in (*maps, turned(20) * (1, -0.7), np.array([[0.9, 0.5], [0.1, 0.8]])):
        found, directly, positions = by_passes_and_directly(values, linear, kernel)
        truth = plane_waves(*positions, wavenumber)
        worst = [np.sqrt(((x - truth) ** 2).mean(axis=(0, 1))).max() for x in (found, directly)]
        assert 20 * np.log10(worst[0] / worst[1]) < 3


def test_a_high_cut_kernel_filters_along_the_inputs_axes():
    values = plane_waves(*np.indices(WHOLE.shape), 0.55)
    found, directly, _ = by_passes_and_directly(values, turned(35), Kernel("smooth24", cutoff=0.5))
    np.testing.assert_allclose(found, directly, atol=1e-3)
