"""The one conversion from what users pass to floating-point tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError


def as_float_tensor(values: Any, name: str) -> Tensor:
    """`values` as a float64 tensor if that is what they are, else as float32. Copies only if it must."""
    if not isinstance(values, Tensor):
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
