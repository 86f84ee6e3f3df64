"""A reconstructed volume, with the record of how it was made."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.arguments import one_of, positive_number
from ..support.arrays import Array, all_usable_as_float32, real_array
from .display import Pictured, channels_text, grid_text, summary
from .geometry import ON_THE_AXIS, Geometry, checked_centre
from .scan import checked_bins, checked_positions, checked_spectrum

UNITS = ("1/cm", "HU")
CHECK_ARRAYS = ("spread", "half_difference")  # what `check=True` adds to a result, or to maps


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Pictured):
    """Attenuation in 1/cm as (channel, row, column), or with a leading slice axis.

    `parameters` holds the keyword arguments of `reconstruct`, resolved, with `options` as a dict.
    `estimates` holds what the method derived from the scan, such as its noise. `history` maps a name
    to one value an iteration; for a stack it is (slice, iteration), and a slice that stopped early
    repeats its last value. `timings` are in seconds. `slice_positions_mm` is the z of each slice, if known.
    `centre_mm` is the (x, y) of the images' middle.
    `units` is "1/cm", unless `monoenergetic` was asked for "HU".

    With `check=True`, `half_difference` is half of the difference between the images from two halves of the
    views: one draw of the noise. `spread` is each voxel's standard error, pooled from it. Both have the shape
    and the units of the volume.
    """

    volume: Array
    pixel_mm: float
    _: KW_ONLY
    geometry: Geometry | None = None
    method: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    estimates: dict[str, Any] = field(default_factory=dict)
    device: str = ""
    versions: dict[str, str] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    history: dict[str, np.ndarray] = field(default_factory=dict)
    bins_kev: np.ndarray | None = None
    spectrum: np.ndarray | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    slice_positions_mm: np.ndarray | None = None
    units: str = "1/cm"
    spread: Array | None = None
    half_difference: Array | None = None
    centre_mm: tuple[float, float] = ON_THE_AXIS

    def __post_init__(self) -> None:
        one_of(self.units, UNITS, "unit")
        volume = real_array(self.volume, "volume")
        if volume.ndim not in (3, 4) or 0 in volume.shape:
            raise InputError(
                f"the volume has shape {volume.shape}, but must be (channel, row, column) or "
                f"(slice, channel, row, column)"
            )
        object.__setattr__(self, "volume", volume)
        object.__setattr__(self, "pixel_mm", positive_number(self.pixel_mm, "pixel_mm"))
        object.__setattr__(self, "centre_mm", checked_centre(self.centre_mm))
        object.__setattr__(self, "bins_kev", checked_bins(self.bins_kev, volume.shape[-3]))
        object.__setattr__(self, "spectrum", checked_spectrum(self.spectrum))
        positions = checked_positions(self.slice_positions_mm, volume.shape)
        object.__setattr__(self, "slice_positions_mm", positions)
        for name in CHECK_ARRAYS:
            object.__setattr__(self, name, checked_beside(getattr(self, name), name, volume.shape))

    def __repr__(self) -> str:
        return summary(
            self,
            channels_text(self.volume.shape[-3], self.bins_kev),
            grid_text(self.volume.shape, self.pixel_mm),
            f"in {self.units}",
            self.method and f"by {self.method}",
            "" if self.spread is None else "with spread",
        )


def checked_beside(values: object, name: str, shape: tuple[int, ...]) -> Array | None:
    """An optional array with a value for each voxel of the images."""
    if values is None:
        return None
    array = real_array(values, name)
    if array.shape != shape or not all_usable_as_float32(array):
        raise InputError(f"{name} must be None, or finite and in the shape of the images, {shape}")
    return array


def check_arrays(holder: object) -> dict[str, Array]:
    """Those of `CHECK_ARRAYS` that a result or maps have."""
    return {name: array for name in CHECK_ARRAYS if (array := getattr(holder, name)) is not None}


def with_arrays(result: Reconstruction, change: Callable[[Array], Array], **others: Any) -> Reconstruction:
    """With the same change made to the volume and to the arrays of its shape."""
    arrays = {"volume": result.volume} | check_arrays(result)
    return replace(result, **{name: change(array) for name, array in arrays.items()}, **others)


def record_of_stack(results: Sequence[Reconstruction], volume: Array, **checks: Array) -> Reconstruction:
    """The record of a stack from those of its slices or slabs. Of their volumes only the shape is used."""
    first = results[0]
    counts = [result.parameters["iterations"] for result in results]
    depths = [len(result.volume) if result.volume.ndim == 4 else 1 for result in results]
    positions = [result.slice_positions_mm for result in results if result.slice_positions_mm is not None]
    history = {
        name: np.stack(
            [
                np.pad(result.history[name], (0, max(counts) - count), "edge")
                for result, count in zip(results, counts, strict=True)
            ]
        ).repeat(depths, axis=0)
        for name in first.history
        if all(name in result.history for result in results)  # two releases may have shared the work
    }
    stages = dict.fromkeys(stage for result in results for stage in result.timings)
    arrays: dict[str, Array] = dict.fromkeys(CHECK_ARRAYS) | checks
    return replace(
        first,
        volume=volume,
        **arrays,
        device="; ".join(dict.fromkeys(result.device for result in results)),
        parameters=first.parameters | {"iterations": counts[0] if len(set(counts)) == 1 else None},
        estimates=_estimates_of_stack([result.estimates for result in results]),
        timings={stage: sum(result.timings.get(stage, 0.0) for result in results) for stage in stages},
        history=history,
        slice_positions_mm=np.concatenate(positions) if len(positions) == len(results) else None,
    )


# How the slices' figures add up. Any other is that of the first slice that has it.
_OVER_SLICES: dict[str, Callable[[list[Any]], Any]] = {
    "misfit": max,
    "unexplained": max,
    "spectral_misfit": max,
    "settled": all,
    "outliers": sum,
    "starved_rays": sum,
    "stray_elements": sum,
    "air_levels": lambda ranges: [min(map(min, ranges)), max(map(max, ranges))],
    "corrections": lambda records: _estimates_of_stack(records),
}


def _estimates_of_stack(records: list[dict[str, Any]]) -> dict[str, Any]:
    names = dict.fromkeys(name for record in records for name in record)
    return {
        name: _OVER_SLICES.get(name, itemgetter(0))([record[name] for record in records if name in record])
        for name in names
    }
