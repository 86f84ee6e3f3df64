"""The order of a series of files, from the numbers in their names."""

import os
import re
from pathlib import Path

import numpy as np
from natsort import natsorted, ns

from ...errors import InputError

NUMBER = re.compile(r"[-+]?\d+(?:[.,p]\d+)?")
_DIGITS = re.compile(r"\d+")


def in_order(files: list[Path]) -> tuple[list[Path], list[np.ndarray]]:
    """The files in the order of their counter or, with none, of the first number that tells all apart.

    Also returns each number that tells them apart, in that order.
    """
    files = natsorted(files, key=lambda file: str(file.with_suffix("")), alg=ns.IGNORECASE)
    names = _without_common_start([str(file.with_suffix("")) for file in files])
    fields = _distinct_numbers(names, NUMBER) or _distinct_numbers(names, _DIGITS)
    if not fields:
        if len(files) > 1 and all(map(_DIGITS.search, names)):
            raise InputError(
                f"the names from {files[0].name} to {files[-1].name} count more than one thing; give each "
                f"channel as a pattern in quotes, such as "
                f"'{files[0].parent}/{files[0].name[:4]}*{files[0].suffix}'"
            )
        return files, []
    key = next(filter(is_counter, fields), fields[0])
    order = np.argsort(key if key.max() > 0 else -key)  # a scan that only goes below 0 starts there
    return [files[index] for index in order], [numbers[order] for numbers in fields]


def _without_common_start(names: list[str]) -> list[str]:
    """In scan1.2 and scan1.10 the point ends what all names share, and so is no decimal point."""
    shared = len(re.sub(r"[-+]?\d*$", "", os.path.commonprefix(names)))  # noqa: RUF071 (by letters)
    return [name[shared:] for name in names]


def _distinct_numbers(names: list[str], pattern: re.Pattern[str]) -> list[np.ndarray]:
    found = [pattern.findall(name) for name in names]
    if len(set(map(len, found))) != 1:
        return []
    fields = []
    for words in zip(*found, strict=True):
        numbers = np.array([float(re.sub("[,p]", ".", word)) for word in words])
        if all(word.startswith("-") for word in words):  # then it is a hyphen
            numbers = np.abs(numbers)
        if len(np.unique(numbers)) == len(names) > 1:
            fields.append(numbers)
    return fields


def is_counter(numbers: np.ndarray) -> bool:
    """Whole numbers in steps of one, of which a few may be missing."""
    return bool((numbers % 1 == 0).all() and numbers.min() >= 0 and np.ptp(numbers) < 1.1 * len(numbers))
