"""The same commands, on what an earlier release left behind.

Each folder of `samples/` was written by that release, with `nlctf reconstruct scan.h5 --size 16`:
`finished.h5` to the end, and `out.h5` up to the first iteration of its second slice.
`cone-0.3.0` is the same for two slabs, with `--size 8 --slices 4 --slab-slices 2`.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.jobs.recipe import RELEASE, flattened
from nlctf_gpu.jobs.releases import as_released
from nlctf_gpu.jobs.request import Request
from nlctf_gpu.solver.settings import Settings
from tests.commands import nlctf
from tests.jobs.scans import names_in
from tests.jobs.test_resume import counting_steps

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(params=sorted(SAMPLES.glob("[0-9]*")), ids=lambda path: path.name)
def left(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "left")


def reconstruct(folder, output, *flags):
    return nlctf(
        "reconstruct", folder / "scan.h5", "-o", folder / output, "--size=16", "--device=cpu", *flags
    )


def test_its_result_is_still_up_to_date(left):
    before = (left / "finished.h5").read_bytes()
    code, out, _ = reconstruct(left, "finished.h5", "--resume")
    assert (code, "up to date" in out) == (0, True)
    parameters = nl.load(left / "finished.h5").parameters
    theirs, corrections = parameters["options"]["patch"], ",".join(parameters.get("corrections", ["none"]))
    assert "up to date" in reconstruct(left, "finished.h5", "--resume", f"--corrections={corrections}").out
    for patch in {4, nl.NlctfOptions().patch} - {theirs}:
        assert (
            "options.patch was" in reconstruct(left, "finished.h5", "--resume", f"--option=patch={patch}").err
        )
    for flag in ("--option=sweeps=2", "--corrections=air", "--slice-mm=2", "--check"):
        assert "and is now" in reconstruct(left, "finished.h5", "--resume", flag).err
    assert (left / "finished.h5").read_bytes() == before


def test_its_work_is_finished_with_its_options(left):
    with counting_steps() as steps:
        code, _, err = reconstruct(left, "out.h5", "--resume")
    assert (code, steps[0], "options are kept" in err) == (0, 2, True)
    assert names_in(left) == ["finished.h5", "out.h5", "scan.h5"]
    ours, theirs = nl.load(left / "out.h5"), nl.load(left / "finished.h5")
    np.testing.assert_array_equal(ours.volume[0], theirs.volume[0])
    # Today's method finishes the second slice, on a grid so coarse that every edge rings.
    assert np.linalg.norm(ours.volume[1] - theirs.volume[1]) < 0.15 * np.linalg.norm(theirs.volume[1])
    assert ours.parameters["options"].items() >= theirs.parameters["options"].items()
    assert ours.parameters.get("corrections", []) == theirs.parameters.get("corrections", [])
    assert "corrections" in theirs.parameters or ours.estimates["corrections"] == {}
    assert "up to date" in reconstruct(left, "out.h5", "--resume").out


def test_its_finished_slabs_are_kept(tmp_path):
    left = shutil.copytree(SAMPLES / "cone-0.3.0", tmp_path / "left")
    flags = ("--size=8", "--slices=4", "--slab-slices=2", "--resume")
    assert "up to date" in reconstruct(left, "finished.h5", *flags).out
    with counting_steps() as steps:
        code, _, err = reconstruct(left, "out.h5", *flags)
    assert (code, "options are kept" in err, steps) == (0, True, sorted(set(steps)))
    ours, theirs = nl.load(left / "out.h5").volume, nl.load(left / "finished.h5").volume
    np.testing.assert_array_equal(ours[:2], theirs[:2])
    assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)


def test_the_citation_names_this_release():
    assert f"\nversion: {nl.__version__}\n" in (SAMPLES.parents[2] / "CITATION.cff").read_text()


def test_its_work_is_not_taken_for_that_of_another_command(left):
    code, _, err = reconstruct(left, "out.h5", "--resume", "--strength=2")
    assert (code, "strength was 1" in err, "patch was" in err) == (2, True, False)
    assert len(list(left.rglob("*.slice"))) == 1


def test_its_work_is_found_behind_that_of_a_later_command(left):
    with counting_steps(1):
        assert reconstruct(left, "out.h5", "--method=sart", "--checkpoint-seconds=0").code == 130
    assert "options are kept" in reconstruct(left, "out.h5", "--resume").err


def test_its_work_is_cleared_away_where_the_result_is_there(left):
    shutil.copy(left / "finished.h5", left / "out.h5")
    assert "up to date" in reconstruct(left, "out.h5", "--resume").out
    assert names_in(left) == ["finished.h5", "out.h5", "scan.h5"]


def test_both_flags_renew_its_result(left):
    assert reconstruct(left, "finished.h5", "--resume", "--overwrite").code == 0
    renewed = nl.load(left / "finished.h5")
    assert nl.NlctfOptions(**renewed.parameters["options"]) == nl.NlctfOptions()
    assert renewed.versions["nlctf-gpu"] == nl.__version__


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_no_default_has_changed_unnoticed(release):
    """The file holds every method's options as that release had them."""
    for method, options in json.loads((SAMPLES / f"defaults-{release}.json").read_text()).items():
        request, stored = Request(Settings(method)), {RELEASE: release, "method": method}
        stored |= {f"options.{name}": value for name, value in options.items()}
        assert as_released(request, flattened(request.settings), stored) == stored
