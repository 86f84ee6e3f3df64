"""`--region` with what the region holds."""

import re
from collections.abc import Sequence

import numpy as np

from ..analysis.basis import FRACTION
from ..analysis.circles import parse_circle
from ..datatypes.maps import usual_spelling
from ..errors import InputError
from ..materials.attenuation import customary_unit, first_spellings

_AMOUNT = re.compile(r"([^=]+?)\s*(?:=\s*(\d*\.?\d+(?:[eE][+-]?\d+)?)\s*([^\d\s.,=][^=]*)?)?")


def parse_regions(
    texts: Sequence[str], shape: tuple[int, ...]
) -> tuple[list[tuple[np.ndarray, dict[str, float]]], dict[str, str]]:
    """Each circle's mask and amounts, and each material's unit."""
    regions = []
    units: dict[str, str] = {}
    for text in texts:
        place, colon, content = text.partition(":")
        parts = [_AMOUNT.fullmatch(part.strip()) for part in content.split(",")]
        if not colon or not all(parts) or len(place.replace(",", " ").split()) != 3:
            raise InputError(f"--region {text!r} must look like 320,135,25:water=1,I=30 or 80,90,10:bone")
        amounts = {}
        for name, amount, written in (part.groups() for part in parts if part):
            name = first_spellings([*units, name])[name]
            unit = usual_spelling(written) if written else customary_unit(name) if amount else FRACTION
            if name in amounts or name[0].isdigit():
                raise InputError(f"--region {text!r} must name each material once, with a point in decimals")
            if units.setdefault(name, unit) != unit:
                raise InputError(f"the regions give {name!r} both in {units[name]!r} and in {unit!r}")
            amounts[name] = float(amount or 1)
        regions.append((parse_circle(text).mask(shape), amounts))
    return regions, units
