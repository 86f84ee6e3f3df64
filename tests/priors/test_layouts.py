from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nlctf_gpu.datatypes.geometry import Grid
from nlctf_gpu.errors import InputError
from nlctf_gpu.methods.nlctf import VOLUME_CUBES, NlctfOptions, layout_of
from nlctf_gpu.priors.cubes import CubeLayout, reference_positions

IMAGE, VOLUME = Grid(200, 200, 1.0), Grid(200, 200, 1.0, slices=20)


def test_a_volume_has_cubes_of_its_own_until_one_of_their_sizes_is_given():
    assert layout_of(NlctfOptions(), VOLUME) == VOLUME_CUBES
    assert layout_of(NlctfOptions(depth=3), VOLUME) == replace(VOLUME_CUBES, depth=3, slice_stride=2)
    given = NlctfOptions(patch=5, matches=9, window=30, stride=4, depth=5)
    assert layout_of(given, VOLUME) == CubeLayout(5, 10, 30, 4, depth=5, slice_stride=3)


@pytest.mark.parametrize("options", [NlctfOptions(depth=1), NlctfOptions(sweeps=2)])
def test_flat_patches_in_a_volume_are_those_of_an_image(options):
    assert layout_of(options, VOLUME) == layout_of(NlctfOptions(), IMAGE)


def test_sweeps_refuse_depth():
    with pytest.raises(InputError, match="one slice deep"):
        NlctfOptions(sweeps=1, depth=2)


@given(st.integers(1, 15), st.integers(3, 15), st.integers(3, 15), st.integers(0, 3))
def test_the_references_cover_any_volume_and_stay_inside(slices, rows, columns, shift):
    layout, covered = VOLUME_CUBES.fitted(slices, rows, columns), np.zeros((slices, rows, columns), bool)
    positions = reference_positions(rows, columns, layout, shift, slices=slices)
    for z, y, x in zip(*np.unravel_index(positions, covered.shape), strict=True):
        patch = covered[z : z + layout.depth, y : y + layout.patch, x : x + layout.patch]
        assert patch.shape == (layout.depth, layout.patch, layout.patch)
        patch[...] = True
    assert covered.all()
