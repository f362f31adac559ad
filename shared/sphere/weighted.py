"""The weighted operator YᵀWY, for a weight W on each HEALPix pixel.

Between skies band-limited at lmax, YᵀWY depends on W only through its *moments* YᵀW up to
2·lmax. Those can be laid on a Gauss–Legendre grid whose size does not depend on nside, and the
operator applied there, equal to the HEALPix product to rounding error.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from shared.arrays import Array
from shared.sphere.grid import Grid, gauss_legendre_grid, healpix_grid
from shared.sphere.modes import modes


class WeightedOperator:
    """x ↦ Yᵀ diag(weights) Y x on one grid, in the precision of ``weights``."""

    def __init__(self, grid: Grid, weights: Array) -> None:
        self.grid = grid
        self.weights = weights

    def __call__(self, sky: Array) -> Array:
        values = self.grid.synthesis(sky.astype(self.weights.dtype, copy=False))
        values *= self.weights
        return self.grid.adjoint(values).astype(sky.dtype, copy=False)

    def astype(self, dtype: DTypeLike) -> "WeightedOperator":
        """The same operator in another precision."""
        return WeightedOperator(self.grid, self.weights.astype(dtype))

    def share(self, rank: int, size: int) -> "WeightedOperator":
        """One of ``size`` operators, on different rings, whose sum is this one."""
        grid, points = self.grid.share(rank, size)
        return WeightedOperator(grid, self.weights[points])


def weight_moments(weights: Array, degree: int, threads: int = 1) -> Array:
    """YᵀW up to ``degree``, of a HEALPix map W. Moments of maps of any nside can be added."""
    return healpix_grid(math.isqrt(weights.size // 12), degree, threads).adjoint(weights)


def operator_from_moments(moments: Array, lmax: int, threads: int = 1) -> WeightedOperator:
    """The exact YᵀWY on the smallest Gauss–Legendre grid that holds W's moments up to 2·lmax.

    The grid's weights can be negative: never take their square root.
    """
    degree = 2 * lmax
    known = math.isqrt(moments.size) - 1
    if known < degree:
        raise ValueError(f"moments reach ℓ = {known}, but {degree} is needed")
    grid, area = gauss_legendre_grid(lmax, 2 * lmax + degree, threads)
    weights = grid.with_lmax(degree).synthesis(moments[modes(known).up_to(degree)])
    weights *= np.repeat(area, grid.nphi)
    return WeightedOperator(grid, weights)


def gauss_legendre_is_cheaper(nside: int, lmax: int) -> bool:
    """Whether YᵀWY costs less off the HEALPix grid: it has 2·lmax+1 rings against 4·nside−1."""
    return lmax < 2 * nside


def weighted_operator(weights: Array, lmax: int, threads: int = 1) -> WeightedOperator:
    """The exact YᵀWY of a HEALPix map W, on whichever grid is cheaper."""
    nside = math.isqrt(weights.size // 12)
    if gauss_legendre_is_cheaper(nside, lmax):
        return operator_from_moments(weight_moments(weights, 2 * lmax, threads), lmax, threads)
    return WeightedOperator(healpix_grid(nside, lmax, threads), weights)
