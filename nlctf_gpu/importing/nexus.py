"""NeXus: a stack of frames that `image_key` sorts into projections, flats and darks."""

import re
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .items import FRAME_AXES, Contents, Item, Source, chosen
from .units import length_mm, seconds, take_length

_ROLES = {"data": 0, "flat": 1, "dark": 2}  # image_key; 3 marks a frame to ignore


def nexus_source(contents: Contents, data: Item | None) -> Source | None:
    counts = {item.lengths for item in contents.items if item.key == "imagekey"}
    if not counts:
        return None
    data = data or _frames(contents, counts)
    contents.files += data.verify()
    by_frame = Contents(contents.path, "", [i for i in contents.items if i.lengths == data.shape[:1]])
    key = by_frame.nearest(data, ("imagekey",))
    if key is None:
        return None
    codes = np.rint(key.read().ravel())
    if control := by_frame.nearest(data, ("imagekeycontrol",)):
        codes[control.read().ravel() < 0] = -1  # frames taken only for alignment
    frames = {role: np.flatnonzero(codes == code) for role, code in _ROLES.items() if code in codes}
    if "data" not in frames:
        raise InputError(f"{key.place} marks no frame as a projection (0)")
    if len(data.shape) == 3 and not any(data.labels):
        data = replace(data, labels=FRAME_AXES)
    arrays = {role: chosen(data, 0, numbers) for role, numbers in frames.items()}
    source = Source(contents, arrays.pop("data"), arrays, layout="NeXus", projections=codes == _ROLES["data"])
    if "flat" in frames:
        source.flat_positions = np.searchsorted(frames["data"], frames["flat"]) - 0.5
    if angles := _angles(by_frame, data):
        source.arrays["angles"] = angles
    mask = contents.nearest(data, ("pixelmask",))
    if mask and mask.shape == data.shape[1:]:
        source.arrays["pixel_mask"] = mask
    _read_exposures(source, frames, len(codes))
    _read_geometry(source)
    return source


def _frames(contents: Contents, counts: set[tuple[int, ...]]) -> Item:
    stacks = [i for i in contents.items if len(i.shape) >= 2 and i.shape[:1] in counts and i.is_numeric]
    stacks = [item for item in stacks if item.key == "data"] or stacks
    if not stacks:
        contents.require_no_dangling_link()
    # One stack is usually linked from several groups of its entry.
    if len({(item.name.partition("/")[0] * ("/" in item.name), item.shape) for item in stacks}) != 1:
        raise InputError(
            f"{contents.path}: say which array holds the frames with --dataset NAME. It has: "
            f"{contents.listing()}"
        )
    return max(stacks, key=lambda item: "/detector/" in item.name)


def _angles(by_frame: Contents, data: Item) -> Item | None:
    """NXtomo's rotation_angle; without it, the one motor that turns during the scan."""
    if standard := by_frame.nearest(data, ("rotationangle",)):
        return standard
    turning = {}
    for item in by_frame.items:
        rotary = re.search(r"rot|theta|angle|omega", item.key) or re.match(r"deg|rad", item.units.lower())
        if rotary and item.is_numeric and np.ptp(values := item.read()) > 1:
            turning[values.tobytes()] = item
    return next(iter(turning.values())) if len(turning) == 1 else None


def _read_exposures(source: Source, frames: dict[str, np.ndarray], count: int) -> None:
    item = source.contents.nearest(source.data, ("counttime", "exposuretime"))
    if item and item.is_numeric and item.lengths in ((), (count,)):
        times = np.broadcast_to(seconds(item), count)
        by_role = {role: times[numbers] for role, numbers in frames.items()}
        known = {role: each for role, each in by_role.items() if (np.isfinite(each) & (each > 0)).all()}
        source.seconds = known if "data" in known else {}


def _groups(contents: Contents, usual_name: str) -> list[str]:
    """The groups of a NeXus class, whatever they are called."""
    marks = (item for item in contents.items if item.key == "nxclass" and not item.lengths)
    of_class = [f"/{mark.name}".rpartition("/")[0] for mark in marks if mark.scalar() == f"NX{usual_name}"]
    return [f"/{usual_name}", *of_class]


def _read_geometry(source: Source) -> None:
    contents, geometry = source.contents, source.geometry
    tube, detector, sample = (_groups(contents, name) for name in ("source", "detector", "sample"))
    distances = [contents.nearest(source.data, ("distance",), groups) for groups in (tube, detector)]
    before, behind = (abs(length_mm(source, item, "mm") or 0) for item in distances)
    # At a synchrotron the source is so far away that the rays are parallel.
    if before and behind > 0.02 * before:
        geometry.update(source_to_origin_mm=before, source_to_detector_mm=before + behind)
        if bare := [item.place for item in distances if item and not item.units]:
            source.doubts["source_to_origin_mm"] = (
                f"{bare[0]} has no units, so mm are assumed. If that is wrong, give --source-to-origin-mm "
                f"and --source-to-detector-mm"
            )
    magnification = (before + behind) / before if "source_to_origin_mm" in geometry else 1
    for name, key in (("detector_pitch_mm", "xpixelsize"), ("row_pitch_mm", "ypixelsize")):
        # Behind a lens, the detector's own pixel says nothing of the scale.
        if at_sample := length_mm(source, contents.nearest(source.data, (key,), sample), ""):
            geometry[name] = at_sample * magnification
        take_length(source, name, (key,), unit="")
