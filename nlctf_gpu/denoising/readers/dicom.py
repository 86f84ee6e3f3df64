"""DICOM series, of one slice a file or of many. Each series is a channel."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, InputWarning
from ...files.guards import reading, require_stored
from .stack import ImageStack, Plane, even_positions, square_pixel_mm, units_in, upright

_TO_OUR_AXES = np.array([-1.0, -1.0, 1.0])  # DICOM's x and y run to the patient's left and back
_AXIAL = (1, 0, 0, 0, 1, 0)
# Where a file of many frames keeps what a file of one has at its top.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    **dict.fromkeys(("PixelSpacing", "SpacingBetweenSlices", "SliceThickness"), "PixelMeasuresSequence"),
    **dict.fromkeys(("RescaleSlope", "RescaleIntercept", "RescaleType"), "PixelValueTransformationSequence"),
}


class _Frame(NamedTuple):
    file: Path
    number: int  # within its file
    instance: int
    layout: tuple[float, ...]  # rows, columns, their spacings, and the directions of a row and a column
    position: np.ndarray | None
    step_mm: float
    slope: float
    intercept: float
    units: str | None


def is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
    except OSError:
        return False


def dicom_stacks(files: list[Path]) -> list[ImageStack]:
    """In the order of their numbers. Localisers, and files with no image, are passed over."""
    from pydicom import dcmread

    series: dict[tuple[int, str], list[_Frame]] = defaultdict(list)
    for file in files:
        with reading(file):
            header = dcmread(file, stop_before_pixels=True)
            if "Rows" not in header and "Image Storage" in header.file_meta.MediaStorageSOPClassUID.name:
                raise ValueError("it ends before its image")
            if "Rows" in header and "LOCALIZER" not in (header.get("ImageType") or ()):
                key = int(header.get("SeriesNumber") or 0), str(header.get("SeriesInstanceUID", ""))
                series[key] += _frames(file, header)
    if not series:
        raise InputError(f"the DICOM files in {files[0].parent} hold no slices")
    return [_stack(f"series {key[0]} in {series[key][0].file.parent}", series[key]) for key in sorted(series)]


def _frames(file: Path, header: Any) -> list[_Frame]:
    if header.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{file} is a colour picture, and not a slice: move it out of the folder")
    shape = int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns
    require_stored(str(file), shape, np.dtype(np.uint8), file.stat().st_size)
    return [_frame(file, header, number) for number in range(shape[0])]


def _frame(file: Path, header: Any, number: int) -> _Frame:
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]

    def value(keyword: str, default: Any = None) -> Any:
        holders = [*(item for group in groups for item in group.get(_GROUPS[keyword], [])), header]
        return next((each.get(keyword) for each in holders if each.get(keyword) not in (None, "")), default)

    position, kind = (
        value("ImagePositionPatient"),
        value("RescaleType", "HU" * (header.get("Modality") == "CT")),
    )
    layout = (*value("PixelSpacing", (0, 0)), *value("ImageOrientationPatient", _AXIAL))
    return _Frame(
        file,
        number,
        int(header.get("InstanceNumber") or 0),
        (header.Rows, header.Columns, *map(float, layout)),
        None if position is None else np.array(position, float) * _TO_OUR_AXES,
        abs(float(value("SpacingBetweenSlices") or value("SliceThickness", 0))),
        float(value("RescaleSlope", 1)),
        float(value("RescaleIntercept", 0)),
        units_in(kind) or units_in(str(header.get("SeriesDescription", ""))),
    )


def _stack(name: str, frames: list[_Frame]) -> ImageStack:
    first = frames[0]
    for frame in frames:
        if len(frame.layout) != 10 or not np.allclose(frame.layout, first.layout, rtol=1e-3, atol=1e-4):
            raise InputError(f"{frame.file} differs from its series in size, spacing or orientation")
    rows, columns, height_mm, width_mm, *directions = first.layout
    flips, normal = upright(*np.reshape(directions, (2, 3)) * _TO_OUR_AXES)
    frames = sorted(frames, key=lambda frame: (frame.instance, frame.number))
    places = np.array([frame.position for frame in frames if frame.position is not None])
    positions = even_positions(len(frames), first.step_mm)
    if len(places) == len(frames) > 1 and np.ptp(places, axis=0).any():
        order = np.argsort(places @ normal)
        frames, positions = (
            [frames[index] for index in order],
            _heights(name, places[order], normal, width_mm),
        )

    def planes() -> Iterator[Plane]:
        for index, frame in enumerate(frames):
            yield index, 0, _pixels(frame)[flips] * frame.slope + frame.intercept

    files, shape = (
        list(dict.fromkeys(frame.file for frame in frames)),
        (len(frames), 1, int(rows), int(columns)),
    )
    return ImageStack(
        name, files, shape, planes, square_pixel_mm(width_mm, height_mm, name), positions, first.units
    )


def _heights(name: str, places: np.ndarray, normal: np.ndarray, pixel_mm: float) -> np.ndarray:
    heights = places @ normal
    steps = np.diff(heights)
    if not (steps > 0).all():
        raise InputError(
            f"{name} has two slices at {heights[steps.argmin()]:g} mm: give each phase or copy its own folder"
        )
    if np.ptp(places - heights[:, None] * normal, axis=0).max() > pixel_mm > 0:
        message = f"the slices of {name} are sheared, as by a tilted gantry, which a result cannot record"
        warnings.warn(message, InputWarning, stacklevel=2)
    if steps.max() > 1.5 * np.median(steps):
        message = f"{name} has a gap after {heights[steps.argmax()]:g} mm: is a file missing?"
        warnings.warn(message, InputWarning, stacklevel=2)
    return heights


def _pixels(frame: _Frame) -> np.ndarray:
    from pydicom import dcmread
    from pydicom.filereader import read_file_meta_info
    from pydicom.pixels import get_decoder, pixel_array

    with reading(frame.file):
        syntax = read_file_meta_info(frame.file).TransferSyntaxUID
        if not (decoder := get_decoder(syntax)).is_available:
            needs = "; or ".join(line.partition("requires ")[2] for line in decoder.missing_dependencies)
            raise InputError(f"{frame.file} is compressed as {syntax.name}. To read it, install {needs}")
        return pixel_array(dcmread(frame.file) if syntax.is_deflated else frame.file, index=frame.number)
