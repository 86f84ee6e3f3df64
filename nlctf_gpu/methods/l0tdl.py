"""L0TDL: TDL, with the L0 norm of each channel's gradient."""

from dataclasses import dataclass

from ..priors.l0_gradient import smooth_l0
from ..support.arguments import positive_number
from ..support.arrays import Array
from .base import State
from .tdl import TdlOptions, TensorDictionary


@dataclass(frozen=True)
class L0TdlOptions(TdlOptions):
    """A pixel with a gradient costs as much as an error of `edge_threshold` sigma."""

    threshold: float = 2.0
    edge_threshold: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number(self.edge_threshold, "edge_threshold")


class L0TensorDictionary(TensorDictionary[L0TdlOptions]):
    options_type = L0TdlOptions

    def denoise(self, noisy: Array, noise: Array, state: State, iteration: int) -> Array:
        coded = super().denoise(noisy, noise, state, iteration)
        return smooth_l0(self.device, coded, self.options.edge_threshold * noise)
