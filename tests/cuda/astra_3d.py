"""What ASTRA's FP3D_CUDA and BP3D_CUDA compute for `cone_vec`, in NumPy.

The arithmetic is that of its cuda/3d/cone_fp.cu and cone_bp.cu. A texture read is linear, with zeros outside.
"""

import numpy as np
from scipy.ndimage import map_coordinates


def _texture(values, places):
    return map_coordinates(values, places, order=1, mode="grid-constant")


def _frame(voxels):
    """The counts, the lowest corner and the size of a voxel, each as (x, y, z). An array is (z, y, x)."""
    counts = np.array([voxels[f"Grid{name}Count"] for name in ("Col", "Row", "Slice")])
    low, high = (
        np.array([voxels["option"][f"Window{end}{axis}"] for axis in "XYZ"]) for end in ("Min", "Max")
    )
    return counts, low, (high - low) / counts


def _steps(count):
    return np.arange(count) - (count - 1) / 2


def forward(volume, voxels, rays, sinogram):
    """Every ray of a view steps along the axis that is nearest to the ray through the detector's middle."""
    counts, low, size = _frame(voxels)
    across, up = _steps(rays["DetectorColCount"])[:, None], _steps(rays["DetectorRowCount"])[:, None, None]
    for view, (source, centre, u, v) in enumerate(rays["Vectors"].reshape(-1, 4, 3)):
        axis = np.abs((centre - source) / size).argmax()
        start, step = (source - low) / size - 0.5, (centre + across * u + up * v - source) / size
        step = step / step[..., axis, None]
        places = start + (np.arange(counts[axis]) - start[axis])[:, None, None, None] * step
        samples = _texture(volume, np.moveaxis(places, -1, 0)[::-1])
        sinogram[:, view] = samples.sum(axis=0) * np.linalg.norm(step * size, axis=-1)


def back(sinogram, voxels, rays, volume):
    """A sample's weight is the voxel's volume times the squared magnification, over an element's area."""
    counts, low, size = _frame(voxels)
    centres = low + (np.moveaxis(np.indices(counts[::-1])[::-1], 0, -1) + 0.5) * size
    middle = (np.array([rays["DetectorRowCount"], rays["DetectorColCount"]]) - 1) / 2
    volume[...] = 0
    for view, (source, centre, u, v) in enumerate(rays["Vectors"].reshape(-1, 4, 3)):
        depth, up, across = np.moveaxis((centres - source) @ np.linalg.inv([centre - source, v, u]), -1, 0)
        samples = _texture(sinogram[:, view], [middle[0] + up / depth, middle[1] + across / depth])
        volume += samples / depth**2 * size.prod() / np.linalg.norm(np.cross(u, v))
