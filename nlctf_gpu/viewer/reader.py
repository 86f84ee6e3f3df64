"""Our files as napari's image layers: one for each channel or material, or of many channels one in all."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.colors import to_hex

from ..analysis.decomposition import material_colours
from ..analysis.figures import automatic_window
from ..datatypes.geometry import has_rows, row_heights_mm
from ..errors import InputError
from ..files import PathLike
from ..files.calibrations import is_calibration
from ..files.description import is_our_file
from ..files.images import Images, images_of, slice_spacing_mm
from ..files.maps import MapsReader
from ..files.parts import StoredArray
from ..files.readers import open_any
from ..files.scans import ScanReader
from ..files.text import printable
from ..support.wording import channel_labels, listed_channels
from .lazy import LazyArray

Layer: TypeAlias = tuple[LazyArray, dict[str, Any], str]

_MOST_LAYERS = 12


class _Axis(NamedTuple):
    stored: int
    label: str
    step: float = 1.0
    first: float = 0.0
    unit: str = "pixel"


def get_reader(path: PathLike | Sequence[PathLike]) -> Callable[[Any], list[Layer]] | None:
    """None leaves another program's file to another plugin."""
    with suppress(InputError):
        if all(is_our_file(Path(name)) and not is_calibration(name) for name in _paths(path)):
            return read_layers
    return None


def read_layers(path: PathLike | Sequence[PathLike]) -> list[Layer]:
    return [layer for name in _paths(path) for layer in _layers_of(Path(name))]


def _paths(path: PathLike | Sequence[PathLike]) -> list[Any]:
    return list(path) if isinstance(path, list | tuple) else [path]


def _layers_of(path: Path) -> list[Layer]:
    owner = ExitStack()
    reader = owner.enter_context(open_any(path))
    if isinstance(reader, ScanReader):
        names, axes = channel_labels(reader.bins_kev, reader.channels), _scan_axes(reader)
        units = ["line integral"] * reader.channels
    else:
        images = images_of(reader)
        names, units, axes = images.names, images.units, _image_axes(images)
    values = reader.values
    styles: list[dict[str, Any]] = [{"visible": name == names[-1]} for name in names]  # napari selects it
    if isinstance(reader, MapsReader):
        styles = [{"colormap": to_hex(colour), "blending": "additive"} for colour in material_colours(names)]
    elif len(names) > _MOST_LAYERS:
        # The slice axis stays, or a view in 3-D would take the channels for depth.
        axes = [_Axis(1, "channel", first=1), *axes]
        names, styles = [f"{len(names)} channels"], [{}]
    if values.shape[0] == 1 and len(axes) == 3:
        axes = [axis for axis in axes if axis.stored != 0]
    order, labels, steps, firsts, lengths = zip(*axes, strict=True)
    grid = {"axis_labels": labels, "scale": steps, "translate": firsts, "units": lengths, "rgb": False}
    shown = [(values, "", styles)]
    if not isinstance(reader, ScanReader) and reader.spread is not None:
        # They come first, so that napari selects an image and not its errors.
        shown.insert(0, (reader.spread, "spread of ", [{"visible": False}] * len(names)))
    return [
        (
            LazyArray(array, order, channel, owner),
            grid
            | looks[channel]
            | {
                "name": printable(f"{path.stem}: {prefix}{name} ({units[channel]})"),
                "contrast_limits": _window(
                    array,
                    listed_channels(values.shape[1]) if 1 in order else [channel],
                    "" if prefix else units[channel],
                ),
            },
            "image",
        )
        for array, prefix, looks in shown
        for channel, name in enumerate(names)
    ]


def _image_axes(images: Images) -> list[_Axis]:
    """napari's vertical coordinate runs down the screen, and so against y."""
    pixel_mm, positions = images.pixel_mm, images.slice_positions_mm
    top, left = (-(side - 1) / 2 * pixel_mm for side in images.values.shape[2:])
    depth = _Axis(0, "slice")
    if positions is not None and (spacing_mm := slice_spacing_mm(positions)):
        depth = _Axis(0, "z", spacing_mm, float(positions[0]), "mm")
    x_mm, y_mm = images.centre_mm
    return [depth, _Axis(2, "-y", pixel_mm, top - y_mm, "mm"), _Axis(3, "x", pixel_mm, left + x_mm, "mm")]


def _scan_axes(reader: ScanReader) -> list[_Axis]:
    """A cone's frames, or sinograms with square pixels."""
    geometry, pitch_mm = reader.geometry, reader.geometry.detector_pitch_mm
    first_mm = geometry.detector_offset_mm - (geometry.detectors - 1) / 2 * pitch_mm
    along = _Axis(3, "detector", pitch_mm, first_mm, "mm")
    if has_rows(geometry):
        height = _Axis(0, "row", geometry.row_pitch_mm, float(row_heights_mm(geometry)[0]), "mm")
        return [_Axis(2, "view"), height, along]
    return [_Axis(0, "slice"), _Axis(2, "view", pitch_mm, unit="mm"), along]


def _window(values: StoredArray, channels: list[int], unit: str) -> tuple[float, float]:
    """From a few slices. Left to itself, napari would read more of the file to find one."""
    slices = np.unique(np.linspace(0, values.shape[0] - 1, 5).round().astype(int))
    sample = np.array([values[index, channel] for index in slices for channel in channels])
    return automatic_window(sample, unit)
