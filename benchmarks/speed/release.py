"""This code beside earlier releases, each in processes of its own. It needs a clone with the history."""

import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import nlctf_gpu as nl

from .. import cases, cone_cases, measured_cases
from ..store import MissingData, results_folder
from .bench import TARGET_HEADER, Bench, at_most

_COMMITS, _ROOT = {"0.2.0": "6e6d6e1", "0.3.0": "2009801"}, Path(__file__).parents[2]


def report_whole(bench: Bench) -> None:
    rows, size = [], bench.experiment.size
    for name, make, limit in (
        ("thorax", partial(cases.thorax, size), 0.7),
        ("mouse", partial(cases.mouse, size), 0.7),
        ("cone", partial(cone_cases.trunk, size * 3 // 8), 0.4),
    ):
        try:
            case = make()
        except MissingData as missing:
            rows.append([f"{name}: not run: {missing}", "", "", ""])
            continue
        (seconds, volume), (old_seconds, old_volume) = _in_turns(
            bench, "whole", case.scan, case.grid, "0.3.0"
        )
        error, old_error = (100 * case.mean_rmse(each) for each in (volume, old_volume))
        rows += [
            at_most(f"{name}: time ({seconds:.3g} s over {old_seconds:.3g})", seconds / old_seconds, limit),
            at_most(f"{name}: RMSE ({error:.2f} over {old_error:.2f})", error / old_error, 1.02),
        ]
    bench.table("The whole default run on two threads, over release 0.3.0's", TARGET_HEADER, rows)


def report_measured(bench: Bench) -> None:
    rows, walnut, htc2022 = [], measured_cases.walnut_row(), measured_cases.htc2022()
    for name, scan, every, limit in (
        ("quail", measured_cases.quail(), 1, 1),
        ("htc2022", htc2022, 1, 1),
        ("walnut", walnut, 1, 1),
        ("htc2022", htc2022, 18, 5),
        ("walnut", walnut, 4, 5),
        ("walnut", walnut, 6, 5),
    ):
        given = measured_cases.in_views(scan, slice(None, None, every))
        (seconds, _), (old, _) = _in_turns(bench, "whole", given, {}, "0.3.0")
        label = f"{name}, {given.geometry.views} views ({seconds:.3g} s over {old:.3g})"
        rows.append(at_most(label, seconds / old, limit))
    bench.table("Measured scans on two threads, over release 0.3.0's", TARGET_HEADER, rows)


def report_paper(bench: Bench) -> None:
    (seconds, _), (old, _) = _in_turns(bench, "paper", bench.case.scan, bench.case.grid, "0.2.0")
    row = at_most(f"one `nlctf-paper` iteration ({seconds:.3g} s over {old:.3g})", seconds / old, 0.7)
    bench.table("The paper's method on two threads, over release 0.2.0's", TARGET_HEADER, [row])


def report_host(bench: Bench) -> None:
    scan = replace(bench.case.scan, photons=None)
    (seconds, _), (old, _) = _in_turns(bench, "host", scan, bench.case.grid, "0.2.0")
    row = at_most(
        f"before the solver starts, without `photons` ({seconds:.2g} s over {old:.2g})", seconds / old, 0.25
    )
    bench.table("Host time for one slice, over release 0.2.0's", TARGET_HEADER, [row])


def _in_turns(
    bench: Bench, job: str, scan: nl.Scan, grid: dict, release: str
) -> list[tuple[float, np.ndarray | None]]:
    """The median seconds and the image of this code, and then of the release."""
    roots, times, images = (_ROOT, _unpacked(release)), ([], []), [None, None]
    with tempfile.TemporaryDirectory() as folder:
        path, image = Path(folder, "scan.h5"), Path(folder, "image.npy")
        nl.save(scan, path)
        command = [
            sys.executable,
            "-P",
            Path(__file__).with_name("timed_job.py"),
            job,
            path,
            json.dumps(grid),
            image,
        ]
        for _ in range(bench.repeats):
            for index, root in enumerate(roots):
                environment = os.environ | {"PYTHONPATH": str(root), "NLCTF_THREADS": "2"}
                seconds, package = json.loads(subprocess.check_output(command, env=environment))
                assert Path(package).is_relative_to(root), f"{package} was timed in place of {root}"
                times[index].append(seconds)
                images[index] = np.load(image) if image.exists() else None
    return list(zip(map(statistics.median, times), images, strict=True))


def _unpacked(release: str) -> Path:
    commit = _COMMITS[release]
    folder = results_folder().resolve() / "cache" / commit
    if not folder.exists():
        try:
            archive = subprocess.check_output(
                ["git", "-C", _ROOT, "archive", "--format=zip", commit], stderr=subprocess.PIPE
            )
        except (OSError, subprocess.CalledProcessError):
            raise MissingData(f"release {release} is commit {commit}, which git does not find here") from None
        with tempfile.TemporaryDirectory(dir=folder.parent) as staging:
            with zipfile.ZipFile(io.BytesIO(archive)) as files:
                files.extractall(Path(staging, "tree"))
            Path(staging, "tree").rename(folder)
    return folder
