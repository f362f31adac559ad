"""A look at the whole data set before sampling: what must be refused, doubted or told."""

import logging
import math
from dataclasses import dataclass

import ducc0
import numpy as np

from shared.arrays import Array, BoolArray
from shared.data import Band, Dataset
from shared.errors import InputError
from shared.io.maps import FRAME_NAMES
from shared.spectrum import Prior, SpectrumModel, dl_factor
from shared.team import Team

log = logging.getLogger("cmb_gibbs")

#: The CMB has an rms of 30 to 120 µK, and a slip of a prefix is a factor of 1000.
_PLAUSIBLE_RMS = (1.0, 5000.0)
#: About this many pixels of a large map are enough to judge its amplitude.
_SAMPLE = 100_000
#: A chain stays away from D = 0 when the log-likelihood there is this far below its peak.
_SAFE_LOG_LIKELIHOOD = 20.0


@dataclass(frozen=True)
class _Facts:
    """Of one band. ``rms`` and ``chi_square`` (a pixel) are of the map less its best-fit T w."""

    name: str
    sky_fraction: float
    free_pixels: int
    #: The share of observed pixels in which the map is exactly 0.
    zeros: float
    rms: float
    chi_square: float


def review(data: Dataset, team: Team, cl: Array) -> None:
    """Refuse an improper posterior, and warn of doubtful input. ``cl`` is the pseudo-C_ℓ estimate.

    Collective: every process raises the same error, and only the first one logs.
    """
    depth = team.sum(band.depth for band in data.bands)
    facts = team.gather(_facts(band, data.monodipole) for band in data.bands)
    _require_proper(data.model, depth, sum(band.free_pixels for band in facts))
    if team.rank == 0:
        sky_fraction = max(band.sky_fraction for band in facts)
        for message in (
            *_resolution_warnings(data, cl * depth),
            *(warning for band in facts for warning in _amplitude_warnings(band)),
            *_prior_warnings(data.model, cl * depth, sky_fraction),
        ):
            log.warning(message)


