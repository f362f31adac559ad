import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from magic import cg, lanczos
from magic.code import CODE
from magic.diagonal import weighted_diagonal
from shared.errors import SolverError
from shared.sphere.modes import modes
from shared.sphere.weighted import weighted_operator
from tests.magic.helpers import problem_at, sky_posterior, unlike_bands
from tests.toy import dense_synthesis, flat_cl, run_chain, toy_data


def positive_matrix(seed, size):
    root = np.random.default_rng(seed).standard_normal((size, size))
    return np.eye(size) + root @ root.T


@given(st.integers(0, 2**32), st.integers(1, 40), st.booleans())
def test_cg_matches_a_dense_solve(seed, size, warm):
    matrix, rhs = positive_matrix(seed, size), np.arange(1.0, size + 1)
    guess = np.ones(size) if warm else None
    x, residual, _ = cg.solve(matrix.dot, rhs, lambda r: r / matrix.diagonal(), 1e-9, 500, guess)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, rhs), atol=2e-9)
    np.testing.assert_allclose(residual, rhs - matrix @ x, atol=1e-9)


@pytest.mark.parametrize(
    ("apply", "rhs", "message"),
    [
        (positive_matrix(0, 30).dot, np.ones(30), "after 3 iterations"),
        (np.copy, np.full(3, np.nan), "NaN"),
        (lambda x: x * np.nan, np.ones(3), "broke down"),
        (np.negative, np.ones(3), "broke down"),
    ],
)
def test_a_failed_solve_is_an_error(apply, rhs, message):
    with pytest.raises(SolverError, match=message):
        cg.solve(apply, rhs, np.copy, 1e-9, 3)


@pytest.mark.parametrize("method", ["tuned", "paper"])
def test_a_chain_stops_at_a_solve_that_does_not_converge(method):
    with pytest.raises(SolverError, match="max_iterations"):
        run_chain(CODE, toy_data(), 1, 0, method, max_iterations=2)


@pytest.mark.parametrize(
    "data",
    [
        toy_data(),
        toy_data(4, 16, (3.0,)),
        toy_data(cut=0, monodipole=False),
        unlike_bands(),
        toy_data(8, 25, (10.0, 20.0), templates=1),
    ],
    ids=["cut", "lmax = 4 nside", "no mask", "unlike bands", "merged bands"],
)
def test_the_wiener_filter_matches_a_dense_solve_to_the_tolerance(data):
    cl = flat_cl(data.lmax)
    problem = problem_at(data, cl)
    mean, covariance = sky_posterior(data, cl)
    found = CODE.realizer(problem).wiener()
    free = modes(data.lmax).ell >= 2
    error = found[free] - mean
    assert (
        error @ np.linalg.solve(covariance, error) < problem.options.residual_bound(data.lmax) ** 2
    )
    assert not found[~free].any()


@pytest.mark.parametrize("lmax", [14, 16], ids=["Gauss-Legendre", "HEALPix"])
def test_the_preconditioner_is_near_the_true_diagonal(lmax):
    weights = toy_data(8, lmax).bands[0].inverse_noise
    ratio = weighted_diagonal(weighted_operator(weights, lmax)) / (
        weights @ dense_synthesis(8, lmax) ** 2
    )
    assert np.median(np.abs(ratio - 1)) < 0.1
    assert 0.25 < ratio.min() < ratio.max() < 4


@given(st.integers(0, 2**32), st.integers(1, 150))
def test_the_upper_bound_is_just_above_the_spectrum(seed, size):
    matrix = positive_matrix(seed, size)
    assert 1 < lanczos.upper_bound(matrix.dot, size) / np.linalg.eigvalsh(matrix)[-1] < 1.1
