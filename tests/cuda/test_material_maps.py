from dataclasses import replace

import numpy as np
import pytest

import nlctf_gpu as nl
from benchmarks import vials
from nlctf_gpu.doctor.findings import relative_error
from nlctf_gpu.support.arrays import is_device_array, to_numpy
from tests.cuda.test_reconstructions import TINY_OPTIONS


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nlctf_gpu.InputWarning")
def test_materials_give_the_cpus_maps_and_stay_on_the_device(cuda):
    scan, names = vials.scan(size=14, counts=3000), ("water", "hydroxyapatite", "I")
    scan = replace(scan, valid=np.random.default_rng(0).random(scan.sinogram.shape) > 0.02)
    options = {name: TINY_OPTIONS[name] for name in ("patch", "matches", "window", "stride")}
    settings = {"size": 12, "iterations": 1, "projector": "builtin", "options": options}
    with cuda.active():
        maps = nl.reconstruct_materials(
            replace(scan, sinogram=cuda.asarray(scan.sinogram)), names, **settings
        )
        assert is_device_array(maps.maps) and is_device_array(nl.monoenergetic(maps).volume)
        expected = nl.reconstruct_materials(scan, names, device="cpu", **settings)
        for name in ("maps", "noise"):
            assert relative_error(to_numpy(getattr(maps, name)), getattr(expected, name)) < 0.01


def test_a_spread_is_where_its_images_are(cuda):
    scan, settings = vials.scan(size=14), {"method": "fbp", "projector": "builtin", "check": True}
    scan = replace(scan, sinogram=np.stack([scan.sinogram] * 2))
    with cuda.active():
        result = nl.reconstruct(replace(scan, sinogram=cuda.asarray(scan.sinogram)), **settings)
        assert is_device_array(result.spread) and is_device_array(nl.decompose(result, ["water"]).spread)
        expected = nl.reconstruct(scan, device="cpu", **settings).spread
        assert relative_error(to_numpy(result.spread), expected) < 1e-3
