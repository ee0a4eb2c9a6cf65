"""Every Triton kernel beside its CPU counterpart, on inputs small enough for Triton's interpreter."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.constraints import project_coefficients, project_maps
from adjust_torch.diagnostics.timing import CPU
from adjust_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from adjust_torch.physics.forward import Beam, relative_transmission
from adjust_torch.priors import total_variation
from adjust_torch.priors.total_variation_gradient import gradient_on_cpu
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.maps.iteration import Iterate, Iteration, prepare, ramp_preconditioner

# The largest relative difference from the CPU that passes, in float32.
TOLERANCE = 1e-5

_ANGLES = np.array([2.0, np.pi / 4, 5.1])
_FAN = FanBeam((9, 8), _ANGLES, 15, 20, 9, pixel_size=(0.9, 1.0), detector_offset=1.0)
_CONE = ConeBeam((5, 7, 7), _ANGLES[:2], (6, 9), 20, 9, detector_spacing=1.6, detector_offset=(0.7, 0))
GEOMETRIES = {
    "parallel": ParallelBeam((9, 8), _ANGLES, 13, detector_spacing=0.7),
    "fan": _FAN,
    "curved fan": _FAN.curved(),
    "stack of slices": ParallelBeam((4, 6, 5), _ANGLES, (4, 7)),
    "cone": _CONE,
    "curved helix": _CONE.curved(25.0).with_detector_tilt(yaw=0.1).helical(9.0),
    "laminography": ParallelBeam((5, 7, 6), _ANGLES[:2], (6, 7)).with_axis_tilt(forwards=1.0),
}


def checks() -> dict[str, Callable[[torch.device], float]]:
    """Each gives its kernels' largest relative difference from the CPU, when they run on a device."""
    return {
        **{f"projector, {name}": partial(_projector, geometry) for name, geometry in GEOMETRIES.items()},
        "total variation, 2D": partial(_total_variation, (2, 6, 7), (2, 1, 1)),
        "total variation, 3D": partial(_total_variation, (2, 3, 4, 5), (1, 3, 4, 5)),
        "step": partial(_step, False),
        "step with weighted rays": partial(_step, True),
        "polychromatic sums": partial(_sums, ()),
        "polychromatic sums, per pixel": partial(_sums, (2, 3)),
        "constraint on the maps": _maps,
        "constraint on the coefficients": _coefficients,
    }


def sample_iteration(
    projector: Projector, materials: int, is_weighted: bool, device: torch.device
) -> Iteration:
    """A step for random data. With `is_weighted`, every optional part is on, and the sum is unbounded."""
    shape, ndim = projector.geometry.sinogram_shape, projector.geometry.ndim
    target, root, scale = uniform(materials, *shape), uniform(materials, materials), 0.5 + uniform(materials)
    covariance = (root @ root.T + torch.eye(materials)).double().to(device)
    curvature = (
        covariance.float()[(..., *[None] * ndim)] * uniform(*shape).to(device) if is_weighted else None
    )
    ramp = ramp_preconditioner(Projector(projector.geometry), target).to(device)
    step_size = torch.full((1,) * (ndim + 1), 0.3, device=device)
    bound, error = (None, 0.01 * covariance) if is_weighted else (1.0, None)
    target = 9 * target.to(device)
    return prepare(projector, ramp, target, covariance, step_size, scale.to(device), bound, error).around(
        target, curvature
    )


def uniform(*shape: int, seed: int = 0) -> Tensor:
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed))


def _difference(found: Iterable[Tensor], expected: Iterable[Tensor]) -> float:
    errors = [(a.cpu() - b).norm() / b.norm().clamp_min(1e-30) for a, b in zip(found, expected, strict=True)]
    return float(torch.stack(errors).max())


def _projector(geometry: Geometry, device: torch.device) -> float:
    ours, reference = Projector(geometry, "triton"), Projector(geometry)
    maps, sinograms = uniform(3, *geometry.shape) - 0.5, uniform(3, *geometry.sinogram_shape) - 0.5
    found = ours(maps.to(device)), ours.T(sinograms.to(device))
    return _difference(found, (reference(maps), reference.T(sinograms)))


def _total_variation(shape: tuple[int, ...], radius_shape: tuple[int, ...], device: torch.device) -> float:
    from adjust_torch.priors import total_variation_triton as kernels

    maps, radius = uniform(*shape) - 0.2, 0.01 + 0.1 * uniform(*radius_shape, seed=1)
    flux = 0.1 * total_variation.gradient(uniform(*shape, seed=2), len(shape) - 1)
    inputs = (uniform(*shape, seed=3), uniform(*flux.shape, seed=4), maps, flux, radius)
    moved: list[Any] = [*(tensor.to(device) for tensor in inputs), 4]
    found = (*kernels.smooth(*moved[2:]), *kernels.gradient(*moved))
    return _difference(
        found, (*total_variation.smooth(maps, flux, radius, 4), *gradient_on_cpu(*inputs, steps=4))
    )


def _step(is_weighted: bool, device: torch.device) -> float:
    from adjust_torch.solvers.joint.maps.iteration_triton import FusedStep

    def denoise(maps: Tensor, flux: Tensor) -> tuple[Tensor, Tensor]:
        return total_variation.smooth(maps, flux, maps.new_full((), 0.02), 2)

    prior = None if is_weighted else denoise
    reference = sample_iteration(Projector(_FAN), 3, is_weighted, CPU)
    # Rays get weights of their own midway through a solve, so the state may come from a step without them.
    even = sample_iteration(Projector(_FAN), 3, False, CPU)
    start = even.step(even.step(even.start(), prior), prior)
    moved: dict[str, Any] = {
        name: value.to(device) for name, value in vars(reference).items() if isinstance(value, Tensor)
    }
    fused = FusedStep(replace(reference, **moved))
    found = fused(fused(Iterate(*(value.to(device) for value in start)), prior), prior)
    expected = reference.step(reference.step(start, prior), prior)
    # Without a bound, the surplus is rounding error alone; it is judged on the scale of the maps.
    return _difference(*(state._replace(surplus=state.surplus + state.maps) for state in (found, expected)))


def _sums(pixels: tuple[int, ...], device: torch.device) -> float:
    from adjust_torch.physics.forward_triton import detected_sums

    lines, spectra, factors = 9 * uniform(2, 2, 5, 3), uniform(2, 19, seed=1), uniform(3, 19, seed=2)
    response = uniform(*pixels, 4 if pixels else 12, 19, seed=3)
    found = detected_sums(lines.to(device), spectra.to(device), response.to(device), factors.to(device), 50.0)
    least, transmission = relative_transmission(lines, spectra)
    return _difference(found, (least, Beam(response).detect(transmission, factors)))


def _maps(device: torch.device) -> float:
    from adjust_torch.constraints import maps_triton

    maps, steps, weights = uniform(2, 8, 50) - 0.4, 0.5 + uniform(2, 8, 1), uniform(2, 8, 50, seed=1)
    projected = maps_triton.project(maps.to(device), steps.to(device), 1.0)
    gradient = maps_triton.gradient(weights.to(device), maps.to(device), projected, steps.to(device), 1.0)
    expected = project_maps(maps.requires_grad_(), 1.0, dim=1, steps=steps)
    return _difference(
        (projected, gradient), (expected.detach(), *torch.autograd.grad(expected, maps, weights))
    )


def _coefficients(device: torch.device) -> float:
    from adjust_torch.constraints import coefficients_triton

    values = uniform(1, 3, 7) + uniform(7, seed=1)
    return _difference([coefficients_triton.project(values.to(device), True)], [project_coefficients(values)])
