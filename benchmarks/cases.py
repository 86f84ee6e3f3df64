"""The scans that the experiments share, each with its image grid and its reference.

But for `table2_thorax`, our projector made none of them. Simulated ones are judged against the true images.
"""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import tifffile

import nlctf_gpu as nl
from nlctf_gpu.materials.spectrum import lines_by_bin, resolve_bins
from nlctf_gpu.simulation.canvas import Canvas, oval
from nlctf_gpu.simulation.protocol import PAPER_BIN_EDGES_KEV, PAPER_PHOTONS, paper_geometry

from . import ellipses
from .independent import scan_and_truth
from .store import MissingData, cached_run

BIN_EDGES_KEV = {
    1: (16, 50),
    2: (16, 33, 50),
    8: PAPER_BIN_EDGES_KEV,
    13: (16, 21, 23, 25, 27, 29, 31, 33, 35, 37, 39, 42, 45, 50),
}

_FINER = 2  # a phantom's pixels a side, over those of its reconstruction

INSERT_CENTRE_MM = -5.0 - 9.4j  # x + iy, in the muscle beside the spine
INSERT_DIAMETER_MM = 1.0
DISC_RADIUS_MM = 14.0
QUAIL_FLAT_TISSUE = (-10.5 + 11.5j, 6.0)  # centre and radius in mm, in the breast muscle

MOUSE_WIDTH_MM = 690 * 0.0453
MOUSE_BIN_EDGES_KEV = (21, 26, 33, 37, 42, 47, 50, 57, 70)
MOUSE_VIALS = {"I": (320, 135), "Ba": (455, 172), "Gd": (525, 295)}  # (row, column) of 690
# cm^2/g in the eight bins, as published with the images by Di Trapani, Brombal and Brun.
MOUSE_BASIS = {
    "water": (0.3222, 0.3220, 0.2911, 0.2635, 0.2442, 0.2304, 0.2186, 0.2049),
    "bone": (0.9698, 0.9701, 0.7844, 0.6219, 0.5103, 0.4339, 0.3726, 0.3068),
    "I": (15.6188, 12.7954, 20.3665, 20.9604, 16.4106, 13.1529, 10.4335, 7.4192),
    "Ba": (15.1741, 12.5767, 9.4394, 19.2138, 18.2928, 14.7074, 11.6919, 8.3326),
    "Gd": (13.1257, 13.8609, 10.7791, 7.8003, 5.8833, 7.6278, 14.7015, 11.5078),
}


@dataclass(frozen=True, eq=False)
class Case:
    """`ideal` is the reference itself, or a scan whose reconstruction by `ideal_method` is."""

    name: str
    scan: nl.Scan
    size: int
    pixel_mm: float
    ideal: np.ndarray | nl.Scan
    ideal_method: str = "sart"

    @property
    def grid(self) -> dict:
        """For `nl.reconstruct(case.scan, **case.grid)`."""
        return {"size": self.size, "pixel_mm": self.pixel_mm}

    @cached_property
    def reference(self) -> np.ndarray:
        if isinstance(self.ideal, np.ndarray):
            return self.ideal
        return cached_run(self.ideal, self.ideal_method, **self.grid).volume

    def mean_rmse(self, volume: np.ndarray) -> float:
        """The mean over channels, in 1/cm."""
        return float(nl.rmse(volume, self.reference).mean())

    def circle(self, centre_mm: complex, radius_mm: float) -> np.ndarray:
        """True for the pixels whose centres lie within `radius_mm` of the point x + iy."""
        return _circle(self.size, self.pixel_mm, centre_mm, radius_mm)


def table2_thorax(size: int = 512) -> Case:
    """The paper's protocol, in which the reference is SART of the noise-free scan.

    Our own projector makes it on the reconstruction grid, which flatters every method.
    """
    phantom = nl.thorax_phantom(size)
    scan, ideal = (nl.simulate(phantom, photons=photons) for photons in (PAPER_PHOTONS * size / 512, None))
    return Case(f"Table II's thorax {size}", scan, size, phantom.pixel_mm, ideal)


