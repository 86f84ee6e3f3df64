import copy
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import lsqr

import nlctf_gpu as nl
from nlctf_gpu.operators import operator
from tests.discs import disc_image, disc_sinogram, fan
from tests.ellipsoids import cone

UNEVEN = np.arange(1, 200, 7.0)
CASES = {
    "fan, by quarter turns": (fan(24), {}),
    "fan, with rays at 45 degrees": (fan(25, np.arange(0, 360, 45)), {"size": 40}),
    "fan, with corners behind the source": (fan(24, UNEVEN), {"size": 20, "pixel_mm": 5.9}),
    "curved fan": (fan(24, UNEVEN, nl.CurvedFanBeam, detector_offset_mm=3, axis_offset_mm=1), {}),
    "wide curved fan": (nl.CurvedFanBeam(20, 40, 3.4, 24, UNEVEN), {"size": 16, "pixel_mm": 2.4}),
    "parallel": (fan(24, UNEVEN, nl.ParallelBeam, detector_offset_mm=1), {"size": (9, 35)}),
    "cone": (cone(15, 9, 8), {}),
    "cone, with corners behind the source": (cone(16, 12, 9), {"size": 8, "pixel_mm": 14}),
    "cone, with thin slices": (cone(8, 6, 5), {"slices": 300, "slice_mm": 0.08}),
    "cone, with thick slices": (cone(12, 40, 7), {"slice_mm": 12}),
    "tilted helix": (cone(16, 6, 18, 2, 9, tilt_deg=4, row_offset_mm=2, axis_offset_mm=1), {}),
}
FAN, CONE = (operator(geometry, device="cpu") for geometry in (fan(12, UNEVEN), cone(8, 6, 5)))


def noise(shape, *further, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape[:-2], *further, *shape[-2:]), np.float32)


def assert_adjoint(A, *further):
    """Rounding is a share of the size that the product has by chance, which it may itself fall far below."""
    x, y = noise(A.domain_shape, *further), noise(A.range_shape, *further, seed=1)
    forward, back = A(x).astype(float), A.T(y).astype(float)
    assert abs(np.vdot(forward, y) - np.vdot(x, back)) <= 1e-4 * np.linalg.norm(forward)


@pytest.mark.parametrize("case", CASES)
def test_the_transpose_is_exact_for_white_noise(case):
    geometry, grid = CASES[case]
    A = operator(geometry, device="cpu", **grid)
    assert_adjoint(A)
    assert A(noise(A.domain_shape)).any()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.sampled_from([nl.FanBeam, nl.CurvedFanBeam, nl.ConeBeam]),
    st.lists(st.floats(-720, 720), min_size=2, max_size=20),
    st.tuples(st.integers(2, 40), st.integers(2, 40)),
    st.floats(0.2, 2.9),
    st.floats(-3, 3),
)
def test_the_transpose_is_exact_on_any_grid(kind, angles, size, pixel_mm, offset_mm):
    rows = {"rows": 7, "tilt_deg": offset_mm} if kind is nl.ConeBeam else {}
    geometry = kind(60, 120, 2, 21, angles, offset_mm, -offset_mm / 3, **rows)
    assert_adjoint(operator(geometry, size, pixel_mm, "cpu"))


@pytest.mark.parametrize("A", [FAN, CONE], ids=repr)
def test_the_matrices_are_each_others_transpose_entry_by_entry(A):
    forward, back = (each.to_scipy() @ np.eye(each.to_scipy().shape[1]) for each in (A, A.T))
    np.testing.assert_allclose(back, forward.T, atol=1e-5 * forward.max())


def test_it_gives_the_line_integrals_of_discs_and_the_values_of_project():
    A, discs = operator(fan(96), device="cpu"), [(3, -2, 8, 0.4)]
    exact = disc_sinogram(fan(96), discs, channels=1)[0]
    assert np.linalg.norm(A(disc_image(96, A.pixel_mm, discs)) - exact) < 0.02 * np.linalg.norm(exact)
    volume = noise(CONE.domain_shape, 1)
    expected = nl.project(volume, cone(8, 6, 5), device="cpu", slice_positions_mm=CONE.slice_positions_mm)
    np.testing.assert_allclose(CONE(volume), expected, atol=1e-5)


