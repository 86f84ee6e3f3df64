from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import nlctf_gpu as nl
from tests.commands import nlctf


@pytest.fixture(autouse=True)
def stack(tmp_path, monkeypatch):
    """Three flat slices of 0.2, 0.4 and 0.6."""
    monkeypatch.chdir(tmp_path)
    nl.save(nl.Reconstruction(np.ones((3, 1, 8, 8)) * np.reshape([0.2, 0.4, 0.6], (3, 1, 1, 1)), 0.1), "a.h5")


def share_of(path, colour):
    return (abs(imread(path)[..., :3] - colour).max(axis=-1) < 0.01).mean()


def test_it_draws_the_chosen_slice_in_the_window_and_keeps_earlier_pictures():
    assert nlctf("show", "a.h5", "--window=0,1").code == 0
    assert nlctf("show", "a.h5", "--window=0,2", "--slice=2").out == "wrote a-2.png\n"
    assert share_of("a.png", 0.4) > 0.3 and share_of("a-2.png", 0.3) > 0.3


def test_masked_rays_are_red():
    sinogram = np.where(np.arange(4) == 1, np.nan, np.ones((1, 2, 4)))
    nl.save(nl.Scan(sinogram, nl.ParallelBeam(1, 4, [0, 90]), valid=np.isfinite(sinogram)), "scan.h5")
    assert nlctf("show", "scan.h5").code == 0
    assert share_of("scan.png", (1, 0, 0)) > 0.05


def test_names_are_drawn_as_text_not_as_formulas():
    nl.save(nl.MaterialMaps(np.zeros((1, 4, 4)), (r"$\oops{$",), 0.1, units=("$^$",)), "maps.h5")
    assert nlctf("show", "maps.h5", "-o", "maps.svg").code == 0
    assert r"$\oops{$" in Path("maps.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.h5"], "does not exist"),
        (["a.h5", "--window=1,0"], "a lower and a higher"),
        (["a.h5", "--slice=3"], "has no slice 3"),
        (["a.h5", "--channels=0"], "run from 1 to 1"),
        (["a.h5", "--channels=1.5"], "such as 1,4,8"),
        (["a.h5", "--region=-3,-2,1"], "pixels counted from 0, not mm"),
        (["a.h5", "--region=3,2"], "a row, a column and a radius"),
        (["a.h5", "--through=3,2"], "needs a volume"),
        (["a.h5", "-o", "taken.png"], "--overwrite"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    Path("taken.png").write_text("mine")
    code, _, message = nlctf("show", *arguments)
    assert code == 2 and cause in message and Path("taken.png").read_text() == "mine"
