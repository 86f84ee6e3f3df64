import warnings

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

import nlctf_gpu as nl
from nlctf_gpu.denoising import denoise
from nlctf_gpu.denoising.readers import open_images
from tests.commands import nlctf
from tests.denoising.scenes import discs, fbp_noise

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
VALUES = np.random.default_rng(0).integers(-1000, 1000, (3, 2, 5, 7)).astype(np.float32)


def read(*paths, units=None):
    stack = open_images(paths).in_units(units, None, None)
    return stack.loaded(np.zeros(stack.shape, np.float32))


def dataset(**values):
    item = pydicom.Dataset()
    for keyword, value in values.items():
        setattr(item, keyword, value)
    return item


def write_dicom(path, stored, **values):
    usual = {"SOPClassUID": CTImageStorage, "Modality": "CT", "SeriesInstanceUID": "1.2.3"}
    image = dataset(**usual | {"SOPInstanceUID": generate_uid()} | values)
    image.file_meta = pydicom.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.set_pixel_data(stored.astype(np.int16), "MONOCHROME2", 16)
    image.save_as(path, enforce_file_format=True)


def write_series(folder, heights=(-4, -2, 0), orientation=(1, 0, 0, 0, 1, 0)):
    """Its names and numbers run against the heights, and each slice has a slope of its own."""
    for index, z in enumerate(heights):
        place = {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": list(orientation)}
        scale = {"RescaleSlope": 1 / (index + 1), "RescaleIntercept": -1024, "PixelSpacing": [0.5, 0.5]}
        stored = (VALUES[index % 3, 0] + 1024) * (index + 1)
        write_dicom(folder / f"IM{9 - index}", stored, InstanceNumber=9 - index, **place, **scale)


@pytest.mark.parametrize("units", ["1/cm", "HU"])
@pytest.mark.parametrize("name", ["v.h5", "v.nii", "v.nii.gz", "v.dcm", "v.tif", "v.ome.tif", "slices/"])
def test_our_own_files_come_back_as_they_were(tmp_path, name, units):
    result = nl.Reconstruction(VALUES, 0.25, slice_positions_mm=[1, 1.5, 2], units=units)
    with warnings.catch_warnings(action="ignore"):  # that a .tif is left-handed
        (nl.save if name == "v.h5" else nl.export)(result, f"{tmp_path}/{name}")
    found = read(tmp_path / name)
    np.testing.assert_allclose(found.volume, VALUES, atol=0.02)
    assert (found.pixel_mm, found.units) == (0.25, units)
    assert found.slice_positions_mm + 1.5 * (name == "v.tif") == pytest.approx([1, 1.5, 2])


def test_a_dicom_series_is_ordered_by_position_and_rescaled_slice_by_slice(tmp_path):
    write_series(tmp_path)
    write_dicom(tmp_path / "scout", np.zeros((9, 9)), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    (tmp_path / "notes.txt").write_text("not an image")
    for found in (read(tmp_path), read(*tmp_path.glob("IM*"))):
        np.testing.assert_allclose(found.volume[:, 0], VALUES[:, 0, :, ::-1], atol=1e-3)
        assert (found.units, found.pixel_mm, found.slice_positions_mm.tolist()) == ("HU", 0.5, [-4, -2, 0])


@pytest.mark.parametrize("orientation", [(1, 0, 0, 0, 1, 0), (-1, 0, 0, 0, 1, 0), (1, 0, 0, 0, -1, 0)])
def test_dicom_lies_where_simpleitk_puts_it(tmp_path, orientation):
    sitk = pytest.importorskip("SimpleITK")
    write_series(tmp_path, orientation=orientation)
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path))
    image = sitk.DICOMOrient(sitk.ReadImage(files, sitk.sitkFloat32), "RPS")
    np.testing.assert_allclose(read(tmp_path).volume[:, 0], sitk.GetArrayFromImage(image), atol=1e-3)


def test_a_dicom_file_of_many_frames(tmp_path):
    shared = dataset(
        PixelMeasuresSequence=[dataset(PixelSpacing=[0.1, 0.1])],
        PixelValueTransformationSequence=[dataset(RescaleSlope=2, RescaleIntercept=-5)],
    )
    frames = [dataset(PlanePositionSequence=[dataset(ImagePositionPatient=[0, 0, z])]) for z in (2, 1, 0)]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
    write_dicom(tmp_path / "all.dcm", VALUES[:, 0], **groups)
    found = read(tmp_path / "all.dcm")
    np.testing.assert_array_equal(found.volume[:, 0], 2 * VALUES[::-1, 0, :, ::-1] - 5)
    assert (found.pixel_mm, found.slice_positions_mm.tolist()) == (0.1, [0, 1, 2])


