"""Exact line integrals of discs, from the rays' end points and not from the package's projectors."""

import numpy as np

import nlctf_gpu as nl

# (x mm, y mm, radius mm, attenuation in 1/cm)
BODY = ((0.5, -0.3, 11, 0.4), (6, 3, 1.5, 1.5), (-5, 5, 2.5, -0.3), (-2, -7, 1, 2.0), (1, 1, 0.8, 0.8))


def fan(detectors=96, angles=None, kind=nl.FanBeam, **lengths):
    """A geometry whose field of view is about 29 mm wide."""
    angles = np.arange(0, 360, 3.0) if angles is None else angles
    if kind is nl.ParallelBeam:
        return kind(30 / detectors, detectors, angles, **lengths)
    return kind(60, 120, 60 / detectors, detectors, angles, **lengths)


def disc_sinogram(geometry, discs=BODY, channels=3):
    t = np.radians(geometry.angles_deg)[:, None, None]
    along = np.concatenate([np.cos(t), np.sin(t)], axis=2)
    forward = np.concatenate([-np.sin(t), np.cos(t)], axis=2)
    steps = np.arange(geometry.detectors)[:, None] - (geometry.detectors - 1) / 2
    u = steps * geometry.detector_pitch_mm + geometry.detector_offset_mm
    if isinstance(geometry, nl.ParallelBeam):
        start, direction = u * along, forward + 0 * u
    else:
        start = -geometry.source_to_origin_mm * forward - geometry.axis_offset_mm * along
        reach = geometry.source_to_detector_mm
        angle = u / reach if isinstance(geometry, nl.CurvedFanBeam) else np.arctan2(u, reach)
        direction = np.cos(angle) * forward + np.sin(angle) * along
    total = 0
    for x, y, radius, per_cm in discs:
        miss = (x - start[..., 0]) * direction[..., 1] - (y - start[..., 1]) * direction[..., 0]
        total = total + per_cm / 10 * 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return np.stack([total * 0.8**channel for channel in range(channels)])


def disc_image(size, pixel_mm, discs=BODY):
    x = (np.arange(size) - (size - 1) / 2) * pixel_mm
    return sum(per_cm * (np.hypot(x - cx, -x[:, None] - cy) < radius) for cx, cy, radius, per_cm in discs)


def noisy(sinogram, photons, seed=0):
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-sinogram))
    return -np.log((counts + 0.5) / photons)


def crowd(geometry, count=300):
    """A disc full of small ones, of which a view shares little with the next."""
    random = np.random.default_rng(2)
    places = 10 * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    return disc_sinogram(geometry, [BODY[0], *((z.real, z.imag, 0.5, 0.15) for z in places)], 1)
