"""A measured or simulated scan: line integrals, their geometry, and what is known of the beam."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.arguments import MAX_CHANNELS, MAX_SLICE_VALUES
from ..support.arrays import Array, all_usable_as_float32, real_array, to_numpy, usable_as_float32
from ..support.wording import channel_name
from .display import Pictured, channels_text, counted, summary
from .geometry import (
    Cone,
    Geometry,
    fan_of,
    has_rows,
    leading_axis,
    require_geometry,
    with_rows,
    with_views,
)


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Pictured):
    """Line integrals as (channel, view, detector), or (slice, channel, view, detector).

    A cone's sinogram always has the leading axis, which runs over the detector's rows.
    `valid` is False for rays that get zero weight, and may have any shape that broadcasts to the
    sinogram's; only those rays may be NaN. `photons` is each channel's count of a ray through air.
    `bins_kev` is each channel's (lower, upper) energy, and `spectrum` is rows of (keV, relative photons).
    `response` is (channel, row of `spectrum`): the counts that one photon of that energy gives in each
    channel. Only its shape within a channel matters. Without it, a channel counts the photons of its bin.
    """

    sinogram: Array
    geometry: Geometry
    _: KW_ONLY
    valid: np.ndarray | None = None
    photons: np.ndarray | None = None
    bins_kev: np.ndarray | None = None
    spectrum: np.ndarray | None = None
    response: np.ndarray | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        sinogram = real_array(self.sinogram, "sinogram")
        check_sinogram_shape(sinogram.shape, require_geometry(self.geometry))
        channels = sinogram.shape[-3]
        spectrum = checked_spectrum(self.spectrum)
        checked = {
            "sinogram": sinogram,
            "valid": _checked_valid(self.valid, sinogram.shape),
            "photons": _checked_photons(self.photons, channels),
            "bins_kev": checked_bins(self.bins_kev, channels),
            "spectrum": spectrum,
            "response": checked_response(self.response, channels, spectrum),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _require_finite(sinogram, self.valid)

    @property
    def channels(self) -> int:
        return self.sinogram.shape[-3]

    @property
    def slices(self) -> int | None:
        """The number of slices, or None where the sinogram has no slice axis."""
        return self.sinogram.shape[0] if self.sinogram.ndim == 4 else None

    def __repr__(self) -> str:
        geometry = self.geometry
        return summary(
            self,
            f"{geometry.kind} beam",
            counted(self.slices, leading_axis(geometry)),
            channels_text(self.channels, self.bins_kev),
            counted(geometry.views, "view"),
            f"{geometry.detectors} detectors of {geometry.detector_pitch_mm:.4g} mm",
            "" if self.valid is None else f"{100 * (1 - self.valid.mean()):.2g}% masked",
        )


def full_mask(scan: Scan) -> np.ndarray:
    """`valid` in the sinogram's shape, as a view that is not to be written to."""
    return np.broadcast_to(True if scan.valid is None else scan.valid, scan.sinogram.shape)


def slice_of(scan: Scan, index: int) -> Scan:
    """One slice of a stack. A scan with no slice axis is its own slice 0, and a cone's row becomes a fan."""
    if scan.slices is None:
        return scan
    valid = scan.valid
    if valid is not None and valid.ndim == 4:
        valid = valid[index if len(valid) > 1 else 0]
    return replace(scan, sinogram=scan.sinogram[index], geometry=fan_of(scan.geometry, index), valid=valid)


def part_of(scan: Scan, rows: slice, views: slice | np.ndarray = slice(None)) -> Scan:
    """A range of a cone's rows or of a stack's slices, in some of the views."""
    valid = None if scan.valid is None else part_of_mask(scan.valid, rows, views)
    geometry = part_of_geometry(scan.geometry, rows, views)
    return replace(scan, sinogram=scan.sinogram[rows][:, :, views], geometry=geometry, valid=valid)


def row_of_part(read_part: Callable[[slice, slice], Scan], rows: slice, views: slice, index: int) -> Scan:
    """As `slice_of` that part of a cone, reading only the one row."""
    return slice_of(read_part(slice(rows.start + index, rows.start + index + 1), views), 0)


def part_of_geometry(geometry: Geometry, rows: slice, views: slice | np.ndarray) -> Geometry:
    return with_views(with_rows(geometry, rows), views)


def part_of_mask(valid: np.ndarray, rows: slice, views: slice | np.ndarray) -> np.ndarray:
    """Axes along which the mask is broadcast stay so."""
    if valid.ndim == 4 and len(valid) > 1:
        valid = valid[rows]
    return valid[..., views, :] if valid.ndim > 1 and valid.shape[-2] > 1 else valid


def check_sinogram_shape(shape: tuple[int, ...], geometry: Geometry) -> None:
    if has_rows(geometry):
        _check_cone_shape(shape, geometry)
    if len(shape) not in (3, 4):
        hint = "; for one channel, pass sinogram[None]" if len(shape) == 2 else ""
        raise InputError(
            f"the sinogram has shape {shape}, but must be (channel, view, detector) or "
            f"(slice, channel, view, detector){hint}"
        )
    expected = (geometry.views, geometry.detectors)
    if shape[-2:] != expected:
        reordered = all(shape.count(length) >= expected.count(length) for length in expected)
        hint = ": it looks transposed" if reordered else ""
        raise InputError(
            f"the sinogram has shape {shape}, but the geometry has {expected[0]} views (angles) and "
            f"{expected[1]} detectors, in the order (channel, view, detector){hint}"
        )
    if 0 in shape:
        raise InputError(f"the sinogram is empty: its shape is {shape}")
    if shape[-3] > MAX_CHANNELS:
        raise InputError(
            f"the sinogram has {shape[-3]} channels, and the limit is {MAX_CHANNELS}: sum them "
            f"into wider bins at import. Slices belong on a leading axis of their own"
        )
    if shape[-3] * expected[0] * expected[1] > MAX_SLICE_VALUES:
        raise InputError(f"a slice of shape {shape[-3:]} exceeds the limit of {MAX_SLICE_VALUES} values")


