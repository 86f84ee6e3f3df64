"""Zeiss Xradia: .txrm and .xrm, which are OLE containers with one stream for each frame and setting."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files.guards import array_bytes, reading
from ...support.arguments import MAX_VIEWS, positive_number, whole_number
from ..items import FRAME_AXES, Contents, Index, Item, Source, in_memory
from .settings import as_items

OLE_MARK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_TOMOGRAPHY, _CONE = 0, 1  # AcquisitionMode and XrayGeometry


class _Container:
    def __init__(self, path: Path, handles: ExitStack) -> None:
        import olefile

        self.path = path
        with reading(path):
            self._ole = handles.enter_context(olefile.OleFileIO(path, raise_defects=olefile.DEFECT_INCORRECT))

    def __contains__(self, name: str) -> bool:
        return bool(self._ole.exists(name))

    def values(self, name: str, dtype: str = "<f4", count: int = 1) -> np.ndarray:
        """The first values of a stream."""
        if name not in self:
            raise InputError(f"{self.path} lacks {name}: it is incomplete, or not a Zeiss scan")
        with reading(self.path):
            return np.frombuffer(self._ole.openstream(name).read(), dtype, count)

    def whole(self, name: str, default: int | None = None) -> int:
        return default if default is not None and name not in self else int(self.values(name, "<i4")[0])

    def by_frame(self, names: tuple[str, ...], count: int) -> np.ndarray | None:
        """A value for each frame, from the first of these streams that has one, or one for all."""
        for name in filter(self.__contains__, names):
            stored = min(count, self._ole.get_size(name) // 4)
            if stored in (1, count) and np.isfinite(values := self.values(name, count=stored)).all():
                return np.broadcast_to(values.astype(np.float64), count)
        return None

    def frames(self, name: str, streams: list[str], type_stream: str) -> Item:
        shape = (self.whole("ImageInfo/ImageHeight"), self.whole("ImageInfo/ImageWidth"))
        if (code := self.whole(type_stream, 10)) not in _TYPES:
            raise InputError(f"{self.path}: {type_stream} is {code}, a type of value that is not known")
        dtype = np.dtype(_TYPES[code])
        if min(shape) < 1 or len(streams) * array_bytes(shape, dtype) > self.path.stat().st_size:
            raise InputError(
                f"{self.path} declares {len(streams)} frames of shape {shape}, and is too small for that"
            )

        def fetch(index: Index) -> np.ndarray:
            frames = (self.values(stream, dtype.str, shape[0] * shape[1]) for stream in streams[index[0]])
            return np.stack([frame.reshape(shape)[index[1:]].copy() for frame in frames])

        place = f"{self.path}:{streams[0].partition('/')[0]}" if name == "flat" else str(self.path)
        return Item(name, place, (len(streams), *shape), dtype, fetch, FRAME_AXES, pages=True, packed=True)


def zeiss_contents(path: Path, handles: ExitStack) -> Contents:
    file = _Container(path, handles)
    if path.suffix.lower() == ".txm":
        raise InputError(f"{path} is a reconstruction, not a scan: import the .txrm file")
    planned = whole_number(file.whole("ImageInfo/NoOfImages"), f"{path}: NoOfImages", 1, MAX_VIEWS)
    views = min(planned, max(file.whole("ImageInfo/ImagesTaken", 0), 0) or planned)
    streams = [f"ImageData{view // 100 + 1}/Image{view + 1}" for view in range(views)]
    data = file.frames("data", streams, "ImageInfo/DataType")
    contents = Contents(str(path), "Zeiss", [data], [path])
    if views == 1 or file.whole("ImageInfo/AcquisitionMode", _TOMOGRAPHY) != _TOMOGRAPHY:
        return contents  # such as a reference that was saved on its own
    # The stage turns the object, where our angles turn the source.
    angles = in_memory("angles_deg", f"{path}:Angles", 0.0 - file.values("ImageInfo/Angles", count=views))
    source = contents.scanner = Source(contents, data, {"angles": angles}, _geometry(file))
    source.offset_may_be_negated = True
    if views < planned:
        source.doubts["views"] = f"{path} holds {views} of the {planned} views that were planned"
    _read_references(file, source)
    shifts = [file.by_frame((f"Alignment/{axis}-Shifts",), views) for axis in "XY"]
    if shifts[0] is not None and shifts[1] is not None:
        source.shifts = np.stack([shifts[0], shifts[1]], axis=1)
    contents.items += [*source.arrays.values(), *as_items(source.geometry, path)]
    return contents


def _geometry(file: _Container) -> dict[str, Any]:
    """PixelSize is in micrometres at the axis, with the lens and the binning allowed for."""
    pitch = positive_number(file.values("ImageInfo/PixelSize")[0], f"{file.path}: PixelSize") / 1000
    geometry: dict[str, Any] = {"kind": "parallel"}
    if file.whole("ImageInfo/XrayGeometry", _CONE) == _CONE:
        before, behind = (abs(float(file.values(f"ImageInfo/{end}toRADistance")[0])) for end in "SD")
        pitch *= 1 + behind / positive_number(before, f"{file.path}: StoRADistance")
        geometry = {"kind": "cone", "source_to_origin_mm": before, "source_to_detector_mm": before + behind}
    centres = (file.by_frame((f"{group}/CenterShift",), 1) for group in ("AutoRecon", "ReconSettings"))
    offset = (
        0.0 - next((float(centre[0]) for centre in centres if centre is not None and centre[0]), 0) * pitch
    )
    return geometry | {"detector_pitch_mm": pitch, "detector_offset_mm": offset}


def _read_references(file: _Container, source: Source) -> None:
    views, group = source.data.shape[0], "MultiReferenceData"
    count = file.whole(f"{group}/TotalRefImages", 0) if f"{group}/Image1" in file else 0
    streams = [f"{group}/Image{number + 1}" for number in range(min(count, views))]
    if not streams:
        group = "ReferenceData"
        streams = [f"{group}/Image"] * (f"{group}/Image" in file)
    exposures = {"data": file.by_frame(("ImageInfo/ExpTimes",), views)}
    if streams:
        source.arrays["flat"] = file.frames("flat", streams, f"{group}/DataType")
        source.flat_positions = np.linspace(0, views - 1, len(streams))
        exposures["flat"] = file.by_frame((f"{group}/ImageInfo/ExpTimes", f"{group}/ExpTime"), len(streams))
    source.seconds = {role: each for role, each in exposures.items() if each is not None and each.min() > 0}
