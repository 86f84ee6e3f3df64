import importlib
from functools import partial

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

import nlctf_gpu as nl
from benchmarks import cases, ellipses, printed, quality, store
from benchmarks.experiment import best_strength
from benchmarks.sources import modules_behind
from nlctf_gpu.analysis import figures
from nlctf_gpu.methods import METHODS

# Three iterations are too few for the search of strengths to find its minimum.
pytestmark = pytest.mark.filterwarnings("ignore:the best strength")


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    """One results folder, so that the experiments share their runs as they do in use."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NLCTF_BENCHMARK_RESULTS", str(tmp_path_factory.mktemp("results")))
        patch.setattr(figures.sheet, "_DOTS_PER_INCH", 30)
        patch.setattr(METHODS["sart"], "iterations", 3)  # for the references
        patch.setattr(quality, "_DRAWS", 1)
        yield store.results_folder()


@pytest.mark.parametrize(
    ("name", "options", "pictures", "rows"),
    [
        ("table2", "--methods=sart,tv", 0, ["| *paper: TVM* | 3.80 | 2.57 |", "| `tv` | 1.000 | 1.000 |"]),
        ("panels", "--methods=tv", 6, []),
        ("convergence", "--methods=sart,tv", 1, [" at 3 |"]),
        ("sweeps", "--parameters=tau", 1, ["| `tau` | 0.025: "]),
        ("preclinical", "--methods=fbp", 4, ["| 13 | mean | bone | soft tissue | gold |"]),
        ("cone", "--parts=ellipsoids,anatomy", 2, ["| helix |", "| mouse |"]),
        ("quality", "--cases=sharp-ellipses,k-edge,disc", 4, ["| at most 0.46 |", "| at least 0.8 |"]),
    ],
)
@pytest.mark.slow
def test_each_experiment_runs_at_its_quick_size(folder, name, options, pictures, rows):
    importlib.import_module(f"benchmarks.{name}").main(["--quick", *options.split()])
    report = (folder / f"{name}-quick.md").read_text()
    assert len(list(folder.glob(f"{name}-quick-*.png"))) == pictures
    assert all(row in report for row in rows) and "nan" not in report


@pytest.mark.slow
def test_quality_on_the_public_scans_and_a_variant(real_data, folder, monkeypatch):
    monkeypatch.setattr(quality, "_VARIANTS", {"few views": {"views": 0.3}})
    quality.main(["--quick", "--cases=mouse,quail,robustness"])
    report = (folder / "quality-quick.md").read_text()
    assert [report.count(f"\n| {case} |") for case in ("mouse", "quail", "robustness")] == [2, 4, 2]
    assert "nan" not in report


@pytest.mark.parametrize("make", [cases.thorax, cases.sharp_ellipses])
def test_a_seed_draws_other_noise_on_the_same_object(make):
    first, other = make(24), make(24, seed=1)
    assert not np.array_equal(first.scan.sinogram, other.scan.sinogram)
    np.testing.assert_array_equal(first.reference, other.reference)


@pytest.mark.parametrize(
    "make", [partial(cases.thorax, dose=1e6), partial(cases.sharp_ellipses, photons=1e9)]
)
def test_an_independent_scan_is_of_its_true_images(make):
    case = make(64)
    ours = nl.project(case.reference, case.scan.geometry, case.pixel_mm)
    assert np.linalg.norm(ours - case.scan.sinogram) < 0.04 * np.linalg.norm(ours)
    assert ours.sum() == pytest.approx(case.scan.sinogram.sum(), rel=0.01)


def test_the_measures_of_the_ellipses_see_a_halo_and_lost_contrast():
    truth, (tissue, bone, _) = ellipses.truth(), ellipses._densities(256)
    assert ellipses.halo(truth) == pytest.approx(0, abs=1e-6)
    beside_bone = binary_dilation(bone > 1e-9, iterations=1)
    assert ellipses.halo(truth * np.where(beside_bone, 0.8, 1)) == pytest.approx(0.2)
    in_discs = sum(disc.coverage(256) for disc in ellipses.DISCS)
    assert in_discs.sum() * ellipses.pixel_mm() ** 2 == pytest.approx(6 * np.pi * 0.8**2, rel=2e-3)
    assert tissue.min() > -1e-9  # every ellipse lies within what it displaces
    halved = truth * (1 + 0.025 * in_discs) / (1 + 0.05 * in_discs)
    np.testing.assert_allclose(ellipses.contrast_kept(halved), 0.5, atol=1e-3)


def test_missing_scans_are_reported_not_passed(monkeypatch, capsys):
    monkeypatch.delenv("NLCTF_TEST_DATA", raising=False)
    quality.main(["--quick", "--cases=mouse"])
    assert "| mouse | not run: set NLCTF_TEST_DATA" in capsys.readouterr().out


def test_a_run_is_repeated_only_when_something_changed(monkeypatch, capsys):
    geometry = nl.ParallelBeam(1, 16, np.arange(20) * 9)
    sinogram = nl.project(np.pad(np.ones((8, 8)), 4)[None], geometry)

    def runs(sinogram, **settings):
        store.cached_run(nl.Scan(sinogram, geometry), "fbp", **settings)
        return "running" in capsys.readouterr().err

    assert [runs(sinogram), runs(sinogram), runs(2 * sinogram), runs(sinogram, size=8)] == [
        True,
        False,
        True,
        True,
    ]
    monkeypatch.setattr(store, "source_digest", lambda method: "other code")
    assert not runs(sinogram, any_code=True)
    assert runs(sinogram)


def test_a_methods_fingerprint_covers_its_code_and_not_the_other_methods():
    names = {f"{path.parent.name}/{path.stem}" for path in modules_behind("nlctf-paper")}
    assert {"methods/nlctf_paper", "methods/sart", "priors/cubes", "projection/builtin"} <= names
    assert "methods/sscmf" not in names


@pytest.mark.parametrize("optimum", [0.07, 0.9, 1.0, 1.2, 11.0])
def test_the_search_finds_the_best_strength(optimum):
    assert best_strength(lambda strength: np.log(strength / optimum) ** 2) == pytest.approx(optimum, rel=0.03)


def test_the_search_warns_at_its_edge():
    with pytest.warns(UserWarning, match="edge of the search"):
        assert best_strength(lambda strength: -strength) == 128


def test_the_insert_has_gadoliniums_edge():
    case = cases.k_edge(128)
    contrast = quality.insert_contrast(case, case.reference)
    assert contrast[5] > 3 * contrast[4] > 0
    assert 0.1 < contrast[5] < 0.17  # 10 mg/ml at about 16 cm^2/g, less the blur of its rim


def test_texture_ignores_shading_and_sees_ripples():
    rows, columns = np.indices((100, 100))
    flat = np.hypot(rows - 50, columns - 50) < 20
    assert quality.texture_percent(1 + (rows - 50) / 200, flat) < 0.01
    assert quality.texture_percent(1 + 0.03 * (-1) ** columns, flat) == pytest.approx(3, rel=0.02)


def test_the_printed_table_is_consistent_but_for_its_two_known_slips():
    table = printed.TABLE_II
    gaps = {m: abs(100 * 10 ** (-np.array(table["PSNR"][m]) / 20) - table["RMSE"][m]) for m in table["RMSE"]}
    assert [(m, i + 1) for m in gaps for i in np.flatnonzero(gaps[m] > 0.08)] == [("SSCMF", 3), ("SSCMF", 5)]
