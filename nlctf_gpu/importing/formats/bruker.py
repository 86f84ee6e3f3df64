"""Bruker SkyScan: a .log file beside one image a view. The log does not say where the axis is."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import text
from ...support.arguments import positive_number
from ...support.wording import spans_text
from ..items import FRAME_AXES, Contents, Source, in_memory
from .folder import stacked
from .settings import Settings, as_items, numbered_images

_AS_GOOD_AS_PARALLEL_MM = 50_000  # logs for synchrotrons and optical scanners put the source far away
_LONGEST_LOG_BYTES = 2**20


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


def bruker_contents(path: Path) -> Contents:
    settings = Settings(path)
    _require_one_circle(settings)
    files = _frames(settings)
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
    steps = (np.array(list(files)) - min(files)) * settings.number("Rotation Step (deg)")
    # An object that turns counter-clockwise sees the source turn the other way.
    angles = (settings.number("Scanning Start Angle", 0) + steps) * (1 if direction == "CW" else -1)
    arrays = {"angles": in_memory("angles_deg", f"{path}:Rotation Step", angles)}
    if "Reference Intensity" in settings and settings.text("Flat Field Correction").upper() == "ON":
        arrays["flat"] = in_memory(
            "flat", f"{path}:Reference Intensity", settings.number("Reference Intensity")
        )
    geometry = _geometry(settings, rows)
    items = [data, *arrays.values(), *as_items(geometry, path)]
    contents = Contents(str(path), "Bruker SkyScan", items, [path, *files.values()])
    contents.scanner = Source(contents, data, arrays, geometry, rows_reversed=True)
    return contents


def _require_one_circle(settings: Settings) -> None:
    trajectory = settings.text("Scanning Trajectory").upper()
    if trajectory not in ("", "ROUND"):
        raise InputError(
            f"{settings.path} describes a {trajectory} scan, and only ROUND ones are read. Import its images "
            f"as a pattern, with --kind cone, --angles and --source-z-mm"
        )


def _frames(settings: Settings) -> dict[int, Path]:
    path = settings.path
    prefixes = [prefix for prefix in (settings.text("Filename Prefix"), path.stem) if prefix]
    files = next(filter(None, (numbered_images(path.parent, prefix) for prefix in prefixes)), {})
    if len(files) < 2:
        raise InputError(
            f"{path} describes projections {prefixes[0]}0000.tif and so on, which are not beside it"
        )
    count = int(settings.number("Number of Files", len(files)))
    first = min(min(files), 1)
    # Some models count a picture that is no view among their files.
    if missing := [number for number in range(first, first + min(count, 10**6) - 1) if number not in files]:
        raise InputError(
            f"{path} describes {count} files, but numbers {spans_text(missing)} are not beside it"
        )
    return {number: file for number, file in files.items() if number < first + count}


def _geometry(settings: Settings, rows: int) -> dict[str, Any]:
    """The image's pixel is at the axis and includes any binning, so the pitch follows from it."""
    key = "Scaled Image Pixel Size (um)"
    key = key if key in settings else "Image Pixel Size (um)"
    pixel_mm = positive_number(settings.number(key), f"{settings.path}: {key}") / 1000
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
