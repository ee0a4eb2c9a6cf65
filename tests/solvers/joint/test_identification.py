import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.phantoms import make_phantom


@pytest.mark.parametrize("seed", range(4))
def test_random_objects_are_counted_and_named(scan, elements, seed):
    made = scan(make_phantom("random", seed=seed), elements, seed=seed)
    assert set(made.name().materials) == set(made.truth)


def test_clear_names_are_certain_and_raise_no_warning(scan, elements, three_discs):
    result = scan(three_discs, elements).name()
    assert result.materials == ["Cu", "Se", "Mo"] and not result.warnings
    for name, confidence in zip(result.materials, result.confidence, strict=True):
        assert confidence.certain and confidence.margin > 100
        assert confidence.runner_up in set(elements.names) - {name}


def test_noise_free_data(scan, elements, three_discs):
    result = scan(three_discs, elements, photons=None).name()
    assert result.materials == ["Cu", "Se", "Mo"] and not result.warnings


def test_too_many_maps_are_empty(scan, elements, three_discs):
    made = scan(three_discs, elements)
    with pytest.warns(adj.AdjustWarning, match="show only 3"):
        result = adj.reconstruct(made.sinograms, made.projector, elements, 5, max_iterations=5)
    assert result.materials == ["Cu", "Se", "Mo", "(empty)", "(empty)"]
    assert result.maps.shape == (5, 64, 64) and not result.maps[3:].any()


def test_too_few_maps_are_reported(scan, elements, three_discs):
    result = scan(three_discs, elements).name(2)
    assert any("more than n_materials=2" in warning for warning in result.warnings)


def test_trace_material(scan, elements):
    made = scan(
        [(0, 0, 0.8, {"Fe": 1}), (0.3, 0.2, 0.2, {"Zn": 1}), (-0.3, -0.1, 0.016, {"Zr": 1})],
        elements,
        192,
        90,
    )
    assert made.truth["Zr"].mean() < 2.5e-4
    assert made.name().materials == ["Fe", "Zn", "Zr"]


@pytest.mark.parametrize("count", [None, 3])
def test_edgeless_materials_are_told_apart_by_the_constraints(scan, count):
    names = ["adipose", "water", "PMMA", "teflon", "bone", "Mg", "Al", "SiO2@2.65", "Ti"]
    dictionary = adj.Dictionary.from_materials(names, np.linspace(30, 100, 24), attenuation="linear")
    discs = [(0, 0, 0.9, {"water": 1}), (-0.4, 0, 0.25, {"bone": 1}), (0.4, 0, 0.25, {"Al": 1})]
    result = scan(discs, dictionary).name(count)
    assert result.details["spectral_rank"] == 2
    assert result.materials == ["water", "bone", "Al"]


def test_materials_that_only_occur_mixed(scan, elements):
    made = scan([(-0.45, 0, 0.35, {"Cu": 0.6, "Sr": 0.4}), (0.45, 0, 0.35, {"Se": 0.5, "Ag": 0.5})], elements)
    result = made.solve()
    assert result.details["spectral_rank"] == 2
    assert result.materials == ["Cu", "Se", "Sr", "Ag"]
    torch.testing.assert_close(result.maps[0, 28:36, 14:22].mean(), torch.tensor(0.6), atol=0.02, rtol=0)


def test_dictionary_of_two_hundred(scan, three_discs):
    from xraylib import AtomicNumberToSymbol

    metals = [AtomicNumberToSymbol(number) for number in range(13, 80)]
    names = [
        *metals,
        *(f"{metal}O2" for metal in metals),
        *(f"{metal}S1" for metal in metals[4:]),
        "water",
        "bone",
        "PMMA",
    ]
    dictionary = adj.Dictionary.from_materials(names, np.linspace(5, 35, 48))
    assert len(dictionary) == 200
    assert scan(three_discs, dictionary).name().materials == ["Cu", "Se", "Mo"]


def test_twins_are_reported(scan, elements, three_discs):
    dictionary = elements.with_entry("also Se", elements.spectra[elements.index("Se")])
    result = scan(three_discs, dictionary).name()
    twin = next(index for index, name in enumerate(result.materials) if "Se" in name)
    assert not result.confidence[twin].certain
    assert {result.materials[twin], result.confidence[twin].runner_up} == {"Se", "also Se"}
    assert set(result.confidence[twin].group) == {"Se", "also Se"}
    assert result.confidence[twin].probability == pytest.approx(0.5, abs=0.01)
    assert any("cannot tell" in warning for warning in result.warnings)


