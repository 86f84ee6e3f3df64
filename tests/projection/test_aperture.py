from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import correlate1d

from benchmarks import ellipses
from nlctf_gpu.datatypes.geometry import resolve_grid, row_spacing_mm
from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.projection import make_projector
from nlctf_gpu.projection.aperture import ApertureProjector, Sharpening, sharpened
from tests.discs import fan
from tests.ellipsoids import cone

CPU = CpuDevice(threads=1)


@given(st.integers(1, 3), st.sampled_from([(), (1,), (4,)]), st.integers(1, 9), st.integers(1, 40))
def test_sharpening_subtracts_second_differences(planes, slices, rows, columns):
    image = np.random.default_rng(columns).normal(size=(planes, *slices, rows, columns))
    shares = (0.3, 0.1, 0.1)[1 - image.ndim :]
    bends = (correlate1d(image, [1, -2, 1], axis, mode="nearest") for axis in range(1, image.ndim))
    expected = image - sum(share * bend for share, bend in zip(shares, bends, strict=True))
    np.testing.assert_allclose(sharpened(CPU, image, Sharpening(0.1, 0.3)), expected, atol=1e-5)


def test_it_is_nearer_than_the_plain_projector_to_exact_line_integrals():
    geometry = ellipses.geometry(128)
    plain = make_projector(CPU, geometry, resolve_grid(geometry, None, None), "builtin")
    image, exact = ellipses.truth(128)[-1:], ellipses.line_integrals(128)[-1:]
    ours, theirs = (np.std(each.forward(image) - exact) for each in (ApertureProjector(plain, 0.0), plain))
    assert ours < 0.9 * theirs


def test_wide_elements_and_crosstalk_leave_less_to_undo():
    geometry = fan()
    grid = resolve_grid(geometry, None, None)
    usual = Sharpening.of(geometry, grid)
    assert usual.across == 0
    assert Sharpening.of(geometry, replace(grid, pixel_mm=2 * grid.pixel_mm)).in_plane > usual.in_plane
    assert 0 < Sharpening.of(geometry, grid, crosstalk=0.05).in_plane < usual.in_plane
    assert Sharpening.of(geometry, grid, crosstalk=0.3) == (0, 0)
    assert Sharpening.of(geometry, replace(grid, pixel_mm=grid.pixel_mm / 2)) == (0, 0)


def test_a_cone_is_sharpened_across_its_slices_too():
    geometry = cone(24, 12, 20)
    grid = resolve_grid(geometry, None, None, slice_mm=row_spacing_mm(geometry))
    assert Sharpening.of(geometry, grid).across == pytest.approx(0.4 * (1 / 6) / 2)
