"""The rules of Eriksen et al. 2004 for scaling an experiment down by a factor in nside."""

import healpy as hp

from shared.arrays import Array, BoolArray


def widen_beam(beam: Array, factor: int) -> Array:
    """Each b_ℓ becomes the mean of b from factor·ℓ to factor·ℓ + factor − 1."""
    return beam.reshape(-1, factor).mean(axis=1)


def degrade_rms(rms: Array, factor: int) -> Array:
    """The mean over sub-pixels: a large pixel is as noisy as a small one, so the sky is noisier."""
    if factor == 1:
        return rms
    return hp.reorder(hp.reorder(rms, r2n=True).reshape(-1, factor**2).mean(axis=1), n2r=True)


def degrade_mask(keep: BoolArray, factor: int) -> BoolArray:
    """A pixel is kept only if all its sub-pixels are."""
    if factor == 1:
        return keep
    return hp.reorder(hp.reorder(keep, r2n=True).reshape(-1, factor**2).all(axis=1), n2r=True)
