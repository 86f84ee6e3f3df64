"""The standard errors of `check=True`, over the standard deviation of many draws of the noise.

python -m benchmarks.spread [--size 256] [--photons 1250] [--draws 24] [--method nlctf] [--materials]
"""

import argparse
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import distance_transform_edt, maximum_filter, minimum_filter

import nlctf_gpu as nl
from benchmarks import ellipses, vials

Checked = nl.Reconstruction | nl.MaterialMaps


def zones(truth: np.ndarray) -> dict[str, np.ndarray]:
    """Masks of the whole image, of its edges, of the two pixels beside them, and of the rest of the body."""
    steps = maximum_filter(truth, (1, 3, 3)) - minimum_filter(truth, (1, 3, 3))
    edges = (steps > 0.05 * truth.max(axis=(1, 2), keepdims=True)).any(axis=0)
    distance, body = distance_transform_edt(~edges), (truth[0] > 0) & ~edges
    return {
        "all": np.ones_like(edges),
        "edges": edges,
        "beside edges": body & (distance <= 2),
        "flat": body & (distance > 2),
    }


def trunk_regions(size: int) -> dict[str, np.ndarray]:
    axis = (np.arange(size) - (size - 1) / 2) * ellipses.pixel_mm(size)
    points = axis - 1j * axis[:, None]
    parts = {"lung": ellipses.TRUNK[1], "heart": ellipses.TRUNK[3], "faint disc": ellipses.DISCS[0]}
    return {name: part.radii(points) < 0.7 for name, part in parts.items()} | {"tissue": abs(points + 3j) < 3}


def voxel_ratios(draws: Sequence[Checked], masks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each mask and channel, the RMS of `spread` over that of the draws' standard deviation."""
    variance = np.var([d.maps if isinstance(d, nl.MaterialMaps) else d.volume for d in draws], axis=0, ddof=1)
    claimed = np.mean([d.spread**2 for d in draws if d.spread is not None], axis=0)
    return {
        name: np.sqrt(claimed[:, m].sum(axis=1) / variance[:, m].sum(axis=1)) for name, m in masks.items()
    }


def region_errors(draws: Sequence[Checked], masks: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors as (draw, region, channel), and the standard deviation of each region's means."""
    tables = [nl.region_table(draw, masks) for draw in draws]
    errors = [table.errors for table, draw in zip(tables, draws, strict=True) if draw.spread is not None]
    return np.array(errors), np.std([table.means for table in tables], axis=0, ddof=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--photons", type=float, help="default: 1,250 a bin, or 40,000 a ray for maps")
    parser.add_argument("--draws", type=int, default=24)
    parser.add_argument("--method", default="nlctf")
    parser.add_argument("--materials", action="store_true", help="maps of the cylinder with vials")
    chosen = parser.parse_args()
    size, seeds = chosen.size, range(chosen.draws)
    if chosen.materials:
        scans = (vials.scan(size=size, counts=chosen.photons or 40_000, seed=seed) for seed in seeds)
        draws = [nl.reconstruct_materials(scan, vials.MATERIALS, check=True) for scan in scans]
        truth = vials.truth(size=size).maps
        regions = {
            f"vial {i}" if i else "water": mask for i, (mask, _) in enumerate(vials.regions(size=size))
        }
    else:
        scans = (ellipses.scan(size, chosen.photons or 1250, seed) for seed in seeds)
        draws = [nl.reconstruct(scan, chosen.method, check=True) for scan in scans]
        truth, regions = ellipses.truth(size), trunk_regions(size)
    for name, ratios in voxel_ratios(draws, zones(truth)).items():
        print(f"voxels, {name}: {ratios.min():.2f} to {ratios.max():.2f} over the channels")
    ratios = np.divide(*region_errors(draws, regions))
    for name, own in zip(regions, ratios.swapaxes(0, 1), strict=True):
        print(f"mean of {name}: {np.sqrt((own**2).mean()):.2f}")
    print(f"single standard errors within a factor of two: {(abs(np.log2(ratios)) < 1).mean():.0%}")


if __name__ == "__main__":
    main()
