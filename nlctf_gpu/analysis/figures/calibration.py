"""What a calibration reads in its own phantom, and the spectra that it learned."""

from matplotlib.figure import Figure

from ...datatypes.calibration import Calibration
from ...support.wording import channel_labels, listed_channels
from .sheet import Sheet, short

_MOST_SPECTRA = 10  # as many as there are colours


def calibration_figure(calibration: Calibration, title: str = "") -> Figure:
    """Each material's measured against its known amounts, with two standard errors; then the spectra."""
    materials = calibration.materials if len(calibration.known) else ()
    sheet = Sheet(len(materials) + 1, title)
    for index, (name, unit) in enumerate(zip(materials, calibration.units, strict=False)):
        known, measured = calibration.known[:, index], calibration.measured[:, index]
        axes = sheet.next_axes(f"{short(name, 24)}: off by at most {abs(measured - known).max():.2g} {unit}")
        axes.axline((0, 0), slope=1, color="0.6", linewidth=1, label="measured = known")
        bars = 2 * abs(calibration.errors[:, index])
        axes.errorbar(known, measured, bars, fmt="o", markersize=4, capsize=3, label="2 standard errors")
        axes.set_xlabel(f"known ({short(unit)})", fontsize=8)
        axes.set_ylabel(f"measured ({short(unit)})", fontsize=8)
        axes.legend(fontsize=7)
    axes, order = sheet.next_axes("effective spectra"), calibration.energies_kev.argsort()
    labels = channel_labels(calibration.bins_kev, calibration.channels)
    for channel in listed_channels(calibration.channels, _MOST_SPECTRA):
        label = f"{labels[channel]}, misfit {calibration.misfit[channel]:.2f}"
        axes.plot(
            calibration.energies_kev[order], calibration.spectra[channel, order], linewidth=1, label=label
        )
    axes.set_xlabel("keV", fontsize=8)
    axes.set_ylabel("share of the channel's counts", fontsize=8)
    axes.legend(fontsize=6)
    return sheet.figure
