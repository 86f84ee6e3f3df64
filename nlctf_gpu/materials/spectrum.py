"""X-ray spectra as rows of (keV, relative photons), and their division into energy bins."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..datatypes.scan import checked_bins
from ..errors import InputError
from ..support.arguments import MAX_CHANNELS, non_negative_number, positive_number
from ..support.arrays import real_array
from .attenuation import TABLE_RANGE_KEV, element_density, mass_attenuation

Numbers: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | np.ndarray

_STEP_KEV = 0.25
_ALUMINIUM_G_PER_ML = 2.699


def tube_spectrum(
    kvp: float = 50.0,
    aluminium_mm: float = 2.5,
    *,
    anode: str | None = None,
    anode_angle_deg: float = 12.0,
    filters_mm: Mapping[str, float] | None = None,
) -> np.ndarray:
    """A tube's spectrum behind aluminium and other `filters_mm`, such as {"Cu": 0.1}. It sums to 1.

    With an `anode`, such as "W" or "Mo", it is SpekPy's, which has the characteristic lines. Without one it
    is Kramers' bremsstrahlung, which is good for simulations but too rough to describe a real tube.
    """
    kvp = positive_number(kvp, "kvp")
    if not 5 <= kvp <= TABLE_RANGE_KEV[1]:
        raise InputError(f"kvp must be from 5 to {TABLE_RANGE_KEV[1]:g} kV, not {kvp:g}")
    filter_g_per_cm2 = _ALUMINIUM_G_PER_ML * non_negative_number(aluminium_mm, "aluminium_mm") / 10
    if not isinstance(filters_mm, Mapping | None):
        raise InputError(f'filters_mm must look like {{"Cu": 0.1}}, not {filters_mm!r}')
    if anode is None:
        energies = np.arange(1 + _STEP_KEV / 2, kvp, _STEP_KEV)
        photons = kvp / energies - 1
    else:
        energies, photons = _from_spekpy(kvp, anode, positive_number(anode_angle_deg, "anode_angle_deg"))
    photons = photons * np.exp(-filter_g_per_cm2 * mass_attenuation("Al", energies))
    for element, mm in (filters_mm or {}).items():
        g_per_cm2 = element_density(element) * non_negative_number(mm, f"the filter of {element}") / 10
        photons *= np.exp(-g_per_cm2 * mass_attenuation(element, energies))
    if not photons.any():
        others = " and the other filters" if filters_mm else ""
        raise InputError(f"no photon of a {kvp:g} kV tube passes {aluminium_mm:g} mm of aluminium{others}")
    return np.stack([energies, photons / photons.sum()], axis=1)


def _from_spekpy(kvp: float, anode: str, angle_deg: float) -> tuple[np.ndarray, np.ndarray]:
    if angle_deg >= 90:
        raise InputError(f"anode_angle_deg must be below 90, not {angle_deg:g}")
    try:
        with warnings.catch_warnings():  # keeps the caller's filters from its import
            import spekpy
    except ImportError:
        raise InputError("the spectrum of an anode needs SpekPy: pip install 'nlctf-gpu[spectra]'") from None
    try:
        return spekpy.Spek(kvp=kvp, th=angle_deg, targ=anode).get_spectrum()
    except Exception as error:  # it raises nothing more specific
        raise InputError(f"SpekPy has no spectrum for a {anode!r} anode at {kvp:g} kV: {error}") from None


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
