"""Colours follow the quantity that a variable states."""

import numpy as np
import pytest

from regrid import synthetic
from regrid.plots import panels
from regrid.plots.plotter import Plotter, new_figure

CUBE = synthetic.cube(time=[200, 204, 208, 212]).isel(inline=slice(12), crossline=slice(30))
RAMP = np.broadcast_to(np.linspace(0, 1, 30)[:, None], CUBE.amplitude.shape)


def image(values, **attrs):
    ax = panels.row(new_figure(), 1)[0]
    Plotter(CUBE.assign(amplitude=(CUBE.amplitude.dims, values, attrs))).inline(ax=ax)
    ax.figure.draw_without_rendering()
    return ax.images[0]


@pytest.mark.parametrize("attrs", [{}, {"quantity": "property"}])
def test_velocities_span_their_range(attrs):
    drawn = image(1500 + 3000 * RAMP, **attrs)
    assert drawn.get_clim() == pytest.approx((1500, 4500), abs=40)
    assert drawn.cmap.name == "viridis"


def test_the_stated_quantity_decides_whether_zero_is_the_middle():
    assert image(RAMP, quantity="amplitude").get_clim() == pytest.approx((-1, 1), abs=0.02)
    assert image(RAMP - 0.2).get_clim() == pytest.approx((-0.8, 0.8), abs=0.02)
    assert image(RAMP - 0.2, quantity="property").get_clim() == pytest.approx((-0.2, 0.8), abs=0.02)


def test_each_class_has_its_own_colour_in_every_picture():
    three = image(np.array([0.0, 3, 40])[(2.9 * RAMP).astype(int)], quantity="class")
    one = image(np.full(RAMP.shape, 3.0), quantity="class")
    colours = three.to_rgba(np.array([0.0, 3, 40]))
    assert len(np.unique(colours, axis=0)) == 3
    np.testing.assert_array_equal(one.to_rgba(np.array([3.0]))[0], colours[1])
    assert [label.get_text() for label in three.colorbar.ax.get_yticklabels()] == ["0", "3", "40"]
    assert three.get_interpolation() == "nearest"


@pytest.mark.parametrize(
    ("first", "span", "attrs", "wrap"),
    [
        (1, 358, {}, (0, 360)),
        (20, 30, {}, (0, 360)),
        (-170, 340, {}, (-180, 180)),
        (-89, 178, {}, (-90, 90)),
        (20, 30, {"wrap": [0, 180]}, (0, 180)),
        (0, 6, {"units": "radians"}, (0, 2 * np.pi)),
    ],
)
def test_angles_have_one_colour_on_both_sides_of_the_wrap(first, span, attrs, wrap):
    drawn, (low, high) = image(first + span * RAMP, quantity="angle", **attrs), wrap
    assert drawn.get_clim() == pytest.approx(wrap)
    assert drawn.colorbar.get_ticks() == pytest.approx(np.linspace(low, high, 5))
    start, end, middle, beyond = drawn.to_rgba(low + (high - low) * np.array([0, 1, 0.5, 1.5]))
    assert np.abs(start - end).max() < 0.1 < np.abs(start - middle).max()
    np.testing.assert_allclose(beyond, middle, atol=0.03)
