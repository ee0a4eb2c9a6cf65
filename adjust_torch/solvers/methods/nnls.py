"""Common practice: reconstruct every channel, then fit non-negative amounts of known spectra."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.methods._loop import chunks, inner, mix, run
from adjust_torch.solvers.methods._naming import (
    KnownMaterialsOptions,
    known_materials,
    known_result,
    measured_channels,
)
from adjust_torch.solvers.methods._two_step import ConjugateGradients, ReconstructionOptions
from adjust_torch.solvers.monitor import Monitor


@dataclass(frozen=True, kw_only=True)
class Options(KnownMaterialsOptions, ReconstructionOptions):
    """The fit runs until it is exact, and adds one entry to the history.

    Attributes:
        max_iterations: the most changes to the set of materials in any one voxel.
        reconstruction: filtered back projection, or RU's conjugate gradients, which suit few views better.
            A mask needs the second, and selects it.
    """

    max_iterations: int = 200
    reconstruction: Literal["fbp", "cg"] = "fbp"


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    known = known_materials(problem, options, "nnls")
    data, projector = problem.sinograms, problem.projector
    spectra = known.spectra.detach().to(data) * measured_channels(problem)
    # The fit sees an image only through its part in the span of the spectra.
    basis, triangle = torch.linalg.qr(spectra.T.double())
    method, reason, last = options.reconstruction if problem.mask is None else "cg", "converged", 1
    if method == "fbp":  # It is linear, so reducing the channels first changes nothing but the cost.
        images = projector.fbp(mix(basis.T.to(data), data))
    else:
        reconstruction = ConjugateGradients(projector, data, problem.mask, options.tikhonov)
        last += options.cg_iterations
        if run(reconstruction, options, monitor, stage=range(1, last), total=last) == "callback":
            reason = "callback"
        images = mix(basis.T.to(data), reconstruction.state["images"])

    maps = data.new_empty(len(known), *images.shape[1:])
    for voxels in chunks(images.flatten(1), len(known) ** 2):
        correlation = images.flatten(1)[:, voxels].double().T @ triangle
        amounts, is_exact = non_negative_fit(triangle.T @ triangle, correlation, options.max_iterations)
        maps.flatten(1)[:, voxels] = amounts.T
        if not is_exact and reason == "converged":
            reason = "max_iterations"
    if reason != "callback" and monitor.iteration < last:
        state = {} if method == "fbp" else reconstruction.state
        monitor.report(last, last, state, residual=_residual(problem, maps, spectra))
    result = known_result(problem, known.names, maps, monitor, reason)
    result.details["reconstruction"] = method
    return result


def non_negative_fit(gram: Tensor, correlation: Tensor, rounds: int) -> tuple[Tensor, bool]:
    """For each row c of (N, M) `correlation`, the x >= 0 that minimises x gram x / 2 - c x.

    This is Lawson and Hanson's active set method for all rows at once. Returns also whether all finished.
    """
    amounts = torch.zeros_like(correlation)
    scales = gram.diagonal().sqrt().clamp(min=1e-100)
    gram, correlation = gram / scales / scales[:, None], correlation / scales
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    rows = torch.arange(len(amounts), device=gram.device)
    x, is_used = amounts.clone(), amounts > 0
    is_settled = torch.ones_like(rows, dtype=torch.bool)  # x is the best that its materials can do.
    for done in range(rounds + 1):
        amounts[rows] = x
        gain, entering = (correlation - x @ gram).masked_fill(is_used, 0).max(1)
        grows = is_settled & (gain > 1e-10 * correlation.abs().amax(1))
        is_used |= grows[:, None] & (identity[entering] > 0)
        left = (grows | ~is_settled).nonzero()[:, 0]
        rows, x, is_used, correlation = rows[left], x[left], is_used[left], correlation[left]
        if not len(rows) or done == rounds:
            break
        systems = torch.where(is_used[:, None] & is_used[..., None], gram + 1e-14 * identity, identity)
        best = torch.linalg.solve_ex(systems, correlation * is_used).result
        # Go towards it until an amount reaches zero, and drop that material.
        reach = (x / (x - best)).where(best < 0, torch.inf)
        length = reach.amin(1, keepdim=True).clamp(max=1)
        is_settled, is_used = (best >= 0).all(1), is_used & (reach > length)
        x = torch.lerp(x, best, length).clamp(min=0) * is_used
    return amounts / scales, not len(rows)


def _residual(problem: Problem, maps: Tensor, spectra: Tensor) -> Tensor:
    lines, data = problem.projector(maps).flatten(1), problem.sinograms.flatten(1)
    energy = data.new_zeros(())
    for rays in chunks(data):
        misfit = data[:, rays] - spectra.T @ lines[:, rays]
        if problem.mask is not None:
            misfit.masked_fill_(problem.mask.flatten(1)[:, rays], 0)
        energy += inner(misfit, misfit)
    return (energy / inner(data, data)).sqrt()
