"""Whether a plan fits a device and a disk, and if not, what would. Nothing here needs the sinogram."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..datatypes.geometry import binned, has_rows
from ..devices.base import Device
from ..errors import InputError
from ..support.arguments import MAX_SLICE_VALUES
from ..support.wording import size_text
from .plan import NOTABLE_WORK, Plan
from .slabs import Slab

_ADVISED_SHARE = 0.9  # of what is free, which will have changed a little by the next run
_BINNINGS = (2, 3, 4, 6, 8, 16)
_FEWEST_PIXELS = 16  # a side, in an image that is worth advising


@dataclass(frozen=True)
class Room:
    """What is free on a device, and on the disk for `output` and its work folder."""

    device_name: str
    memory_bytes: float
    disk_bytes: float = math.inf
    output: str = ""

    @classmethod
    def on(cls, device: Device, disk_bytes: float = math.inf, output: str = "") -> "Room":
        with device.active():
            return cls(device.name, device.free_bytes(), disk_bytes, output)

    def require(self, plan: Plan, slab: Slab | None) -> None:
        """Refuse a slab, or a slice, that is too large for the method or for this room."""
        if plan.channels > (most := plan.settings.method_type.most_channels):
            raise InputError(
                f"{plan.settings.method} takes at most {most} channels, and the scan has {plan.channels}: "
                f"use nlctf or fbp, or sum the channels into wider bins at import"
            )
        if shortage := self._shortage(plan, slab):
            tighter = Room("", _ADVISED_SHARE * self.memory_bytes, _ADVISED_SHARE * self.disk_bytes)
            advice = ", or ".join(tighter._remedies(plan)) or (
                "lower size (--size) and also bin the scan or use fewer channels, as no one setting is enough"
            )
            raise InputError(f"{shortage}: {advice}")

    def _shortage(self, plan: Plan, slab: Slab | None) -> str:
        shape = plan.grid.shape[-2:] if slab is None else slab.grid.shape
        image = f"{plan.channels} channels of {' x '.join(map(str, shape))} pixels"
        if plan.channels * max(plan.values(slab)) > MAX_SLICE_VALUES:
            return f"{image} exceed the limit of {MAX_SLICE_VALUES} values"
        if (needed := plan.working_bytes(slab)) > self.memory_bytes:
            return (
                f"{plan.settings.method} on {image} needs about {size_text(needed)} of memory, and "
                f"{self.device_name} has {size_text(self.memory_bytes)} free"
            )
        # The saved slices and the result exist side by side for a moment.
        if (needed := 2 * plan.result_bytes) > self.disk_bytes:
            return (
                f"cannot write {self.output}: it needs {size_text(needed)}, and the disk has "
                f"{size_text(self.disk_bytes)} free"
            )
        return ""

    def _fitting(self, plan: Plan, binning: int = 1, **changes: Any) -> Plan | None:
        """The plan that a run would make after these changes, if it fits."""
        try:
            geometry = plan.geometry if binning == 1 else binned(plan.geometry, binning, binning)
            rows = plan.rows and max(plan.rows // binning, 1)
            settings = replace(plan.settings, **changes)
            # Choosing a thickness takes time, which is wasted where even the thinnest slabs are too large.
            for each in (replace(settings, slab_slices=1), settings):
                other = Plan(geometry, rows, plan.channels, each, plan.memory_bytes)
                if any(self._shortage(other, slab) for slab in other.sampled_slabs()):
                    return None
        except InputError:
            return None
        return other

    def _remedies(self, plan: Plan) -> list[str]:
        """Each is enough by itself."""
        grid, remedies = plan.grid, []
        side = max(grid.rows, grid.columns)

        def sides(longer: int) -> tuple[int, int]:
            return max(grid.rows * longer // side, 1), max(grid.columns * longer // side, 1)

        def add(remedy: str, other: Plan) -> None:
            factor = other.work_factor()
            remedies.append(
                remedy + f" (in slabs that do {factor:.0f} times the work)" * (factor > NOTABLE_WORK)
            )

        if found := _largest(lambda n: self._fitting(plan, slab_slices=n), plan.thickness):
            add(f"set slab_slices (--slab-slices) to {found[0]}", found[1])
        if found := _largest(lambda n: self._fitting(plan, size=sides(n)), side, _FEWEST_PIXELS):
            size = found[0] if grid.rows == grid.columns else "x".join(map(str, sides(found[0])))
            add(f"lower size (--size) to {size}", found[1])
        if has_rows(plan.geometry) and (
            found := _largest(lambda n: self._fitting(plan, slices=n), grid.depth)
        ):
            add(f"lower slices (--slices) to {found[0]}", found[1])
        for binning in _BINNINGS:
            if plan.geometry.detectors // binning >= _FEWEST_PIXELS and (
                other := self._fitting(plan, binning)
            ):
                add(f"import the scan with {binning} times the binning (--binning)", other)
                break
        return remedies


def _largest(fitting: Callable[[int], Plan | None], refused: int, least: int = 1) -> tuple[int, Plan] | None:
    """A value below `refused` that fits, within a tenth of one that does not, and its plan."""
    value, plan = refused, None
    while plan is None:
        if value <= least:
            return None
        refused, value = value, max(value // 2, least)
        plan = fitting(value)
    while refused - value > max(value // 10, 1):
        middle = (value + refused) // 2
        if larger := fitting(middle):
            value, plan = middle, larger
        else:
            refused = middle
    return value, plan
