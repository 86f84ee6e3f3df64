"""What the formats with one file for each slice share: 16-bit values, and the names of the files."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .contents import Contents, Stack


@dataclass(frozen=True)
class SixteenBits:
    """One channel as integers: value = stored * slope + intercept. Zero is exact, and nothing clips."""

    values: Stack

    @cached_property
    def limits(self) -> tuple[float, float]:
        return self.values.limits()

    @cached_property
    def slope(self) -> float:
        low, high = self.limits
        # Three digits, rounded up, so that it and the intercept are exact in a header's text.
        step = (max(high, 0) - min(low, 0)) / 65534 or 1.0
        unit = 10.0 ** (math.floor(math.log10(step)) - 2)
        return float(f"{math.ceil(step / unit) * unit:.3g}")

    @cached_property
    def intercept(self) -> float:
        return float(f"{math.floor(min(self.limits[0], 0) / self.slope) * self.slope:.9g}")

    def image(self, index: int) -> np.ndarray:
        stored = self.values.image(index, 0).astype(np.float64)
        stored -= self.intercept
        stored /= self.slope
        return np.rint(stored, out=stored).astype("<u2")


def series_names(series: list[Contents]) -> list[str]:
    """Names that any file system takes. Their numbers keep them apart, and in order."""
    digits = len(str(len(series)))
    plain = [re.sub(r"[^A-Za-z0-9+-]+", "_", each.names[0]).strip("_")[:40] for each in series]
    return [f"{number:0{digits}}_{name}".rstrip("_") for number, name in enumerate(plain, 1)]


def slice_number(index: int, slices: int) -> str:
    return f"{index:0{max(len(str(slices - 1)), 4)}}"
