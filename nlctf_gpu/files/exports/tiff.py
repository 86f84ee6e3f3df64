"""TIFF: one ImageJ hyperstack, or a folder with a 16-bit file for each slice."""

import json
from pathlib import Path
from typing import Any

from ..images import slice_spacing_mm
from .contents import FLOAT, Contents, Placement
from .series import SixteenBits, series_names, slice_number

_IMAGEJ_STRAIGHT_LINE = 0  # its calibration function c0 + c1 * stored


def write_hyperstack(contents: Contents, path: Path) -> None:
    """Row 0 is at the top, as in our pictures. The scale is the TIFF resolution in pixels a `unit`."""
    import tifffile

    facts, slices = contents.facts, contents.values.shape[0]
    metadata: dict[str, Any] = {"axes": "ZCYX", "unit": "mm", "mode": "grayscale"}
    metadata["Labels"] = contents.labels * slices
    if contents.is_scan:
        resolution, metadata["yunit"] = (1 / facts["detector_pitch_mm"], 1), "view"
    else:
        resolution = (1 / facts["pixel_mm"],) * 2
        if "centre_mm" in facts:  # ImageJ's origin is a place in pixels, and its y runs down
            (rows, columns), (x, y) = contents.values.shape[2:], facts["centre_mm"] / facts["pixel_mm"]
            metadata |= {"xorigin": float((columns - 1) / 2 - x), "yorigin": float((rows - 1) / 2 + y)}
        if slices > 1:
            contents.warn(
                "a .tif has +y at the top of each slice, so a 3-D view of it is the mirror image of the "
                "object: .ome.tif and a folder of TIFFs are right-handed"
            )
    if spacing_mm := facts.get("row_pitch_mm") or contents.spacing_mm():
        metadata["spacing"] = spacing_mm
    tifffile.imwrite(
        path,
        contents.values.images(),
        shape=contents.values.shape,
        dtype=FLOAT,
        imagej=True,
        resolution=resolution,
        metadata=metadata,
    )


def write_tiff_slices(contents: Contents, path: Path) -> None:
    """Programs open all the files of a folder as one volume, so several channels get a folder each."""
    series, placement = contents.series(), contents.placement(even=False)
    if len(placement.heights_mm) > 1 and slice_spacing_mm(placement.heights_mm) is None:
        contents.warn("the slices are unevenly spaced, which a TIFF cannot say: scale.json has each z")
    for name, channel in zip(series_names(series), series, strict=True):
        folder = path / name if len(series) > 1 else path
        folder.mkdir(exist_ok=True)
        _write_channel(channel, placement, folder)


def _write_channel(channel: Contents, placement: Placement, folder: Path) -> None:
    import tifffile

    stored, slices = SixteenBits(channel.values.right_handed()), channel.values.shape[0]
    pixel_mm, _, step_mm = placement.voxel_mm
    metadata = {"unit": "mm", "spacing": step_mm, "cf": _IMAGEJ_STRAIGHT_LINE}
    metadata |= {"c0": stored.intercept, "c1": stored.slope}
    if (unit := channel.units[0]).isascii() and unit.isprintable():
        metadata["vunit"] = unit
    for index in range(slices):
        file = folder / f"slice_{slice_number(index, slices)}.tif"
        tifffile.imwrite(
            file, stored.image(index), imagej=True, resolution=(1 / pixel_mm,) * 2, metadata=dict(metadata)
        )
    scale = {
        "name": channel.names[0],
        "units": unit,
        "value": "stored * slope + intercept",
        "slope": stored.slope,
        "intercept": stored.intercept,
        "axes": "x rises with the column, y with the row, and z with the file's number",
        "voxel_mm": placement.voxel_mm,
        "origin_mm": placement.origin_mm,
        "slice_positions_mm": placement.heights_mm.tolist(),
    }
    (folder / "scale.json").write_text(json.dumps(scale, indent=2) + "\n")
