"""The projection of the maps as one compiled pass over memory. `maps.py` explains the method."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices import empty
from adjust_torch.devices.compilation import compiled
from adjust_torch.threads import run_in_threads

# Voxels handled together: enough to fill the vector units, few enough to stay in the first-level cache.
_BLOCK = 256
# Less work than this does not repay waking a thread.
_BLOCKS_PER_TASK = 128


def project(maps: Tensor, steps: Tensor, bound: float) -> Tensor:
    projected = empty(maps)
    source, scales, target = (tensor.detach().numpy() for tensor in (maps, steps, projected))
    limit = source.dtype.type(bound)
    blocks = len(maps) * -(-maps.shape[2] // _BLOCK)

    def task(index: int) -> None:
        first = index * _BLOCKS_PER_TASK
        _project_blocks(source, scales, limit, target, first, min(first + _BLOCKS_PER_TASK, blocks))

    run_in_threads(task, -(-blocks // _BLOCKS_PER_TASK))
    return projected


@compiled
def _project_blocks(
    maps: NDArray, steps: NDArray, bound: float, projected: NDArray, first: int, last: int
) -> None:
    # Every innermost loop runs over voxels, from zero and without branches, so that it is vectorised.
    _, materials, voxels = maps.shape
    blocks_per_item = -(-voxels // _BLOCK)
    zero = maps.dtype.type(0)
    values = np.empty((materials, _BLOCK), maps.dtype)
    scales = np.empty((materials, _BLOCK), maps.dtype)
    threshold = np.empty(_BLOCK, maps.dtype)
    total = np.empty(_BLOCK, maps.dtype)
    weight = np.empty(_BLOCK, maps.dtype)
    for block in range(first, last):
        item, start = block // blocks_per_item, block % blocks_per_item * _BLOCK
        count = min(_BLOCK, voxels - start)
        total[:] = zero
        for m in range(materials):
            source, target = maps[item, m, start:], projected[item, m, start:]
            for v in range(count):
                value = zero if source[v] < zero else source[v]  # In this order NaN is kept, not hidden.
                target[v] = value
                total[v] += value
        is_overfull = False
        for v in range(count):
            is_overfull |= total[v] > bound
        if not is_overfull:  # As in the air around an object.
            continue

        threshold[:] = zero
        for m in range(materials):
            source, source_steps = maps[item, m, start:], steps[item, m, start:]
            for v in range(count):
                values[m, v] = source[v]
            if steps.shape[2] == 1:
                scales[m] = steps[item, m, 0]
            else:
                for v in range(count):
                    scales[m, v] = source_steps[v]
            for v in range(count):
                threshold[v] = max(threshold[v], (values[m, v] - bound) / scales[m, v])

        # Take out the bulk of the threshold, and start again from what rounding left of it.
        for m in range(materials):
            for v in range(count):
                values[m, v] -= threshold[v] * scales[m, v]
        for v in range(count):
            threshold[v] = -threshold[v]
        for m in range(materials):
            for v in range(count):
                threshold[v] = max(threshold[v], (values[m, v] - bound) / scales[m, v])

        for _ in range(materials - 1):
            total[:] = zero
            weight[:] = zero
            for m in range(materials):
                for v in range(count):
                    value, scale = values[m, v], scales[m, v]
                    kept = value > threshold[v] * scale
                    total[v] += value if kept else zero
                    weight[v] += scale if kept else zero
            has_risen = False
            for v in range(count):
                raised = (total[v] - bound) / weight[v]
                has_risen |= raised > threshold[v]
                threshold[v] = max(threshold[v], raised)
            if not has_risen:
                break

        for m in range(materials):
            target = projected[item, m, start:]
            for v in range(count):
                value = values[m, v] - threshold[v] * scales[m, v]
                target[v] = zero if value < zero else value
