"""A trunk of sharp ellipses, scanned by exact line integrals: no projector and no pixel is involved.

It uses the public API alone, so it runs on any release.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import distance_transform_edt

import nlctf_gpu as nl

BIN_EDGES_KEV = (16, 22, 25, 28, 31, 34, 37, 41, 50)
RAYS_AN_ELEMENT = 4
DISC_CONTRAST, DISC_DIAMETER_MM = 0.05, 1.6
_SAMPLES_A_SIDE = 16  # of a pixel, for its area average

# g/ml of soft tissue, bone and iodine
_AIR, _TISSUE, _LUNG, _BONE = (0, 0, 0), (1.06, 0, 0), (0.3, 0, 0), (0, 1.92, 0)
_IODINE, _DISC = (1.06, 0, 0.012), (1.06 * (1 + DISC_CONTRAST), 0, 0)
Mixture = tuple[float, float, float]


@dataclass(frozen=True)
class Ellipse:
    """`made_of` displaces `within`, which must surround it. Points are x + iy, in mm."""

    centre: complex
    half_axes: tuple[float, float]
    made_of: Mixture
    within: Mixture = _TISSUE
    tilt_deg: float = 0.0

    def chords_mm(self, normals: np.ndarray, distances_mm: np.ndarray) -> np.ndarray:
        """Its length along each line x cos(normal) + y sin(normal) = distance."""
        (a, b), turned = self.half_axes, normals - np.radians(self.tilt_deg)
        reach = (a * np.cos(turned)) ** 2 + (b * np.sin(turned)) ** 2
        off_centre = distances_mm - self.centre.real * np.cos(normals) - self.centre.imag * np.sin(normals)
        return 2 * a * b / reach * np.sqrt(np.maximum(reach - off_centre**2, 0))

    def radii(self, points: np.ndarray) -> np.ndarray:
        """1 on its outline, and 0 at its centre."""
        local = (points - self.centre) * np.exp(-1j * np.radians(self.tilt_deg))
        return np.hypot(local.real / self.half_axes[0], local.imag / self.half_axes[1])

    def coverage(self, size: int) -> np.ndarray:
        """The share of each pixel's area that it covers."""
        centres, step = _pixel_centres(size), pixel_mm(size)
        radii = self.radii(centres)
        shares, at_edge = (radii <= 1).astype(float), abs(radii - 1) * min(self.half_axes) < step
        offsets = ((np.arange(_SAMPLES_A_SIDE) + 0.5) / _SAMPLES_A_SIDE - 0.5) * step
        within_pixel = (offsets + 1j * offsets[:, None]).ravel()
        shares[at_edge] = (self.radii(centres[at_edge, None] + within_pixel) <= 1).mean(axis=1)
        return shares


def _rib(degrees: float) -> Ellipse:
    turn = np.radians(degrees)
    along = np.degrees(np.arctan2(10.4 * np.cos(turn), -13.4 * np.sin(turn)))
    return Ellipse(complex(13.4 * np.cos(turn), 10.4 * np.sin(turn)), (0.9, 0.45), _BONE, tilt_deg=along)


DISCS = tuple(
    Ellipse(centre, (DISC_DIAMETER_MM / 2,) * 2, _DISC)
    for centre in (-4.6 - 7.1j, 4.7 - 7.2j, -1.4 - 2.6j, 1.7 - 1.2j, -4.1 + 7.6j, 4.2 + 7.5j)
)
TRUNK = (
    Ellipse(0j, (15.5, 12.5), _TISSUE, within=_AIR),
    Ellipse(-7.6 + 0.8j, (3.4, 5.4), _LUNG, tilt_deg=-12),
    Ellipse(7.7 + 0.6j, (3.2, 5.2), _LUNG, tilt_deg=15),
    Ellipse(0.3 + 4j, (2.4, 2.0), _IODINE, tilt_deg=30),
    Ellipse(0.1 - 7.4j, (2.1, 1.8), _BONE),
    Ellipse(0.1 - 7.6j, (0.9, 0.8), _TISSUE, within=_BONE),
    Ellipse(0.1 - 10.5j, (0.4, 1.0), _BONE),
    Ellipse(0.2 + 10.4j, (1.3, 0.6), _BONE),
    *(_rib(degrees) for degrees in (-55, -25, 5, 33, 58, 122, 148, 176, 204, 236)),
    *DISCS,
)


def geometry(size: int = 256) -> nl.FanBeam:
    """The paper's scanner, with `size` elements and 1.25 views for each."""
    views = round(1.25 * size)
    return nl.FanBeam(132, 180, 51.2 / size, size, np.arange(views) * 360 / views)


