"""The shortcuts of the maps' iteration change its pace and its memory, not where it ends."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from adjust_torch.measurements.terms import LineIntegrals

from adjust_torch import FanBeam, ParallelBeam, Projector
from adjust_torch.phantoms import make_phantom
from adjust_torch.solvers.joint.maps.fit import MapFit

TURN = np.arange(48) * np.pi / 24
SCALE = torch.tensor([1.0, 0.5, 1.0])


def fit_of(geometry, variance=1e-4, bound=1.0):
    maps = make_phantom("shepp_logan").oversampled(geometry.shape, 2)[:3] * SCALE[:, None, None]
    typical = variance * torch.eye(3, dtype=torch.float64)
    term = LineIntegrals(Projector(geometry.refined(2))(maps), typical, typical)
    return MapFit.of(Projector(geometry), typical, SCALE, bound, False), term


@torch.no_grad()
def maps_after(fit, term, steps):
    iteration, denoise = fit.iteration(term), fit.prior.denoiser(0.7, torch.zeros(()))
    iterate = fit.start(iteration)
    for _ in range(steps):
        iterate = iteration.step(iterate, denoise)
    return iterate.maps


@pytest.mark.parametrize(
    "geometry",
    [ParallelBeam((48, 48), TURN / 2, 48), FanBeam((48, 48), TURN, 56, source_origin=120, origin_detector=0)],
)
def test_a_sharp_start_reaches_the_same_maps_sooner(geometry):
    sharp, term = fit_of(geometry)
    blurred = replace(sharp, starts_sharp=False)
    end = maps_after(blurred, term, 200)
    assert sharp.starts_sharp and (maps_after(sharp, term, 200) - end).norm() < 1e-3 * end.norm()
    assert (maps_after(sharp, term, 5) - end).norm() < 0.7 * (maps_after(blurred, term, 5) - end).norm()


@pytest.mark.parametrize(("angles", "variance"), [(TURN / 2, 1.0), (TURN[::8] / 2, 1e-4), (TURN / 4, 1e-4)])
def test_noise_and_missing_views_get_no_sharp_start(angles, variance):
    assert not fit_of(ParallelBeam((48, 48), angles, 48), variance)[0].starts_sharp


@torch.no_grad()
@pytest.mark.parametrize("weight", [0, 0.7])
def test_a_frugal_step_is_the_plain_one_and_leaves_the_last_iterate_alone(weight):
    fit, term = fit_of(ParallelBeam((48, 48), TURN / 2, 48), bound=0.9)
    frugal, denoise = fit.iteration(term), fit.prior.denoiser(weight, torch.zeros(())) if weight else None
    old = frugal.step(fit.start(frugal), denoise)
    kept = [values.clone() for values in old]
    assert frugal.is_frugal and old.surplus.any()
    torch.testing.assert_close(frugal.step(old, denoise), replace(frugal, is_frugal=False).step(old, denoise))
    assert all(map(torch.equal, old, kept))
