"""Pictures of scans, reconstructions and material maps. No window opens, so no display is needed."""

from ...support.wording import channel_labels
from .calibration import calibration_figure
from .comparison import Strip, channel_strips, comparison_figure, strip_channels
from .sheet import Window, automatic_window, check_picture, is_picture, save_picture
from .slices import maps_figure

__all__ = [
    "Strip",
    "Window",
    "automatic_window",
    "calibration_figure",
    "channel_labels",
    "channel_strips",
    "check_picture",
    "comparison_figure",
    "is_picture",
    "maps_figure",
    "save_picture",
    "strip_channels",
]
