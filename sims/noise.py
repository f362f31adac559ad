"""Noise: white, at the depth that the scan gives each pixel, and 1/f, laid along the scan."""

from collections.abc import Callable

import ducc0
import healpy as hp
import numpy as np

from shared.arrays import Array
from sims.instrument import Channel
from sims.scan import PRECESSION_SECONDS, SPIN_SECONDS, hours_of_pointing, relative_hits

#: One hour in every two days stands for the year.
_HOURS = 183

#: Power against frequency in Hz, as a multiple of the white noise's.
Power = Callable[[Array], Array]


def rms_map(channel: Channel, nside: int) -> Array:
    """σ₀ / √N_obs, in µK."""
    rms = relative_hits(channel, nside)
    rms **= -0.5
    rms *= channel.sigma0 / np.sqrt(channel.hits)
    return rms


def timestream(power: Power, samples: int, rng: np.random.RandomState) -> Array:
    """An hour of noise with its mean removed, in units of the white noise of one sample."""
    spectrum = np.fft.rfft(rng.standard_normal(samples))
    spectrum[0] = 0
    spectrum[1:] *= np.sqrt(power(np.arange(1, spectrum.size) / PRECESSION_SECONDS))
    return np.fft.irfft(spectrum, samples)


def scanned_noise(channel: Channel, rms: Array, power: Power, rng: np.random.RandomState) -> Array:
    """A map of noise binned along the scan, with no destriping. ``rms`` is the white noise's.

    The hours that are simulated are scaled to stand for all, so the map has a whole year's power
    spectrum, in fewer and stronger stripes.
    """
    nside = hp.npix2nside(rms.size)
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    pixels_in_an_hour = 2 * np.pi / hp.nside2resol(nside) * PRECESSION_SECONDS / SPIN_SECONDS
    samples = ducc0.fft.good_size(int(pixels_in_an_hour), True)
    total, count = np.zeros(rms.size), 0
    for pointing in hours_of_pointing(channel, _HOURS, samples):
        np.add.at(total, base.vec2pix(pointing), timestream(power, samples, rng))
        count += samples
    # A pixel expects n = count · rms⁻² / Σ rms⁻² samples, whose white noise would sum to √n.
    total *= np.sqrt(np.sum(rms**-2, dtype=np.float64) / count)
    total *= rms**2
    return total
