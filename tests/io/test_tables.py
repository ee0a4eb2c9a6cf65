import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adjust_torch.errors import InputError
from adjust_torch.io.scan.angles import read_angles
from adjust_torch.io.spectra import on_energies, read_dictionary, read_energies, read_spectrum
from adjust_torch.io.tables import read_table
from adjust_torch.io.text import parse_number
from adjust_torch.physics import Dictionary

CLEAN = "energy_keV,Fe,Béton\n20.5,1025.5,3.125\n30,8.25,1.25\n40,3.5,0.5\n"
SPECTRA = [[1025.5, 8.25, 3.5], [3.125, 1.25, 0.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="données brutes.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


SAME_DICTIONARY = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1025", "1.025"),
    "quoted commas": 'energy_keV,Fe,Béton\n"20,5","1025,5","3,125"\n30,"8,25","1,25"\n40,"3,5","0,5"\n',
    "spaces": GERMAN.replace(";", "   "),
    "sep line": "sep=;\n" + GERMAN,
    "title and blanks": "Measured 2024, lab 3\n\n" + CLEAN.replace("\n", ",,\n\n") + ",,\nSource: NIST\n",
    "savetxt": "# " + CLEAN,
    "comment": CLEAN.replace("30,", "# 25,1,1\n30,"),
    "transposed": "Attenuation\nenergy_keV,20.5,30,40\nFe,1025.5,8.25,3.5\nBéton,3.125,1.25,0.5\n",
    "transposed, blank corner": ",20.5,30,40\nFe,1025.5,8.25,3.5\nBéton,3.125,1.25,0.5\n",
    "transposed, units": "material,20.5 keV,30 keV,40 keV\nFe,1025.5,8.25,3.5\nBéton,3.125,1.25,0.5\n",
    "MeV": "E (MeV),Fe,Béton\n2.05E-02,1025.5,3.125\n0.03,8.25,1.25\n0.04,3.5,0.5\n",
    "MeV unsaid": "Energy,Fe,Béton\n0.0205,1025.5,3.125\n0.03,8.25,1.25\n0.04,3.5,0.5\n",
    "row of units": "Energy,Fe,Béton\neV,cm2/g,cm2/g\n20500,1025.5,3.125\n30000,8.25,1.25\n40000,3.5,0.5\n",
    "pandas index": ",energy_keV,Fe,Béton\n0,20.5,1025.5,3.125\n1,30,8.25,1.25\n2,40,3.5,0.5\n",
    "falling, with remarks": "Fe,keV,Béton,note\n3.5,40,0.5,ok\n8.25,30,1.25,\n1025.5,20.5,3.125,ok\n",
}


@pytest.mark.parametrize("form", SAME_DICTIONARY)
def test_a_dictionary_reads_the_same_however_it_was_saved(saved, form):
    dictionary, _ = read_dictionary(saved(SAME_DICTIONARY[form]))
    assert dictionary.names == ["Fe", "Béton"]
    np.testing.assert_allclose(dictionary.energies, [20.5, 30, 40])
    np.testing.assert_allclose(dictionary.spectra, SPECTRA)


def test_xlsx_with_a_cover_sheet_a_title_and_a_number_stored_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    rows = [
        ["Spectra"],
        [],
        ["keV", "Fe", "Béton"],
        [20.5, "1025,5", 3.125],
        [30, 8.25, 1.25],
        [40, 3.5, 0.5],
    ]
    for row in rows:
        sheet.append([None, *row])
    book.save(tmp_path / "table.xlsx")
    dictionary, _ = read_dictionary(tmp_path / "table.xlsx")
    assert dictionary.names == ["Fe", "Béton"]
    np.testing.assert_allclose(dictionary.spectra, SPECTRA)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-32"])
def test_one_accent_in_a_short_file(saved, encoding):
    assert read_table(saved("°\n0\n22.5\n45".encode(encoding))).names == ["°"]


def test_a_comment_in_a_foreign_code_page_and_a_unit_in_a_footnote(saved):
    content = "# 測定、五月\nkeV,Fe\n20,200\n30,60\n\nAll values in 1/cm\n".encode("shift_jis")
    np.testing.assert_allclose(read_dictionary(saved(content))[0].spectra, [[20, 6]])


def test_the_unit_of_angles_in_a_title(saved):
    assert read_angles(saved("Radiographs of May, in degrees\n\nangle\n0\n2\n4\n"))[1] == "degrees"


def test_an_assumed_code_page_is_reported_and_can_be_chosen(saved):
    path = saved(CLEAN.replace("Béton", "вода").encode("cp1251"))
    assert any("Windows-1252" in note for note in read_dictionary(path)[1])
    assert read_dictionary(path, encoding="cp1251")[0].names == ["Fe", "вода"]


@pytest.mark.parametrize("first", ["bin\n0\n1\n2", "channel\n7\n8\n9", "x\n1\n2\n3"])
def test_bin_numbers_are_not_energies(saved, first):
    rows = zip(first.split(), ["N", "3", "2", "1"], strict=True)
    dictionary, _ = read_dictionary(saved("\n".join(map(",".join, rows))))
    assert (dictionary.energies, dictionary.names, dictionary.spectra.tolist()) == (None, ["N"], [[3, 2, 1]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        ("energy,Fe\n20,\n30,8\n40,3\n", "line 2 .Fe.: a value is missing"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x01", "not a text file"),
        ("energy,Fe\n", "no table of numbers"),
        (CLEAN.replace("8.25", "n/a"), r"line 3 \(Fe\): 'n/a' is not a number"),
        (CLEAN.replace("20.5", "#DIV/0!"), "line 2 .*'#DIV/0!'"),
        (CLEAN.replace("1025.5", ""), "line 2 .*missing"),
        (CLEAN[:-5], "line 4 .*missing"),
        (CLEAN + "Total,1,2\n", "line 5 .*'Total'"),
        (CLEAN.replace("Béton", "Fe"), "several columns named 'Fe'"),
        (CLEAN.partition("\n")[2], "needs a header"),
        ("Fe,water\n25.6,0.8\n8.1,0.4\n", "must start with energies or bin"),
        ('keV,Fe\n20,"1,025"\n30,"1,001"\n', "decimals or thousands"),
    ],
)
def test_a_bad_table_is_refused_in_one_line_that_names_it(saved, content, cause):
    with pytest.raises(InputError, match=cause) as error:
        read_dictionary(saved(content))
    assert "données brutes.csv" in str(error.value)
    assert "\n" not in str(error.value)


def test_a_coarse_table_with_a_doubled_edge_interpolates_to_xraylib(saved):
    grid = [15, 20, 30, 33.169, 33.17, 40, 50, 60]
    values = Dictionary.from_materials("I", grid).spectra[0].tolist()
    rows = "".join(f"{energy / 1000:.5f},{value}\n" for energy, value in zip(grid, values, strict=True))
    table, _ = read_dictionary(saved("Energy (MeV),I\n" + rows))
    energies = np.linspace(18, 58, 41)
    moved, notes = on_energies(table, energies, "table.csv")
    np.testing.assert_allclose(moved.spectra, Dictionary.from_materials("I", energies).spectra, rtol=0.01)
    assert "Interpolated" in notes[0]
    with pytest.raises(InputError, match="table.csv covers 15 to 60 keV"):
        on_energies(table, [30, 70], "table.csv")


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        ("0\n22.5\n45\n", None),
        ("0\n22,5\n45\n", None),
        ("0, 22.5, 45\n", None),
        ("Winkel (°)\n0,0\n22,5\n45,0\n", "degrees"),
        ("view,theta_rad\n0,0\n1,22.5\n2,45\n", "radians"),
        ("file,angle\na.tif,0\nb.tif,22.5\nc.tif,45\n", None),
    ],
)
def test_angles(saved, content, unit):
    angles, found = read_angles(saved(content))
    assert (angles.tolist(), found) == ([0, 22.5, 45], unit)


@pytest.mark.parametrize(
    ("content", "cause"), [("0,0\n1,5\n2,5\n", "comma"), ("angle\nNaN\n1\n2\n", "'NaN'")]
)
def test_doubtful_angles_are_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_angles(saved(content))


def test_spectrum_and_energies(saved):
    path = saved("Energy [MeV];Photons per keV\n0,04;5\n0,02;0\n0,03;7,5\n")
    np.testing.assert_allclose(read_spectrum(path), [[20, 30, 40], [0, 7.5, 5]])
    np.testing.assert_allclose(read_energies(path), [40, 20, 30])
    with pytest.raises(InputError, match="negative"):
        read_spectrum(saved("keV,photons\n20,-1\n30,2\n"))


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_printed_float_parses_with_either_mark(value):
    assert parse_number(repr(value), ".") == parse_number(repr(value).replace(".", ","), ",") == value


def test_the_authors_headerless_table(reference_data):
    path = reference_data / "adjust_authors" / "thorax_materials_6x100_20-80keV.csv"
    np.testing.assert_array_equal(read_table(path).values, np.loadtxt(path, delimiter=","))
