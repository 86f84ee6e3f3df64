import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nlctf_gpu as nl
from tests.analysis.image_pairs import image_pair
from tests.commands import nlctf


@pytest.fixture
def reference(tmp_path, monkeypatch):
    """Two slices of two channels."""
    monkeypatch.chdir(tmp_path)
    result = nl.Reconstruction(np.tile(image_pair(24, 24, 0, 1)[1] / 255, (2, 2, 1, 1)), 0.1)
    nl.save(result, "ref.h5")
    return result


def test_it_prints_and_writes_each_metric_by_channel(reference):
    offsets = np.array([[0.01, 0.1], [0.07, 0.1]])  # channel 1 pools to an RMSE of 0.05
    shifted = replace(reference, volume=reference.volume + offsets[..., None, None])
    nl.save(shifted, "=a$^$.h5")
    code, out, _ = nlctf("compare", "=a$^$.h5", "ref.h5", "--reference", "ref.h5", "--csv", "t.csv")
    assert code == 0 and Path("=a$^$-compare.png").stat().st_size > 10_000
    assert out.splitlines()[1].split()[:4] == ["channel", "1", "0.05000", "26.02"]
    assert "RMSE (1/cm)  PSNR (dB)" in out
    header, first, _, same, _ = csv.reader(Path("t.csv").read_text().splitlines())
    assert header == ["file", "image", "rmse", "psnr", "ssim", "fsim"]
    assert first[0] == "'=a$^$.h5"
    expected = [metric(shifted, reference)[:, 0].mean() for metric in (nl.ssim, nl.fsim)]
    assert [float(cell) for cell in first[4:]] == pytest.approx(expected, abs=1e-5)
    assert same[2:] == ["0", "inf", "1", "1"]


def test_it_compares_one_slice_of_material_maps(reference):
    for name, offsets in (("a.h5", [0.5, 0.25]), ("b.h5", [0, 0])):
        maps = reference.volume + np.reshape(offsets, (2, 1, 1, 1))
        nl.save(nl.MaterialMaps(maps, ("water", "I\x1b[2J"), 0.1, units=("g/ml", "mg/ml")), name)
    code, out, _ = nlctf("compare", "a.h5", "--reference", "b.h5", "--slice", "1")
    assert code == 0 and "\x1b" not in out and "mean" not in out
    assert out.splitlines()[1].split()[:3] == ["water,", "g/ml", "0.25000"]


def test_of_many_channels_it_prints_a_few_and_the_mean_of_all(reference):
    flat = np.tile(reference.volume[0, 0, :12, :12], (40, 1, 1))
    nl.save(nl.Reconstruction(flat, 0.1), "a.h5")
    nl.save(nl.Reconstruction(flat + (np.arange(40) == 1)[:, None, None], 0.1), "b.h5")
    out = nlctf("compare", "b.h5", "--reference", "a.h5", "--csv", "t.csv").out
    assert out.count("channel") == 7 and out.splitlines()[8].split()[-4] == "0.02500"
    assert len(Path("t.csv").read_text().splitlines()) == 41


def test_volumes_at_other_heights_are_refused(reference):
    for name, heights in (("a.h5", [0, 1]), ("b.h5", [1, 2])):
        nl.save(replace(reference, slice_positions_mm=heights), name)
    assert "up to 1 mm apart" in nlctf("compare", "b.h5", "--reference", "a.h5").err


@pytest.mark.parametrize(
    ("other", "options", "cause"),
    [
        (nl.Reconstruction(np.ones((2, 24, 24)), 0.1), [], "differ in shape"),
        (nl.Reconstruction(np.ones((2, 2, 24, 24)), 0.2), [], "do not line up"),
        (nl.MaterialMaps(np.ones((2, 2, 24, 24)), ("a", "b"), 0.1), [], "one holds material maps"),
        (nl.Scan(np.ones((1, 2, 4)), nl.ParallelBeam(1, 4, [0, 90])), [], "is a scan"),
        (nl.Reconstruction(np.ones((2, 2, 24, 24)), 0.1), ["--csv=ref.h5", "--overwrite"], "also the input"),
    ],
)
def test_files_that_do_not_match_are_refused(reference, other, options, cause):
    nl.save(other, "other.h5")
    code, _, message = nlctf("compare", "other.h5", "--reference", "ref.h5", *options)
    assert code == 2 and cause in message
