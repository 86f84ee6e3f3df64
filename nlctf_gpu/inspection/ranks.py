"""Order statistics by sorting, which NumPy vectorises: several times as fast as `np.median` on short axes."""

import numpy as np


def median(values: np.ndarray, axis: int | None = None, keepdims: bool = False) -> np.ndarray:
    """Of finite values."""
    ranked = np.sort(values, axis)
    count = ranked.shape[axis or 0]
    return ranked.take([(count - 1) // 2, count // 2], axis or 0).mean(axis, keepdims=keepdims)
