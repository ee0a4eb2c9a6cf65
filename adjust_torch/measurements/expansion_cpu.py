"""What `ray_step` does with the model's slopes, in one compiled pass and in single precision."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.matrices_cpu import eliminate
from adjust_torch.devices.vectors import WIDTH, aligned, exp, filled, load, maximum, store
from adjust_torch.measurements.noise import DARKEST
from adjust_torch.physics.noise import ZERO_COUNT

Array = NDArray[Any]

# Vectors that are copied from each row at a time. Memory cannot stream dozens of rows at once.
_RUN = 16


@compiled
def step_rays(
    least: Array,
    growths: Array,
    photons: Array,
    slopes: Array,
    sinograms: Array,
    fitted: Array,
    curvature: Array,
    weights: Array,
    residual: Array,
    steps: Array,
    first: int,
    stop: int,
) -> None:
    """For (C, rays or 1) `photons` and (C, M, rays or 1) `slopes`. `curvature` may be empty."""
    (channels, size, columns), rays = slopes.shape, steps.shape[1]
    pitch, run = (size + 1) * WIDTH, _RUN * WIDTH
    table = aligned(np.empty(size * pitch + WIDTH, np.float32))
    # For each vector of rays and each channel: its slopes, its residual and its weight.
    line, block = pitch + WIDTH, channels * (pitch + WIDTH) + WIDTH
    work = aligned(np.empty(_RUN * block + WIDTH, np.float32))
    for start in range(first, stop, run):
        count = (min(run, stop - start) + WIDTH - 1) // WIDTH
        for channel in range(channels):
            for row in range(size if columns > 1 or start == first else 0):
                for vector in range(count):
                    at = start + vector * WIDTH
                    value = _row(slopes, channel * size + row, columns, at, stop - at)
                    store(work, vector * block + channel * line + row * WIDTH, WIDTH, value)
            for vector in range(count):
                ray, own = start + vector * WIDTH, vector * block + channel * line + size * WIDTH
                at, left = channel * rays + ray, stop - ray
                beam = _row(photons, channel, photons.shape[1], ray, left)
                weight, miss = _scored(
                    load(sinograms, at, left), load(fitted, at, left), beam, growths[channel]
                )
                store(weights, at, left, weight)
                store(residual, at, left, miss)
                store(work, own, WIDTH, miss)
                store(work, own + WIDTH, WIDTH, weight)
        for vector in range(count):
            at, trace = start + vector * WIDTH, filled(table, 0)
            for row in range(size):
                for column in range(row, size + 1):
                    total = filled(table, least[row, column] if column < size else 0)
                    for own in range(vector * block, vector * block + channels * line, line):
                        weighted = load(work, own + row * WIDTH, WIDTH) * load(work, own + pitch, WIDTH)
                        total += weighted * load(work, own + column * WIDTH, WIDTH)
                    store(table, row * pitch + column * WIDTH, WIDTH, total)
                    if len(curvature) and column < size:
                        store(curvature, (row * size + column) * rays + at, stop - at, total)
                        store(curvature, (column * size + row) * rays + at, stop - at, total)
                trace += load(table, row * (pitch + WIDTH), WIDTH)
            for own in range(0, size * pitch, pitch + WIDTH):  # As `tensors.rounding`.
                store(table, own, WIDTH, load(table, own, WIDTH) + trace * (16 * np.finfo(np.float32).eps))
            eliminate(table, size, steps, at, stop - at)


@compiled(forceinline=True)
def _row(values: Array, row: int, columns: int, at: int, left: int) -> Any:
    return filled(values, values.flat[row]) if columns == 1 else load(values, row * columns + at, left)


@compiled(forceinline=True)
def _scored(measured: Any, fitted: Any, photons: Any, growth: float) -> tuple[Any, Any]:
    """As `NoiseModel.scoring`."""
    expected = photons * exp(_within(-growth * fitted, DARKEST))
    counted = photons * exp(_within(-growth * measured, DARKEST))
    # 1 for a count of zero, and else 0.
    away = maximum(counted - ZERO_COUNT, ZERO_COUNT - counted)
    is_zero = _within(maximum(1e-3 - away, 0) * 1e30, 1) * (growth == 1)
    # Lambert's continued fraction for tanh, which is within 1e-7 of it up to 2.
    half = _within((measured - fitted) * (growth / 2), 4.97)
    square = half * half
    above = 135135 + square * (17325 + square * (378 + square))
    bounded = half * above / (135135 + square * (62370 + square * (3150 + square * 28)))
    return (expected + counted * (1 - is_zero)) * 0.5, (bounded + is_zero * (1 - bounded)) * (2 / growth)


@compiled(forceinline=True)
def _within(value: Any, most: float) -> Any:
    return 0 - maximum(0 - maximum(value, -most), -most)
