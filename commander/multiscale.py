"""The tuned method's preconditioner: the dense block, factored once and rescaled."""

import numpy as np

from commander.cg import Operator
from commander.likelihood import Likelihood
from commander.preconditioners import block_inverse
from shared.arrays import Array


class Multiscale:
    def __init__(self, likelihood: Likelihood, dense_lmax: int, reference_cl: Array) -> None:
        self._ell, self._depth = likelihood.modes.ell, likelihood.depth
        self._low = likelihood.modes.up_to(dense_lmax)
        root_cl = np.sqrt(reference_cl)[self._ell[self._low]]
        self._dense = block_inverse(likelihood.block(dense_lmax), root_cl, np.float32)
        self._root = np.sqrt(1 + reference_cl * self._depth)[self._ell[self._low]]

    def __call__(self, cl: Array) -> Operator:
        scale = ((1 + cl * self._depth) ** -0.5)[self._ell]

        def apply(residual: Array) -> Array:
            result = scale * residual
            result[self._low] = self._root * self._dense(self._root * result[self._low])
            result *= scale
            return result

        return apply
