"""The projection of an image whose values are means over pixels, onto elements that have an aperture.

Such an image is as blurred as a pixel is wide, and the projector's interpolation blurs it again. A detector
blurs less. To match its edges, a fit with the plain projector must overshoot them, which leaves a dark halo
beside bone. So the image is sharpened before it is projected.
"""

from typing import NamedTuple

import numpy as np

from ..datatypes.geometry import Geometry, Grid, has_rows, ray_spacing_mm
from ..devices.base import Device
from ..devices.kernel import Kernel
from ..support.arrays import Array
from .base import Projector, rows_a_slice

# Variances, in squared samples.
_BOX, _TRIANGLE = 1 / 12, 1 / 6
_JOSEPH = _TRIANGLE * (1 / 2 + 1 / np.pi)  # across the ray, in the mean over its directions
_UNDONE = 0.4  # of the excess. The rest stands for what a focal spot and the prior blur.


class Sharpening(NamedTuple):
    """The shares of the second differences: within the slices, and across them."""

    in_plane: float
    across: float = 0.0

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid, crosstalk: float = 0.0) -> "Sharpening":
        """`crosstalk` is the variance of the blur among the detector's elements, in squared elements."""

        def share(interpolation: float, aperture: float) -> float:
            excess = interpolation + _BOX - (_BOX + crosstalk) * aperture**2
            return _UNDONE * max(excess, 0.0) / 2

        in_plane = share(_JOSEPH, ray_spacing_mm(geometry) / grid.pixel_mm)
        if has_rows(geometry):
            return cls(in_plane, share(_TRIANGLE, 1 / rows_a_slice(geometry, grid)))
        return cls(in_plane)


def sharpen_kernel(axes: int) -> Kernel:
    return Kernel("sharpen_image", (("AXES", axes),), threads=256)


def sharpened(device: Device, image: Array, sharpening: Sharpening) -> Array:
    """`image` is (plane, [slice,] row, column)."""
    slices, rows, columns = (1, *image.shape[1:])[-3:]
    result = device.xp.empty(image.shape, np.float32)
    sizes = {"channels": len(image), "slices": slices, "rows": rows, "columns": columns}
    given = {"image": device.asarray(image), **sizes, **sharpening._asdict()}
    device.launch(sharpen_kernel(image.ndim - 1), slices * rows, **given, sharpened=result)
    return result


class ApertureProjector(Projector):
    """`plain` stays its owner's to close."""

    def __init__(self, plain: Projector, crosstalk: float) -> None:
        super().__init__(plain.device, plain.geometry, plain.grid)
        self.name, self._plain = plain.name, plain
        self._sharpening = Sharpening.of(plain.geometry, plain.grid, crosstalk)

    def forward(self, image: Array) -> Array:
        return self._plain.forward(sharpened(self.device, image, self._sharpening))

    def back(self, sinogram: Array) -> Array:
        return sharpened(self.device, self._plain.back(sinogram), self._sharpening)
