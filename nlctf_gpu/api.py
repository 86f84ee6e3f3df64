"""`reconstruct` and `project`."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .datatypes.geometry import Geometry, require_geometry, resolve_grid
from .datatypes.result import Reconstruction, record_of_stack
from .datatypes.scan import Scan, slice_of
from .devices import device_holding, placed_like
from .devices.base import Device
from .doctor.selfcheck import checked_device, require_working_projector
from .errors import InputError
from .methods.base import Method
from .methods.loop import Observer, Run
from .projection import make_projector
from .solver.engine import Engine
from .solver.settings import Settings
from .support.arrays import Array, all_usable_as_float32, is_device_array, real_array

logger = logging.getLogger("nlctf_gpu")


@dataclass(frozen=True)
class Iteration:
    """What a callback receives. `iteration` counts from 1, and `slice` is None without a slice axis.

    `volume` is computed on first access, which must be during the call.
    """

    iteration: int
    slice: int | None
    change: float
    _volume: Callable[[], Array] = field(repr=False)

    @cached_property
    def volume(self) -> Array:
        return self._volume()


def reconstruct(
    scan: Scan,
    method: str = "nlctf",
    size: int | tuple[int, int] | None = None,
    pixel_mm: float | None = None,
    iterations: int | None = None,
    strength: float = 1.0,
    device: str = "auto",
    progress: bool = False,
    callback: Callable[[Iteration], object] | None = None,
    *,
    options: object = None,
    projector: str = "auto",
    corrections: bool | Sequence[str] = True,
) -> Reconstruction:
    """Reconstruct every channel and slice of `scan`, in 1/cm.

    `size` defaults to the number of detectors, and `pixel_mm` to the field of view over `size`.
    `iterations` fixes the number of steps; by default the method decides. `strength` scales the
    regularisation. `options` is the method's options class, or a dict of its fields. `callback` is called
    after each iteration. The volume is a CuPy array if the sinogram is one. `corrections` are those of
    "air", "outliers" and "gains" that may be made; `estimates["corrections"]` says what they found.
    """
    started = time.perf_counter()
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a Scan, not {type(scan).__name__}: use Scan(sinogram, geometry)")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {type(callback).__name__}")
    settings = Settings(method, size, pixel_mm, iterations, strength, options, projector, corrections)
    chosen = _device_for(device, scan.sinogram)
    slices = scan.slices or 1

    from tqdm.auto import tqdm

    with Engine(chosen, scan.geometry, settings) as engine:
        statistics = engine.prepare(partial(slice_of, scan), slices, scan.channels)
        steps = max(engine.most_iterations, 1)
        results = []
        with tqdm(total=slices * steps, desc=f"{method} on {chosen.name}", disable=not progress) as bar:
            for index in range(slices):
                observers: list[Observer] = [lambda *_: bar.update()]
                if callback is not None:
                    observers.append(partial(_report, callback, scan, index if scan.slices else None))
                result = engine.reconstruct(slice_of(scan, index), statistics, observers)
                results.append(replace(result, volume=placed_like(scan.sinogram, result.volume)))
                bar.update((index + 1) * steps - bar.n)
    result = results[0] if scan.slices is None else _stacked(results, scan.sinogram)
    return replace(result, timings=result.timings | {"total": time.perf_counter() - started})


def project(
    volume: Array,
    geometry: Geometry,
    pixel_mm: float | None = None,
    device: str = "auto",
    *,
    projector: str = "auto",
) -> Array:
    """The line integrals of `volume`, which is in 1/cm. Its last two axes become (view, detector).

    `pixel_mm` defaults to the field of view over the image's width.
    """
    volume = real_array(volume, "volume")
    if not 2 <= volume.ndim <= 4 or 0 in volume.shape:
        raise InputError(f"the volume has shape {volume.shape}, but must be (channel, row, column)")
    if not all_usable_as_float32(volume):
        raise InputError("the volume contains NaN or infinite values")
    grid = resolve_grid(require_geometry(geometry), volume.shape[-2:], pixel_mm)
    chosen = _device_for(device, volume)
    require_working_projector(chosen, geometry, projector)
    with chosen.active(), closing(make_projector(chosen, geometry, grid, projector)) as operator:
        sinogram = operator.forward(chosen.asarray(volume).reshape(-1, *grid.shape))
        return placed_like(volume, sinogram.reshape(*volume.shape[:-2], geometry.views, geometry.detectors))


def _device_for(name: str, array: Array) -> Device:
    """Data that is already on a GPU stays on that one."""
    if is_device_array(array) and name in ("auto", "cuda"):
        name = f"cuda:{array.device.id}"
    device = checked_device(name)
    logger.info("running on %s", device.description)
    return device


def _report(
    callback: Callable[[Iteration], object], scan: Scan, index: int | None, method: Method[Any], run: Run
) -> None:
    state = dict(run.state)
    volume = lambda: placed_like(scan.sinogram, method.visible_volume(state))  # noqa: E731
    callback(Iteration(run.iteration, index, run.history["change"][-1], volume))


def _stacked(results: Sequence[Reconstruction], given: Array) -> Reconstruction:
    volumes = [result.volume for result in results]
    if is_device_array(given):
        home = device_holding(given)
        with home.active():
            return record_of_stack(results, home.xp.stack(volumes))
    return record_of_stack(results, np.stack(volumes))