def thorax(
    size: int = 512, *, dose: float = 1.0, views: int | None = None, channels: int = 8, seed: int = 0
) -> Case:
    """The paper's scanner and dose. Smaller sizes have proportionally fewer detectors, views and photons."""
    geometry = paper_geometry(size, views)
    name = f"thorax {size}, dose {dose:g}, {geometry.views} views, {channels} channels"
    return _scanned(
        name, nl.thorax_phantom(_FINER * size), geometry, BIN_EDGES_KEV[channels], dose=dose, seed=seed
    )


def sharp_ellipses(size: int = 256, photons: float = 1250, seed: int = 0) -> Case:
    name = f"ellipses {size}, {photons:,g} photons a bin"
    return Case(name, ellipses.scan(size, photons, seed), size, ellipses.pixel_mm(size), ellipses.truth(size))


def k_edge(size: int = 256, mg_per_ml: float = 10.0, seed: int = 0) -> Case:
    """The thorax with 1 mm of gadolinium, at 80 kVp with a bin edge at its K-edge (50.2 keV)."""
    body = nl.thorax_phantom(_FINER * size)
    canvas = Canvas(1, _FINER * size, body.pixel_mm)
    canvas.paint(oval(INSERT_CENTRE_MM, INSERT_DIAMETER_MM / 2, INSERT_DIAMETER_MM / 2), [mg_per_ml])
    phantom = replace(
        body,
        maps=np.concatenate([body.maps, canvas.maps]),
        materials=(*body.materials, "gadolinium"),
        units=(*body.units, "mg/ml"),
    )
    name, edges = (
        f"thorax {size} with {mg_per_ml:g} mg/ml of gadolinium",
        (20, 28, 33, 38, 44, 50.25, 56, 64, 80),
    )
    return _scanned(name, phantom, paper_geometry(size), edges, kvp=80, seed=seed)


def disc(size: int = 256, seed: int = 0) -> Case:
    """A uniform disc of water, scanned as the thorax is."""
    pixel_mm = paper_geometry().field_of_view_mm / (_FINER * size)
    canvas = Canvas(1, _FINER * size, pixel_mm)
    canvas.paint(oval(0, DISC_RADIUS_MM, DISC_RADIUS_MM), [1.0])
    phantom = nl.MaterialMaps(canvas.maps, ("water",), pixel_mm)
    return _scanned(f"disc {size}", phantom, paper_geometry(size), PAPER_BIN_EDGES_KEV, seed=seed)


def preclinical(size: int = 512) -> Case:
    """The paper's MARS set-up on our thorax, with 12 mg/ml of gold in place of the iodine.

    The paper gives neither spectrum, bins nor dose. Ours are 120 kVp, 13 bins with one edge at
    gold's K-edge (80.7 keV), and the photons of its simulation.
    """
    views = round(371 * size / 512)
    geometry = nl.FanBeam(158, 255, 0.11 * 512 / size, size, np.arange(views) * 360 / views)
    body = nl.thorax_phantom(_FINER * size, geometry.field_of_view_mm / (_FINER * size))
    phantom = replace(body, materials=("soft tissue", "bone", "gold"))
    edges = (20, 27, 31, 35, 39, 43, 48, 53, 59, 65, 72, 80.75, 92, 120)
    return _scanned(f"preclinical {size}", phantom, geometry, edges, kvp=120)


