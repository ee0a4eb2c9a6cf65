"""Tables as NIST, spectrum programs and people write them."""

import numpy as np
import openpyxl
import pytest
import spekpy

from adjust_torch.errors import InputError
from adjust_torch.io.scan.angles import read_angles
from adjust_torch.io.spectra import on_energies, read_dictionary, read_energies, read_spectrum
from adjust_torch.io.tables import cells, read_table
from adjust_torch.physics import Dictionary

GRID = [10, 15, 20, 30, 40, 50, 60, 80, 100, 150]
EDGES = {"water": [], "Ba": [37.4406], "Gd": [50.2391]}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="sample.txt"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return save


def nist_rows(material):
    """(label, MeV, cm^2/g), with an edge listed twice."""
    rows = [("", energy, energy) for energy in GRID]
    rows += [
        (label, edge, edge + step) for edge in EDGES[material] for label, step in (("", -0.01), ("K", 0.01))
    ]
    rows.sort(key=lambda row: row[2])
    values = Dictionary.from_materials(material, [row[2] for row in rows]).spectra[0].tolist()
    return [(label, energy / 1000, value) for (label, energy, _), value in zip(rows, values, strict=True)]


def nist(material, label="{:3}", header=True):
    rule = "_" * 36 + "\n"
    head = f"Barium\nZ = 56\nASCII format\n{rule}\n  Energy  μ/ρ  μen/ρ\n  (MeV)  (cm2/g)  (cm2/g)\n{rule}\n"
    rows = (
        f"{label.format(edge) if edge else '':5} {mev:.5E}  {mu:.3E}  {0.9 * mu:.3E} \n"
        for edge, mev, mu in nist_rows(material)
    )
    return head * header + "".join(rows)


def xcom(material, gap=" ", factor=1, columns=(0, 1, 2, 3, 4, 5)):
    table = [
        ["Photon   ", "Coherent", "Incoher.", "Nuclear ", "Tot. w/ ", "Tot. wo/"],
        ["Energy   ", "Scatter.", "Scatter.", "Pr. Prd.", "Coherent", "Coherent"],
        [],
    ]
    for _, mev, mu in nist_rows(material):
        table.append([f"{mev:.3E}", *(f"{factor * part:.3E}" for part in (0.1 * mu, 0.11, 0, mu, 0.9 * mu))])
    return "".join("".join(row[column] + gap for column in columns if row) + "\n" for row in table)


ONE_MATERIAL = {
    "NIST": nist("Ba"),
    "NIST, a compound's edge": nist("Ba", " 56 {} "),
    "NIST, without Greek": nist("Ba").replace("μ", "?").replace("ρ", "?"),
    "NIST, numbers alone": nist("Ba", header=False),
    "NIST, its web table": "\tEnergy\tμ/ρ\tμen/ρ\n\t(MeV)\t(cm2/g)\t(cm2/g)\n"
    + "".join(f"{edge}\t{mev}\t{mu}\t{mu / 2}\n" for edge, mev, mu in nist_rows("Ba")),
    "NIST, retyped": "edge,E (MeV),mu/rho (cm^2/g),mu_en/rho (cm^2/g)\n"
    + "".join(f"{edge},{mev},{mu},{mu / 2}\n" for edge, mev, mu in nist_rows("Ba")),
    "XCOM": xcom("Ba"),
    "XCOM, bars": xcom("Ba", "|"),
    "XCOM, tabs": xcom("Ba", "\t"),
    "XCOM, total alone": xcom("Ba", columns=(0, 4)),
}


@pytest.mark.parametrize("form", ONE_MATERIAL)
def test_only_the_total_attenuation_of_nist_s_tables_is_a_material(saved, form):
    table, _ = read_dictionary(saved(ONE_MATERIAL[form], "Ba.txt"))
    assert (table.names, table.unit, table.channels) == (["Ba"], "cm^2/g", 12)
    energies = [25, 37, 38, 70]
    expected = Dictionary.from_materials("Ba", energies).spectra
    np.testing.assert_allclose(on_energies(table, energies, "")[0].spectra, expected, rtol=0.005)