def test_faults_of_a_dicom_series_are_named(tmp_path):
    write_series(tmp_path, heights=(0, 1, 2, 4))
    with pytest.warns(nl.InputWarning, match="gap after 2 mm"):
        read(tmp_path)
    write_series(tmp_path, heights=(0, 1, 1, 2))
    with pytest.raises(nl.InputError, match="two slices at 1 mm"):
        read(tmp_path)
    write_series(tmp_path, heights=(0, 1, 2, 3))
    whole = (tmp_path / "IM8").read_bytes()
    for length in (len(whole) - 20, 400):
        (tmp_path / "IM8").write_bytes(whole[:length])
        with pytest.raises(nl.InputError, match="IM8"):
            read(tmp_path)


@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, 1), (-1, -1, -1)])
def test_a_nifti_file_is_scaled_and_turned_to_our_axes(tmp_path, signs):
    image = nibabel.Nifti1Image(
        VALUES[:, 0].T.astype(np.int16), np.diag([*np.multiply(signs, [20, 20, 50]), 1])
    )
    image.header.set_xyzt_units("micron")
    image.header.set_slope_inter(0.5, -10)
    nibabel.save(image, path := tmp_path / "v.nii.gz")
    found, canonical = read(path, units="hu"), nibabel.as_closest_canonical(nibabel.load(path))
    np.testing.assert_array_equal(found.volume[:, 0], canonical.get_fdata().T[:, ::-1])
    assert found.pixel_mm == 0.02 and np.diff(found.slice_positions_mm) == pytest.approx([0.05] * 2)


def test_tiff_folders_are_channels_whose_slices_go_by_number(tmp_path):
    for channel, index in np.ndindex(2, 3):
        (folder := tmp_path / f"bin{channel}").mkdir(exist_ok=True)
        spacing = {"resolution": (0.05, 0.05), "metadata": {"unit": "um", "spacing": 40}}
        tifffile.imwrite(folder / f"rec{index + 9}.tif", VALUES[index, channel], imagej=True, **spacing)
    for paths in ([tmp_path], [tmp_path / "bin0", tmp_path / "bin1/rec*.tif"]):
        found = read(*paths, units="1/cm")
        np.testing.assert_array_equal(found.volume, VALUES)
        assert found.pixel_mm == 0.02 and found.slice_positions_mm == pytest.approx([-0.04, 0, 0.04])


def test_what_a_file_does_not_state_is_said(tmp_path):
    tifffile.imwrite(path := tmp_path / "v.tif", VALUES[:, 0], photometric="minisblack")
    with (
        pytest.warns(nl.InputWarning, match="no pixel size"),
        pytest.warns(nl.InputWarning, match="no units"),
    ):
        np.testing.assert_array_equal(read(path).volume, VALUES[:, :1])
    tifffile.imwrite(other := tmp_path / "w.tif", VALUES[0, 0])
    with pytest.raises(nl.InputError, match="differ in their size"):
        read(path, other)


def test_hounsfield_units_become_a_result_that_the_other_commands_take(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    water, truth = np.array([0.4, 0.3])[:, None, None], discs()
    images = 1000 * ((truth + 0.03 * fbp_noise((3, 2, 64, 64))) / water - 1)
    nl.export(nl.Reconstruction(images, 0.3, slice_positions_mm=[0, 0.3, 0.6], units="HU"), "v.dcm")
    command = ("denoise", "v.dcm", "--water", "0.4,0.3", "--bins", "25,33,45", "-o")
    outcome = nlctf(*command, "clean.h5")
    assert (outcome.code, outcome.err) == (0, "")
    assert float(outcome.out.partition("noise: ")[2].partition(",")[0]) == pytest.approx(0.03, rel=0.1)
    clean = nl.load("clean.h5")
    assert clean.units == "1/cm" and (clean.volume - truth).std() < 0.01
    np.testing.assert_allclose(clean.volume, water * (1 + denoise("v.dcm").volume / 1000), atol=3e-3)
    for line in (
        "info clean.h5",
        "decompose clean.h5 --materials water,I -o maps.h5",
        "regions clean.h5 --region 32,20,5",
        "show clean.h5 -o clean.png",
        "export clean.h5 -o clean.nii",
    ):
        assert (outcome := nlctf(*line.split())).code == 0, outcome.err
    assert "already exists" in nlctf(*command, "clean.h5").err
    assert nlctf("denoise", "clean.h5", "-o", "clean.h5", "--overwrite").code == 2
    assert "one positive number" in nlctf("denoise", "v.dcm", "--scale", "1,2,3", "-o", "x.h5").err


def test_images_that_are_too_large_for_memory_go_through_the_disk_and_leave_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("nlctf_gpu.denoising.available_memory", lambda: 1000)
    images = nl.Reconstruction(discs() + 0.03 * fbp_noise((2, 64, 64)), 0.3, bins_kev=[20, 30, 40])
    nl.save(images, tmp_path / "in.h5")
    assert nlctf("denoise", tmp_path / "in.h5", "-o", tmp_path / "out.h5").code == 0
    np.testing.assert_array_equal(nl.load(tmp_path / "out.h5").volume, denoise(images).volume, strict=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.h5", "out.h5"]
