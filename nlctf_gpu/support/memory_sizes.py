"""Amounts of memory as people write them."""

import re

from ..errors import InputError
from .arguments import positive_number

_PREFIXES = "kmgt"
_SIZE = re.compile(r"\s*(\d{1,15}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?)b?|b|bytes)\s*", re.IGNORECASE | re.ASCII)


def memory_bytes(size: object, name: str = "memory") -> int:
    """From a number of bytes, or from text with a unit: "6GB" and "6G" are 6e9, and "6GiB" is 6 * 2**30."""
    if isinstance(size, str):
        if not (match := _SIZE.fullmatch(size)):
            raise InputError(f"{name} must be a size with its unit, such as 6GB or 500MB, not {size!r}")
        power = _PREFIXES.index(match[2].lower()) + 1 if match[2] else 0
        size = float(match[1]) * (1024 if match[3] else 1000) ** power
    return max(round(positive_number(size, name)), 1)
