"""The default method: the paper's prior, solved by ADMM from a pilot image, with nothing to tune.

It works on the principal components of the channels, in units of their noise. docs/methods.md explains it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..datatypes.geometry import ConeBeam, Grid
from ..errors import InputError
from ..inspection.screening import CORRECTIONS
from ..priors.cubes import CubeLayout, Cuts, KbrPenalty, hosvd_shrink, kbr_shrink, reference_positions
from ..priors.edges import AdaptiveTv, edge_weights
from ..priors.guided import lost_contrast
from ..priors.overshoot import level_overshoot
from ..priors.turned import match_turned
from ..priors.tv import Coupling, denoise_tv, zero_dual
from ..support.arguments import MAX_CHANNELS, whole_number
from ..support.arrays import Array
from .base import Method, Problem, State
from .components import ComponentSpace
from .cube_options import CubeOptions
from .line_search import feed_back

# Cuts, weights and edges are in units of sigma, which is 1 / sqrt(rho).
RHO = 6.0  # times the diagonal of H'WH
CUTS = Cuts(pixel=0.5, channel=0.3, member=0.72, core=2.3, later=1.4)
# Patches with depth find fewer look-alikes, so their detail is spread over smaller coefficients. A cube
# is large enough to show a wall that is fainter than the noise, so its first channel and depth pass early.
VOLUME_CUTS = Cuts(pixel=0.35, channel=0.17, member=0.65, core=1.4, depth=0.2, later=3.0)
VOLUME_CUBES = CubeLayout(patch=4, members=16, window=64, stride=3, depth=6, slice_stride=3)
# With `sweeps`: the core's cut, and the weight of the ranks against it.
_KBR_CUT, _KBR_ALPHA = 2.0, 0.03
_TV_STEPS = 14  # with fewer, TV does not reach as far as the mottle of sparse views is wide
_FIRST_RELAXATION = 1.5  # in later steps, it would keep coefficients flipping at their cuts
MATCHED_COMPONENTS = 2  # the weaker ones would match noise with noise
_PILOT_STEPS_FOR_RINGS = 12  # they are too faint for the tolerance, and matching would keep them
_MATCHED_AGAIN = 2  # after this many steps, the image is as clean as the pilot and sharper
_FEWEST_PILOT_STEPS, _MOST_PILOT_STEPS, _PILOT_TOLERANCE = 4, 20, 0.07


class Schedule(NamedTuple):
    """Fine detail converges last, at a rate of about one over rho.

    So the pilot, whose minimum does not depend on rho, divides it by `pilot_pace`, and the iterations look
    ahead by `momentum` times their last move.
    """

    pilot_tv: AdaptiveTv
    light_tv: AdaptiveTv
    pilot_pace: float
    momentum: float

    def for_volumes(self) -> "Schedule":
        """Across slices TV averages more voxels, so less of it removes the noise, and more erases walls."""
        pilot, light = (tv._replace(flat=0.35 * tv.flat) for tv in (self.pilot_tv, self.light_tv))
        return self._replace(pilot_tv=pilot, light_tv=light)


@dataclass(frozen=True)
class NlctfOptions(CubeOptions):
    """`components` fixes the number of principal components; at 0 the scan decides.

    `sweeps` above 0 gives each cube that many rounds of the paper's full update, Eqs. 22 to 31.

    `depth` is the slices of a patch in a volume; at 0 the method decides. Patches with depth have a `patch`,
    `matches`, `window` and `stride` of their own, which hold unless one of these four is changed.
    """

    patch: int = 7
    matches: int = 31
    window: int = 144
    stride: int = 6
    components: int = 0
    non_negative: bool = True
    sweeps: int = 0
    depth: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.depth, "depth", 0, 16)
        if self.sweeps and self.depth > 1:
            raise InputError(f"sweeps are for patches that are one slice deep, but depth is {self.depth}")


def layout_of(options: NlctfOptions, grid: Grid) -> CubeLayout:
    depth = 1 if options.sweeps else min(options.depth or VOLUME_CUBES.depth, grid.depth)
    given, usual = (CubeLayout(o.patch, o.matches + 1, o.window, o.stride) for o in (options, NlctfOptions()))
    layout = VOLUME_CUBES if depth > 1 and given == usual else given
    if layout.stride == usual.stride:  # smaller patches must still overlap
        layout = replace(layout, stride=min(layout.stride, max(layout.patch - 1, 1)))
    return replace(layout, depth=depth, slice_stride=(depth + 1) // 2).fitted(*grid.shape)


class Nlctf(Method[NlctfOptions]):
    options_type = NlctfOptions
    iterations = 12
    tolerance = 0.03
    fewest_iterations = 4  # two on each matching
    schedule = Schedule(
        pilot_tv=AdaptiveTv(flat=1.6, sharp=0.15, edge=0.5, ringing=0.15),
        light_tv=AdaptiveTv(flat=0.45, sharp=0.0, edge=0.4, ringing=0.18),
        pilot_pace=3.0,
        momentum=0.7,
    )
    working_images = 28
    start_share = 0.45
    corrections = CORRECTIONS
    most_channels = MAX_CHANNELS
    handles_volumes = True

    def __init__(self, problem: Problem, options: NlctfOptions) -> None:
        super().__init__(problem, options)
        self._space = self._make_space()
        self._fit = self._space.fit
        self._certainty = self._fit.certainty[0]
        self._rho = RHO * self._certainty
        self._sigma = problem.strength * self._rho**-0.5
        self._layout = layout_of(options, problem.system.grid)
        self._schedule = self.schedule.for_volumes() if self._layout.depth > 1 else self.schedule
        self._rings_across = isinstance(problem.system.geometry, ConeBeam)  # only its rays mix slices

    def _make_space(self) -> ComponentSpace:
        return ComponentSpace(self.problem, self.options.components)

    def pilot(self) -> State:
        """An image by edge-preserving TV. Matching on a noisy one would invent texture."""
        image = self._space.first_image
        state = self._fit.start(image)
        state.update(
            clean=image, feedback=self.xp.zeros_like(image), dual=zero_dual(self.device, image.shape)
        )

        pace, tv = self._schedule.pilot_pace, self._schedule.pilot_tv
        rho, tv = (
            self._rho / pace,
            tv._replace(flat=pace * tv.flat, sharp=pace * tv.sharp, ringing=pace * tv.ringing),
        )

        def denoise(noisy: Array) -> Array:
            return self._smoothed(noisy, state["clean"], tv, state["dual"])

        fewest = _FEWEST_PILOT_STEPS if self.problem.gain_spreads is None else _PILOT_STEPS_FOR_RINGS
        for steps in range(1, _MOST_PILOT_STEPS + 1):
            self.problem.report_progress(self.start_share * steps / (steps + 2))
            moves = self._admm_step(state, denoise, rho, RHO / pace)
            if steps >= fewest and self._change(moves) < pace * _PILOT_TOLERANCE:
                break
        state["feedback"] /= pace
        state.pop("target", None)
        return state

    def start(self) -> State:
        state = self.pilot()
        state["matches"] = self._matches(state["clean"], shift=0)
        state["dual"] = self.xp.zeros_like(state["dual"])
        state["basis"] = self.device.asarray(self._space.basis)
        return state

    def can_continue(self, state: State) -> bool:
        """Release 0.1.0 stored no basis, and may have found other components in the slice itself."""
        shared = self.options.components or self.problem.statistics.components
        return "basis" in state or len(state["image"]) == len(self._space.basis) <= shared

    def _matches(self, image: Array, shift: int) -> Array:
        grid = self.problem.system.grid
        references = reference_positions(grid.rows, grid.columns, self._layout, shift, self.xp, grid.depth)
        return match_turned(self.device, image[:MATCHED_COMPONENTS], self._layout, references)

    def step(self, state: State, iteration: int) -> dict[str, float]:
        if iteration == _MATCHED_AGAIN:
            state["matches"] = self._matches(state["clean"], shift=self._layout.stride // 2)

        def denoise(noisy: Array) -> Array:
            clean = self._shrunk(noisy, state["matches"])
            return self._smoothed(clean, clean, self._schedule.light_tv, state["dual"])

        relaxation, momentum = (1.0, self._schedule.momentum) if iteration else (_FIRST_RELAXATION, 0.0)
        moves = self._admm_step(state, denoise, self._rho, RHO, relaxation, momentum)
        return {"change": self._change(moves)}

    def _shrunk(self, noisy: Array, matches: Array) -> Array:
        cubes = (self.device, noisy, self._layout, matches, self._sigma)
        if self.options.sweeps:
            return kbr_shrink(*cubes, KbrPenalty.balanced(_KBR_ALPHA, self.options.sweeps), _KBR_CUT)
        return hosvd_shrink(*cubes, VOLUME_CUTS if self._layout.depth > 1 else CUTS)

    def _admm_step(
        self,
        state: State,
        denoise: Callable[[Array], Array],
        rho: Array,
        typical_rho: float,
        relaxation: float = 1.0,
        momentum: float = 0.0,
    ) -> Array:
        """Eqs. 13a to 13c. Returns what `_change` takes."""
        before = state["clean"]
        target = state["target"] if "target" in state else before - state["feedback"]
        self._fit.step(state, target, rho, typical_rho, steps=1)
        noisy = state["image"] + state["feedback"]
        if relaxation != 1:
            noisy += (relaxation - 1) * (state["image"] - before)
        state["clean"] = denoise(noisy)
        state["feedback"], state["target"], moves = feed_back(
            self.device, noisy, state["clean"], before, self._certainty, momentum
        )
        return moves

    def _change(self, moves: Array) -> float:
        """How far the clean image moved, as an RMS in units of the noise. It waits for the device."""
        return (float(self.xp.sum(moves)) / self._certainty.size) ** 0.5

    def _smoothed(self, image: Array, guide: Array, tv: AdaptiveTv, dual: Array) -> Array:
        """Joint TV that lets go where `guide` has edges, and holds on where they ring."""
        device, grid = self.device, self.problem.system.grid
        ratio = grid.pixel_mm / grid.slice_mm
        weights = edge_weights(device, guide, self._sigma, tv, ratio)
        return denoise_tv(
            device, image, weights, dual, coupling=Coupling.JOINT, steps=_TV_STEPS, slice_ratio=ratio
        )

    def volume(self, state: State) -> Array:
        image = level_overshoot(self.device, state["clean"], self._rings_across)
        image += lost_contrast(self.device, state["clean"], state["feedback"], self._sigma)
        volume = self._space.to_channels(image)
        return self.xp.maximum(volume, 0.0, out=volume) if self.options.non_negative else volume

    def predicted(self, state: State) -> Array:
        return self._space.to_channels(self._fit.projector.forward(state["clean"]))

    def estimates(self) -> dict[str, Any]:
        return {"spectral_basis": np.asarray(self._space.basis).tolist()}
