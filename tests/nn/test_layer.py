"""What the layer computes."""

import numpy as np
import pytest
import torch
from torch import nn

import adjust_torch as adj
from adjust_torch.nn import RandomObjects
from adjust_torch.nn.estimates import noise_variance
from adjust_torch.phantoms import make_phantom
from adjust_torch.simulation import simulate


def psnr(maps, truth):
    return -10 * float((maps.detach() - truth).square().mean().log10())


def test_untrained_layer_names_and_maps_like_the_solver(projector, dictionary, batch):
    layer = adj.ADJUSTLayer(projector, dictionary, n_materials=3, iterations=20)
    found = layer(batch.sinograms, return_all=True)
    assert torch.equal(found.entries, batch.entries)
    assert psnr(found.maps, batch.maps) > 32
    assert found.maps.min() >= 0 and found.maps.sum(1).max() <= 1 + 1e-5
    torch.testing.assert_close(found.spectra, dictionary.spectra[batch.entries])
    torch.testing.assert_close(found.coefficients @ dictionary.spectra, found.spectra)
    solved = adj.reconstruct(batch.sinograms[0], projector, dictionary, 3)
    assert layer.names(found.entries)[0] == solved.materials
    assert psnr(found.maps[0], batch.maps[0]) > psnr(solved.maps, batch.maps[0]) - 0.5


def test_given_materials_keep_their_order(projector, dictionary, batch):
    names = [dictionary.names[entry] for entry in batch.entries[0]][::-1]
    layer = adj.ADJUSTLayer(projector, dictionary, materials=names)
    assert layer.names(layer.identify(batch.sinograms)) == [names] * 3
    assert psnr(layer(batch.sinograms[:1].numpy())[0].flip(0), batch.maps[0]) > 30


def test_surplus_maps_and_blank_scans_are_empty(projector, dictionary, batch):
    sinograms = torch.stack([batch.sinograms[0], torch.zeros_like(batch.sinograms[0])]).requires_grad_()
    layer = adj.ADJUSTLayer(projector, dictionary, 5)
    found = layer(sinograms, return_all=True)
    assert [names.count("(empty)") for names in layer.names(found.entries)] == [2, 5]
    assert psnr(found.maps[0, :3], batch.maps[0]) > 30
    assert not found.maps[0, 3:].any() and not found.maps[1].any()
    gradients = torch.autograd.grad(found.maps.square().sum(), [sinograms, *layer.parameters()])
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_a_dilute_agent_is_not_smoothed_away(projector):
    dictionary = adj.Dictionary.from_materials(["water", "I"], np.linspace(25, 60, 8))
    truth = RandomObjects(projector.geometry, dictionary, 2)[0].maps * torch.tensor([1, 1e-3]).view(2, 1, 1)
    sinograms = torch.einsum("mc,mvd->cvd", dictionary.spectra, projector(truth))
    maps = adj.ADJUSTLayer(projector, dictionary)(sinograms[None])[0]
    assert psnr(1e3 * maps[1], 1e3 * truth[1]) > 40


@pytest.mark.parametrize(
    "geometry",
    [
        adj.FanBeam((16, 18), np.linspace(0, 6.1, 30), 40, source_origin=40, origin_detector=20),
        adj.ParallelBeam((8, 14, 16), np.linspace(0, 3, 16), (8, 18)),
        adj.ConeBeam((8, 14, 16), np.linspace(0, 6, 20), (14, 28), source_origin=50, origin_detector=20),
    ],
    ids=["fan", "parallel 3D", "cone"],
)
@torch.no_grad()
def test_other_geometries(geometry, dictionary):
    item = RandomObjects(geometry, dictionary, 2)[0]
    projector, entries = adj.Projector(geometry), item.entries[None]
    # The object is drawn finer than this coarse grid, whose edges limit the result.
    maps = adj.ADJUSTLayer(projector, dictionary, 2)(item.sinograms[None], entries)[0]
    assert (maps - item.maps).norm() < 0.1 * item.maps.norm()
    # On the grid's own projections and with no prior, only convergence does.
    exact = torch.tensordot(dictionary.spectra[item.entries].T, projector(item.maps), 1)
    maps = adj.ADJUSTLayer(projector, dictionary, 2, 60, tv_weight=0)(exact[None], entries)[0]
    assert (maps - item.maps).norm() < 0.01 * item.maps.norm()


