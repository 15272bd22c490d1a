import numpy as np
import pytest
from scipy.interpolate import BarycentricInterpolator

from regrid import InputError, Kernel
from regrid.theory import basis_interpolant, bspline

X = np.random.default_rng(0).uniform(-1, 1, 40)
KERNELS = [
    *("nearest", "linear", "keys", "mu3", "omoms3", "lagrange4", "lagrange7", "lagrange10"),
    *("sinc8", "muir4", "muir8", "smooth12", "smooth48"),
    *(f"bspline{degree}" for degree in range(10)),
]


def fourier(half):
    return lambda x: (
        np.exp(1j * np.pi * x[:, None] * np.arange(-half, half) / half) / (2 * half) ** 0.5
    )


@pytest.mark.parametrize("gram", [None, np.eye(8)])
def test_the_discrete_fourier_basis_gives_muirs_interpolant(gram):
    nodes = np.arange(-3, 5)
    distance = np.abs(X)[:, None] - nodes
    found = basis_interpolant(fourier(4), np.abs(X), nodes, gram=gram)
    taper = np.exp(-1j * np.pi * distance / 8) / (8 * np.sin(np.pi * distance / 8))
    np.testing.assert_allclose(found, taper * np.sin(np.pi * distance))
    np.testing.assert_allclose(found.real, Kernel("muir8")(distance), atol=1e-9)


def test_a_wide_fourier_band_approaches_sinc():
    errors = [
        np.abs(
            basis_interpolant(fourier(n), 3 * X, [0], gram=np.eye(2 * n))[:, 0] - np.sinc(3 * X)
        ).max()
        for n in (4, 32, 256)
    ]
    assert errors[2] < errors[1] / 7 < errors[0] / 49 and errors[2] < 2e-3


def test_powers_give_lagranges_interpolant_on_uneven_nodes():
    nodes = np.array([-1, -0.3, 0.1, 0.8, 1])
    found = basis_interpolant(lambda x: x[:, None] ** np.arange(5), X, nodes)
    np.testing.assert_allclose(found, BarycentricInterpolator(nodes, np.eye(5))(X))


def test_shifted_b_splines_give_the_cardinal_spline():
    nodes = np.arange(-20, 21)
    found = basis_interpolant(lambda x: bspline(x[:, None] - nodes, 3), X, nodes)
    np.testing.assert_allclose(found, Kernel("bspline3")(X[:, None] - nodes), atol=1e-9)


def test_the_gram_matrix_undoes_any_mixing_of_the_basis():
    random, nodes = np.random.default_rng(1), np.arange(8)
    mixing = random.normal(size=(8, 8)) + 1j * random.normal(size=(8, 8))
    gram = mixing.conj().T @ mixing
    found = basis_interpolant(lambda x: fourier(4)(x) @ mixing, X, nodes, gram=gram)
    np.testing.assert_allclose(found, basis_interpolant(fourier(4), X, nodes), atol=1e-9)


def test_unusable_bases_are_refused():
    with pytest.raises(InputError, match="a row for each point"):
        basis_interpolant(np.sin, X, [0, 1])
    with pytest.raises(InputError, match="invertible"):
        basis_interpolant(fourier(1), X, [0, 1], gram=np.ones((2, 2)))


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_has_the_three_properties(name):
    kernel, nodes = Kernel(name), np.arange(-60, 61)
    np.testing.assert_allclose(kernel(nodes), nodes == 0, atol=1e-9)
    np.testing.assert_allclose(kernel(X[:, None] - nodes).sum(axis=1), 1, atol=1e-9)
    points, weights = np.polynomial.legendre.leggauss(8)
    halves = np.arange(-120, 120)[:, None] / 2 + (points + 1) / 4
    assert np.sum(kernel(halves) * weights / 4) == pytest.approx(1, abs=1e-9)


def test_a_high_cut_keeps_constants_but_not_the_samples():
    kernel = Kernel("smooth24", cutoff=0.5)
    assert kernel(0.0) == pytest.approx(0.5, abs=0.01)
    np.testing.assert_allclose(kernel(X[:, None] - np.arange(-20, 21)).sum(axis=1), 1)
