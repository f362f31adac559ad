"""The layout of a sky's harmonic coefficients.

A sky is a real vector of (lmax+1)² coefficients of the *real, orthonormal* harmonics

    Y_ℓ0,   Y_ℓm ∝ P_ℓ^m(cos θ) cos mφ,   Y_ℓ,−m ∝ P_ℓ^m(cos θ) sin mφ      (m > 0)

with no Condon–Shortley sign. So a dot product is ``x @ y`` and white noise is
``standard_normal``: the rule that every m > 0 counts twice lives in this file alone.

The order is healpy's, m-major: all ℓ for m = 0, then for each m > 0 and each ℓ ≥ m the cosine
coefficient followed by the sine one.
"""

from functools import lru_cache

import numpy as np

from shared.arrays import Array, ComplexArray, IntArray, read_only


class Modes:
    """The index tables for one ``lmax``. Get one with :func:`modes`."""

    def __init__(self, lmax: int) -> None:
        self.lmax = lmax
        self.size = (lmax + 1) ** 2
        order, degree = (np.repeat(index, 2) for index in np.triu_indices(lmax + 1))
        order[1::2] *= -1
        stored = np.ones(order.size, dtype=bool)
        stored[1 : 2 * (lmax + 1) : 2] = False
        #: ℓ of each coefficient: ``cl[modes.ell]`` spreads a spectrum over a sky.
        self.ell: IntArray = read_only(degree[stored], np.intp)
        #: m of each coefficient, negative for the sine ones.
        self.m: IntArray = read_only(order[stored], np.int32)
        m = self.m[lmax + 1 :]
        self._sign = np.where((m % 2 == 0) == (m > 0), 1, -1).astype(np.int8)

    def index(self, ell: int, m: int) -> int:
        """Where Y_ℓm stands."""
        if m == 0:
            return ell
        packed = abs(m) * (2 * self.lmax + 1 - abs(m)) // 2 + ell
        return 2 * packed - (self.lmax + 1) + (m < 0)

    @property
    def monodipole(self) -> IntArray:
        """Where Y₀₀, Y₁₋₁, Y₁₀ and Y₁₁ stand, in that order."""
        return np.array([self.index(*mode) for mode in ((0, 0), (1, -1), (1, 0), (1, 1))])

    def up_to(self, lmax: int) -> IntArray:
        """Indices such that ``sky[indices]`` is the sky cut at a lower ``lmax``, in its layout."""
        return np.flatnonzero(self.ell <= lmax)

    def sum_over_m(self, values: Array) -> Array:
        """Σ_m values_ℓm, for ℓ = 0…lmax."""
        return np.asarray(np.bincount(self.ell, values, self.lmax + 1), dtype=np.float64)

    def spectrum(self, sky: Array) -> Array:
        """The sky's own spectrum, Σ_m |a_ℓm|² / (2ℓ+1), for ℓ = 0…lmax."""
        return self.sum_over_m(sky * sky) / (2 * np.arange(self.lmax + 1) + 1)

    def to_alm(self, sky: Array) -> ComplexArray:
        """The complex a_ℓm of healpy and ducc0, at the precision of ``sky``."""
        n = self.lmax + 1
        alm = np.empty(n * (n + 1) // 2, dtype=np.result_type(sky.dtype, np.complex64))
        alm[:n] = sky[:n]
        parts = alm[n:].view(sky.dtype)
        np.multiply(sky[n:], self._sign, out=parts)
        parts *= 0.5**0.5
        return alm

    def from_alm(self, alm: ComplexArray) -> Array:
        """The inverse of :meth:`to_alm`."""
        n = self.lmax + 1
        sky = np.empty(self.size, dtype=alm.real.dtype)
        sky[:n] = alm[:n].real
        np.multiply(alm[n:].view(sky.dtype), self._sign, out=sky[n:])
        sky[n:] *= 2**0.5
        return sky


@lru_cache(maxsize=16)
def modes(lmax: int) -> Modes:
    """The layout of skies band-limited at ``lmax``."""
    return Modes(lmax)
