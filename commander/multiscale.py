"""The tuned method's preconditioner: the dense block, and local terms for the scales above it.

Write c_ℓ = C_ℓ g_ℓ, and w for the weight of a pixel over the mean weight. Near one place and one
scale A acts as 1 + c w. The diagonal takes that for 1 + c, which is too little where the map is
deep, and too much by a factor of c in the mask. Each local term is h Yᵀ μ Y h, for a filter h_ℓ and
a map μ ≥ 0, so the sum is symmetric and positive whatever the data. All of it is built once, at
the reference spectrum.
"""

from collections.abc import Callable, Iterator

import ducc0
import numpy as np

from commander.cg import Operator
from commander.likelihood import Likelihood
from commander.preconditioners import block_inverse
from shared.arrays import Array
from shared.sphere.grid import Grid, gauss_legendre_grid
from shared.sphere.modes import modes
from shared.sphere.weighted import WeightedOperator

# These constants set only the number of iterations, and that depends on them weakly.
#: The signal-to-noise at which the depth term is exact, and that below which it is left out.
_DEPTH_PIVOT, _DEPTH_FLOOR = 2.0, 0.7
#: The finest mask term has this share of the last ℓ whose signal-to-noise exceeds ``_MASK_FLOOR``.
_FINEST, _MASK_FLOOR = 0.68, 3.0
#: The ratio of one mask term's scale to the next, and the multiple of its scale that it stops at.
_SCALE_RATIO, _REACH = 2.25, 2.2

#: A filter h_ℓ, as long as its band limit, and μ as a function of the grid.
Term = tuple[Array, Callable[[Grid], Array]]


class Multiscale:
    """Called with a spectrum, it gives an approximate A⁻¹ for it."""

    def __init__(self, likelihood: Likelihood, dense_lmax: int, reference_cl: Array) -> None:
        layout, team = likelihood.modes, likelihood.team
        self._ell, self._depth = layout.ell, likelihood.depth
        ratio = reference_cl * likelihood.depth
        self._low = layout.up_to(dense_lmax)
        low_ell = layout.ell[self._low]
        self._root = np.sqrt(1 + ratio)[low_ell]
        self._dense = block_inverse(
            likelihood.block(dense_lmax), np.sqrt(reference_cl)[low_ell], np.float32
        )

        diagonal, terms = np.ones(ratio.size), []
        if dense_lmax < layout.lmax:
            weights = _Weights(likelihood.moments)
            for term in _depth_term(ratio, dense_lmax, weights):
                diagonal[: term[0].size] -= term[0] ** 2
                terms.append(term)
            if likelihood.sky_fraction < 1:
                terms.extend(_mask_terms(ratio, dense_lmax, weights))
        self._diagonal = diagonal[layout.ell]
        self._terms = []
        for profile, density in terms:
            lmax = profile.size - 1
            # A little finer than the band limit needs. Aliasing costs neither symmetry nor sign.
            grid, area = gauss_legendre_grid(lmax, round(2.2 * lmax), team.threads)
            local = WeightedOperator(grid, density(grid) * np.repeat(area, grid.nphi))
            spread = team.spread(local.astype(np.float32))
            self._terms.append((layout.up_to(lmax), profile[grid.modes.ell], spread))

    def __call__(self, cl: Array) -> Operator:
        scale = ((1 + cl * self._depth) ** -0.5)[self._ell]

        def apply(residual: Array) -> Array:
            scaled = scale * residual
            result = self._diagonal * scaled
            result[self._low] = self._root * self._dense(self._root * scaled[self._low])
            for index, profile, local in self._terms:
                result[index] += profile * local(profile * scaled[index])
            result *= scale
            return result

        return apply


class _Weights:
    """The map w, as functions of a given shape see it."""

    def __init__(self, moments: Array) -> None:
        self._moments = moments
        self._layout = modes(round(moments.size**0.5) - 1)

    def seen_by(self, profile: Array, grid: Grid) -> Array:
        """∫ w k² about each point, for the round k of this profile: Σ (2ℓ+1) k_ℓ² at w = 1."""
        degree = 2 * (profile.size - 1)
        cosine = np.cos(ducc0.misc.GL_thetas(degree + 1))
        legendre = np.polynomial.legendre.legvander(cosine, degree)
        kernel = legendre[:, : profile.size] @ ((2 * np.arange(profile.size) + 1) * profile)
        window = (kernel**2 * ducc0.misc.GL_weights(degree + 1, 1)) @ legendre
        window /= np.sqrt(4 * np.pi) * self._moments[0]
        smoothed = self._moments[self._layout.up_to(degree)] * window[modes(degree).ell]
        return np.maximum(grid.with_lmax(degree).synthesis(smoothed), 0)


def _last_above(ratio: Array, level: float) -> int:
    return int(np.max(np.flatnonzero(ratio > level), initial=0))


def _power(profile: Array) -> float:
    return float((2 * np.arange(profile.size) + 1) @ profile**2)


def _depth_term(ratio: Array, dense_lmax: int, weights: _Weights) -> Iterator[Term]:
    """Where the signal wins, 1 / (1 + c w) at one typical c takes over from the diagonal."""
    finest = _last_above(ratio, _DEPTH_PIVOT)
    if finest <= dense_lmax:
        return
    ratio = ratio[: _last_above(ratio, _DEPTH_FLOOR) + 1]
    share = np.maximum(ratio - _DEPTH_FLOOR, 0) / (ratio + _DEPTH_FLOOR + _DEPTH_PIVOT / 2)
    share[: dense_lmax + 1] = 0
    bump = np.exp(-0.5 * (np.arange(ratio.size) / finest) ** 2)
    bump /= np.sqrt(_power(bump))
    yield (
        np.sqrt(share),
        lambda grid: (1 + _DEPTH_PIVOT) / (1 + _DEPTH_PIVOT * weights.seen_by(bump, grid)),
    )


def _mask_terms(ratio: Array, dense_lmax: int, weights: _Weights) -> Iterator[Term]:
    """Gaussian bumps of several widths, each given its prior variance where no data see it."""

    def term(scale: float) -> Term:
        c = ratio[: round(_REACH * scale) + 1]
        profile = np.exp(-0.5 * (np.arange(c.size) / scale) ** 2) * np.sqrt(c / (1 + c))
        by_prior, by_data = profile / np.sqrt(1 + c), profile * np.sqrt(c / (1 + c))

        def density(grid: Grid) -> Array:
            hidden = 1 / (1 + weights.seen_by(by_data, grid) / _power(by_prior))
            return hidden**2 / np.max(by_prior**2)

        return profile, density

    scale = _FINEST * _last_above(ratio, _MASK_FLOOR)
    while scale > 0.7 * dense_lmax:
        yield term(scale)
        scale /= _SCALE_RATIO