def _facts(band: Band, monodipole: bool) -> _Facts:
    size, observed = band.temperature.size, band.observed_pixels
    pixels = np.arange(0, size, (observed // _SAMPLE) | 1)
    pixels = pixels[band.inverse_noise[pixels] > 0]
    sky, root_weight = band.temperature[pixels], np.sqrt(band.inverse_noise[pixels])
    columns = [template[pixels] for template in band.templates.values()]
    if monodipole:
        vectors = ducc0.healpix.Healpix_Base(band.nside, "RING").pix2vec(pixels)
        columns += [np.ones(pixels.size), *vectors.T]
    design = np.reshape(columns, (len(columns), pixels.size)).T * root_weight[:, None]
    design /= np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    residual = root_weight * sky - design @ np.linalg.lstsq(design, root_weight * sky)[0]
    free = max(pixels.size - len(columns), 1)
    return _Facts(
        name=band.name,
        sky_fraction=observed / size,
        free_pixels=observed - len(columns),
        zeros=np.count_nonzero(sky == 0) / max(pixels.size, 1),
        rms=math.sqrt(np.sum((residual / root_weight) ** 2) / free),
        chi_square=float(residual @ residual) / free,
    )


def _require_proper(model: SpectrumModel, depth: Array, free_pixels: int) -> None:
    prior = model.prior
    if prior.shape > 0 and prior.scale > 0:
        return
    unseen = model.sum_over_bins(depth) == 0
    if unseen.any():
        raise InputError(
            f"the beam of every band is 0 at ℓ = {_ranges(model, unseen)}, so under the prior "
            f"({_prior_name(prior)}) the posterior is improper there; lower lmax, hold those ℓ "
            "with fixed, or give an inverse-gamma prior with positive shape and scale"
        )
    # With all D large together, the likelihood falls as D^(−pixels/2) and the prior's mass grows.
    if free_pixels <= -2 * prior.shape * model.first.size:
        raise InputError(
            f"{free_pixels} observed pixels are too few for {model.first.size} spectrum "
            f"parameters, so under the prior ({_prior_name(prior)}) the posterior is improper; "
            "lower lmax, use bins, or give an inverse-gamma prior with positive shape and scale"
        )


def _resolution_warnings(data: Dataset, signal_to_noise: Array) -> list[str]:
    messages = [
        f"band {shape.name}: lmax = {data.lmax} exceeds 3·nside − 1 = {3 * shape.nside - 1}, "
        "beyond which its pixels cannot tell the harmonics apart; lower lmax, or hold those ℓ "
        "with fixed"
        for shape in data.shapes
        if data.lmax > 3 * shape.nside - 1
    ]
    if signal_to_noise[-1] > 1:
        messages.append(
            f"signal-to-noise is still {signal_to_noise[-1]:.3g} at lmax = {data.lmax}, so any "
            "power above lmax will leak into the top multipoles and χ²; raise lmax (fixed can "
            "hold the added ℓ), or smooth the map and add noise"
        )
    return messages


def _amplitude_warnings(band: _Facts) -> list[str]:
    if band.zeros > 0.02:
        return [
            f"band {band.name}: {band.zeros:.0%} of the observed pixels are exactly 0, and are "
            "taken for measurements; if they stand for no data, mask them"
        ]
    if not _PLAUSIBLE_RMS[0] < band.rms < _PLAUSIBLE_RMS[1]:
        return [
            f"band {band.name}: the map's rms is {band.rms:.3g} µK after any mono/dipole and "
            "templates are removed, where the CMB has about 100 µK; check its unit and its mask"
        ]
    if band.free_pixels > 100 and band.chi_square < 0.5:
        return [
            f"band {band.name}: the map, sky and all, varies only "
            f"{math.sqrt(band.chi_square):.2g} times as much as its noise alone "
            "should; check the noise and its unit"
        ]
    return []


def _prior_warnings(model: SpectrumModel, signal_to_noise: Array, sky_fraction: float) -> list[str]:
    if model.prior.scale > 0 or model.prior.shape < 0:
        return []
    modes = (2 * np.arange(model.lmax + 1) + 1) * sky_fraction
    drop = model.sum_over_bins(modes / 2 * (signal_to_noise - np.log1p(signal_to_noise)))
    if not (weak := drop < _SAFE_LOG_LIKELIHOOD).any():
        return []
    return [
        f"signal-to-noise is low at ℓ = {_ranges(model, weak)}, where the prior "
        f"({_prior_name(model.prior)}) makes the posterior improper at C_ℓ → 0 and a chain can "
        "sink there; use the flat prior, a positive scale, or wider bins"
    ]


def _ranges(model: SpectrumModel, chosen_bins: BoolArray) -> str:
    return _spans(model.sampled & chosen_bins[model.bin_of])


def _spans(chosen: BoolArray) -> str:
    """The multipoles where ``chosen`` holds, as in "2, 30–39"."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    spans = [f"{low}–{end - 1}" if end - low > 1 else str(low) for low, end in edges]
    return ", ".join(spans if len(spans) <= 6 else [*spans[:4], "…", spans[-1]])


def _prior_name(prior: Prior) -> str:
    named = {Prior(): "flat", Prior(0, 0): "Jeffreys"}
    return named.get(prior, f"inverse-gamma, shape {prior.shape:g}, scale {prior.scale:g} µK²")


def describe(data: Dataset, cl: Array) -> str:
    """What was understood of the input, with signal-to-noise at the spectrum ``cl``."""
    model = data.model
    frame = FRAME_NAMES.get(str(data.settings.get("frame")), "not stated")
    binned = int(np.count_nonzero(model.last > model.first))
    spectrum = f"ℓ = 2–{data.lmax}, {model.first.size} parameters"
    if binned:
        spectrum += f", {binned} of them bins (ℓ = {_ranges(model, model.last > model.first)})"
    lines = [("spectrum", spectrum)]
    if model.held_cl.any():
        lines.append(
            ("held", f"ℓ = {_spans(model.held_cl > 0)} {_reading(data, 'fixed_spectrum')}")
        )
    start = "pseudo-C_ℓ estimate" if data.init_cl is None else "given spectrum"
    lines += [
        ("prior", _prior_name(model.prior)),
        ("start", f"{start} {_reading(data, 'init')}"),
        ("mono/dipole", "sampled for each band" if data.monodipole else "off"),
        ("frame", frame),
    ]
    if "mask" in data.digests:
        lines.append(("mask", _reading(data, "mask").strip("()")))
    parts = [_aligned(lines)]
    parts += [f"band {band.name}\n{_aligned(_band_lines(data, band), '  ')}" for band in data.bands]
    return "\n\n".join([*parts, _signal_to_noise_table(data, cl)])


def _aligned(lines: list[tuple[str, str]], indent: str = "") -> str:
    return "\n".join(f"{indent + key:<15} {text}".rstrip() for key, text in lines)


def _reading(data: Dataset, label: str) -> str:
    """How a file was read, in brackets; empty for an array."""
    forms = {
        "unit": "unit {}",
        "kind": "kind {}",
        "ordering": "{}",
        "nside": "nside {}",
        "hdu": "HDU {}",
        "column": "column {}",
        "first_ell": "from ℓ = {}",
        "threshold": "threshold {}",
        "normalise": "normalised",
    }
    found = {form: data.settings.get(f"{label} {key}") for key, form in forms.items()}
    words = [form.format(v) for form, v in found.items() if v is not None and v is not False]
    return f"({', '.join(words)})" if words else ""


def _band_lines(data: Dataset, band: Band) -> list[tuple[str, str]]:
    label, facts = f"band {band.name}:", _facts(band, data.monodipole)
    lines = [("map", _reading(data, f"{label} map").strip("()") or f"nside {band.nside}")]
    if f"{label} mask" in data.digests:
        lines.append(("mask", _reading(data, f"{label} mask").strip("()")))
    weight = band.inverse_noise[band.inverse_noise > 0]
    low, typical, high = np.array([weight.max(), np.median(weight), weight.min()]) ** -0.5
    spread = f" in the median, from {low:.4g} to {high:.4g}" if low < high else ""
    lines += [
        ("sky fraction", f"{facts.sky_fraction:.1%} ({band.observed_pixels} pixels)"),
        ("map rms", f"{facts.rms:.3g} µK, less any mono/dipole and templates"),
        ("noise", f"{typical:.4g} µK a pixel{spread}"),
    ]
    for key in ("rms", "variance", "inverse_variance", "sigma0", "hits"):
        given = data.settings.get(f"{label} {key}", _reading(data, f"{label} {key}"))
        if given:
            lines.append(("", f"from {key} {given}"))
    width = data.settings.get(f"{label} fwhm_arcmin")
    beam = f"Gaussian, FWHM {width}′" if width is not None else "table"
    beam = f"{beam} {_reading(data, f'{label} beam')}".strip()
    window = {True: ", times the pixel window", False: ", with no pixel window added", None: ""}
    applied = data.settings.get(f"{label} pixel_window")
    beam += window[None if applied is None else bool(applied)]
    lines.append(("beam", f"{beam}; {band.beam[-1]:.3g} at lmax"))
    for name in band.templates:
        lines.append(("template", f"{name} {_reading(data, f'{label} template {name}')}"))
    return lines


def _signal_to_noise_table(data: Dataset, cl: Array) -> str:
    ratio = cl * np.sum([band.depth for band in data.bands], axis=0)
    steps = [step * 10**power for power in range(5) for step in (1, 2, 5)]
    ell = np.array([*(step for step in steps if 2 <= step < data.lmax), data.lmax])
    rows = [f"{'ℓ':>6}  {'D_ℓ (µK²)':>10}  {'signal-to-noise':>15}"]
    for multipole, dl in zip(ell, cl[ell] * dl_factor(ell), strict=True):
        rows.append(f"{multipole:>6}  {dl:>10.4g}  {ratio[multipole]:>15.3g}")
    above = f"at ℓ = {_spans(ratio > 1)}" if (ratio > 1).any() else "nowhere"
    return "\n".join([*rows, f"Signal-to-noise, summed over bands, is above 1 {above}."])
