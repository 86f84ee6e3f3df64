"""The nuclear norm of the matrix with one row for each channel."""

from ..devices.base import Device
from ..support.arrays import Array


def shrink_singular_values(device: Device, image: Array, weight: float) -> Array:
    """The minimiser of |u - image|^2 / 2 + weight * (the sum of u's singular values)."""
    xp = device.xp
    matrix = image.reshape(len(image), -1)
    squares, vectors = xp.linalg.eigh(matrix @ matrix.T)
    gains = xp.maximum(1 - weight / xp.sqrt(xp.maximum(squares, 1e-30)), 0.0)
    return ((vectors * gains) @ vectors.T @ matrix).reshape(image.shape)
