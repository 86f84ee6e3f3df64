"""Each format of images in space, read by another library than the one that wrote it."""

import json
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ome_types
import pytest
import SimpleITK as itk
import tensorstore
import yaozarrs
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageSequence
from scipy.io import loadmat

import nlctf_gpu as nl
from nlctf_gpu.files.exports import contents
from nlctf_gpu.files.exports.series import SixteenBits
from tests.commands import nlctf

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")

PIXEL_MM, HEIGHTS_MM = 0.3, -1.1 + 0.7 * np.arange(5)
NOISE = np.random.default_rng(0).normal(size=(5, 2, 6, 9)).astype(np.float32)
MAPS = nl.MaterialMaps(
    NOISE * np.float32([[[0.1]], [[30]]]),
    ("water", "I"),
    PIXEL_MM,
    units=("g/ml", "mg/ml"),
    slice_positions_mm=HEIGHTS_MM,
)
ODD_NAME = 'a<b> & "c"\\n/../é骨%s\nElementDataFile = x\x00'


class Volume(NamedTuple):
    values: np.ndarray  # (channel, third index, second, first)
    origin_mm: np.ndarray  # on our axes
    steps_mm: np.ndarray  # a row for each index, from the first
    text: str = ""

    def places(self):
        """Of every voxel, as (..., xyz)."""
        indices = np.moveaxis(np.indices(self.values.shape[1:])[::-1], 0, -1)
        return self.origin_mm + indices @ self.steps_mm


def from_itk(images, text=""):
    first, from_lps = images[0], np.array([-1, -1, 1])
    size = first.GetSize()[:3]
    arrays = [itk.GetArrayFromImage(image) for image in images]
    if first.GetNumberOfComponentsPerPixel() > 1:
        arrays = np.moveaxis(arrays[0], -1, 0)
    axes = np.reshape(first.GetDirection(), (first.GetDimension(),) * 2)[:3, :3].T
    steps = axes * np.c_[list(first.GetSpacing()[:3])] * from_lps
    return Volume(np.reshape(arrays, (-1, *size[::-1])), first.GetOrigin()[:3] * from_lps, steps, text)


def read_with_itk(path):
    image = itk.ReadImage(path)
    keys = [key for key in image.GetMetaDataKeys() if key.startswith(("Channel", "descrip"))]
    return from_itk([image], " ".join(map(image.GetMetaData, keys)))


def read_dicom(path):
    reader = itk.ImageSeriesReader
    series = sorted(
        reader.GetGDCMSeriesFileNames(str(path), uid) for uid in reader.GetGDCMSeriesIDs(str(path))
    )
    text = " ".join(itk.ReadImage(files[0]).GetMetaData("0008|103e") for files in series)
    return from_itk([itk.ReadImage(files, itk.sitkFloat64) for files in series], text)


def read_ome_tiff(path):
    with Image.open(path) as image:
        xml = image.tag_v2[270].encode("latin-1")
        pages = [np.array(page) for page in ImageSequence.Iterator(image)]
    pixels = ome_types.from_xml(xml, validate=True).images[0].pixels
    values = np.full((pixels.size_c, pixels.size_z, pixels.size_y, pixels.size_x), np.nan)
    assert pixels.dimension_order.value == "XYCZT"
    for plane, page in zip(pixels.planes, pages, strict=True):
        values[plane.the_c, plane.the_z] = page
        step_mm = plane.the_z * pixels.physical_size_z
        assert plane.position_z == pytest.approx(pixels.planes[0].position_z + step_mm)
    fields = [(pixels.planes[0], f"position_{axis}") for axis in "xyz"]
    fields += [(pixels, f"physical_size_{axis}") for axis in "xyz"]
    assert {getattr(owner, f"{name}_unit").value for owner, name in fields} == {"mm"}
    origin, steps = np.reshape([getattr(owner, name) for owner, name in fields], (2, 3))
    return Volume(values, origin, np.diag(steps), " ".join(channel.name for channel in pixels.channels))


def read_ome_zarr(path, level=0):
    image = yaozarrs.validate_ome_json((path / ".zattrs").read_text(), yaozarrs.v04.Image)
    (pyramid,) = image.multiscales
    assert [(axis.name, axis.unit) for axis in pyramid.axes[1:]] == [(name, "millimeter") for name in "zyx"]
    dataset = pyramid.datasets[level]
    store = {"driver": "zarr", "kvstore": {"driver": "file", "path": str(path / dataset.path)}}
    scale, shift = dataset.coordinateTransformations
    return Volume(
        tensorstore.open(store).result().read().result(),
        np.array(shift.translation[:0:-1]),
        np.diag(scale.scale[:0:-1]),
        " ".join(channel.label for channel in image.omero.channels),
    )


def read_slices(path):
    channels, text = [], ""
    for file in sorted(path.rglob("scale.json")):
        scale, stored = json.loads(file.read_text()), []
        for name in sorted(file.parent.glob("*.tif")):
            with Image.open(name) as image:
                assert (image.mode, 1 / image.tag_v2[282]) == ("I;16", pytest.approx(scale["voxel_mm"][0]))
                assert f"c1={scale['slope']}" in image.tag_v2[270].splitlines()
                stored.append(np.array(image))
        channels.append(np.array(stored) * scale["slope"] + scale["intercept"])
        text += f"{scale['name']} {scale['units']} "
    return Volume(np.array(channels), np.array(scale["origin_mm"]), np.diag(scale["voxel_mm"]), text)


