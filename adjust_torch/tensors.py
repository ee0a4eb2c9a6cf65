"""The one conversion from what users pass to floating-point tensors."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError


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
