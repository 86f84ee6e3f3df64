"""Scanner geometries and the image grid, in the orientation of ASTRA's `fanflat`.

At angle t the detector runs along (cos t, sin t), and the central ray along (-sin t, cos t).
Row 0 of an image is the top (+y); columns run to +x.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ..errors import InputError
from ..support.arguments import (
    MAX_DETECTORS,
    MAX_IMAGE_SIDE,
    MAX_VIEWS,
    finite_number,
    positive_number,
    whole_number,
)
from ..support.arrays import real_array, to_numpy


class _Beam:
    """What all geometries share. They are immutable, and compare and hash by value."""

    kind: ClassVar[str]
    detector_pitch_mm: float
    detectors: int
    angles_deg: np.ndarray
    detector_offset_mm: float

    def __post_init__(self) -> None:
        self._set("detector_pitch_mm", positive_number(self.detector_pitch_mm, "detector_pitch_mm"))
        self._set("detectors", whole_number(self.detectors, "detectors", 2, MAX_DETECTORS))
        self._set("detector_offset_mm", finite_number(self.detector_offset_mm, "detector_offset_mm"))
        self._set("angles_deg", _checked_angles(self.angles_deg))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _require_axis_in_view(self) -> None:
        distances = self._ray_distances_mm(self._edges_mm() + self.detector_offset_mm)
        if distances[0] >= 0 or distances[1] <= 0:
            raise InputError(
                f"the offset puts the rotation axis outside the detector, which is "
                f"{self.detectors * self.detector_pitch_mm:g} mm wide (detector_offset_mm is "
                f"{self.detector_offset_mm:g}); offsets are in mm, not in elements"
            )

    @property
    def views(self) -> int:
        return len(self.angles_deg)

    @property
    def field_of_view_mm(self) -> float:
        """The diameter of the circle that the detector covers when it is centred."""
        return self.detectors * self.detector_pitch_mm

    def _edges_mm(self) -> np.ndarray:
        return np.array([-0.5, 0.5]) * self.detectors * self.detector_pitch_mm

    def _elements_mm(self) -> np.ndarray:
        """Each element's position along the detector, from the foot of the central ray."""
        steps = np.arange(self.detectors) - (self.detectors - 1) / 2
        return steps * self.detector_pitch_mm + self.detector_offset_mm

    def _fan_angles(self, positions_mm: np.ndarray) -> np.ndarray:
        """The angle in radians from the central ray to the rays that meet these positions."""
        return np.zeros_like(positions_mm)

    def _ray_distances_mm(self, positions_mm: np.ndarray) -> np.ndarray:
        """The signed distance from the rotation axis to the rays that meet these positions."""
        return positions_mm

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return (self.kind, *(v.tobytes() if isinstance(v, np.ndarray) else v for v in values))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Beam) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False)
class _Fan(_Beam):
    source_to_origin_mm: float
    source_to_detector_mm: float
    detector_pitch_mm: float
    detectors: int
    angles_deg: np.ndarray
    detector_offset_mm: float = 0.0
    axis_offset_mm: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("source_to_origin_mm", "source_to_detector_mm"):
            self._set(name, positive_number(getattr(self, name), name))
        self._set("axis_offset_mm", finite_number(self.axis_offset_mm, "axis_offset_mm"))
        if self.source_to_detector_mm < self.source_to_origin_mm:
            raise InputError(
                f"source_to_detector_mm ({self.source_to_detector_mm:g}) is less than source_to_origin_mm "
                f"({self.source_to_origin_mm:g}): are the two distances swapped, or is the first "
                f"measured from the origin? Both are measured from the source"
            )
        widest = np.degrees(np.abs(self._fan_angles(self._edges_mm() + self.detector_offset_mm)).max())
        if widest >= 60:
            raise InputError(
                f"the fan reaches {widest:.0f} degrees from the central ray, and the limit is 60: "
                f"are detector_pitch_mm, detector_offset_mm and the distances all in mm?"
            )
        self._require_axis_in_view()

    @property
    def field_of_view_mm(self) -> float:
        """The diameter of the circle that the detector covers when it is centred."""
        return 2 * self.source_to_origin_mm * math.sin(self._fan_angles(self._edges_mm())[1])

    def _ray_distances_mm(self, positions_mm: np.ndarray) -> np.ndarray:
        fan = self._fan_angles(positions_mm)
        return self.source_to_origin_mm * np.sin(fan) - self.axis_offset_mm * np.cos(fan)


