"""What people read off the maps: regions, and images at one energy."""

import csv

import numpy as np
import pytest

import nlctf_gpu as nl
from benchmarks.materials import error_ratios
from nlctf_gpu.analysis.regions import known_regions
from nlctf_gpu.cli.contents import parse_regions
from tests.commands import nlctf

VALUES = np.arange(2 * 2 * 6 * 6.0).reshape(2, 2, 6, 6)
STACK = nl.MaterialMaps(
    VALUES,
    ("water", "I"),
    0.5,
    units=("g/ml", "mg/ml"),
    noise=np.ones(VALUES.shape),
    slice_positions_mm=[1, 3],
)


def test_a_mask_of_one_image_counts_in_every_slice():
    mask = np.eye(6, dtype=bool)
    table = nl.region_table(STACK, {"both": mask, "first": [mask, 0 * mask]})
    assert table.pixels.tolist() == [12, 6]
    assert table.means.tolist() == [[53.5, 89.5], [17.5, 53.5]]
    assert table.spreads[1] == pytest.approx([7 * np.arange(6).std()] * 2)
    assert table.errors[1] == pytest.approx(2**0.5 * table.errors[0])
    assert nl.region_table(nl.monoenergetic(STACK), [mask]).errors is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nlctf_gpu.InputWarning")
def test_standard_errors_match_the_spread_over_draws():
    pooled = (error_ratios(48, 6) ** -2).mean() ** -0.5
    assert 1 / 1.5 < pooled < 1.5


def test_the_command_prints_and_writes_the_table(tmp_path):
    nl.save(STACK, tmp_path / "maps.h5")
    flags = ("--region", "2,3,1:=vial", "--slice", 0, "--csv", tmp_path / "table.csv")
    code, out, _ = nlctf("regions", tmp_path / "maps.h5", *flags)
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert code == 0 and "standard error" in out
    assert [(r["region"], r["unit"], r["mean"]) for r in rows] == [
        ("'=vial", "g/ml", "15"),
        ("'=vial", "mg/ml", "51"),
    ]
    assert nlctf("regions", tmp_path / "maps.h5", *flags).code == 2  # the table exists


def test_one_energy_gives_nists_attenuation_and_hounsfield_units():
    amounts = np.array([[[0, 1, 1]], [[0, 0, 10]]])
    maps = nl.MaterialMaps(amounts, ("water", "I"), 1, units=("g/ml", "mg/ml"))
    water, iodine = 0.2059, 7.579  # cm^2/g at 60 keV
    assert nl.monoenergetic(maps, kev=60).volume[0, 0] == pytest.approx(
        [0, water, water + iodine / 100], rel=2e-3
    )
    hounsfield = nl.monoenergetic(maps, [60, 100], "HU")
    assert hounsfield.volume[0, 0] == pytest.approx([-1000, 0, 10 * iodine / water], abs=1)
    with pytest.raises(nl.InputError, match="images are in HU"):
        nl.decompose(hounsfield, ["water"])


def test_the_command_keeps_units_and_slice_positions(tmp_path):
    nl.save(STACK, tmp_path / "maps.h5")
    assert (
        nlctf("monoenergetic", tmp_path / "maps.h5", "--kev", "40,70", "--hu", "-o", tmp_path / "a.h5").code
        == 0
    )
    stored = nl.load(tmp_path / "a.h5")
    assert (stored.units, stored.slice_positions_mm.tolist()) == ("HU", [1, 3])
    np.testing.assert_allclose(stored.volume, nl.monoenergetic(STACK, [40, 70], "HU").volume, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nl.monoenergetic(STACK, 70_000), "are they in keV"),
        (lambda: nl.monoenergetic(STACK, float("nan")), "at least 1 keV"),
        (lambda: nl.monoenergetic(nl.MaterialMaps(VALUES, ("water", "I"), 1, units="%")), "needs g/ml"),
        (lambda: nl.region_table(STACK, [np.ones((5, 5))]), "has shape"),
        (lambda: nl.region_table(STACK, [np.zeros((6, 6))]), "holds no pixel"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(nl.InputError, match=message):
        call()


def test_other_spellings_of_a_material_or_a_unit_are_the_same():
    texts = ["2,2,1:water=1,I=5mg/mL", "5,5,1:Water=1g/cc,iodine=20"]
    regions, units = parse_regions(texts, (8, 8))
    assert units == {"water": "g/ml", "I": "mg/ml"} and regions[1][1] == {"water": 1, "I": 20}
    contents = [{"water": 1}, {"Water": 1, "Co": 2}, {"CO": 1}]
    assert known_regions([(regions[0][0], content) for content in contents])[1] == ("water", "Co", "CO")
