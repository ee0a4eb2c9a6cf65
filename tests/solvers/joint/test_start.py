"""The quick maps, and the shortcuts of the iteration that follows them."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.priors.material_prior import MaterialPrior
from adjust_torch.solvers.joint.maps.iteration import prepare, ramp_preconditioner
from experiments.scanner.sources import exact_scanner, schlomka_detector


def test_quick_maps_are_named_and_far_better_than_unmixing_voxel_by_voxel(scan, elements, three_discs):
    made = scan(three_discs, elements, photons=100)
    quick = made.solve(solver="quick")
    assert quick.materials == ["Cu", "Se", "Mo"] and quick.verdict.fits and quick.regions
    assert made.psnr(quick) > made.psnr(made.solve(solver="nnls", materials=quick.materials)) + 2


@pytest.mark.parametrize(("solver", "dose"), [("quick", 1), ("adjust", 1), ("adjust", 100)])
def test_more_materials_than_bins_are_parted_by_place(solver, dose):
    """Each pixel has its own thresholds, and so its own blend that looks like nothing."""
    detector = schlomka_detector([26, 38, 50, 66, 88, 120], spread=0.7)
    scan = detector.scan(50, [{"Ba": 0.01}, {"Yb": 0.01}, {"Bi": 0.01}, {"Gd": 0.01}, {"Ca": 0.2}], 64)
    scan, names = scan.noisy(0, dose), sorted(scan.materials)
    result = scan.solve(exact_scanner(detector).dictionary(names), materials=names, solver=solver)
    assert scan.error(result) < 1


@torch.no_grad()
@pytest.mark.parametrize("weight", [0, 0.7])
def test_a_frugal_step_is_the_plain_one_and_leaves_the_last_iterate_alone(weight):
    projector = adj.Projector(adj.ParallelBeam((24, 24), np.arange(24) * np.pi / 24, 24))
    maps, scale = torch.rand(3, 24, 24, generator=torch.Generator().manual_seed(0)), torch.tensor([1, 0.5, 1])
    target, step = projector(maps), torch.tensor(0.01)
    plain = prepare(projector, ramp_preconditioner(projector, target), target, torch.eye(3), step, scale, 0.9)
    frugal = replace(plain, is_frugal=True)
    denoise = MaterialPrior(2, torch.full((3, 1, 1), 0.1), step).denoiser(weight, maps) if weight else None
    old = frugal.step(frugal.start(maps), denoise)
    kept = [values.clone() for values in old]
    assert old.surplus.any()
    torch.testing.assert_close(frugal.step(old, denoise), plain.step(old, denoise))
    assert all(map(torch.equal, old, kept))
