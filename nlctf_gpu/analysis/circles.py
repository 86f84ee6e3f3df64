"""Circles in an image, as `--region` gives them."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..files.text import parse_numbers


@dataclass(frozen=True)
class Circle:
    """In pixels, counted from 0."""

    row: float
    column: float
    radius: float

    def __str__(self) -> str:
        return f"{self.row:g},{self.column:g},{self.radius:g}"

    def mask(self, shape: tuple[int, ...]) -> np.ndarray:
        rows, columns = np.ogrid[: shape[0], : shape[1]]
        inside = np.hypot(rows - self.row, columns - self.column) <= self.radius
        if not inside.any():
            raise InputError(
                f"--region {self} holds no pixel of the image, which has {shape[0]} rows and {shape[1]} "
                f"columns: it takes pixels counted from 0, not mm"
            )
        return inside


def parse_circle(text: str) -> Circle:
    """What follows a colon is a region's content, and no concern of its shape."""
    numbers = parse_numbers(text.partition(":")[0], f"--region {text!r}")
    if len(numbers) != 3 or numbers[2] <= 0:
        raise InputError(f"--region {text!r} must be a row, a column and a radius in pixels, as in 80,90,10")
    return Circle(*map(float, numbers))
