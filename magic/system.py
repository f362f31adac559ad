"""The linear system of one block of multipoles, on a sky completed by a fill."""

import math

import numpy as np

from magic import cg
from magic import sky as sky_draw
from magic.block import Block, tabulate
from magic.diagonal import weighted_diagonal
from magic.fill import Fill
from shared.arrays import Array
from shared.errors import SolverError
from shared.sphere.weighted import WeightedOperator

#: The merged band leaves out parts of the templates' projection this much weaker than the fill.
_NEGLIGIBLE = 0.03
_TIGHTEST_INNER_SOLVE = 1e-4
#: A solve gives up the coarse grid when a correction leaves more than this share of the residual.
_POOR_CORRECTION = 0.2
#: Inner solves stop at this share of the tolerance, which leaves the rest for their F's error.
_INNER_TOLERANCE = 0.6
#: The merged band errs less on a whole redraw than on a correction, by about this factor.
_FIRST_ERROR = 0.4


class System:
    """A = 1 + C^½ (F + the fill's precision) C^½.

    The fill tops the weight per steradian up to ``level`` times its mean over the observed sky.
    At level 0 there is none, and the system is the masked one. A ``centre``, some sky near the
    solutions to come, only speeds the solves.
    """

    def __init__(
        self, block: Block, level: float, max_iterations: int, centre: Array | None = None
    ) -> None:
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
        self._merged = self._coarse = None
        #: What the inner solves' F misses at the centre.
        self._missed: Array | float = 0.0
        if block.merge_error is not None:
            self._merged = block.merged(top_up, _NEGLIGIBLE * floor)
            self._reduction = max(block.merge_error, _TIGHTEST_INNER_SOLVE)
            if self.fill is not None:
                self._coarse = block.coarse(top_up, _NEGLIGIBLE * floor)
            if centre is not None:
                self._missed = self._exact(centre) - (self._coarse or self._merged)(centre)

    def solve(
        self, root_cl: Array, rhs: Array, tolerance: float, guess: Array | None = None
    ) -> cg.Solution:
        """x with ‖rhs − A x‖ ≤ ``tolerance`` for the exact A, and all the iterations it took."""
        exact = sky_draw.coefficient_matrix(self._exact, root_cl)
        diagonal = sky_draw.diagonal_preconditioner(self._diagonal, root_cl)
        if self._merged is None:
            return cg.solve(exact, rhs, diagonal, tolerance, self._limit, guess)

        merged, coarse = self._merged, self._coarse
        inner, last_norm = 0, math.inf

        def loosely(source: Array, start: Array | None, reduction: float) -> Array:
            nonlocal coarse, inner
            matrix = sky_draw.coefficient_matrix(coarse or merged, root_cl)
            try:
                x, _, iterations = cg.solve(
                    matrix,
                    source,
                    diagonal,
                    _INNER_TOLERANCE * tolerance,
                    self._limit,
                    start,
                    reduction,
                )
            except SolverError:
                # The coarse A may be indefinite, at a spectrum far above the reference.
                if coarse is None:
                    raise
                coarse = None
                return loosely(source, start, reduction)
            inner += iterations
            return x

        def correction(residual: Array) -> Array:
            nonlocal coarse, last_norm
            norm = math.sqrt(residual @ residual)
            if norm > _POOR_CORRECTION * last_norm:
                coarse = None
            last_norm = norm
            return loosely(residual, None, self._reduction)

        first = loosely(rhs - root_cl * self._missed, guess, _FIRST_ERROR * self._reduction)
        x, residual, outer = cg.solve(exact, rhs, correction, tolerance, self._limit, first)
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
