import pytest

import nlctf_gpu as nl
from tests.commands import nlctf


@pytest.mark.slow
def test_the_quick_demo_beats_fbp_and_keeps_its_files(tmp_path):
    folder = tmp_path / "new" / "demo"
    code, out, _ = nlctf("demo", "--quick", "-o", folder)
    assert code == 0 and (folder / "demo.png").stat().st_size > 50_000
    fbp, ours = (nl.rmse(nl.load(folder / f"{m}.h5"), nl.load(folder / "truth.h5")) for m in ("fbp", "nlctf"))
    assert (ours < fbp).all()
    printed = next(line for line in out.splitlines() if line.startswith("mean")).split()
    assert [float(cell) for cell in printed[1:3]] == pytest.approx([fbp.mean(), ours.mean()], abs=1e-4)

    code, _, message = nlctf("demo", "--quick", "-o", folder)
    assert code == 2 and "--overwrite" in message


@pytest.mark.slow
def test_the_cone_demo_gives_a_volume_that_beats_fdk(tmp_path):
    code, out, message = nlctf("demo", "--cone", "--quick", "-o", tmp_path)
    assert code == 0 and "warning" not in message and (tmp_path / "demo.png").stat().st_size > 50_000
    truth, *judged = (nl.load(tmp_path / f"{name}.h5") for name in ("truth", "fbp", "nlctf"))
    assert judged[1].slice_positions_mm == pytest.approx(truth.slice_positions_mm)
    fdk, ours = (((r.volume - truth.volume) ** 2).mean(axis=(0, 2, 3)) ** 0.5 for r in judged)
    printed = next(line for line in out.splitlines() if line.startswith("mean")).split()
    assert [float(cell) for cell in printed[1:]] == pytest.approx([fdk.mean(), ours.mean()], abs=1e-4)
    assert (ours < fdk).all()
