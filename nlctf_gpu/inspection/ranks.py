"""Order statistics by sorting, which NumPy vectorises: several times as fast as `np.median` on short axes."""

import numpy as np


def median(values: np.ndarray, axis: int | None = None, keepdims: bool = False) -> np.ndarray:
    """Of finite values."""
    ranked = np.sort(values, axis)
    axis = (axis or 0) % ranked.ndim
    count, lead = ranked.shape[axis], (slice(None),) * axis
    middle = (ranked[(*lead, (count - 1) // 2)] + ranked[(*lead, count // 2)]) / 2
    return np.expand_dims(middle, axis) if keepdims else middle
