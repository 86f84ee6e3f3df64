"""Exact line integrals of ellipsoids, from the rays' end points and not from the projectors."""

import numpy as np

import nlctf_gpu as nl

# (centre in mm, half axes in mm, attenuation in 1/cm)
BODY = (
    ((0.5, -0.3, 0), (11, 10, 9), 0.4),
    ((5, 3, 2), (2.5, 2.5, 2.5), 0.6),
    ((-4, 4, -3), (3, 2, 2.5), -0.25),
    ((-2, -5, 4), (2, 2.5, 2), 0.3),
)


def cone(detectors=48, rows=40, views=60, turns=1.0, feed_mm=0.0, **more):
    """A geometry whose field of view is about 29 mm wide. `feed_mm` is the source's rise in a turn."""
    angles = np.arange(views) * 360 * turns / views
    heights = (angles - angles.mean()) / 360 * feed_mm + more.pop("source_z_mm", 0)
    pitch_mm = more.pop("detector_pitch_mm", 60 / detectors)
    return nl.ConeBeam(60, 120, pitch_mm, detectors, angles, rows=rows, source_z_mm=heights, **more)


def ray_ends(geometry):
    """The source and the element of every ray, as (row, view, detector, xyz) after broadcasting."""
    t, tilt = np.radians(geometry.angles_deg)[:, None, None], np.radians(geometry.tilt_deg)
    along = np.concatenate([np.cos(t), np.sin(t), 0 * t], axis=2)
    forward = np.concatenate([-np.sin(t), np.cos(t), 0 * t], axis=2)
    up = np.array([0.0, 0, 1])
    u = (np.arange(geometry.detectors) - (geometry.detectors - 1) / 2) * geometry.detector_pitch_mm
    v = (np.arange(geometry.rows) - (geometry.rows - 1) / 2) * geometry.row_pitch_mm
    u, v = u[:, None] + geometry.detector_offset_mm, v[:, None, None, None] + geometry.row_offset_mm
    source = -geometry.source_to_origin_mm * forward - geometry.axis_offset_mm * along
    source = source + np.reshape(geometry.source_z_mm, (-1, 1, 1)) * up
    across, height = u * np.cos(tilt) - v * np.sin(tilt), u * np.sin(tilt) + v * np.cos(tilt)
    return source, source + geometry.source_to_detector_mm * forward + across * along + height * up


def ellipsoid_sinogram(geometry, parts=BODY, channels=2):
    """(row, channel, view, detector), with each channel 0.8 of the one before."""
    source, element = ray_ends(geometry)
    direction = element - source
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    total = 0
    for centre, half_axes, per_cm in parts:
        start, step = (source - centre) / half_axes, direction / half_axes
        a, b, c = (step**2).sum(axis=-1), (start * step).sum(axis=-1), (start**2).sum(axis=-1) - 1
        total = total + per_cm / 10 * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return np.stack([total * 0.8**channel for channel in range(channels)], axis=1).astype(np.float32)


def ellipsoid_volume(size, pixel_mm, positions_mm, parts=BODY, scale=1.0):
    """(slice, row, column) at the voxels' centres. `scale` shrinks each part about its own centre."""
    x = (np.arange(size) - (size - 1) / 2) * pixel_mm
    places = (x, -x[:, None], np.reshape(positions_mm, (-1, 1, 1)))
    return sum(
        per_cm
        * (sum(((p - c) / h) ** 2 for p, c, h in zip(places, centre, half_axes, strict=True)) < scale**2)
        for centre, half_axes, per_cm in parts
    )
