"""The data step of ADMM: weighted least squares near a target, by preconditioned conjugate gradients."""

import numpy as np

from ..projection.system import System
from ..support.arrays import Array
from .base import Problem, State
from .rays import LinearRays, Rays, RayWeights

_LEAST_CERTAINTY = 0.02  # of the typical pixel's


class WeightedFit:
    """Minimises the cost that `rays` gives H x, plus rho |x - target|^2 / 2.

    Images are in units of their noise, so the diagonal of H'WH is `certainty`, which is about 1. The state
    holds "image"; "descent", the negative gradient of the data term, which is updated without projecting
    again; and the last search "direction" with its "response".

    `damping` overstates H'H in the preconditioner. Uneven weights make that too bold at low frequencies, and
    the short steps that follow hold back the fine detail.
    """

    def __init__(self, system: System, rays: Rays, certainty: Array, damping: float = 1.0) -> None:
        self.system, self.device = system, system.device
        self.rays, self.certainty, self._damping = rays, certainty, damping

    @staticmethod
    def certainty_of(system: System, weights: Array) -> Array:
        with system.device.stage("data"):
            diagonal = system.mean_over_rays(weights) * system.centre_response
            return system.device.xp.maximum(diagonal, _LEAST_CERTAINTY)

    @classmethod
    def by_channel(cls, problem: Problem) -> "WeightedFit":
        noise = problem.by_channel(problem.image_noise)
        weights = problem.ray_weights() * noise**2
        weigh = RayWeights(problem.device, weights, problem.gain_variances(problem.image_noise))
        rays = LinearRays(problem.sinogram / noise, weigh)
        return cls(problem.system, rays, cls.certainty_of(problem.system, weights))

    def start(self, image: Array) -> State:
        """Also to go on from `image` after `rays` has changed."""
        projector = self.system.projector
        with self.device.stage("data"):
            descent = projector.back(self.rays.descent(projector.forward(image)))
        nothing = self.device.xp.zeros_like(image)
        return {"image": image, "descent": descent, "direction": nothing, "response": nothing}

    def step(self, state: State, target: Array, rho: float | Array, typical_rho: float, steps: int) -> None:
        """`rho` is a number or a plane, and `typical_rho` is its value where the certainty is 1."""
        projector = self.system.projector
        with self.device.stage("data"):
            image, descent = state["image"], state["descent"]
            direction, response = state["direction"], state["response"]
            residual = descent + rho * (target - image)
            # Only the target differs from the call before, so its last direction is searched again for free.
            for turn in range(steps + 1):
                curved = response + rho * direction
                curvature = self._dot(direction, curved) + 1e-30
                length = self._dot(direction, residual) / curvature
                image, descent = image + length * direction, descent - length * response
                if turn < steps:
                    residual -= length * curved
                    guess = self._preconditioned(residual, rho, typical_rho)
                    direction = guess - self._dot(guess, curved) / curvature * direction
                    response = projector.back(self.rays.response(projector.forward(direction)))
            state.update(image=image, descent=descent, direction=direction, response=response)

    def _preconditioned(self, residual: Array, rho: float | Array, typical_rho: float) -> Array:
        # Where the preconditioner matters, at low frequencies, the data term outweighs rho.
        scale = ((3 * self.certainty + rho / typical_rho) / 4) ** -0.5
        return self._deblurred(residual * scale, typical_rho) * scale

    def _dot(self, a: Array, b: Array) -> Array:
        """Left on the device, and one for each plane where the planes are separate problems."""
        return (a * b).sum(axis=tuple(range(0 if self.rays.couples_planes else 1, a.ndim)), keepdims=True)

    def _deblurred(self, image: Array, rho: float) -> Array:
        """The inverse of H'H + rho, as if H'H were the same convolution everywhere, within each slice."""
        device, (rows, columns) = self.device, self.system.grid.shape[-2:]
        shape, response = self.system.keep("point response", lambda: _point_response(self.system))
        spectrum = device.rfftn(image, shape)
        spectrum *= 1 / (self._damping * response + rho)
        return device.irfftn(spectrum, shape)[..., :rows, :columns]


def _point_response(system: System) -> tuple[tuple[int, int], Array]:
    from scipy.fft import next_fast_len

    rows, columns = (next_fast_len(side + side // 8, real=True) for side in system.grid.shape[-2:])
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    frequency = np.hypot(
        frequency, 0.3 / max(system.grid.shape[-2:])
    )  # a finite image has a finite response at 0
    response = (
        system.gain / system.centre_response / (np.pi * frequency) * np.maximum(np.sinc(frequency) ** 4, 0.2)
    )
    return (rows, columns), system.device.asarray(response)
