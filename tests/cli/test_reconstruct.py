import io
import sys

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.jobs.progress import Progress
from nlctf_gpu.methods.nlctf import Nlctf
from tests.commands import nlctf
from tests.jobs.scans import assert_same_as_library, names_in, write_scan


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_scan(tmp_path / "scan.h5")


def reconstruct(*flags):
    return nlctf("reconstruct", "scan.h5", "-o", "out.h5", *flags)


@pytest.mark.parametrize("slices", [None, 1, 7])
@pytest.mark.parametrize("method", ["fbp", "tv"])
def test_it_gives_the_bits_of_the_library(scan, slices, method):
    write_scan(scan, slices, valid=np.arange(24) != 5, bins_kev=[20, 30, 40, 50], metadata={"animal": 3})
    code, out, err = reconstruct("--method", method, "--iterations", 3)
    assert code == 0
    assert out.startswith("device: ")
    assert "100%" in err
    assert_same_as_library("out.h5", scan, method=method, iterations=3)
    result = nl.load("out.h5")
    assert (
        result.metadata["command"] == f"nlctf reconstruct scan.h5 -o out.h5 --method {method} --iterations 3"
    )
    assert result.metadata["animal"] == 3
    assert result.bins_kev.tolist() == [[20, 30], [30, 40], [40, 50]]
    assert result.geometry == nl.load(scan).geometry


def test_the_command_line_wins_over_the_file(scan, tmp_path):
    (tmp_path / "run.toml").write_text(
        'method = "sart"\nsize = [16, 20]\nPixel-mm = 1.5\niterations = 9\nworkers = 2\n'
        "[options]\nsubsets = 5\nrelaxation = 1.2\n"
    )
    flags = ("--iterations", 2, "--option", "relaxation=.5", "--option", "non-negative=True")
    assert reconstruct("--config", "run.toml", *flags).code == 0
    options = nl.SartOptions(subsets=5, relaxation=0.5, non_negative=True)
    settings = {"method": "sart", "size": (16, 20), "pixel_mm": 1.5, "iterations": 2, "options": options}
    assert_same_as_library("out.h5", scan, **settings)


def test_a_size_with_two_sides_and_an_option_in_words(scan):
    assert reconstruct("--method=fbp", "--size=10x14", "--option=filter=hann").code == 0
    assert_same_as_library("out.h5", scan, method="fbp", size=(10, 14), options={"filter": "hann"})


@pytest.mark.parametrize(
    ("flags", "config", "cause"),
    [
        (["--method", "nlcft"], None, "Did you mean 'nlctf'"),
        (["--size", "big"], None, "ROWSxCOLUMNS"),
        (["--size", "0"], None, "size must be"),
        (["--pixel-mm", "50"], None, "would pass through"),
        (["--strength", "nan"], None, "strength"),
        (["--option", "weight"], None, "NAME=VALUE"),
        (["--method=tv", "--option=wieght=1"], None, "Did you mean 'weight'"),
        (["--method=tv", "--option=weight=1,5"], None, "finite number"),
        (["--device", "gpu"], None, "unknown device"),
        (["-o", "nowhere/out.h5"], None, "does not exist"),
        (["-o", "x" * 250], None, "too long"),
        (["-o", "scan.h5", "--overwrite"], None, "also the input"),
        (["-o", "run.toml", "--overwrite"], "size = 8", "also the input"),
        (["--config", "none.toml"], None, "does not exist"),
        ([], "strenght = 2", "Did you mean 'strength'"),
        ([], "options = 2", "must be a table"),
        ([], "device = 0", "must be text"),
        ([], "size = [1, 2, 3]", "size must be"),
        ([], "[options]\nstrength = 2", "put it above [options]"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(tmp_path, flags, config, cause):
    if config:
        (tmp_path / "run.toml").write_text(config)
        flags = [*flags, "--config", "run.toml"]
    before = names_in(tmp_path)
    code, _, err = reconstruct(*flags)
    assert code == 2
    assert cause in err
    assert names_in(tmp_path) == before


def test_an_output_is_replaced_only_with_overwrite(tmp_path):
    (tmp_path / "out.h5").write_text("mine")
    for flags in ([], ["--resume"]):
        code, _, err = reconstruct("--method=fbp", *flags)
        assert (code, "--overwrite" in err) == (2, True)
    assert (tmp_path / "out.h5").read_text() == "mine"
    assert reconstruct("--method=fbp", "--overwrite").code == 0
    assert nl.load("out.h5").method == "fbp"


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    progress = Progress("tv", slices=4)
    progress.add_slices(2, worked=False)
    progress.reach(0.5)
    progress.close()
    assert "\rtv:  62%|" in terminal.getvalue()
    assert "2/4 slices" in terminal.getvalue()


def test_the_bar_moves_through_the_pilot_and_never_jumps(tmp_path, monkeypatch):
    nl.save(nl.simulate(size=48), tmp_path / "thorax.h5")
    shares, reach = [0.0], Progress.reach

    def noted(progress, slices):
        reach(progress, slices)
        shares.append(progress._position)

    monkeypatch.setattr(Progress, "reach", noted)
    assert nlctf("reconstruct", tmp_path / "thorax.h5", "-o", tmp_path / "out.h5").code == 0
    assert shares[-1] == 1 and 0 <= np.diff(shares).min() <= np.diff(shares).max() < 0.3, shares
    assert len({share for share in shares if 0 < share <= Nlctf.start_share}) >= 3
