"""`show`. It imports Matplotlib when it is called, to keep `import nlctf_gpu` quick."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..datatypes.calibration import Calibration
from ..datatypes.maps import MaterialMaps
from ..datatypes.result import Reconstruction
from ..datatypes.scan import Scan
from ..errors import InputError
from ..files import PathLike
from ..support.arguments import finite_number, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .pictures import View

Item = Scan | Reconstruction | MaterialMaps | Calibration


def show(
    item: Item | PathLike, *, slice_index: int | None = None, window: tuple[float, float] | None = None
) -> "Figure":
    """The Matplotlib figure of `nlctf show`, of a scan, a result, maps, a calibration or the file of one.

    No window opens: a notebook displays the figure, and its `savefig` writes it. `slice_index` counts from 0,
    and is the middle by default. `window` is the values shown as black and as white.
    """
    from .pictures import View

    if slice_index is not None:
        slice_index = whole_number(slice_index, "slice_index", 0)
    if window is not None:
        limits = [finite_number(limit, "window") for limit in np.ravel(np.array(window, object))]
        if len(limits) != 2 or limits[0] >= limits[1]:
            raise InputError(f"window must be a lower and a higher value, such as (0, 1.2), not {window!r}")
        window = limits[0], limits[1]
    return figure_of(item, View(slice_index, window))


def figure_of(item: Item | PathLike, view: "View") -> "Figure":
    from ..files.calibrations import is_calibration, read_calibration
    from ..files.readers import open_any
    from .figures import calibration_figure
    from .figures.sheet import with_plain_text
    from .pictures import View, picture_of

    name = "calibration"
    if isinstance(item, str | os.PathLike):
        if not is_calibration(item):
            with open_any(item) as reader:
                return with_plain_text(picture_of(reader, view))
        name, item = Path(item).name, read_calibration(item)
    if not isinstance(item, Item):
        raise InputError(
            f"show takes a Scan, Reconstruction, MaterialMaps, Calibration or path, not {type(item).__name__}"
        )
    if not isinstance(item, Calibration):
        return with_plain_text(picture_of(item, view))
    if view != View():
        raise InputError("this is a calibration, which has no slices, regions or window to choose")
    return with_plain_text(calibration_figure(item, name))
