"""Preconditioned conjugate gradients (Shewchuk 1994)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shared.arrays import Array
from shared.errors import SolverError

#: A linear map. It returns a new array and leaves its argument alone.
Operator = Callable[[Array], Array]


class Solution(NamedTuple):
    x: Array
    #: b − A x.
    residual: Array
    iterations: int


def norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)


def rough_field(size: int) -> Array:
    """A fixed white field to try an operator on: smooth data would miss some scales and places."""
    return np.cos(np.arange(size, dtype=np.float64) ** 2)


def conjugate_gradients(
    matrix: Operator, precondition: Operator, rhs: Array, tolerance: float, max_iterations: int
) -> Solution:
    """Solve A x = b until the plain norm of the residual is at most ``tolerance``."""
    x, direction, residual = np.zeros_like(rhs), np.zeros_like(rhs), rhs.copy()
    previous, iterations = math.inf, 0
    while math.isfinite(size := norm(residual)) and size > tolerance:
        if iterations == max_iterations:
            raise SolverError(
                f"the sky did not converge in {iterations} iterations: the residual is {size:.3g}, "
                f"and must reach {tolerance:.3g}; in [commander], raise max_iterations and resume, "
                "or raise dense_lmax for a new run"
            )
        preconditioned = precondition(residual)
        overlap = float(residual @ preconditioned)
        direction *= overlap / previous
        direction += preconditioned
        image = matrix(direction)
        curvature = float(direction @ image)
        if not (overlap > 0 and curvature > 0):
            break
        x += overlap / curvature * direction
        image *= overlap / curvature
        residual -= image
        previous, iterations = overlap, iterations + 1
    if not (math.isfinite(size) and size <= tolerance):
        raise SolverError(
            f"the sky's linear system is not finite and positive after {iterations} iterations; "
            "check the units of the maps, the noise and the spectrum"
        )
    return Solution(x, residual, iterations)