def pixel_mm(size: int = 256) -> float:
    """That of the default grid, which spans the field of view."""
    return geometry(size).field_of_view_mm / size


def scan(size: int = 256, photons: float | None = 1250, seed: int = 0) -> nl.Scan:
    """Poisson counts of `photons` a bin through air, or no noise for None."""
    sinogram = line_integrals(size)
    if photons is not None:
        counts = np.random.default_rng(seed).poisson(photons * np.exp(-sinogram))
        sinogram = np.log(photons / np.maximum(counts, 0.5))
    flat = None if photons is None else np.full(len(sinogram), float(photons))
    return nl.Scan(sinogram.astype(np.float32), geometry(size), photons=flat, bins_kev=BIN_EDGES_KEV)


def truth(size: int = 256, parts: tuple[Ellipse, ...] = TRUNK, bins_kev: tuple = BIN_EDGES_KEV) -> np.ndarray:
    """1/cm as (channel, row, column), averaged over each pixel."""
    return np.tensordot(_attenuation(bins_kev), _densities(size, parts), 1).astype(np.float32)


def halo(volume: np.ndarray) -> float:
    """How far tissue within three pixels of bone dips below its value, in the mean of the channels.

    It is the fifth percentile, as a share of that value.
    """
    size = volume.shape[-1]
    tissue, bone, _ = _densities(size, TRUNK)
    beside = np.isclose(tissue, _TISSUE[0]) & (distance_transform_edt(bone < 1e-9) <= 3)
    return float(1 - np.percentile(volume.mean(axis=0)[beside] / truth(size).mean(axis=0)[beside], 5))


def contrast_kept(volume: np.ndarray) -> np.ndarray:
    """For each faint disc, the share kept of the step from a ring of tissue to the pixels well inside."""
    size = volume.shape[-1]
    centres, kept = _pixel_centres(size), []
    for disc in DISCS:
        radii = disc.radii(centres)
        inside, ring = radii <= 0.8, (radii > 1.5) & (radii <= 2.25)
        found, true = (v[:, inside].mean(axis=1) - v[:, ring].mean(axis=1) for v in (volume, truth(size)))
        kept.append(found @ true / (true @ true))
    return np.array(kept)


def mean_rmse(volume: np.ndarray) -> float:
    return float(nl.rmse(volume, truth(volume.shape[-1])).mean())


def _pixel_centres(size: int) -> np.ndarray:
    axis = (np.arange(size) - (size - 1) / 2) * pixel_mm(size)
    return axis - 1j * axis[:, None]


@cache
def _attenuation(bins_kev: tuple) -> np.ndarray:
    """cm^2/g as (channel, material). Each bin has one value, so the beam does not harden."""
    pure = np.eye(3, dtype=np.float32)[:, None].repeat(3, axis=1)
    phantom = nl.MaterialMaps(pure, ("soft tissue", "bone", "iodine"), 1.0, units=("g/ml",) * 3)
    spectrum = (
        None if bins_kev == BIN_EDGES_KEV else [(kev, 1) for kev in np.convolve(bins_kev, [0.5] * 2, "valid")]
    )
    return nl.true_images(phantom, bins_kev=bins_kev, spectrum=spectrum).volume[:, 0].astype(float)


@cache
def _densities(size: int, parts: tuple[Ellipse, ...] = TRUNK) -> np.ndarray:
    return sum(np.multiply.outer(np.subtract(e.made_of, e.within), e.coverage(size)) for e in parts)


@cache
def line_integrals(
    size: int, parts: tuple[Ellipse, ...] = TRUNK, bins_kev: tuple = BIN_EDGES_KEV
) -> np.ndarray:
    """An element counts the photons of all its rays, so these are averaged before the logarithm."""
    beam = geometry(size)
    rays = size * RAYS_AN_ELEMENT
    along_mm = (np.arange(rays) - (rays - 1) / 2) * beam.detector_pitch_mm / RAYS_AN_ELEMENT
    fan = np.arctan(along_mm / beam.source_to_detector_mm)
    normals, distances = np.radians(beam.angles_deg)[:, None] - fan, beam.source_to_origin_mm * np.sin(fan)
    masses = sum(
        np.multiply.outer(np.subtract(e.made_of, e.within), e.chords_mm(normals, distances) / 10)
        for e in parts
    )
    passed = np.exp(-np.tensordot(_attenuation(bins_kev), masses, 1).clip(max=100))
    return -np.log(passed.reshape(len(passed), beam.views, size, RAYS_AN_ELEMENT).mean(axis=-1))
