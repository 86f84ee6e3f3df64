"""Images of material concentration: the input of a simulation and the output of a decomposition."""

import re
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.arguments import positive_number
from ..support.arrays import Array, all_usable_as_float32, real_array, to_numpy
from .display import Pictured, grid_text, summary
from .geometry import ON_THE_AXIS, checked_centre
from .result import CHECK_ARRAYS, Reconstruction, check_arrays, checked_beside
from .scan import checked_positions

GRAMS_PER_ML = {"g/ml": 1.0, "g/cm^3": 1.0, "g/cm3": 1.0, "mg/ml": 1e-3}


@dataclass(frozen=True, eq=False, repr=False)
class MaterialMaps(Pictured):
    """Concentrations as (material, row, column), or with a leading slice axis.

    `units` names each map's unit, or one unit for all. `basis` is the (channel, material) attenuation
    in 1/cm of one unit of each material, where the maps come from a decomposition.
    `slice_positions_mm` is the z of each slice, if known. `noise`, in the shape and units of the maps, is the
    standard deviation that a pixel would have if all others were known; standard errors follow from it.
    `spread`, `half_difference` and `centre_mm` are those of a `Reconstruction`.
    """

    maps: Array
    materials: tuple[str, ...]
    pixel_mm: float
    _: KW_ONLY
    units: tuple[str, ...] = ("g/ml",)
    basis: np.ndarray | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    slice_positions_mm: np.ndarray | None = None
    noise: Array | None = None
    spread: Array | None = None
    half_difference: Array | None = None
    centre_mm: tuple[float, float] = ON_THE_AXIS

    def __post_init__(self) -> None:
        maps = real_array(self.maps, "maps")
        materials = checked_names(self.materials)
        if maps.ndim not in (3, 4) or 0 in maps.shape or maps.shape[-3] != len(materials):
            raise InputError(
                f"the maps have shape {maps.shape}, but must be (material, row, column) or (slice, "
                f"material, row, column), with one map for each of the {len(materials)} materials"
            )
        if not all_usable_as_float32(maps):
            raise InputError("the material maps contain NaN or infinity")
        object.__setattr__(self, "maps", maps)
        object.__setattr__(self, "materials", materials)
        object.__setattr__(self, "pixel_mm", positive_number(self.pixel_mm, "pixel_mm"))
        object.__setattr__(self, "centre_mm", checked_centre(self.centre_mm))
        object.__setattr__(self, "units", checked_units(self.units, len(materials)))
        object.__setattr__(self, "slice_positions_mm", checked_positions(self.slice_positions_mm, maps.shape))
        if self.basis is not None:
            object.__setattr__(self, "basis", checked_basis(self.basis, len(materials)))
        for name in ("noise", *CHECK_ARRAYS):
            object.__setattr__(self, name, checked_beside(getattr(self, name), name, maps.shape))

    def __repr__(self) -> str:
        return summary(
            self,
            *(f"{name} ({unit})" for name, unit in zip(self.materials, self.units, strict=True)),
            grid_text(self.maps.shape, self.pixel_mm),
            "" if self.spread is None else "with spread",
        )

    def map_of(self, material: str) -> Array:
        """The map of one material, by its name."""
        if material not in self.materials:
            raise InputError(f"there is no map of {material!r}, only of {list(self.materials)}")
        return self.maps[..., self.materials.index(material), :, :]


def maps_of_result(result: Reconstruction) -> MaterialMaps:
    """From the solver's form of them, whose planes are the maps and then their noise."""
    materials, estimates = result.parameters["materials"], dict(result.estimates)
    units, basis = estimates.pop("units"), estimates.pop("basis")
    record = {
        name: getattr(result, name) for name in ("method", "parameters", "device", "versions", "timings")
    }
    return MaterialMaps(
        result.volume[..., : len(materials), :, :],
        materials,
        result.pixel_mm,
        units=units,
        basis=basis,
        metadata=result.metadata | record | {"estimates": estimates},
        slice_positions_mm=result.slice_positions_mm,
        centre_mm=result.centre_mm,
        noise=result.volume[..., len(materials) :, :, :],
        **{name: array[..., : len(materials), :, :] for name, array in check_arrays(result).items()},
    )


def usual_spelling(unit: str) -> str:
    """Of a concentration such as mg/mL or g/cc. Any other unit stays as it is."""
    found = re.fullmatch(r"(m?)[gG] */ *([mM][lL]|cc|cm\^?3|cm\u00b3)", str(unit).strip())
    return f"{found[1]}g/ml" if found and unit not in GRAMS_PER_ML else unit


def grams_per_ml(materials: Iterable[str], units: Iterable[str]) -> np.ndarray:
    """In one of each unit."""
    for material, unit in zip(materials, units := tuple(map(usual_spelling, units)), strict=True):
        if unit not in GRAMS_PER_ML:
            raise InputError(f"{material!r} is in {unit!r}, but this needs g/ml or mg/ml")
    return np.array([GRAMS_PER_ML[unit] for unit in units])


def checked_names(values: object) -> tuple[str, ...]:
    names = _texts(values, "materials")
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise InputError(f"the material {repeated[0]!r} is given twice")
    return names


def checked_units(values: object, materials: int) -> tuple[str, ...]:
    units = _texts(values, "units")
    if len(units) not in (1, materials):
        raise InputError(f"units must be one unit, or one for each of the {materials} materials")
    return units * (materials // len(units))


def checked_basis(values: object, materials: int) -> np.ndarray:
    basis = to_numpy(real_array(values, "the basis")).astype(np.float64)
    if basis.ndim != 2 or basis.shape[1] != materials or not len(basis):
        raise InputError(
            f"the basis has shape {basis.shape}, but must be (channel, material) with {materials} materials"
        )
    if not np.isfinite(basis).all():
        raise InputError("the basis contains NaN or infinity")
    return basis


def _texts(values: object, name: str) -> tuple[str, ...]:
    texts = tuple(values) if isinstance(values, Iterable) and not isinstance(values, str) else (values,)
    if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(f"{name} must be one or more names, none of them empty, not {values!r}")
    return tuple(str(text) for text in texts)
