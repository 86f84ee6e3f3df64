"""FITS: a frame or a stack in one unit, or a frame in each extension."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files.guards import reading
from ..items import Index, Item

_ROLES = {"flat": "flat|white", "dark": "dark"}
_BESIDE_A_FRAME = "err|uncert|var|sigma|weight|dq|mask|flags|preview|thumb"


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            f"{path} is a FITS file, which needs Astropy: pip install 'nlctf-gpu[fits]'"
        ) from None
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cameras bend the rules for header cards
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(path, memmap=False) as units:
            yield units


def fits_items(path: Path) -> list[Item]:
    """The data, which is the longest series of images of one shape; then any that are named flat or dark."""
    series = defaultdict(list)
    with _open(path) as units:
        for number, unit in enumerate(units):
            if unit.is_image and len(unit.shape) >= 2:
                name = unit.name.lower()
                role = next((role for role, words in _ROLES.items() if re.search(words, name)), "data")
                series["other" if re.match(_BESIDE_A_FRAME, name) else role, tuple(unit.shape)].append(number)
        if not series:
            raise InputError(f"{path} holds no image")
        own = [key for key in series if key[0] == "data"] or list(series)
        data = max(own, key=lambda key: len(series[key]))
        chosen = {"data": data} | {key[0]: key for key in series if key[0] in _ROLES and key != data}
        return [_item(name, path, units, series[key]) for name, key in chosen.items()]


def _item(name: str, path: Path, units: Any, numbers: list[int]) -> Item:
    shape = tuple(units[numbers[0]].shape)
    corners = (units[number].section[(slice(1),) * len(shape)] for number in numbers)
    dtype = np.result_type(*{corner.dtype for corner in corners}).newbyteorder("=")

    def part(unit: Any, index: Index) -> np.ndarray:
        # Astropy reads only whole, plain ranges in one go.
        block = unit.section[slice(*index[0].indices(shape[0])[:2])]
        return np.array(block[(slice(None, None, index[0].step), *index[1:])], dtype)

    def fetch(index: Index) -> np.ndarray:
        with _open(path) as units:
            if len(numbers) == 1:
                return part(units[numbers[0]], index)
            return np.stack([part(units[number], index[1:]) for number in numbers[index[0]]])

    whole = shape if len(numbers) == 1 else (len(numbers), *shape)
    place = str(path) if name == "data" else f"{path}:{name}"
    return Item(name, place, whole, dtype, fetch, pages=True, packed=len(whole) > 2)
