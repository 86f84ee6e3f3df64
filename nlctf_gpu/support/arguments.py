"""Checks of single settings, and the limits on size."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError

MAX_CHANNELS = 2048
MAX_PLANES = 32  # of an image that a prior works on: channels, or their components
MAX_DETECTORS = 65_536
MAX_VIEWS = 262_144
MAX_SLICES = 1_000_000
MAX_IMAGE_SIDE = 16_384
MAX_SLICE_VALUES = 2**31 - 1  # kernels index one slice with 32-bit integers


def finite_number(value: object, name: str) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(value: object, name: str) -> float:
    number = finite_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def non_negative_number(value: object, name: str) -> float:
    number = finite_number(value, name)
    if number < 0:
        raise InputError(f"{name} must not be negative, but is {number:g}")
    return number


def whole_number(value: object, name: str, lowest: int = 1, highest: int | None = None) -> int:
    number = finite_number(value, name)
    if not number.is_integer() or number < lowest or (highest is not None and number > highest):
        span = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be a whole number {span}, not {number:g}")
    return int(number)


def check_fields(options: Any) -> None:
    """Check that each field of a frozen dataclass holds its declared type, and store it as a plain value."""
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        if field.type is float:
            value = finite_number(value, field.name)
        elif field.type is int:
            value = whole_number(value, field.name, lowest=0)
        elif field.type is bool:
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{field.name} must be true or false, not {value!r}")
            value = bool(value)
        object.__setattr__(options, field.name, value)


def one_of(value: object, choices: Iterable[str], name: str) -> str:
    """`value` if it is among `choices`; otherwise an error that suggests the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"unknown {name} {value!r}.{hint} Choose from: {', '.join(known)}")
