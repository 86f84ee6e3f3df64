"""The tasks of a job, and what a process keeps from one to the next."""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from ..datatypes.geometry import Geometry
from ..devices.base import Device
from ..doctor.selfcheck import checked_device
from ..errors import InputError, InputWarning
from ..files.scans import open_scan
from ..inspection.statistics import ScanStatistics
from ..methods.loop import Observer
from ..solver.engine import Engine
from ..solver.settings import Settings
from .recipe import Contents, checksum, naming_slice, read_contents
from .saved import Checkpointer, SavedWork

_KEPT_ENGINES = 4


@dataclass(frozen=True)
class Reply:
    """A task's value and warnings, which a worker has no terminal to show."""

    value: Any
    warnings: list[tuple[str, type[Warning]]]


Task: TypeAlias = Callable[["Worker"], Any]


class Worker:
    """One device, with the engines that it used last. It takes one task at a time."""

    def __init__(self, device: Device, observers: Sequence[Observer] = ()) -> None:
        self.device, self.observers = device, observers
        self._engines: dict[tuple[Geometry, str], Engine] = {}

    def engine(self, geometry: Geometry, settings: Settings) -> Engine:
        key = (geometry, repr(settings))
        engine = self._engines.pop(key) if key in self._engines else Engine(self.device, geometry, settings)
        self._engines[key] = engine
        if len(self._engines) > _KEPT_ENGINES:
            self._engines.pop(next(iter(self._engines))).close()
        return engine

    def perform(self, task: Task) -> Reply:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            value = task(self)
        return Reply(value, [(str(warning.message), warning.category) for warning in caught])

    def close(self) -> None:
        while self._engines:
            self._engines.popitem()[1].close()


@functools.cache
def resident_worker(device: str, threads: int | None) -> Worker:
    """The worker of a process that exists to take tasks."""
    return Worker(checked_device(device, threads))


def survey_scan(worker: Worker, path: Path) -> Contents:
    with open_scan(path) as reader:
        return read_contents(reader)


def inspect_scan(worker: Worker, path: Path, settings: Settings) -> ScanStatistics:
    with open_scan(path) as reader:
        engine = worker.engine(reader.geometry, settings)
        return engine.prepare(reader.read_slice, reader.slices or 1, reader.channels)


def reconstruct_slice(
    worker: Worker,
    path: Path,
    index: int,
    expected_checksum: int,
    settings: Settings,
    statistics: ScanStatistics,
    saved: SavedWork,
    checkpoint_seconds: float,
) -> None:
    if not saved.folder.is_dir():
        raise InputError(f"the folder {saved.folder} is gone, or a worker does not share its file system")
    with open_scan(path) as reader:
        scan, slices = reader.read_slice(index), reader.slices
    if checksum(scan) != expected_checksum:
        raise InputError(f"{path} changed while it was being reconstructed: run again")
    checkpointer = Checkpointer(saved, index, checkpoint_seconds)
    with naming_slice(index, slices):
        result = worker.engine(scan.geometry, settings).reconstruct(
            scan, statistics, [checkpointer, *worker.observers], checkpointer.resumed
        )
    with worker.device.active():
        saved.write_slice(index, replace(result, timings=checkpointer.with_earlier(result.timings)))
