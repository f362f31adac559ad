"""The foot of the ladder: low multipoles follow an exact Hamiltonian orbit, with no fill at all.

Given C_ℓ and the higher multipoles the block is Gaussian, with precision A in x = C^−½ s. With a
diagonal mass M, Ã = M^−½ A M^−½ and a unit normal momentum p, the orbit after a time T is

    M^½ (x′ − x) = Ã⁻¹ (1 − cos T√Ã) M^−½ ∇log P + Ã^−½ sin(T√Ã) p.

Both functions of Ã are entire, so their Chebyshev series end abruptly after about T/2 terms. The
largest scales in the mask are so redrawn in a fraction of the iterations that a solve would need.
"""

import math

import numpy as np
from scipy.fft import dct, next_fast_len

from magic import lanczos
from magic import sky as sky_draw
from magic.block import Block
from magic.cg import Operator
from shared.arrays import Array
from shared.errors import SolverError
from shared.streams import Streams

#: The angle through which the slowest mode turns is drawn from this range, so none resonates.
_ANGLE = (1.2, 2.0)
#: The lowest Ritz value λ has settled when the step count k has k²λ above this.
_SETTLED = 12.0


class Orbit:
    """The move for one block. It takes its duration from the slowest mode at ``reference_cl``."""

    def __init__(self, block: Block, reference_cl: Array, max_iterations: int) -> None:
        self.block, self._limit = block, max_iterations
        depth = block.likelihood.depth[block.modes.ell]
        scale = np.divide(1, np.sqrt(depth), out=np.zeros(depth.size), where=depth > 0)
        #: A diagonal that is at least F, so that Ã has no eigenvalue above 1.
        self._ceiling = depth * lanczos.upper_bound(
            lambda x: scale * block.exact(scale * x), depth.size
        )
        #: 1 / ω² of the slowest mode, when the fastest has ω = 1.
        self.slowness = self._slowness(np.sqrt(reference_cl)[block.modes.ell])

    def __call__(
        self, sky: Array, pull: Array, cl: Array, tolerance: float, rng: Streams
    ) -> tuple[Array, int]:
        """The block's new sky, from its j − F s, and how many times F was applied."""
        root_cl = np.sqrt(cl)[self.block.modes.ell]
        # The floor slows all that is hidden in the mask to the pace of the slowest mode, so that
        # each turns by about a right angle and forgets where it was.
        mass = np.maximum(1 + root_cl**2 * self._ceiling, self.slowness)
        gradient = (root_cl * pull - sky_draw.unscale(sky, root_cl)) / np.sqrt(mass)
        momentum = sky_draw.prior_fluctuation(root_cl, rng, "orbit: momentum")
        duration = rng.get("orbit: duration").uniform(*_ANGLE) * math.sqrt(self.slowness)

        vectors = np.array([gradient, momentum])
        series = _series(duration, np.linalg.norm(vectors, axis=1), tolerance)
        change = _clenshaw(self._scaled(root_cl, mass), series, vectors)
        if not np.isfinite(change).all():
            raise SolverError("the sky's orbit holds NaN or infinity; check the noise levels")
        return sky + root_cl * change / np.sqrt(mass), len(series) - 1

    def _scaled(self, root_cl: Array, mass: Array) -> Operator:
        """Ã."""
        scale, inverse_mass = root_cl / np.sqrt(mass), 1 / mass
        return lambda y: scale * self.block.exact(scale * y) + inverse_mass * y

    def _slowness(self, root_cl: Array) -> float:
        mass = 1 + root_cl**2 * self._ceiling
        # Weighted as a draw from the prior is, which is rich in the slow modes.
        start = np.sqrt(mass) * np.random.default_rng(0).standard_normal(mass.size) * (root_cl > 0)
        for steps, lowest, _ in lanczos.extremes(self._scaled(root_cl, mass), start):
            if steps**2 * lowest > _SETTLED or steps >= self._limit:
                break
        return lanczos.rounded_up(1 / max(lowest, 1 / mass.max()), 2)


def _series(duration: float, norms: Array, tolerance: float) -> Array:
    """Chebyshev coefficients on 0 ≤ λ ≤ 1 for the gradient and the momentum, a row for each term.

    Since Ã ≤ 1, the terms left out bound the error in posterior standard deviations.
    """
    count = next_fast_len(int(0.6 * duration) + 48)
    frequency = np.cos((np.arange(count) + 0.5) * np.pi / (2 * count))
    angle = duration * frequency
    values = np.array([2 * (np.sin(angle / 2) / frequency) ** 2, np.sin(angle) / frequency])
    series = dct(values).T / count
    series[0] /= 2
    left_out = np.cumsum((np.abs(series) @ norms)[::-1])[::-1]
    return series[: max(2, np.count_nonzero(left_out > tolerance))]


def _clenshaw(apply: Operator, series: Array, vectors: Array) -> Array:
    """Σ_k T_k(2Ã − 1) (series_k · vectors), with one application of Ã for each term."""
    current, previous = series[-1] @ vectors, 0 * vectors[0]
    for row in series[-2:0:-1]:
        current, previous = 4 * apply(current) - 2 * current - previous + row @ vectors, current
    return 2 * apply(current) - current - previous + series[0] @ vectors
