"""What the figures hold, without the cost of rendering them."""

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.analysis.circles import Circle
from nlctf_gpu.analysis.figures import calibration_figure
from nlctf_gpu.analysis.pictures import View, picture_of
from nlctf_gpu.datatypes.calibration import Calibration
from nlctf_gpu.files import hdf5
from nlctf_gpu.files.readers import open_any
from tests.ellipsoids import cone, ellipsoid_volume


def images_in(figure):
    return [axes.images[0].get_array() for axes in figure.axes if axes.images]


@pytest.fixture
def draw(tmp_path):
    def figure_of(data, **view):
        nl.save(data, tmp_path / "a.h5", overwrite=True)
        with open_any(tmp_path / "a.h5") as reader:
            return picture_of(reader, View(**view))

    return figure_of


def centre_mm(axes):
    """Of what is bright in a panel, as its mm axes give it: (across, down)."""
    on_paper = axes.transData.transform(np.argwhere(axes.images[0].get_array()).mean(axis=0)[::-1])
    right, top = axes.child_axes[:2]
    axes.figure.draw_without_rendering()
    return top.transData.inverted().transform(on_paper)[0], right.transData.inverted().transform(on_paper)[1]


def test_three_planes_show_a_ball_round_and_where_it_is(draw, monkeypatch):
    heights = 2 + np.arange(12.0)
    ball = ellipsoid_volume(40, 0.5, heights, [((4.25, -2.25, 9), (2.2, 2.2, 2.2), 1)])[:, None]
    sizes, read = [], hdf5.read
    monkeypatch.setattr(hdf5, "read", lambda *given: sizes.append((part := read(*given)).size) or part)
    figure = draw(nl.Reconstruction(ball, 0.5, slice_positions_mm=heights), slice_index=7, through=(24, 28))
    assert max(sizes) == 40 * 40
    found = [centre_mm(axes) for axes in figure.axes]
    np.testing.assert_allclose(found, [(4.25, -2.25), (4.25, 9), (-2.25, 9)], atol=1e-6)
    sides = np.array([(axes.bbox.width, axes.bbox.height) for axes in figure.axes])
    np.testing.assert_allclose(sides / sides[0, 0] * 20, [(20, 20), (20, 12), (20, 12)])
    assert [axes.yaxis_inverted() for axes in figure.axes] == [True, False, False]


@pytest.mark.parametrize(("slices", "panels"), [(4, 1), (12, 3)])
def test_a_thin_volume_leaves_most_of_the_picture_to_its_slice(slices, panels):
    figure = nl.show(nl.Reconstruction(np.ones((slices, 1, 96, 96)), 1, slice_positions_mm=range(slices)))
    sides = np.array([(axes.bbox.width, axes.bbox.height) for axes in figure.axes])
    np.testing.assert_allclose(sides / sides[0, 0] * 96, [(96, 96), (96, slices), (96, slices)][:panels])
    assert sides.prod(axis=1).sum() > 0.28 * figure.bbox.width * figure.bbox.height  # three cells gave 0.15


VALUES = np.random.default_rng(0).random((5, 2, 6, 8), np.float32)
CHECKED = {"slice_positions_mm": range(5), "spread": VALUES[::-1] / 10}
ITEMS = {
    "<Scan: cone beam, 5 rows, 2 channels, 6 views, 8 detectors of 7.5 mm, 12% masked>": nl.Scan(
        VALUES, cone(8, 5, 6), valid=np.arange(8) > 0
    ),
    "<Reconstruction: 2 channels from 20 to 50 keV, 6 x 8 pixels of 0.5 mm, in 1/cm, by tv>": (
        nl.Reconstruction(VALUES[0], 0.5, method="tv", bins_kev=[20, 30, 50])
    ),
    "<MaterialMaps: water (g/ml), $I{ (g/ml), 5 slices of 6 x 8 pixels of 1 mm, with spread>": (
        nl.MaterialMaps(VALUES, ("water", "$I{"), 1, **CHECKED)
    ),
}


@pytest.mark.parametrize("summary", ITEMS, ids=["scan", "result", "maps"])
def test_an_object_prints_a_line_and_is_drawn_as_its_file_is(tmp_path, summary):
    item, before = ITEMS[summary], VALUES.copy()
    nl.save(item, tmp_path / "a.h5")
    assert repr(item) == str(item) == summary
    for ours, theirs in zip(images_in(nl.show(item)), images_in(nl.show(tmp_path / "a.h5")), strict=True):
        np.testing.assert_array_equal(ours.filled(-1), theirs.filled(-1))
    np.testing.assert_array_equal(VALUES, before)


