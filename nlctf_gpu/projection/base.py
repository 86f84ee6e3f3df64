"""The system matrix H of Eq. 3, as an operator."""

from abc import ABC, abstractmethod

import numpy as np

from ..datatypes.geometry import CurvedFanBeam, Geometry, Grid, fan_angles, ray_spacing_mm, with_views
from ..devices.base import Device
from ..support.arrays import Array

CM_PER_MM = 0.1


class Projector(ABC):
    """Between float32 images, (channel, row, column) in 1/cm, and sinograms, (channel, view, detector)."""

    name: str

    def __init__(self, device: Device, geometry: Geometry, grid: Grid) -> None:
        self.device, self.geometry, self.grid = device, geometry, grid
        self._subsets: dict[int, list[Projector]] = {}
        # Rays crowd together towards the ends of a flat detector, and a curved one is nearer there.
        power = 1 if isinstance(geometry, CurvedFanBeam) else -1
        self._obliquity = device.asarray(np.cos(fan_angles(geometry)) ** power)

    @abstractmethod
    def forward(self, image: Array) -> Array:
        """H x, as a new array."""

    @abstractmethod
    def back(self, sinogram: Array) -> Array:
        """H' y, as a new array. A pixel-driven one is the transpose only for smooth images."""

    def _prepared_for_pixels(self, sinogram: Array) -> Array:
        """The sinogram that makes pixel-driven back projection nearest to the transpose of Joseph's."""
        weighted = sinogram * self._obliquity
        reach = self.grid.pixel_mm / ray_spacing_mm(self.geometry)
        if reach < 1.25:
            return weighted
        # A wide pixel meets many rays, and interpolation alone would sample just two of them.
        taps = 1 - np.arange(np.ceil(reach)) / reach
        taps /= 2 * taps.sum() - taps[0]
        smooth = weighted * float(taps[0])
        for shift, tap in enumerate(taps[1 : self.geometry.detectors].tolist(), start=1):
            smooth[..., shift:] += tap * weighted[..., :-shift]
            smooth[..., :-shift] += tap * weighted[..., shift:]
        return smooth

    def subsets(self, count: int) -> list["Projector"]:
        """Projectors of the views `i::count`, for each i."""
        if count not in self._subsets:
            self._subsets[count] = [
                type(self)(self.device, with_views(self.geometry, slice(i, None, count)), self.grid)
                for i in range(count)
            ]
        return self._subsets[count]

    def close(self) -> None:
        """Free whatever the garbage collector does not."""
        while self._subsets:
            for subset in self._subsets.popitem()[1]:
                subset.close()
