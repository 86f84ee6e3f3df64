"""Volumes through the GPU's Python, in slabs."""

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.doctor.findings import relative_error
from nlctf_gpu.support.arrays import is_device_array
from tests.discs import disc_sinogram, fan, noisy
from tests.ellipsoids import cone
from tests.solver.test_slabs import rod_scan


def stack_scan():
    geometry = fan(16, np.arange(0, 360, 15.0))
    return nl.Scan(noisy(np.stack([disc_sinogram(geometry)] * 8), 1e5), geometry, photons=1e5)


SCANS = {
    "circle": lambda: rod_scan(cone(16, 8, 24)),
    "helix": lambda: rod_scan(cone(16, 4, 48, turns=2, feed_mm=6)),
    "stack": stack_scan,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"),
    [("circle", "nlctf"), ("helix", "nlctf"), ("stack", "nlctf"), ("circle", "sart"), ("helix", "tnv")],
)
def test_a_volume_on_a_gpu_is_the_cpus_and_stays_there(machine, kind, method):
    """The harness checks each of these kernels by itself, so here their host builds save time."""
    from tests.cuda.counting import HostBuild

    machine.harness, scan = HostBuild(), SCANS[kind]()
    settings = {"iterations": 2, "slab_slices": 4, "projector": "builtin"}
    settings["options"] = {"depth": 4} if kind == "stack" else None
    given = nl.Scan(machine.cupy.asarray(scan.sinogram), scan.geometry, photons=scan.photons)
    result, expected = (
        nl.reconstruct(given, method, **settings),
        nl.reconstruct(scan, method, device="cpu", **settings),
    )
    assert is_device_array(result.volume) and result.device.startswith("cuda:0")
    assert len(result.volume) > 4 and relative_error(result.volume, expected.volume) < 2e-3
