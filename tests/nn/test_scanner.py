"""The layer on counting scans: with a response or a scanner, photons and a mask."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import adjust_torch as adj
from adjust_torch.nn import LearnableDictionary, LearnableScanner
from adjust_torch.physics.model import SpectralModel
from benchmarks.layer import peak_bytes

EDGES, NAMES = [20, 33, 42, 50, 65, 100], ["H2O", "I", "Gd"]
# Row of the agent, mg/ml, and place in units of the grid's half width.
RODS = [(1, 4, (0.45, 0)), (1, 10, (-0.45, 0)), (2, 4, (0, 0.45)), (2, 10, (0, -0.45))]


def disc(centre, radius, side):
    rows, cols = (np.indices((side, side)) + 0.5) * 2 / side - 1
    return torch.from_numpy(np.hypot(cols - centre[0], rows - centre[1]) < radius)


def projector_of(side, views, millimetres):
    angles, pixel = np.arange(views) * np.pi / views + 0.1, millimetres / side
    return adj.Projector(
        adj.ParallelBeam((side, side), angles, side, pixel_size=pixel, detector_spacing=pixel)
    )


def counted(dictionary, projector, maps, photons, seed=0):
    """(1, C, views, detectors) log attenuation of maps on any finer grid, and the flat field."""
    lines = adj.Projector(projector.geometry.refined(len(maps[0]) // projector.geometry.shape[0]))(maps)
    attenuation = SpectralModel.of(dictionary, torch.eye(len(maps)).to(maps))(lines)
    flat = photons * dictionary.scanner.open_beam().view(dictionary.channels, -1).to(maps)
    flat = flat.expand(-1, lines.shape[-1])
    counts = torch.poisson(flat[:, None] * (-attenuation).exp(), torch.Generator().manual_seed(seed))
    return (flat[:, None] / counts).log()[None], flat


def rod_errors(maps):
    """In mg/ml, of both agents in each rod."""
    found = torch.stack([1000 * maps[1:, disc(place, 0.14, len(maps[0]))].mean(1) for *_, place in RODS])
    return found - torch.tensor([[amount * (row == 1), amount * (row == 2)] for row, amount, _ in RODS])


@pytest.fixture(scope="module")
def scanner():
    return adj.Scanner.from_datasheet(EDGES, 100, {"Al": 2.0})


@pytest.fixture(scope="module")
def rods():
    maps = torch.zeros(3, 64, 64)
    maps[0] = disc((0, 0), 0.9, 64)
    for row, amount, place in RODS:
        maps[row] += amount / 1000 * disc(place, 0.22, 64)
    return projector_of(32, 40, 80), maps


@pytest.fixture(scope="module")
def tiny(scanner):
    projector, generator = projector_of(4, 5, 20), torch.Generator().manual_seed(0)
    maps = (torch.rand(2, 4, 4, generator=generator).double() + 0.3) * torch.tensor([1, 0.02]).view(2, 1, 1)
    return projector, *counted(scanner.dictionary(NAMES[:2]), projector, maps, 1e5)


@torch.no_grad()
def test_rods_are_within_1_mg_per_ml_through_a_bowtie_with_pile_up_and_a_gap(scanner, rods):
    projector, maps = rods
    flawed = scanner.with_parameters(pile_up=[0.05, 0.025]).with_pixels(
        filter=4 * np.linspace(-1, 1, 32) ** 2
    )
    dictionary = flawed.dictionary(NAMES)
    sinograms, flat = counted(dictionary, projector, maps, 3e6)
    sinograms[..., 9:11], sinograms[:, 2, 7] = torch.nan, torch.nan
    layer = adj.ADJUSTLayer(projector, dictionary, iterations=80)
    found = layer(sinograms, photons=flat, mask=sinograms.isnan())[0]
    assert rod_errors(found).abs().max() < 1
    assert float(found[0, disc((0, 0), 0.15, 32)].mean()) == pytest.approx(1, abs=0.02)
    linear = adj.ADJUSTLayer(projector, dictionary, iterations=80, data_term="linear")
    assert rod_errors(linear(sinograms, photons=flat, mask=sinograms.isnan())[0]).abs().max() > 2


@torch.no_grad()
def test_a_response_alone_without_photons(scanner, rods):
    projector, maps = rods
    sinograms, _ = counted(scanner.dictionary(NAMES), projector, maps, 1e7)
    fine = adj.Dictionary.from_materials(NAMES, scanner.energies, attenuation="density")
    found = adj.ADJUSTLayer(projector, fine.binned(scanner.response), iterations=40)(sinograms)[0]
    assert rod_errors(found).abs().max() < 1


@torch.no_grad()
def test_rods_of_an_independent_simulator(reference_data):
    scan, truth = (np.load(reference_data / "xcist" / f"{name}_bowtie.npz") for name in ("scan", "truth"))
    geometry = adj.FanBeam((64, 64), scan["angles"][::2], 128, 540, 410, pixel_size=1.8, detector_spacing=1.6)
    flat = 100 * scan["flat"].reshape(8, 1, 128)
    counts = np.random.default_rng(0).poisson(100 * truth["expected_counts"][:, ::2].astype(float))
    elements = [str(name) for name in truth["elements"]]
    dictionary = adj.Scanner.from_response(truth["response"], truth["energies"]).dictionary(
        ["H2O", *elements]
    )
    layer = adj.ADJUSTLayer(adj.Projector(geometry), dictionary, iterations=80)
    maps = layer(np.log(flat / counts)[None].astype(np.float32), photons=flat)[0].numpy()
    rows, cols = 2 * np.indices((64, 64)) + 0.5
    agents = [elements.index("I"), elements.index("Gd")]
    for (row, col), amounts in zip(truth["rod_centres_rowcol"], truth["concentrations"], strict=True):
        found = 1000 * maps[1:, np.hypot(rows - row, cols - col) < 4].mean(1)
        np.testing.assert_allclose(found[agents], amounts[agents], atol=1)


@torch.no_grad()
def test_zero_counts_do_not_bias_the_maps(scanner, rods):
    projector, maps = rods
    dictionary = scanner.dictionary(["H2O"])
    sinograms, flat = counted(dictionary, projector, maps[:1], 40)
    assert sinograms.isinf().float().mean() > 0.15
    found = adj.ADJUSTLayer(projector, dictionary, iterations=40)(sinograms, photons=flat)[0, 0]
    assert float(found[disc((0, 0), 0.7, 32)].mean()) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("mode", "iterations"), [("unrolled", 7), ("implicit", 150)])
def test_gradients_match_finite_differences(mode, iterations, scanner, tiny):
    projector, sinograms, flat = tiny
    start = scanner.with_parameters(pile_up=[0.03, 0.01], scatter=0.02).dictionary(NAMES[:2])
    layer = adj.ADJUSTLayer(projector, LearnableScanner(start), iterations=iterations, mode=mode).double()
    nn.init.constant_(layer.log_step, 1.5)
    generator = torch.Generator().manual_seed(1)
    weights = torch.randn(1, 2, 4, 4, generator=generator) * torch.tensor([1, 50]).view(2, 1, 1)
    mask = torch.rand(sinograms.shape, generator=generator) < 0.1
    inputs = [layer.dictionary.shifts, sinograms.clone().requires_grad_()]

    def loss():
        return (layer(inputs[1], photons=flat, mask=mask) * weights).sum()

    gradients = torch.autograd.grad(loss(), inputs)
    assert not gradients[1][mask].any()
    for values, gradient in zip(inputs, gradients, strict=True):
        direction, sides = torch.randn(values.shape, generator=generator).double(), []
        with torch.no_grad():
            for shift in (1e-7, -2e-7, 1e-7):
                values += shift * direction
                sides += [loss()] if len(sides) < 2 else []
        assert float((gradient * direction).sum()) == pytest.approx(
            float(sides[0] - sides[1]) / 2e-7, rel=1e-4
        )


def test_gradient_reaches_a_tensor_given_to_the_scanner(scanner, tiny):
    projector, sinograms, flat = tiny

    def iodine(offset):
        dictionary = scanner.with_parameters(threshold_offset=offset).dictionary(NAMES[:2])
        return adj.ADJUSTLayer(projector, dictionary, iterations=5)(sinograms, photons=flat)[0, 1].sum()

    offset = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    slope = (iodine(offset.detach() + 1e-6) - iodine(offset.detach() - 1e-6)).item() / 2e-6
    assert float(torch.autograd.grad(iodine(offset), offset)[0]) == pytest.approx(slope, rel=1e-4)
    own = replace(scanner, values=nn.Parameter(scanner.values.clone()))
    assert any(one is own.values for one in adj.ADJUSTLayer(projector, own.dictionary(NAMES)).parameters())


def test_a_threshold_drift_is_learned_from_a_known_object(scanner, rods):
    projector, maps = projector_of(16, 16, 80), rods[1]
    sinograms, flat = counted(
        scanner.with_parameters(threshold_offset=1.2).dictionary(NAMES), projector, maps, 1e8
    )
    learnable = LearnableScanner(scanner.dictionary(NAMES), "threshold_offset")
    layer = adj.ADJUSTLayer(projector, learnable, iterations=10)
    truth, units = nn.functional.avg_pool2d(maps, 4), torch.tensor([1, 0.01, 0.01]).view(3, 1, 1)
    optimiser = torch.optim.Rprop(learnable.parameters(), 0.4)
    for _ in range(10):
        optimiser.zero_grad()
        ((layer(sinograms, photons=flat)[0] - truth) / units).square().mean().backward()
        optimiser.step()
    twin = pickle.loads(pickle.dumps(copy.deepcopy(layer))).dictionary.to_dictionary().scanner
    assert float(twin.parameters["threshold_offset"]) == pytest.approx(1.2, abs=0.25)


def test_implicit_memory_does_not_grow(scanner, rods):
    projector, maps = rods
    dictionary = scanner.dictionary(NAMES)
    sinograms, flat = counted(dictionary, projector, maps, 1e6)
    sinograms.requires_grad_()

    def growth(mode):
        layers = [
            adj.ADJUSTLayer(projector, LearnableScanner(dictionary), iterations=n, mode=mode)
            for n in (10, 20)
        ]
        layers[0](sinograms, photons=flat).sum().backward()
        few, many = (peak_bytes(layer, sinograms, photons=flat) for layer in layers)
        return many - few

    assert growth("implicit") < 0.05 * growth("unrolled")


@torch.no_grad()
def test_each_scan_of_a_batch_has_its_own_materials_and_photons(scanner, rods):
    projector, maps = rods
    dictionary = scanner.dictionary([*NAMES, "Ba"])
    pairs = [
        counted(dictionary.select([0, row]), projector, maps[[0, row]], photons)
        for row, photons in ((1, 1e7), (2, 3e7))
    ]
    sinograms, photons = (
        torch.cat([scan for scan, _ in pairs]),
        torch.stack([flat[:, 0] for _, flat in pairs]),
    )
    layer = adj.ADJUSTLayer(projector, dictionary, 2, iterations=5)
    found = layer(sinograms, photons=photons, return_all=True)
    assert layer.names(found.entries) == [["H2O", "I"], ["H2O", "Gd"]]
    alone = layer(sinograms[1:], found.entries[1:], photons=photons[1])
    torch.testing.assert_close(found.maps[1:], alone, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("options", [{"checkpoint": True}, {"mode": "implicit"}], ids=str)
def test_a_volume_gives_the_same_maps_in_every_mode(options, scanner):
    geometry = adj.ParallelBeam((2, 6, 6), np.arange(8) * np.pi / 8, (2, 8))
    projector = adj.Projector(geometry)
    dictionary = scanner.with_pixels(filter=np.linspace(0, 2, 16).reshape(2, 8)).dictionary(NAMES[:2])
    maps = torch.tensor([1, 0.02]).view(2, 1, 1, 1).expand(2, 2, 6, 6)
    sinograms = SpectralModel.of(dictionary, torch.eye(2))(projector(maps))[None].requires_grad_()
    flat = 1e6 * dictionary.scanner.open_beam()
    found = adj.ADJUSTLayer(projector, dictionary, iterations=22, **options)(sinograms, photons=flat)
    with torch.inference_mode():
        assert torch.equal(
            found, adj.ADJUSTLayer(projector, dictionary, iterations=22)(sinograms, photons=flat)
        )
    torch.testing.assert_close(found[0].mean((1, 2, 3)), torch.tensor([1, 0.02]), atol=0, rtol=0.03)
    assert torch.autograd.grad(found.sum(), sinograms)[0].isfinite().all()


def test_bad_arguments(scanner, tiny):
    projector, sinograms, flat = tiny
    dictionary = scanner.dictionary(NAMES[:2])
    layer = adj.ADJUSTLayer(projector, dictionary)
    for arguments, message in [
        ({"photons": flat[:, :3]}, "photons has shape"),
        ({"photons": 0 * flat}, "positive"),
        ({"mask": torch.ones(5)}, "all of a scan"),
    ]:
        with pytest.raises(adj.InputError, match=message):
            layer(sinograms, **arguments)
    with pytest.raises(adj.InputError, match="Did you mean 'filter'"):
        LearnableScanner(dictionary, ["filters"])
    with pytest.warns(adj.AdjustWarning, match="linear model"):
        adj.ADJUSTLayer(projector, LearnableDictionary(dictionary))
