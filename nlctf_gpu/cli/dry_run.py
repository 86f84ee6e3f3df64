"""What `--dry-run` prints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..files.text import printable
from ..support.wording import size_text

if TYPE_CHECKING:
    from ..jobs.dry_run import DryJob


def print_forecasts(jobs: Sequence["DryJob"], seconds: float) -> None:
    for job in jobs:
        print(f"{printable(job.scan)}:")
        if job.forecast:
            lines = job.forecast.lines()
        elif job.status == "skipped":
            lines = {"skipped": "its result has these options, and stays unless the scan has changed"}
        else:
            lines = {"refused": printable(job.outcome().reason)}
        for name, text in lines.items():
            print(f"  {name}: {text}")
    results = [job.forecast.plan.result_bytes for job in jobs if job.forecast]
    if len(results) > 1:
        needed, free = sum(results) + max(results), jobs[0].work.free_bytes()
        verdict = f", but only {size_text(free)} is free, so the last scans may be refused" * (needed > free)
        print(f"disk: about {size_text(needed)} in all{verdict}")
    if results:
        print(f"time: about {_time_text(seconds)}")
        print(
            "That is an estimate from a small made-up scan on this device, for a run from the beginning, "
            "without start-up and files.\nThe header cannot tell how many spectral components and iterations "
            "the scan needs, or what faults it has."
        )


def _time_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 0.1):.{int(seconds < 10)}f} seconds"
