"""Workers of a Dask cluster, which share a file system with us. Dask places the tasks and retries them."""

import asyncio
import logging
import multiprocessing
import os
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import cache, partial
from types import ModuleType
from typing import Any

from ..devices import visible_gpus
from ..errors import DeviceError, InputError, InputWarning
from ..version import __version__
from .pool import Pool, PoolLost, WorkerDied, WorkerLeftOut, kind_of
from .processes import Processes, Seat, UnusableGpu
from .worker import Reply, Task, Worker, resident_worker

_TASKS_A_WORKER = 2  # one runs, and one waits
_MOST_TASKS = 512  # each may be of another scan, whose lock is an open file
_SILENCE_SECONDS = 120  # a scheduler that is frozen keeps its connections open
_ONE_AT_A_TIME = threading.Lock()


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise DeviceError("a cluster needs Dask: pip install 'nlctf-gpu[cluster]'") from None
    return distributed


@contextmanager
def connect(address: str) -> Iterator[Any]:
    distributed = _distributed()
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    # Once the scheduler is lost, Dask and Tornado log a traceback for each call that fails. We say it once.
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close()
        logging.disable(disabled)


@contextmanager
def connected() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Dask's errors for a lost connection have no common type
        cause = " ".join(str(error).split()).rstrip(".") or "it does not answer"
        raise PoolLost(f"lost the Dask scheduler ({cause}): run again to continue") from None


def worker_addresses(client: Any) -> list[str]:
    """Asking also shows that the scheduler is alive, so every wait for a task asks once a second."""
    with connected():
        return list(client.nthreads(callback_timeout=_SILENCE_SECONDS))


async def _reply_to(client: Any, submitted: Any) -> Reply:
    """Dask's own executor would leave its future pending for ever if the gathering failed."""
    try:
        return await client.gather(submitted, asynchronous=True)
    except Exception:
        if submitted.status == "error":  # the task's own
            raise
        with connected():
            raise
    finally:
        submitted.release()


class Cluster(Pool):
    """This waits for the first worker. What "auto" means on that one then holds for all."""

    def __init__(self, client: Any, device: str) -> None:
        if not isinstance(client, _distributed().Client) or client.asynchronous:
            raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
        self._client, self._device = client, device
        self._left_out: set[str] = set()  # the addresses of workers whose GPU cannot be used
        self._submitted: set[Future[Reply]] = set()
        try:
            name, hardware = self._first_device()
        except ImportError as error:
            raise DeviceError(f"install nlctf-gpu {__version__} on the whole cluster: {error}") from None
        self.device_kind = kind_of(name)
        self._device = self.device_kind if device == "auto" else device
        workers = len(self._workers())
        self.description = f"{workers} Dask worker{'s' * (workers != 1)}, the first on {hardware}"

    def _first_device(self) -> tuple[str, str]:
        while True:
            future = self.submit(_describe)
            try:
                while not wait([future], timeout=1).done:
                    self._workers()
                return self.collect(future).value
            except WorkerLeftOut as news:
                warnings.warn(str(news), InputWarning, stacklevel=2)
            except WorkerDied:
                raise DeviceError("a worker died as it opened its GPU: run `nlctf doctor` there") from None
            finally:
                future.cancel()

    def _workers(self) -> list[str]:
        return [address for address in worker_addresses(self._client) if address not in self._left_out]

    def capacity(self) -> int:
        return min(_TASKS_A_WORKER * max(len(self._workers()), 1), _MOST_TASKS)

    def solvers(self) -> int:
        return max(len(self._workers()), 1)

    def submit(self, task: Task) -> Future[Reply]:
        allowed = self._workers() if self._left_out else None
        with connected():
            # As one callable, the task is opaque to Dask, which would take dataclasses apart.
            call = partial(_nlctf_task, task, self._device, __version__)
            submitted = self._client.submit(call, pure=False, workers=allowed or None)
            loop = self._client.loop.asyncio_loop
            future = asyncio.run_coroutine_threadsafe(_reply_to(self._client, submitted), loop)
        self._submitted.add(future)
        return future

    def collect(self, future: Future[Reply]) -> Reply:
        self._submitted.discard(future)
        try:
            return future.result()
        except _UnusableWorker as error:
            address, cause = error.args
            if not set(self._workers()) - {address}:
                raise DeviceError(cause) from None
            is_news = address not in self._left_out
            self._left_out.add(address)
            raise WorkerLeftOut(f"the worker at {address} is left out: {cause}" if is_news else "") from None
        except _distributed().KilledWorker:
            raise DeviceError("each worker that took it died: see their logs and memory limit") from None
        except CancelledError:
            raise PoolLost("lost the Dask scheduler (the client was closed): run again to continue") from None

    def close(self) -> None:
        for future in self._submitted:
            future.cancel()


class _UnusableWorker(Exception):
    """Its arguments are the worker's address, and what is wrong with its GPU."""


def _describe(worker: Worker) -> tuple[str, str]:
    return worker.device.name, worker.device.description


def _nlctf_task(task: Task, device: str, version: str) -> Reply:
    if version != __version__:
        raise DeviceError(f"a worker has nlctf-gpu {__version__}, and this run has {version}: install one")
    # Dask sets OMP_NUM_THREADS to 1, so the worker's own thread count is the better guide.
    threads = None if os.environ.get("NLCTF_THREADS") else _distributed().get_worker().state.nthreads
    with _ONE_AT_A_TIME:
        if device == "cpu" or (device == "auto" and not visible_gpus()):
            return resident_worker(device, threads).perform(task)
        process = _gpu_process(device)
        try:
            return process.collect(process.submit(task))
        except UnusableGpu as error:
            raise _UnusableWorker(_distributed().get_worker().address, str(error)) from None


@cache
def _gpu_process(device: str) -> Processes:
    """A CUDA fault spoils its whole process, so the GPU is used from one that can be replaced."""
    # Dask's workers are daemons, which may have no children lest they be orphaned. Ours end with the parent.
    multiprocessing.current_process().daemon = False
    return Processes([Seat("cuda" if device == "auto" else device)], device)
