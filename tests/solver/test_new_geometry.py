"""A kind of path that the package has never heard of: the source's distance changes from view to view."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.datatypes.geometry import Cone, rays_through, rises_mm, with_rows
from nlctf_gpu.files.geometries import GEOMETRY_KINDS, Kind
from nlctf_gpu.jobs.request import Request
from nlctf_gpu.jobs.runs import run_here, single_job
from nlctf_gpu.operators import operator
from nlctf_gpu.projection import make_fbp, matched_pair
from nlctf_gpu.projection.base import Projector
from nlctf_gpu.projection.kinds import OPERATORS, Operators
from nlctf_gpu.solver.settings import Settings
from tests.ellipsoids import cone, ellipsoid_sinogram, ellipsoid_volume


@dataclass(frozen=True, eq=False)
class ZoomingBeam(Cone):
    distances_mm: np.ndarray
    angles_deg: np.ndarray
    detectors: int
    rows: int
    row_offset_mm: float = 0.0

    kind = "zooming"
    source_to_origin_mm, source_to_detector_mm = 60.0, 120.0
    detector_pitch_mm = row_pitch_mm = 2.0
    detector_offset_mm = axis_offset_mm = tilt_deg = 0.0

    def circles(self):
        """The views at each distance, and their geometry."""
        for distance_mm in np.unique(self.distances_mm):
            views = np.flatnonzero(self.distances_mm == distance_mm)
            rows = {"rows": self.rows, "row_offset_mm": self.row_offset_mm}
            yield views, nl.ConeBeam(distance_mm, 120, 2.0, self.detectors, self.angles_deg[views], **rows)

    def _source_heights_mm(self):
        return np.zeros(self.views)

    def _with_views(self, views):
        return replace(self, distances_mm=self.distances_mm[views], angles_deg=self.angles_deg[views])

    def _with_rows(self, rows):
        part = with_rows(next(self.circles())[1], rows)
        return replace(self, rows=part.rows, row_offset_mm=part.row_offset_mm)

    def _rises_mm(self, radius_mm):
        rises = np.concatenate([rises_mm(circle, radius_mm) for _, circle in self.circles()])
        return np.stack([rises.min(axis=0), rises.max(axis=0)])

    def _rays_through(self, low_mm, high_mm, radius_mm):
        rows = [rays_through(circle, low_mm, high_mm, radius_mm)[0] for _, circle in self.circles()]
        return slice(min(r.start for r in rows), max(r.stop for r in rows)), np.arange(self.views)


class ZoomingProjector(Projector):
    name = "builtin"

    def __init__(self, device, geometry, grid):
        super().__init__(device, geometry, grid)
        self.pairs = [(views, matched_pair(device, circle, grid)) for views, circle in geometry.circles()]

    def forward(self, image):
        geometry = self.geometry
        sinogram = np.empty((len(image), geometry.rows, geometry.views, geometry.detectors), np.float32)
        for views, pair in self.pairs:
            sinogram[:, :, views] = pair.forward(image)
        return sinogram

    def back(self, sinogram):
        return sum(pair.back(sinogram[:, :, views]) for views, pair in self.pairs)


def zooming_fbp(device, geometry, grid):
    parts = [(views, make_fbp(device, circle, grid)) for views, circle in geometry.circles()]
    return lambda rays, window="ramp": sum(fbp(rays[:, :, at], window) for at, fbp in parts) / len(parts)


@pytest.fixture
def scan(monkeypatch):
    monkeypatch.setitem(OPERATORS, "zooming", Operators(ZoomingProjector, ZoomingProjector, zooming_fbp))
    monkeypatch.setitem(GEOMETRY_KINDS, "zooming", Kind(ZoomingBeam, 3))
    geometry = ZoomingBeam(np.tile([52.0, 68.0], 24), np.arange(48) * 7.5, 32, 24)
    sinogram = np.empty((24, 2, 48, 32), np.float32)
    for views, circle in geometry.circles():
        sinogram[:, :, views] = ellipsoid_sinogram(circle)
    noise = np.random.default_rng(0).normal(0, 0.005, sinogram.shape).astype(np.float32)
    return nl.Scan(sinogram + noise, geometry)


def error_of(result):
    truth = ellipsoid_volume(result.volume.shape[-1], result.pixel_mm, result.slice_positions_mm)
    return np.sqrt(np.mean((result.volume[:, 0] - truth) ** 2))


@pytest.mark.parametrize("method", ["fbp", pytest.param("nlctf", marks=pytest.mark.slow)])
def test_it_is_solved_in_slabs_as_well_as_a_circle_is(scan, method):
    chosen = {"method": method, "slices": 12, "slab_slices": 6, "device": "cpu", "corrections": False}
    circle = cone(32, 24, 48, detector_pitch_mm=2.0)
    noise = np.random.default_rng(0).normal(0, 0.005, scan.sinogram.shape).astype(np.float32)
    usual = nl.reconstruct(nl.Scan(ellipsoid_sinogram(circle) + noise, circle), **chosen)
    assert error_of(nl.reconstruct(scan, **chosen)) < 1.1 * error_of(usual)


def test_it_goes_from_file_to_file(scan, tmp_path):
    nl.save(scan, tmp_path / "scan.h5")
    run_here(single_job(tmp_path / "scan.h5", tmp_path / "result.h5", Request(Settings("fbp"))), "cpu")
    stored = nl.load(tmp_path / "result.h5")
    assert stored.geometry == scan.geometry
    np.testing.assert_array_equal(stored.volume, nl.reconstruct(scan, "fbp", device="cpu").volume)


def test_it_is_an_operator(scan):
    projection = operator(scan.geometry, device="cpu")
    volume = projection.T(scan.sinogram)
    assert np.vdot(projection(volume), scan.sinogram) == pytest.approx(np.vdot(volume, volume), rel=1e-3)
