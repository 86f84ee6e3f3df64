"""Scanner geometries and the image grid, in the orientation of ASTRA's `fanflat`.

At angle t the detector runs along (cos t, sin t), and the central ray along (-sin t, cos t).
Row 0 of an image is the top (+y); columns run to +x. z rises with slices and detector rows.
"""

import math
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError
from ..support.arguments import (
    MAX_DETECTORS,
    MAX_IMAGE_SIDE,
    MAX_SLICES,
    MAX_VIEWS,
    finite_number,
    positive_number,
    whole_number,
)
from ..support.arrays import real_array, to_numpy

_LEAST_HOLE_DEG = 10.0
_HALF_ACQUISITION = 1.2  # the reach of the detector's long side, over that of a centred one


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


@dataclass(frozen=True, eq=False)
class ConeBeam(_Fan):
    """A cone beam on a flat detector, on a circle or a helix. Seen along the axis it is a `FanBeam`.

    Row r lies at z = `source_z_mm + (r - (rows - 1) / 2) * row_pitch_mm + row_offset_mm`. `source_z_mm` is
    one number, or one for each view. `tilt_deg` turns the detector in its plane about the central ray;
    a positive tilt raises the higher element numbers.
    """

    kind: ClassVar[str] = "cone"
    _: KW_ONLY
    rows: int
    row_pitch_mm: float = None  # type: ignore[assignment]  # that of the elements
    row_offset_mm: float = 0.0
    tilt_deg: float = 0.0
    source_z_mm: float | np.ndarray = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        pitch = self.detector_pitch_mm if self.row_pitch_mm is None else self.row_pitch_mm
        self._set("rows", whole_number(self.rows, "rows", 1, MAX_DETECTORS))
        self._set("row_pitch_mm", positive_number(pitch, "row_pitch_mm"))
        self._set("row_offset_mm", finite_number(self.row_offset_mm, "row_offset_mm"))
        self._set("tilt_deg", finite_number(self.tilt_deg, "tilt_deg"))
        self._set("source_z_mm", _checked_heights(self.source_z_mm, self.views))
        if abs(self.tilt_deg) > 30:
            raise InputError(
                f"tilt_deg is {self.tilt_deg:g}, and the limit is 30: if the axis runs across the frames, "
                f"swap their rows and columns"
            )
        highest_mm = abs(self.row_offset_mm) + self.rows * self.row_pitch_mm / 2
        steepest = math.degrees(math.atan(highest_mm / self.source_to_detector_mm))
        if steepest > 45:
            raise InputError(
                f"the cone reaches {steepest:.0f} degrees from the source's plane, and the limit is 45: "
                f"are row_pitch_mm, row_offset_mm and the distances all in mm?"
            )

    @property
    def is_helical(self) -> bool:
        """Whether the source moves along the axis."""
        return isinstance(self.source_z_mm, np.ndarray)

    def _fan_angles(self, positions_mm: np.ndarray) -> np.ndarray:
        return np.arctan(positions_mm / self.source_to_detector_mm)


Geometry: TypeAlias = FanBeam | CurvedFanBeam | ParallelBeam | ConeBeam
AnyGeometry = TypeVar("AnyGeometry", bound=Geometry)
GEOMETRY_KINDS: dict[str, type[Geometry]] = {
    "fan": FanBeam,
    "curved-fan": CurvedFanBeam,
    "parallel": ParallelBeam,
    "cone": ConeBeam,
}


def element_positions_mm(geometry: Geometry) -> np.ndarray:
    """Each element's position along the detector, from the foot of the central ray."""
    steps = np.arange(geometry.detectors) - (geometry.detectors - 1) / 2
    return steps * geometry.detector_pitch_mm + geometry.detector_offset_mm


def fan_angles(geometry: Geometry) -> np.ndarray:
    """Each element's angle from the central ray, in radians."""
    return geometry._fan_angles(element_positions_mm(geometry))


def ray_distances_mm(geometry: Geometry) -> np.ndarray:
    """The signed distance s of each element's ray from the rotation axis.

    At view angle t the ray is the line x cos(a) + y sin(a) = s, with a = t - fan angle.
    """
    return geometry._ray_distances_mm(element_positions_mm(geometry))


def ray_spacing_mm(geometry: Geometry) -> float:
    """The distance between neighbouring rays at the rotation axis."""
    if isinstance(geometry, ParallelBeam):
        return geometry.detector_pitch_mm
    return geometry.detector_pitch_mm * geometry.source_to_origin_mm / geometry.source_to_detector_mm