READERS = dict.fromkeys(["v.nii", "v.nii.gz", "v.nrrd", "v.mhd", "v.mha"], read_with_itk)
READERS |= {"v.dcm": read_dicom, "v.ome.tif": read_ome_tiff, "v.ome.zarr": read_ome_zarr, "v": read_slices}
each_format = pytest.mark.parametrize("name", READERS)


def assert_holds(volume, stack, heights_mm=HEIGHTS_MM):
    """Each voxel has the value that `stack` has at its place, to 16 bits."""
    x, y, z = np.moveaxis(volume.places(), -1, 0)
    rows, columns = stack.shape[2:]
    indices = [np.interp(z, heights_mm, range(len(stack)))]
    indices += [(rows - 1) / 2 - y / PIXEL_MM, (columns - 1) / 2 + x / PIXEL_MM]
    index, row, column = whole = np.rint(indices).astype(int)
    np.testing.assert_allclose([z, *indices], [np.take(heights_mm, index), *whole], atol=1e-4)
    assert volume.values.size == stack.size and whole.min() == 0
    for found, expected in zip(volume.values, stack.swapaxes(0, 1), strict=True):
        np.testing.assert_allclose(found, expected[index, row, column], 0, abs(expected).max() / 60000)


@each_format
@pytest.mark.parametrize("centre_mm", [(0, 0), (5, -2.5)])
def test_three_marks_are_where_they_were_put_and_the_indices_are_right_handed(tmp_path, name, centre_mm):
    marks_mm = np.add([(0.9, -0.75, -1.1), (-1.2, 0.15, 0.3), (0.3, 0.45, 1.7)], (*centre_mm, 0))
    volume = np.zeros((5, 1, 6, 9))
    volume[[0, 2, 4], 0, [5, 2, 1], [7, 0, 5]] = 1, 2, 3
    result = nl.Reconstruction(volume, PIXEL_MM, slice_positions_mm=HEIGHTS_MM, centre_mm=centre_mm)
    nl.save(result, tmp_path / "r.h5")
    code, _, message = nlctf("export", tmp_path / "r.h5", "-o", tmp_path / name)
    assert (code, message) == (0, "")
    found = READERS[name](tmp_path / name)
    places = [found.places()[abs(found.values[0] - value) < 1e-3] for value in (1, 2, 3)]
    np.testing.assert_allclose(np.concatenate(places), marks_mm, atol=1e-5)
    assert np.linalg.det(found.steps_mm) == pytest.approx(0.3 * 0.3 * 0.7) and "1/cm" in found.text


@each_format
def test_maps_keep_their_values_names_and_units_when_read_in_small_parts(tmp_path, name, monkeypatch):
    monkeypatch.setattr(contents, "_BLOCK_VALUES", 80)
    nl.export(MAPS, tmp_path / name)
    found = READERS[name](tmp_path / name)
    assert_holds(found, MAPS.maps)
    assert all(word in found.text for word in ("water", "I", "g/ml", "mg/ml"))


@each_format
def test_one_slice_and_one_material(tmp_path, name):
    nl.export(replace(MAPS, maps=MAPS.maps[3], slice_positions_mm=None), tmp_path / name, only="I")
    found = READERS[name](tmp_path / name)
    assert_holds(found, MAPS.maps[3:4, 1:], [0])
    assert "mg/ml" in found.text and "water" not in found.text


@each_format
def test_the_spread_is_in_a_twin_or_in_further_series(tmp_path, name):
    nl.save(replace(MAPS, spread=abs(MAPS.maps) / 7), tmp_path / "m.h5")
    code, written, message = nlctf("export", tmp_path / "m.h5", "-o", tmp_path / name)
    assert (code, message) == (0, "")
    found = READERS[name](tmp_path / name)
    if name in ("v.dcm", "v"):
        assert_holds(found, np.concatenate([MAPS.maps, abs(MAPS.maps) / 7], axis=1))
    else:
        assert_holds(found, MAPS.maps)
        found = READERS[name](twin := tmp_path / name.replace("v", "v_spread", 1))
        assert_holds(found, abs(MAPS.maps) / 7)
        assert str(twin) in written
    assert "spread of I" in found.text


@each_format
def test_a_name_stays_text(tmp_path, name):
    nl.export(replace(MAPS, materials=(ODD_NAME, "骨" * 300), units=("µ<g>\n/ml", "%")), tmp_path / name)
    found = READERS[name](tmp_path / name)
    assert_holds(found, MAPS.maps)
    assert 'a<b> & "c"' in found.text and ("é骨%s" in found.text or ".nii" in name)
    assert {path.stem.split(".")[0] for path in tmp_path.iterdir()} == {"v"}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy is missing: it is in Debian's dicom3tools")
