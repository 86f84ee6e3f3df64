"""Bruker SkyScan: a .log file beside one image a view. The log does not say where the axis is."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import text
from ...support.arguments import positive_number
from ...support.wording import spans_text
from ..items import FRAME_AXES, Contents, Source, in_memory
from .connected import connected
from .folder import stacked
from .settings import Settings, as_items, numbered_images

_AS_GOOD_AS_PARALLEL_MM = 50_000  # logs for synchrotrons and optical scanners put the source far away
_LONGEST_LOG_BYTES = 2**20
_PART = re.compile(r"~(\d\d)(_?)$")


def is_bruker_log(path: Path) -> bool:
    if (
        path.suffix.lower() != ".log"
        or not path.is_file()
        or not 0 < path.stat().st_size < _LONGEST_LOG_BYTES
    ):
        return False
    try:
        return "[acquisition]" in text.read_text(path).lower()
    except InputError:
        return False


def main_log(path: Path) -> Path:
    """The log that stands for all parts of a connected scan: NAME.log, or else NAME~00.log."""
    name = _PART.sub("", path.stem)
    if name == path.stem or Settings(path).number("Number of connected scans", 1) <= 1:
        return path
    return next(filter(is_bruker_log, (path.with_stem(name), path.with_stem(f"{name}~00"))), path)


def bruker_contents(path: Path) -> Contents:
    settings = Settings(path)
    prefix, count = _prefix(settings), int(settings.number("Number of connected scans", 1))
    if (
        count > 1
        and main_log(path) == path
        and (part := _PART.search(prefix))
        and (part[1] == "00" or "~" not in path.stem)
    ):
        source = _connected_circles(settings, prefix, count)
    else:
        source = _circle(settings, prefix)
        if count > 1:
            source.doubts["parts"] = (
                f"{path} is one of {count} connected scans, and is imported alone. For all, give the "
                f"log of the whole or of part ~00"
            )
    contents = source.contents
    contents.items = [source.data, *source.arrays.values(), *as_items(source.geometry, path)]
    contents.scanner = source
    return contents


def _connected_circles(settings: Settings, prefix: str, count: int) -> Source:
    """Each part has its own log. Where those were not kept, the first says how far the stage moves."""
    folder, parts, logs = settings.path.parent, {}, {}
    for number in range(min(count, 100)):
        own = _PART.sub(f"~{number:02d}\\2", prefix)
        log = settings.path.with_stem(f"{_PART.sub('', settings.path.stem)}~{number:02d}")
        if number == 0 or numbered_images(folder, own):
            logs[number] = Settings(log) if is_bruker_log(log) else settings
            parts[number] = _circle(logs[number], own)
    first = parts[0]
    if absent := [number for number in range(min(count, 100)) if number not in parts]:
        first.doubts["parts"] = (
            f"{settings.path} describes {count} connected scans, but the frames of ~{absent[0]:02d} are "
            f"not beside it, so {len(parts)} are imported"
        )
    first.contents.path = str(settings.path)
    first.contents.files = [settings.path, *(file for part in parts.values() for file in part.contents.files)]
    if len(parts) == 1:
        return first
    if first.geometry["kind"] != "cone" or any(part.geometry != first.geometry for part in parts.values()):
        raise InputError(
            f"the parts of {settings.path} are not cones of one geometry: import each by its own log"
        )
    pixel_mm = _pixel_mm(settings)
    positions = np.array([_position_mm(log) for log in logs.values()])
    if not np.isfinite(positions).all() or len(set(positions)) < len(parts):
        lines = settings.number("Number of lines to be reconstructed", 0)
        if lines <= 0:
            raise InputError(
                f"{settings.path} describes {count} connected scans, but not their heights: keep each "
                f"part's log, with its Scanning position, beside it"
            )
        positions = np.array(list(parts)) * lines * pixel_mm
    return connected(list(parts.values()), positions, pixel_mm)


def _position_mm(settings: Settings) -> float:
    stated = settings.text("Scanning position") or settings.text("Vertical Object Position (mm)")
    return (
        text.parse_number(stated.removesuffix("mm"), f"{settings.path}: Scanning position")
        if stated
        else np.nan
    )


def _circle(settings: Settings, prefix: str) -> Source:
    path = settings.path
    _require_one_circle(settings)
    files, first = _frames(settings, prefix)
    data = replace(stacked("data", str(path), list(files.values())), labels=FRAME_AXES)
    rows, columns = data.shape[-2:]
    stated = (settings.number("Number of Rows", rows), settings.number("Number of Columns", columns))
    if stated != (rows, columns):
        raise InputError(
            f"{path} describes frames of {stated[0]:g} rows and {stated[1]:g} columns, but those beside it "
            f"have {rows} and {columns}"
        )
    direction = (settings.text("Rotation Direction") or "CC").upper()
    if direction not in ("CC", "CCW", "CW"):
        raise InputError(f"{path}: Rotation Direction is {direction!r}, and must be CC or CW")
    steps = (np.array(list(files)) - first) * settings.number("Rotation Step (deg)")
    # An object that turns counter-clockwise sees the source turn the other way.
    angles = (settings.number("Scanning Start Angle", 0) + steps) * (1 if direction == "CW" else -1)
    arrays = {"angles": in_memory("angles_deg", f"{path}:Rotation Step", angles)}
    if "Reference Intensity" in settings and settings.text("Flat Field Correction").upper() == "ON":
        arrays["flat"] = in_memory(
            "flat", f"{path}:Reference Intensity", settings.number("Reference Intensity")
        )
    contents = Contents(str(path), "Bruker SkyScan", [], [path, *files.values()])
    source = Source(contents, data, arrays, _geometry(settings, rows), rows_reversed=True)
    if first not in files:
        source.doubts["angles"] = (
            f"the frame {prefix}0000 is not beside {path}, so the scan starts one step on"
        )
    return source


def _require_one_circle(settings: Settings) -> None:
    trajectory = settings.text("Scanning Trajectory").upper()
    if trajectory not in ("", "ROUND"):
        raise InputError(
            f"{settings.path} describes a {trajectory} scan, and only ROUND ones are read. Import its images "
            f"as a pattern, with --kind cone, --angles and --source-z-mm"
        )


def _prefix(settings: Settings) -> str:
    """What the frames' names start with: as the log says or, if they were renamed, as it is called."""
    path = settings.path
    prefixes = [
        prefix
        for prefix in (settings.name("Filename Prefix"), path.stem, f"{path.stem}_", f"{path.stem}~00")
        if prefix
    ]
    return next((prefix for prefix in prefixes if numbered_images(path.parent, prefix)), prefixes[0])


