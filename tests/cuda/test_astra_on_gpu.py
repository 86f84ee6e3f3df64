"""Sharing a GPU with ASTRA: its memory, its one set of views, and the grids that it cannot serve."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.datatypes.geometry import Grid
from nlctf_gpu.devices import select_device
from nlctf_gpu.errors import DeviceError
from nlctf_gpu.projection.system import System
from tests.discs import disc_sinogram, fan

VOLUME = np.ones((2, 8, 8))


def project(geometry):
    return nl.project(VOLUME, geometry, device="cuda", projector="astra")


def test_astra_gets_the_memory_that_cupys_pool_kept(machine):
    expected = project(fan())
    machine.pool_is_hoarding = True
    np.testing.assert_array_equal(project(fan()), expected)


def test_a_failure_that_lasts_is_explained(machine):
    def fail(_):
        raise machine.astra.log.AstraError("CUDA error 2: out of memory")

    machine.astra.compute = fail
    with pytest.raises(DeviceError, match=r"ASTRA failed on cuda:0 .* lower size"):
        project(fan())


def test_threads_take_turns(machine):
    geometries = [fan(12), fan(20)]
    expected, compute = list(map(project, geometries)), machine.astra.compute
    machine.astra.compute = lambda handle: (time.sleep(0.05), compute(handle))
    with ThreadPoolExecutor(2) as threads:
        for sinogram, alone in zip(threads.map(project, geometries), expected, strict=True):
            np.testing.assert_array_equal(sinogram, alone)


def test_auto_leaves_astra_for_a_grid_whose_corners_reach_the_source(machine):
    device, geometry = select_device("cuda"), nl.FanBeam(50, 80, 2.0, 32, np.arange(0, 360, 30.0))
    with device.active(), closing(System(device, geometry, Grid(60, 60, 1.0))) as system:
        assert system.projector.name == "astra"
        assert system.on_grid(Grid(72, 72, 1.0)).projector.name == "builtin"


@pytest.mark.parametrize(("choice", "pair"), [("auto", "builtin"), ("astra", "astra")])
@pytest.mark.slow
def test_ordered_subsets_go_to_astra_only_when_it_is_named(machine, choice, pair):
    device, geometry = select_device("cuda"), fan(12, np.arange(0, 360, 30.0))
    with device.active(), closing(System(device, geometry, Grid(8, 8, 1.0), choice)) as system:
        assert system.projector.name == "astra"
        assert {subset.name for subset in system.projector.subsets(3)} == {pair}
    scan = nl.Scan(disc_sinogram(geometry), geometry)
    assert nl.reconstruct(scan, "sart", iterations=1, projector=choice).parameters["projector"] == pair
    assert bool(machine.total("ASTRA call")) == (pair == "astra")


def test_more_planes_than_are_linked_at_once(machine):
    volume = np.arange(1.0, 12)[:, None, None] * VOLUME[0]
    sinogram = nl.project(volume, fan(), device="cuda:1", projector="astra")
    np.testing.assert_allclose(sinogram, volume[:, :1, :1] * project(fan())[0], rtol=1e-5)
