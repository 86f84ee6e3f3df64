"""Filtered back projection."""

from dataclasses import dataclass

from ..projection.ramp import WINDOWS
from ..support.arguments import MAX_CHANNELS, one_of
from .base import Method, State


@dataclass(frozen=True)
class FbpOptions:
    """`filter` is "ramp", "shepp-logan", "cosine" or "hann"."""

    filter: str = "ramp"

    def __post_init__(self) -> None:
        one_of(self.filter, WINDOWS, "filter")


class FilteredBackProjection(Method[FbpOptions]):
    options_type = FbpOptions
    iterations = 0
    working_images = 2
    most_channels = MAX_CHANNELS
    handles_volumes = True

    def start(self) -> State:
        with self.device.stage("data"):
            return {"image": self.problem.system.fbp(self.problem.sinogram, self.options.filter)}

    def step(self, state: State, iteration: int) -> dict[str, float]:
        return {}
