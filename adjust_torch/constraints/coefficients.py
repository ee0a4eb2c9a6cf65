"""Projection onto {R >= 0, rows sum to 1 (or at most 1), columns sum to at most 1}.

The answer is max(Z - row prices - column prices, 0). For given row prices every column is a simplex
projection, which leaves a convex, piecewise quadratic problem in the M row prices. Damped Newton steps with
a line search solve it to rounding error, in float64. Alternating between rows and columns would not: it
needs about as many rounds as the input is large.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from adjust_torch.devices import fused_or_plain
from adjust_torch.errors import InputError
from adjust_torch.tensors import as_float_tensor

# Padded to powers of two, a matrix with more rows or entries does not fit the registers of one program.
_MOST_ROWS_FOR_TRITON, _LARGEST_FOR_TRITON = 16, 2**11


def project_coefficients(coefficients: Tensor, row_sum: str = "equal") -> Tensor:
    """The nearest matrices with no negative entry, rows that sum to 1, and columns that sum to at most 1.

    Args:
        coefficients: (..., M, D), the share of each of D dictionary entries in each of M materials.
        row_sum: "equal", or "at_most" to let a row sum to less than 1.

    Differentiable to any order. A matrix that holds NaN or infinity comes back as NaN.
    """
    coefficients = as_float_tensor(coefficients, "coefficients")
    if row_sum not in ("equal", "at_most"):
        raise InputError(f"row_sum must be 'equal' or 'at_most', not {row_sum!r}.")
    if coefficients.ndim < 2:
        raise InputError(
            f"coefficients must have shape (..., materials, entries), not {tuple(coefficients.shape)}."
        )
    materials, entries = coefficients.shape[-2:]
    if row_sum == "equal" and materials > entries:
        raise InputError(f"{materials} materials need as many dictionary entries, but there are {entries}.")
    if not coefficients.numel():
        return coefficients.clone()
    batch = coefficients.reshape(-1, materials, entries).contiguous()
    return torch.ops.adjust_torch.project_coefficients(batch, row_sum == "equal").view(coefficients.shape)


def _project_on_cpu(batch: Tensor, rows_are_full: bool) -> Tensor:
    from adjust_torch.constraints import coefficients_cpu  # numba is slow to import.

    projected = coefficients_cpu.project(batch.detach().cpu().double().numpy(), rows_are_full)
    return torch.from_numpy(projected).to(batch)


def _project_on_cuda(batch: Tensor, rows_are_full: bool) -> Tensor:
    height, width = (1 << (side - 1).bit_length() for side in batch.shape[1:])
    if height > _MOST_ROWS_FOR_TRITON or height * width > _LARGEST_FOR_TRITON:
        # One wait for a small copy, where tensor operations would need thousands of kernel launches.
        return _project_on_cpu(batch, rows_are_full)

    def fused() -> Tensor:
        from adjust_torch.constraints import coefficients_triton

        with torch.cuda.device(batch.device):
            return coefficients_triton.project(batch, rows_are_full)

    plain = partial(_project_on_cpu, batch, rows_are_full)
    return fused_or_plain("the constraint on the coefficients", batch.device, fused, plain)


def _save(ctx: Any, inputs: tuple[Tensor, bool], output: Tensor) -> None:
    ctx.save_for_backward(output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
    """Project the gradient onto the face of the set in which the answer lies."""
    projected = ctx.saved_tensors[0].detach().double()
    nearly_one = 1 - max(2 * torch.finfo(gradient.dtype).eps, 1e-11)
    support = (projected > 1e-11).double()
    full_rows = projected.sum(2, keepdim=True) > nearly_one
    full_columns = projected.sum(1, keepdim=True) > nearly_one
    shares = support * full_columns / support.sum(1, keepdim=True).clamp(min=1)

    def keeping_column_sums(values: Tensor) -> Tensor:
        return support * (values - (shares * values).sum(1, keepdim=True))

    # The small ridge picks one of the row prices where several give the same answer.
    hessian = torch.diag_embed(support.sum(2) + 1e-11) - (shares * full_rows) @ (support * full_rows).mT
    row_excess = keeping_column_sums(gradient.double()).sum(2, keepdim=True) * full_rows
    row_prices = torch.linalg.solve_ex(hessian, row_excess).result  # `solve` would wait for the GPU.
    return keeping_column_sums(gradient.double() - row_prices).to(gradient.dtype), None


_PROJECT = "adjust_torch::project_coefficients"
torch.library.define(_PROJECT, "(Tensor batch, bool rows_are_full) -> Tensor")
torch.library.impl(_PROJECT, "default", _project_on_cpu)
torch.library.impl(_PROJECT, "cuda", _project_on_cuda)
torch.library.register_fake(_PROJECT, lambda batch, _: torch.empty_like(batch))
torch.library.register_autograd(_PROJECT, _backward, setup_context=_save)
