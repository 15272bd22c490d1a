import numpy as np

from regrid.numerics.inverse.regularizers import kriging
from regrid.numerics.tuning.search import climb
from tests.cubes import error_db


def test_the_prediction_matches_a_dense_solve():
    random = np.random.default_rng(0)
    spectra = (random.normal(size=(6, 7, 2, 3, 2)) @ [1, 1j]).astype(np.complex64)
    live = random.random((6, 7)) < 0.6
    known, sought, covariance = np.argwhere(live), np.argwhere(~live), kriging._covariance(spectra)

    def matrices(places):
        return covariance[tuple(np.moveaxis(places[:, None] - known, 2, 0))].transpose(2, 3, 0, 1)

    weights = np.linalg.solve(matrices(known), spectra[live].transpose(1, 2, 0)[..., None])
    expected = (matrices(sought) @ weights)[..., 0].transpose(2, 0, 1)
    np.testing.assert_allclose(
        kriging._predicted(spectra, kriging._covariance(spectra), live, ~live), expected, atol=1e-4
    )


def test_three_crossing_waves_are_restored_and_live_traces_come_back():
    i, j, t = np.indices((20, 24, 45))
    cube = sum(np.cos(0.7 * (t - p * i - q * j)) for p, q in ((1, 0.5), (-1.5, 0.2), (0.1, -2)))
    live = np.random.default_rng(0).random((20, 24)) < 0.6
    found = kriging.krige(cube * live[..., None], live, ~live)
    assert error_db(found[~live], cube[~live]) < -20
    assert error_db(found[live], cube[live]) < -100


def test_climbing_finds_the_top_of_a_hill():
    ladder = list(range(8))
    assert climb(lambda a, b: -abs(a - 6) - 2 * abs(b - 1), [ladder, ladder], (2, 4)) == (6, 1)
