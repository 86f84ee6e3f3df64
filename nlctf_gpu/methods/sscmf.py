"""SSCMF: the spatial-spectral cube matching frame, which is BM4D as a regulariser."""

from dataclasses import dataclass

from ..priors.collaborative import CollaborativeFilter
from ..priors.cubes import reference_positions
from ..support.arguments import positive_number, whole_number
from ..support.arrays import Array
from .base import Problem, State
from .cube_options import CubeOptions, cube_layout
from .split import SplitMethod

_WIENER_NOISE = 0.85  # in units of sigma


@dataclass(frozen=True)
class SscmfOptions(CubeOptions):
    """A cube spans `depth` channels. The first stage drops coefficients below `threshold` sigma."""

    patch: int = 4
    matches: int = 31
    window: int = 32
    stride: int = 3
    depth: int = 4
    threshold: float = 1.9
    non_negative: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.depth, "depth")
        positive_number(self.threshold, "threshold")


class CubeMatchingFrame(SplitMethod[SscmfOptions]):
    options_type = SscmfOptions
    iterations = 10
    stage = "cubes"

    def __init__(self, problem: Problem, options: SscmfOptions) -> None:
        super().__init__(problem, options)
        layout = cube_layout(options, problem.system.grid)
        self._filter = CollaborativeFilter(self.device, layout, min(options.depth, len(problem.sinogram)))

    def denoise(self, noisy: Array, noise: Array, state: State, iteration: int) -> Array:
        rows, columns = noisy.shape[1:]
        references = reference_positions(rows, columns, self._filter.layout, iteration, self.xp)
        basic = self._filter.threshold(noisy, references, self.options.threshold * noise)
        return self._filter.wiener(noisy, basic, references, _WIENER_NOISE * noise)
