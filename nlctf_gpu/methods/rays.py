"""The data term among the rays: what the projections of an image's planes should be, and how surely."""

from typing import Protocol

from ..devices.base import Device
from ..support.arrays import Array


class RayWeights:
    """The inverse covariance of line integrals: their noise, and an unknown offset of each detector element.

    Integrating the offsets out changes the weights of each column of views by rank one. `weights` has one
    plane for each channel or one for all, and `gain_variances` is (channel, [row,] 1, detector) or None.
    """

    def __init__(self, device: Device, weights: Array, gain_variances: Array | None = None) -> None:
        self.device, self.weights, self._shares = device, weights, None
        if gain_variances is not None:
            self._shares = gain_variances / (gain_variances * weights.sum(axis=-2, keepdims=True) + 1.0)

    def offsets(self, residual: Array) -> Array | float:
        """The likeliest offset of each element."""
        if self._shares is None:
            return 0.0
        return (residual * self.weights).sum(axis=-2, keepdims=True) * self._shares

    def __call__(self, residual: Array) -> Array:
        """It overwrites `residual`."""
        if self._shares is not None:
            residual -= self.offsets(residual)
        residual *= self.weights
        return residual


class Rays(Protocol):
    """A quadratic cost of projected planes. Both functions may overwrite their argument."""

    @property
    def couples_planes(self) -> bool:
        """Whether the planes are one problem, and not one each."""

    def descent(self, projected: Array) -> Array:
        """The negative gradient."""

    def response(self, projected: Array) -> Array:
        """The Hessian times `projected`."""


class LinearRays:
    """The planes are the sinogram's channels or, with a `basis`, the mixtures of them in its rows."""

    def __init__(self, sinogram: Array, weigh: RayWeights, basis: Array | None = None) -> None:
        self.sinogram, self._weigh, self._basis = sinogram, weigh, basis
        self.couples_planes = basis is not None

    def descent(self, projected: Array) -> Array:
        return self._to_planes(self._weigh(self.sinogram - self._to_channels(projected)))

    def response(self, projected: Array) -> Array:
        return self._to_planes(self._weigh(self._to_channels(projected)))

    def _to_channels(self, planes: Array) -> Array:
        return planes if self._basis is None else mixed(self._basis.T, planes)

    def _to_planes(self, channels: Array) -> Array:
        return channels if self._basis is None else mixed(self._basis, channels)


def mixed(matrix: Array, planes: Array) -> Array:
    """Each row of `matrix` gives one weighted sum of the planes."""
    return (matrix @ planes.reshape(len(planes), -1)).reshape(len(matrix), *planes.shape[1:])
