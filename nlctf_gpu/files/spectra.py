"""A source spectrum from a user's table."""

import re

import numpy as np

from ..datatypes.scan import checked_spectrum
from ..errors import InputError
from . import PathLike
from .hdf5 import naming
from .text import read_table

_HIGHEST_KEV = 1000


def read_spectrum(path: PathLike) -> np.ndarray:
    """Rows of (keV, relative photons) by rising energy. A header may swap the columns, or say eV or MeV."""
    table = read_table(path)
    if table.values.shape[1] != 2 or table.labels:
        raise InputError(
            f"{path} must have two columns of numbers, energy in keV and relative photons, but has "
            f"{table.values.shape[1]}; if commas are decimal marks, separate the columns with semicolons"
        )
    names = [name.lower() for name in table.header or ("", "")]
    is_energy = [bool(re.match(r"\W*(photon.)?(energ|e\b|[km]?ev\b)", name)) for name in names]
    column = int(is_energy == [False, True])
    unit = re.search(r"(?<![a-z])[km]?ev(?![a-z])", names[column])
    to_kev = {"ev": 1e-3, "kev": 1, "mev": 1e3}[unit[0] if unit else "kev"]
    energies, photons = table.values[:, column] * to_kev, table.values[:, 1 - column]
    steps = np.diff(energies)
    if not any(is_energy) and (steps > 0).any() and (steps < 0).any():
        raise InputError(f"{path}: the first column is not in order; it must be the energy in keV")
    if len(np.unique(energies)) < len(energies):
        raise InputError(f"{path}: an energy is listed twice; the first column must be the energy in keV")
    if energies.max() > _HIGHEST_KEV:
        raise InputError(f"{path}: the energies reach {energies.max():g} keV; are they in eV?")
    spectrum = np.column_stack([energies, photons])[np.argsort(energies)]
    with naming(path):
        checked_spectrum(spectrum)
    return spectrum