def _frames(settings: Settings, prefix: str) -> tuple[dict[int, Path], int]:
    """The files by their numbers, and the number of the view at the start angle."""
    path, files = settings.path, numbered_images(settings.path.parent, prefix)
    if len(files) < 2:
        raise InputError(f"{path} describes projections {prefix}0000.tif and so on, which are not beside it")
    count = int(settings.number("Number of Files", max(files) + 1))
    first = int(0 not in files and count in files)  # scanners count from 0, and other programs may not
    # Some models count a picture that is no view among their files.
    if missing := [number for number in range(1, first + min(count, 10**6) - 1) if number not in files]:
        raise InputError(
            f"{path} describes {count} files, but numbers {spans_text(missing)} are not beside it"
        )
    return {number: file for number, file in files.items() if number < first + count}, first


def _pixel_mm(settings: Settings) -> float:
    key = "Scaled Image Pixel Size (um)"
    key = key if key in settings else "Image Pixel Size (um)"
    return positive_number(settings.number(key), f"{settings.path}: {key}") / 1000


def _geometry(settings: Settings, rows: int) -> dict[str, Any]:
    """The image's pixel is at the axis and includes any binning, so the pitch follows from it."""
    pixel_mm = _pixel_mm(settings)
    origin = positive_number(settings.number("Object to Source (mm)"), f"{settings.path}: Object to Source")
    if origin >= _AS_GOOD_AS_PARALLEL_MM:
        return {"kind": "parallel", "detector_pitch_mm": pixel_mm}
    detector = settings.number("Camera to Source (mm)")
    pitch = pixel_mm * detector / origin
    middle = (rows - 1) / 2
    return {
        "kind": "cone",
        "source_to_origin_mm": origin,
        "source_to_detector_mm": detector,
        "detector_pitch_mm": pitch,
        "row_offset_mm": (middle - settings.number("Optical Axis (line)", middle)) * pitch,  # from the bottom
    }
