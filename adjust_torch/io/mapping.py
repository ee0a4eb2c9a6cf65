"""Parts of an array that lies uncompressed in a file."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A mapping counts in full against a limit on address space (ulimit -v), however little of it is read.
_MOST_MAPPED_BYTES = 1 << 28


def read_part(
    path: Path, dtype: np.dtype[Any], offset: int, shape: tuple[int, ...], index: tuple[slice, ...]
) -> NDArray[Any]:
    """A copy of `index`, a rising slice per axis, of the array in C order that starts at byte `offset`."""
    stride = math.prod(shape[1:]) * dtype.itemsize
    if len(shape) < 2 or shape[0] * stride <= _MOST_MAPPED_BYTES:
        return np.array(np.memmap(path, dtype, "r", offset, math.prod(shape)).reshape(shape)[index])
    wanted = [range(size)[part] for size, part in zip(shape, index, strict=True)]
    values = np.empty([len(places) for places in wanted], dtype)
    at_once = max(1, _MOST_MAPPED_BYTES // (stride * wanted[0].step))
    for start in range(0, len(values), at_once):
        some = wanted[0][start : start + at_once]
        first = offset + some[0] * stride
        if len(some) == 1:
            values[start] = read_part(path, dtype, first, shape[1:], index[1:])
        else:
            block, within = (some[-1] - some[0] + 1, *shape[1:]), (slice(None, None, some.step), *index[1:])
            values[start : start + at_once] = read_part(path, dtype, first, block, within)
    return values
