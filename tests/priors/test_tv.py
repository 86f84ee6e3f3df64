import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.priors.tv import Coupling, denoise_tv, zero_dual

CPU = CpuDevice(threads=1)


def denoised(image, weight, coupling, steps, **more):
    image = CPU.asarray(image)
    return denoise_tv(CPU, image, weight, zero_dual(CPU, image.shape), coupling=coupling, steps=steps, **more)


def jacobians(image, scales):
    """As ([slice,] row, column, channel, axis)."""
    rises = [s * np.diff(image, axis=a, append=image.take([-1], a)) for a, s in enumerate(scales, start=1)]
    return np.moveaxis(np.stack(rises, axis=-1), 0, -2)


def divergence(dual, scales):
    dual = np.moveaxis(dual, -2, 0)
    return sum(s * np.diff(dual[..., a], axis=a + 1, prepend=0) for a, s in enumerate(scales))


def into_ball(dual, radii, coupling):
    radii = radii[..., None, None]
    if coupling is Coupling.NUCLEAR:
        u, s, vt = np.linalg.svd(dual, full_matrices=False)
        return u * np.minimum(s[..., None, :], radii) @ vt
    if coupling is Coupling.JOINT and dual.shape[-1] == 3:
        parts = (into_ball(part, radii[..., 0, 0], coupling) for part in np.split(dual, [1], axis=-1))
        return np.concatenate(list(parts), axis=-1)
    axes = -1 if coupling is Coupling.SEPARATE else (-2, -1)
    return dual / np.maximum(np.sqrt((dual**2).sum(axis=axes, keepdims=True)) / radii, 1)


@given(
    st.sampled_from(Coupling),
    st.integers(1, 9),
    st.lists(st.integers(1, 12), min_size=1, max_size=2),
    st.integers(1, 35),
    st.booleans(),
    st.sampled_from([0.4, 1.0, 2.5]),
    st.integers(1, 6),
)
def test_steps_follow_fast_gradient_projection(
    coupling, channels, sides, columns, non_negative, ratio, steps
):
    random, shape = np.random.default_rng(columns), (*sides, columns)
    image, radii = random.normal(0.3, 1, (channels, *shape)), random.uniform(0.05, 0.6, shape)
    lowest, scales = 0 if non_negative else -np.inf, np.array([ratio, 1, 1])[-len(shape) :]
    dual, kept = np.zeros((*shape, channels, len(shape))), zero_dual(CPU, image.shape)
    settings = {"coupling": coupling, "steps": steps, "non_negative": non_negative, "slice_ratio": ratio}
    for _ in ("cold", "warm"):
        ahead = dual
        for step in range(steps):
            rises = jacobians(np.maximum(image + divergence(ahead, scales), lowest), scales)
            moved = into_ball(ahead + rises / (4 * scales @ scales), radii, coupling)
            dual, ahead = moved, moved + step / (step + 3) * (moved - dual)
        ours = denoise_tv(CPU, CPU.asarray(image), CPU.asarray(radii), kept, **settings)
        np.testing.assert_allclose(ours, np.maximum(image + divergence(dual, scales), lowest), atol=3e-5)


@pytest.mark.parametrize("shape", [(20, 23), (6, 9, 7)])
def test_it_converges_to_scikit_images_answer(shape):
    image = np.random.default_rng(1).normal(size=shape)
    theirs = denoise_tv_chambolle(image, weight=0.4, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(denoised(image[None], 0.4, Coupling.SEPARATE, 400)[0], theirs, atol=2e-3)


@pytest.mark.parametrize(
    ("coupling", "share"), [(Coupling.SEPARATE, 1), (Coupling.JOINT, 0.5), (Coupling.NUCLEAR, 0.5)]
)
def test_a_step_edge_loses_weight_over_width(coupling, share):
    image = np.zeros((4, 5, 20))
    image[..., 10:] = 1
    np.testing.assert_allclose(denoised(image, 0.8, coupling, 1500)[..., 0], 0.08 * share, atol=1e-3)