@pytest.mark.parametrize("form", ["folder", "pattern", "list", "mapping"])
def test_one_file_per_material_keeps_every_edge(saved, tmp_path, form):
    files = [saved(nist("Ba"), "Ba.txt"), saved(xcom("Gd"), "Gd.txt"), saved(nist("water"), "water.txt")]
    saved("Downloaded in May", "README.md")
    names = ["Ba", "Gd", "water"]
    path = {"folder": tmp_path, "pattern": tmp_path / "*.txt", "list": files}.get(form)
    table, _ = read_dictionary(path or dict(zip(["a", "b", "c"], files, strict=True)))
    assert table.names == (names if path else ["a", "b", "c"])
    energies = np.arange(12.0, 140)
    expected = Dictionary.from_materials(names, energies).spectra
    np.testing.assert_allclose(on_energies(table, energies, "")[0].spectra, expected, rtol=0.01)


def test_the_spline_does_not_ring_at_an_edge_that_is_listed_once(saved):
    grid, between = np.arange(20, 60, 2.0), np.array([29, 31, 35, 37.0])
    rows = zip(grid, Dictionary.from_materials("I", grid).spectra[0].tolist(), strict=True)
    table, _ = read_dictionary(saved("keV,I\n" + "".join(f"{energy},{mu}\n" for energy, mu in rows)))
    expected = Dictionary.from_materials("I", between).spectra
    np.testing.assert_allclose(on_energies(table, between, "")[0].spectra, expected, rtol=0.002)


ROWS = "20,200,8\n30,60,4\n40,30,3\n"
SPACED = ROWS.replace(",", "  ")
UNITS = {
    "keV,Fe (1/cm),H₂O (1/cm)\n" + ROWS: ("1/mm", 0.1),
    "keV,Fe [cm⁻¹],H₂O [cm^-1]\n" + ROWS: ("1/mm", 0.1),
    "energy_keV,Fe_per_cm,H₂O_1/cm\n" + ROWS: ("1/mm", 0.1),
    "E / keV,Fe / mm-1,H₂O in 1/mm\n" + ROWS: ("1/mm", 1),
    "keV,Fe_cm2_g,H₂O (cm² g⁻¹)\n" + ROWS: ("cm^2/g", 1),
    "energy,Fe,H₂O\n[keV],[m^2/kg],[m2 kg-1]\n" + ROWS: ("cm^2/g", 10),
    "energy,Fe,H₂O\n,1/m,1/m\n" + ROWS: ("1/mm", 0.001),
    "# energy,Fe,H₂O\n# keV,1/cm,1/cm\n" + ROWS: ("1/mm", 0.1),
    "# Linear attenuation in 1/cm\nkeV,Fe,H₂O\n" + ROWS: ("1/mm", 0.1),
    "Energy (keV) Fe (1/cm) H₂O (1/cm)\n" + SPACED: ("1/mm", 0.1),
    "Energy Fe H₂O\nkeV cm2 g-1 cm2 g-1\n" + SPACED: ("cm^2/g", 1),
    "Energy  Fe  H₂O\n      1/cm  1/cm\n" + SPACED: ("1/mm", 0.1),
    "keV,20,30,40\nFe (1/cm),200,60,30\nH₂O (1/cm),8,4,3\n": ("1/mm", 0.1),
    "energy,keV,20,30,40\nFe,1/cm,200,60,30\nH₂O,1/cm,8,4,3\n": ("1/mm", 0.1),
    "material,unit,20 keV,30 keV,40 keV\nFe,1/cm,200,60,30\nH₂O,1/cm,8,4,3\n": ("1/mm", 0.1),
    "energy,Fe,H₂O\neV,,\n20000,200,8\n30000,60,4\n40000,30,3\n": (None, 1),
    "energy,Fe,H₂O\n20 keV,200,8\n30 keV,60,4\n40 keV,30,3\n": (None, 1),
    "kVp,80\nmA,2\nenergy,Fe,H₂O\n" + ROWS: (None, 1),
    "keV,Fe,H₂O\n# first run, in May, by hand\n" + ROWS.replace("4\n", "4  # checked\n"): (None, 1),
    "| keV | Fe | H₂O |\n|---|---|---|\n| 20 | 200 | 8 |\n| 30 | 60 | 4 |\n| 40 | 30 | 3 |\n": (None, 1),
    '"keV" "Fe" "H₂O"\n"1" 20 200 8\n"2" 30 60 4\n"3" 40 30 3\n': (None, 1),
}


