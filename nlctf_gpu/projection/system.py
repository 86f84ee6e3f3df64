"""One geometry and grid on one device, with all that can be built once and used for many slices."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

from ..datatypes.geometry import Geometry, Grid, ray_spacing_mm
from ..devices.base import Device
from ..support.arrays import Array
from . import make_projector
from .base import CM_PER_MM
from .fbp import Fbp

T = TypeVar("T")


class System:
    def __init__(self, device: Device, geometry: Geometry, grid: Grid, projector: str = "auto") -> None:
        self.device, self.geometry, self.grid = device, geometry, grid
        self.projector_choice = projector
        self.projector = make_projector(device, geometry, grid, projector)
        self._kept: dict[Hashable, Any] = {}
        self._others: dict[Grid, System] = {}

    @cached_property
    def fbp(self) -> Fbp:
        return Fbp(self.device, self.geometry, self.grid)

    @cached_property
    def gain(self) -> float:
        """H'H responds to a point with gain / (pi r), where r is the distance in pixels."""
        pixel_mm = self.grid.pixel_mm
        return self.geometry.views * (pixel_mm * CM_PER_MM) ** 2 * pixel_mm / ray_spacing_mm(self.geometry)

    @property
    def centre_response(self) -> float:
        """The diagonal of H'H: two linear interpolations overlap by two thirds."""
        return self.gain * 2 / 3

    def mean_over_rays(self, values: Array) -> Array:
        """For each pixel, the sum of the values on its rays, over the number of views."""
        one_view = self.grid.pixel_mm**2 / ray_spacing_mm(self.geometry) * CM_PER_MM
        return self.projector.back(values) / (self.geometry.views * one_view)

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, run only for the first slice that asks for `key`."""
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    def on_grid(self, grid: Grid) -> "System":
        """The same scanner with another grid. It closes with this one."""
        if grid not in self._others:
            self._others[grid] = System(self.device, self.geometry, grid, self.projector_choice)
        return self._others[grid]

    def close(self) -> None:
        while self._others:
            self._others.popitem()[1].close()
        self.projector.close()
        self._kept.clear()
