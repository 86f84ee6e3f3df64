import numpy as np
import pytest

import nlctf_gpu as nl


def basis_from(tmp_path, text, materials=None, encoding="utf-8"):
    path = tmp_path / "basis.csv"
    path.write_text(text, encoding=encoding)
    return nl.Basis.from_csv(path, materials)


@pytest.mark.parametrize(
    "text",
    [
        "water,I\n0.4,9\n0.3,30\n0.2,12\n",
        "channel,water,I\n3,0.2,12\n1,0.4,9\n2,0.3,30\n",
        ",water,I\n0,0.4,9\n1,0.3,30\n2,0.2,12\n",
        "Energy (keV);water (cm²/g);I [cm^2/g]\r\n30;0,4;9\r\n35;0,3;30\r\n45;0,2;12\r\n",
        "bin\twater\tI\nbin 1\t0.4\t9\nbin 2\t0.3\t30\nbin 3\t0.2\t12\n",
        "bin,water,I\n20-30 keV,0.4,9\n30-40 keV,0.3,30\n40-50 keV,0.2,12\n",
        "water,0.4,0.3,0.2\nI,9,30,12\n",
        "Stoff,1,2,3\nwater,0.4,0.3,0.2\nI,9,30,12\n",
        "E (keV),water,I\n30,0.4,9\n35,0.3,30\n45,0.2,12\n",
        "material,1,2,3\nwater,0.4,0.3,0.2\nI,9,30,12\n",
        "material,low,mid,high\nwater,0.4,0.3,0.2\nI,9,30,12\n",
        "| | 1 | 2 | 3 |\n|---|---|---|---|\n| water | 0.4 | 0.3 | 0.2 |\n| I | 9 | 30 | 12 |\n",
    ],
)
def test_the_ways_to_write_one_table_agree(tmp_path, text):
    basis = basis_from(tmp_path, text, encoding="utf-8-sig")
    assert (basis.materials, basis.units) == (("water", "I"), ("g/ml", "mg/ml"))
    np.testing.assert_allclose(basis.attenuation, [[0.4, 0.009], [0.3, 0.030], [0.2, 0.012]])


def test_linear_attenuation_gives_fractions(tmp_path):
    basis = basis_from(tmp_path, "Al (1/cm),PMMA (cm-1)\n3,0.4\n1,0.3\n")
    assert basis.units == ("fraction", "fraction")
    np.testing.assert_array_equal(basis.attenuation, [[3, 0.4], [1, 0.3]])


def test_some_materials_can_be_taken_from_a_wider_table(tmp_path):
    basis = basis_from(tmp_path, "water,bone,I\n0.4,1.3,9\n0.3,0.9,30\n", ["I", "water"])
    np.testing.assert_allclose(basis.attenuation, [[0.009, 0.4], [0.030, 0.3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.4,9\n0.3,30\n", "names no materials"),
        ("x,a,b\nc,1,2\nd,3,4\n", "both its rows and its columns"),
        ("water,I\n0.4,-9\n0.3,30\n", "negative"),
        ("water,water\n0.4,9\n0.3,30\n", "given twice"),
        ("water (1/mm),I\n0.4,9\n0.3,30\n", "must be in cm"),
        ("water,bone,I\n0.4,1.3,9\n0.3,0.9,30\n", "more than 2 channels can separate"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(nl.InputError, match=f"basis.csv.*{cause}"):
        basis_from(tmp_path, text)


BY_ENERGY = [
    "kVp,water,I\n120,0.2,12\n80,0.3,30\n50,0.4,9\n",
    "Tube voltage (kV),water,I\n80,0.3,30\n50,0.4,9\n120,0.2,12\n",
    "keV,water,I\n45,0.2,12\n36,0.3,30\n29,0.4,9\n",
    "bin,water,I\n40-50 keV,0.2,12\n30-40 keV,0.3,30\n20-30 keV,0.4,9\n",
    "material,high,mid,low\nwater,0.2,0.3,0.4\nI,12,30,9\n",
    "keV,45,36,29\nwater,0.2,0.3,0.4\nI,12,30,9\n",
]


@pytest.mark.parametrize("text", BY_ENERGY)
def test_lines_that_are_listed_by_energy_follow_the_scans_bins(tmp_path, text):
    with pytest.warns(nl.InputWarning, match="order of rising energy"):
        basis = basis_from(tmp_path, text)
    assert (basis.materials, basis.attenuation[:, 0].tolist()) == (("water", "I"), [0.4, 0.3, 0.2])
    bins = np.array([[30, 40], [40, 50], [20, 30]])
    assert nl.Basis.from_csv(tmp_path / "basis.csv", bins_kev=bins).attenuation[:, 0].tolist() == [
        0.3,
        0.2,
        0.4,
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "bin,water,I\nbin 3,0.2,12\nbin 1,0.4,9\nbin 2,0.3,30\n",
        "channel,keV,water,I\n2,40,0.3,30\n1,50,0.4,9\n3,30,0.2,12\n",
    ],
)
def test_channel_numbers_settle_the_order(tmp_path, text):
    assert basis_from(tmp_path, text).attenuation[:, 0].tolist() == [0.4, 0.3, 0.2]