@pytest.mark.parametrize("content", UNITS)
def test_units_are_applied_and_leave_the_name(saved, content):
    table, _ = read_dictionary(saved(content))
    unit, factor = UNITS[content]
    assert (table.names, table.unit, table.energies.tolist()) == (["Fe", "H₂O"], unit, [20, 30, 40])
    np.testing.assert_allclose(table.spectra, factor * np.array([[200, 60, 30], [8, 4, 3]]), rtol=1e-6)


def test_each_column_has_its_own_unit_and_none_is_applied_twice(saved):
    def first_row(header, **options):
        return read_dictionary(saved(header + ROWS), **options)[0].spectra[:, 0].tolist()

    assert first_row("keV,Fe (1/cm),w (1/mm)\n") == pytest.approx([20, 8])
    assert first_row("keV,Fe (1/cm),w\n", unit="1/mm") == pytest.approx([20, 8])
    for options in ({"unit": "1/cm"}, {"scale": 0.1}, {"scale": 0.1, "unit": "1/mm"}):
        assert first_row("E,Fe,w\nkeV,1/cm,1/cm\n", **options) == pytest.approx([20, 0.8])
    assert first_row("keV,Fe,w\n", unit="1/cm", scale=2) == pytest.approx([40, 1.6])
    with pytest.raises(InputError, match="in 1/cm, but dictionary.unit is 1/mm"):
        first_row("E,Fe,w\nkeV,1/cm,1/cm\n", unit="1/mm")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("# phantom, in May, run 2\nkeV,I 10mg/ml,Gd 10 mg/ml\n" + ROWS, ["I 10mg/ml", "Gd 10 mg/ml"]),
        ("Phantom,May,second run\nkeV,I/water,50/50\n" + ROWS, ["I/water", "50/50"]),
        ("Phantom,May,second run\nkeV,N,B\n" + ROWS, ["N", "B"]),
        ("keV,Bone (cortical),Cm\n" + ROWS, ["Bone (cortical)", "Cm"]),
        ("Energy (keV)  soft tissue  cortical bone\n" + SPACED, ["soft tissue", "cortical bone"]),
        ("energy_keV,304,7075\n" + ROWS, ["304", "7075"]),
        ("energy,304,Al\nkeV,-,-\n" + ROWS, ["304", "Al"]),
        ("energy_keV,20,30,40\n304,200,60,30\n7075,8,4,3\n", ["304", "7075"]),
        ("energy_keV,20,30,40\n304,200,60,30\nAl,8,4,3\n", ["304", "Al"]),
        ("energy_keV,20,30,40\nK,200,60,30\nNa,8,4,3\n", ["K", "Na"]),
    ],
)
def test_names_that_look_like_something_else(saved, content, names):
    table, _ = read_dictionary(saved(content))
    assert (table.names, table.energies.tolist()) == (names, [20, 30, 40])
    assert table.spectra.tolist() == [[200, 60, 30], [8, 4, 3]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("keV,Fe (1/cm),w (cm2/g)\n" + ROWS, "cm2/g but 'Fe' in 1/cm"),
        ("keV,Fe (1/cm),w\n" + ROWS, "'w' has no unit"),
        ("E,Fe,w\nkeV,barn/atom,barn/atom\n" + ROWS, "neither of the units"),
        (xcom("Ba", factor=228), "barns/atom"),
        (xcom("Ba", columns=(0, 1, 5)), "only part of the attenuation"),
        (nist("Ba") + nist("Gd"), "second table from line"),
        ("MeV mu mu_en/rho\n" + nist("Ba", header=False) + nist("Gd", header=False), "most energies twice"),
    ],
)
def test_what_would_be_misread_is_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_dictionary(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "[0, 22.5, 45]",
        "angles = (0, 22.5,\n 45)\n",
        "array([ 0. , 22.5, 45. ], dtype=float32)",
        "[ 0.  22.5\n 45. ]",
        "[np.float64(0.0), np.float64(22.5), np.float64(45.0)]",
        "[0; 22.5; 45];",
        "1: 0\n2: 22.5\n3: 45\n",
        "Proj Angle\n0:0,0\n1:22,5\n2:45,0\n",
        "1) 0\n2) 22.5\n3) 45\n",
        "0°\n22.5°\n45°\n",
    ],
)
def test_typed_lists_of_angles(saved, content):
    assert read_angles(saved(content))[0].tolist() == [0, 22.5, 45]


def test_energies_in_one_row_and_a_list_that_numpy_shortened(saved):
    assert read_energies(saved("25, 30.5, 40\n")).tolist() == [25, 30.5, 40]
    with pytest.raises(InputError, match=r"'\.\.\.' is not a number"):
        read_table(saved("[0 1 2 ... 997 998 999]"))