def source_heights_mm(geometry: ConeBeam) -> np.ndarray:
    """The source's z in each view."""
    return np.broadcast_to(geometry.source_z_mm, (geometry.views,))


def row_heights_mm(geometry: ConeBeam) -> np.ndarray:
    """Each row's position across the detector, from the foot of the central ray and before any tilt."""
    steps = np.arange(geometry.rows) - (geometry.rows - 1) / 2
    return steps * geometry.row_pitch_mm + geometry.row_offset_mm


def row_spacing_mm(geometry: ConeBeam) -> float:
    """The distance between the rays of neighbouring rows at the rotation axis."""
    return geometry.row_pitch_mm * geometry.source_to_origin_mm / geometry.source_to_detector_mm


def with_views(geometry: AnyGeometry, views: slice | np.ndarray) -> AnyGeometry:
    """The geometry of some of the views."""
    changes: dict[str, Any] = {"angles_deg": geometry.angles_deg[views]}
    if isinstance(geometry, ConeBeam):
        changes["source_z_mm"] = source_heights_mm(geometry)[views]
    return replace(geometry, **changes)


def with_rows(geometry: ConeBeam, rows: slice) -> ConeBeam:
    """The geometry of some of the detector's rows, which stay where they are."""
    heights = row_heights_mm(geometry)[rows]
    if not len(heights) or (rows.step or 1) < 1:
        raise InputError(f"the rows must be a rising range within the detector's {geometry.rows}")
    return replace(
        geometry,
        rows=len(heights),
        row_pitch_mm=geometry.row_pitch_mm * (rows.step or 1),
        row_offset_mm=(heights[0] + heights[-1]) / 2,
    )


def fan_of(geometry: ConeBeam, row: int | None = None) -> FanBeam:
    """A cone as seen along the axis. With `row`, that row's rays, which a tilt shifts sideways."""
    height_mm = 0.0 if row is None else row_heights_mm(geometry)[row]
    shared = {field.name: getattr(geometry, field.name) for field in fields(FanBeam)}
    shared["detector_offset_mm"] -= height_mm * math.tan(math.radians(geometry.tilt_deg))
    return FanBeam(**shared)


