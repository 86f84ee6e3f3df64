import numpy as np

from nlctf_gpu.inspection.noise import NoiseModel
from nlctf_gpu.inspection.screening import CORRECTIONS, Screener
from tests.discs import disc_sinogram, fan, noisy


def test_only_the_same_slice_in_the_same_setting_is_remembered():
    geometry, noise, screener = fan(64), NoiseModel(np.full(3, 0.01), 1.0), Screener()
    sinogram = noisy(disc_sinogram(geometry), 1e4).astype(np.float32)
    first = screener(sinogram, geometry, noise, CORRECTIONS)
    assert screener(sinogram.copy(), geometry, noise, CORRECTIONS) is first
    assert screener(sinogram, geometry, noise, CORRECTIONS).air is None
    assert screener(sinogram + 0.1, geometry, noise, CORRECTIONS).air is not None
    assert screener(sinogram + 0.1, geometry, noise, ()).air is None
