"""The layer behaves like any module."""

import copy
import pickle

import pytest
import torch
import torch.distributed as dist
from torch import nn

import adjust_torch as adj
from adjust_torch.nn import LearnableDictionary

BOTH_MODES = pytest.mark.parametrize("mode", ["unrolled", "implicit"])


@pytest.fixture
def make(projector, dictionary):
    def make(seed=0, iterations=2, **options):
        torch.manual_seed(seed)
        prior = nn.Conv2d(3, 3, 3, padding=1)
        with torch.no_grad():
            nn.init.dirac_(prior.weight).add_(0.01 * torch.randn_like(prior.weight))
            prior.bias.mul_(0.01)
        layer = adj.ADJUSTLayer(
            projector, LearnableDictionary(dictionary), 3, iterations, prior=prior, **options
        )
        nn.init.normal_(layer.log_step, std=0.1)
        return layer

    return make


def maps_and_gradients(module, *arguments):
    module.zero_grad()
    maps = module(*arguments)
    maps.square().mean().backward()
    return maps, [parameter.grad for parameter in module.parameters()]


def test_copies_and_state_dicts(make, batch):
    layer, other, arguments = make(), make(seed=1), (batch.sinograms, batch.entries)
    expected = layer(*arguments)
    assert not torch.equal(other(*arguments), expected)
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(*arguments), expected)


def test_loading_leaves_the_callers_dictionary_alone(projector, dictionary):
    before = dictionary.spectra.clone()
    state = adj.ADJUSTLayer(projector, dictionary.scaled(2.0)).state_dict()
    adj.ADJUSTLayer(projector, dictionary).load_state_dict(state)
    assert torch.equal(dictionary.spectra, before)


def test_precision_and_device(make, batch):
    layer = make(noise=5.0)
    single = layer(batch.sinograms, batch.entries)
    double = layer.double()(batch.sinograms.double(), batch.entries)
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    torch.testing.assert_close(double.float(), single, atol=2e-5, rtol=0)
    held = [value for module in layer.to("meta").modules() for value in vars(module).values()]
    assert all(tensor.is_meta for tensor in [*layer.parameters(), *layer.buffers()])
    assert not any(isinstance(value, torch.Tensor) for value in held)


@BOTH_MODES
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_without_gradients(context, mode, make, batch):
    layer = make(mode=mode)
    with context():
        maps = layer(batch.sinograms[:1])
    assert not maps.requires_grad and torch.equal(maps, layer(batch.sinograms[:1]))


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}, {"mode": "implicit"}], ids=str)
def test_autocast_lowers_only_the_prior(options, make, batch):
    layer, seen = make(**options), set()
    expected = layer(batch.sinograms, batch.entries)
    layer.prior.register_forward_hook(lambda module, inputs, output: seen.add(output.dtype))
    with torch.autocast("cpu", torch.bfloat16):
        maps = layer(batch.sinograms, batch.entries)
    maps.square().mean().backward()
    assert seen == {torch.bfloat16} and maps.dtype == torch.float32
    # bfloat16 rounds a value near 1 by up to 2^-8, and the prior's output is rounded once in each step.
    torch.testing.assert_close(maps, expected, atol=layer.iterations * 2**-8, rtol=0)
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in layer.parameters())


@BOTH_MODES
def test_compile(mode, make, batch):
    if mode == "unrolled" and torch.__version__ < "2.13":
        pytest.skip("older PyTorch cannot compile the projector into one graph")
    layer = make(mode=mode)
    compiled = torch.compile(copy.deepcopy(layer), backend="aot_eager", fullgraph=mode == "unrolled")
    found, expected = (maps_and_gradients(module, batch.sinograms[:2]) for module in (compiled, layer))
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-3)


def train_on_one_scan(rank, store, layers, batch, expected):
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    for layer, gradients in zip(layers, expected, strict=True):
        parallel = nn.parallel.DistributedDataParallel(copy.deepcopy(layer))
        for _ in range(2):  # A parameter that got no gradient is only noticed in the next pass.
            found = maps_and_gradients(parallel, batch.sinograms[[rank]], batch.entries[[rank]])[1]
        torch.testing.assert_close(found, gradients, atol=1e-6, rtol=1e-3)
    dist.destroy_process_group()


def test_two_processes_get_the_gradient_of_the_whole_batch(make, batch, tmp_path, monkeypatch, pytestconfig):
    monkeypatch.syspath_prepend(pytestconfig.rootpath)  # The new processes import this module by name.
    layers = [make(), make(checkpoint=True), make(mode="implicit")]
    expected = [maps_and_gradients(layer, batch.sinograms[:2], batch.entries[:2])[1] for layer in layers]
    torch.multiprocessing.spawn(
        train_on_one_scan, ((tmp_path / "store").as_uri(), layers, batch, expected), 2
    )
