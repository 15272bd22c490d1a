import numpy as np
import pytest

from regrid import InputError
from regrid.theory import imaging_interpolate
from regrid.theory.imaging import modelling_operator
from tests.cubes import error_db
from tests.gathers import ricker

TIME = 4.0 * np.arange(110)
LINE = 8.0 * np.arange(61)


def diffractions(y, time=TIME):
    arrivals = [(t0, np.hypot(t0, y[:, None] - x)) for t0, x in ((130, 150), (220, 320))]
    return sum(t0 / arrival * ricker(time - arrival, 16) for t0, arrival in arrivals)


def linear(kept):
    columns = diffractions(LINE[kept]).T
    return np.array([np.interp(LINE[~kept], LINE[kept], column) for column in columns]).T


def restored(kept, **options):
    section = np.where(kept[:, None], diffractions(LINE), np.nan)
    return imaging_interpolate(section, LINE, LINE[~kept], interval=4, velocity=2000, **options)


def test_modelling_passes_the_dot_test():
    random = np.random.default_rng(0)
    operator = modelling_operator(
        random.uniform(0, 9, 5), random.random(5), np.arange(9.0), 2.5, 20
    )
    data, model = (random.normal(size=size) for size in operator.shape)
    assert data @ (operator @ model) == pytest.approx(model @ (operator.H @ data))


@pytest.mark.parametrize("dip", [0.0, 0.4, 0.7])
def test_the_amplitudes_are_unitary_at_every_dip(dip):
    plane = np.hanning(61)[:, None] * ricker(TIME[10:] - 230 - dip * (LINE[:, None] - 240), 20)
    found = imaging_interpolate(plane, LINE, LINE, interval=4, velocity=2000, start=40)
    assert np.sum(found * plane) / np.sum(plane**2) == pytest.approx(1, abs=0.01)
    assert error_db(found, plane) < -25


def test_every_other_trace_comes_back_better_than_by_linear_interpolation():
    kept = np.arange(61) % 2 == 0
    truth = diffractions(LINE[~kept])
    assert error_db(restored(kept), truth) < error_db(linear(kept), truth) - 5


def test_least_squares_cope_with_uneven_spacing():
    kept = np.random.default_rng(0).random(61) < 0.7
    kept[[0, -1]] = True
    truth = diffractions(LINE[~kept])
    iterated = error_db(restored(kept, iterations=15), truth)
    assert iterated < error_db(restored(kept), truth) - 3
    assert iterated < error_db(linear(kept), truth) - 5


def test_unusable_input_is_refused():
    with pytest.raises(InputError, match="positive"):
        imaging_interpolate(np.ones((2, 9)), [0, 1], [0.5], interval=4, velocity=0)
    with pytest.raises(InputError, match="two or more"):
        imaging_interpolate(np.ones((2, 9)), [1, 1], [0.5], interval=4, velocity=2000)
    with pytest.raises(InputError, match="shape"):
        imaging_interpolate(np.ones((9, 2)), [0, 1], [0.5], interval=4, velocity=2000)
