"""The one conversion from what users pass to floating-point tensors."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices import batch_values, empty, suits_cpu_kernel
from adjust_torch.errors import InputError
from adjust_torch.threads import run_in_shares

_MATRICES_FOR_A_THREAD = 1 << 14

_ENTRIES_AT_ONCE = 1 << 19


def as_float_tensor(values: Any, name: str) -> Tensor:
    """`values` as a float64 tensor if that is what they are, else as float32. Copies only if it must."""
    if not isinstance(values, Tensor):
        if split_mask(values)[1] is not None:
            raise InputError(f"{name} cannot have masked values here. Fill them, and give any mask as mask=.")
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
        is_double = isinstance(values, np.ndarray) and array.dtype.kind == "f" and array.itemsize >= 8
        # torch refuses negative strides and foreign byte order, and warns of read-only memory.
        values = torch.from_numpy(np.require(array, np.float64 if is_double else np.float32, ["C", "W"]))
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers, not {values.dtype}.")
    return values if values.dtype == torch.float64 else values.float()


def split_mask(values: Any, fill: float = 0) -> tuple[Any, Tensor | None]:
    """A NumPy masked array, or a list of them, with `fill` where it is masked; and its mask, if any."""
    if isinstance(values, list | tuple) and any(isinstance(one, np.ma.MaskedArray) for one in values):
        with suppress(ValueError):  # `as_float_tensor` names a ragged list.
            values = np.ma.stack(values)
    if not isinstance(values, np.ma.MaskedArray) or not np.ma.is_masked(values):
        return values, None
    return values.filled(fill), torch.from_numpy(np.ma.getmaskarray(values).copy())


def solved(
    matrices: Tensor, vectors: Tensor, ridges: Tensor | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """(M, ...) solutions for (M, M, ...) positive definite matrices, eliminated as in `inverted`.

    `ridges`, which broadcast to the vectors, are added to the diagonals. The elimination has the precision of
    the matrices, and the solutions that of the vectors, or `dtype`.
    """
    size = len(vectors)
    given = [
        vectors,
        matrices.expand(size, *vectors.shape),
        *([] if ridges is None else [ridges.expand_as(vectors)]),
    ]
    if all(map(suits_cpu_kernel, given)):
        matrices = matrices if matrices[0, 0].numel() == 1 else matrices.expand(size, *vectors.shape)
        added = vectors.new_empty(0, 0) if ridges is None else ridges.expand_as(vectors).flatten(1)
        solutions = empty(vectors, dtype=dtype)
        in_batches("solve", matrices.reshape(size, size, -1), added, vectors.flatten(1), solutions.flatten(1))
        return solutions
    most = batch_values(_ENTRIES_AT_ONCE, vectors.device) // size
    if vectors.ndim > 1 and (length := most // max(vectors[:, :1].numel(), 1) + 1) < vectors.shape[1]:
        # The elimination takes many times the memory of the vectors.
        parts = zip(*(one.split(length, -vectors.ndim + 1) for one in given), strict=True)
        return torch.cat([solved(own, part, *added) for part, own, *added in parts], 1).to(
            dtype or vectors.dtype
        )
    if ridges is not None:
        identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
        matrices = matrices + identity[(..., *[None] * (vectors.ndim - 1))] * ridges
    rows, table = [], torch.cat([matrices.expand(-1, -1, *vectors.shape[1:]), vectors[:, None]], 1)
    while len(table):
        rows.append(table[0, 1:] / table[0, 0].clamp_min(torch.finfo(table.dtype).tiny ** 0.5))
        table = torch.addcmul(table[1:, 1:], table[1:, :1], rows[-1], value=-1)
    solution = vectors[:0]
    for row in reversed(rows):
        solution = torch.cat([(row[-1] - (row[:-1] * solution).sum(0))[None], solution])
    return solution.to(dtype or vectors.dtype)


def rounding(matrices: Tensor) -> Tensor:
    """(...) a ridge for (M, M, ...) matrices, below which their elimination loses all precision."""
    return 16 * torch.finfo(matrices.dtype).eps * matrices.flatten(0, 1)[:: len(matrices) + 1].sum(0)


def inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and the log determinants of (M, M, ...) positive definite matrices.

    With the batch last, each step of the elimination is one operation on all of them. For many small
    matrices that is far quicker than LAPACK, and it never waits for a device.
    """
    if matrices.ndim > 2 and suits_cpu_kernel(matrices):
        inverses, pivots = matrices.new_empty(matrices.shape), matrices.new_empty(matrices.shape[1:])
        in_batches("invert", matrices.flatten(2), inverses.flatten(2), pivots.flatten(1))
        return inverses, pivots.log_().sum(0)
    logs = matrices.new_zeros(matrices.shape[2:])
    for index in range(len(matrices)):
        pivot = matrices[index, index].clamp_min(torch.finfo(matrices.dtype).tiny ** 0.5)
        row, logs = matrices[index] / pivot, logs + pivot.log()
        matrices = torch.addcmul(matrices, matrices[:, index, None], row, value=-1)
        matrices[index], matrices[:, index], matrices[index, index] = row, row, -1 / pivot
    return -matrices, logs


def multiplied(matrices: Tensor, vectors: Tensor, axis: int) -> Tensor:
    """Each of the vectors along `axis` by its own of the (..., M, M) matrices."""
    if (
        axis % vectors.ndim
        or not suits_cpu_kernel(vectors, matrices)
        or matrices.shape[:-2] != vectors.shape[1:]
    ):
        return (matrices * vectors.movedim(axis, -1)[..., None, :]).sum(-1).movedim(-1, axis)
    products = empty(vectors)
    in_batches("multiply", matrices.flatten(0, -3), vectors.flatten(1), products.flatten(1))
    return products


def in_batches(kernel: str | Callable[..., None], *tensors: Tensor) -> None:
    """Run a kernel like those of `devices.matrices_cpu`. What it writes is contiguous, and comes last."""
    from adjust_torch.devices import matrices_cpu  # numba is slow to import.

    function = getattr(matrices_cpu, kernel) if isinstance(kernel, str) else kernel
    task = partial(function, *(one.detach().contiguous().numpy() for one in tensors))
    run_in_shares(task, tensors[-1].shape[-1], _MATRICES_FOR_A_THREAD)