@pytest.mark.parametrize("count", [None, 3])
@pytest.mark.parametrize("absent", ["Cu", "Se", "Mo"])
def test_material_missing_from_the_dictionary_is_never_named_with_confidence(
    scan, elements, three_discs, absent, count
):
    made = scan(three_discs, elements)
    result = made.name(count, elements.select([name for name in elements.names if name != absent]))
    assert any("dictionary lacks" in warning for warning in result.warnings)
    for name, confidence in zip(result.materials, result.confidence, strict=True):
        assert name in made.truth or not confidence.certain


@pytest.mark.parametrize("phantom", ["disks", "shepp_logan"])
def test_the_authors_table_is_named_with_xraylib(scan, reference_data, phantom):
    ours = adj.Dictionary.from_materials("23..64", np.linspace(5, 35, 100))
    table = np.loadtxt(reference_data / "adjust_authors/dictionary_42x100_5-35keV.csv", delimiter=",")
    made = scan(make_phantom(phantom), adj.Dictionary(table.astype(np.float32), ours.names), photons=5e6)
    assert made.name(dictionary=ours).materials == list(made.truth)


@pytest.mark.parametrize(("offset", "mode"), [(0.2, "auto"), (-0.6, True)])
def test_calibration_finds_the_offset_and_the_gain(scan, three_discs, offset, mode):
    nominal = adj.Dictionary.from_materials("26..47", bin_edges=np.linspace(6, 35, 49))
    gain = torch.linspace(-0.15, 0.15, 48).exp()
    result = scan(three_discs, nominal.shifted(offset).scaled(gain), photons=1e5).name(
        None, nominal, calibrate=mode
    )
    assert result.materials == ["Cu", "Se", "Mo"]
    assert result.details["energy_offset"] == pytest.approx(offset, abs=0.03)
    np.testing.assert_allclose(result.details["gain"], gain, rtol=0.03)


def test_coefficients_move_when_one_map_is_an_alloy(scan, elements):
    made = scan([(0, 0, 0.6, {"Cu": 0.7, "Sr": 0.3})], elements, photons=1e6)
    result = made.solve(1)
    assert result.materials == ["Cu"]
    assert result.coefficients[0, elements.index("Sr")] == pytest.approx(0.3, abs=0.02)
    assert result.history["residual"][-1] < 0.02


def test_an_uneven_flat_field_is_no_material(scan, elements, three_discs):
    made = scan(three_discs, elements, views=192)
    made.sinograms += 0.01 * torch.randn(48, 1, 64, generator=torch.Generator().manual_seed(0))
    result = made.name()
    assert result.materials == ["Cu", "Se", "Mo"] and not result.warnings


@pytest.mark.parametrize("seed", [2, 8, 13])
def test_among_near_twins_a_miss_carries_a_warning(scan, elements, seed):
    """The K edges of Cs and Ba lie above these bins, where their spectra differ by little but a factor."""
    twins = ["V", "Cr", "I", "Xe", "Cs", "Ba", "La", "Ce", "Zr"]
    made = scan(make_phantom("random", seed=seed, materials=twins), elements, 128, 90, seed=seed)
    result = made.name()
    assert set(made.truth) ^ set(result.materials) <= {"Cs", "Ba", "La"}
    pairs = zip(result.materials, result.confidence, strict=True)
    assert all(name in made.truth for name, one in pairs if one.certain)
    for name in set(made.truth) - set(result.materials):
        assert result.detection_limits[name] > 1
        assert any(name in one.group for one in result.confidence) or "may also hold" in result.warnings[0]


TISSUES = ["water", "PMMA", "teflon", "bone", "Al", "I", "Gd"]


def test_an_insert_too_small_to_be_flat_is_named_by_its_middle(scan):
    """Aluminium's spectrum is teflon's less some water, so only the sign of the water tells them apart."""
    table = adj.Dictionary.from_materials(TISSUES, np.linspace(25, 100, 12), attenuation="linear")
    result = scan([(0, 0, 0.85, {"water": 1}), (0.4, 0.1, 0.12, {"Al": 1})], table, 48, photons=3e3).name()
    assert result.materials == ["water", "Al"] and not result.warnings


def test_a_blend_that_stands_in_for_missing_water_has_no_certain_name(scan):
    table = adj.Dictionary.from_materials(TISSUES, np.linspace(25, 100, 24), attenuation="linear")
    made = scan([(0, 0, 0.85, {"water": 1}), (0.4, 0.1, 0.25, {"teflon": 1})], table, 48)
    result = made.name(dictionary=table.select(TISSUES[1:]))
    assert "PMMA" in result.materials and result.warnings
    assert not any(one.certain for one in result.confidence)
