"""Cylinders with vials, scanned by exact line integrals on a detector that is described here alone.

Neither the package's projectors nor its forward model is involved. Points are x + iy, in mm.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import xraydb
from scipy.special import ndtr

import nlctf_gpu as nl

MATERIALS, UNITS = ("water", "hydroxyapatite", "I", "Gd"), ("g/ml", "g/ml", "mg/ml", "mg/ml")
_FORMULAS, _GRAMS = ("H2O", "Ca10(PO4)6(OH)2", "I", "Gd"), (1, 1, 1e-3, 1e-3)
BIN_EDGES_KEV = (20, 27, 33.2, 41, 50.2, 62, 90)
RAYS_AN_ELEMENT = 2
_INNER = 0.7  # of a vial's radius: the region that is read
_WATER = (1, 0, 0, 0)


@dataclass(frozen=True)
class Disc:
    centre: complex
    radius: float
    content: tuple[float, ...]


def _ring(distance: float, radius: float, first_deg: float, contents: list[tuple]) -> list[Disc]:
    turns = np.exp(1j * np.radians(first_deg + np.arange(len(contents)) * 360 / len(contents)))
    return [Disc(distance * turn, radius, content) for turn, content in zip(turns, contents, strict=True)]


# The first disc is the body, and the others displace it.
CYLINDER = (
    Disc(0j, 15, _WATER),
    *_ring(10, 2.5, 0, [
        (0.94, 0.2, 0, 0), (1, 0, 5, 0), (1, 0, 0, 5), (1, 0, 8, 8),
        (0.81, 0.6, 0, 0), (1, 0, 15, 0), (1, 0, 0, 15), (0.94, 0.2, 8, 0),
    ]),
)  # fmt: skip
# Wider and off the axis, with other mixtures, and denser than any vial of the cylinder.
OTHER = (
    Disc(0.6 - 0.4j, 17, _WATER),
    Disc(1 + 0.5j, 3.2, (0.75, 0.8, 0, 0)),
    *_ring(10.5, 2.8, 20, [
        (1, 0, 20, 0), (0.87, 0.4, 0, 10), (1, 0, 2, 0), (1, 0, 0, 20), (0.97, 0.1, 10, 3), (0.9, 0, 0, 0),
    ]),
)  # fmt: skip


@dataclass(frozen=True)
class Scanner:
    """A Gaussian peak, an escape peak 24 keV lower, and a flat tail of shared charge."""

    kvp: float = 90
    aluminium_mm: float = 2.5
    copper_mm: float = 0.0
    sigma_kev: float = 2.5
    escape: float = 0.15
    sharing: float = 0.35
    edges_kev: tuple[float, ...] = BIN_EDGES_KEV

    @property
    def spectrum(self) -> np.ndarray:
        kev = np.arange(10.25, self.kvp, 0.5)
        filters = 0.2699 * self.aluminium_mm * _mass("Al", kev) + 0.896 * self.copper_mm * _mass("Cu", kev)
        return np.stack([kev, (self.kvp / kev - 1) * np.exp(-filters)], axis=1)

    @property
    def response(self) -> np.ndarray:
        kev, edges = self.spectrum[:, 0], np.array(self.edges_kev)[:, None]
        escape = self.escape * (kev > 26.7)
        below = (1 - escape) * ndtr((edges - kev) / self.sigma_kev)
        below += escape * ndtr((edges - kev + 24) / self.sigma_kev)
        return np.diff((1 - self.sharing) * below + self.sharing * np.minimum(edges / kev, 1), axis=0)


def _mass(formula: str, kev: np.ndarray) -> np.ndarray:
    return xraydb.material_mu(formula, 1e3 * kev, density=1.0)


def attenuation(kev: np.ndarray) -> np.ndarray:
    """(energy, material), in 1/cm for one unit."""
    return np.stack([_mass(formula, kev) for formula in _FORMULAS], axis=1) * _GRAMS


def geometry(size: int = 192) -> nl.FanBeam:
    views = round(1.25 * size)
    return nl.FanBeam(132, 180, 51.2 / size, size, np.arange(views) * 360 / views)


def _steps(discs: tuple[Disc, ...]) -> np.ndarray:
    contents = np.array([disc.content for disc in discs], float)
    contents[1:] -= contents[0]
    return contents


@cache
def transmission(discs: tuple[Disc, ...], scanner: Scanner, size: int) -> np.ndarray:
    """The share of each channel's counts that passes, as (channel, view, detector)."""
    beam, rays = geometry(size), size * RAYS_AN_ELEMENT
    along_mm = (np.arange(rays) - (rays - 1) / 2) * beam.detector_pitch_mm / RAYS_AN_ELEMENT
    fan = np.arctan(along_mm / beam.source_to_detector_mm)
    kev, photons = scanner.spectrum.T
    shares = scanner.response * photons / (scanner.response @ photons)[:, None]
    per_mm = attenuation(kev) @ _steps(discs).T / 10
    centres, radii = (np.array([getattr(d, name) for d in discs])[:, None] for name in ("centre", "radius"))
    views = []
    for angle in np.radians(beam.angles_deg):
        miss = beam.source_to_origin_mm * np.sin(fan) - (centres * np.exp(-1j * (angle - fan))).real
        passed = shares @ np.exp(-per_mm @ (2 * np.sqrt(np.maximum(radii**2 - miss**2, 0))))
        views.append(passed.reshape(len(passed), size, RAYS_AN_ELEMENT).mean(axis=2))
    return np.stack(views, axis=1)


