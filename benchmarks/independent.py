"""Scans that our projector did not make: ASTRA's, of images finer than the grid, with two rays an element."""

import numpy as np
from skimage.transform import resize_local_mean

import nlctf_gpu as nl

from .store import MissingData, cached_array

_RAYS_AN_ELEMENT = 2


def scan_and_truth(
    planes: np.ndarray,
    mixing: np.ndarray,
    width_mm: float,
    geometry: nl.FanBeam,
    photons: np.ndarray,
    seed: int,
    **beam,
) -> tuple[nl.Scan, np.ndarray]:
    """The channels, in 1/cm, are `mixing` times the `planes`, so the beam does not harden within a bin.

    The truth is their area average on a grid with a pixel for each detector element.
    """
    paths = cached_array(
        lambda: _by_astra(planes, width_mm, geometry), planes, width_mm, geometry.angles_deg, geometry
    )
    passed = np.exp(-np.tensordot(mixing, paths, 1))
    flat = np.reshape(photons, (-1, 1, 1))
    expected = flat * passed.reshape(*passed.shape[:2], -1, _RAYS_AN_ELEMENT).mean(axis=-1)
    counts = np.maximum(np.random.default_rng(seed).poisson(expected), 0.5)
    scan = nl.Scan(np.log(flat / counts).astype(np.float32), geometry, photons=photons, **beam)
    coarse = resize_local_mean(planes, (geometry.detectors,) * 2, channel_axis=0)
    return scan, np.tensordot(mixing, coarse, 1).astype(np.float32)


def _by_astra(planes: np.ndarray, width_mm: float, geometry: nl.FanBeam) -> np.ndarray:
    """Exact lengths in cm through square pixels, times their values: (plane, view, ray)."""
    try:
        import astra
    except ImportError:
        raise MissingData("its scan is made by ASTRA, which the `astra` extra installs") from None

    side = planes.shape[-1]
    pixel_mm, rays = width_mm / side, geometry.detectors * _RAYS_AN_ELEMENT
    beam = astra.create_proj_geom(
        "fanflat",
        geometry.detector_pitch_mm / _RAYS_AN_ELEMENT / pixel_mm,
        rays,
        np.radians(geometry.angles_deg),
        geometry.source_to_origin_mm / pixel_mm,
        (geometry.source_to_detector_mm - geometry.source_to_origin_mm) / pixel_mm,
    )
    projector = astra.create_projector("line_fanflat", beam, astra.create_vol_geom(side, side))
    paths = np.empty((len(planes), geometry.views, rays), np.float32)
    try:
        for plane, out in zip(planes, paths, strict=True):
            astra.projector.direct_FP(projector, np.ascontiguousarray(plane, np.float32), out=out)
    finally:
        astra.projector.delete(projector)
    return paths * np.float32(pixel_mm / 10)
