"""Nikon (X-Tek): an .xtekct file beside one TIFF a view, with the angles in .ang or _ctdata.txt.

Frames stay as they are stored, so slice 0 is the top. The signs follow CIL's reader of this format.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import text
from ...support.arguments import MAX_VIEWS, whole_number
from ...support.wording import spans_text
from ..items import FRAME_AXES, Contents, Item, Source, in_memory, refusing
from .folder import stacked
from .settings import Settings, as_items, numbered_images

_MM = {"mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "µm": 1e-3, "in": 25.4, "inch": 25.4, "inches": 25.4}


def nikon_contents(path: Path) -> Contents:
    settings = Settings(path)
    views = whole_number(settings.number("Projections"), f"{path}: Projections", 1, MAX_VIEWS)
    geometry = _geometry(settings)
    angles, angle_files = _angles(settings, views)
    arrays = {"angles": angles}
    if "WhiteLevel" in settings:
        arrays["flat"] = in_memory("flat", f"{path}:WhiteLevel", settings.number("WhiteLevel"))
    contents = Contents(
        str(path), "Nikon", [*arrays.values(), *as_items(geometry, path)], [path, *angle_files]
    )
    data = _frames(settings, views, contents)
    contents.items.insert(0, data)
    contents.scanner = Source(contents, data, arrays, geometry)
    step = abs(settings.number("AngularStep", 0))
    if angle_files and step and not 0.8 < abs(turn := _usual_step(angles.read())) / step < 1.25:
        contents.scanner.doubts["angles"] = (
            f"the angles in {angles.place} step by {abs(turn):g} degrees, but AngularStep is {step:g}"
        )
    if abs(lean := settings.number("ObjectTilt", 0)) > 0.05:
        contents.scanner.doubts["lean"] = (
            f"{path} says that the axis leans by {lean:g} degrees towards the source, which is not allowed "
            f"for"
        )
    return contents


def _geometry(settings: Settings) -> dict[str, Any]:
    unit = settings.text("Units").lower() or "mm"
    if unit not in _MM:
        raise InputError(f"{settings.path}: Units is {unit!r}, and must be one of {', '.join(_MM)}")

    def length(key: str, default: float | None = None) -> float:
        return settings.number(key, default) * _MM[unit]

    origin, detector = length("SrcToObject"), length("SrcToDetector")
    row_pitch = length("DetectorPixelSizeY", settings.number("DetectorPixelSizeX"))
    # Older files give the axis on the detector, at its first and last rows.
    top, bottom = length("CentreOfRotationTop", 0), length("CentreOfRotationBottom", 0)
    height = row_pitch * settings.number("DetectorPixelsY")
    on_detector = (top + bottom) / 2 * origin / detector if detector else 0
    return {
        "kind": "cone",
        "source_to_origin_mm": origin,
        "source_to_detector_mm": detector,
        "detector_pitch_mm": length("DetectorPixelSizeX"),
        "row_pitch_mm": row_pitch,
        "detector_offset_mm": length("DetectorOffsetX", 0),
        "row_offset_mm": 0.0 - length("DetectorOffsetY", 0),
        "axis_offset_mm": length("ObjectOffsetX") if "ObjectOffsetX" in settings else on_detector,
        "tilt_deg": settings.number("ObjectRoll", math.degrees(math.atan2(bottom - top, height))),
    }


def _angles(settings: Settings, views: int) -> tuple[Item, list[Path]]:
    """The stage turns the object, where our angles turn the source, so they are the stage's negated."""
    folder, name = settings.path.parent, settings.text("Name").lower()
    files = sorted(f for f in folder.iterdir() if f.name.lower().endswith(("_ctdata.txt", ".ang")))
    files = [file for file in files if not file.name.startswith(".")]
    own = (
        f"{stem}{end}" for stem in (name, settings.path.stem.lower(), "") for end in ("_ctdata.txt", ".ang")
    )
    named = [file for wanted in own for file in files if file.name.lower() == wanted]
    if not named and len(files) != 1:
        nominal = settings.number("InitialAngle", 0) + settings.number("AngularStep") * np.arange(views)
        return in_memory("angles_deg", f"{settings.path}:AngularStep", -nominal), []
    file = (named or files)[0]
    angles = text.read_numbers(file, column="angle", otherwise=1).values
    if len(angles) not in (views, views + 1):  # a full turn may end on one more
        raise InputError(f"{file} has {len(angles)} angles, but {settings.path} has {views} projections")
    # The two kinds of file count in opposite senses, so the direction is AngularStep's.
    sense = -1 if _usual_step(angles) * settings.number("AngularStep", 1) >= 0 else 1
    return in_memory("angles_deg", str(file), sense * angles[:views]), [file]


def _usual_step(angles: np.ndarray) -> float:
    return float(np.median((np.diff(angles) + 180) % 360 - 180)) if len(angles) > 1 else 0.0


def _frames(settings: Settings, views: int, contents: Contents) -> Item:
    """Frames that are missing are an error only once they are wanted, so the geometry can still be seen."""
    path, inner = settings.path, settings.text("InputFolderName").replace("\\", "/").strip("/").split("/")[-1]
    prefixes = [
        f"{name}{settings.text('InputSeparator') or '_'}" for name in (settings.text("Name"), path.stem)
    ]
    series = (numbered_images(f, prefix) for f in (path.parent / inner, path.parent) for prefix in prefixes)
    files = next(filter(None, series), {})
    first = 0 if 0 in files else 1
    shape = (int(settings.number("DetectorPixelsY")), int(settings.number("DetectorPixelsX")))
    if missing := [number for number in range(first, first + views) if number not in files]:
        message = (
            f"{path} describes {views} projections, {prefixes[0]}0001.tif and so on, but numbers "
            f"{spans_text(missing)} are not in {path.parent / inner}"
        )
        return refusing("data", str(path), message)
    contents.files += files.values()
    data = stacked("data", str(path), [files[number] for number in range(first, first + views)])
    if data.shape[-2:] != shape:
        raise InputError(
            f"{path} describes frames of shape {shape}, but {files[first].name} is {data.shape[-2:]}"
        )
    return replace(data, labels=FRAME_AXES[-len(data.shape) :])
