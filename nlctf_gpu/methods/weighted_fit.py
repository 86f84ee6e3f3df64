"""The data step of ADMM: weighted least squares near a target, by preconditioned conjugate gradients."""

import numpy as np

from ..projection.system import System
from ..support.arrays import Array
from .base import Problem, State

_LEAST_CERTAINTY = 0.02  # of the typical pixel's


class WeightedFit:
    """Minimises |y - H x|^2 / 2 under the weights, plus rho |x - target|^2 / 2.

    Images are in units of `Problem.image_noise`, so the diagonal of H'WH is `certainty`, which is about 1.
    `weights` has one plane for each channel, or one for all. With a `basis`, the image holds those mixtures
    of the sinogram's channels. The state holds "image"; "descent", the negative gradient of the data term,
    which is updated without projecting again; and the last search "direction" with its "response".

    `damping` overstates H'H in the preconditioner. Uneven weights make that too bold at low frequencies, and
    the short steps that follow hold back the fine detail.
    """

    def __init__(
        self,
        system: System,
        sinogram: Array,
        weights: Array,
        certainty: Array,
        basis: Array | None = None,
        damping: float = 1.0,
    ) -> None:
        self.system, self.device = system, system.device
        self.sinogram, self.weights, self.certainty, self._basis = sinogram, weights, certainty, basis
        self._damping = damping

    @staticmethod
    def certainty_of(system: System, weights: Array) -> Array:
        with system.device.stage("data"):
            diagonal = system.mean_over_rays(weights) * system.centre_response
            return system.device.xp.maximum(diagonal, _LEAST_CERTAINTY)

    @classmethod
    def by_channel(cls, problem: Problem) -> "WeightedFit":
        noise = problem.by_channel(problem.image_noise)
        weights = problem.ray_weights() * noise**2
        return cls(
            problem.system, problem.sinogram / noise, weights, cls.certainty_of(problem.system, weights)
        )

    def start(self, image: Array) -> State:
        with self.device.stage("data"):
            descent = self._weighted_back(self.sinogram - self._forward(image))
        nothing = self.device.xp.zeros_like(image)
        return {"image": image, "descent": descent, "direction": nothing, "response": nothing}

    def step(self, state: State, target: Array, rho: float | Array, typical_rho: float, steps: int) -> None:
        """`rho` is a number or a plane, and `typical_rho` is its value where the certainty is 1."""
        with self.device.stage("data"):
            image, descent = state["image"], state["descent"]
            direction, response = state["direction"], state["response"]
            # Where the preconditioner matters, at low frequencies, the data term outweighs rho.
            scale = ((3 * self.certainty + rho / typical_rho) / 4) ** -0.5
            residual = descent + rho * (target - image)
            # Only the target differs from the call before, so its last direction is searched again for free.
            for turn in range(steps + 1):
                curved = response + rho * direction
                curvature = self._dot(direction, curved) + 1e-30
                length = self._dot(direction, residual) / curvature
                image, descent = image + length * direction, descent - length * response
                if turn < steps:
                    residual -= length * curved
                    guess = self._deblurred(residual * scale, typical_rho) * scale
                    direction = guess - self._dot(guess, curved) / curvature * direction
                    response = self._weighted_back(self._forward(direction))
            state.update(image=image, descent=descent, direction=direction, response=response)

    def _forward(self, image: Array) -> Array:
        projected = self.system.projector.forward(image)
        return projected if self._basis is None else mixed(self._basis.T, projected)

    def _weighted_back(self, rays: Array) -> Array:
        rays *= self.weights
        return self.system.projector.back(rays if self._basis is None else mixed(self._basis, rays))

    def _dot(self, a: Array, b: Array) -> Array:
        """Left on the device, and one for each plane where the planes are separate problems."""
        return (a * b).sum(axis=(1, 2) if self._basis is None else (0, 1, 2), keepdims=True)

    def _deblurred(self, image: Array, rho: float) -> Array:
        """The inverse of H'H + rho, as if H'H were the same convolution everywhere."""
        device, (rows, columns) = self.device, self.system.grid.shape
        shape, response = self.system.keep("point response", lambda: _point_response(self.system))
        spectrum = device.rfftn(image, shape)
        spectrum *= 1 / (self._damping * response + rho)
        return device.irfftn(spectrum, shape)[:, :rows, :columns]


def _point_response(system: System) -> tuple[tuple[int, int], Array]:
    from scipy.fft import next_fast_len

    rows, columns = (next_fast_len(side + side // 8, real=True) for side in system.grid.shape)
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    frequency = np.hypot(frequency, 0.3 / max(system.grid.shape))  # a finite image has a finite response at 0
    response = (
        system.gain / system.centre_response / (np.pi * frequency) * np.maximum(np.sinc(frequency) ** 4, 0.2)
    )
    return (rows, columns), system.device.asarray(response)


def mixed(matrix: Array, planes: Array) -> Array:
    """Each row of `matrix` gives one weighted sum of the planes."""
    return (matrix @ planes.reshape(len(planes), -1)).reshape(len(matrix), *planes.shape[1:])
