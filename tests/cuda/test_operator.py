"""`operator` through the GPU's Python. The harness checks its kernels, so host builds serve here."""

import numpy as np
import pytest

from nlctf_gpu.operators import operator
from nlctf_gpu.support.arrays import is_device_array
from tests.discs import fan
from tests.ellipsoids import cone


@pytest.fixture
def machine(machine):
    from tests.cuda.counting import HostBuild

    machine.harness = HostBuild()
    return machine


@pytest.mark.parametrize("geometry", [fan(12), cone(8, 6, 5, tilt_deg=2)], ids=["fan", "cone"])
def test_an_array_comes_back_where_it_was_and_a_gpus_never_leaves_it(machine, geometry):
    on_gpu, on_cpu = operator(geometry), operator(geometry, device="cpu")
    for A, reference in ((on_gpu, on_cpu), (on_gpu.T, on_cpu.T)):
        given = np.random.default_rng(0).random((*A.domain_shape[:-2], 3, *A.domain_shape[-2:]))
        expected, uploaded = reference(given), machine.cupy.asarray(given)
        np.testing.assert_allclose(A(given), expected, atol=1e-4, strict=True)
        machine.transfers.clear()
        made = A(uploaded)
        assert is_device_array(made) and max(size for _, size in machine.transfers) == 1  # the check for NaN
        for each in (made, reference(uploaded)):
            np.testing.assert_allclose(each.get(), expected, atol=1e-4, strict=True)
    assert any(launch.name.endswith("_transpose") for launch in machine.launches)


def test_a_tensor_on_the_host_gets_its_gradient_from_the_gpu(machine):
    torch = pytest.importorskip("torch")
    tensor = torch.ones(3, 12, 12, requires_grad=True)
    operator(fan(12))(tensor).sum().backward()
    expected = operator(fan(12), device="cpu").T(np.ones((3, 120, 12)))
    np.testing.assert_allclose(tensor.grad.numpy(), expected, rtol=1e-4)
    assert machine.launches[-1].name == "project_transpose"


def test_an_array_on_a_second_gpu_is_projected_there(machine):
    A = operator(fan(12))
    with machine.cupy.cuda.Device(1):
        given = machine.cupy.ones((3, 12, 12), np.float32)
    machine.transfers.clear()
    assert A(given).device.id == 1 and all(size == 1 for way, size in machine.transfers if way == "down")
