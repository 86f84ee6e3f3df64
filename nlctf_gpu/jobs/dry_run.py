"""`--dry-run`: what jobs would take, from the headers of their scans."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

from ..files.scans import open_scan
from ..solver.plan import Plan
from ..support.wording import size_text
from .driver import run_jobs
from .duration import Duration, Stopwatch
from .job import Job, Stages, read_header
from .pool import Pool
from .progress import Progress
from .worker import Worker

_stopwatch = lru_cache(maxsize=1)(Stopwatch)


@dataclass(frozen=True)
class Forecast:
    plan: Plan
    working_bytes: int
    duration: Duration

    def lines(self) -> dict[str, str]:
        plan, grid = self.plan, self.plan.grid
        parts = f"{plan.parts} {'slab' if plan.is_volume else 'slice'}{'s' * (plan.parts > 1)}"
        if plan.is_volume and plan.parts > 1:
            parts += f" of up to {plan.thickness} slices, at {plan.work_factor():.1f} times the work of one"
        result = size_text(plan.result_bytes)
        return {
            "grid": f"{' x '.join(map(str, grid.shape))} pixels of {grid.pixel_mm:.4g} mm",
            "parts": parts,
            "memory": f"about {size_text(self.working_bytes)} for each worker",
            "disk": f"{result} for the result, and until it is whole {result} more in the work folder",
        }


class DryJob(Job):
    """It is refused as the job would be. Otherwise it ends with a `forecast`, or as "skipped"."""

    forecast: Forecast | None = None

    def stages(self, device_kind: str, say: Callable[[str], None]) -> Stages:
        header = read_header(self.scan, self.request.settings)
        if self._is_up_to_date(header.recipe):
            self.status = "skipped"
            return
        self.forecast = yield [partial(_forecast, path=self.scan.absolute(), admit=self._admission(header))]
        self.status = "done"


def _forecast(worker: Worker, path: Path, admit: Callable[[Worker], Plan]) -> Forecast:
    plan = admit(worker)
    plan.warn()
    with open_scan(path) as reader:
        duration = _stopwatch(worker.device).duration(plan, reader)
    return Forecast(plan, plan.working_bytes(plan.largest_slab()), duration)


def forecast_jobs(jobs: Sequence[DryJob], pool: Pool) -> float:
    """Give each job its forecast or its error, and close `pool`. Returns the seconds of them all."""
    solvers = pool.solvers()
    run_jobs(jobs, pool, Progress("", sum(job.slices for job in jobs), shown=False))
    forecasts = [job.forecast for job in jobs if job.forecast]
    if not forecasts:
        return 0.0
    parts = sum(each.plan.parts for each in forecasts)
    rounds = math.ceil(parts / solvers)
    before, of_parts = map(sum, zip(*(each.duration for each in forecasts), strict=True))
    longest = max(each.duration.of_parts / each.plan.parts for each in forecasts)
    return before / min(solvers, len(forecasts)) + max(of_parts * rounds / parts, longest)
