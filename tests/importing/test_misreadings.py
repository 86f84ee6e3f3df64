"""Files that are sound but not what import takes them for: each is read rightly, or its cause is named."""

import gzip
import warnings
import zipfile

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu.files.text import read_table
from nlctf_gpu.importing.misreadings import has_dark_air
from tests.commands import nlctf
from tests.discs import BODY, disc_sinogram, fan
from tests.ellipsoids import cone
from tests.importing import lab
from tests.importing.test_cones import LENGTHS, assert_explains, frames_of

CONE = LENGTHS | {"kind": "cone", "angles": "0:30:330"}
COUNTS = np.random.default_rng(0).poisson(frames_of(cone(48, 20, 12), 4e4)).astype("u2")


def heard(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scan = nl.import_scan(*arguments, **options)
    return scan, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("kind", ["u2", "u4", "i4", "f4", "f8"])
@pytest.mark.parametrize(("stored", "told"), [("<", ""), ("<", ",big"), (">", ""), (">", ",big")])
def test_the_wrong_byte_order_is_named(tmp_path, kind, stored, told):
    COUNTS.astype(stored + kind).tofile(tmp_path / "a.raw")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            nl.import_scan(tmp_path / "a.raw", raw=f"48x20,{np.dtype(kind).name}{told}", flat=4e4, **CONE)
        except nl.InputError:
            assert caught
    assert any("byte order" in str(each.message) for each in caught) == ((stored == ">") != bool(told))


@pytest.mark.parametrize(("layout", "cause"), [("20x48,uint16", "WIDTHxHEIGHT"), ("48x20,int16", "uint16")])
def test_the_wrong_width_or_sign_is_named(tmp_path, layout, cause):
    COUNTS.tofile(tmp_path / "a.raw")
    assert cause in heard(tmp_path / "a.raw", raw=layout, flat=4e4, **CONE)[1]


@pytest.mark.parametrize(
    ("frames", "photometric", "options"),
    [
        (~COUNTS, "miniswhite", {}),
        (COUNTS, "miniswhite", {}),
        (~COUNTS, "minisblack", {"values": "inverted"}),
    ],
)
def test_inverted_frames_are_turned_back(tmp_path, frames, photometric, options):
    tifffile.imwrite(tmp_path / "a.tif", frames, photometric=photometric)
    scan, said = heard(tmp_path / "a.tif", **CONE, **options)
    assert_explains(scan, 0.01)
    assert "darker" not in said


@pytest.mark.parametrize("frames", [~COUNTS, 2000 + 3e4 * np.log(4e4 / COUNTS), ~COUNTS // 256])
def test_dark_air_is_named(tmp_path, frames):
    tifffile.imwrite(tmp_path / "a.tif", frames.astype("u2"))
    assert "--values inverted" in heard(tmp_path / "a.tif", **CONE)[1]


@given(
    st.sampled_from([BODY, [(0, 0, 7, 0.5)], [(0, 0, 25, 0.3), (0, 0, 22, -0.3)], [(15, 0, 25, 0.4)], []]),
    st.sampled_from([0, 3, 8]),
    st.sampled_from([0, 0.1]),
    st.sampled_from([100, 3e4]),
)
def test_counts_have_no_dark_air_even_behind_a_collimator(discs, covered, shading, flat):
    small = [(0.8 * x, 0.8 * y, 0.8 * radius, per_cm) for x, y, radius, per_cm in discs]
    across = abs(np.arange(96) - 47.5)
    beam = flat * (1 - shading * (across / 48) ** 2) * np.where(across < 48 - covered, 1, 0.01)
    counts = beam * np.exp(-disc_sinogram(fan(), [(0, 0, 1, 0), *small], 1)[0])
    assert not has_dark_air(np.random.default_rng(0).poisson(counts).astype(float))


DICOM = bytes(128) + b"DICM\x02\x00\x10\x00UI\x14\x001.2.840.10008.1.2.1\x00"
RTK = b'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">\n'


@pytest.mark.parametrize(
    ("name", "content", "format_"),
    [
        ("IM0001", DICOM, "DICOM"),
        ("a.dcm", b"II*\0\0\0\x08\0" + DICOM[8:], "DICOM"),
        ("a.mha", b"ObjectType = Image\nNDims = 3\n", "MetaImage"),
        ("a.nrrd", b"NRRD0004\ntype: float\n", "NRRD"),
        ("a.edf", b"{\nHeaderID = EH:000001:000000:000000 ;\n", "EDF"),
        ("a.tif.gz", gzip.compress(b"II*\0", mtime=0), "gzip"),
        ("a.xml", RTK, "RTK"),
    ],
)
def test_a_foreign_format_is_named(tmp_path, name, content, format_):
    (tmp_path / name).write_bytes(content)
    for given_as in (tmp_path / name, tmp_path):
        with pytest.raises(nl.InputError, match=f" {format_} "):
            nl.import_scan(given_as, **CONE)
    assert f" {format_} " in nlctf("info", tmp_path / name).err


@pytest.mark.parametrize("option", ["geometry", "angles"])
def test_rtks_geometry_is_named_wherever_it_is_given(tmp_path, option):
    np.save(tmp_path / "a.npy", lab.SINOGRAM)
    (tmp_path / "g.xml").write_bytes(RTK + b"<GantryAngle>0</GantryAngle>\n")
    with pytest.raises(nl.InputError, match=" RTK "):
        nl.import_scan(tmp_path / "a.npy", **lab.OPTIONS | {option: tmp_path / "g.xml"})


def test_a_zip_of_frames_is_not_taken_for_numpys(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("view_0.tif", "II")
    with pytest.raises(nl.InputError, match="unpack it"):
        nl.import_scan(tmp_path / "a.zip", **CONE)


@pytest.mark.parametrize("row", ['{},"1,200.5"', "{};1.200,5", "{};1'200.5", "{}\t1 200 000"])
def test_thousands_separators_are_named(tmp_path, row):
    (tmp_path / "s.csv").write_text("\n".join(map(row.format, (20, 40, 60))))
    with pytest.raises(nl.InputError, match="leave out the thousands separators"):
        read_table(tmp_path / "s.csv")


@pytest.mark.parametrize("first_in_primary", [False, True])
def test_fits_may_have_a_frame_in_each_extension(tmp_path, first_in_primary):
    fits = pytest.importorskip("astropy.io.fits")
    units = [fits.PrimaryHDU(COUNTS[0] if first_in_primary else None)]
    for frame in COUNTS[first_in_primary:]:
        units += [fits.ImageHDU(frame, name="SCI"), fits.ImageHDU(np.sqrt(frame), name="ERR")]
    fits.HDUList([*units, fits.ImageHDU(np.full((20, 48), 4e4), name="FLAT")]).writeto(tmp_path / "a.fits")
    scan, said = heard(tmp_path / "a.fits", slices="4:16", views="::2", **CONE)
    assert_explains(scan, 0.01)
    assert (scan.geometry.views, said) == (6, "")


@pytest.mark.parametrize(
    ("options", "slice_mm"), [({}, 0.5), ({"slices": "::2"}, 1), ({"binning": "1x2"}, 1)]
)
def test_a_stack_records_how_far_apart_its_slices_are(tmp_path, options, slice_mm):
    sizes = {
        f"exchange/actual_pixel_size_{axis}": (size, {"units": "um"})
        for axis, size in (("x", 750), ("y", 500))
    }
    frames = {"exchange/data": lab.radiographs(), "exchange/data_white": lab.FLAT}
    path = lab.write_hdf5(tmp_path / "a.h5", sizes | frames | {"exchange/theta": lab.GEOMETRY.angles_deg})
    result = nl.reconstruct(heard(path, **options)[0], "fbp")
    np.testing.assert_allclose(np.diff(result.slice_positions_mm), slice_mm)