KEV, PHOTONS = [20.5, 21.5, 22.5, 23.5], [10, 40, 30, 5]
PAIRS = "20.5 10\n21.5 40\n22.5 30\n23.5 5\n"
SPECTRA = {
    "SpekCalc": "**** INPUTS ****\nkVp [kV] hvMIN [keV] Dhv [keV]\n24  20  1\nAngle [deg.]\n12\nNf P\n"
    "0.68  0.33\n****CALCULATED OUTPUTS ****\nBrem[uGy/mAs@1m] Char[uGy/mAs@1m]\n61.5  0.7\n"
    "**** CALCULATED SPECTRUM ****\nEnergy[keV]  N[keV cm^2 mAs]^-1 @ 1 meter\n" + PAIRS,
    "XCIST": "\n4\n" + PAIRS.replace(" ", ","),
    "XCIST, with its angle": "# 24 kVp\n4\n" + PAIRS.replace(" ", ",") + "7.0e+00",
    "MC-GPU": "#\n#  24 kVp, 1 mm Be\n#  Mean energy: 22 keV\n#  Energy [eV]    Num. photons/(mm^2*keV)\n"
    "# -----\n 20e3   10\n 21e3   40\n 22e3   30\n 23e3   5\n 24e3  -3.2\n",
    "MC-GPU, bare": "20000 10\n21000 40\n22000 30\n23000 5\n24000 -1\n",
    "both edges": "low_keV,high_keV,counts\n20,21,10\n21,22,40\n22,23,30\n23,24,5\n",
    "steps": "20 10\n21 10\n21 40\n22 40\n22 30\n23 30\n23 5\n24 5\n",
    "parts": "keV,brems,lines,total\n20.5,10,0,10\n21.5,20,20,40\n22.5,30,0,30\n23.5,5,0,5\n",
    "energy fluence": "keV,energy fluence\n20.5,205\n21.5,860\n22.5,675\n23.5,117.5\n",
}


@pytest.mark.parametrize("form", SPECTRA)
def test_spectra_as_programs_export_them(saved, form):
    np.testing.assert_allclose(read_spectrum(saved(SPECTRA[form])), [KEV, PHOTONS])


def test_spekpy_s_own_export(tmp_path):
    tube = spekpy.Spek(kvp=80, dk=2).filter("Al", 2.0)
    tube.export_spectrum(str(tmp_path / "tube.spk"))
    np.testing.assert_allclose(read_spectrum(tmp_path / "tube.spk"), tube.get_spectrum(), rtol=1e-6)


def test_uneven_bins_of_mc_gpu_become_photons_per_kev(saved):
    spectrum = read_spectrum(saved("20e3 10\n21e3 10\n23e3 -1\n"))
    np.testing.assert_allclose(spectrum, [[20.5, 22], [10, 5]])


def test_a_counted_spectrum_that_was_cut_short_is_refused(saved):
    with pytest.raises(InputError, match="announces 9 rows where 4 follow"):
        read_spectrum(saved("9\n" + PAIRS))


def test_limits_are_named_before_the_table_is_parsed(saved, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(220_000_000)
    with pytest.raises(InputError, match="220 MB, but the limit for a text file is 50 MB"):
        read_dictionary(tmp_path / "huge.csv")
    wide = "keV," + ",".join(f"m{index}" for index in range(5001)) + "\n20" + ",1" * 5001
    with pytest.raises(InputError, match="5,001 materials .* limit for a dictionary is 5,000"):
        read_dictionary(saved(wide))
    monkeypatch.setattr(cells, "Cell", None)
    with pytest.raises(InputError, match="2,000,000 cells"):
        read_table(saved(("1," * 1500 + "1\n") * 1500))


def test_a_stray_cell_at_the_end_of_a_sheet_costs_nothing(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["edge", "keV", "I"],
        [None, 30, 8.5],
        [None, 33.2, 6.5],
        ["53 K", 33.2, 35.8],
        [None, 40, 22],
    ):
        book.active.append(row)
    book.active["XFD100000"] = "checked"
    book.save(tmp_path / "table.xlsx")
    np.testing.assert_allclose(read_dictionary(tmp_path / "table.xlsx")[0].spectra, [[8.5, 6.5, 35.8, 22]])
