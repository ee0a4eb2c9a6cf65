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
    [("H2O", 1.0), ("quartz", 2.65), ("SiO2@2.2", 2.2), ("Br", 3.1), ("C2H4", None)],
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
