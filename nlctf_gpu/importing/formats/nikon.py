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
    geometry, centred = _geometry(settings), _reconstruction_settings(path)
    if centred and any((axis := _axis(centred, settings)).values()):
        geometry |= axis
    angles, angle_files = _angles(settings, views)
    arrays = {"angles": angles}
    if "WhiteLevel" in settings:
        arrays["flat"] = in_memory("flat", f"{path}:WhiteLevel", settings.number("WhiteLevel"))
    contents = Contents(
        str(path), "Nikon", [*arrays.values(), *as_items(geometry, path)], [path, *angle_files]
    )
    contents.files += [centred.path] if centred else []
    data = _frames(settings, views, contents)
    contents.items.insert(0, data)
    contents.scanner = Source(contents, data, arrays, geometry)
    step = abs(settings.number("AngularStep", 0))
    if angle_files and step and not 0.8 < abs(turn := _usual_step(angles.read())) / step < 1.25:
        contents.scanner.doubts["angles"] = (
            f"the angles in {angles.place} step by {abs(turn):g} degrees, but AngularStep is {step:g}"
        )
    if abs(lean := (centred or settings).number("ObjectTilt", settings.number("ObjectTilt", 0))) > 0.05:
        contents.scanner.doubts["lean"] = (
            f"{path} says that the axis leans by {lean:g} degrees towards the source, which is not allowed "
            f"for"
        )
    return contents


def _reconstruction_settings(path: Path) -> Settings | None:
    """The scan's own file often has no centre. Nikon's reconstruction writes its own in a copy."""
    name = f"{path.stem}_recon"
    folders = [folder for folder in (path.parent, path.parent / name) if folder.is_dir()]
    files = (file for folder in folders for file in folder.iterdir())
    return next((Settings(file) for file in files if file.name.lower() == f"{name}.xtekct".lower()), None)


def _length(settings: Settings, key: str, default: float | None = None) -> float:
    unit = settings.text("Units").lower() or "mm"
    if unit not in _MM:
        raise InputError(f"{settings.path}: Units is {unit!r}, and must be one of {', '.join(_MM)}")
    return settings.number(key, default) * _MM[unit]


def _row_pitch(settings: Settings) -> float:
    return _length(settings, "DetectorPixelSizeY", settings.number("DetectorPixelSizeX"))


def _geometry(settings: Settings) -> dict[str, Any]:
    return {
        "kind": "cone",
        "source_to_origin_mm": _length(settings, "SrcToObject"),
        "source_to_detector_mm": _length(settings, "SrcToDetector"),
        "detector_pitch_mm": _length(settings, "DetectorPixelSizeX"),
        "row_pitch_mm": _row_pitch(settings),
        "detector_offset_mm": _length(settings, "DetectorOffsetX", 0),
        "row_offset_mm": 0.0 - _length(settings, "DetectorOffsetY", 0),
        **_axis(settings, settings),
    }


def _axis(centred: Settings, scan: Settings) -> dict[str, float]:
    origin, detector = _length(scan, "SrcToObject"), _length(scan, "SrcToDetector")
    # Older files give the axis on the detector, at its first and last rows.
    top, bottom = _length(centred, "CentreOfRotationTop", 0), _length(centred, "CentreOfRotationBottom", 0)
    height = _row_pitch(scan) * scan.number("DetectorPixelsY")
    on_detector = (top + bottom) / 2 * origin / detector if detector else 0
    return {
        "axis_offset_mm": _length(centred, "ObjectOffsetX", 0) or on_detector,
        "tilt_deg": centred.number("ObjectRoll", 0) or math.degrees(math.atan2(bottom - top, height)),
    }


def _angles(settings: Settings, views: int) -> tuple[Item, list[Path]]:
    """The stage turns the object, where our angles turn the source, so they are the stage's negated."""
    folder, name = settings.path.parent, settings.name("Name").lower()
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
    path, inner = settings.path, settings.name("InputFolderName").replace("\\", "/").strip("/").split("/")[-1]
    separator = settings.text("InputSeparator") or "_"
    series = (
        numbered_images(folder, name + separator)
        for folder in (path.parent / inner, path.parent)
        for name in (settings.name("Name", folder), path.stem)
    )
    files = next(filter(None, series), {})
    first = 0 if 0 in files else 1
    shape = (int(settings.number("DetectorPixelsY")), int(settings.number("DetectorPixelsX")))
    if missing := [number for number in range(first, first + views) if number not in files]:
        message = (
            f"{path} describes {views} projections, {settings.text('Name')}{separator}0001.tif and so on, "
            f"but numbers {spans_text(missing)} are not in {path.parent / inner}"
        )
        return refusing("data", str(path), message)
    contents.files += files.values()
    data = stacked("data", str(path), [files[number] for number in range(first, first + views)])
    if data.shape[-2:] != shape:
        raise InputError(
            f"{path} describes frames of shape {shape}, but {files[first].name} is {data.shape[-2:]}"
        )
    return replace(data, labels=FRAME_AXES[-len(data.shape) :])
