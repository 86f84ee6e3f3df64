import numpy as np
import pytest

import nlctf_gpu as nl
from benchmarks import measured
from benchmarks.measured_cases import Split
from tests.discs import disc_image, fan


def test_the_true_image_leaves_the_noise_of_the_withheld_views():
    geometry, random = fan(64), np.random.default_rng(0)
    truth = nl.Reconstruction(disc_image(64, 0.45)[None], 0.45)
    noise, gains = random.normal(0, 0.03, (1, 120, 64)), random.normal(0, 0.04, 64)
    split = Split.of(nl.Scan(nl.project(truth.volume, geometry, 0.45) + noise + gains, geometry), 4)
    assert not set(split.given.geometry.angles_deg) & set(split.withheld.geometry.angles_deg)
    assert split.errors(truth) == pytest.approx((np.hypot(0.03, gains.std()), 0.03), rel=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the best strength")
def test_a_trial_run_sets_nlctf_beside_tv(real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("NLCTF_BENCHMARK_RESULTS", str(tmp_path))
    measured.main(["--quick", "--scans=walnut"])
    *_, ratio, plain = (tmp_path / "measured-quick.md").read_text().strip().strip("|").split("|")
    assert 0.5 < float(ratio) < 3 and 0.5 < float(plain) < 3
