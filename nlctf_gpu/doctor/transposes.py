"""The jobs that check the exact transposes, against the forward projections that other jobs check."""

from dataclasses import replace

import numpy as np

from ..datatypes.geometry import ConeBeam, CurvedFanBeam, FanBeam, Geometry, Grid, with_views
from ..devices.base import Device
from ..projection import matched_pair
from ..support.arrays import Array, to_numpy
from . import cones, samples
from .samples import Sizes

Kind = type[FanBeam] | type[CurvedFanBeam] | type[ConeBeam]


def _scanner(kind: Kind) -> tuple[Geometry, Grid]:
    if issubclass(kind, ConeBeam):
        return with_views(cones.scanner(helical=True), slice(20, 35, 3)), replace(cones.GRID, rows=9)
    geometry, grid = samples.scanner(kind)
    return with_views(geometry, slice(19)), grid


def _there_and_back(device: Device, sizes: Sizes, kind: Kind) -> tuple[np.ndarray, Array, Array]:
    geometry, grid = _scanner(kind)
    pair = matched_pair(device, geometry, grid)
    noise = np.random.default_rng(6).standard_normal((sizes.channels, *grid.shape))
    sinogram = pair.forward(device.asarray(noise))
    return noise, sinogram, pair.back(sinogram)


def answer(device: Device, sizes: Sizes, *, kind: Kind) -> tuple[Array, Array]:
    """<x, H'Hx> is <Hx, Hx>, in each channel."""
    noise, sinogram, back = map(to_numpy, _there_and_back(device, sizes, kind))
    axes = tuple(range(1, noise.ndim))
    return (noise * back).sum(axes), (sinogram.astype(np.float64) ** 2).sum(axes)


def sample(device: Device, sizes: Sizes, *, kind: Kind) -> Array:
    return _there_and_back(device, sizes, kind)[2]
