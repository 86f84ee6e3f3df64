import numpy as np

import nlctf_gpu as nl
from nlctf_gpu.support.arrays import is_device_array


def test_device_images_give_device_maps_and_host_metrics(cuda):
    amounts = np.random.default_rng(0).random((2, 4, 4), np.float32)
    basis = nl.Basis([[2, 1], [1, 3]], ("a", "b"))
    with cuda.active():
        result = nl.Reconstruction(cuda.asarray(np.einsum("cm,mij->cij", basis.attenuation, amounts)), 0.1)
        maps = nl.decompose(result, basis)
        assert is_device_array(maps.maps)
        assert nl.rmse(maps, amounts).max() < 1e-5
