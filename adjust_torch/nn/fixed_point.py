"""Two ways to repeat a step and differentiate the result."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from adjust_torch.solvers.joint.maps.iteration import Iterate

Step = Callable[[Iterate], Iterate]


def unrolled(step: Step, iterate: Iterate, count: int, recompute: bool = False) -> Tensor:
    """The maps after `count` steps. With `recompute`, only the iterates are kept for the backward pass."""
    for _ in range(count):
        if recompute and torch.is_grad_enabled():
            iterate = checkpoint(step, iterate, use_reentrant=False)
        else:
            iterate = step(iterate)
    return iterate.maps


def implicit(step: Step, iterate: Iterate, count: int, backward_count: int) -> Tensor:
    """The maps after `count` steps, with the gradient of the step's fixed point. Records one step."""
    with torch.no_grad():
        for _ in range(count - 1):
            iterate = step(iterate)
    before = Iterate(*(part.detach().requires_grad_() for part in iterate))
    maps: Tensor = _FixedPoint.apply(before, backward_count, *step(before))
    return maps


class _FixedPoint(torch.autograd.Function):
    """Passes on the maps of the recorded step, and turns their gradient g into u = g + J^T u.

    J is the step's Jacobian. Autograd then takes u through the step to whatever the step depends on.
    """

    @staticmethod
    def forward(ctx: Any, before: Iterate, count: int, *after: Tensor) -> Tensor:
        ctx.count = count
        ctx.save_for_backward(*before, *after)
        return after[0].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved, parts = ctx.saved_tensors, len(Iterate._fields)
        before, after = saved[:parts], saved[parts:]
        adjoint = [gradient, *(torch.zeros_like(part) for part in after[1:])]
        # Plain repetition converges as the step itself does, even where the dual variables are not unique
        # and I - J is singular. A fixed count keeps the scans of a batch independent.
        for _ in range(ctx.count - 1):
            pulled = torch.autograd.grad(after, before, adjoint, retain_graph=True, materialize_grads=True)
            adjoint = [pulled[0] + gradient, *pulled[1:]]
        return None, None, *adjoint
