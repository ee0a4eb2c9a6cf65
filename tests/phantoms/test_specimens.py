import numpy as np
import pytest
import torch
import xraylib
from scipy import ndimage

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load
from adjust_torch.phantoms import make_phantom
from adjust_torch.phantoms.fields import Texture
from adjust_torch.pipeline.simulated import as_in_phantom
from adjust_torch.simulation import simulate


def mg_per_ml(phantom, shape):
    maps = phantom.rasterise(shape)
    return {
        one.name: 1000 * one.density * values for one, values in zip(phantom.substances, maps, strict=True)
    }


def test_a_texture_spreads_evenly_over_its_range():
    x = np.linspace(-1, 1, 200)
    values = Texture(0, 3, 0.1, 2, 6)(x, x[:, None], np.zeros((1, 1, 1)))
    np.testing.assert_allclose(np.quantile(values, [0.1, 0.5, 0.9]), [2.4, 4, 5.6], atol=0.1)


def test_a_mouses_parts_hold_what_was_asked_for():
    phantom = make_phantom("mouse", seed=3, agent="Gd", mg_per_ml=4, iodine_mg_per_ml=20)
    maps, parts = mg_per_ml(phantom, (128, 128)), phantom.masks((128, 128))
    assert set(parts) == {"muscle", "fat", "lung", "liver", "heart", "tumour", "spine"}
    np.testing.assert_allclose(maps["I"][parts["heart"]], 20, rtol=1e-5)
    assert maps["I"][parts["liver"]].mean() == pytest.approx(4, rel=0.2)
    assert 970 < maps["water"][parts["muscle"]].mean() < 1040 and maps["water"][parts["lung"]].mean() < 450
    assert (
        maps["fat"][parts["fat"]].mean() > 650
        and 0.2 < (maps["bone"][parts["spine"]] > 0).float().mean() < 0.8
    )
    uptake = maps["Gd"][parts["tumour"]]
    assert 2.5 < uptake.mean() < 4.5 and uptake.std() > 1 and not maps["Gd"][parts["muscle"]].any()
    blood = maps["I"].numpy() > 19
    assert (blood & ~ndimage.binary_opening(blood)).sum() > 50, "vessels under three pixels wide"


def test_seeds_give_other_mice_and_an_agent_may_be_left_out():
    assert make_phantom("mouse", seed=1) == make_phantom("mouse", seed=1)
    first, second = (make_phantom("mouse", seed=seed).rasterise((48, 48))[2] > 0 for seed in (1, 2))
    assert (first & second).sum() < 0.5 * first.sum()
    assert make_phantom("mouse", mg_per_ml=0).materials == ["water", "fat", "bone", "I"]
    assert make_phantom("mouse", agent="I").materials == ["water", "fat", "bone", "I"]


def test_a_thin_volume_holds_the_middle_slices_of_a_mouse():
    phantom = make_phantom("mouse", dimensions=3)
    whole = phantom.rasterise((32, 32, 32))
    torch.testing.assert_close(phantom.rasterise((4, 32, 32)), whole[:, 14:18])
    tumour = whole[4].flatten(1).any(1)
    assert tumour[16] and 5 <= tumour.sum() <= 12


@pytest.mark.parametrize("shape", [(256, 256), (48, 48, 48)])
def test_a_rock_has_its_shares_in_many_grains(shape):
    options = {"minerals": ["ZnS@4.1", "galena"], "shares": [0.04, 0.01], "porosity": 0.2, "grains": 400}
    maps = make_phantom("rock", dimensions=len(shape), **options).rasterise(shape)
    shares = maps.flatten(1).mean(1) / (np.pi * 0.86**2 / 4)
    np.testing.assert_allclose(shares, [0.95 * 0.8 * 0.98, 0.04, 0.01], rtol=0.12)
    assert ndimage.label(maps[1:].sum(0))[1] > 250


def test_a_gel_has_gradients_and_no_edges():
    phantom = make_phantom("gel", agents=["Ba"], mg_per_ml=8)
    barium, parts = mg_per_ml(phantom, (96, 96))["Ba"], phantom.masks((96, 96))
    assert barium.max() == pytest.approx(8, rel=0.01) and barium.diff()[parts["gel"][:, 1:]].abs().max() < 0.7
    assert barium[parts["Ba source"]].mean() > 7 > 6 > barium[parts["Ba flank"]].mean() > 1


@pytest.mark.parametrize(("attenuation", "blood"), [("density", 0.012), ("linear", 0.012 / 4.93)])
def test_a_specimen_scans_the_same_in_either_unit(attenuation, blood):
    phantom, geometry = make_phantom("mouse"), adj.ParallelBeam((32, 32), [0.0], 32)
    dictionary = adj.Dictionary.from_materials(phantom.materials, [40], attenuation=attenuation)
    scan = simulate(phantom, geometry, dictionary)
    compounds = ["H2O", "Adipose Tissue (ICRP)", "Bone, Cortical (ICRP)", "I", "Au"]
    grams = [float(one.sum()) / 4000 for one in mg_per_ml(phantom, (64, 64)).values()]
    expected = np.dot(grams, [xraylib.CS_Total_CP(one, 40.0) / 10 for one in compounds])
    assert scan.sinograms.sum() == pytest.approx(expected, rel=2e-3)
    assert scan.truth[3].max() == pytest.approx(blood, rel=1e-3)


@pytest.mark.parametrize(
    ("words", "part"),
    [
        ("+experiment=mouse data.slabs=[] dictionary.attenuation=linear", "tumour"),
        ("+experiment=rock data.slabs=[]", "core"),
        ("phantom=gel dictionary.attenuation=density", "gel"),
    ],
)
def test_a_run_gets_the_parts_and_scores_a_perfect_result_as_perfect(words, part):
    inputs = load(compose_config(*words.split(), "size=40", "views=2"))
    phantom, dictionary = inputs.phantom, inputs.dictionary
    fractions = phantom.area_fractions((40, 40))
    torch.testing.assert_close(inputs.truth, fractions)
    assert inputs.regions[part].any()
    maps = simulate(phantom, inputs.projector.geometry, dictionary).truth
    perfect = adj.Result(maps, None, None, phantom.materials, {}, "converged", dictionary)
    torch.testing.assert_close(as_in_phantom(perfect, phantom), fractions)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mouse", {"mg_per_ml": "much"}, "mg_per_ml must be a number from 0 to 100"),
        ("mouse", {"agent": "unobtainium"}, "Unknown material"),
        ("mouse", {"dimensions": 4}, "dimensions"),
        ("rock", {"minerals": ["ZnS"], "shares": [0.1]}, "needs its density"),
        ("rock", {"minerals": ["pyrite"]}, "one for each mineral"),
        ("rock", {"shares": [0.1, 0.1, float("nan")]}, "shares must be a number"),
        ("gel", {"agents": ["I", "I"]}, "must differ"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(adj.InputError, match=message):
        make_phantom(name, **options)
