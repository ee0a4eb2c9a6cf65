"""The forward models, the learnable dictionary and the data set, each by itself."""

import pytest
import torch

import adjust_torch as adj
from adjust_torch.nn import ForwardModel, LearnableDictionary, RandomObjects


@pytest.mark.parametrize("per_scan", [False, True])
@pytest.mark.parametrize("polychromatic", [False, True])
def test_forward_models(polychromatic, per_scan):
    torch.manual_seed(0)
    projector = adj.Projector(adj.ParallelBeam((3, 4), [0.2, 1.3], 5))
    maps = torch.rand(3, 2, 3, 4, dtype=torch.float64, requires_grad=True)
    spectra = torch.rand((3, 2, 6) if per_scan else (2, 6), dtype=torch.float64, requires_grad=True)
    response = torch.rand(4, 6, dtype=torch.float64).softmax(1) if polychromatic else None
    expected = torch.einsum("bme,bmvd->bevd", spectra.expand(3, 2, 6), projector(maps))
    if polychromatic:
        expected = -torch.einsum("ce,bevd->bcvd", response, (-expected).exp()).log()
    model = ForwardModel(projector, response)
    torch.testing.assert_close(model(maps, spectra), expected)
    assert torch.autograd.gradcheck(model, (maps, spectra), fast_mode=True)
    with pytest.raises(adj.InputError, match="batch, materials"):
        model(maps[0], spectra)


@pytest.mark.parametrize(("learn", "shape"), [("entries", (7, 16)), ("gain", (16,))])
def test_learnable_dictionary(learn, shape, dictionary):
    module = LearnableDictionary(dictionary, learn)
    assert [parameter.shape for parameter in module.parameters()] == [shape]
    assert torch.equal(module(), dictionary.spectra)
    torch.nn.init.constant_(module.log_factor, -1.0)
    learned = module.to_dictionary()
    torch.testing.assert_close(learned.spectra * torch.e, dictionary.spectra)
    assert (learned.names, learned.unit) == (dictionary.names, dictionary.unit)
    assert torch.equal(learned.energies, dictionary.energies)


def test_objects_depend_on_seed_and_index_alone(projector, dictionary):
    def objects(length, seed):
        return RandomObjects(projector.geometry, dictionary, 2, length, seed=seed, gaussian_percent=5)

    first = list(objects(3, seed=0))
    torch.testing.assert_close(objects(9, seed=0)[2], first[-1], atol=0, rtol=0)
    assert len({item.maps.numpy().tobytes() for item in [*first, *objects(3, seed=1)]}) == 6


def test_objects_explain_their_scans_with_a_measured_dictionary(projector):
    spectra = torch.rand(4, 6, generator=torch.Generator().manual_seed(0))
    measured = adj.Dictionary(spectra, ["my glue", "b", "c", "d"])
    for item in RandomObjects(projector.geometry, measured, 2, 4, materials=["d", "my glue", "c"]):
        assert item.entries.tolist() in ([0, 2], [0, 3], [2, 3])
        predicted = ForwardModel(projector)(item.maps[None], spectra[item.entries])[0]
        assert (predicted - item.sinograms).norm() < 0.08 * item.sinograms.norm()
