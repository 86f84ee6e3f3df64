"""This code beside release 0.2.0, each in processes of its own. It needs a clone with the history."""

import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import nlctf_gpu as nl

from .. import cases
from ..store import MissingData, results_folder
from .bench import TARGET_HEADER, Bench, at_most

_COMMIT, _ROOT = "6e6d6e1", Path(__file__).parents[2]


def report_whole(bench: Bench) -> None:
    rows, size = [], bench.experiment.size
    for name, make in ("thorax", cases.thorax), ("mouse", cases.mouse):
        try:
            case = make(size)
        except MissingData as missing:
            rows.append([f"{name}: not run: {missing}", "", "", ""])
            continue
        (seconds, volume), (old_seconds, old_volume) = _in_turns(bench, "whole", case)
        error, old_error = (100 * case.mean_rmse(each) for each in (volume, old_volume))
        rows += [
            at_most(f"{name}: time ({seconds:.3g} s over {old_seconds:.3g})", seconds / old_seconds, 0.5),
            at_most(f"{name}: RMSE ({error:.2f} over {old_error:.2f})", error / old_error, 1),
        ]
    bench.table("The whole default run on two threads, over release 0.2.0's", TARGET_HEADER, rows)


def report_paper(bench: Bench) -> None:
    (seconds, _), (old, _) = _in_turns(bench, "paper", bench.case)
    row = at_most(f"one `nlctf-paper` iteration ({seconds:.3g} s over {old:.3g})", seconds / old, 0.7)
    bench.table("The paper's method on two threads, over release 0.2.0's", TARGET_HEADER, [row])


def report_host(bench: Bench) -> None:
    case = replace(bench.case, scan=replace(bench.case.scan, photons=None))
    (seconds, _), (old, _) = _in_turns(bench, "host", case)
    row = at_most(
        f"before the solver starts, without `photons` ({seconds:.2g} s over {old:.2g})", seconds / old, 0.25
    )
    bench.table("Host time for one slice, over release 0.2.0's", TARGET_HEADER, [row])


def _in_turns(bench: Bench, job: str, case: cases.Case) -> list[tuple[float, np.ndarray | None]]:
    """The median seconds and the image of this code, and then of the release."""
    roots, times, images = (_ROOT, _unpacked_release()), ([], []), [None, None]
    with tempfile.TemporaryDirectory() as folder:
        scan, image = Path(folder, "scan.h5"), Path(folder, "image.npy")
        nl.save(case.scan, scan)
        command = [
            sys.executable,
            "-P",
            Path(__file__).with_name("timed_job.py"),
            job,
            scan,
            json.dumps(case.grid),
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


def _unpacked_release() -> Path:
    folder = results_folder().resolve() / "cache" / _COMMIT
    if not folder.exists():
        try:
            archive = subprocess.check_output(
                ["git", "-C", _ROOT, "archive", "--format=zip", _COMMIT], stderr=subprocess.PIPE
            )
        except (OSError, subprocess.CalledProcessError):
            raise MissingData(f"release 0.2.0 is commit {_COMMIT}, which git does not find here") from None
        with tempfile.TemporaryDirectory(dir=folder.parent) as staging:
            with zipfile.ZipFile(io.BytesIO(archive)) as files:
                files.extractall(Path(staging, "tree"))
            Path(staging, "tree").rename(folder)
    return folder
