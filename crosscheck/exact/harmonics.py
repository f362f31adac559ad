"""Real spherical harmonics at pixel centres, from SciPy."""

import healpy as hp
import numpy as np
from scipy.special import sph_legendre_p_all

from shared.arrays import Array, IntArray


def degrees(lmax: int) -> IntArray:
    """ℓ of each column of :func:`harmonics`."""
    ell = np.arange(lmax + 1)
    return np.repeat(ell, 2 * ell + 1)


def harmonics(nside: int, lmax: int, pixels: IntArray) -> Array:
    """Y at some RING pixels. Column ℓ² + ℓ + m is Y_ℓm: a cosine for m ≥ 0, a sine for m < 0."""
    ell = degrees(lmax)
    m = np.arange(ell.size) - ell * (ell + 1)
    theta, phi = hp.pix2ang(nside, pixels)
    colatitudes, ring = np.unique(theta, return_inverse=True)
    legendre = sph_legendre_p_all(lmax, lmax, colatitudes)[0, ell, abs(m)].T
    # The sign undoes SciPy's Condon–Shortley phase, so that the dipoles point along y, z and x.
    legendre = legendre * np.where(m == 0, 1.0, np.sqrt(2) * (-1.0) ** m)
    order = np.arange(-lmax, lmax + 1)
    angle = np.outer(phi, abs(order))
    return legendre[ring] * np.where(order < 0, np.sin(angle), np.cos(angle))[:, m + lmax]
