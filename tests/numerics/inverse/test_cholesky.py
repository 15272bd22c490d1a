import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from regrid.errors import InputError
from regrid.numerics.inverse.cholesky import GridCholesky
from regrid.numerics.inverse.spline_fit import solve_slices
from regrid.numerics.inverse.stencils import add_element, zero_stencil
from regrid.numerics.inverse.threads import serial_blas
from tests.scatters import stencil_matrix


def random_stencil(rng, cells, degree, share):
    radius = max(degree, 2)
    stencil = zero_stencil((cells[0] + radius, cells[1] + radius), degree)
    root = rng.standard_normal(((radius + 1) ** 2, 60))
    add_element(stencil, root @ root.T, rng.uniform(1, 2, cells) * (rng.random(cells) < share))
    return stencil


@given(
    cells=st.tuples(st.integers(1, 22), st.integers(1, 22)),
    degree=st.sampled_from([1, 3, 5]),
    share=st.sampled_from([1.0, 0.1, 0.0]),
    count=st.integers(1, 33),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_factor_solves_and_inverts_like_a_dense_solver(cells, degree, share, count, dtype):
    rng = np.random.default_rng(count)
    stencil = random_stencil(rng, cells, degree, share)
    matrix = stencil_matrix(stencil).toarray()
    active = np.ix_(*[matrix.diagonal() > 0] * 2)
    inverse = np.zeros_like(matrix)
    inverse[active] = np.linalg.inv(matrix[active])
    right = rng.standard_normal((*stencil.shape[:2], count)).astype(dtype)
    expected = inverse @ right.reshape(-1, count)
    factor, error = GridCholesky(stencil, dtype), 1e-6 if dtype == np.float32 else 1e-11
    np.testing.assert_allclose(factor.solve(right).reshape(-1, count), expected, atol=error)
    found = stencil_matrix(factor.inverse_stencil()).toarray()
    np.testing.assert_allclose(found[matrix != 0], inverse[matrix != 0], atol=error)


def test_an_indefinite_stencil_is_refused():
    stencil = zero_stencil((3, 3), 1)
    add_element(stencil, 2 - np.eye(9), np.ones((1, 1)))
    with pytest.raises(InputError, match="Raise epsilon"):
        GridCholesky(stencil)


def test_conjugate_gradients_say_which_slices_converged():
    diagonal = np.arange(1.0, 31)[:, None]
    right = np.column_stack([np.ones(30), np.arange(30) < 2, np.zeros(30)])

    def solve(limit):
        return solve_slices(lambda x: diagonal * x, right, 1e-10, limit)

    assert solve(3)[1].tolist() == [False, True, True]
    solution, converged = solve(60)
    assert converged.all()
    np.testing.assert_allclose(solution, right / diagonal, atol=1e-9)


def test_blas_stays_serial_until_the_last_task_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = serial_blas(), serial_blas()
    with threadpool_limits(2):
        before = threads()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