def _check_cone_shape(shape: tuple[int, ...], geometry: Cone) -> None:
    if len(shape) == 4 and (shape[0], *shape[2:]) == (geometry.rows, geometry.views, geometry.detectors):
        return
    hints: dict[tuple[int, ...], str] = {
        (geometry.rows, geometry.views, geometry.detectors): "; for one channel, pass sinogram[:, None]",
        (geometry.views, geometry.rows, geometry.detectors): "; pass frames.transpose(1, 0, 2)[:, None]",
    }
    raise InputError(
        f"the sinogram has shape {shape}, but a cone's must be (row, channel, view, detector), with "
        f"{geometry.rows} rows, {geometry.views} views and {geometry.detectors} detectors"
        f"{hints.get(shape, '')}"
    )


def checked_positions(values: object, shape: tuple[int, ...]) -> np.ndarray | None:
    """The z of each slice of an array of this shape."""
    if values is None:
        return None
    positions = to_numpy(real_array(values, "slice_positions_mm")).astype(np.float64).ravel()
    if len(shape) != 4 or len(positions) != shape[0]:
        slices = f"{shape[0]} slices" if len(shape) == 4 else "no slice axis"
        raise InputError(f"slice_positions_mm has {len(positions)} values, but the array has {slices}")
    if not (np.isfinite(positions).all() and (np.diff(positions) > 0).all()):
        raise InputError("slice_positions_mm must be finite, and rise with the slice number")
    return positions


def checked_bins(values: object, channels: int) -> np.ndarray | None:
    """(lower, upper) pairs in keV, from such pairs or from the edges of adjoining bins."""
    if values is None:
        return None
    bins = to_numpy(real_array(values, "bins_kev")).astype(np.float64)
    if bins.shape == (channels + 1,):
        bins = np.stack([bins[:-1], bins[1:]], axis=1)
    if bins.shape != (channels, 2):
        raise InputError(
            f"bins_kev must be {channels + 1} edges or {channels} (lower, upper) pairs, one for each "
            f"channel, not shape {bins.shape}"
        )
    if not (np.isfinite(bins).all() and (bins[:, 0] > 0).all() and (bins[:, 0] < bins[:, 1]).all()):
        raise InputError("each bin of bins_kev must run from a positive energy to a higher one")
    return bins


def checked_spectrum(values: object) -> np.ndarray | None:
    if values is None:
        return None
    spectrum = to_numpy(real_array(values, "spectrum")).astype(np.float64)
    if spectrum.ndim != 2 or spectrum.shape[1] != 2 or not len(spectrum):
        raise InputError(f"spectrum must be rows of (keV, relative photons), not shape {spectrum.shape}")
    if not np.isfinite(spectrum).all() or (spectrum < 0).any() or not spectrum[:, 1].any():
        raise InputError("spectrum must be finite, not negative and not all zero")
    return spectrum


def checked_response(values: object, channels: int, spectrum: np.ndarray | None) -> np.ndarray | None:
    if values is None:
        return None
    if spectrum is None:
        raise InputError("response needs a spectrum (--spectrum), whose rows give the energy of each column")
    response = to_numpy(real_array(values, "response")).astype(np.float64)
    expected = (channels, len(spectrum))
    if response.shape != expected:
        hint = ": it looks transposed" if response.shape == expected[::-1] else ""
        raise InputError(
            f"response has shape {response.shape}, but must be (channel, row of spectrum), which is "
            f"{expected}{hint}"
        )
    if not np.isfinite(response).all() or (response < 0).any():
        raise InputError("response must be finite and not negative")
    if len(blind := np.flatnonzero(response @ spectrum[:, 1] == 0)):
        raise InputError(f"by this response, {channel_name(blind[0])} counts no photon of the spectrum")
    return response


def _checked_photons(values: object, channels: int) -> np.ndarray | None:
    if values is None:
        return None
    photons = to_numpy(real_array(values, "photons")).astype(np.float64).ravel()
    if photons.size not in (1, channels) or not (np.isfinite(photons) & (photons > 0)).all():
        raise InputError(f"photons must be one positive count, or one for each of {channels} channels")
    return np.broadcast_to(photons, (channels,)).copy()


def _checked_valid(values: object, shape: tuple[int, ...]) -> np.ndarray | None:
    if values is None:
        return None
    valid = to_numpy(real_array(values, "valid")).astype(bool, copy=False)
    try:
        np.broadcast_to(valid, shape)
    except ValueError:
        raise InputError(f"valid has shape {valid.shape}, which does not broadcast to {shape}") from None
    return valid


def _require_finite(sinogram: Array, valid: np.ndarray | None) -> None:
    if all_usable_as_float32(sinogram):
        return
    bad = ~usable_as_float32(to_numpy(sinogram))
    if valid is not None:
        bad &= valid
    if bad.any():
        axes = ("slice", "channel", "view", "detector")[-bad.ndim :]
        first = np.unravel_index(bad.argmax(), bad.shape)
        place = f"index {list(map(int, first))} of ({', '.join(axes)})"
        raise InputError(
            f"the sinogram has {bad.sum()} NaN or infinite values, the first at {place}; "
            f"mark such rays with valid=, or import the raw counts"
        )
