import numpy as np
import pytest

import nlctf_gpu as nl
from benchmarks import ablation, cases
from benchmarks.measured_cases import in_views
from benchmarks.variants import VARIANTS
from nlctf_gpu.methods import METHODS


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_denoises_and_is_not_the_default(variant, monkeypatch):
    """A change to the default could leave a variant's switch with nothing to switch."""
    monkeypatch.setitem(METHODS, variant, VARIANTS[variant])
    case = cases.sharp_ellipses(*((96, 20) if variant == "without-contrast" else (48, 100)))
    scan = in_views(case.scan, slice(None, None, 3)) if variant == "without-streaks" else case.scan
    varied, default, fbp = (nl.reconstruct(scan, m, iterations=3).volume for m in (variant, "nlctf", "fbp"))
    assert case.mean_rmse(varied) < 0.9 * case.mean_rmse(fbp)
    assert np.sqrt(np.mean((varied - default) ** 2)) > 0.02 * case.mean_rmse(default)


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.slow
def test_the_table_sets_each_row_beside_tv_and_the_paper(tmp_path, monkeypatch):
    monkeypatch.setenv("NLCTF_BENCHMARK_RESULTS", str(tmp_path))
    monkeypatch.setitem(ablation.ROWS, "priors", ablation.ROWS["priors"][:2])
    ablation.main(["--quick", "--cases=ellipses", "--rows=priors"])
    tv, tv_lr = (tmp_path / "ablation-quick.md").read_text().strip().splitlines()[-2:]
    assert tv.startswith("| `tv` | 1.000 (") and tv_lr.endswith("| 0.879 |")
