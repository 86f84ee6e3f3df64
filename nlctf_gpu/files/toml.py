"""The TOML files that users write: geometries and the options of a run."""

import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, InputWarning
from ..support.arguments import one_of
from . import PathLike
from .foreign import refuse_if_foreign
from .text import LOOKALIKES, MAYBE_THOUSANDS, NUMBER, normal_key, read_text

_DEEPEST_TOML = 8
_TOML_SETTING = re.compile(r"""(\s*[\w-]+\s*=\s*)([\w.,+-]+|"[^"]*"|'[^']*'|\[[^#]*\])\s*;?\s*(?:#.*)?""")


def read_toml(path: PathLike, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """A TOML file. With `keys`, its top level is passed through `known_keys`."""
    text = read_text(path)
    try:
        table = _parsed_toml(path, text)
    except tomllib.TOMLDecodeError:
        refuse_if_foreign(Path(path))
        text = _mended_toml(path, text)
        try:
            table = _parsed_toml(path, text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}{_toml_hint(text, str(error))}") from None
    return table if keys is None else known_keys(table, keys, str(path))


def _parsed_toml(path: PathLike, text: str) -> dict[str, Any]:
    """Deep nesting and huge integers would choke the parser, or whatever reads the values next."""
    too_deep = InputError(f"{path} nests its lists or tables more than {_DEEPEST_TOML} deep")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError(f"{path} holds a number with too many digits") from None
    level: list[Any] = [table]
    for _ in range(_DEEPEST_TOML):
        nests = (
            each.values() if isinstance(each, dict) else each
            for each in level
            if isinstance(each, dict | list)
        )
        level = [value for nest in nests for value in nest]
        if any(isinstance(value, int) and abs(value) >= 2**64 for value in level):
            raise InputError(f"{path} holds a number with too many digits")
    if level:
        raise too_deep
    return table


def _mended_toml(path: PathLike, text: str) -> str:
    """Allow what has one reading: a code fence, a title, a decimal comma, a last semicolon, True, False."""
    lines = re.sub(r"(?m)^```\w* *$", "", text.translate(LOOKALIKES)).split("\n")
    first = next((i for i, line in enumerate(lines) if line.strip() and line.strip()[0] != "#"), 0)
    if "=" in text and not re.search(r"[=\[]|^\s*\w+_\w+\W+\d", lines[first]):
        warnings.warn(f"{path}: {lines[first][:80]!r} is taken as a title", InputWarning, stacklevel=3)
        lines[first] = ""
    for index, line in enumerate(lines):
        if match := _TOML_SETTING.fullmatch(line):
            key, value = match.groups()
            if NUMBER.fullmatch(value) and not MAYBE_THOUSANDS.fullmatch(value):
                value = value.replace(",", ".")
            lines[index] = key + (value.lower() if value.lower() in ("true", "false") else value)
    return "\n".join(lines)


def _toml_hint(text: str, message: str) -> str:
    position = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(position[1]) - 1] if position else text.rstrip().rpartition("\n")[2]
    causes = (
        (r"=\s*[+-]?\d+,\d+", "write decimals with a point"),
        (r"[\u2018\u2019\u201c\u201d]", "use straight quotes"),
        (r'".*\\', "write paths with / or in single quotes"),
        (r";\s*$", "leave out the semicolon"),
        (r"=\s*[+-]?[\d.]+\s*[A-Za-z°µ]", "leave out the unit, which is part of the key"),
        (r"=\s*[A-Za-z]", "put text in quotes"),
        (r"^[^=\[]*$", "write key = value, and start a title or a comment with #"),
    )
    cause = next((f": {cause}" for pattern, cause in causes if re.search(pattern, line)), "")
    return f". The line is {line.strip()[:80]!r}{cause}"


def known_keys(table: Mapping[str, Any], keys: Iterable[str], where: str) -> dict[str, Any]:
    """`table` with its keys spelled as in `keys`, whatever their case. A mistyped key gets a suggestion."""
    spellings = {normal_key(key): key for key in keys}
    known: dict[str, Any] = {}
    for written, value in table.items():
        try:
            key = spellings[one_of(normal_key(written), spellings, "key")]
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if key in known:
            raise InputError(f"{where}: the key {key} is given twice")
        known[key] = value
    return known