def mouse(size: int = 256, seed: int = 0) -> Case:
    """Measured images of a mouse and three vials, projected with 1,250 photons a bin for each 256 pixels.

    They are clipped at zero, and cut to the circle that the detector covers.
    """
    images = mouse_images().clip(0) * _circle(690, MOUSE_WIDTH_MM / 690, 0, 0.495 * MOUSE_WIDTH_MM)
    width_mm = 2 * 180 * math.tan(math.asin(MOUSE_WIDTH_MM / 2 / 132))
    geometry = replace(paper_geometry(size), detector_pitch_mm=width_mm / size)
    photons = np.full(8, 1250 * size / 256)
    scan, truth = scan_and_truth(
        images, np.eye(8), MOUSE_WIDTH_MM, geometry, photons, seed, bins_kev=MOUSE_BIN_EDGES_KEV
    )
    return Case(f"mouse {size}", scan, size, MOUSE_WIDTH_MM / size, truth)


def mouse_images() -> np.ndarray:
    """The eight measured images, in 1/cm."""
    files = [data_folder("mouse") / f"bin{number}_slice0194.tif" for number in range(1, 9)]
    return np.stack([tifffile.imread(file) for file in files]) / np.float32(0.0453)


def mouse_basis(bone: bool) -> nl.Basis:
    names = [name for name in MOUSE_BASIS if bone or name != "bone"]
    in_mg = np.isin(names, list(MOUSE_VIALS))
    table = np.transpose([MOUSE_BASIS[name] for name in names]) * np.where(in_mg, 1e-3, 1)
    return nl.Basis(table, tuple(names), tuple(np.where(in_mg, "mg/ml", "g/ml")))


def vial_pixels(images: np.ndarray, vial: str) -> np.ndarray:
    """The middle of a vial in mouse images of any size: 50 x 50 of the original pixels."""
    scale = images.shape[-1] / 690
    rows, columns = (slice(round((at - 25) * scale), round((at + 25) * scale)) for at in MOUSE_VIALS[vial])
    return images[..., rows, columns]


def quail(every: int = 1, size: int = 512) -> Case:
    """The measured quail with one view in `every`. The reference is FBP of all 720 views."""
    names = [f"QuailChestPhantomA{level}_ct_project_2d.mat" for level in ("Low", "Mid", "High")]
    full = nl.import_scan([data_folder("quail") / name for name in names])
    geometry = replace(full.geometry, angles_deg=full.geometry.angles_deg[::every])
    scan = replace(full, sinogram=full.sinogram[:, ::every], geometry=geometry)
    return Case(f"quail {size}, {geometry.views} views", scan, size, 0.13 * 512 / size, full, "fbp")


def _scanned(
    name: str,
    phantom: nl.MaterialMaps,
    geometry: nl.FanBeam,
    bins_kev: tuple[float, ...],
    *,
    kvp: float = 50,
    dose: float = 1.0,
    seed: int = 0,
) -> Case:
    size, width_mm = geometry.detectors, phantom.maps.shape[-1] * phantom.pixel_mm
    beam = {"bins_kev": bins_kev, "spectrum": nl.tube_spectrum(kvp)}
    pure = np.eye(len(phantom.materials), dtype=np.float32)[:, None]
    mixing = nl.true_images(replace(phantom, maps=pure), **beam).volume[:, 0]
    shares = np.array([rows[:, 1].sum() for rows in lines_by_bin(beam["spectrum"], resolve_bins(bins_kev))])
    photons = dose * PAPER_PHOTONS * size / 512 * shares / shares.sum()
    scan, truth = scan_and_truth(phantom.maps, mixing, width_mm, geometry, photons, seed, **beam)
    return Case(name, scan, size, width_mm / size, truth)


def _circle(size: int, pixel_mm: float, centre_mm: complex, radius_mm: float) -> np.ndarray:
    axis = (np.arange(size) - (size - 1) / 2) * pixel_mm
    return abs(axis - 1j * axis[:, None] - centre_mm) <= radius_mm


def data_folder(name: str) -> Path:
    folder = os.environ.get("NLCTF_TEST_DATA")
    if not folder or not (Path(folder) / name).is_dir():
        raise MissingData(f"set NLCTF_TEST_DATA to a folder that holds {name}/")
    return Path(folder) / name
