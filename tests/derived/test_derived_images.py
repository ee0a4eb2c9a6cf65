from dataclasses import replace

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch import derived
from adjust_torch.derived.presentation import Request, check_request, native_unit, present
from adjust_torch.physics.units import plain_amount

KEV = np.linspace(20, 110, 10)
CORTICAL_BONE = "bone:3.4*H+15.5*C+4.2*N+43.5*O+0.1*Na+0.2*Mg+10.3*P+0.3*S+22.5*Ca@1.92"  # ICRU report 44
MATERIALS = ["water", CORTICAL_BONE, "PMMA@1.19", "Al@2.699"]
# Hubbell and Seltzer (NISTIR 5632): g/cm^3, Z/A, and cm^2/g at 40, 60 and 100 keV.
DENSITIES = np.array([1.0, 1.92, 1.19, 2.699])
Z_OVER_A = np.array([0.55508, 0.51478, 0.53937, 0.48181])
MASS_ATTENUATION = np.array(
    [[0.2683, 0.6655, 0.2350, 0.5685], [0.2059, 0.3148, 0.1924, 0.2778], [0.1707, 0.1855, 0.1641, 0.1704]]
)
MAYNEORD_Z = [7.42, 13.2, 6.47, 13.0]


def pure_materials(kind):
    """Maps of five voxels: one of each material, and vacuum."""
    full = {"linear": np.ones(4), "density": DENSITIES, "mass": DENSITIES / 10}[kind]
    return np.eye(4, 5, dtype=np.float32) * full[:, None].astype(np.float32)


def assert_published_values(result):
    linear = MASS_ATTENUATION * DENSITIES
    images = derived.hounsfield(result, [40, 60, 100]).numpy()
    np.testing.assert_allclose(images[:, :4] + 1000, 1000 * linear / linear[:, :1], rtol=1e-3)
    np.testing.assert_allclose(derived.monoenergetic(result, 60)[:4], linear[1] / 10, rtol=1e-3)
    electrons = DENSITIES * Z_OVER_A / Z_OVER_A[0]
    np.testing.assert_allclose(derived.electron_density(result), [*electrons, 0], rtol=1e-3)
    np.testing.assert_allclose(derived.effective_z(result), [*MAYNEORD_Z, 0], rtol=3e-3)
    assert images[:, 4].tolist() == [-1000] * 3


@pytest.mark.parametrize("kind", ["linear", "mass", "density"])
def test_water_bone_pmma_and_aluminium_have_their_published_values(result_of, kind, tmp_path):
    dictionary = adj.Dictionary.from_materials(MATERIALS, KEV, attenuation=kind)
    result = result_of(dictionary.binned(np.kron(np.eye(2), np.ones(5))), pure_materials(kind))
    assert_published_values(result)
    adj.save_result(tmp_path / "result.h5", result)
    assert_published_values(adj.load_result(tmp_path / "result.h5"))


def test_a_scale_of_the_dictionary_counts_and_a_detectors_gain_does_not(result_of):
    dictionary, maps = (
        adj.Dictionary.from_materials(MATERIALS, KEV, attenuation="linear"),
        pure_materials("linear"),
    )
    gain = np.linspace(0.9, 1.3, 10)
    assert_published_values(result_of(dictionary.scaled(gain), maps))
    assert_published_values(result_of(dictionary.scaled(4).binned(np.eye(10)), maps / 4))
    calibrated = result_of(dictionary.scaled(4).scaled(gain), maps / 4, details={"gain": gain.tolist()})
    assert_published_values(calibrated)
    assert native_unit(calibrated) == "multiples of the dictionary entry"


def test_a_users_table_has_a_composition_only_where_its_spectra_bear_the_names_out(result_of):
    spectra = adj.Dictionary.from_materials(["water", "Al"], KEV, attenuation="linear").spectra
    table = adj.Dictionary(spectra * 1.01, ["water", "aluminium"], KEV, unit="1/mm")
    np.testing.assert_allclose(derived.effective_z(result_of(table, torch.eye(2))), [7.42, 13], rtol=1e-3)
    for name in ("Fe", "rock"):
        misnamed = result_of(adj.Dictionary(spectra, ["water", name], KEV, unit="1/mm"), torch.eye(2))
        with pytest.raises(adj.InputError, match=f"composition of '{name}' is not known"):
            derived.electron_density(misnamed)
        assert derived.without(misnamed, name, 60).tolist() == pytest.approx([0, -1000], abs=0.1)
        shown = present(misnamed, Request(hounsfield=[60], derived=["effective_z"]))
        assert [image.stem for image in shown.images] == ["hounsfield_60keV"] and name in shown.warnings[0]


def test_a_solution_of_iodine_with_and_without_it(result_of):
    # 10 mg of iodine in 1 g of water, as two maps and as one mixture.
    dictionary = adj.Dictionary.from_materials(
        ["water", "I", "dye:100*water+1*I", "Gd"], KEV, attenuation="density"
    )
    result = result_of(dictionary, [[1.0, 0], [0.01, 0], [0, 1.01], [0, 0]])
    with_iodine = 1000 * 0.01 * 7.579 / 0.2059  # Hubbell and Seltzer, at 60 keV.
    assert derived.hounsfield(result, 60).tolist() == pytest.approx([with_iodine] * 2, rel=1e-3)
    for agent in ("I", "iodine"):
        assert derived.without(result, agent, 60).tolist() == pytest.approx([0, 0], abs=0.01)
    assert derived.without(result, "dye", 60).tolist() == pytest.approx([with_iodine, -1000], rel=1e-3)
    torch.testing.assert_close(derived.without(result, "Gd", 60), derived.hounsfield(result, 60))
    iodine = 0.01 * 0.41764 / (0.01 * 0.41764 + 0.55508)
    expected = (iodine * 53**2.94 + (1 - iodine) * 7.42**2.94) ** (1 / 2.94)
    assert derived.effective_z(result).tolist() == pytest.approx([expected] * 2, rel=1e-3)