class FanBeam(_Fan):
    """A fan beam on a flat detector.

    A positive `detector_offset_mm` moves the detector towards higher element numbers, and a positive
    `axis_offset_mm` moves the rotation axis that way, off the central ray.
    """

    kind = "fan"

    def _fan_angles(self, positions_mm: np.ndarray) -> np.ndarray:
        return np.arctan(positions_mm / self.source_to_detector_mm)


class CurvedFanBeam(_Fan):
    """An equiangular fan: the detector is an arc about the source, and pitch and offset run along it."""

    kind = "curved-fan"

    def _fan_angles(self, positions_mm: np.ndarray) -> np.ndarray:
        return positions_mm / self.source_to_detector_mm


@dataclass(frozen=True, eq=False)
class ParallelBeam(_Beam):
    """Parallel rays. A rotation axis at column c has `detector_offset_mm = (centre - c) * pitch`."""

    kind: ClassVar[str] = "parallel"
    detector_pitch_mm: float
    detectors: int
    angles_deg: np.ndarray
    detector_offset_mm: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_axis_in_view()


Geometry: TypeAlias = FanBeam | CurvedFanBeam | ParallelBeam
GEOMETRY_KINDS: dict[str, type[Geometry]] = {
    "fan": FanBeam,
    "curved-fan": CurvedFanBeam,
    "parallel": ParallelBeam,
}


def fan_angles(geometry: Geometry) -> np.ndarray:
    """Each element's angle from the central ray, in radians."""
    return geometry._fan_angles(geometry._elements_mm())


def ray_distances_mm(geometry: Geometry) -> np.ndarray:
    """The signed distance s of each element's ray from the rotation axis.

    At view angle t the ray is the line x cos(a) + y sin(a) = s, with a = t - fan angle.
    """
    return geometry._ray_distances_mm(geometry._elements_mm())


def ray_spacing_mm(geometry: Geometry) -> float:
    """The distance between neighbouring rays at the rotation axis."""
    if isinstance(geometry, ParallelBeam):
        return geometry.detector_pitch_mm
    return geometry.detector_pitch_mm * geometry.source_to_origin_mm / geometry.source_to_detector_mm


def require_geometry(geometry: object) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise InputError(
            f"geometry must be a FanBeam, CurvedFanBeam or ParallelBeam, not {type(geometry).__name__}"
        )
    return geometry


def _checked_angles(values: object) -> np.ndarray:
    angles = to_numpy(real_array(values, "angles_deg"))
    if angles.ndim == 2 and 1 in angles.shape:  # MATLAB has no vectors, only rows and columns
        angles = angles.ravel()
    if angles.ndim != 1 or not 1 <= angles.size <= MAX_VIEWS:
        raise InputError(f"angles_deg must be a list of 1 to {MAX_VIEWS} angles, not shape {angles.shape}")
    if not np.isfinite(angles).all():
        raise InputError("angles_deg contains NaN or infinity")
    angles = np.array(angles, dtype=np.float64)
    angles.flags.writeable = False
    return angles


@dataclass(frozen=True)
class Grid:
    """Square pixels, centred on the rotation axis."""

    rows: int
    columns: int
    pixel_mm: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns


def resolve_grid(geometry: Geometry, size: int | tuple[int, int] | None, pixel_mm: float | None) -> Grid:
    """Fill in the defaults: as many pixels as detectors, across the field of view."""
    size = geometry.detectors if size is None else size
    sides = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
    rows, columns = (whole_number(side, "size", 1, MAX_IMAGE_SIDE) for side in sides)
    if pixel_mm is None:
        pixel_mm = geometry.field_of_view_mm / max(rows, columns)
    grid = Grid(rows, columns, positive_number(pixel_mm, "pixel_mm"))
    width_mm = grid.pixel_mm * max(rows, columns)
    if not isinstance(geometry, ParallelBeam) and width_mm / 2 >= geometry.source_to_origin_mm:
        raise InputError(
            f"the image is {width_mm:g} mm wide, so the source at {geometry.source_to_origin_mm:g} mm "
            f"would pass through it: lower size or pixel_mm"
        )
    return grid