# With no more channels than materials, the object's edges cannot be told from noise. Counted in full, they
# would raise the quietest channel's estimate 2.9 times with 2 channels and 2.5 times with 16.
@pytest.mark.parametrize(("channels", "most"), [(2, 1.8), (16, 1.25)])
def test_noise_estimate(channels, most):
    geometry = adj.ParallelBeam((96, 96), np.linspace(0, np.pi, 40, endpoint=False), 96)
    phantom = make_phantom("random", materials=["As", "Rb"], n_materials=2)
    dictionary = adj.Dictionary.from_materials(phantom.substances, np.linspace(12.5, 20, channels))
    clean = simulate(phantom, geometry, dictionary).sinograms
    deviation = clean.std() * torch.linspace(0.03, 0.06, channels)
    noise = deviation.view(-1, 1, 1) * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    ratio = noise_variance((clean + noise)[None])[0].sqrt() / deviation
    assert ratio.min() > 0.95 and ratio.max() < most
    # A softened mean of 3,760 overlapping second differences has a standard error near 2% in the deviation.
    assert (noise_variance(noise[None])[0].sqrt() / deviation - 1).abs().max() < 0.05


def test_stated_noise_sets_the_smoothing(projector, dictionary, batch):
    def roughness(noise):
        layer = adj.ADJUSTLayer(projector, dictionary, 3, noise=noise)
        return layer(batch.sinograms, batch.entries).diff().abs().sum()

    assert roughness(torch.full((16,), 300.0)) < 0.9 * roughness(1.0)


@pytest.mark.parametrize("mode", ["unrolled", "implicit"])
def test_batch_items_do_not_affect_each_other(mode, projector, dictionary, batch):
    layer = adj.ADJUSTLayer(projector, dictionary, 3, 6, mode=mode).double()
    usual, odd = batch.sinograms[:2].double(), batch.sinograms[:2].double()
    odd[1] = 1e-2 * odd[1] + torch.randn(odd[1].shape, generator=torch.Generator())
    first, second = (layer(sinograms.requires_grad_())[0] for sinograms in (usual, odd))
    torch.testing.assert_close(second, layer(usual[:1])[0])
    (first.square().sum() + second.square().sum()).backward()
    # Batches of one size round alike, so both take the same side at a kink of the constraints.
    torch.testing.assert_close(odd.grad[0], usual.grad[0], atol=1e-12, rtol=0)
    assert odd.grad[0].any() and not odd.grad[1].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_materials": 8}, "n_materials"),
        ({"n_materials": 2, "materials": ["As"]}, "Leave one out"),
        ({"materials": ["as"]}, "Did you mean 'As'"),
        ({"iterations": 0}, "iterations"),
        ({"mode": "deq"}, "'unrolled' or 'implicit'"),
        ({"mode": "implicit", "checkpoint": True}, "checkpoint"),
        ({"backward_iterations": 5}, "mode='implicit'"),
        ({"prior": nn.ReLU}, "Module"),
        ({"tv_weight": -1}, "tv_weight"),
        ({"sum_bound": 0}, "sum_bound"),
        ({"noise": [1.0, 2.0]}, "one per channel"),
    ],
)
def test_bad_arguments(options, message, projector, dictionary):
    with pytest.raises(adj.InputError, match=message):
        adj.ADJUSTLayer(projector, dictionary, **options)


def test_a_function_as_the_prior(projector, dictionary, batch):
    def maps(prior):
        return adj.ADJUSTLayer(projector, dictionary, 3, 3, prior=prior)(batch.sinograms, batch.entries)

    factor = torch.tensor(0.5, requires_grad=True)
    found = maps(lambda values: values.mul_(factor).clamp_(max=0.25))
    torch.testing.assert_close(
        found, maps(nn.Sequential(nn.Hardtanh(-1e9, 0.5), nn.AvgPool2d(1, divisor_override=2)))
    )
    assert torch.autograd.grad(found.sum(), factor)[0] > 0
    with pytest.raises(adj.InputError, match="NaN or infinity, which the prior"):
        maps(lambda values: values.sqrt())


def test_bad_calls(projector, dictionary, batch):
    layer = adj.ADJUSTLayer(projector, dictionary, 3, prior=nn.AvgPool2d(2))
    for arguments, message in [
        ((batch.sinograms[0],), r"sinograms\[None\]"),
        ((batch.sinograms / 0,), "NaN"),
        ((batch.sinograms, batch.entries[0]), "integer tensor"),
        ((batch.sinograms, batch.entries + 7), "rows 0 to 6"),
        ((batch.sinograms, batch.entries), "shaped like its input"),
    ]:
        with pytest.raises(adj.InputError, match=message):
            layer(*arguments)


@torch.no_grad()
def test_masked_values_do_not_count(projector, dictionary, batch):
    layer = adj.ADJUSTLayer(projector, dictionary, 3)
    mask = torch.arange(30) == 11
    damaged = batch.sinograms.masked_fill(mask, 50)
    assert (
        psnr(layer(damaged, batch.entries, mask=mask), batch.maps)
        > 30
        > psnr(layer(damaged, batch.entries), batch.maps)
    )
