"""Matrix elements of YᵀWY, from sums over Gauss–Legendre rings rather than Wigner symbols."""

import math

import ducc0
import numpy as np
from scipy.special import sph_legendre_p_all

from shared.arrays import Array
from shared.sphere.modes import modes
from shared.sphere.weighted import operator_from_moments


def weighted_matrix(moments: Array, lmax: int) -> Array:
    """All of YᵀWY up to ``lmax``, from W's moments."""
    layout, operator = modes(lmax), operator_from_moments(moments, lmax)
    grid, orders = operator.grid, np.arange(-lmax, lmax + 1)
    # Y_ℓm is a function of θ times one of φ, and the sum over φ does not depend on ℓ.
    along_rings = np.empty((orders.size, grid.theta.size, orders.size))
    waves = {}
    for count in set(grid.nphi.tolist()):
        phi = np.arange(count)[:, None] * (2 * np.pi / count)
        waves[count] = np.cos(np.abs(orders) * phi - np.pi / 2 * (orders < 0))
    for ring, weights in enumerate(np.split(operator.weights, grid.ring_start[1:])):
        along_rings[:, ring] = (waves[weights.size].T * weights) @ waves[weights.size]
    polar = sph_legendre_p_all(lmax, lmax, grid.theta)[0][layout.ell, np.abs(layout.m)].T
    polar = polar * np.where(layout.m == 0, 1, math.sqrt(2) * (-1.0) ** layout.m)
    matrix = np.empty((layout.size, layout.size))
    columns = layout.m + lmax
    for m, sums in zip(orders, along_rings, strict=True):
        rows = np.flatnonzero(layout.m == m)
        spread = sums[:, columns]
        spread *= polar
        matrix[rows] = polar[:, rows].T @ spread
    return matrix


def ring_weights(moments: Array, lmax: int) -> Array:
    """The sum of W on each of 2·lmax+1 Gauss–Legendre rings: all that equal orders m see of it."""
    count = 2 * lmax + 1
    zonal = moments[:count] * np.sqrt((2 * np.arange(count) + 1) / (4 * np.pi))
    mean = np.polynomial.legendre.legval(np.cos(ducc0.misc.GL_thetas(count)), zonal)
    return mean * ducc0.misc.GL_weights(count, 1)


def ring_harmonics(m: int, lmax: int) -> Array:
    """The complex Y_ℓm at φ = 0, but for a sign, on those rings: a row for each ℓ = m…lmax."""
    theta = ducc0.misc.GL_thetas(2 * lmax + 1)
    cosine, ell = np.cos(theta), np.arange(m, lmax + 1)
    ladder = np.sqrt((ell**2 - m**2) / (4.0 * ell**2 - 1))
    rows = np.zeros((ell.size + 1, theta.size))
    rows[1] = np.sqrt(np.prod(1 + 0.5 / np.arange(1, m + 1)) / (4 * np.pi)) * np.sin(theta) ** m
    for k in range(1, ell.size):
        rows[k + 1] = (cosine * rows[k] - ladder[k - 1] * rows[k - 1]) / ladder[k]
    return rows[1:]
