"""What a run was asked to do, and what it reports of each scan."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from ..datatypes.geometry import ParallelBeam, resolve_grid
from ..solver.settings import Settings
from ..support.arguments import non_negative_number

CHECKPOINT_SECONDS = 30.0

Status: TypeAlias = Literal["done", "skipped", "failed", "unfinished"]


@dataclass(frozen=True)
class Request:
    settings: Settings
    overwrite: bool = False
    resume: bool = False
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    command: str | None = None  # for the record in each result
    config: Path | None = None  # an input, so no output may replace it
    named_options: frozenset[str] = frozenset()  # those of the method that the user set by name
    calibration_file: Path | None = None  # an input too

    def __post_init__(self) -> None:
        non_negative_number(self.checkpoint_seconds, "checkpoint_seconds")
        # A size that suits no geometry is a fault of the request, not of each scan in turn.
        resolve_grid(ParallelBeam(1.0, 2, np.array([0.0, 90.0])), self.settings.size, self.settings.pixel_mm)

    @property
    def other_inputs(self) -> list[Path]:
        """Beside the scans."""
        return list(filter(None, [self.config, self.calibration_file]))

    @property
    def starts_afresh(self) -> bool:
        return self.overwrite and not self.resume


@dataclass(frozen=True)
class BatchOutcome:
    """What became of one scan. `status` is "done", "skipped" or "failed", and `reason` says why.

    `slices` is 0 where the scan could not be opened.
    """

    scan: Path
    output: Path
    status: Status
    slices: int
    seconds: float
    reason: str = ""
