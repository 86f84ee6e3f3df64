"""An import from start to end. Everything is checked first; then slices are read a block at a time."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
from tqdm import tqdm

from ..datatypes.geometry import Geometry
from ..datatypes.scan import Scan, check_sinogram_shape, checked_bins
from ..errors import InputError, InputWarning
from ..files import PathLike
from ..files.guards import require_memory
from ..files.scans import write_scan, write_scan_slices
from ..files.spectra import read_spectrum
from ..files.summary import describe_beam, describe_geometry
from ..inspection.alignment import find_offset
from ..inspection.mistakes import check_scan, not_line_integrals
from ..raw import fill_masked
from ..support.arguments import MAX_CHANNELS, MAX_SLICES, whole_number
from .axes import Known, Oriented, orient
from .correction import Readings, correct
from .geometry import angles_deg, build_geometry, given_settings, overlaid
from .inputs import Inputs, is_name, numbers, selection
from .options import ImportOptions
from .readings import RowReader

_COPIES_OF_A_SLICE = 10


@contextmanager
def open_import(files: PathLike | Sequence[PathLike], options: ImportOptions) -> Iterator["Import"]:
    with ExitStack() as handles:
        several = isinstance(files, Iterable) and not is_name(files) and not isinstance(files, np.ndarray)
        yield Import(list(cast(Iterable, files)) if several else [files], options, Inputs(handles))


class Import:
    """The inputs of one scan, understood and ready to be read. `report` says what was understood."""

    def __init__(self, files: list[Any], options: ImportOptions, inputs: Inputs) -> None:
        if not 1 <= len(files) <= MAX_CHANNELS:
            raise InputError(
                f"{len(files)} files were given, but each is a channel and a scan has 1 to {MAX_CHANNELS}; "
                f"for one image a view, give their folder or a pattern in quotes"
            )
        self.inputs, self._options = inputs, options
        self.report: dict[str, str] = {}
        self._sources = [inputs.source(file, options.dataset) for file in files]
        given = given_settings(options, inputs)
        if options.find_offset and (options.detector_offset_mm, options.axis_column) != (None, None):
            raise InputError("--find-offset would replace the offset that you gave: use one or the other")
        parts = [self._understand(index, given) for index in range(len(files))]
        self._data, self._geometry = [data for data, _ in parts], parts[0][1]
        _require_alike(parts)
        self._reader = RowReader(self._sources, self._data, options, inputs)
        self._shape, self._channels = self._reader.shape, self._reader.shape[0]
        check_sinogram_shape(self._shape, self._geometry)
        needed = _COPIES_OF_A_SLICE * self._reader.slice_bytes
        require_memory(needed, "importing a slice", "import fewer channels at a time")
        self.rows = self._chosen_rows()
        self._beam = self._find_beam()
        self.report |= self._reader.describe() | ({"rings": "suppressed"} if options.suppress_rings else {})
        self._examine_middle_slice()

    def read(self) -> Scan:
        if len(self.rows) == 1:
            return next(self._slices(progress=False))
        require_memory(
            3 * self._reader.slice_bytes * len(self.rows) // 2,
            f"a scan of {len(self.rows)} slices",
            "choose some with slices=, or let `nlctf import` stream them to a file",
        )
        sinogram = np.empty((len(self.rows), *self._shape), np.float32)
        valid = np.ones(sinogram.shape, bool)
        for index, part in enumerate(self._slices(progress=False)):
            sinogram[index], valid[index] = part.sinogram, True if part.valid is None else part.valid
        return replace(part, sinogram=sinogram, valid=None if valid.all() else valid)

    def write(self, path: PathLike, *, overwrite: bool, progress: bool = False) -> None:
        slices, inputs = self._slices(progress), self.inputs.files
        if len(self.rows) == 1:
            write_scan(next(slices), path, overwrite=overwrite, inputs=inputs)
        else:
            write_scan_slices(slices, len(self.rows), path, overwrite=overwrite, inputs=inputs)

    def _understand(self, index: int, given: dict[str, Any]) -> tuple[Oriented, Geometry]:
        source, options, several = self._sources[index], self._options, len(self._sources) > 1
        settings = overlaid(source.geometry, given)
        angles = angles_deg(settings, self.inputs, source)
        detectors = settings.get("detectors")
        known = Known(
            views=len(angles),
            detectors=None if detectors is None else whole_number(detectors, "detectors"),
            channels=None if several else self._channels_implied(),
            has_slices=options.slices is not None,
            one_file_a_channel=several,
        )
        data, basis = orient(source.data, options.axes, known)
        for axis, stated in (("view", len(angles)), ("detector", given.get("detectors"))):
            if stated not in (None, data.length(axis)):
                hint = "; it looks transposed" if stated in data.item.shape else ""
                what = "angles" if axis == "view" else "detectors"
                raise InputError(f"{data.item.place} is {data} {basis}, but there are {stated} {what}{hint}")
        form = source.layout or source.contents.format
        self.report[f"input {index}" if several else "input"] = f"{data.item.place} ({form}): {data}, {basis}"
        return data, build_geometry(settings, angles, data.length("detector"), source.layout)

    def _channels_implied(self) -> int | None:
        if self._options.bins_kev is None:
            return None
        bins = numbers(self._options.bins_kev, "--bins")
        return len(bins) - (bins.ndim == 1)

    def _chosen_rows(self) -> list[int]:
        count, chosen = self._data[0].length("slice"), self._options.slices
        if count > MAX_SLICES:
            raise InputError(f"the data has {count} slices, and the limit is {MAX_SLICES}")
        rows = list(range(count)) if chosen is None else selection(chosen, count, "--slices")
        if count > 1:
            span = f"row {rows[0]}" if len(rows) == 1 else f"from row {rows[0]} to row {rows[-1]}"
            self.report["slices"] = f"{len(rows)} of {count}, {span}"
        return rows

    def _find_beam(self) -> dict[str, Any]:
        """The bins, spectrum and photons: from the options, or from files that hold them under our names."""
        options = self._options
        beam: dict[str, Any] = {}
        for name, flag, width in (("bins_kev", "--bins", 2), ("photons", "--photons", 1)):
            stored = [source.arrays.get(name) for source in self._sources]
            if (given := getattr(options, name)) is not None:
                beam[name] = numbers(given, flag)
            elif all(stored):
                values = np.concatenate([item.read().ravel() for item in stored if item])
                beam[name] = values.reshape(-1, width) if values.size == width * self._channels else values
        beam["bins_kev"] = checked_bins(beam.get("bins_kev"), self._channels)
        own = self._sources[0].arrays.get("spectrum")
        if options.spectrum is not None:
            named = is_name(options.spectrum)
            beam["spectrum"] = (
                read_spectrum(self.inputs.remember(options.spectrum)) if named else options.spectrum
            )
        elif own and own.shape[1:] == (2,) and len(self._sources) == 1:
            beam["spectrum"] = own.read()
        return beam

    def _examine_middle_slice(self) -> None:
        """Refuse counts that pose as line integrals, find the offset, and warn of likely mistakes."""
        for fraction in (0.5, 0.4, 0.7):  # the very middle of a tiled detector is often a gap
            readings = next(self._reader.read([self.rows[int(fraction * len(self.rows))]]))
            scan = self._scan(readings)
            if len(self.rows) == 1 or np.ptp(scan.sinogram) > 0:
                break
        if scan.valid is not None and not scan.valid.any():
            raise InputError("every ray is masked: check the flat, the dark and the mask (0 is a good ray)")
        if self._options.values is None and self._reader.values == "line-integrals":
            for channel in fill_masked(readings.data, np.isfinite(readings.data)):
                if problem := not_line_integrals(channel):
                    raise InputError(f"{problem}. To take them as they are, give --values line-integrals")
        if self._reader.values == "counts" and np.percentile(scan.sinogram, 1) > np.log(100):
            message = "nearly every ray is under 1% of the flat: is the data flat-corrected already?"
            warnings.warn(message, InputWarning, stacklevel=2)
        if self._options.find_offset:
            self._geometry = replace(self._geometry, detector_offset_mm=find_offset(scan))
        self._middle = replace(scan, geometry=self._geometry)
        check_scan(self._middle)
        self.report |= describe_geometry(self._geometry)
        self.report |= describe_beam(scan.bins_kev, scan.spectrum, scan.photons)
        if self._options.find_offset:
            self.report["offset"] += ", found from opposite rays"

    def _scan(self, readings: Readings) -> Scan:
        sinogram, valid, air = correct(readings, self._options)
        counted = self._options.photon_counting or self._options.thresholds
        if counted and "photons" not in self._beam and air is not None and (air > 0).all():
            self._beam["photons"] = air  # of the middle slice, which comes first
        return Scan(sinogram, self._geometry, valid=None if valid.all() else _compact(valid), **self._beam)

    def _slices(self, progress: bool) -> Iterator[Scan]:
        """The slices in order. Each carries the report so far, so the last carries all of it."""
        scans = map(self._scan, self._reader.read(self.rows)) if len(self.rows) > 1 else iter([self._middle])
        hidden = None if progress and len(self.rows) > 1 else True
        masked, rays, empty_rows = 0, 0, []
        for row in tqdm(self.rows, "import", leave=False, unit="slice", disable=hidden):
            scan = next(scans)
            valid = np.broadcast_to(True if scan.valid is None else scan.valid, self._shape)
            masked, rays = masked + int((~valid).sum()), rays + valid.size
            self.report["masked"] = f"{masked} of {rays} rays ({masked / rays:.2%})"
            if not valid.any(axis=(1, 2)).all():
                empty_rows.append(row)
            yield replace(scan, metadata={"import": dict(self.report)})
        if empty_rows:
            warnings.warn(
                f"a channel has no usable ray in {len(empty_rows)} of the detector rows, as in a gap between "
                f"chips: {str(empty_rows[:20])[1:-1]}. They come out as zeros; --slices leaves them out",
                InputWarning,
                stacklevel=2,
            )


def _require_alike(parts: list[tuple[Oriented, Geometry]]) -> None:
    first, geometry = parts[0]
    for data, other in parts[1:]:
        if any(data.length(axis) != first.length(axis) for axis in ("slice", "view", "detector")):
            raise InputError(
                f"channels must agree, but {first.item.place} is {first} and {data.item.place} is {data}"
            )
        # Motors report slightly different angles from one scan to the next.
        if np.abs(other.angles_deg - geometry.angles_deg).max() > 0.02:
            raise InputError(f"{first.item.place} and {data.item.place} have different angles")
        for name, value in vars(geometry).items():
            if name != "angles_deg" and not np.isclose(value, getattr(other, name, np.nan), 1e-6, 0):
                raise InputError(
                    f"channels share one geometry, but {name} is {value:g} in {first.item.place} and "
                    f"{getattr(other, name, 'absent')} in {data.item.place}; an option overrides both"
                )
        if other.kind != geometry.kind:
            raise InputError(f"{first.item.place} is {geometry.kind}, but {data.item.place} is {other.kind}")


def _compact(valid: np.ndarray) -> np.ndarray:
    return valid[:, :1].copy() if (valid == valid[:, :1]).all() else valid
