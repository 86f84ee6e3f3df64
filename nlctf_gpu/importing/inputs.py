"""Opening what the user names: `FILE`, `FILE:NAME`, a name inside the scan's own file, or values."""

import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import text
from ..support.arguments import whole_number
from ..support.arrays import real_array, to_numpy
from .formats import open_contents, try_contents
from .items import Contents, Item, in_memory
from .layouts import Source, main_array, recognise


class Inputs:
    """Holds the files of one import open, and remembers them so that the output replaces none."""

    def __init__(self, handles: ExitStack) -> None:
        self._handles = handles
        self._contents: list[Contents] = []
        self._other_files: list[Path] = []

    @property
    def files(self) -> list[Path]:
        return [*self._other_files, *(file for contents in self._contents for file in contents.files)]

    def remember(self, path: Any) -> Any:
        self._other_files.append(Path(path))
        return path

    def source(self, named: Any, dataset: str | None) -> Source:
        if not is_name(named):
            raise InputError(f"the scan must be a path, not {type(named).__name__}; for arrays use nl.Scan")
        path, name = _path_and_name(os.fspath(named))
        self._contents.append(open_contents(path, self._handles))
        return recognise(self._contents[-1], name or dataset)

    def array(self, given: Any, role: str, source: Source | None) -> Item:
        """The array that an option stands for."""
        option = f"--{role}"
        if not is_name(given):
            return in_memory(role, option, to_numpy(real_array(given, role)))
        given = os.fspath(given)
        path, name = _path_and_name(given)
        if not os.path.lexists(path):
            if re.fullmatch(r"[\d\s.,;eE+\[\]-]+", given):
                return in_memory(role, option, text.parse_numbers(given, option))
            if inside := source and source.contents.lookup(given):
                return self.verified(inside)
        contents = try_contents(path, self._handles)
        if contents is None:
            return _text_item(self.remember(path), role)
        self._contents.append(contents)
        return self.verified(contents.require(name) if name else main_array(contents, role))

    def verified(self, item: Item) -> Item:
        self._other_files += item.verify()
        return item


def is_name(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _path_and_name(given: str) -> tuple[str, str | None]:
    path, colon, name = given.rpartition(":")
    return (path, name) if colon and not os.path.lexists(given) and Path(path).is_file() else (given, None)


def _text_item(path: str, role: str) -> Item:
    if role != "angles":
        return in_memory(role, path, text.read_table(path).values)
    table = text.read_numbers(path, column="angle|theta|deg|rad")
    unit = re.search(r"(?<![a-z])(rad(ians?)?|deg(rees?)?)(?![a-z])", table.title.lower())
    return in_memory(role, path, table.values, units=unit[0] if unit else "")


def numbers(given: Any, option: str) -> np.ndarray:
    return (
        text.parse_numbers(given, option) if isinstance(given, str) else to_numpy(real_array(given, option))
    )


def selection(given: Any, count: int, option: str) -> list[int]:
    """Indices from 0, as in `3,10:20,40:60:5` with the stops left out, or a number, a slice or a list."""
    if isinstance(given, str):
        parts = [_parse_range(part, option) for part in re.split(r"[,;\s]+", given.strip())]
    else:
        parts = list(given) if np.iterable(given) else [given]
    chosen: list[int] = []
    for part in parts:
        if isinstance(part, slice):
            whole_number(0 if part.stop is None else part.stop, f"the stop of {option}", -count, count)
            chosen += range(count)[part]
        else:
            chosen.append(whole_number(part, f"{option}, counted from 0,", 0, count - 1))
    if not chosen:
        raise InputError(f"{option} {given} selects none of {count}; a range leaves out its stop")
    return sorted(set(chosen))


def _parse_range(part: str, option: str) -> int | slice:
    if not re.fullmatch(r"\d+|\d*:\d*(:0*[1-9]\d*)?", part):
        raise InputError(f"{option}: {part!r} is not a number from 0 or a range such as 10:20")
    return slice(*(int(end) if end else None for end in part.split(":"))) if ":" in part else int(part)
