"""Where tasks run."""

from abc import ABC, abstractmethod
from concurrent.futures import Future

from ..errors import DeviceError
from .worker import Reply, Task, Worker


class WorkerDied(Exception):
    """The process ended in mid-task. The task may be tried again."""


class WorkerLeftOut(Exception):
    """Its GPU cannot be used, so the task is for another worker. A message is a warning for the user."""


class PoolLost(DeviceError):
    """No task can run any more. That is no scan's fault, so the run stops and its jobs stay unfinished."""


class Pool(ABC):
    device_kind: str  # "cpu" or "cuda", the same for all workers
    description: str

    @abstractmethod
    def capacity(self) -> int:
        """How many tasks may be submitted and not yet collected."""

    def solvers(self) -> int:
        """How many parts are solved at once, each at full speed."""
        return self.capacity()

    @abstractmethod
    def submit(self, task: Task) -> Future[Reply]: ...

    def collect(self, future: Future[Reply]) -> Reply:
        """The reply to a task that is done, or its exception."""
        return future.result()

    @abstractmethod
    def close(self) -> None:
        """Give up the tasks that are not done."""


class ThisProcess(Pool):
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.device_kind, self.description = kind_of(worker.device.name), worker.device.description

    def capacity(self) -> int:
        return 1

    def submit(self, task: Task) -> Future[Reply]:
        future: Future[Reply] = Future()
        try:
            future.set_result(self._worker.perform(task))
        except Exception as error:
            future.set_exception(error)
        return future

    def close(self) -> None:
        self._worker.close()


def kind_of(device_name: str) -> str:
    return device_name.partition(":")[0]
