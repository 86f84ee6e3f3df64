"""The Open Microscopy Environment's formats: OME-TIFF, and OME-Zarr with a pyramid."""

import math
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...version import __version__
from ..text import printable
from .contents import FLOAT, Contents, Stack, spans

_CLASSIC_TIFF_BYTES = 2**32 - 2**28  # with room for the tags
_CHUNK = (16, 128, 128)  # (z, y, x): 1 MB
_SMALLEST_LEVEL = 64  # voxels along the longest axis, at most


def write_ome_tiff(contents: Contents, path: Path) -> None:
    import tifffile

    values, placement = contents.values.right_handed(), contents.placement()
    slices, channels = values.shape[:2]
    metadata: dict[str, Any] = {"axes": "ZCYX", "Creator": f"nlctf-gpu {__version__}", "Plane": {}}
    metadata["Name"] = printable(contents.title)
    metadata["Channel"] = {"Name": [printable(label) for label in contents.labels]}
    x_mm, y_mm = ([first] * slices * channels for first in placement.origin_mm[:2])
    positions = x_mm, y_mm, placement.heights_mm.repeat(channels).tolist()
    for axis, step_mm, position_mm in zip("XYZ", placement.voxel_mm, positions, strict=True):
        metadata |= {f"PhysicalSize{axis}": step_mm, f"PhysicalSize{axis}Unit": "mm"}
        metadata["Plane"] |= {f"Position{axis}": position_mm, f"Position{axis}Unit": ["mm"] * len(x_mm)}
    tifffile.imwrite(
        path,
        values.images(),
        shape=values.shape,
        dtype=FLOAT,
        ome=True,
        bigtiff=values.size * FLOAT.itemsize > _CLASSIC_TIFF_BYTES,
        photometric="minisblack",
        resolution=(10 / placement.voxel_mm[0],) * 2,
        resolutionunit="centimeter",
        metadata=metadata,
    )


def write_ome_zarr(contents: Contents, folder: Path) -> None:
    """Version 0.4, on Zarr 2, which every OME-Zarr viewer reads. The axes are (c, z, y, x)."""
    try:
        import zarr
    except ImportError:
        raise InputError("OME-Zarr needs Zarr: pip install 'nlctf-gpu[zarr]'") from None

    values, placement = contents.values.right_handed(), contents.placement()
    slices, channels, rows, columns = values.shape
    windows = [values.channel(channel).limits() for channel in range(channels)]
    group: Any = zarr.open_group(folder, mode="a", zarr_format=2)
    datasets: list[dict[str, Any]] = []
    sides, factors = np.array([slices, rows, columns]), np.ones(3, int)
    voxel_mm, origin_mm = np.array(placement.voxel_mm[::-1]), np.array(placement.origin_mm[::-1])
    while True:
        level = group.create_array(
            str(len(datasets)),
            shape=(channels, *sides.tolist()),
            chunks=(1, *np.minimum(sides, _CHUNK).tolist()),
            dtype=FLOAT,
            fill_value=0,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        if datasets:
            _average(group[datasets[-1]["path"]], level, factors)
        else:
            _copy(values, level)
        scale = {"type": "scale", "scale": [1.0, *voxel_mm.tolist()]}
        shift = {"type": "translation", "translation": [0.0, *origin_mm.tolist()]}
        datasets.append({"path": level.basename, "coordinateTransformations": [scale, shift]})
        if sides.max() <= _SMALLEST_LEVEL:
            break
        # An axis that is coarse already waits for the others.
        factors = 1 + (sides > 1) * (voxel_mm <= math.sqrt(2) * voxel_mm[sides > 1].min())
        origin_mm = origin_mm + (factors - 1) / 2 * voxel_mm
        sides, voxel_mm = -(-sides // factors), voxel_mm * factors
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    pyramid = {"version": "0.4", "name": contents.title, "axes": axes, "datasets": datasets, "type": "mean"}
    shown = [
        {
            "label": label,
            "color": "FFFFFF",
            "active": channel == 0,
            "window": {"min": low, "start": low, "max": high, "end": high if high > low else low + 1},
        }
        for channel, (label, (low, high)) in enumerate(zip(contents.labels, windows, strict=True))
    ]
    group.attrs.update({"multiscales": [pyramid], "omero": {"channels": shown}})


def _copy(values: Stack, level: Any) -> None:
    """A chunk at a time: of several, Zarr would go on writing the others after one has failed."""
    for channel, slices, rows in product(*map(spans, level.shape[:3], level.chunks)):
        band = values.read(slices, channel, rows).swapaxes(0, 1)
        for columns in spans(level.shape[3], level.chunks[3]):
            level[channel, slices, rows, columns] = band[..., columns]


def _average(finer: Any, level: Any, factors: np.ndarray) -> None:
    """A chunk at a time, each voxel being the mean of those of `finer` that lie in it."""
    steps = [1, *factors.tolist()]
    for chunk in product(*map(spans, level.shape, level.chunks)):
        block = finer[tuple(slice(s.start * n, s.stop * n) for s, n in zip(chunk, steps, strict=True))]
        for axis in range(block.ndim):
            block = _halved(block, axis) if steps[axis] > 1 else block
        level[chunk] = block


def _halved(block: np.ndarray, axis: int) -> np.ndarray:
    """The last of an odd number has no partner, and stays as it is."""
    block = block.swapaxes(0, axis)
    halved, pairs = block[::2].copy(order="K"), len(block) // 2
    halved[:pairs] += block[1::2]
    halved[:pairs] *= 0.5
    return halved.swapaxes(0, axis)
