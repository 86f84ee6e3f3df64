"""The arithmetic of a conjugate-gradient step, fused into two kernels."""

from dataclasses import dataclass

import numpy as np

from ..devices.base import Device
from ..devices.kernel import Kernel
from ..support.arrays import Array

SUMS_KERNEL, STEP_KERNEL = Kernel("line_sums", threads=256), Kernel("line_step", threads=256)
_CHUNK = 8192  # values


@dataclass
class Line:
    """A point and a direction, for a data term plus rho |image - target|^2 / 2. `rho` is one plane.

    `descent` is the data term's negative gradient, and `response` its Hessian times the direction.
    Unless they are `coupled`, the planes are separate problems.
    """

    device: Device
    coupled: bool
    image: Array
    descent: Array
    direction: Array
    response: Array
    target: Array
    rho: Array

    def totals(self, probe: Array) -> Array:
        """(plane or 1, 2): the probe times the residual, and times the whole Hessian on the direction."""
        sums = self.device.xp.empty((len(probe), self._chunks, 2), np.float32)
        self._launch(SUMS_KERNEL, probe=probe, sums=sums)
        return sums.reshape(1 if self.coupled else len(probe), -1, 2).sum(axis=1)

    def advance(self, totals: Array) -> Array:
        """Move to the minimum, given the direction's own totals. Returns the residual there."""
        image, descent, residual = (self.device.xp.empty(self.image.shape, np.float32) for _ in range(3))
        outputs = {"new_image": image, "new_descent": descent, "residual": residual}
        self._launch(STEP_KERNEL, totals=totals, totals_step=0 if self.coupled else 2, **outputs)
        self.image, self.descent = image, descent
        return residual

    @property
    def _chunks(self) -> int:
        return -(-self.rho.size // _CHUNK)

    def _launch(self, kernel: Kernel, **others: Array) -> None:
        names = ("image", "descent", "direction", "response", "target", "rho")
        arrays = {name: getattr(self, name) for name in names}
        sizes = {"chunks": self._chunks, "chunk_length": _CHUNK, "length": self.rho.size}
        self.device.launch(kernel, len(self.image) * self._chunks, **arrays, **sizes, **others)
