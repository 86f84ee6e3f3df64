import gc
import sys
from unittest import mock

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.datatypes.geometry import Grid
from nlctf_gpu.devices import select_device, visible_gpus
from nlctf_gpu.doctor.findings import astra_findings, relative_error
from nlctf_gpu.errors import DeviceError
from nlctf_gpu.projection import make_projector
from nlctf_gpu.projection.astra import AstraProjector
from tests.discs import disc_image, disc_sinogram, fan

astra = pytest.importorskip("astra")

GRID = Grid(96, 88, 0.3)
GEOMETRIES = [
    fan(),
    fan(detector_offset_mm=3, axis_offset_mm=-1),
    fan(kind=nl.ParallelBeam, detector_offset_mm=2),
]


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=["fan", "offsets", "parallel"])
def test_the_cpu_pair_projects_discs_and_is_matched(geometry):
    projector = make_projector(select_device("cpu"), geometry, GRID, "astra")
    image = disc_image(96, 0.3)[None, :, 4:-4].astype(np.float32)
    sinogram = projector.forward(image)
    assert relative_error(sinogram, disc_sinogram(geometry, channels=1)) < 0.025
    assert np.vdot(image, projector.back(sinogram)) == pytest.approx(np.vdot(sinogram, sinogram), rel=1e-4)


def test_the_check_of_astra_passes_and_would_see_a_quarter_pixel(monkeypatch):
    cpu = select_device("cpu")
    assert all(finding.passed for finding in astra_findings(cpu, cpu))
    monkeypatch.setattr(
        astra,
        "create_vol_geom",
        lambda rows, columns, make=astra.create_vol_geom: make(
            rows, columns, 0.25 - columns / 2, 0.25 + columns / 2, -rows / 2, rows / 2
        ),
    )
    assert not astra_findings(cpu, cpu)[0].passed


@pytest.mark.parametrize("is_closed", [True, False], ids=["closed", "dropped"])
def test_handles_are_freed(is_closed):
    projector = AstraProjector(select_device("cpu"), fan(), GRID)
    subset = projector.subsets(3)[1]
    subset.forward(np.ones((1, *GRID.shape), np.float32))
    handle = subset._linked[1].algorithms["FP"][0]
    astra.algorithm.run(handle)
    if is_closed:
        projector.close()
    else:
        del projector, subset
        gc.collect()
    with pytest.raises(astra.log.AstraError):
        astra.algorithm.run(handle)


@pytest.mark.skipif(bool(visible_gpus()), reason="it needs CUDA to fail")
def test_a_failure_of_the_real_cuda_pair_is_raised(monkeypatch):
    device = select_device("cpu")
    device.gpu_index = 0
    monkeypatch.setattr(np, "get_default_memory_pool", mock.Mock(), raising=False)
    projector = AstraProjector(device, fan(), GRID)
    with pytest.raises(DeviceError, match="ASTRA failed"):
        projector.forward(np.ones((1, *GRID.shape), np.float32))
    with pytest.raises(DeviceError, match="ASTRA failed"):
        projector.back(np.ones((1, fan().views, fan().detectors), np.float32))


def test_where_astra_cannot_serve_it_is_refused_by_name_and_passed_over_by_auto(monkeypatch):
    device = select_device("cpu")
    assert make_projector(device, fan(), GRID).name == "builtin"
    with pytest.raises(nl.InputError, match="curved"):
        make_projector(device, fan(kind=nl.CurvedFanBeam), GRID, "astra")
    with pytest.raises(nl.InputError, match="unknown projector"):
        make_projector(device, fan(), GRID, "astro")

    device.gpu_index = 0
    for damage, cause in (
        (lambda: monkeypatch.setattr(astra, "has_feature", lambda _: False), "without CUDA"),
        (lambda: monkeypatch.setattr(astra, "__version__", "2.4.1"), "too old"),
        (lambda: monkeypatch.setitem(sys.modules, "astra", None), "cannot be imported"),
    ):
        damage()
        assert make_projector(device, fan(), GRID).name == "builtin"
        with pytest.raises(nl.InputError, match=f"{cause}.*pip install"):
            make_projector(device, fan(), GRID, "astra")
