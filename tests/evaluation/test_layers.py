import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.derived.presentation import Request, check_request, present
from adjust_torch.evaluation.layers import layers_of, overlay
from adjust_torch.phantoms import make_phantom


@pytest.fixture
def tumour(result_with):
    """Water, a bone, and gold at these mg/ml in one voxel."""

    def build(gold, bone=1.8):
        dictionary = adj.Dictionary.from_materials(["water", "bone", "Au"], [40, 60], attenuation="density")
        maps = torch.zeros(3, 6, 6)
        maps[0], maps[1, 0, 0], maps[2, 3, 3] = 1, bone, gold / 1000
        return result_with(dictionary, maps)

    return build


@pytest.mark.parametrize(
    ("name", "coloured"),
    [
        ("mouse", ["I", "Au"]),
        ("rods", ["I", "Gd"]),
        ("rock", ["pyrite", "barite", "galena"]),
        ("disks", ["As", "Se", "Br", "Kr", "Rb", "Sr", "Y", "Zr"]),
    ],
)
def test_agents_are_coloured_or_else_all_but_a_matrix(result_with, name, coloured):
    phantom = make_phantom(name)
    dictionary = adj.Dictionary.from_materials(phantom.substances, [40, 60], attenuation="linear")
    result = result_with(dictionary, phantom.rasterise((64, 64)))
    painted = {layer.name: layer.colour for layer in layers_of(result, present(result)) if layer.colour}
    assert list(painted) == coloured and len(set(painted.values())) == len(coloured)


@pytest.mark.parametrize(("gold", "share"), [(0, 0), (3, 0.25), (5, 0.5), (20, 1)])
def test_a_fixed_window_gives_an_amount_the_same_colour_in_every_scan(tumour, gold, share):
    result = tumour(gold)
    request = Request(hounsfield=[70], windows={"Au": [1, 9], "grey": [-500, 500]}, colours={"Au": "#ff0000"})
    picture = overlay(layers_of(result, present(result, request)), result.maps.numpy())
    np.testing.assert_allclose(picture[3, 3], share * np.array([1, 0, 0]) + (1 - share) * 0.5, atol=2e-3)
    np.testing.assert_allclose([picture[5, 5], picture[0, 0]], [[0.5] * 3, [1] * 3], atol=2e-3)


@pytest.mark.parametrize(("bone", "unit", "white"), [(0.3, "mg/ml", 900), (1.8, "g/ml", 0.9)])
def test_a_window_is_in_mg_per_ml_whichever_unit_is_shown(tumour, bone, unit, white):
    result = tumour(5, bone)
    layer = layers_of(result, present(result, Request(windows={"bone": 900})))[2]
    assert (layer.unit, layer.white) == (unit, pytest.approx(white))


def test_one_hot_voxel_does_not_set_the_window(tumour):
    result = tumour(12)
    result.maps[2, :, :] = result.maps[2].clamp_min(0.004)
    assert layers_of(result, present(result))[3].white == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"windows": {"Au": [8, 1]}}, "windows.Au must be a top"),
        ({"windows": {"Au": "high"}}, "windows.Au must be a top"),
        ({"windows": {"Au": float("nan")}}, "windows.Au must be a top"),
        ({"windows": {"gray": 1}}, "Did you mean 'grey'"),
        ({"colours": {"Au": "goldish"}}, "colours.Au must be a colour"),
        ({"colours": {"Gd": "green"}}, "takes an entry of the dictionary"),
    ],
)
def test_bad_windows_and_colours_are_refused_before_the_solve(tumour, options, message):
    with pytest.raises(adj.InputError, match=message):
        check_request(Request(**options), tumour(1).dictionary)


def test_the_keys_take_names():
    assert compose_config("windows={I:15,Au:[1,8]}")["windows"] == {"I": 15, "Au": [1, 8]}
    with pytest.raises(adj.InputError, match="windows must be like"):
        compose_config("windows=15")
