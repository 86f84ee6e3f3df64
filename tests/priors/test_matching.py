import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.priors.cubes import CubeLayout, match_patches, reference_positions
from tests import oracles

CPU = CpuDevice()
PAPER = CubeLayout(patch=6, members=51, window=80, stride=5)
SMALL = CubeLayout(patch=3, members=7, window=9, stride=2)


def assert_agrees(image, layout, every=1):
    references = reference_positions(*image.shape[1:], layout)[::every].copy()
    ours = match_patches(CPU, CPU.asarray(image), layout, references)
    expected = oracles.match_patches(image, references, layout.patch, layout.members, layout.window)
    np.testing.assert_array_equal(ours, expected)


@pytest.mark.parametrize("channels", [1, 8, 32])
@pytest.mark.slow
def test_the_papers_sizes_in_the_middle_and_at_the_borders(channels):
    # Whole numbers make the distances exact in float32, so the order must be the same.
    assert_agrees(np.random.default_rng(channels).integers(0, 30, (channels, 97, 104)), PAPER, every=19)


@pytest.mark.parametrize(
    "image",
    [np.zeros((2, 90, 90)), np.full((2, 30, 95), 7), np.indices((1, 40, 40)).sum(axis=0) % 2],
    ids=["zero", "constant", "chequered"],
)
def test_ties_break_by_position(image):
    assert_agrees(image, PAPER, every=7)


@given(st.integers(1, 4), st.integers(5, 30), st.integers(5, 30), st.sampled_from([2, 3, 100]))
def test_any_image_with_many_or_few_ties(channels, rows, columns, levels):
    assert_agrees(np.random.default_rng(rows).integers(0, levels, (channels, rows, columns)), SMALL)


def test_real_values_give_the_nearest_distances():
    image = np.random.default_rng(0).normal(5, 0.01, (3, 60, 60)).astype(np.float32)
    references = reference_positions(60, 60, PAPER)[::13].copy()
    for reference, found in zip(references, match_patches(CPU, image, PAPER, references), strict=True):
        positions, distances = oracles.patch_distances(image, reference, 6, 80)
        np.testing.assert_allclose(
            distances[np.searchsorted(positions, found)], np.sort(distances)[:51], rtol=1e-5
        )


@given(st.integers(6, 60), st.integers(6, 60), st.integers(1, 6), st.integers(0, 20))
def test_references_cover_every_pixel(rows, columns, stride, shift):
    covered = np.zeros((rows, columns), bool)
    for position in reference_positions(rows, columns, CubeLayout(6, 51, 80, stride), shift):
        top, left = divmod(position, columns)
        assert top + 6 <= rows and left + 6 <= columns
        covered[top : top + 6, left : left + 6] = True
    assert covered.all()
