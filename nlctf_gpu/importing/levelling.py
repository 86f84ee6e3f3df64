"""Undoing a tilt in the rows of a stack, which unlike a cone's have no geometry to hold it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..datatypes.scan import Scan, full_mask
from ..devices import select_device
from ..projection.resampling import sheared


def moved(rows: Iterator[Scan], shifts: np.ndarray) -> Iterator[Scan]:
    """Each row moved towards higher elements by its shift, with cubic interpolation."""
    device = select_device("cpu")
    for scan, shift in zip(rows, shifts, strict=True):
        count = scan.geometry.detectors
        origins = np.rint(np.arange(count) - shift).astype(int)
        sinogram = sheared(device, scan.sinogram[:, None], np.array([-shift]), count, extends=True)[:, 0]
        valid = full_mask(scan)[..., origins.clip(0, count - 1)] & (origins >= 0) & (origins < count)
        yield replace(scan, sinogram=sinogram, valid=None if valid.all() else valid)


def turned(rows: Iterator[Scan], count: int, tilt_deg: float) -> Iterator[Scan]:
    """The rows of an upright detector, bilinearly, from the `count` of one with square pixels and this tilt.

    Only the rows that one upright row crosses are held. The corners that were not measured are masked.
    """
    cos, sin, middle = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg)), (count - 1) / 2
    held = {0: (scan := next(rows))}
    geometry, last = scan.geometry, scan.geometry.detectors - 1
    across = np.arange(last + 1) - last / 2 + geometry.detector_offset_mm / geometry.detector_pitch_mm
    for height in np.arange(count) - middle:
        up, along = height * cos - across * sin + middle, across * cos + height * sin - across[0]
        inside = (np.abs(up - middle) <= count / 2) & (np.abs(along - last / 2) <= (last + 1) / 2)
        up, along = up.clip(0, count - 1), along.clip(0, last)
        while max(held) < math.ceil(up.max()):
            held[max(held) + 1] = next(rows)
        held = {number: row for number, row in held.items() if number >= math.floor(up.min())}
        sinogram, valid = np.zeros_like(scan.sinogram), np.ones(scan.sinogram.shape, bool) & inside
        for number, row in held.items():
            near = np.flatnonzero(np.abs(up - number) < 1)
            left = np.minimum(along[near].astype(int), last - 1)
            for element in (left, left + 1):
                share = (1 - np.abs(up[near] - number)) * (1 - np.abs(along[near] - element))
                sinogram[..., near] += share.astype(np.float32) * row.sinogram[..., element]
                valid[..., near] &= full_mask(row)[..., element] | (share < 0.25)
        yield replace(scan, sinogram=sinogram, valid=None if valid.all() else valid)