def test_several_agents_leave_together_under_any_of_their_names(result_of):
    dictionary = adj.Dictionary.from_materials(["H2O", "I", "Gd2O3@7.4"], KEV, attenuation="density")
    result = result_of(dictionary, [[1.0], [0.01], [0.01]])
    oxygen = 1000 * 0.01 * 0.1324 * 0.1907 / 0.2059  # What is left of the oxide, by Hubbell and Seltzer.
    left = derived.without(result, ["iodine", "Gd"], 60) - derived.without(result, ["I", "Gd2O3"], 60)
    assert float(left) == pytest.approx(oxygen, abs=0.01)
    assert float(derived.without(result, ["I", "Gd2O3", "water"], 60)) == pytest.approx(-1000)


@pytest.mark.parametrize("response", [None, np.kron(np.eye(2), np.ones(5))], ids=["plain", "binned"])
def test_a_table_is_not_interpolated_across_an_edge(result_of, response):
    exact = adj.Dictionary.from_materials(["water", "I"], KEV, attenuation="density")

    def solution(names):
        table = adj.Dictionary(exact.spectra, names, KEV, unit=exact.unit)
        return result_of(table if response is None else table.binned(response), [[0.0], [0.01]])

    # Iodine's edge, at 33.2 keV, lies between the rows for 30 and 40 keV.
    expected = derived.hounsfield(result_of(exact, [[0.0], [0.01]]), [30, 33, 34, 40])
    torch.testing.assert_close(derived.hounsfield(solution(["water", "I"]), [30, 33, 34, 40]), expected)
    unnamed = solution(["water", "dye"])
    torch.testing.assert_close(derived.hounsfield(unnamed, [30, 40]), expected[[0, 3]])
    with pytest.raises(adj.InputError, match="'dye' has an absorption edge somewhere between 30 and 40 keV"):
        derived.hounsfield(unnamed, 34)


def test_the_effective_atomic_number_is_finite_for_any_maps(result_of):
    dictionary = adj.Dictionary.from_materials(["water", "I"], KEV, attenuation="density")
    maps = torch.randn(2, 1000, generator=torch.Generator().manual_seed(0)) * torch.logspace(-9, 1, 1000)
    assert derived.effective_z(result_of(dictionary, maps)).isfinite().all()
    assert derived.effective_z(result_of(dictionary, [[0.0], [1e-4]])) == 0  # Noise in air.


def test_refusals(result_of):
    result = result_of(adj.Dictionary.from_materials(["water", "dye:I"], KEV), torch.eye(2))
    unknown = result_of(adj.Dictionary([[1.0]], ["water"]), [[1.0]])
    for call, message in [
        (lambda: derived.without(result, "die", 60), "Did you mean 'dye'"),
        (lambda: derived.without(result, "Gd", 60), "nor an element in one"),
        (lambda: derived.hounsfield(result, 70000), "not eV"),
        (lambda: derived.hounsfield(result.maps, 70), "not a Tensor"),
        (lambda: derived.hounsfield(result, -1), "positive"),
        (lambda: derived.effective_z(result, exponent=0), "exponent"),
        (lambda: derived.hounsfield(unknown, 60), "unit is not known"),
        (lambda: derived.electron_density(unknown), "unit is not known"),
        (lambda: derived.hounsfield(replace(result, details={"scale_free": True}), 60), "scale"),
        (lambda: Request(without=["I"]), "hounsfield="),
        (lambda: Request(derived=["effective-z"]), "Did you mean 'effective_z'"),
        (lambda: Request(units="g"), "units must be"),
        (lambda: check_request(Request(hounsfield=[70], without=["die"]), result.dictionary), "'die'"),
        (lambda: check_request(Request(derived=["effective_z"]), unknown.dictionary), "unit is not"),
        (lambda: check_request(Request(units="mg/ml"), result.dictionary, scale_free=True), "scale"),
    ]:
        with pytest.raises(adj.InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("kind", "largest", "bulk"),
    [
        ("linear", [1, 0.01 / 4.93], "volume fraction"),
        ("mass", [0.1, 1e-3], "g/ml"),
        ("density", [1, 0.01], "g/ml"),
    ],
)
def test_each_map_is_shown_in_the_unit_that_suits_it_and_exported_as_stored(result_of, kind, largest, bulk):
    dictionary = adj.Dictionary.from_materials(["water", "I"], KEV, attenuation=kind)
    result = result_of(dictionary, torch.diag(torch.tensor(largest)))
    shown = present(result)
    assert [unit.name for unit in shown.shown] == [bulk, "mg/ml"]
    assert np.multiply([unit.factor for unit in shown.shown], largest) == pytest.approx([1, 10])
    assert present(result, Request(units="native")).shown == shown.exported
    assert [unit.factor for unit in shown.exported] == [1, 1]
    assert plain_amount(0.41 * largest[1], "I", dictionary) == "4.1 mg/ml"
