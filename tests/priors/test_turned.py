from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.errors import InputError
from nlctf_gpu.priors.cubes import CubeLayout, reference_positions
from nlctf_gpu.priors.turned import match_turned
from tests import oracles
from tests.discs import disc_image

CPU = CpuDevice()
DEFAULT = CubeLayout(patch=7, members=40, window=144, stride=5)
SMALL = CubeLayout(patch=3, members=9, window=9, stride=2)


def matches_and_distances(guide, layout, every):
    """For each reference: the squared distances of its matches, and the least that the window offers."""
    slices, rows, columns = (1, *guide.shape[1:])[-3:]
    references = reference_positions(rows, columns, layout, slices=slices)[::every].copy()
    matches = match_turned(CPU, CPU.asarray(guide), layout, references)
    np.testing.assert_array_equal(matches[:, 0], references)
    for reference, turns, found in zip(references, *divmod(matches, oracles.TURN), strict=True):
        positions, distances = oracles.turned_distances(guide, reference, layout)
        assert len(set(found)) == layout.members and set(found) <= set(positions)
        chosen = distances[:, np.searchsorted(positions, found)]
        at_their_turns = chosen[turns, np.arange(layout.members)]
        np.testing.assert_allclose(at_their_turns, np.sort(chosen.min(axis=0)), 1e-4, 1e-4)
        yield at_their_turns, np.sort(distances.min(axis=0))[: layout.members]


def assert_nearest(guide, layout, every=1):
    """In a window where no two candidates share a heat. Rounding may swap near ties."""
    for chosen, least in matches_and_distances(guide, layout, every):
        np.testing.assert_allclose(chosen, least, 1e-4, 1e-4)


def test_the_default_sizes_lose_little_by_the_heats_on_a_bright_background():
    random = np.random.default_rng(0)
    guide = (
        50
        + 10 * disc_image(167, 22 / 167)[:156]
        + gaussian_filter(random.normal(0, 1, (2, 156, 167)), (0, 1, 1))
    )
    for chosen, least in matches_and_distances(guide.astype(np.float32), DEFAULT, every=270):
        assert chosen.sum() < 1.15 * least.sum()


@given(st.integers(1, 12), st.integers(1, 60), st.integers(0, 99))
def test_any_window_that_holds_the_members_yields_them(rows, columns, seed):
    layout = CubeLayout(1, 7, 40, 3)
    assume(rows * min(columns, 40) >= 7)
    list(matches_and_distances(np.random.default_rng(seed).random((1, rows, columns)), layout, every=5))


@given(st.integers(3, 6), st.integers(5, 12), st.integers(5, 20))
def test_any_volume(slices, rows, columns):
    guide = np.random.default_rng(rows).random((2, slices, rows, columns))
    assert_nearest(guide, replace(SMALL, depth=3, slice_stride=2), every=7)


def test_more_voxels_than_a_match_can_name_are_refused():
    guide = np.broadcast_to(np.float32(0), (1, 257, 1024, 1024))
    with pytest.raises(InputError, match="fewer slices"):
        match_turned(CPU, guide, SMALL, np.zeros(1, np.int32))


@given(st.integers(5, 20), st.integers(5, 40), st.sampled_from([2, 100]))
def test_any_image_with_many_or_few_ties(rows, columns, levels):
    guide = np.random.default_rng(rows).integers(0, levels, (2, rows, columns)) / levels
    assert_nearest(guide, SMALL, every=11)


@pytest.mark.parametrize("patch", [1, 2])
def test_patches_too_small_for_every_cosine(patch):
    assert_nearest(np.random.default_rng(patch).random((1, 9, 16)), CubeLayout(patch, 7, 6, 3))


def test_a_flat_image_is_not_turned():
    matches = match_turned(CPU, np.zeros((2, 20, 20), np.float32), SMALL, np.array([8 * 20 + 9], np.int32))
    np.testing.assert_array_equal(matches[0], [8 * 20 + 9, *range(4 * 20 + 5, 4 * 20 + 13)])
