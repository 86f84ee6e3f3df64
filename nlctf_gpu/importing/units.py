"""Lengths and times that a file gives in units of its own."""

from collections.abc import Sequence

import numpy as np

from .items import Item, Source

_MM = {"mm": 1, "cm": 10, "m": 1000, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "micron": 1e-3, "nm": 1e-6}
_PREFIXES = {"millim": "mm", "centim": "cm", "microm": "um", "micron": "um", "nanom": "nm", "met": "m"}
_SECONDS = {"ms": 1e-3, "millis": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "micros": 1e-6, "ns": 1e-9}
_STEADY = 1e-3  # how much a motor's readings may wander, in parts of their value


def take_length(
    source: Source, name: str, keys: Sequence[str], groups: Sequence[str] = ("",), unit: str = "mm"
) -> None:
    """Set one of the geometry's lengths, unless it is set. With no `unit`, the file must state one."""
    item = source.contents.nearest(source.data, keys, groups)
    if name not in source.geometry and (length := length_mm(source, item, unit)) is not None:
        source.geometry[name] = length


def length_mm(source: Source, item: Item | None, default_unit: str) -> float | None:
    """One number, or the same one for each frame."""
    if item is None or not item.is_numeric or len(item.lengths) > 1 or 0 in item.shape:
        return None
    stated = source.contents.nearest(item, ("distanceunit",))
    unit = "mm" if item.key.endswith("mm") else item.units or (stated.scalar() if stated else default_unit)
    unit = str(unit).lower()
    unit = next((short for prefix, short in _PREFIXES.items() if unit.startswith(prefix)), unit)
    if unit not in _MM:
        return None
    values = item.read().ravel().astype(np.float64)
    if source.projections is not None and len(values) == len(source.projections):
        values = values[source.projections]
    if np.ptp(values) > _STEADY * np.abs(values).max():
        source.doubts[item.place] = (
            f"{item.place} changes from {values.min():g} to {values.max():g} {unit} during the scan, but a "
            f"geometry has one value: the median is taken"
        )
    length = float(np.median(values))
    return length if unit == "mm" else float(f"{length * _MM[unit]:.15g}")  # 0.65 um is 0.00065 mm


def seconds(item: Item) -> np.ndarray:
    factor = next((value for unit, value in _SECONDS.items() if item.units.lower().startswith(unit)), 1.0)
    return item.read().ravel().astype(np.float64) * factor
