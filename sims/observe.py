"""One band's view of a sky, exactly as the samplers model it: d = Y B s + T w + n."""

from dataclasses import dataclass

import numpy as np

from shared.arrays import Array, BoolArray
from shared.sphere.grid import healpix_grid
from shared.sphere.pixel_window import pixel_window
from sims.instrument import Channel
from sims.mask import Cut, make_mask
from sims.noise import rms_map, scanned_noise
from sims.presets import Preset
from sims.randomness import generator
from sims.scaling import degrade_mask, degrade_rms, widen_beam
from sims.sky import draw_monodipole, galaxy


@dataclass(frozen=True, eq=False)
class Observation:
    """Maps are in µK and RING order."""

    temperature: Array
    rms: Array
    #: Without the pixel window.
    beam: Array
    #: This band's own mask, if it has one.
    mask: BoolArray | None
    monodipole: Array


def preset_mask(preset: Preset, cut: Cut, band: str = "") -> BoolArray:
    return degrade_mask(make_mask(cut, preset.nside * preset.degrade, band), preset.degrade)


def observe(
    preset: Preset, channel: Channel, sky: Array, mask: BoolArray, seed: int, knee_mhz: float
) -> Observation:
    """``mask`` is the one common to all bands."""
    nside, lmax, factor = preset.nside, preset.lmax, preset.degrade
    # Large maps are single precision, as in the archives. It rounds 100 mK by 0.004 µK at most.
    precision = np.float64 if nside < 128 else np.float32
    beam = widen_beam(channel.beam(factor * (lmax + 1) - 1), factor)
    rms: Array = degrade_rms(rms_map(channel, nside * factor), factor).astype(precision)
    monodipole = draw_monodipole(preset.monodipole, generator(seed, "monodipole", channel.name))

    grid = healpix_grid(nside, lmax)
    seen = sky * (beam * pixel_window(nside, lmax))[grid.modes.ell]
    seen[grid.modes.monodipole] = monodipole
    temperature = generator(seed, "white noise", channel.name).standard_normal(grid.size)
    temperature *= rms
    temperature += grid.synthesis(seen)
    if knee_mhz:
        rng = generator(seed, "1/f noise", channel.name)
        temperature += scanned_noise(channel, rms, lambda hz: knee_mhz / 1000 / hz, rng)

    own = None if channel.cut is None else preset_mask(preset, channel.cut, channel.name)
    hidden = np.flatnonzero(~(mask if own is None else mask & own))
    temperature[hidden] += galaxy(nside, hidden)
    return Observation(temperature.astype(precision), rms, beam, own, monodipole)
