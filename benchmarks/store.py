"""Reconstructions kept on disk, so that an interrupted experiment resumes and others share its runs."""

import hashlib
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import nlctf_gpu as nl
from nlctf_gpu.devices import select_device
from nlctf_gpu.files.atomic import atomic_output

from .sources import source_digest


class MissingData(Exception):
    """A case needs a public scan, or a package, that is not on this machine."""


def results_folder() -> Path:
    folder = Path(os.environ.get("NLCTF_BENCHMARK_RESULTS") or Path(__file__).parent / "results")
    (folder / "cache").mkdir(parents=True, exist_ok=True)
    return folder


def cached_run(
    scan: nl.Scan, method: str, reference: np.ndarray | None = None, any_code: bool = False, **settings
) -> nl.Reconstruction:
    """`nl.reconstruct`, run again only when the scan, the settings, the device or the method's code differ.

    With `any_code`, the newest run by other code will do.
    With a `reference`, the history gains `mean_rmse` and `mean_psnr`, over the channels.
    """
    settings = {name: value for name, value in sorted(settings.items()) if value is not None}
    key = _digest(
        scan.sinogram, scan.valid, scan.photons, scan.bins_kev, scan.geometry.angles_deg, reference,
        scan.geometry, settings, select_device("auto").name,
    )  # fmt: skip
    path = results_folder() / "cache" / f"{method}-{key}-{source_digest(method)[:12]}.h5"
    if any_code:
        path = max(path.parent.glob(f"{method}-{key}-*.h5"), key=os.path.getmtime, default=path)
    if not path.exists():
        print(f"running {method} on {scan.sinogram.shape}: {settings}", file=sys.stderr, flush=True)
        nl.save(_watched_run(scan, method, reference, settings), path, overwrite=True)
    return nl.load(path)


def cached_array(make: Callable[[], np.ndarray], *inputs: object) -> np.ndarray:
    path = results_folder() / "cache" / f"array-{_digest(*inputs)}.npy"
    if not path.exists():
        with atomic_output(path, overwrite=True) as temporary, temporary.open("wb") as file:
            np.save(file, make())
    return np.load(path)


def _watched_run(
    scan: nl.Scan, method: str, reference: np.ndarray | None, settings: dict
) -> nl.Reconstruction:
    curves = {"mean_rmse": [], "mean_psnr": []}

    def watch(step) -> None:
        curves["mean_rmse"].append(nl.rmse(step.volume, reference).mean())
        curves["mean_psnr"].append(nl.psnr(step.volume, reference).mean())

    callback = None if reference is None else watch
    result = nl.reconstruct(scan, method=method, progress=sys.stderr.isatty(), callback=callback, **settings)
    return replace(result, history=result.history | {name: np.array(v) for name, v in curves.items() if v})


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:20]
