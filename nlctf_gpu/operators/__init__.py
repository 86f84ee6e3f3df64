"""`operator`: our projectors as a linear map, for other people's solvers and networks."""

import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from ..datatypes.geometry import (
    Geometry,
    Grid,
    has_rows,
    require_geometry,
    resolve_grid,
    sinogram_shape,
)
from ..devices import placed_like
from ..devices.base import Device
from ..doctor.selfcheck import checked_device
from ..errors import InputError
from ..projection import matched_pair
from ..projection.base import Projector
from ..support.arguments import whole_number
from ..support.arrays import Array, all_usable_as_float32, is_device_array, real_array

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def operator(
    geometry: Geometry,
    size: int | tuple[int, int] | None = None,
    pixel_mm: float | None = None,
    device: str = "auto",
    *,
    slices: int | None = None,
    slice_mm: float | None = None,
) -> "Operator":
    """The system matrix `A`: `A(volume)` gives line integrals, and `A.T(sinogram)` is its exact transpose.

    The grid and the device are chosen as in `reconstruct`. Both return the kind of array that they are
    given: NumPy, CuPy or PyTorch, with gradients.
    """
    if not has_rows(require_geometry(geometry)) and (slices, slice_mm) != (None, None):
        raise InputError("slices and slice_mm are for a cone: this geometry takes a stack of any height")
    return Operator(_Pairs(geometry, resolve_grid(geometry, size, pixel_mm, slices, slice_mm), device))


class _Pairs:
    """One scanner and grid, with its projectors on each device that has been used."""

    def __init__(self, geometry: Geometry, grid: Grid, device: str) -> None:
        self.geometry, self.grid, self._choice = geometry, grid, device
        self._default = checked_device(device)
        self._by_device: dict[str, Projector] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A network that holds an operator can be copied and saved, though compiled kernels cannot."""
        return _Pairs, (self.geometry, self.grid, self._choice)

    def for_data_on(self, gpu_index: int | None) -> Projector:
        """Data that is already on a GPU stays on that one, unless a device was named."""
        follows = gpu_index is not None and self._default.gpu_index is not None
        name = f"cuda:{gpu_index}" if follows and self._choice in ("auto", "cuda") else self._default.name
        if name not in self._by_device:
            device: Device = self._default if name == self._default.name else checked_device(name)
            with device.active():
                self._by_device[name] = matched_pair(device, self.geometry, self.grid)
        return self._by_device[name]


class Operator:
    """From arrays of `domain_shape` to arrays of `range_shape`. `operator` makes one.

    Any further axes, such as channels or a batch, come just before the last two.
    """

    def __init__(self, pairs: _Pairs, transposed: bool = False) -> None:
        self._pairs, self._transposed = pairs, transposed
        grid, shapes = pairs.grid, (pairs.grid.shape, sinogram_shape(pairs.geometry, pairs.grid))
        self.domain_shape, self.range_shape = shapes[::-1] if transposed else shapes
        self.pixel_mm = grid.pixel_mm
        self.slice_positions_mm = None if grid.slices is None else grid.slice_positions_mm

    def __repr__(self) -> str:
        way = "back" if self._transposed else "forward"
        return (
            f"<{self._pairs.geometry.kind} {way} projection from {self.domain_shape} to {self.range_shape}>"
        )

    @property
    def T(self) -> "Operator":
        return Operator(self._pairs, not self._transposed)

    def __call__(self, values: Any) -> Any:
        torch = sys.modules.get("torch")  # whoever has a tensor has imported it
        if torch is not None and isinstance(values, torch.Tensor):
            from .tensors import applied_to_tensor

            return applied_to_tensor(self, values)
        name = "the sinogram" if self._transposed else "the volume"
        values = real_array(values, name)
        if not all_usable_as_float32(values):
            raise InputError(f"{name} contains NaN or infinite values")
        return self._apply(values)

    def to_scipy(self, channels: int | None = None) -> "LinearOperator":
        """On flat NumPy vectors: the `ravel()` of an array with so many channels, or with no such axis."""
        from scipy.sparse.linalg import LinearOperator

        middle = () if channels is None else (whole_number(channels, "channels", 1, sys.maxsize),)
        given, made = ((*shape[:-2], *middle, *shape[-2:]) for shape in (self.domain_shape, self.range_shape))
        return LinearOperator(
            (math.prod(made), math.prod(given)),
            matvec=lambda vector: self(np.asarray(vector).reshape(given)).ravel(),
            rmatvec=lambda vector: self.T(np.asarray(vector).reshape(made)).ravel(),
            dtype=np.float32,
        )

    def _apply(self, values: Array) -> Array:
        further = self._further_axes(values.shape)
        pair = self._pairs.for_data_on(values.device.id if is_device_array(values) else None)
        with pair.device.active():
            planes = pair.device.asarray(values).reshape(*self.domain_shape[:-2], -1, *values.shape[-2:])
            project = pair.back if self._transposed else pair.forward
            # The projectors take channels first. Without a slice axis they are first already.
            made = pair.device.xp.ascontiguousarray(project(planes.swapaxes(0, -3)).swapaxes(0, -3))
            return placed_like(values, made.reshape(*self.range_shape[:-2], *further, *self.range_shape[-2:]))

    def _further_axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        first = len(self.domain_shape) - 2
        if (*shape[:first], *shape[first:][-2:]) == self.domain_shape and 0 not in shape:
            return shape[first:-2]
        sides = [*map(str, self.domain_shape)]
        wanted = ", ".join([*sides[:-2], "[channel,] " + sides[-2], sides[-1]])
        if self._transposed:
            what, axes = "sinogram", "row, " * first + "view, detector"
        else:
            what, axes = "volume", "slice, " * first + "row, column"
        raise InputError(f"the {what} has shape {shape}, but this operator takes ({wanted}), as ({axes})")