def scan(
    discs: tuple[Disc, ...] = CYLINDER,
    scanner: Scanner = Scanner(),
    size: int = 192,
    counts: float = 40_000,
    seed: int | None = 0,
) -> nl.Scan:
    """`counts` is of a ray through air, over all channels. With no `seed` there is no noise."""
    flat = scanner.response @ scanner.spectrum[:, 1]
    flat = (flat * counts / flat.sum())[:, None, None]
    mean = flat * transmission(discs, scanner, size)
    drawn = mean if seed is None else np.maximum(np.random.default_rng(seed).poisson(mean), 0.5)
    return nl.Scan(
        np.log(flat / drawn).astype(np.float32),
        geometry(size),
        photons=flat,
        bins_kev=scanner.edges_kev,
        spectrum=scanner.spectrum,
        response=scanner.response,
    )


def undescribed(scan: nl.Scan) -> nl.Scan:
    """As from a lab that knows neither its tube nor its detector."""
    return replace(scan, spectrum=None, response=None)


def _points(size: int, fineness: int = 1) -> np.ndarray:
    axis = (np.arange(size * fineness) - (size * fineness - 1) / 2) / fineness
    return (axis - 1j * axis[:, None]) * geometry(size).field_of_view_mm / size


def truth(discs: tuple[Disc, ...] = CYLINDER, size: int = 192) -> nl.MaterialMaps:
    """Averaged over each pixel."""
    points = _points(size, 4)
    covered = [(abs(points - d.centre) < d.radius).reshape(size, 4, size, 4).mean(axis=(1, 3)) for d in discs]
    maps = np.tensordot(_steps(discs).T, covered, 1).clip(min=0)
    return nl.MaterialMaps(maps, MATERIALS, geometry(size).field_of_view_mm / size, units=UNITS)


def regions(discs: tuple[Disc, ...] = CYLINDER, size: int = 192) -> list[tuple[np.ndarray, dict[str, float]]]:
    """A circle inside each vial, and one of the body near its rim, with what they hold."""
    body, *vials = discs
    places = body.centre + (body.radius - 2.2) * np.exp(1j * np.radians(np.arange(360)))
    clear = np.min([abs(places - vial.centre) - vial.radius for vial in vials], axis=0)
    circles = [Disc(places[clear.argmax()], 2.0, body.content), *vials]
    return [
        (abs(_points(size) - d.centre) < _INNER * d.radius, dict(zip(MATERIALS, d.content, strict=True)))
        for d in circles
    ]


def errors(maps: nl.MaterialMaps, known: list[tuple[np.ndarray, dict[str, float]]]) -> np.ndarray:
    """(region, material): each mean, less what the region holds."""
    return np.array([[maps.map_of(m)[mask].mean() - held[m] for m in maps.materials] for mask, held in known])


@dataclass(frozen=True)
class Xcist:
    """One of the scans that XCIST simulated: "fan", "cone" or "helical"."""

    folder: Path
    name: str = "fan"

    def __getitem__(self, key: str) -> np.ndarray:
        with np.load(self.folder / "xcist" / f"{self.name}.npz") as stored:
            return stored[key]

    def scan(self, dose: float | None = None, seed: int = 0) -> nl.Scan:
        """Its own counts, or counts drawn at `dose` times their mean."""
        air, counts = self["air"] * (dose or 1), self["counts"]
        if dose is not None:
            counts = np.random.default_rng(seed).poisson(dose * self["mean_counts"].astype(float))
        lengths = [float(self[key]) for key in ("sid_mm", "sdd_mm", "pitch_mm")]
        shape = (*lengths, counts.shape[-1], -np.degrees(self["angles"]))
        if counts.ndim == 3:
            beam, flat = nl.FanBeam(*shape), air[:, None]
        else:
            beam = nl.ConeBeam(*shape, rows=counts.shape[2], source_z_mm=self["source_z_mm"])
            counts, flat = counts.transpose(2, 0, 1, 3), air.transpose(1, 0, 2)[:, :, None]
        photons = self["spectrum"].reshape(-1, len(self["energy_kev"])).mean(axis=0)
        return nl.Scan(
            nl.raw.line_integrals(counts, flat),
            beam,
            photons=air.reshape(len(air), -1).mean(axis=1),
            bins_kev=self["thresholds_kev"],
            spectrum=np.stack([self["energy_kev"], photons], axis=1),
            response=self["bin_response"],
        )

    def regions(self, maps: nl.MaterialMaps) -> list[tuple[np.ndarray, dict[str, float]]]:
        """Inside the seven large rods or spheres, of which the first four hold iodine."""
        axis = (np.arange(maps.maps.shape[-1]) - (maps.maps.shape[-1] - 1) / 2) * maps.pixel_mm
        found = []
        for _, x, y, z, radius, _, water, bone, iodine in self["objects"][1:8]:
            squares = (axis - x) ** 2 + (axis[:, None] - y) ** 2
            if maps.slice_positions_mm is not None:
                squares = squares + (maps.slice_positions_mm[:, None, None] - z) ** 2
            found.append(
                (squares < (_INNER * radius) ** 2, {"water": water, "bone": bone, "I": 1e3 * iodine})
            )
        return found
