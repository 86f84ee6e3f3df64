"""DICOM CT images: one series for each channel or material, in one study and one frame of reference."""

import re
import time
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...version import __version__
from ..text import printable
from .contents import Contents, Placement
from .series import SixteenBits, series_names, slice_number

_NOTICE = "Derived image. For research only; not for diagnosis."
_RESCALE_TYPES = {"HU": "HU", "mg/ml": "MGML"}  # any other unit is "US", unspecified
_LONGEST_SIDE = 65535
_LONGEST_TEXT_BYTES = 64
# The standard requires these, and lets them be empty where they are unknown.
_UNKNOWN = (
    *("PatientBirthDate", "PatientSex", "ReferringPhysicianName", "AccessionNumber", "Laterality"),
    *("PatientPosition", "PositionReferenceIndicator", "KVP", "AcquisitionNumber", "Manufacturer"),
)


def write_dicom(contents: Contents, folder: Path) -> None:
    from pydicom.uid import CTImageStorage, generate_uid

    rows, columns = contents.values.shape[2:]
    if max(rows, columns) > _LONGEST_SIDE:
        raise InputError(f"the images have {rows} x {columns} pixels, and DICOM holds {_LONGEST_SIDE} a side")
    series, placement = contents.series(), contents.placement(even=False)
    now, title = time.localtime(), _line(re.sub("[=^]", " ", contents.title), _LONGEST_TEXT_BYTES - 1)
    study: dict[str, Any] = dict.fromkeys(_UNKNOWN) | {
        "SpecificCharacterSet": "ISO_IR 192",  # UTF-8
        "SOPClassUID": CTImageStorage,
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
        "DerivationDescription": _NOTICE,
        "ImageComments": _NOTICE,
        "StudyDescription": _NOTICE,
        "PatientName": f"{title}^",  # a family name alone
        "PatientID": title,
        "StudyID": "1",
        "StudyDate": time.strftime("%Y%m%d", now),
        "StudyTime": time.strftime("%H%M%S", now),
        "StudyInstanceUID": generate_uid(None),
        "FrameOfReferenceUID": generate_uid(None),
        "SoftwareVersions": f"nlctf-gpu {__version__}",
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [_decimal(placement.voxel_mm[0])] * 2,
        "SliceThickness": _decimal(placement.voxel_mm[2]),
    }
    for number, (name, channel) in enumerate(zip(series_names(series), series, strict=True), 1):
        shared = study | {"SeriesNumber": number, "SeriesInstanceUID": generate_uid(None)}
        _write_series(channel, placement, shared, folder, name)


def _write_series(
    channel: Contents, placement: Placement, shared: dict[str, Any], folder: Path, name: str
) -> None:
    """Slices are seen from below, as DICOM's viewers expect: the first voxel has the highest x and y."""
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian, generate_uid

    stored = SixteenBits(channel.values)
    low, high = stored.limits
    unit = _line(f" ({channel.units[0]})", _LONGEST_TEXT_BYTES // 2)
    shared = shared | {
        "SeriesDescription": _line(channel.names[0], _LONGEST_TEXT_BYTES - len(unit.encode())) + unit,
        "RescaleSlope": _decimal(stored.slope),
        "RescaleIntercept": _decimal(stored.intercept),
        "RescaleType": _RESCALE_TYPES.get(channel.units[0], "US"),
        "WindowCenter": _decimal((low + high) / 2),
        "WindowWidth": _decimal(high - low or 1),
    }
    if 0 < high - low < 1:  # the default function needs a width of at least 1
        shared["VOILUTFunction"] = "LINEAR_EXACT"
    image = Dataset()
    for keyword, value in shared.items():
        setattr(image, keyword, value)
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    rows, columns = channel.values.shape[2:]
    (x_mm, y_mm, _), pixel_mm = placement.origin_mm, placement.voxel_mm[0]
    corner_mm = -x_mm - (columns - 1) * pixel_mm, -y_mm - (rows - 1) * pixel_mm  # DICOM's run against ours
    for index, z_mm in enumerate(placement.heights_mm):
        image.set_pixel_data(stored.image(index)[:, ::-1], "MONOCHROME2", 16, generate_instance_uid=False)
        image.SOPInstanceUID = generate_uid(None)
        image.InstanceNumber, image.SliceLocation = index + 1, _decimal(z_mm)
        image.ImagePositionPatient = [_decimal(value) for value in (*corner_mm, z_mm)]
        file = folder / f"{name}_{slice_number(index, len(placement.heights_mm))}.dcm"
        image.save_as(file, enforce_file_format=True)


def _decimal(value: float) -> str:
    """In at most the 16 characters of a decimal string."""
    return f"{value:.10g}"


def _line(text: str, most_bytes: int = _LONGEST_TEXT_BYTES) -> str:
    """A backslash would start a second value."""
    return printable(text).replace("\\", "/").encode()[:most_bytes].decode(errors="ignore")
