"""Our own projector pair, for every geometry on either device: Joseph forward, pixel-driven back."""

import math
from collections.abc import Iterator

import numpy as np

from ..datatypes.geometry import (
    CurvedFanBeam,
    Geometry,
    Grid,
    ParallelBeam,
    fan_angles,
    ray_distances_mm,
    ray_spacing_mm,
)
from ..devices.base import Device
from ..devices.kernel import Kernel
from ..support.arrays import Array
from .base import CM_PER_MM, Projector

_BAND = 16  # as in lines.h
_BLOCK_VIEWS, _BLOCK_DETECTORS = 8, 64
_TILE = 32
_WIDEST_BUNDLE = 8


def bundle_kernel(bundle: int) -> Kernel:
    return Kernel("bundle_lines", (("BUNDLE", bundle),), threads=256)


def forward_kernel(bundle: int) -> Kernel:
    constants = (("BUNDLE", bundle), ("BLOCK_VIEWS", _BLOCK_VIEWS), ("BLOCK_DETECTORS", _BLOCK_DETECTORS))
    return Kernel(
        "project_forward", constants, (_BLOCK_VIEWS * _BLOCK_DETECTORS * (4 * bundle + 16),), 1, 256
    )


def back_kernel(bundle: int, curved: bool) -> Kernel:
    constants = (("BUNDLE", bundle), ("TILE", _TILE), ("CURVED", curved))
    return Kernel("project_back", constants, (_TILE * _TILE * 4 * bundle,), 1, 256)


def bundle_width(channels: int) -> int:
    return 4 if channels <= 4 else _WIDEST_BUNDLE


class BuiltinProjector(Projector):
    name = "builtin"

    def __init__(self, device: Device, geometry: Geometry, grid: Grid) -> None:
        super().__init__(device, geometry, grid)
        angles = np.pad(np.radians(geometry.angles_deg), (0, -geometry.views % _BAND))
        self._views = {
            "view_cos": device.asarray(np.cos(angles)),
            "view_sin": device.asarray(np.sin(angles)),
            "views": geometry.views,
            "detectors": geometry.detectors,
            "rows": grid.rows,
            "columns": grid.columns,
        }
        self._rays = {
            "fan_cos": device.asarray(np.cos(fan_angles(geometry))),
            "fan_sin": device.asarray(np.sin(fan_angles(geometry))),
            "distances": device.asarray(ray_distances_mm(geometry) / grid.pixel_mm),
        }

    def forward(self, image: Array) -> Array:
        xp, geometry = self.device.xp, self.geometry
        sinogram = xp.empty((len(image), geometry.views, geometry.detectors), np.float32)
        for planes, out in _bundles(xp.ascontiguousarray(image), sinogram):
            self.device.launch(
                forward_kernel(bundle_width(len(planes))),
                math.ceil(geometry.views / _BLOCK_VIEWS) * math.ceil(geometry.detectors / _BLOCK_DETECTORS),
                image_rows=self._bundled(planes),
                image_columns=self._bundled(planes, transposed=True),
                channels=len(planes),
                pixel_length=self.grid.pixel_mm * CM_PER_MM,
                sinogram=out,
                **self._views,
                **self._rays,
            )
        return sinogram

    def back(self, sinogram: Array) -> Array:
        scale = self.grid.pixel_mm**2 / ray_spacing_mm(self.geometry) * CM_PER_MM
        return self.smear(self._prepared_for_pixels(sinogram), scale, squared=False)

    def smear(self, sinogram: Array, scale: float, *, squared: bool) -> Array:
        """The sum over views of each pixel's sample, times its magnification or the square of that."""
        xp, geometry, grid = self.device.xp, self.geometry, self.grid
        if isinstance(geometry, ParallelBeam):
            nearness = axis_offset_mm = 0.0
        else:
            nearness, axis_offset_mm = grid.pixel_mm / geometry.source_to_origin_mm, geometry.axis_offset_mm
        offset_elements = geometry.detector_offset_mm / geometry.detector_pitch_mm
        image = xp.empty((len(sinogram), *grid.shape), np.float32)
        for planes, out in _bundles(xp.ascontiguousarray(sinogram), image):
            self.device.launch(
                back_kernel(bundle_width(len(planes)), isinstance(geometry, CurvedFanBeam)),
                math.ceil(grid.rows / _TILE) * math.ceil(grid.columns / _TILE),
                bundled_views=self._bundled(planes),
                channels=len(planes),
                nearness=nearness,
                axis_offset=axis_offset_mm / grid.pixel_mm,
                elements_a_pixel=grid.pixel_mm / ray_spacing_mm(geometry),
                central_element=(geometry.detectors - 1) / 2 - offset_elements,
                squared=squared,
                scale=scale,
                image=out,
                **self._views,
            )
        return image

    def _bundled(self, planes: Array, transposed: bool = False) -> Array:
        channels, rows, columns = planes.shape
        lines, length = (columns, rows) if transposed else (rows, columns)
        bands, width = math.ceil(lines / _BAND), bundle_width(channels)
        size = bands * _BAND * ((length + 3) | 1) * width
        bundled = self.device.aligned_empty(size)
        self.device.launch(
            bundle_kernel(width),
            bands,
            planes=planes,
            channels=channels,
            lines=lines,
            length=length,
            line_step=1 if transposed else columns,
            value_step=columns if transposed else 1,
            bundled=bundled,
        )
        return bundled


def _bundles(source: Array, target: Array) -> Iterator[tuple[Array, Array]]:
    for first in range(0, len(source), _WIDEST_BUNDLE):
        yield source[first : first + _WIDEST_BUNDLE], target[first : first + _WIDEST_BUNDLE]