def unmeasured_arcs(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gap after each distinct angle of a turn, in rising order, and whether it is a hole in the scan."""
    distinct = np.unique(np.round(angles_deg % 360, 6) % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    return gaps, gaps > max(_LEAST_HOLE_DEG, 4 * float(np.median(gaps)))


def covered_width_mm(geometry: Geometry) -> float:
    """The field of view, or the wider circle that a detector far off centre covers in a full turn."""
    width_mm = (
        2 * np.abs(geometry._ray_distances_mm(geometry._edges_mm() + geometry.detector_offset_mm)).max()
    )
    gaps, is_hole = unmeasured_arcs(geometry.angles_deg)
    is_full_turn = not is_hole.any() and gaps.max() < 90
    if is_full_turn and width_mm > _HALF_ACQUISITION * geometry.field_of_view_mm:
        return float(width_mm)
    return geometry.field_of_view_mm


def covered_heights_mm(geometry: ConeBeam) -> tuple[float, float]:
    """The lowest and highest z of the part of the axis that the detector sees for half a turn."""
    heights = np.sort(source_heights_mm(geometry))
    steps = np.abs((np.diff(geometry.angles_deg) + 180) % 360 - 180)
    half_turn = int(180 / np.median(steps[steps > 0])) if steps.any() else 0
    half_turn = min(half_turn, (geometry.views - 1) // 2)
    middle = geometry.row_offset_mm * geometry.source_to_origin_mm / geometry.source_to_detector_mm
    half = geometry.rows * row_spacing_mm(geometry) / 2
    return float(heights[half_turn] + middle - half), float(heights[-1 - half_turn] + middle + half)


def require_geometry(geometry: object) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise InputError(
            f"geometry must be a FanBeam, CurvedFanBeam, ParallelBeam or ConeBeam, "
            f"not {type(geometry).__name__}"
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


def _checked_heights(values: object, views: int) -> float | np.ndarray:
    """One number where the source stays level, so that equal scanners compare equal."""
    heights = np.array(to_numpy(real_array(values, "source_z_mm")), dtype=np.float64).squeeze()
    if heights.shape not in ((), (views,)):
        raise InputError(
            f"source_z_mm must be one number, or one for each of the {views} views, not shape {heights.shape}"
        )
    if not np.isfinite(heights).all():
        raise InputError("source_z_mm contains NaN or infinity")
    if heights.min() == heights.max():
        return float(heights.min())
    heights.flags.writeable = False
    return heights


@dataclass(frozen=True)
class Grid:
    """Square pixels, centred on the rotation axis. With `slices` it is a volume, centred on `centre_z_mm`."""

    rows: int
    columns: int
    pixel_mm: float
    slices: int | None = None
    slice_mm: float = None  # type: ignore[assignment]  # cubes
    centre_z_mm: float = 0.0

    def __post_init__(self) -> None:
        if self.slice_mm is None or self.slices is None:
            object.__setattr__(self, "slice_mm", self.pixel_mm)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns) if self.slices is None else (self.slices, self.rows, self.columns)

    @property
    def depth(self) -> int:
        """The number of slices, which is 1 for an image."""
        return self.slices or 1

    @property
    def slice_positions_mm(self) -> np.ndarray:
        """The z of each slice's middle."""
        return self.centre_z_mm + (np.arange(self.depth) - (self.depth - 1) / 2) * self.slice_mm

    @property
    def corner_mm(self) -> float:
        """The distance from the axis to a corner."""
        return math.hypot(self.rows, self.columns) / 2 * self.pixel_mm

    def slab(self, first: int, stop: int) -> "Grid":
        """The slices from `first` up to `stop`, where they lie. They may reach beyond this grid."""
        shift = (first + stop - self.depth) / 2 * self.slice_mm
        return replace(self, slices=stop - first, centre_z_mm=self.centre_z_mm + shift)


def grid_at(grid: Grid, positions_mm: np.ndarray) -> Grid:
    """A volume's grid with its slices at these heights."""
    steps_mm = np.diff(positions_mm)
    if len(steps_mm) and np.ptp(steps_mm) > 0.01 * steps_mm.mean():
        raise InputError("slice_positions_mm must be evenly spaced")
    slice_mm = float(steps_mm.mean()) if len(steps_mm) else grid.slice_mm
    return replace(grid, slice_mm=slice_mm, centre_z_mm=float(positions_mm.mean()))


def sinogram_shape(geometry: Geometry, grid: Grid) -> tuple[int, ...]:
    """The shape of one channel's sinogram inside the solver: ([row,] view, detector)."""
    rows = (geometry.rows,) if isinstance(geometry, ConeBeam) else grid.shape[:-2]
    return (*rows, geometry.views, geometry.detectors)


def resolve_grid(
    geometry: Geometry,
    size: int | tuple[int, int] | None,
    pixel_mm: float | None,
    slices: int | None = None,
    slice_mm: float | None = None,
) -> Grid:
    """Fill in the defaults: a pixel for each ray across what the scan covers, and cubes for a cone.

    Any other geometry gives a volume only with `slices`, the height of its stack.
    """
    covered_mm = covered_width_mm(geometry)
    if size is None:
        size = min(round(geometry.detectors * covered_mm / geometry.field_of_view_mm), MAX_IMAGE_SIDE)
        size = max(size, geometry.detectors)
    sides = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
    rows, columns = (whole_number(side, "size", 1, MAX_IMAGE_SIDE) for side in sides)
    pixel_mm = positive_number(covered_mm / max(rows, columns) if pixel_mm is None else pixel_mm, "pixel_mm")
    width_mm = pixel_mm * max(rows, columns)
    if not isinstance(geometry, ParallelBeam) and width_mm / 2 >= geometry.source_to_origin_mm:
        raise InputError(
            f"the image is {width_mm:g} mm wide, so the source at {geometry.source_to_origin_mm:g} mm "
            f"would pass through it: lower size or pixel_mm"
        )
    slice_mm = pixel_mm if slice_mm is None else positive_number(slice_mm, "slice_mm")
    centre_z_mm = 0.0
    if isinstance(geometry, ConeBeam):
        low, high = covered_heights_mm(geometry)
        centre_z_mm = (low + high) / 2
        slices = _slices_across(geometry, (high - low) / slice_mm) if slices is None else slices
    if slices is not None:
        slices = whole_number(slices, "slices", 1, MAX_SLICES)
    return Grid(rows, columns, pixel_mm, slices, slice_mm, centre_z_mm)


def _slices_across(geometry: ConeBeam, height: float) -> int:
    """For a height in slices. Near a circle's plane, slices that lay between the rows would be blurred."""
    if not geometry.is_helical and abs(height / geometry.rows - 1) < 0.25:
        return geometry.rows + 2 * round((height - geometry.rows) / 2)
    return max(round(height), 1)
