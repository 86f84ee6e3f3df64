"""The image that `nlctf` starts from, by edge-preserving TV. Matching on a noisy one would invent texture."""

from collections.abc import Callable
from dataclasses import replace

from ..priors.edges import AdaptiveTv
from ..priors.tv import zero_dual
from ..support.arrays import Array
from .admm import Admm
from .base import Problem, State
from .local_fit import STEPS_A_PASS

PILOT_TV = AdaptiveTv(flat=4.8, sharp=0.45, edge=0.5, ringing=0.45)
_PACE = 3.0  # its minimum does not depend on rho, and fine detail converges faster with less
_FEWEST_STEPS, _MOST_STEPS = 4, 20
_STEPS_FOR_RINGS = 12  # they are too faint for the tolerance, and matching would keep them
_TOLERANCE = 0.21  # of a step's move, in units of the noise
_DECAY, _STREAK_TOLERANCE = 0.6, 0.06  # sigma falls by the one when a move is below the other times it


def pilot(
    problem: Problem,
    admm: Admm,
    image: Array,
    smooth: Callable[[Array, Array, AdaptiveTv, Array], Array],
    share: float,
) -> State:
    """From `image`. `smooth` takes an image, its guide, the weights and the dual field.

    Streaks are not noise: sigma starts at their level, and falls to that of the noise as they go.
    `share` is the part of the progress bar that it fills.
    """
    admm, device = replace(admm, rho=admm.rho / _PACE), problem.device
    state = admm.fit.start(image)
    state.update(clean=image, feedback=device.xp.zeros_like(image), dual=zero_dual(device, image.shape))
    level, steps = max(problem.streaks / problem.strength, 1.0), 0

    def step() -> Callable[[], float]:
        nonlocal steps
        steps += 1
        problem.report_progress(share * steps / (steps + 2))
        if steps % STEPS_A_PASS == 0:
            admm.fit.renew(state)
        tv = PILOT_TV.times(level)
        return admm.step(state, lambda noisy: smooth(noisy, state["clean"], tv, state["dual"]))

    while level > 1:
        if step()() < _STREAK_TOLERANCE * level or steps >= _MOST_STEPS:
            level = max(level * _DECAY, 1.0)
    fewest = _FEWEST_STEPS if problem.gain_spreads is None else _STEPS_FOR_RINGS
    for _ in range(_MOST_STEPS):
        move = step()
        if steps >= fewest and move() < _TOLERANCE:
            break
    if steps % STEPS_A_PASS > 1:
        admm.fit.renew(state)
    state["feedback"] /= _PACE
    state.pop("target", None)
    return state
