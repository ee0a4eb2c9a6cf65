"""What the benchmark times of whole jobs: Disks, a counting scan in a cone, and a training step."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

import adjust_torch as adj
from adjust_torch.diagnostics.scans import disks
from adjust_torch.nn import RandomObjects
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.noise import ZERO_COUNT
from benchmarks.common import Timing, interleaved
from benchmarks.projectors_cases import COUNTING, DISKS, Case

_WIDTH_MM, _PHOTONS = 40.0, 1e6
_MATERIALS, _MG_PER_ML = ["H2O", "Ca", "I", "Gd"], [10, 20]
_RAYS_AT_ONCE = 1 << 20


def time_job(case: Case, device: torch.device, rounds: int) -> tuple[Timing, str]:
    """The seconds of a warm call, and what came out, which shows a fast wrong answer for what it is."""
    if is_long := case.job == COUNTING:
        job: Callable[..., str] = counting_scan(case, device)
        with warnings.catch_warnings(action="ignore"):
            job(max_iterations=2)  # Compiles the kernels.
    else:
        job = (reconstruction if case.job == DISKS else training_step)(case, device)
    outcomes: list[str] = []
    call = {"": lambda: outcomes.append(job())}
    return interleaved(call, 1 if is_long else rounds, device, warm_up=not is_long)[""], outcomes[-1]


def reconstruction(case: Case, device: torch.device) -> Callable[[], str]:
    projector = adj.Projector(case.geometry())
    sinograms, dictionary, truth = disks(projector.geometry, case.channels or 0)
    sinograms = sinograms.to(device)
    return lambda: " ".join(sorted(adj.reconstruct(sinograms, projector, dictionary, len(truth)).materials))


def counting_scan(case: Case, device: torch.device) -> Callable[..., str]:
    """Rods in water, in five bins of a known scanner. The materials are given."""
    size, pixel = case.size, _WIDTH_MM / case.size
    angles = np.linspace(0, 2 * np.pi, case.views, endpoint=False)
    lengths = {"pixel_size": pixel, "detector_spacing": 1.5 * pixel}
    projector = adj.Projector(
        adj.ConeBeam((size,) * 3, angles, (size, size), 2 * _WIDTH_MM, _WIDTH_MM, **lengths)
    )
    scanner = adj.Scanner.from_datasheet(
        [22.0, 33, 42, 51, 68, 100], kvp=100, filters={"Al": 2.0}, uncertainty=0
    )
    dictionary, photons = scanner.dictionary(_MATERIALS), (_PHOTONS * scanner.open_beam()).float().to(device)
    phantom = make_phantom("rods", agents=_MATERIALS[1:], mg_per_ml=_MG_PER_ML)
    densities = torch.tensor([substance.density for substance in phantom.substances]).view(-1, 1, 1)
    truth = (phantom.area_fractions((size, size)) * densities).to(device)
    sinograms = _counted(projector(truth[:, None].repeat(1, size, 1, 1)), dictionary, photons)

    def solve(**options: int) -> str:
        fresh = adj.Projector(projector.geometry)  # Its norm is part of a first solve.
        known: dict[str, Any] = {"photons": photons, "materials": _MATERIALS, **options}
        result = adj.reconstruct(sinograms, fresh, dictionary, solver=case.solver, **known)
        error = result.maps[result.materials.index("I"), size // 2] - truth[_MATERIALS.index("I")]
        rms, steps = 1000 * float(error.square().mean().sqrt()), result.history["iteration"][-1]
        return f"iodine in the middle slice: {rms:.2g} mg/ml rms at step {steps:.0f}"

    return solve


def _counted(lengths: Tensor, dictionary: adj.Dictionary, photons: Tensor) -> Tensor:
    """Log attenuation with Poisson noise. `simulate` is on the CPU, and takes minutes at full size."""
    model = SpectralModel.of(dictionary, torch.eye(len(lengths), device=lengths.device))
    generator, flat = torch.Generator(lengths.device).manual_seed(0), photons.view(-1, 1, 1, 1)
    sinograms = lengths.new_empty(len(photons), *lengths.shape[1:])
    rows = max(1, _RAYS_AT_ONCE // lengths[0, 0].numel())
    for part, target in zip(lengths.split(rows, 1), sinograms.split(rows, 1), strict=True):
        counts = torch.poisson(flat * model(part).neg().exp(), generator)
        target.copy_((flat / counts.clamp_min(ZERO_COUNT)).log())
    return sinograms


def training_step(case: Case, device: torch.device) -> Callable[[], str]:
    """Two scans through 20 unrolled iterations of the layer and back, and a step of Adam."""
    dictionary = adj.Dictionary.from_materials(["As", "Rb", "Zr"], np.linspace(10, 30, case.channels or 0))
    objects = RandomObjects(case.geometry(), dictionary, case.maps, 2, gaussian_percent=5)
    sinograms, maps, _ = (values.to(device) for values in next(iter(DataLoader(objects, 2))))
    layer = adj.ADJUSTLayer(adj.Projector(case.geometry()), dictionary).to(device)
    optimiser = torch.optim.Adam(layer.parameters())

    def step() -> str:
        optimiser.zero_grad()
        loss = (layer(sinograms) - maps).square().mean()
        loss.backward()
        optimiser.step()
        return f"loss {loss.item():.2g}"

    return step
