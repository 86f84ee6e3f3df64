"""What scanners leave in a folder beside one plain scan: lost frames, parts, copies and other alphabets."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import nlctf_gpu as nl
from tests.commands import nlctf
from tests.ellipsoids import cone, ellipsoid_volume
from tests.importing.ole import write_ole
from tests.importing.test_cones import assert_explains, frames_of, nikon, turning_back

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
CIRCLE = turning_back(cone(32, 12, 36))


def bruker(folder, prefix, geometry=CIRCLE, more="", log=None, encoding="utf-8", first=0):
    step = abs(geometry.angles_deg[1])
    lines = (
        f"[Acquisition]\nFilename Prefix={prefix}\nNumber Of Files={geometry.views}\n"
        "Camera to Source (mm)=120\nObject to Source (mm)=60\nImage Pixel Size (um)=937.5\n"
        f"Reference Intensity=50000\nRotation Step (deg)={step}\nFlat Field Correction=ON\n{more}"
    )
    (folder / f"{log or prefix}.log").write_bytes(lines.encode(encoding))
    for number, frame in enumerate(frames_of(geometry)[:, ::-1], first):
        tifffile.imwrite(folder / f"{prefix}{number:08d}.tif", frame)
    return folder


def test_a_lost_first_frame_turns_nothing(tmp_path):
    (bruker(tmp_path, "s_") / "s_00000000.tif").unlink()
    with pytest.warns(nl.InputWarning, match="s_0000 is not beside"):
        assert_explains(nl.import_scan(tmp_path, skip="alignment"))


def test_frames_may_count_from_one(tmp_path):
    assert_explains(nl.import_scan(bruker(tmp_path, "s_", first=1), skip="alignment"))


@pytest.mark.parametrize(
    ("prefix", "encoding"),
    [("\u043e\u0431\u0440 1", "cp1251"), ("\u8a66\u6599\u8868_", "cp932"), ("z\u0105b", "cp1250")],
)
def test_a_log_may_be_in_any_code_page(tmp_path, prefix, encoding):
    assert_explains(nl.import_scan(bruker(tmp_path, prefix, log="scan", encoding=encoding), skip="alignment"))


def connected_scans(folder, way=-1, circle=CIRCLE):
    for part in range(3):
        more = f"Number of connected scans=3\nScanning position={40 + 5.625 * part} mm\n"
        more += "Number of lines to be reconstructed=6\n"
        bruker(folder, f"bone~{part:02d}", replace(circle, source_z_mm=way * 5.625 * (part - 1)), more)
    (folder / "bone.log").write_bytes((folder / "bone~00.log").read_bytes())
    return folder


def centred(scan):
    heights_mm = scan.geometry.source_z_mm
    return replace(scan, geometry=replace(scan.geometry, source_z_mm=heights_mm - heights_mm.mean()))


@pytest.mark.parametrize("way", [-1, 1])
@pytest.mark.parametrize("lost", [[], ["bone.log"], ["bone~00.log", "bone~01.log", "bone~02.log"]])
def test_connected_scans_are_circles_at_their_heights(tmp_path, way, lost):
    connected_scans(tmp_path, way)
    for name in lost:
        (tmp_path / name).unlink()
    scan = nl.import_scan(tmp_path, skip="alignment")
    assert scan.geometry.views == 3 * 36
    assert_explains(centred(scan))


@pytest.mark.slow
@pytest.mark.parametrize("views", [60, 37], ids=["full turns", "short scans"])
def test_connected_scans_give_one_volume(tmp_path, views):
    circle = turning_back(cone(32, 12, views, turns=views / 60))
    assert nlctf("import", connected_scans(tmp_path, circle=circle), "-o", tmp_path / "scan.h5").err == ""
    assert "connected" not in nlctf("info", tmp_path / "bone.log").err
    result = nl.reconstruct(centred(nl.load(tmp_path / "scan.h5")), "tv", iterations=10)
    truth = ellipsoid_volume(32, result.pixel_mm, result.slice_positions_mm)
    assert np.ptp(result.slice_positions_mm) > 20 and np.abs(result.volume[:, 0] - truth).mean() < 0.02


def test_a_part_alone_or_missing_is_said(tmp_path):
    with pytest.warns(nl.InputWarning, match="imported alone"):
        assert (
            nl.import_scan(connected_scans(tmp_path) / "bone~01.log", skip="alignment").geometry.views == 36
        )
    for file in tmp_path.glob("bone~02*"):
        file.unlink()
    with pytest.warns(nl.InputWarning, match="~02 are not beside it"):
        assert nl.import_scan(tmp_path, skip="alignment").geometry.views == 72


@pytest.mark.parametrize("centre", ["ObjectOffsetX=1", "CentreOfRotationTop=2\nCentreOfRotationBottom=2"])
def test_nikons_reconstruction_gives_the_centre(tmp_path, centre):
    nikon(tmp_path, turning_back(cone(axis_offset_mm=1)), "ObjectOffsetX=0\n")
    own = (tmp_path / "part 7.xtekct").read_text()
    (tmp_path / "part 7_recon.xtekct").write_text(own.replace("ObjectOffsetX=0", centre))
    assert_explains(nl.import_scan(tmp_path, skip="alignment"))


def zeiss(path, geometry, shift):
    frames = {f"ImageData1/Image{view}": frame for view, frame in enumerate(frames_of(geometry), 1)}
    whole = {"NoOfImages": geometry.views, "ImageWidth": 48, "ImageHeight": 16, "DataType": 5}
    real = {"PixelSize": 625, "Angles": -geometry.angles_deg, "StoRADistance": -60, "DtoRADistance": 60}
    streams = {f"ImageInfo/{name}": np.array(value, "<i4") for name, value in whole.items()}
    streams |= {f"ImageInfo/{name}": np.array(value, "<f4") for name, value in real.items()}
    streams["ReconSettings/CenterShift"] = np.array(shift, "<f4")
    return write_ole(path, frames | streams | {"ReferenceData/Image": np.full((16, 48), 5e4, "<f4")})


@pytest.mark.parametrize("shift", [-2.5, -0.6, 0.6, 2.5])
@pytest.mark.parametrize("columns", [":", "3:47"])
def test_the_sign_of_zeisss_centre_shift_comes_from_the_data(tmp_path, shift, columns):
    geometry = turning_back(cone(48, 16, 98, turns=196 / 360, detector_offset_mm=1.25 * abs(shift)))
    assert_explains(nl.import_scan(zeiss(tmp_path / "a.txrm", geometry, shift), skip="tilt", columns=columns))


def test_a_sign_that_no_ray_can_show_is_called_a_guess(tmp_path):
    geometry = turning_back(cone(48, 16, 40, turns=1 / 3, detector_offset_mm=2.5))
    with pytest.warns(nl.InputWarning, match="--detector-offset-mm 2.5"):
        nl.import_scan(zeiss(tmp_path / "a.txrm", geometry, 2))
