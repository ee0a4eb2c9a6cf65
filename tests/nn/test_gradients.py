"""The layer's gradients against finite differences, and its modes against each other."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import adjust_torch as adj
from adjust_torch.nn import LearnableDictionary
from adjust_torch.solvers.joint.maps.fit import stride_for
from benchmarks.layer import peak_bytes

PROJECTOR = adj.Projector(adj.ParallelBeam((4, 5), np.linspace(0.1, np.pi, 5, endpoint=False), 6))
MODES = {"unrolled": {}, "checkpoint": {"checkpoint": True}, "implicit": {"mode": "implicit"}}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def tiny():
    return adj.Dictionary(0.2 + torch.rand(4, 5, dtype=torch.float64), list("abcd"))


def scans(dictionary, kind):
    if kind == "random":
        return torch.rand(2, 5, 5, 6, dtype=torch.float64).requires_grad_()
    # Some voxels are beyond the bound on the sum, and some are empty.
    maps = (1.4 * torch.rand(2, 2, 4, 5, dtype=torch.float64) - 0.4).relu()
    clean = torch.einsum("mc,bmvd->bcvd", dictionary.spectra[[0, 2]], PROJECTOR(maps))
    return (clean + (0.02 if kind == "noisy" else 0) * torch.randn_like(clean)).requires_grad_()


class Blur(nn.Module):
    """A prior that is a contraction, so that the iteration has a fixed point."""

    def __init__(self):
        super().__init__()
        self.kernel = nn.Parameter(torch.tensor([[0, 0.02, 0], [0.02, 0.9, 0.02], [0, 0.02, 0]]))

    def forward(self, maps):
        return nn.functional.conv2d(maps, self.kernel.expand(2, 1, 3, 3), padding=1, groups=2)


def slopes(layer, sinograms, **arguments):
    """Along a random direction of the sinograms and each parameter, by autograd and by differences."""
    inputs = [sinograms, *layer.parameters()]
    weights = torch.randn(len(sinograms), 2, 4, 5, dtype=torch.float64)

    def loss():
        return (layer(sinograms, **arguments) * weights).sum()

    pairs = []
    for values, gradient in zip(inputs, torch.autograd.grad(loss(), inputs), strict=True):
        direction, sides = torch.randn_like(values), []
        with torch.no_grad():
            for shift in (1e-7, -2e-7):
                values += shift * direction
                sides.append(loss())
            values += 1e-7 * direction
        pairs.append([(gradient * direction).sum(), (sides[0] - sides[1]) / 2e-7])
    return torch.tensor(pairs).T


def with_long_steps(layer, stride=0.1):
    """On a grid this small they converge far sooner, and the implicit gradient is that of the limit."""
    nn.init.constant_(layer.log_step, np.log(stride / stride_for(PROJECTOR.geometry)))
    return layer


def check_along_two_directions(layer, sinograms, atol):
    """On a failure gradcheck works out the whole Jacobian. The materials are held, as in the gradient."""
    weights = torch.randn(2, 2, 4, 5, dtype=torch.float64)
    entries, directions = layer.identify(sinograms), torch.randn(*sinograms.shape, 2, dtype=torch.float64)
    assert gradcheck(
        lambda amounts: (layer(sinograms.detach() + directions @ amounts, entries) * weights).sum(),
        torch.zeros(2, dtype=torch.float64, requires_grad=True),
        fast_mode=True,
        eps=5e-8,  # As far as its usual step along a unit direction.
        atol=atol,
        rtol=1e-4,
        check_undefined_grad=False,
    )


@pytest.mark.parametrize("kind", ["clean", "noisy", "random"])
def test_gradcheck_unrolled(kind, tiny):
    layer = adj.ADJUSTLayer(PROJECTOR, tiny, 2, 5)
    check_along_two_directions(layer, scans(tiny, kind), atol=1e-7)


@pytest.mark.parametrize("kind", ["noisy", "random"])
def test_gradcheck_implicit(kind, tiny):
    layer = with_long_steps(adj.ADJUSTLayer(PROJECTOR, tiny, 2, 120, mode="implicit"))
    check_along_two_directions(layer, scans(tiny, kind), atol=1e-6)


def test_gradcheck_of_the_whole_jacobian(tiny):
    few_channels = adj.Dictionary(tiny.spectra[:, :3], tiny.names)
    layer = adj.ADJUSTLayer(PROJECTOR, few_channels, iterations=2, materials=["a", "c"])
    assert gradcheck(layer, scans(few_channels, "noisy")[:1].detach().requires_grad_())


@pytest.mark.parametrize(("mode", "iterations"), [("unrolled", 5), ("checkpoint", 5), ("implicit", 200)])
def test_gradients_of_step_weight_dictionary_and_prior(mode, iterations, tiny):
    layer = adj.ADJUSTLayer(PROJECTOR, LearnableDictionary(tiny), 2, iterations, prior=Blur(), **MODES[mode])
    found, expected = slopes(
        with_long_steps(layer.double(), 0.05), scans(tiny, "noisy"), entries=torch.tensor([[0, 2], [1, 2]])
    )
    assert len(found) == 5 and expected.abs().min() > 1e-5
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_second_derivatives_of_the_unrolled_layer(checkpoint, tiny):
    layer = adj.ADJUSTLayer(PROJECTOR, tiny, iterations=2, materials=["a", "c"], checkpoint=checkpoint)
    assert gradgradcheck(layer, scans(tiny, "noisy"), fast_mode=True)


@pytest.mark.parametrize("wrap", [torch.Tensor.requires_grad_, nn.Parameter])
def test_gradient_reaches_the_spectra_of_a_plain_dictionary(wrap, tiny):
    sinograms = scans(tiny, "noisy").detach()

    def maps(spectra):
        dictionary = adj.Dictionary(spectra, tiny.names)
        return adj.ADJUSTLayer(PROJECTOR, dictionary, iterations=3, materials=["a", "c"])(sinograms)

    assert gradcheck(maps, wrap(tiny.spectra.clone()), fast_mode=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"tv_weight": 0, "sum_bound": None, "prior": Blur().double()}],
    ids=["default", "prior alone"],
)
def test_modes_agree_at_convergence(options, tiny):
    sinograms, results = scans(tiny, "noisy"), []
    for mode in ("unrolled", "implicit"):
        layer = adj.ADJUSTLayer(PROJECTOR, tiny, None, 100, materials=["a", "c"], mode=mode, **options)
        maps = with_long_steps(layer)(sinograms)
        results.append((maps, *torch.autograd.grad(maps.square().sum(), sinograms)))
    # The modes differ by what has not converged.
    torch.testing.assert_close(*results, atol=2e-5, rtol=0)


def test_memory_of_the_modes(projector, dictionary, batch):
    def growth(mode):
        sinograms = batch.sinograms[:1].clone().requires_grad_()
        layers = [adj.ADJUSTLayer(projector, dictionary, iterations=n, **MODES[mode]) for n in (4, 24)]
        layers[0](sinograms).sum().backward()  # Imports and compiled kernels are not the layer's memory.
        few, many = (peak_bytes(layer, sinograms) for layer in layers)
        return many - few

    unrolled = growth("unrolled")
    assert growth("implicit") < 0.03 * unrolled < growth("checkpoint") < 0.7 * unrolled
