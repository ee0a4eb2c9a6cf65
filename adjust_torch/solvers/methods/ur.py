"""UR: unmix the sinograms by non-negative matrix factorisation, then reconstruct each material."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.methods._loop import run
from adjust_torch.solvers.methods._naming import blind_result, required_count
from adjust_torch.solvers.methods._two_step import ConjugateGradients, Factorisation, TwoStepOptions
from adjust_torch.solvers.monitor import Monitor

_FILLING_ROUNDS = 50


@dataclass(frozen=True, kw_only=True)
class Options(TwoStepOptions):
    """The history holds the residual of the factorisation, and then that of the reconstruction."""


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    count, data, lost_rays = required_count(problem, "ur"), problem.sinograms, None
    if problem.mask is not None:
        good_channels = (~problem.mask).sum(0)
        lost_rays = good_channels < good_channels.max().clamp(max=count)
        data = _filled(data.masked_fill(lost_rays, 0), problem.mask, count)
    steps = range(1, options.max_iterations + options.cg_iterations + 1)
    factorisation = Factorisation(data.flatten(1), count, options)
    reason = run(factorisation, options, monitor, stage=steps[: options.max_iterations], total=len(steps))
    amounts, spectra = factorisation.best()

    sinograms = amounts.view(count, *data.shape[1:])
    reconstruction = ConjugateGradients(problem.projector, sinograms, lost_rays, options.tikhonov)
    reconstruction.state |= factorisation.state  # For checkpoints.
    if reason != "callback":
        reason = run(reconstruction, options, monitor, stage=steps[options.max_iterations :])
    return blind_result(problem, reconstruction.state["images"].relu(), spectra, monitor, reason)


def _filled(sinograms: Tensor, mask: Tensor, rank: int) -> Tensor:
    """The sinograms with each masked value predicted from its ray's other channels."""
    values, is_bad = sinograms.flatten(1), mask.flatten(1)
    for _ in range(_FILLING_ROUNDS):
        basis = torch.linalg.eigh((values @ values.T).double()).eigenvectors[:, -rank:].to(values)
        values = torch.where(is_bad, basis @ (basis.T @ values), values)
    return values.view_as(sinograms)
