"""The options that shape the cubes, shared by the methods that match patches."""

from dataclasses import dataclass

from ..datatypes.geometry import Grid
from ..errors import InputError
from ..priors.cubes import CubeLayout
from ..support.arguments import check_fields, whole_number


@dataclass(frozen=True)
class CubeOptions:
    """A reference patch every `stride` pixels, with its `matches` nearest patches in a square `window`."""

    patch: int = 6
    matches: int = 50
    window: int = 80
    stride: int = 5

    def __post_init__(self) -> None:
        check_fields(self)
        whole_number(self.patch, "patch", 1, 16)
        whole_number(self.matches, "matches", 0, 255)
        whole_number(self.window, "window", 1, 512)
        whole_number(self.stride, "stride")
        if self.matches >= self.window**2:
            raise InputError(f"a window of {self.window} x {self.window} cannot hold {self.matches} matches")


def cube_layout(options: CubeOptions, grid: Grid) -> CubeLayout:
    return CubeLayout(options.patch, options.matches + 1, options.window, options.stride).fitted(*grid.shape)