def test_a_notebook_gets_a_picture_or_else_the_summary():
    maps = nl.MaterialMaps(VALUES[0, :1], (r"$\oops{$",), 1)
    assert maps._repr_png_().startswith(b"\x89PNG")
    assert nl.Reconstruction(VALUES[0] * np.nan, 1)._repr_png_() is None


def test_the_spread_is_drawn_under_its_image_in_a_window_of_its_own():
    figure = nl.show(nl.Reconstruction(VALUES, 1, spread=CHECKED["spread"]), slice_index=1, window=(0, 5))
    np.testing.assert_array_equal(images_in(figure), [*VALUES[1], *CHECKED["spread"][1]])
    _, image, _, spread = figure.axes
    assert (spread.get_title(), spread.bbox.x0) == ("spread of channel 2", image.bbox.x0)
    assert image.images[0].get_clim() == (0, 5) and spread.images[0].get_clim()[1] < 0.1
    planes = images_in(nl.show(nl.Reconstruction(VALUES, 1, **CHECKED)))
    np.testing.assert_array_equal(planes[-1], CHECKED["spread"][:, 1, :, 4])


@pytest.mark.parametrize(
    ("item", "options", "cause"),
    [
        (VALUES, {}, "not ndarray"),
        (nl.Reconstruction(VALUES, 1), {"slice_index": 5}, "no slice 5"),
        (nl.Reconstruction(VALUES, 1), {"window": 3}, "a lower and a higher"),
    ],
)
def test_show_names_a_mistake(item, options, cause):
    with pytest.raises(nl.InputError, match=cause):
        nl.show(item, **options)


def test_of_many_channels_it_draws_a_few_and_the_spectrum_of_a_region(draw):
    edges = np.linspace(20, 70, 101)
    spot = np.hypot(*np.ogrid[-5:11, -12:12]) <= 3
    volume = 0.2 + spot * (edges[:-1, None, None] >= 33)
    result = nl.Reconstruction(volume, 1, bins_kev=edges)
    *panels, plot = draw(result, circles=[Circle(5, 12, 2), Circle(12, 2, 2)]).axes
    assert [len(panels), panels[-1].get_title()] == [7, "channel 100, 69.5-70 keV"]
    np.testing.assert_allclose(plot.lines[0].get_xdata(), edges[:-1] + 0.25)
    np.testing.assert_allclose([line.get_ydata() for line in plot.lines], volume[:, [5, 12], [12, 2]].T, 1e-6)
    unasked = draw(result, channels=[3]).axes[1].lines[0]
    np.testing.assert_allclose(unasked.get_ydata(), volume[:, 5, 12], 1e-6)


def test_hounsfield_units_are_black_at_air_and_not_at_water(draw):
    image = np.pad(np.zeros((1, 6, 6)), ((0, 0), (2, 2), (2, 2)), constant_values=-1000)
    assert draw(nl.Reconstruction(image, 1, units="HU")).axes[0].images[0].get_clim() == (-1000, 0)


def test_a_cone_scan_shows_frames_at_right_angles(draw):
    values = np.random.default_rng(0).random((5, 1, 12, 8), np.float32)
    sinogram, first, second = (a.images[0].get_array() for a in draw(nl.Scan(values, cone(8, 5, 12))).axes)
    np.testing.assert_array_equal(sinogram, values[2, 0])
    np.testing.assert_array_equal([first, second], [values[:, 0, 6], values[:, 0, 3]])


def test_a_calibration_shows_measured_against_known():
    known = np.array([[1, 0], [1, 10.0]])
    amounts = {"known": known, "measured": known + [0.01, -0.5], "errors": np.full((2, 2), 0.1)}  # noqa: RUF005
    fit = {"materials": ("water", "I"), "units": ("g/ml", "mg/ml"), "misfit": [1.1], "thickest": [2]}
    _, iodine, spectra = calibration_figure(Calibration([20, 30], [[0.4, 0.6]], **fit, **amounts)).axes
    assert iodine.get_title() == "I: off by at most 0.5 mg/ml"
    np.testing.assert_array_equal(iodine.containers[0].lines[0].get_xydata(), [[0, -0.5], [10, 9.5]])
    np.testing.assert_array_equal(spectra.lines[0].get_xydata(), [[20, 0.4], [30, 0.6]])
