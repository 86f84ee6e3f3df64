import json

import numpy as np
import pytest

from benchmarks.speed import plain_cubes
from benchmarks.speed.__main__ import main
from nlctf_gpu.methods import METHODS
from tests import oracles
from tests.priors.test_cubes import CUTS, LOW_RANK, NOISE, PAPER, discs, matched


def test_the_plain_updates_do_the_oracles_arithmetic_in_float32():
    image = discs(3, 30, 30)
    cubes = plain_cubes.gather(np, image, matched(image, PAPER, every=9), PAPER.patch)
    pairs = [
        (
            plain_cubes.kbr_update(np, cubes, LOW_RANK),
            lambda cube: oracles.kbr_update(cube, **vars(LOW_RANK)),
        ),
        (
            plain_cubes.hosvd_shrink(np, cubes, 2 * NOISE, CUTS)[0],
            lambda cube: oracles.hosvd_shrink(cube, 2 * NOISE, CUTS)[0],
        ),
    ]
    for plain, oracle in pairs:
        expected = np.stack([oracle(cube) for cube in cubes.astype(np.float64)])
        assert plain.dtype == np.float32
        assert np.linalg.norm(plain - expected) < 0.05 * np.linalg.norm(cubes - expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the image had not settled")
def test_the_quick_run_records_every_stage(tmp_path, monkeypatch):
    pytest.importorskip("astra")
    monkeypatch.setenv("NLCTF_BENCHMARK_RESULTS", str(tmp_path))
    monkeypatch.setattr(METHODS["nlctf"], "iterations", 1)
    main(["--quick", "--device=cpu", "--methods=fbp,tv,nlctf", "--parts=methods,kernels,astra,cores"])
    record = json.loads((tmp_path / "speed-quick.json").read_text())
    _, tv, nlctf = record["Table III"]
    assert (tv["paper: regulariser"], nlctf["paper: data term"]) == ("1.64", "114.58")
    assert "cubes" in nlctf["regulariser"] and "tv" in tv["regulariser"]
    assert [len(record[title]) for title in ("Cube updates", "Beside ASTRA", "Two threads against one")] == [
        2,
        1,
        1,
    ]
    assert record["host"]["processor"] and record["versions"]["numpy"] == np.__version__


@pytest.mark.slow
def test_the_release_is_timed_from_the_history(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("NLCTF_BENCHMARK_RESULTS", str(tmp_path))
    main(["--quick", "--device=cpu", "--parts=host"])
    if "git does not find" in capsys.readouterr().out:
        pytest.skip("this is no clone with the history")
    (row,) = json.loads((tmp_path / "speed-quick.json").read_text())[
        "Host time for one slice, over release 0.2.0's"
    ]
    assert (
        row["measured"] > 0 and '"0.2.0"' in next(tmp_path.glob("cache/*/nlctf_gpu/version.py")).read_text()
    )


@pytest.mark.slow
def test_volumes_and_materials_are_timed_by_stage(tmp_path, monkeypatch):
    monkeypatch.setenv("NLCTF_BENCHMARK_RESULTS", str(tmp_path))
    main(["--quick", "--device=cpu", "--parts=volume,materials"])
    record = json.loads((tmp_path / "speed-quick.json").read_text())
    assert record["A volume"][0]["measured"] > 0 and record["Materials"][0]["measured"] > 0
    assert (tmp_path / "speed-quick.md").read_text().count("cubes ") == 2
