"""Tables of attenuation by channel and material."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, InputWarning
from . import PathLike
from .text import read_table

# The name of a column or a row that says which channel is which, and of one entry in it.
_ENERGY = re.compile(
    r"(?i)((mean|effective|photon|tube|bin)[ _]?)?(energy|e(?=[ _(\[])|voltage|threshold|lower|upper|"
    r"kev|kvp?)s?([ _(\[].*)?|.*kev\W*|.*[^a-z]kvp?\W*"
)
_NUMBERING = re.compile(r"(?i)(energy[ _]?)?(channel|bin|index|material|name)s?([ _(\[].*)?")
_CHANNEL = re.compile(r"(?i)(bin|channel|ch|energy)?[\s_#]*\d[\d\s.,\-\u2013]*(kev|kvp?)?|(low|mid|high)\w*")
_RANKS = {"low": 1, "mid": 2, "hig": 3}
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*(?:/|-1)[^()\[\]]*)[)\]]")
_IS_LINEAR = {"cm2/g": False, "cm2g-1": False, "1/cm": True, "/cm": True, "cm-1": True}


def read_basis_table(
    path: PathLike, bins_kev: np.ndarray | None = None
) -> tuple[np.ndarray, tuple[str, ...], list[bool]]:
    """The (channel, material) values, the materials, and for each whether it is in 1/cm, not in cm^2/g.

    `bins_kev` gives the order of the scan's channels, for a table that lists them by energy.
    """
    table = read_table(path)
    in_columns, in_rows = _names_materials(table.header), _names_materials(table.labels)
    if in_columns == in_rows:
        found = (
            "words label both its rows and its columns"
            if in_rows
            else "it names no materials, or a name has no values"
        )
        raise InputError(
            f"{path}: {found}. Write a header with the name of each material, such as "
            f"channel,water,bone,iodine, and a row for each channel, numbered from 1"
        )
    headings = (table.header if in_columns else table.labels) or ()
    values = table.values if in_columns else table.values.T
    numbers, energies = _read_labels(table.labels if in_columns else table.header)
    kept = []
    for i, heading in enumerate(headings):
        is_index = not heading or _is_index(heading)
        if _counts_channels(values[:, i]) and (is_index or len(values) > 2):
            numbers = values[:, i]  # in whatever language
        elif not heading:
            raise InputError(f"{path}: column {i + 1} has no name")
        elif not is_index:
            kept.append(i)
        elif energies is None and _is_energy(heading):
            energies = values[:, i]
    if numbers is not None:
        values = values[numbers.argsort()]
    elif energies is not None:
        values = values[_in_order(path, energies, bins_kev)]
    if not kept:
        raise InputError(f"{path} holds channel numbers, but no attenuation")
    names, linear = zip(*(_name_and_unit(path, headings[i]) for i in kept), strict=True)
    if (values[:, kept] < 0).any():
        raise InputError(
            f"{path}: attenuation cannot be negative, but one value is {values[:, kept].min():g}"
        )
    return values[:, kept], names, list(linear)


def _is_energy(heading: str) -> bool:
    return bool(_ENERGY.fullmatch(heading) or _ENERGY.fullmatch(heading.replace(" ", "")))


def _is_index(heading: str) -> bool:
    return bool(_NUMBERING.fullmatch(heading) or _is_energy(heading))


def _counts_channels(values: np.ndarray) -> bool:
    return values.min() in (0, 1) and bool((np.diff(np.sort(values)) == 1).all())


def _read_labels(labels: Sequence[str] | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The channel numbers in labels such as "bin 2", or the energies in "20-30 keV" and "low"."""
    if not labels or not all(map(_CHANNEL.fullmatch, labels)):
        return None, None
    found = [re.search(r"\d+([.,]\d+)?", label) for label in labels]
    if not any(found):
        return None, np.array([_RANKS[label[:3].lower()] for label in labels])
    if not all(found):
        return None, None
    values = np.array([float(match[0].replace(",", ".")) for match in found if match])
    return (values, None) if _counts_channels(values) else (None, values)


def _in_order(path: PathLike, energies: np.ndarray, bins_kev: np.ndarray | None) -> np.ndarray:
    """Which of the table's lines is each channel's."""
    rising = energies.argsort(kind="stable")
    if bins_kev is not None and len(bins_kev) == len(energies):
        return rising[bins_kev.mean(axis=1).argsort(kind="stable").argsort()]
    if (np.diff(energies) < 0).any():
        warnings.warn(
            f"{path} is taken in order of rising energy, since the channels' own energies are not known. If "
            f"they run another way, number them in a column called channel",
            InputWarning,
            stacklevel=4,
        )
    return rising


def _names_materials(words: Sequence[str] | None) -> bool:
    return any(word and not _is_index(word) and not _CHANNEL.fullmatch(word) for word in words or ())


def _name_and_unit(path: PathLike, heading: str) -> tuple[str, bool]:
    match = _NAME_AND_UNIT.fullmatch(heading)
    if not match:
        return heading, False
    unit = re.sub(r"[\s^]", "", match[2].lower().replace("²", "2"))
    if unit not in _IS_LINEAR:
        raise InputError(f"{path}: {match[1]!r} is in {match[2]!r}, but must be in cm^2/g or 1/cm")
    return match[1], _IS_LINEAR[unit]
