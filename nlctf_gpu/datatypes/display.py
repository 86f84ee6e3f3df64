"""How our objects print, and how a notebook shows them."""

from importlib import import_module

import numpy as np

from ..errors import InputError


class Pictured:
    """Jupyter shows it as its picture."""

    def _repr_png_(self) -> bytes | None:
        # By name, since pictures lie in a higher layer, and only a notebook ever asks for one from here.
        show = import_module("nlctf_gpu.analysis.showing").show
        try:
            return show(self)._repr_png_()
        except InputError:  # such as NaN in an image: the notebook then prints the summary
            return None


def summary(item: object, *facts: str) -> str:
    """One line of those facts that are not empty."""
    return f"<{type(item).__name__}: {', '.join(filter(None, facts))}>"


def counted(count: int | None, noun: str) -> str:
    return "" if count is None else f"{count} {noun}{'s' * (count != 1)}"


def grid_text(shape: tuple[int, ...], pixel_mm: float) -> str:
    slices = f"{counted(shape[0], 'slice')} of " if len(shape) == 4 else ""
    return f"{slices}{shape[-2]} x {shape[-1]} pixels of {pixel_mm:.4g} mm"


def channels_text(channels: int, bins_kev: np.ndarray | None) -> str:
    energies = "" if bins_kev is None else f" from {bins_kev.min():g} to {bins_kev.max():g} keV"
    return counted(channels, "channel") + energies
