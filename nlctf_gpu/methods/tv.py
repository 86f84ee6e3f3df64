"""Weighted least squares with total variation by channel, or with total nuclear variation, by ADMM."""

from dataclasses import dataclass
from typing import ClassVar

from ..priors.tv import Coupling, denoise_tv, zero_dual
from ..support.arguments import check_fields, non_negative_number
from ..support.arrays import Array
from .base import Method, Problem, State
from .weighted_fit import WeightedFit

_RHO = 2.0
_FIT_STEPS, _TV_STEPS = 1, 15


@dataclass(frozen=True)
class TvOptions:
    """`weight` is that of the penalty, in units of each channel's noise."""

    weight: float = 0.9
    non_negative: bool = True

    def __post_init__(self) -> None:
        check_fields(self)
        non_negative_number(self.weight, "weight")


@dataclass(frozen=True)
class TnvOptions(TvOptions):
    """`weight` is that of the penalty, in units of the noise times the root of the number of channels."""

    weight: float = 0.55


class TotalVariation(Method[TvOptions]):
    options_type: ClassVar[type] = TvOptions
    iterations = 60
    tolerance = 1.5e-3  # RMS, in units of the noise
    working_images = 24
    coupling = Coupling.SEPARATE

    def __init__(self, problem: Problem, options: TvOptions) -> None:
        super().__init__(problem, options)
        self._fit = WeightedFit.by_channel(problem)
        coupled = 1 if self.coupling is Coupling.SEPARATE else len(problem.sinogram)
        self._weight = options.weight * problem.strength * coupled**0.5

    def start(self) -> State:
        with self.device.stage("data"):
            image = self.problem.system.fbp(self._fit.sinogram, "hann")
        state = self._fit.start(image)
        return state | {
            "clean": image,
            "feedback": self.xp.zeros_like(image),
            "dual": zero_dual(self.device, image.shape),
        }

    def step(self, state: State, iteration: int) -> dict[str, float]:
        before = state["clean"]
        self._fit.step(state, before - state["feedback"], _RHO, _RHO, _FIT_STEPS)
        noisy = state["image"] + state["feedback"]
        state["clean"] = denoise_tv(
            self.device,
            noisy,
            self._weight / _RHO,
            state["dual"],
            coupling=self.coupling,
            steps=_TV_STEPS,
            non_negative=self.options.non_negative,
        )
        state["feedback"] = noisy - state["clean"]
        return {"change": float(((state["clean"] - before) ** 2).mean()) ** 0.5}

    def volume(self, state: State) -> Array:
        return state["clean"] * self.problem.by_channel(self.problem.image_noise)


class TotalNuclearVariation(TotalVariation):
    options_type = TnvOptions
    coupling = Coupling.NUCLEAR
