import numpy as np
import pytest
import xraylib
from hydra.core.override_parser.overrides_parser import OverridesParser

from adjust_torch import Dictionary, InputError
from adjust_torch.physics import material, mixture
from adjust_torch.physics.material_names import ELEMENT_NUMBERS, EVERYDAY

ENERGIES = [20.0, 33.5, 60.0, 100.0]


def spectrum(description, **options):
    return Dictionary.from_materials([description], ENERGIES, **options).spectra[0].numpy()


@pytest.mark.parametrize(
    ("description", "compound"),
    [
        ("Fe", "Fe"),
        (26, "Fe"),
        ("Gold", "Au"),
        ("Ca5(PO4)3F", "Ca5(PO4)3F"),
        ("quartz", "SiO2"),
        ("Water", "Water, Liquid"),
        ("soft_tissue", "Tissue, Soft (ICRP)"),
        ("Bone, Compact (ICRU)", "Bone, Compact (ICRU)"),
        ("bone_compact_icru", "Bone, Compact (ICRU)"),
        ("PVC", "Polyvinyl Chloride"),
        ("TiN", "TiN"),
        ("tin", "Sn"),
        ("CO", "CO"),
        ("Co", "Co"),
        ("KOH", "KOH"),
        ("PP", "Polypropylene"),
        ("ps", "Polystyrene"),
        ("PC", "Polycarbonate (Makrolon, Lexan)"),
        ("(C2F4)n", "CF2"),
        ("Pu", "Pu"),
        ("PtFe", "FePt"),
        ("P1S", "PS"),
        ("KI:I", "I"),
        ("CaCl2.2H2O", "CaCl2H4O2"),
        ("CuSO₄ · 5 H₂O", "CuSO9H10"),
        ("GdCl3*6H2O", "GdCl3H12O6"),
        ("NaI.2H2O", "NaIH4O2"),
        ("Na2CO3.H2O", "Na2CO4H2"),
        ("Na2SO4.10H2O", "Na2SO14H20"),
        ("CaSO4.0.5H2O", "Ca2S2O9H2"),
        ("CaSO4·½H2O", "Ca2S2O9H2"),
        ("K2CO3.1.5H2O", "K4C2O9H6"),
        ("K4[Fe(CN)6].3H2O", "K4FeC6N6H6O3"),
        ("Al2O3.2SiO2.2H2O", "Al2Si2O9H4"),
        ("3Al2O3.2SiO2", "Al6Si2O13"),
        ("Al2O3*2SiO2", "Al2Si2O7"),
        ("Mg0.5Zn0.5SO4.7H2O", "MgZnS2O22H28"),
        ("1*CaCl2*2H2O+1*CaCl2.2H2O", "CaCl2H4O2"),
        ("Cd0.9Zn0.1Te", "Cd9ZnTe10"),
        ("YBa2Cu3O6.5", "Y2Ba4Cu6O13"),
        ("Li7La2.5Zr2O12", "Li14La5Zr4O24"),
        ("Ca10(PO4)5.5(OH)2", "Ca20P11O48H4"),
        ("(Al2O3.2)SiO2", "Al10Si5O26"),
    ],
)
def test_descriptions_match_xraylibs_own_compounds(description, compound):
    expected = [xraylib.CS_Total_CP(compound, energy) for energy in ENERGIES]
    np.testing.assert_allclose(spectrum(description), expected, rtol=1e-6)


def test_water_has_nists_linear_attenuation():
    assert spectrum("water", attenuation="linear")[2] == pytest.approx(0.02059, rel=1e-3)


def test_every_everyday_and_nist_name_resolves_with_a_density():
    for name in [*EVERYDAY, *ELEMENT_NUMBERS, *xraylib.GetCompoundDataNISTList()]:
        found = material(name)
        assert found.name == name and found.density > 0
        assert sum(found.mass_fractions) == pytest.approx(1, abs=1e-3)
    assert [ELEMENT_NUMBERS[name] for name in ("iodine", "europium", "lead", "californium")] == [
        53,
        63,
        82,
        98,
    ]


