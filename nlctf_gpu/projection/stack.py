"""A stack of fan or parallel slices as one volume."""

from ..datatypes.geometry import Grid
from ..support.arrays import Array
from .base import Projector


class StackProjector(Projector):
    """The slices are so many more channels to the projector of one slice, which closes with this one."""

    def __init__(self, flat: Projector, grid: Grid) -> None:
        super().__init__(flat.device, flat.geometry, grid)
        self._flat, self.name = flat, flat.name

    def forward(self, image: Array) -> Array:
        sinogram = self._flat.forward(image.reshape(-1, *image.shape[2:]))
        return sinogram.reshape(*image.shape[:2], *sinogram.shape[1:])

    def back(self, sinogram: Array) -> Array:
        image = self._flat.back(sinogram.reshape(-1, *sinogram.shape[2:]))
        return image.reshape(len(sinogram), *self.grid.shape)

    def subsets(self, count: int) -> list[Projector]:
        return [StackProjector(subset, self.grid) for subset in self._flat.subsets(count)]

    def close(self) -> None:
        self._flat.close()
