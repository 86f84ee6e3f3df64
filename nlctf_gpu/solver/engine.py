"""Reconstructing slice after slice of one geometry, with the set-up done once."""

import platform
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from ..datatypes.geometry import Geometry, Grid, resolve_grid
from ..datatypes.result import Reconstruction
from ..datatypes.scan import Scan
from ..devices.base import Device
from ..doctor.selfcheck import require_working_kernels, require_working_projector
from ..errors import InputError, InputWarning
from ..inspection.mistakes import check_scan
from ..inspection.statistics import (
    ScanStatistics,
    host_sinogram,
    masked_channels,
    measure_statistics,
    sample_slices,
)
from ..methods import METHODS
from ..methods.base import Problem
from ..methods.loop import Observer, Run, iterate
from ..projection.system import System
from ..support.arguments import MAX_SLICE_VALUES
from ..support.wording import channel_name, size_text
from ..version import __version__
from .corrections import corrected_problem
from .exterior import confined
from .misfit import verdict_on
from .settings import Settings

_WORKING_SINOGRAMS = 8


def slice_bytes(method: str, geometry: Geometry, grid: Grid, channels: int) -> int:
    """An estimate of the peak memory that one slice takes."""
    pixels, rays = grid.rows * grid.columns, geometry.views * geometry.detectors
    return 4 * (channels + 2) * (METHODS[method].working_images * pixels + _WORKING_SINOGRAMS * rays)


class Engine:
    """Close it, or use it in a `with` block, to free the projectors."""

    def __init__(self, device: Device, geometry: Geometry, settings: Settings) -> None:
        self.device, self.settings = device, settings
        self.grid = resolve_grid(geometry, settings.size, settings.pixel_mm)
        self._method_type = METHODS[settings.method]
        is_direct = self._method_type.iterations == 0
        self._iterations = 0 if is_direct else settings.iterations
        self._corrections = [name for name in settings.corrections if name in self._method_type.corrections]
        projector = settings.projector
        if projector == "auto" and getattr(settings.options, "subsets", 1) > 1:
            projector = "builtin"  # it takes the subsets anyway, and the record should name it
        require_working_kernels(device)
        require_working_projector(device, geometry, projector)
        with device.active():
            self._system = System(device, geometry, self.grid, projector)

    @property
    def most_iterations(self) -> int:
        return self._method_type.iterations if self._iterations is None else self._iterations

    def slice_bytes(self, channels: int) -> int:
        return slice_bytes(self.settings.method, self._system.geometry, self.grid, channels)

    def require_memory(self, channels: int) -> None:
        image = f"{channels} channels of {self.grid.rows} x {self.grid.columns} pixels"
        if channels * self.grid.rows * self.grid.columns > MAX_SLICE_VALUES:
            raise InputError(f"{image} exceed the limit of {MAX_SLICE_VALUES} values: lower size (--size)")
        with self.device.active():
            needed, free = self.slice_bytes(channels), self.device.free_bytes()
        if needed > free:
            raise InputError(
                f"{self.settings.method} on {image} needs about {size_text(needed)} of memory, and "
                f"{self.device.name} has {size_text(free)} free: lower size (--size), or use fewer channels"
            )

    def prepare(self, read_slice: Callable[[int], Scan], slices: int, channels: int) -> ScanStatistics:
        """All that comes before the first slice of a scan: the checks, and what its slices share."""
        self.require_memory(channels)
        scans = sample_slices(read_slice, slices)
        middle = scans[len(scans) // 2]
        check_scan(replace(middle, sinogram=host_sinogram(middle)))
        return measure_statistics(scans, self._corrections)

    def reconstruct(
        self,
        scan: Scan,
        statistics: ScanStatistics,
        observers: Sequence[Observer] = (),
        resume: Run | None = None,
        progress: Callable[[float], object] = float,
    ) -> Reconstruction:
        """One slice, with its volume left on the device. The state of `resume` may be on the host.

        `progress` is told the share of the work that is done.
        """
        device, started = self.device, time.perf_counter()
        with device.active():
            device.seconds.clear()
            pose = partial(self._problem, statistics)
            problem, corrected = corrected_problem(
                pose, host_sinogram(scan), scan.valid, scan.geometry, statistics, self._corrections
            )
            problem.report_progress = progress
            method = self._method_type(problem, self.settings.options)
            if resume is None or not method.can_continue(resume.state):
                run = Run(method.start())
            else:
                state = {name: device.xp.asarray(array) for name, array in resume.state.items()}
                run = Run(state, resume.iteration, resume.history)
            iterate(method, run, self._iterations, observers)
            volume = method.visible_volume(run.state)
            if not bool(device.xp.isfinite(volume).all()):
                raise InputError(
                    "the image overflowed: check that the sinogram holds line integrals, not counts"
                )
            for channel in masked_channels(scan):
                message = f"every ray of {channel_name(channel)} is masked in a slice, so its image is zero"
                warnings.warn(message, InputWarning, stacklevel=2)
                volume[channel] = 0.0
            verdict = verdict_on(method, run, self._iterations)
            timings = {"total": time.perf_counter() - started, **device.seconds}
        noise = {
            "noise_levels": statistics.noise.levels.tolist(),
            "noise_growth": statistics.noise.growth,
            "image_noise": method.problem.image_noise.tolist(),
        }
        return Reconstruction(
            volume,
            self.grid.pixel_mm,
            geometry=scan.geometry,
            method=self.settings.method,
            parameters=self._parameters(run.iteration),
            estimates=noise | method.estimates() | verdict | {"corrections": corrected},
            device=device.description,
            versions=self._versions(),
            timings=timings,
            history={name: np.array(values) for name, values in run.history.items()},
            bins_kev=scan.bins_kev,
            spectrum=scan.spectrum,
            metadata=dict(scan.metadata),
        )

    def _problem(self, statistics: ScanStatistics, readings: np.ndarray, mask: np.ndarray | None) -> Problem:
        device, system = self.device, self._system
        sinogram = device.asarray(readings)
        valid = None if mask is None or mask.all() else device.asarray(np.broadcast_to(mask, sinogram.shape))
        if self._method_type.iterations:
            system, sinogram = confined(system, sinogram)
        margin = (system.grid.rows - self.grid.rows) // 2
        return Problem(system, sinogram, valid, statistics, self.settings.strength, margin)

    def _parameters(self, iterations: int) -> dict[str, Any]:
        rows, columns = self.grid.shape
        return {
            "method": self.settings.method,
            "size": rows if rows == columns else [rows, columns],
            "pixel_mm": self.grid.pixel_mm,
            "iterations": iterations,
            "strength": self.settings.strength,
            "options": asdict(self.settings.options),
            "projector": self._system.projector.name,
            "corrections": list(self.settings.corrections),
        }

    def _versions(self) -> dict[str, str]:
        libraries = ["numpy", "scipy"] + ["astra-toolbox"] * (self._system.projector.name == "astra")
        versions = {"nlctf-gpu": __version__, "python": platform.python_version()}
        for library in libraries:
            try:
                versions[library] = metadata.version(library)
            except metadata.PackageNotFoundError:  # some conda packages carry no metadata
                versions[library] = "unknown"
        return versions | self.device.versions()

    def close(self) -> None:
        with self.device.active():
            self._system.close()

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
