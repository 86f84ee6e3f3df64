"""X-ray spectra as rows of (keV, relative photons), and their division into energy bins."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..datatypes.scan import checked_bins
from ..errors import InputError
from ..support.arguments import MAX_CHANNELS, non_negative_number, positive_number
from ..support.arrays import real_array
from .attenuation import TABLE_RANGE_KEV, mass_attenuation

Numbers: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | np.ndarray

_STEP_KEV = 0.25
_ALUMINIUM_G_PER_ML = 2.699


def tube_spectrum(kvp: float = 50.0, aluminium_mm: float = 2.5) -> np.ndarray:
    """Kramers' bremsstrahlung behind an aluminium filter, without characteristic lines; it sums to 1."""
    kvp = positive_number(kvp, "kvp")
    if not 5 <= kvp <= TABLE_RANGE_KEV[1]:
        raise InputError(f"kvp must be from 5 to {TABLE_RANGE_KEV[1]:g} kV, not {kvp:g}")
    filter_g_per_cm2 = _ALUMINIUM_G_PER_ML * non_negative_number(aluminium_mm, "aluminium_mm") / 10
    energies = np.arange(1 + _STEP_KEV / 2, kvp, _STEP_KEV)
    photons = (kvp / energies - 1) * np.exp(-filter_g_per_cm2 * mass_attenuation("Al", energies))
    if not photons.any():
        raise InputError(f"no photon of a {kvp:g} kV tube passes {aluminium_mm:g} mm of aluminium")
    return np.stack([energies, photons / photons.sum()], axis=1)


def resolve_bins(bins_kev: Numbers) -> np.ndarray:
    """(lower, upper) pairs, where the bins themselves say how many channels there are."""
    given = real_array(bins_kev, "bins_kev")
    channels = given.size - 1 if given.ndim < 2 else len(given)
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"bins_kev must describe 1 to {MAX_CHANNELS} bins; one bin needs two edges")
    return np.asarray(checked_bins(given, channels))


def flat_spectrum(bins_kev: np.ndarray) -> np.ndarray:
    """Equal photons at every energy of the bins: the stand-in where the spectrum is unknown."""
    edges = np.linspace(bins_kev.min(), bins_kev.max(), 2001)
    edges = np.union1d(edges, bins_kev)  # so that the narrowest bin holds a line too
    return np.stack([(edges[:-1] + edges[1:]) / 2, np.diff(edges)], axis=1)


def lines_by_bin(spectrum: np.ndarray, bins_kev: np.ndarray) -> list[np.ndarray]:
    """For each bin, the rows of the spectrum that have photons and lie in [lower, upper)."""
    lit = spectrum[spectrum[:, 1] > 0]
    lines = [lit[(lower <= lit[:, 0]) & (lit[:, 0] < upper)] for lower, upper in bins_kev]
    for (lower, upper), rows in zip(bins_kev, lines, strict=True):
        if not len(rows):
            raise InputError(
                f"the spectrum has no photons in the bin from {lower:g} to {upper:g} keV; its "
                f"{len(lit)} lines run from {lit[:, 0].min():g} to {lit[:, 0].max():g} keV"
            )
    return lines


def mean_mass_attenuation(materials: Sequence[str], bins_kev: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """(channel, material) in cm^2/g, averaged over the photons that enter each bin."""
    tables = attenuation_by_bin(materials, bins_kev, spectrum)
    return np.array([np.average(table, axis=0, weights=lines[:, 1]) for lines, table in tables])


def attenuation_by_bin(
    materials: Sequence[str], bins_kev: np.ndarray, spectrum: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each bin, its lines of the spectrum and their (line, material) attenuation in cm^2/g."""
    lines = lines_by_bin(spectrum, bins_kev)
    energies = np.concatenate(lines)[:, 0]
    table = np.stack([mass_attenuation(material, energies) for material in materials], axis=1)
    return list(zip(lines, np.split(table, np.cumsum([len(rows) for rows in lines])[:-1]), strict=True))
