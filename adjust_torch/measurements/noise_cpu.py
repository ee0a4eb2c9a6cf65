"""`NoiseModel.scoring` in one compiled pass, in single precision."""

from typing import Any

from numpy.typing import NDArray

from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.vectors import WIDTH, exp, filled, load, maximum, store

Array = NDArray[Any]


@compiled
def score(
    constants: Array,
    growths: Array,
    photons: Array,
    sinograms: Array,
    fitted: Array,
    weights: Array,
    residual: Array,
    first: int,
    stop: int,
) -> None:
    """For (C,) `growths` and (C, rays or 1) `photons`. The others are (C, rays)."""
    (darkest, zero_count), rays = constants, sinograms.shape[1]
    for channel, growth in enumerate(growths):
        for ray in range(first, stop, WIDTH):
            at, left = channel * rays + ray, stop - ray
            beam = filled(weights, photons[channel, 0]) if photons.shape[1] == 1 else load(photons, at, left)
            measured, model = load(sinograms, at, left), load(fitted, at, left)
            expected = beam * exp(_within(-growth * model, darkest))
            counted = beam * exp(_within(-growth * measured, darkest))
            # 1 for a count of zero, and else 0.
            away = maximum(counted - zero_count, zero_count - counted)
            is_zero = _within(maximum(1e-3 - away, 0) * 1e30, 1) * (growth == 1)
            # Lambert's continued fraction for tanh, which is within 1e-7 of it up to 2.
            half = _within((measured - model) * (growth / 2), 4.97)
            square = half * half
            above = 135135 + square * (17325 + square * (378 + square))
            bounded = half * above / (135135 + square * (62370 + square * (3150 + square * 28)))
            store(residual, at, left, (bounded + is_zero * (1 - bounded)) * (2 / growth))
            store(weights, at, left, (expected + counted * (1 - is_zero)) * 0.5)


@compiled(forceinline=True)
def _within(value: Any, most: float) -> Any:
    return 0 - maximum(0 - maximum(value, -most), -most)
