"""The two kinds of run: one file in this process, and many files on a pool of workers."""

import os
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..doctor.selfcheck import checked_device
from ..errors import InputError
from ..files.atomic import check_output
from ..files.suffixes import warn_of_foreign_suffix
from ..support.arguments import whole_number
from .driver import run_jobs
from .job import Job
from .pool import Pool, ThisProcess
from .progress import Progress
from .request import Request
from .worker import Worker

JobT = TypeVar("JobT", bound=Job)


def single_job(scan: Path, output: Path, request: Request) -> Job:
    return checked_job(Job(scan, output, request))


def checked_job(job: JobT) -> JobT:
    output, request = job.output, job.request
    if job.error is not None:
        raise job.error
    check_output(output, overwrite=request.overwrite or request.resume, inputs=job.inputs)
    job.work.require_free()
    warn_of_foreign_suffix(output)
    return job


def run_here(job: Job, device_name: str) -> None:
    """Print the device, show the progress, and raise the job's error."""
    device, settings = checked_device(device_name), job.request.settings
    print(f"device: {device.description}", flush=True)
    progress = Progress(f"{settings.method} on {device.name}", job.slices)
    run_jobs([job], ThisProcess(Worker(device, progress.reach)), progress)
    if job.error is not None:
        raise job.error


def batch_jobs(scans: Iterable[Path], folder: Path, request: Request) -> list[Job]:
    return checked_batch([Job(scan, folder / scan.name, request) for scan in scans])


def checked_batch(jobs: list[JobT]) -> list[JobT]:
    """What would mix up two results, or harm an input, refuses the whole batch."""
    if not jobs:
        raise InputError("there are no scans to reconstruct")
    claimed: dict[str, Job] = {}
    for job in jobs:
        # Some file systems ignore case, and results get copied to them.
        name = unicodedata.normalize("NFC", os.path.realpath(job.output)).casefold()
        if (first := claimed.setdefault(name, job)) is not job:
            raise InputError(
                f"{first.scan} and {job.scan} would both be written to {first.output}: rename one, or give "
                f"it another folder"
            )
    inputs = {_identity(path): path for job in jobs for path in job.inputs}
    inputs.pop(None, None)
    for job in jobs:
        if source := inputs.get(_identity(job.output)):
            raise InputError(f"the output {job.output} is also the input {source}: choose another folder")
        job.work.require_free()
    return jobs


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


def batch_pool(jobs: Sequence[Job], device: str, workers: int | None, client: Any) -> Pool:
    if client is not None:
        from .cluster import Cluster

        if workers is not None:
            raise InputError("workers (--workers) is for this machine; a cluster brings its own")
        return Cluster(client, device)

    from .processes import Processes, plan_seats

    workers = None if workers is None else whole_number(workers, "workers", 1, 1024)
    left = [(job.likely_parts_left(), job.working_bytes) for job in jobs]
    largest = max((size for parts, size in left if parts), default=0)
    tasks = max(sum(parts for parts, _ in left), 1)
    return Processes(*plan_seats(device, workers, tasks, largest), min(workers or tasks, tasks))


def run_batch(jobs: Sequence[Job], folder: Path, pool: Pool, *, progress: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        pool.close()
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    meter = Progress(jobs[0].request.settings.method, sum(job.slices for job in jobs), shown=progress)

    def report(job: Job) -> None:
        outcome = job.outcome()
        if meter.is_log or outcome.status == "failed":
            meter.say(f"{outcome.scan}: {outcome.status}{outcome.reason and ': '}{outcome.reason}")

    run_jobs(jobs, pool, meter, report)