@pytest.mark.parametrize(
    ("description", "density"),
    [
        ("H2O", 1.0),
        ("quartz", 2.65),
        ("SiO2@2.2", 2.2),
        ("Br", 3.1),
        ("PP", 0.9),
        ("CaSO4.2H2O", 2.32),
        ("C2H4", None),
    ],
)
def test_densities(description, density):
    assert material(description).density == density


def test_mixtures_are_by_mass_as_text_and_as_values():
    expected = 0.9 * spectrum("blood") + 0.1 * spectrum("I")
    for description in ("0.9*blood+0.1*I", "90 * blood + 10 * iodine", mixture({"blood": 0.9, 53: 0.1})):
        np.testing.assert_allclose(spectrum(description), expected, rtol=1e-6)
        assert material(description).density == pytest.approx(1 / (0.9 / 1.06 + 0.1 / 4.93))
    assert material("dye:0.9*blood+0.1*I@1.2") == mixture({"blood": 0.9, "I": 0.1}, name="dye", density=1.2)


def test_descriptions_survive_a_hydra_command_line():
    override = "materials=[Fe,23..25,Ni..Cu,SiO2@2.65,0.9*blood+0.1*I,dye:0.5*water+0.5*I@2,soft tissue,79]"
    values = OverridesParser.create().parse_override(override).value()
    assert Dictionary.from_materials(values, ENERGIES).names == [
        *["Fe", "V", "Cr", "Mn", "Ni", "Cu"],
        *["SiO2@2.65", "0.9*blood+0.1*I", "dye", "soft tissue", "Au"],
    ]


@pytest.mark.parametrize("elements", ["23..64", "Z = 23..64", "V..Gd", range(23, 65), np.arange(23, 65)])
def test_ranges(elements):
    names = Dictionary.from_materials(elements, ENERGIES).names
    assert (len(names), names[0], names[-2:]) == (42, "V", ["Eu", "Gd"])


def test_a_mapping_names_its_materials():
    assert Dictionary.from_materials({"rust": "Fe2O3"}, ENERGIES).names == ["rust"]


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("watr", "Unknown material 'watr'.*Did you mean 'water'"),
        ("fe", "Did you mean 'Fe'"),
        ("", "Unknown material"),
        ("bône", "Unknown material"),
        ("PU", "no one composition"),
        ("PVA", "no one composition"),
        ("CSF", "abbreviation"),
        ("PB", "abbreviation"),
        ("SS304", "abbreviation"),
        ("H20", "digit 0"),
        ("CaC03", "digit 0"),
        ("CaCl2.2H20", "digit 0"),
        ("Al2O3.2SiO2", "decimal point"),
        ("Fe2O3.xH2O", "Unknown material"),
        ("AlSi10Mg", "per cent of mass"),
        ("CsI:Tl", "pure Tl"),
        ("LYSO:Ce@7.1", "pure Ce"),
        ("Fm", "Z = 100"),
        (0, "Z = 0"),
        (False, "quote"),
        (None, "not None"),
        ("Fe@-1", "density"),
        ("Fe@nan", "density"),
        ("0*Fe+1*Cu", "share of 'Fe'"),
        ("Fe+2*Al", "share of 'Fe'"),
        ("64..23", "lighter to a heavier"),
        ("water..bone", "lighter to a heavier"),
    ],
)
def test_bad_descriptions_name_the_cause(description, message):
    with pytest.raises(InputError, match=message):
        spectrum(description)


@pytest.mark.parametrize("energy", [0.02, 30000, -1, 0, float("nan")])
def test_energies_out_of_range(energy):
    with pytest.raises(InputError, match="keV"):
        Dictionary.from_materials(["Fe"], [50, energy])


def test_linear_attenuation_needs_a_density():
    with pytest.raises(InputError, match="FeAl3@"):
        spectrum("FeAl3", attenuation="linear")
