"""A source spectrum, or a detector's response, from a user's table."""

import re

import numpy as np

from ..datatypes.scan import checked_spectrum
from ..errors import InputError
from . import PathLike
from .hdf5 import naming
from .text import read_table

_HIGHEST_KEV = 1000
_ENERGY = re.compile(r"\W*((photon|incident).)?(energ|e\b|[km]?ev\b)", re.IGNORECASE)


def read_spectrum(path: PathLike) -> np.ndarray:
    """Rows of (keV, relative photons) by rising energy. A header may swap the columns, or say eV or MeV."""
    table = read_table(path)
    if table.values.shape[1] != 2 or table.labels:
        raise InputError(
            f"{path} must have two columns of numbers, energy in keV and relative photons, but has "
            f"{table.values.shape[1]}; if commas are decimal marks, separate the columns with semicolons"
        )
    names = table.header or ("", "")
    is_energy = [bool(_ENERGY.match(name)) for name in names]
    column = int(is_energy == [False, True])
    energies, photons = table.values[:, column] * _to_kev(names[column]), table.values[:, 1 - column]
    _check_energies(path, energies, any(is_energy))
    spectrum = np.column_stack([energies, photons])[np.argsort(energies)]
    with naming(path):
        checked_spectrum(spectrum)
    return spectrum


def read_response(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The energies in keV, and each channel's counts for one photon of each, as (channel, energy).

    The table has a column of energies, which is the first unless the header names another, and one for each
    channel. Or it has a row for each, and then the energies are in the first.
    """
    table = read_table(path)
    values, names = table.values, table.header
    if table.labels and _ENERGY.match(table.labels[0]):
        values, names = values.T, table.labels
    elif table.labels or values.shape[1] < 2:
        raise InputError(f"{path} must have a column of energies in keV, and a column for each channel")
    # A channel may be called "energy bin 1", or "keV 20-30".
    named = [i for i, name in enumerate(names or ()) if _ENERGY.match(name) and not re.search(r"\d", name)]
    column = named[0] if named else 0
    energies = values[:, column] * _to_kev(names[column] if names else "")
    _check_energies(path, energies, bool(named))
    kept = [i for i in range(values.shape[1]) if i != column]
    numbers = [re.findall(r"\d+", names[i]) for i in kept] if names else []
    if numbers and all(numbers) and len({found[0] for found in numbers}) == len(kept):
        kept = [i for _, i in sorted(zip((int(found[0]) for found in numbers), kept, strict=True))]
    return energies, values[:, kept].T


def _to_kev(heading: str) -> float:
    unit = re.search(r"(?<![a-z])[km]?ev(?![a-z])", heading.lower())
    return {"ev": 1e-3, "kev": 1, "mev": 1e3}[unit[0] if unit else "kev"]


def _check_energies(path: PathLike, energies: np.ndarray, are_named: bool) -> None:
    steps = np.diff(energies)
    if not are_named and (steps > 0).any() and (steps < 0).any():
        raise InputError(f"{path}: the first column is not in order; it must be the energy in keV")
    if len(np.unique(energies)) < len(energies):
        raise InputError(f"{path}: an energy is listed twice; the first column must be the energy in keV")
    if energies.max() > _HIGHEST_KEV:
        raise InputError(f"{path}: the energies reach {energies.max():g} keV; are they in eV?")
