"""The basis of a material decomposition, and the three ways to obtain one."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..datatypes.maps import GRAMS_PER_ML, checked_basis, checked_names, checked_units
from ..datatypes.result import Reconstruction
from ..datatypes.scan import checked_spectrum
from ..errors import InputError, InputWarning
from ..files import PathLike
from ..materials.attenuation import customary_unit
from ..materials.model import ForwardModel, counts_by_energy
from ..materials.spectrum import Numbers, flat_spectrum, resolve_bins
from ..support.arguments import one_of
from ..support.arrays import to_numpy
from .regions import Regions, known_regions

FRACTION = "fraction"

# Condition numbers of the basis with unit columns: how much a relative error in the images can grow.
_NOISY_CONDITION = 1e3
_SINGULAR_CONDITION = 1e5


@dataclass(frozen=True, eq=False)
class Basis:
    """`attenuation` is (channel, material), in 1/cm for one unit of each material."""

    attenuation: np.ndarray
    materials: tuple[str, ...]
    units: tuple[str, ...] = ("g/ml",)

    def __post_init__(self) -> None:
        materials = checked_names(self.materials)
        object.__setattr__(self, "materials", materials)
        object.__setattr__(self, "units", checked_units(self.units, len(materials)))
        object.__setattr__(self, "attenuation", checked_basis(self.attenuation, len(materials)))
        _require_separable(self.attenuation, materials)

    @classmethod
    def from_materials(
        cls, materials: Sequence[str], bins_kev: Numbers, spectrum: Numbers | None = None
    ) -> "Basis":
        """Tabulated attenuation, averaged over each bin with the spectrum, or evenly without one."""
        names, bins, lines = checked_names(materials), resolve_bins(bins_kev), checked_spectrum(spectrum)
        lines = flat_spectrum(bins) if lines is None else lines
        table = ForwardModel.of(names, lines[:, 0], counts_by_energy(lines, bins, None)).basis
        units = tuple(map(customary_unit, names))
        return cls(table * [GRAMS_PER_ML[unit] for unit in units], names, units)

    @classmethod
    def from_csv(
        cls, path: PathLike, materials: Sequence[str] | None = None, *, bins_kev: Numbers | None = None
    ) -> "Basis":
        """A table in cm^2/g with a named column, or a named row, for each material; all or some of them.

        Channels that it lists by energy are put in the order of `bins_kev`, or else in rising order.
        """
        from ..files.bases import read_basis_table

        table, names, linear = read_basis_table(path, None if bins_kev is None else resolve_bins(bins_kev))
        units = tuple(
            FRACTION if whole else customary_unit(n) for n, whole in zip(names, linear, strict=True)
        )
        table = table * [GRAMS_PER_ML.get(unit, 1) for unit in units]
        try:
            wanted = checked_names(names if materials is None else materials)
            kept = [checked_names(names).index(one_of(name, names, "material")) for name in wanted]
            return cls(table[:, kept], wanted, tuple(units[i] for i in kept))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_regions(
        cls,
        result: Reconstruction,
        regions: Regions,
        units: Mapping[str, str] | None = None,
    ) -> "Basis":
        """The basis that best explains regions of known content, given as (mask, {material: amount}).

        Amounts are in mg/ml for elements and in g/ml for all else, unless `units` names another unit.
        """
        volume = to_numpy(require_result(result).volume)
        by_channel = np.moveaxis(volume, -3, 0)
        masks, names, amounts = known_regions(regions, by_channel.shape[1:])
        means = np.array([by_channel[:, mask].mean(axis=1, dtype=np.float64) for mask in masks])
        attenuation = np.linalg.lstsq(amounts, means)[0].T
        return cls(attenuation, names, tuple((units or {}).get(n) or customary_unit(n) for n in names))


def require_result(result: object) -> Reconstruction:
    if not isinstance(result, Reconstruction):
        raise InputError(
            f"a Reconstruction is needed, not {type(result).__name__}; wrap images in 1/cm as "
            f"Reconstruction(volume, pixel_mm)"
        )
    if result.units != "1/cm":
        raise InputError(f"the images are in {result.units}, and attenuation in 1/cm is needed")
    return result


def _require_separable(attenuation: np.ndarray, materials: tuple[str, ...]) -> None:
    channels = len(attenuation)
    if len(materials) > channels:
        raise InputError(
            f"{len(materials)} materials {list(materials)} are more than {channels} channels can separate: "
            f"choose at most {channels}"
        )
    norms = np.linalg.norm(attenuation, axis=0)
    if not norms.all():
        raise InputError(f"{materials[norms.argmin()]!r} has no attenuation in any channel")
    _, strengths, mixtures = np.linalg.svd(attenuation / norms)
    if strengths[-1] * _NOISY_CONDITION >= strengths[0]:
        return
    alike = [name for name, weight in zip(materials, mixtures[-1], strict=True) if abs(weight) > 0.02]
    if strengths[-1] * _SINGULAR_CONDITION < strengths[0]:
        raise InputError(
            f"the channels cannot separate {alike}: one attenuates like a mixture of the others, so leave "
            f"one out"
        )
    warnings.warn(
        f"the channels barely separate {alike} (condition number {strengths[0] / strengths[-1]:.0f}), so "
        f"noise will decide between them; leave one out",
        InputWarning,
        stacklevel=4,
    )