@pytest.mark.parametrize("A", [FAN, FAN.T, CONE, CONE.T], ids=repr)
def test_further_axes_are_projected_one_by_one(A):
    given = noise(A.domain_shape, 3, 3)
    made = A(np.asfortranarray(given, float))
    for index in np.ndindex(3, 3):
        one = (..., *index, slice(None), slice(None))
        np.testing.assert_allclose(made[one], A(given[one]), atol=1e-5, strict=True)


def test_scipy_solves_for_a_volume_with_channels():
    A = operator(cone(12, 10, 16), size=4, slices=3, device="cpu")
    volume = noise(A.domain_shape, 2)
    solved = lsqr(A.to_scipy(channels=2), A(volume).ravel(), atol=1e-7, btol=1e-7)[0]
    np.testing.assert_allclose(solved.reshape(volume.shape), volume, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: FAN(np.ones((2, 12, 13))),
            r"\(2, 12, 13\), but this operator takes \(\[channel,\] 12, 12\)",
        ),
        (lambda: FAN(np.ones((0, 12, 12))), "has shape"),
        (lambda: CONE.T(np.ones((5, 6, 8))), r"\(6, \[channel,\] 5, 8\), as \(row, view, detector\)"),
        (lambda: CONE(np.ones((8, 8))), "has shape"),
        (lambda: FAN.T(np.full(FAN.range_shape, np.nan)), "the sinogram contains NaN"),
        (lambda: FAN(np.ones((12, 12), complex)), "real numbers"),
        (lambda: operator(fan(8), slices=3), "are for a cone"),
        (lambda: operator(fan(8), device="tpu"), "unknown device"),
        (lambda: operator("fan"), "geometry"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(nl.InputError, match=message):
        call()


def test_a_used_operator_can_be_copied():
    expected = FAN.T(rays := noise(FAN.range_shape))
    np.testing.assert_array_equal(copy.deepcopy(FAN.T)(rays), expected)


def test_pytorch_is_not_imported_for_arrays():
    script = (
        "import sys, nlctf_gpu as nl; from nlctf_gpu.operators import operator\n"
        "operator(nl.ParallelBeam(1, 2, [0, 90]), device='cpu')([[1, 2], [3, 4]])\n"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.mark.parametrize("A", [FAN, FAN.T, CONE, CONE.T], ids=repr)
def test_pytorchs_gradient_is_the_transpose(torch, A):
    x, y = noise(A.domain_shape, 3), noise(A.range_shape, 3, seed=1)
    tensor = torch.tensor(x, requires_grad=True)
    made = A(tensor)
    np.testing.assert_array_equal(made.detach().numpy(), A(x), strict=True)
    (made * torch.tensor(y)).sum().backward()
    np.testing.assert_array_equal(tensor.grad.numpy(), A.T(y), strict=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # within its own checker
def test_first_and_second_derivatives_agree_with_finite_differences(torch):
    A = operator(fan(5, [10, 70, 135]), size=3, device="cpu")
    x = torch.tensor(noise((3, 3)), dtype=torch.float64, requires_grad=True)
    limits = {"eps": 0.1, "atol": 1e-4, "rtol": 1e-4}  # central differences of a square are exact
    assert torch.autograd.gradcheck(lambda x: A(x) ** 2, x, check_forward_ad=True, **limits)
    assert torch.autograd.gradgradcheck(lambda x: A(x) ** 2, x, **limits)


def test_a_tensor_keeps_its_precision_whatever_its_strides_and_may_overflow(torch):
    ones = torch.ones(1).expand(12, 12)
    for dtype, made in ((torch.bfloat16,) * 2, (torch.float64,) * 2, (torch.int32, torch.float32)):
        torch.testing.assert_close(FAN(ones.to(dtype)), torch.tensor(FAN(np.ones((12, 12)))).to(made))
    assert FAN(ones).relu_().isfinite().all() and not FAN(ones * torch.inf).isfinite().all()
    with pytest.raises(nl.InputError, match="real numbers"):
        FAN(ones * 1j)
