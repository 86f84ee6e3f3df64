"""What material maps would look like to photons of one energy."""

from collections.abc import Sequence

import numpy as np

from ..datatypes.maps import MaterialMaps, grams_per_ml
from ..datatypes.result import UNITS, Reconstruction
from ..devices import placed_like
from ..errors import InputError
from ..materials.attenuation import mass_attenuation
from ..materials.model import attenuation_table
from ..solver.spread import check_arrays_from
from ..support.arguments import one_of
from ..support.arrays import Array, real_array, to_numpy


def monoenergetic(
    maps: MaterialMaps, kev: float | Sequence[float] = 70.0, units: str = "1/cm"
) -> Reconstruction:
    """An image free of beam hardening, with a channel for each energy in `kev`, in "1/cm" or "HU"."""
    if not isinstance(maps, MaterialMaps):
        raise InputError(f"monoenergetic takes MaterialMaps, not {type(maps).__name__}")
    units = one_of("HU" if units == "hu" else units, UNITS, "unit")
    energies = np.atleast_1d(to_numpy(real_array(kev, "kev"))).astype(np.float64)
    if energies.ndim != 1 or not energies.size or not (energies >= 1).all():
        raise InputError(f"kev must be one or more energies of at least 1 keV, not {kev!r}")
    table = attenuation_table(maps.materials, energies) * grams_per_ml(maps.materials, maps.units)
    if units == "HU":
        table *= 1000 / mass_attenuation("water", energies)[:, None]

    def mixed(amounts: Array) -> np.ndarray:
        return np.einsum("em,...mij->...eij", table.astype(np.float32), to_numpy(amounts).astype(np.float32))

    volume = placed_like(maps.maps, mixed(maps.maps) - 1000 if units == "HU" else mixed(maps.maps))
    # The materials' errors largely cancel, which their spreads alone would not show.
    checks = {} if maps.half_difference is None else check_arrays_from(volume, mixed(maps.half_difference))
    return Reconstruction(
        volume,
        maps.pixel_mm,
        method="monoenergetic",
        bins_kev=energies[:, None] + [-0.5, 0.5],
        spectrum=np.stack([energies, np.ones(len(energies))], axis=1),
        metadata={"kev": energies.tolist(), "materials": list(maps.materials)},
        slice_positions_mm=maps.slice_positions_mm,
        centre_mm=maps.centre_mm,
        units=units,
        **checks,
    )
