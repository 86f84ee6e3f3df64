"""A folder of images, or a pattern such as `proj_*.tif`. Flats and darks are known by name."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files.foreign import refuse_if_foreign
from ...support.wording import spans_text
from ..items import Contents, Index, Item
from .file_order import NUMBER, in_order, is_counter
from .images import RAW_SUFFIXES, image_format, image_item, is_image

_ROLES = {
    "dark": r"dark|(?<![a-z])(df|di|dc)(?![a-z])",
    "flat": r"flat|white|bright|open.?beam|(?<![a-z])(ff|io|ob|refs?|air|blank)(?![a-z])",
}
_AFTER = r"after|post|(?<![a-z])end(?![a-z])"
_FAR_MORE = 10  # times the frames of any other series
_MOST_LOOKED_AT = 8


@dataclass(frozen=True)
class Purpose:
    """What a path is opened for. `raw` describes frames that have no header."""

    raw: str | None = None
    is_scan: bool = False
    wants_geometry: bool = True


def pattern_contents(pattern: str, matches: list[Path], purpose: Purpose) -> Contents:
    files = [file for file in matches if is_image(file, purpose.raw)]
    files = files or [file for file in matches if purpose.raw and file.is_file()]
    if not files:
        raise _no_images(pattern, matches)
    return _contents(pattern, [series_item("data", pattern, files, purpose.raw)], files, purpose)


def folder_contents(folder: Path, purpose: Purpose) -> Contents:
    """Images whose names differ only in their numbers are one array."""
    files = _images_in(folder, purpose)
    if not files:
        raise _no_images(str(folder), list(folder.iterdir()))
    series = defaultdict(list)
    for file in sorted(files):
        stem = str(file.relative_to(folder).with_suffix("")).lower()
        series[re.sub(r"[-#.,]*#", "#", NUMBER.sub("#", stem)), file.suffix.lower()].append(file)
    scan = _scan_among(series, purpose.raw) if purpose.is_scan else None
    arrays: dict[str, list[list[Path]]] = defaultdict(list)
    for (pattern, suffix), members in series.items():
        name = "data" if (pattern, suffix) == scan else _role(pattern, scan[0] if scan else "")
        if name == "flat" and scan and re.search(_AFTER, _own_words(pattern, scan[0])):
            name = "flat_after"
        arrays[name or (pattern + suffix if pattern in arrays or scan else pattern)].append(members)
    if "flat" not in arrays and "flat_after" in arrays:
        arrays["flat"] = arrays.pop("flat_after")
    # What is neither the scan nor its flats and darks, such as a preview, need not be readable.
    used = {
        name: sets for name, sets in arrays.items() if not scan or name in ("data", "flat_after", *_ROLES)
    }
    items = [_item_of(name, str(folder), sets, purpose.raw) for name, sets in used.items()]
    return _contents(str(folder), items, files, purpose)


def _contents(path: str, items: list[Item], files: list[Path], purpose: Purpose) -> Contents:
    return Contents(path, f"{len(files)} {image_format(files[0], purpose.raw)} files", items, files)


def _no_images(path: str, entries: list[Path]) -> InputError:
    refuse_if_foreign(Path(path))
    if any(entry.suffix.lower() in RAW_SUFFIXES for entry in entries):
        return InputError(f"{path} holds frames with no header: describe them with --raw")
    # The most numerous kind of file is the likeliest to be the frames.
    kinds = Counter(entry.suffix for entry in entries)
    for entry in sorted(entries, key=lambda entry: (-kinds[entry.suffix], entry))[:_MOST_LOOKED_AT]:
        refuse_if_foreign(entry, path)
    return InputError(f"{path} has no TIFF, PNG or FITS files; if its folders are the channels, list those")


def _images_in(folder: Path, purpose: Purpose) -> list[Path]:
    """Its own images, those in folders such as `flats`, and those of its one other folder if it has none."""

    def images(place: Path) -> list[Path]:
        return [file for file in place.iterdir() if is_image(file, purpose.raw) and file.is_file()]

    files = images(folder)
    inner = [entry for entry in sorted(folder.iterdir()) if entry.is_dir() and not entry.name.startswith(".")]
    if purpose.is_scan:
        others = (
            [] if files else [found for each in inner if not _role(each.name) and (found := images(each))]
        )
        files = others[0] if len(others) == 1 else files
        files += [file for each in inner if files and _role(each.name) for file in images(each)]
    return files


def _own_words(pattern: str, scan: str) -> str:
    """A sample may be called white_oak, and its darks white_oak_dark."""
    words = re.findall(r"[^\W_]+", pattern.lower())
    for word in re.findall(r"[^\W_]+", scan):
        if word in words:
            words.remove(word)
    return " ".join(words)


def _role(pattern: str, scan: str = "") -> str | None:
    return next((role for role, words in _ROLES.items() if re.search(words, _own_words(pattern, scan))), None)


def _scan_among(series: dict[tuple[str, str], list[Path]], raw: str | None) -> tuple[str, str] | None:
    """The series that holds the views, unless several could."""
    if len(series) == 1:
        return next(iter(series))
    frames = {key: len(files) * _pages(files[0], raw) for key, files in series.items()}
    plain = [key for key in series if not _role(key[0]) and _FAR_MORE * frames[key] > max(frames.values())]
    longest = max(plain or series, key=frames.__getitem__)
    rivals = [key for key in series if key != longest and not _role(key[0], longest[0])]
    return None if any(_FAR_MORE * frames[key] > frames[longest] for key in rivals) else longest


def _pages(file: Path, raw: str | None) -> int:
    try:
        return math.prod(image_item(file, raw).shape[:-2])
    except InputError:
        return 1


def _item_of(name: str, place: str, sets: list[list[Path]], raw: str | None) -> Item:
    if name not in (*_ROLES, "flat_after"):
        return series_item(name, place, [file for files in sets for file in files], raw)
    # The order of flats and darks does not matter, so their names may count anything.
    return stacked(name, place, sorted(file for files in sets for file in files), raw)


def series_item(name: str, place: str, files: list[Path], raw: str | None = None) -> Item:
    files, numbers = in_order(files) if len(files) > 1 else (files, [])
    item = replace(stacked(name, place, files, raw), named_numbers=numbers)
    for counter in filter(is_counter, numbers):
        if len(absent := np.setdiff1d(np.arange(counter.min(), counter.max()), counter)):
            return replace(item, series=f"{item.series} without number {spans_text(absent.astype(int))}")
    return item


def stacked(name: str, place: str, files: list[Path], raw: str | None = None) -> Item:
    """The files in this order, along a new first axis. Each is opened only when it is read."""
    opened = cache(lambda file: image_item(file, raw))
    first = opened(files[0])
    if len(files) == 1:
        return replace(first, name=name)

    def fetch(index: Index) -> np.ndarray:
        wanted, block = files[index[0]], None
        for number, file in enumerate(wanted):
            image = opened(file)
            if (image.shape, image.dtype) != (first.shape, first.dtype):
                raise InputError(
                    f"{file} is {image.shape} of {image.dtype}, but {files[0].name} is {first.shape} of "
                    f"{first.dtype}; move files that are not part of the scan"
                )
            part = image.fetch(index[1:])
            block = np.empty((len(wanted), *part.shape), part.dtype) if block is None else block
            block[number] = part
        assert block is not None
        return block

    return Item(
        name,
        place,
        (len(files), *first.shape),
        first.dtype,
        fetch,
        pages=True,
        hints=[("view", "channel", "slice"), *first.hints] if first.hints else [],
        packed=first.packed,
        white_is_zero=first.white_is_zero,
        parts=[opened(file) for file in files] if len(first.shape) > 2 else (),
        series=f"{files[0].name} to {files[-1].name}",
    )
