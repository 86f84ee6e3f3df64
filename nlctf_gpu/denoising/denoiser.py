"""From a noisy volume to a clean one: measure the noise, choose the components, and solve tile by tile."""

import time
import warnings
from dataclasses import replace

import numpy as np

from ..datatypes.result import Reconstruction
from ..devices.base import Device
from ..errors import InputError, InputWarning
from ..support.arguments import MAX_CHANNELS, positive_number
from ..support.arrays import to_numpy
from ..support.memory_sizes import memory_bytes
from ..version import __version__
from .admm import ITERATIONS, Tile
from .blocks import BLOCK, constant_areas
from .components import find_components
from .noise import Noise, measure_noise
from .tiles import plan_tiles

_STRENGTHS = 0.01, 100.0
_LARGEST_VALUE = 1e15  # a block's sum of squares must fit in float32
_BORDER_RISE, _BORDER_PIXELS = 0.5, 2.0


class Denoiser:
    def __init__(self, device: Device, strength: float, memory: str | int | None, progress: bool) -> None:
        self._device, self._progress = device, progress
        self._strength = positive_number(strength, "strength")
        if not _STRENGTHS[0] <= self._strength <= _STRENGTHS[1]:
            raise InputError("strength must be from {:g} to {:g}, not {:g}".format(*_STRENGTHS, strength))
        self.memory_bytes = None if memory is None else memory_bytes(memory)

    def run(self, images: Reconstruction, clean: np.ndarray) -> Reconstruction:
        """`images` holds finite float32 on the host. `clean` has their shape, and is filled with zeros."""
        started, device = time.perf_counter(), self._device
        noisy, volume = (array.reshape(-1, *array.shape[-3:]) for array in (images.volume, clean))
        _check(noisy)
        parameters = {"strength": self._strength, "memory": self.memory_bytes, "iterations": 0}
        with device.active():
            with device.stage("noise"):
                noise = measure_noise(noisy)
            if noise is None:
                message = (
                    "no part of the images looks like noise alone, so they are left as they are. If they "
                    "are a crop, include some air or uniform material"
                )
                warnings.warn(message, InputWarning, stacklevel=3)
                volume[...], estimates = noisy, {}
            else:
                estimates = noise.record() | self._fill(volume, noisy, noise, _slice_ratio(images))
                parameters["iterations"] = ITERATIONS
        earlier = {"method": images.method, "parameters": images.parameters}
        return replace(
            images,
            volume=clean,
            method="denoise",
            parameters=parameters,
            estimates=estimates,
            device=device.description,
            versions={"nlctf-gpu": __version__, "numpy": np.__version__} | device.versions(),
            timings=dict(device.seconds) | {"total": time.perf_counter() - started},
            history={},
            metadata=images.metadata | ({"before_denoising": earlier} if images.method else {}),
            spread=None,
            half_difference=None,
        )

    def _fill(
        self, clean: np.ndarray, noisy: np.ndarray, noise: Noise, slice_ratio: float
    ) -> dict[str, object]:
        from tqdm.auto import tqdm

        device, (slices, channels, rows, columns) = self._device, noisy.shape
        with device.stage("noise"):
            components = find_components(noisy, noise)
        budget = min(self.memory_bytes or device.free_bytes(), device.free_bytes())
        tiling = plan_tiles((slices, rows, columns), len(components.mixing), channels, budget)
        plane = np.s_[:] if slices > 1 else 0  # one slice is solved without that axis
        for box, weights in tqdm(
            tiling, f"denoise on {device.name}", unit="tile", disable=not self._progress
        ):
            place = (box[0], slice(None), box[1], box[2])
            given = noisy[place].swapaxes(0, 1)
            level = (
                self._strength
                * noise.level(box)
                * _border_rise(rows)[box[1], None]
                * _border_rise(columns)[box[2]]
            )
            mixed = components.of(given)
            tile = Tile(
                device,
                mixed[:, plane],
                level[plane],
                components.spectra,
                noise.slice_correlations,
                slice_ratio,
            )
            mixed[:, plane] = to_numpy(tile.denoised())
            del tile
            clean[place] += (components.to_channels(mixed, given) * weights).swapaxes(0, 1)
        for image, original in zip(clean, noisy, strict=True):
            np.copyto(image, original, where=constant_areas(original))
        return {
            "components": len(components.mixing),
            "tiles": len(tiling),
            "tile_shape": list(tiling.tile_shape),
        }


def _check(volume: np.ndarray) -> None:
    _, channels, rows, columns = volume.shape
    if min(rows, columns) < 2 * BLOCK:
        raise InputError(
            f"the images have {rows} x {columns} pixels, and their noise can be measured from {2 * BLOCK} x "
            f"{2 * BLOCK}. The axes must be ([slice,] channel, row, column)"
        )
    if channels > MAX_CHANNELS:
        raise InputError(f"the images have {channels} channels, and at most {MAX_CHANNELS} are supported")
    if (peak := max(volume.max(), -volume.min())) > _LARGEST_VALUE:
        raise InputError(f"the images reach {peak:.3g}: if that marks missing values, set those to 0")


def _slice_ratio(images: Reconstruction) -> float:
    """The pixels' spacing over the slices'. Slices that are closer than the pixels count as cubes."""
    positions = images.slice_positions_mm
    if positions is None or len(positions) < 2:
        return 1.0
    return min(images.pixel_mm / float(np.median(np.diff(positions))), 1.0)


def _border_rise(length: int) -> np.ndarray:
    """FBP's noise cancels between neighbours. At a border half of them are missing, so it counts for more."""
    distances = np.minimum(np.arange(length), np.arange(length)[::-1])
    return (1 + _BORDER_RISE * np.exp(-distances / _BORDER_PIXELS)).astype(np.float32)
