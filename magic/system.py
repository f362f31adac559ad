"""The linear system of one block of multipoles, on a sky completed by a fill."""

import numpy as np

from magic import cg
from magic import sky as sky_draw
from magic.block import Block, tabulate
from magic.diagonal import weighted_diagonal
from magic.fill import Fill
from shared.arrays import Array
from shared.sphere.weighted import WeightedOperator

#: The merged band leaves out parts of the templates' projection this much weaker than the fill.
_NEGLIGIBLE = 0.03
_TIGHTEST_INNER_SOLVE = 1e-4


class System:
    """A = 1 + C^½ (F + the fill's precision) C^½.

    The fill tops the weight per steradian up to ``level`` times its mean over the observed sky.
    At level 0 there is none, and the system is the masked one.
    """

    def __init__(self, block: Block, level: float, max_iterations: int) -> None:
        self.block, self._limit = block, max_iterations
        grid, weights = block.weighted.grid, block.weighted.weights
        floor = level * block.likelihood.density
        # Off the HEALPix grid W rings below 0 beside the mask; to fill that would pin the edge.
        top_up = np.maximum(
            floor * np.repeat(block.point_area, grid.nphi) - np.maximum(weights, 0), 0
        )
        self.fill: Fill | None = None
        if top_up.any():
            self.fill = Fill(WeightedOperator(grid, top_up), block.beam, block.likelihood.team)
        self._diagonal = block.beam**2 * weighted_diagonal(WeightedOperator(grid, weights + top_up))
        self._exact = tabulate(
            block.merged(top_up) if block.one_beam else self._completed, block.modes.size
        )
        # Small systems can afford to converge.
        self._approach_steps = max(60, 10_000 // block.lmax)
        self._merged = None
        if block.merge_error is not None:
            self._merged = block.merged(top_up, _NEGLIGIBLE * floor)
            self._reduction = max(block.merge_error, _TIGHTEST_INNER_SOLVE)

    def solve(
        self, root_cl: Array, rhs: Array, tolerance: float, guess: Array | None = None
    ) -> cg.Solution:
        """x with ‖rhs − A x‖ ≤ ``tolerance`` for the exact A, and all the iterations it took."""
        exact = sky_draw.coefficient_matrix(self._exact, root_cl)
        diagonal = sky_draw.diagonal_preconditioner(self._diagonal, root_cl)
        if self._merged is None:
            return cg.solve(exact, rhs, diagonal, tolerance, self._limit, guess)

        merged = sky_draw.coefficient_matrix(self._merged, root_cl)
        inner = 0

        def loosely(source: Array, start: Array | None = None) -> Array:
            nonlocal inner
            x, _, iterations = cg.solve(
                merged, source, diagonal, 0.7 * tolerance, self._limit, start, self._reduction
            )
            inner += iterations
            return x

        x, residual, outer = cg.solve(
            exact, rhs, loosely, tolerance, self._limit, loosely(rhs, guess)
        )
        return cg.Solution(x, residual, inner + outer)

    def approach(self, root_cl: Array, rhs: Array, tolerance: float) -> Array:
        """x to ``tolerance`` if a few hundred iterations reach it, and else what they do reach."""
        exact = sky_draw.coefficient_matrix(self._exact, root_cl)
        merged = sky_draw.coefficient_matrix(self._merged or self._exact, root_cl)
        diagonal = sky_draw.diagonal_preconditioner(self._diagonal, root_cl)

        def correction(source: Array) -> Array:
            return next(
                x
                for x, residual, iterations in cg.iterates(merged, source, diagonal)
                if iterations == self._approach_steps or np.linalg.norm(residual) <= tolerance
            )

        x = correction(rhs)
        return x + correction(rhs - exact(x))

    def _completed(self, sky: Array) -> Array:
        image = self.block.exact(sky)
        if self.fill is not None:
            image += self.fill.precision(sky)
        return image