def test_dicom_is_valid_and_says_that_it_is_derived(tmp_path):
    odd = replace(MAPS, materials=(ODD_NAME, "骨" * 300), maps=MAPS.maps * 1e-7, spread=0 * MAPS.maps)
    for number, data in enumerate([MAPS, odd, nl.monoenergetic(MAPS, 60, "HU")]):
        nl.export(data, folder := tmp_path / f"a^{number}\\é.dcm")
        files = sorted(folder.glob("*_000[04].dcm"))
        for command in (*(["dciodvfy", file] for file in files), ["dcentvfy", *files]):
            report = subprocess.run(command, capture_output=True, text=True, errors="replace")
            assert report.returncode == 0 and "Error" not in report.stderr, report.stderr
    image = itk.ReadImage(files[0])
    assert image.GetMetaData("0008|0008").startswith("DERIVED\\SECONDARY")
    assert "not for diagnosis" in image.GetMetaData("0020|4000") and image.GetMetaData("0028|1054") == "HU"


def test_uneven_slices_keep_their_heights_in_dicom_and_beside_the_tiffs(tmp_path):
    uneven = replace(MAPS, slice_positions_mm=(heights := [-3, 0, 0.5, 1, 7]))
    nl.export(uneven, tmp_path / "v.dcm", only=1)
    for name in ("v", "v.nrrd"):
        with pytest.warns(nl.InputWarning, match="unevenly spaced"):
            nl.export(uneven, tmp_path / name, only=1)
    assert [itk.ReadImage(file).GetOrigin()[2] for file in sorted(tmp_path.glob("v.dcm/*.dcm"))] == heights
    assert json.loads((tmp_path / "v/scale.json").read_text())["slice_positions_mm"] == heights


def test_each_level_of_the_pyramid_shows_a_ramp_in_its_place(tmp_path):
    def ramp(places):
        return places @ [1, -2, 3]

    heights = 2 + 0.6 * np.arange(36)
    z, y, x = np.meshgrid(heights, (131.5 - np.arange(264)) * 0.3, (np.arange(7) - 3) * 0.3, indexing="ij")
    volume = ramp(np.stack([x, y, z], axis=-1))[:, None]
    nl.export(nl.Reconstruction(volume, 0.3, slice_positions_mm=heights), tmp_path / "v.ome.zarr")
    levels = [read_ome_zarr(tmp_path / "v.ome.zarr", level) for level in range(4)]
    assert [level.values.shape[1:] for level in levels] == [
        (36, 264, 7),
        (36, 132, 4),
        (18, 66, 2),
        (9, 33, 1),
    ]
    for level in levels[:3]:  # the last column is only partly filled
        np.testing.assert_allclose(level.values[0, ..., :-1], ramp(level.places())[..., :-1], atol=1e-4)
    np.testing.assert_allclose(levels[1].values[0, 0, 0, -1], volume[0, 0, -2:, -1].mean(), atol=1e-4)


def test_without_zarr_the_message_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(nl.InputError, match=r"nlctf-gpu\[zarr\]"):
        nl.export(MAPS, tmp_path / "v.ome.zarr")
    assert not list(tmp_path.iterdir())


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.floats(width=32, allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_sixteen_bits_clip_nothing_and_keep_zero(values):
    values = np.array([0, *values])
    stored = SixteenBits(contents.Stack.of(values[None, None]))
    back = stored.image(0)[0] * stored.slope + stored.intercept
    assert abs(back - values).max() <= np.ptp(values) / 129000 and abs(back[0]) <= 1e-9 * stored.slope


@pytest.mark.parametrize("name", ["v.dcm", "v"])
def test_nan_is_not_turned_into_a_number(tmp_path, name):
    with pytest.raises(nl.InputError, match="NaN"):
        nl.export(nl.Reconstruction(np.array([[[1, np.nan]]]), 1), tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("only", [2, "2", "Channel 2", "30-45.5 keV"])
def test_a_channel_is_picked_by_its_number_or_its_energies(tmp_path, only):
    nl.export(
        nl.Reconstruction(NOISE, 1, bins_kev=[20, 30, 45.5], spread=NOISE**2), tmp_path / "a.mat", only=only
    )
    stored = loadmat(tmp_path / "a.mat")
    np.testing.assert_equal((stored["volume"], stored["spread"]), (NOISE[:, 1:], NOISE[:, 1:] ** 2))
    assert (stored["bins_kev"].tolist(), stored["units"]) == ([[30, 45.5]], "1/cm")


@pytest.mark.parametrize("only", [0, 3, "", "Gd"])
def test_an_unknown_name_gets_the_known_ones(tmp_path, only):
    with pytest.raises(nl.InputError, match=r"from 1 to 2, or a name \('water', 'I'\)"):
        nl.export(MAPS, tmp_path / "a.nii", only=only)


def test_only_a_volume_in_the_imagej_layout_is_called_a_mirror_image(tmp_path):
    nl.export(nl.Reconstruction(NOISE[:1], 1), tmp_path / "slice.tif")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nl.export(replace(MAPS, spread=NOISE**2), tmp_path / "v.tif")
    assert ["mirror image" in str(w.message) and ".ome.tif" in str(w.message) for w in caught] == [True]
