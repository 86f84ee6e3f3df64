"""One slice under each value of a setting."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ...datatypes.maps import MaterialMaps
from ...datatypes.result import Reconstruction
from ..subjects import image_subject
from .sheet import Panel, Sheet, automatic_window, columns_for, image_rulers, short


def trials_figure(trials: Mapping[str, Reconstruction | MaterialMaps], title: str) -> Figure:
    """A panel for each trial, all in one window: of the middle channel, or of each material in turn."""
    subjects = [image_subject(trial) for trial in trials.values()]
    first = subjects[0].images
    shown = range(len(first.names)) if subjects[0].is_maps else [len(first.names) // 2]
    columns = columns_for(len(trials))
    spare = -len(trials) % columns
    sheet = Sheet(len(shown) * (len(trials) + spare), title, columns)
    for channel in shown:
        planes, unit = [subject.images.values[0, channel] for subject in subjects], first.units[channel]
        window = automatic_window(np.concatenate([plane.ravel() for plane in planes]), unit)
        for label, subject, plane in zip(trials, subjects, planes, strict=True):
            name = f"{short(first.names[channel], 24)}: " * (len(first.names) > 1)
            rulers = image_rulers(plane.shape, subject.images.pixel_mm, subject.images.centre_mm)
            sheet.draw(Panel(plane, name + label, unit, window), *rulers)
        sheet.skip(spare)
    return sheet.figure
