"""The loop that drives the published methods, and the few helpers that they all use."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from adjust_torch.solvers.monitor import Monitor, State
from adjust_torch.solvers.options import SolverOptions


class Stepper(Protocol):
    """An iterative method. All that changes between iterations is in `state`."""

    state: State

    def iterate(self) -> None:
        """One iteration, which never waits for the device."""

    def measures(self) -> dict[str, Tensor]:
        """Scalars for the history, among them "residual"."""


def run(
    method: Stepper,
    options: SolverOptions,
    monitor: Monitor,
    stops: Sequence[tuple[str, float, str]] = (),
    stage: range | None = None,
    total: int | None = None,
) -> str:
    """Iterate from the start, or from the monitor's checkpoint, and return the reason for stopping.

    Args:
        stops: (measure, tolerance, reason): stop for this reason once the measure is below the tolerance.
        stage: the numbers of this method's iterations, if it is one of several that do `total` together.
    """
    stage = range(1, options.max_iterations + 1) if stage is None else stage
    saved = monitor.resume or {}
    for key in method.state.keys() & saved.keys():
        method.state[key] = saved.pop(key).to(method.state[key])

    def reason_to_stop() -> str | None:
        met = (reason for name, tolerance, reason in stops if monitor.history[name][-1] < tolerance)
        return next(met, None) if monitor.history else None

    for iteration in range(max(stage.start, monitor.iteration + 1), stage.stop):
        if reason := reason_to_stop():
            return reason
        method.iterate()
        is_check = iteration % options.check_every == 0 or iteration == stage[-1]
        if is_check and not monitor.report(iteration, total or stage[-1], method.state, **method.measures()):
            return "callback"
    return reason_to_stop() or "max_iterations"


def inner(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.reshape(-1), second.reshape(-1))


def mix(matrix: Tensor, stack: Tensor) -> Tensor:
    """(K, M) times a stack (M, ...) of maps or sinograms."""
    return torch.tensordot(matrix, stack, dims=1)


def chunks(values: Tensor, height: int | None = None) -> list[slice]:
    """Ranges of the last axis, such that `height` numbers for each column fit a processor's cache."""
    most = 1 << (18 if values.device.type == "cpu" else 26)
    width = most // (height or len(values)) + 1
    return [slice(first, first + width) for first in range(0, values.shape[-1], width)]


def uniform(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Draws from [0, 1) that are the same on every device and in every precision."""
    return torch.rand(shape, generator=generator).to(like)
