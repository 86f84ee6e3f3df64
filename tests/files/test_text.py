import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu.files import text, toml
from nlctf_gpu.files.spectra import read_spectrum


@pytest.fixture(scope="module")
def typed(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "typed.txt"

    def write(content, encoding="utf-8"):
        path.write_bytes(content.encode(encoding))
        return path

    return write


@given(
    rows=st.lists(st.tuples(*[st.integers(-9999, 9999).map(lambda n: n / 100)] * 3), min_size=2, max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    title=st.sampled_from([[], ["Röhre 2, 50 kV; March"], ["# note"], ["2024 scans of the quail"]]),
)
def test_a_table_reads_the_same_however_it_was_saved(typed, rows, encoding, newline, marks, title):
    delimiter, decimal = marks
    lines = [delimiter.join(str(value).replace(".", decimal) for value in row) for row in rows]
    table = text.read_table(typed(newline.join([*title, delimiter.join("abc"), *lines, ""]), encoding))
    assert table.values.tolist() == [list(row) for row in rows]
    assert table.header == ("a", "b", "c")


@pytest.mark.parametrize(
    "content",
    [
        "0\n0.5\n1",
        "Angle (deg)\r\n0\r\n\r\n0,5\r\n1\r\n",
        "0, 0.5, 1",
        "0;0,5;1;",
        "0 0,5 1",
        "[0.0, 0.5, 1.0]",
        '"0"\n"0,5"\n"1"',
        "0°\n0.5°\n1°",
        "view,angle\n1,0\n2,0.5\n3,1",
        "angle,note\n0,checked\n0.5,\n1,moved",
        "720 views\n0\n5e-1  # half\n+1.",
    ],
)
def test_a_list_reads_as_a_column_or_a_row(typed, content):
    assert text.read_numbers(typed(content), "angle").values.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0\n1,500\n3,000", "line 2: the comma in '1,500' may mark decimals or thousands"),
        ("0.5\n1,5\n2,5", "one decimal mark"),
        ("0\n1\nx2\n3", "line 3: 'x2' is not a finite number"),
        ("0..5\n1\n2", "line 1"),
        ("nan\n1\n2", "line 1"),
        ("angle\n#DIV/0!\n1\n2", "line 2"),
        ("angle\nabout 0\n1\n2", "line 2"),
        ("0\n1\n2\nend", "line 4"),
        ("0 10\n1 20", "one column or one row"),
        ("0,0\n1,10\n2,20\n3,30.5", "one column or one row"),
        ("angles\n", "no numbers"),
    ],
)
def test_a_doubtful_list_is_refused_with_its_line(typed, content, cause):
    with pytest.raises(nl.InputError, match=cause):
        text.read_numbers(typed(content))


def test_words_in_the_first_column_label_the_rows(typed):
    table = text.read_table(typed("material;low;high\nsoft tissue;0,3;0,2\nI;15;7\n"))
    assert (table.header, table.labels) == (("low", "high"), ("soft tissue", "I"))
    assert table.values.tolist() == [[0.3, 0.2], [15, 7]]


@pytest.mark.parametrize(
    "content", ["20 1\n30 4", "PHOTONS;Energy (keV)\n4;30\n1;20", "E [eV],N\n20000,1\n30000,4"]
)
def test_a_spectrum_follows_its_header(typed, content):
    np.testing.assert_allclose(read_spectrum(typed(content)), [[20, 1], [30, 4]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("20,5,1\n30,5,4", "two columns"),
        ("1 20\n9 30\n2 40", "not in order"),
        ("20 -1\n30 4", "negative"),
        ("keV,n\nabout 20,1\n30,4", "line 2"),
    ],
)
def test_a_doubtful_spectrum_is_refused(typed, content, cause):
    with pytest.raises(nl.InputError, match=cause):
        read_spectrum(typed(content))


def test_toml_keys_read_in_any_case_and_encoding(typed):
    assert toml.read_toml(typed("Pitch-MM = 0.5\r\n", "utf-16"), ["pitch_mm"]) == {"pitch_mm": 0.5}


@pytest.mark.filterwarnings("ignore:.*taken as a title")
@pytest.mark.parametrize("content", ["Bench scanner\n\npitch_mm = 0,5\n", "pitch_mm = 0.5;  # binned\n"])
def test_toml_may_have_a_title_decimal_commas_and_semicolons(typed, content):
    assert toml.read_toml(typed(content)) == {"pitch_mm": 0.5}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("pich_mm = 1", "Did you mean 'pitch_mm'"),
        ("pitch_mm = 1\nPITCH_MM = 2", "twice"),
        ("pitch_mm = 1,200", "decimals with a point"),
        ("pitch_mm = 1 mm", "leave out the unit"),
        ("pitch_mm 0.5\n", "key = value"),
        ('pitch_mm = "C:\\scans\\a"', "single quotes"),
    ],
)
def test_faulty_toml_gets_advice(typed, content, cause):
    with pytest.raises(nl.InputError, match=cause):
        toml.read_toml(typed(content), ["pitch_mm"])


@pytest.mark.parametrize(
    "content",
    [
        "view,angle (deg),Remarks\n0,0.5,checked\n1,-2,\n2,4.25,moved by 2\n",
        "file;Angle;gradient\na1.tif;0,5;7\na2.tif;-2;7\na3.tif;4,25;7\n",
        "Views\tFrames\tExposure\n3\t1\t500\nView\tAngle(deg)\tTime(s)\n1\t0.5\t0\n2\t-2\t1\n3\t4.25\t2\n",
        "Start angle, step\n0.5, 2\n\nview, theta\n1, 0.5\n2, -2\n3, 4.25\n",
        "Proj Angle (deg)\n1: 000.500\n2:-002.000\n3: 004.250\n",
        "Angles, as measured\n0.5\n-2\n4.25\n",
    ],
)
def test_the_column_of_angles_is_found(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert text.read_numbers(tmp_path / "a.csv", column="angle|theta").values.tolist() == [0.5, -2, 4.25]


@pytest.mark.parametrize(
    "content",
    ["view,angle\n0,\n1,\n2,\n", "view;angle\n0\n1\n2\n", "view\n0\n1\n2\n", "view,angle\n0,1\n1,\n"],
)
def test_view_numbers_are_not_taken_for_missing_angles(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(nl.InputError, match=r"a value is missing|numbers the rows"):
        text.read_numbers(tmp_path / "a.csv", column="angle")


@pytest.mark.parametrize(
    "content",
    ["a = " + "[" * 3000 + "]" * 3000, "a." * 3000 + "a = 1", "a = " + "9" * 400, "a = " + "9" * 5000],
)
def test_toml_beyond_all_reason_is_refused(tmp_path, content):
    (tmp_path / "a.toml").write_text(content)
    with pytest.raises(nl.InputError, match=r"nests|too many digits"):
        toml.read_toml(tmp_path / "a.toml")


def test_full_width_digits_are_digits(typed):
    wide = {ord(c): ord(c) + 0xFEE0 for c in "0123456789.-"}
    assert text.read_numbers(typed("0\n-22.5\n45\n".translate(wide))).values.tolist() == [0, -22.5, 45]


def test_toml_may_be_pasted_with_its_code_fence(typed):
    assert toml.read_toml(typed("```toml\n# run.toml\nsize = 64\n```\n")) == {"size": 64}


@pytest.mark.parametrize("numbers", ["(30, 20, 2.5)", "[30 20 2.5]", "30;20;2,5"])
def test_typed_numbers_may_be_a_tuple_or_a_list(numbers):
    assert text.parse_numbers(numbers, "--region").tolist() == [30, 20, 2.5]
