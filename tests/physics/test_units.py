import numpy as np
import pytest
import torch
import xraylib

from adjust_torch import Dictionary, InputError
from adjust_torch.physics.measured import region_spectrum, with_measured_entry
from adjust_torch.physics.units import concentrations, monoenergetic_images, volume_fractions

ENERGIES = [25.0, 30, 35, 50, 80]


def attenuation(compound, grams_per_ml, energies=ENERGIES):
    """1/mm."""
    return np.array([xraylib.CS_Total_CP(compound, energy) for energy in energies]) * grams_per_ml / 10


@pytest.mark.parametrize("kind", ["mass", "linear"])
def test_either_dictionary_gives_the_same_physical_maps(kind):
    dictionary = Dictionary.from_materials(["I", "water", "Fe"], ENERGIES, attenuation=kind)
    coefficients = np.array([[0, 1.0, 0], [0.5, 0, 0]])
    # One voxel of water, and one of water with 20 mg/ml of iodine.
    voxels = np.stack([attenuation("H2O", 1), attenuation("H2O", 1) + attenuation("I", 0.02)], axis=1)
    maps = np.linalg.lstsq((coefficients @ dictionary.spectra.numpy()).T, voxels)[0]
    result = (maps, coefficients, dictionary)

    np.testing.assert_allclose(concentrations(*result), [[1000, 1000], [0, 20]], rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(volume_fractions(*result), [[1, 1], [0, 0.02 / 4.93]], rtol=1e-3, atol=1e-5)
    water, iodine = attenuation("H2O", 1, [70])[0], attenuation("I", 0.02, [70])[0]
    np.testing.assert_allclose(monoenergetic_images(*result, 70), [[water, water + iodine]], rtol=1e-3)
    in_hounsfield = monoenergetic_images(*result, [70], hounsfield=True)
    np.testing.assert_allclose(in_hounsfield, [[0, 1000 * iodine / water]], atol=1)


def test_a_density_is_needed_only_where_it_matters():
    dictionary, maps = Dictionary.from_materials(["water", "FeAl3"], ENERGIES), torch.full((1, 2, 2), 0.1)
    np.testing.assert_allclose(volume_fractions(maps, [[1, 0]], dictionary), 1)
    np.testing.assert_allclose(concentrations(maps, [[0, 1]], dictionary), 1000)
    with pytest.raises(InputError, match="density of 'FeAl3'"):
        volume_fractions(maps, [[0, 1]], dictionary)
    with pytest.raises(InputError, match="unit is not known"):
        concentrations(maps, [[1]], Dictionary([[1.0]], ["a"]))
    with pytest.raises(InputError, match="coefficients have shape"):
        concentrations(maps, [[1]], dictionary)


@pytest.mark.parametrize("kind", ["mass", "linear"])
def test_a_measured_entry_takes_the_dictionarys_unit(kind):
    region = np.eye(4, dtype=bool)
    images = np.where(region, attenuation("SiO2", 2.65)[:, None, None], 7.0)
    tabulated = Dictionary.from_materials("quartz", ENERGIES, attenuation=kind)
    both = with_measured_entry(tabulated, "rock", images, region, density=2.65)
    torch.testing.assert_close(both.spectra[1], both.spectra[0])
    assert both.densities == [2.65, 2.65]


def test_bad_regions():
    images, everywhere = torch.ones(5, 4, 4), torch.ones(4, 4)
    for arguments, message in [
        ((images, torch.ones(4, 3)), "mask on the images' grid"),
        ((images, 0 * everywhere), "empty"),
        ((-images, everywhere), "inside the material"),
    ]:
        with pytest.raises(InputError, match=message):
            region_spectrum(*arguments)
    with pytest.raises(InputError, match="needs its density"):
        with_measured_entry(Dictionary.from_materials("Fe", ENERGIES), "rock", images, everywhere)
