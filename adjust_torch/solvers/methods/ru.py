"""RU: reconstruct every channel, then unmix the images by non-negative matrix factorisation."""

from dataclasses import dataclass

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.methods._loop import run
from adjust_torch.solvers.methods._naming import blind_result, required_count
from adjust_torch.solvers.methods._two_step import ConjugateGradients, Factorisation, TwoStepOptions
from adjust_torch.solvers.monitor import Monitor


@dataclass(frozen=True, kw_only=True)
class Options(TwoStepOptions):
    """The history holds the residual of the reconstruction, and then that of the factorisation."""


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    count = required_count(problem, "ru")
    steps = range(1, options.cg_iterations + options.max_iterations + 1)
    reconstruction = ConjugateGradients(problem.projector, problem.sinograms, problem.mask, options.tikhonov)
    reason = run(reconstruction, options, monitor, stage=steps[: options.cg_iterations], total=len(steps))
    images = reconstruction.state["images"].relu_()
    del reconstruction

    factorisation = Factorisation(images.flatten(1), count, options)
    factorisation.state["images"] = images  # For checkpoints.
    if reason != "callback":
        reason = run(factorisation, options, monitor, stage=steps[options.cg_iterations :])
    maps, spectra = factorisation.best()
    return blind_result(problem, maps.view(count, *images.shape[1:]), spectra, monitor, reason)
