"""How the noise of a reconstruction averages out over a region."""

import numpy as np

_PRIOR_CUT_OFF = 0.1  # cycles a pixel: finer noise is taken by the prior


def error_of_mean(mask: np.ndarray) -> float:
    """The standard error of the mean over `mask`, in units of `MaterialMaps.noise`.

    H'H falls as 1.5 / (pi f) of its diagonal, so the inverse Fisher information rises with the frequency f:
    the mean's noise comes from the region's outline. Slices are independent.
    """
    from scipy.fft import fft2, next_fast_len

    rows, columns = (next_fast_len(2 * side + 32) for side in mask.shape[-2:])
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.fftfreq(columns))
    power = np.pi * frequency / 1.5 / (1 + (frequency / _PRIOR_CUT_OFF) ** 3) ** 2
    planes = mask.reshape(-1, *mask.shape[-2:])
    variance = sum((abs(fft2(plane.astype(float), (rows, columns))) ** 2 * power).mean() for plane in planes)
    return float(variance**0.5 / mask.sum())
