import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.priors.cubes import CubeLayout, reference_positions
from nlctf_gpu.priors.turned import match_turned
from tests import oracles

CPU = CpuDevice()
DEFAULT = CubeLayout(patch=7, members=40, window=144, stride=5)
SMALL = CubeLayout(patch=3, members=7, window=9, stride=2)


def assert_nearest(guide, layout, every=1):
    """Rounding may swap near ties, so it is the distances of the choices that must be the least."""
    references = reference_positions(*guide.shape[1:], layout)[::every].copy()
    matches = match_turned(CPU, CPU.asarray(guide), layout, references)
    np.testing.assert_array_equal(matches[:, 0], references)
    for reference, turns, found in zip(references, *divmod(matches, oracles.TURN), strict=True):
        sizes = layout.patch, layout.window
        by_turn = [
            oracles.patch_distances(guide, reference, *sizes, oracles.low_cosines, t) for t in range(8)
        ]
        positions, distances = by_turn[0][0], np.array([each for _, each in by_turn])
        assert len(set(found)) == layout.members and set(found) <= set(positions)
        chosen = distances[turns, np.searchsorted(positions, found)]
        np.testing.assert_allclose(chosen, np.sort(distances.min(axis=0))[: layout.members], 1e-4, 1e-4)


def test_the_default_sizes_on_a_bright_background():
    assert_nearest(
        np.random.default_rng(0).normal(50, 1, (2, 156, 167)).astype(np.float32), DEFAULT, every=270
    )


@given(st.integers(5, 20), st.integers(5, 40), st.sampled_from([2, 100]))
def test_any_image_with_many_or_few_ties(rows, columns, levels):
    guide = np.random.default_rng(rows).integers(0, levels, (2, rows, columns)) / levels
    assert_nearest(guide, SMALL, every=11)


@pytest.mark.parametrize("patch", [1, 2])
def test_patches_too_small_for_every_cosine(patch):
    assert_nearest(np.random.default_rng(patch).random((1, 9, 16)), CubeLayout(patch, 5, 6, 3))


def test_a_flat_image_is_matched_by_position_and_not_turned():
    matches = match_turned(CPU, np.zeros((2, 20, 20), np.float32), SMALL, np.array([8 * 20 + 9], np.int32))
    np.testing.assert_array_equal(matches[0], [8 * 20 + 9, *range(4 * 20 + 5, 4 * 20 + 11)])
