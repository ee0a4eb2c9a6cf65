"""How the CPU kernels hold maps side by side in vector lanes, and when they take threads."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

# So many maps share a pass. Their turned copies may fill as many lanes again.
MOST_MAPS, MOST_LANES = 16, 32
MOST_STEPS = 32
# Fewer lanes than this would be no faster, and each width is compiled separately.
FEWEST_LANES = 4
_CACHE_LINE = 64
# Below this many samples, waking a thread costs more than it saves.
_SAMPLES_FOR_THREADS = 300_000


def lanes_for(maps: int) -> int:
    """The next power of two."""
    return 1 << (maps - 1).bit_length()


def steps_for(lanes: int) -> int:
    """The longest walk of a ray at a time: what it touches must still be in cache for the next ray."""
    return MOST_STEPS * MOST_MAPS // max(lanes, MOST_MAPS)


def threads_for(samples: int) -> int:
    return torch.get_num_threads() if samples >= _SAMPLES_FOR_THREADS else 1


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)
