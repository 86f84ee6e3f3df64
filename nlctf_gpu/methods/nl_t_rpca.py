"""NL-T-RPCA without its sparse term, as in the paper's Fig. 11: the KBR penalty on 4-D groups."""

from dataclasses import dataclass

from ..priors.cubes import KbrPenalty, match_patches, reference_positions
from ..priors.groups import kbr_of_groups
from ..support.arguments import non_negative_number, positive_number, whole_number
from ..support.arrays import Array
from .base import Problem, State
from .cube_options import CubeOptions, cube_layout
from .split import SplitMethod


@dataclass(frozen=True)
class NlTRpcaOptions(CubeOptions):
    """The core is cut at `threshold` sigma. `alpha` weighs the ranks against it, as in Eq. 2."""

    patch: int = 5
    matches: int = 31
    window: int = 48
    stride: int = 4
    threshold: float = 1.7
    alpha: float = 0.003
    sweeps: int = 2
    non_negative: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number(self.threshold, "threshold")
        non_negative_number(self.alpha, "alpha")
        whole_number(self.sweeps, "sweeps")


class NonLocalTensorRpca(SplitMethod[NlTRpcaOptions]):
    options_type = NlTRpcaOptions
    iterations = 8
    stage = "cubes"

    def __init__(self, problem: Problem, options: NlTRpcaOptions) -> None:
        super().__init__(problem, options)
        self._layout = cube_layout(options, problem.system.grid)
        self._penalty = KbrPenalty.balanced(options.alpha, options.sweeps)

    def denoise(self, noisy: Array, noise: Array, state: State, iteration: int) -> Array:
        rows, columns = noisy.shape[1:]
        references = reference_positions(rows, columns, self._layout, iteration, self.xp)
        matches = match_patches(self.device, state["image"], self._layout, references)
        scales = self._penalty.core_cut(modes=4) / (self.options.threshold * noise)
        return kbr_of_groups(self.device, noisy, self._layout, matches, scales, self._penalty)
