"""Preconditioned conjugate gradients (Shewchuk 1994; the flexible form is Notay's, 2000)."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from shared.arrays import Array
from shared.errors import SolverError

#: A linear map that returns a new array.
Operator = Callable[[Array], Array]


class Solution(NamedTuple):
    x: Array
    #: rhs − A x.
    residual: Array
    iterations: int


def iterates(
    apply: Operator, rhs: Array, precondition: Operator, guess: Array | None = None
) -> Iterator[Solution]:
    """Ever better solutions of A x = rhs, from the guess on. Each overwrites the one before.

    Each direction is made conjugate to the last explicitly, so the preconditioner may itself be
    a loose solve.
    """
    x, residual = (0 * rhs, rhs.copy()) if guess is None else (guess.copy(), rhs - apply(guess))
    yield Solution(x, residual, 0)
    direction, count = precondition(residual), 0
    while True:
        image = apply(direction)
        curvature = float(direction @ image)
        if not 0 < curvature < math.inf:
            raise SolverError(
                f"conjugate gradients broke down at iteration {count + 1}, with curvature "
                f"{curvature:.3g}; check the noise levels, the units and the starting spectrum"
            )
        length = float(direction @ residual) / curvature
        x += length * direction
        residual -= length * image
        count += 1
        yield Solution(x, residual, count)
        search = precondition(residual)
        direction *= -float(search @ image) / curvature
        direction += search


def solve(
    apply: Operator,
    rhs: Array,
    precondition: Operator,
    tolerance: float,
    limit: int,
    guess: Array | None = None,
    reduction: float = 0.0,
) -> Solution:
    """The first iterate whose residual is within ``tolerance``, or ``reduction`` of its start."""
    for solution in iterates(apply, rhs, precondition, guess):
        norm = math.sqrt(solution.residual @ solution.residual)
        if not math.isfinite(norm):
            raise SolverError(
                "the sky's linear system holds NaN or infinity; "
                "check the maps, the noise levels and the starting spectrum"
            )
        if solution.iterations == 0:
            tolerance = max(tolerance, reduction * norm)
        if norm <= tolerance:
            return solution
        if solution.iterations >= limit:
            break
    raise SolverError(
        f"conjugate gradients left a residual of {norm:.3g} after {limit} iterations, where "
        f"{tolerance:.3g} is needed; raise max_iterations in [magic], or check the noise levels"
    )
