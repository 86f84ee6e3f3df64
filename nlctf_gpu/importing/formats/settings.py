"""The files of `key=value` lines in which scanners describe a scan."""

import re
from pathlib import Path

from ...errors import InputError
from ...files import text
from ..items import Item, in_memory


class Settings:
    """Keys are matched without case or spaces. The first of a name counts, in whichever section."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[str, str] = {}
        for line in text.read_text(path).split("\n"):
            key, equals, value = line.partition("=")
            if equals and not key.lstrip().startswith((";", "#")):
                self._values.setdefault(_squeezed(key), value.strip().strip('"'))

    def __contains__(self, key: str) -> bool:
        return bool(self.text(key))

    def text(self, key: str) -> str:
        return self._values.get(_squeezed(key), "")

    def name(self, key: str, folder: Path | None = None) -> str:
        """The start of a file's name, as the folder spells it. Settings do not state their code page."""
        written, folder = self.text(key), folder or self.path.parent
        if (written.isascii() and "?" not in written) or not folder.is_dir():
            return written
        # A series has thousands of names, which differ only in their last number.
        names = {re.sub(r"\d{3}\.\w+$", "", entry.name) for entry in folder.iterdir()}
        starts = {name[:end] for name in names for end in range(1, len(name) + 1)}
        return next((start for start in sorted(starts) if written in text.spellings(start)), written)

    def number(self, key: str, default: float | None = None) -> float:
        if key in self:
            # Scanners follow the decimal mark of their computer, and never group thousands.
            return text.parse_number(re.sub(r"\s*(;|\s#).*", "", self.text(key)), f"{self.path}: {key}")
        if default is None:
            raise InputError(f"{self.path} lacks {key}")
        return default


def _squeezed(key: str) -> str:
    return "".join(key.lower().split())


def numbered_images(folder: Path, prefix: str) -> dict[int, Path]:
    """The images that are called `prefix` and a number, by rising number."""
    pattern = re.compile(rf"{re.escape(prefix)}(\d+)\.(tiff?|png|bmp)", re.IGNORECASE)
    files = folder.iterdir() if folder.is_dir() else ()
    # Where a scan was converted to a second format, the TIFF files are the scanner's own.
    by_format = sorted(files, key=lambda file: file.suffix.lower().startswith(".tif"))
    return dict(
        sorted({int(m[1]): file for file in by_format if (m := pattern.fullmatch(file.name))}.items())
    )


def as_items(geometry: dict[str, object], path: Path) -> list[Item]:
    """For `nlctf info`."""
    return [in_memory(name, f"{path}:{name}", value) for name, value in geometry.items()]
