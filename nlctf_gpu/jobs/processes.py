"""Worker processes on this machine: one or two a GPU, or the CPU's cores shared out."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection

import loky

from ..devices import select_device, visible_gpus
from ..devices.cpu import CpuDevice
from ..devices.driver import memory_of
from ..errors import DeviceError, InputError
from .pool import Pool, WorkerDied, WorkerLeftOut, kind_of
from .worker import Reply, Task, resident_worker

_PROCESS_BYTES = 200 * 10**6  # Python and the libraries
_CONTEXT_BYTES = 10**9  # on a GPU: CUDA, cuFFT and the kernels' scratch
_ENVIRONMENT = {
    # A worker's threads are its device's. Those of BLAS would come on top.
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Otherwise loky takes the first large slice for a leak, and restarts the worker.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
}


@dataclass(frozen=True)
class Seat:
    """The share of the machine that one worker has."""

    device: str
    threads: int | None = None


class UnusableGpu(DeviceError):
    """A worker's GPU cannot be opened, or fails its self-check."""


def plan_seats(device: str, workers: int | None, slices: int, working_bytes: int) -> tuple[list[Seat], str]:
    """The seats for this many slices, each of which needs `working_bytes`, and a description of them.

    A GPU with room for two workers gets two, so that one reads, checks and writes while the other solves.
    """
    gpus = visible_gpus() if device in ("auto", "cuda") else []
    if not gpus:
        chosen = select_device(device)
        if isinstance(chosen, CpuDevice):
            fitting = max(chosen.free_bytes() // (working_bytes + _PROCESS_BYTES), 1)
            count = min(workers or min(chosen.threads, fitting), max(slices, 1))
            shares = [max((chosen.threads + turn) // count, 1) for turn in range(count)]
            return [Seat("cpu", threads) for threads in shares], chosen.description
        gpus = [chosen.name]
    if workers:  # where there are fewer workers than GPUs, the others stand by
        names = [gpus[turn % len(gpus)] for turn in range(max(workers, len(gpus)))]
    else:
        needed = 2 * (2 * working_bytes + _CONTEXT_BYTES)  # ASTRA's copies and the pool's gaps double a slice
        names = gpus + [name for name in gpus if memory_of(int(name.partition(":")[2])) >= needed]
    return [Seat(name) for name in names], ", ".join(gpus)


class Processes(Pool):
    """Each seat has an executor of its own, so a worker that dies takes only its own task with it.

    The executors are loky's, which unlike the standard library's do not run the caller's script again.
    The first `most_workers` seats are used, and the rest stand by for a GPU that proves unusable.
    """

    def __init__(self, seats: list[Seat], hardware: str, most_workers: int | None = None) -> None:
        self._seats, self._most_workers = dict(enumerate(seats)), most_workers or len(seats)
        self.device_kind = kind_of(seats[0].device)
        self.description = f"{self.capacity()} worker{'s' * (self.capacity() > 1)} on {hardware}"
        self._executors: dict[int, loky.ProcessPoolExecutor] = {}
        self._taken: dict[Future[Reply], int] = {}
        # Only this process holds the sending end, so the workers see it close however we end.
        self._lifeline, self._held_end = multiprocessing.Pipe(duplex=False)

    def capacity(self) -> int:
        return min(len(self._seats), self._most_workers)

    def solvers(self) -> int:
        if self.device_kind == "cpu":
            return self.capacity()
        return min(self.capacity(), len({seat.device for seat in self._seats.values()}))

    def submit(self, task: Task) -> Future[Reply]:
        place = min(set(self._seats) - set(self._taken.values()))
        try:
            future = self._submit(place, task)
        except BrokenExecutor:  # it died while idle
            self._dismiss(place)
            future = self._submit(place, task)
        self._taken[future] = place
        return future

    def _submit(self, place: int, task: Task) -> Future[Reply]:
        if place in self._executors:
            return self._executors[place].submit(_perform, self._seats[place], task)
        with _interrupts_blocked():
            self._executors[place] = loky.ProcessPoolExecutor(
                1, initializer=_start_worker, initargs=(self._lifeline,), env=_ENVIRONMENT
            )
            return self._submit(place, task)

    def collect(self, future: Future[Reply]) -> Reply:
        place = self._taken.pop(future)
        error = future.exception()
        if error is not None and not isinstance(error, InputError):
            self._dismiss(place)  # after a CUDA fault, every later call in the process fails too
        if isinstance(error, BrokenExecutor):
            raise WorkerDied from error
        if isinstance(error, UnusableGpu) and len(self._seats) > 1:
            gpu = self._seats.pop(place)
            # A GPU in exclusive mode refuses only its second worker.
            raise WorkerLeftOut("" if gpu in self._seats.values() else f"{gpu.device} is left out: {error}")
        return future.result()

    def _dismiss(self, place: int) -> None:
        self._executors.pop(place).shutdown(kill_workers=True)

    def close(self) -> None:
        for place in list(self._executors):
            self._dismiss(place)
        self._held_end.close()
        self._lifeline.close()


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A new process inherits the block, so Ctrl-C does not reach it while it is still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(lifeline: Connection) -> None:
    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _perform(seat: Seat, task: Task) -> Reply:
    try:
        worker = resident_worker(seat.device, seat.threads)
    except DeviceError as error:
        raise error if seat.device == "cpu" else UnusableGpu(str(error)) from None
    return worker.perform(task)
