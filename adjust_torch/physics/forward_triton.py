"""The sums over energy of the polychromatic model on a GPU, in one launch.

The (energies, rays) transmission never leaves the registers. A program takes a block of rays that share a
response: any rays if the detector has one, else the views of one pixel.
"""

# Triton reads annotations as instructions, so the kernels' arguments go without.
# ruff: noqa: ANN001, ANN201
# mypy: allow-untyped-defs, allow-incomplete-defs

import math

import triton
import triton.language as tl
from torch import Tensor

from adjust_torch.devices import ALL_REGISTERS, launch

_RAYS, _ENERGIES, _SUMS = 64, 16, 32


def detected_sums(
    line_integrals: Tensor, fine_spectra: Tensor, response: Tensor, factors: Tensor, darkest: float
) -> tuple[Tensor, Tensor]:
    """`forward.relative_transmission` and `Beam.detect` in one, for float32 and without gradients.

    Args:
        line_integrals: (M, *rays); with a response per pixel, (M, [rows,] views, detectors).
        fine_spectra, factors: (M, E) and (K, E).
        response: ([[rows,] detectors,] C, E).
        darkest: the most attenuation that counts, beyond a ray's least.

    Returns:
        Each ray's least attenuation, and the (C, K, *rays) sums.
    """
    materials, *shape = line_integrals.shape
    rays, (channels, energies) = math.prod(shape), response.shape[-2:]
    views, detectors = (rays, 1) if response.ndim == 2 else shape[-2:]
    if response.ndim > 2:
        response = response.expand(*shape[:-2], detectors, channels, energies)
    least, sums = line_integrals.new_empty(shape), line_integrals.new_empty(channels, len(factors), *shape)
    tensors = (tensor.contiguous() for tensor in (line_integrals, fine_spectra, response, factors))
    sizes = (rays, views, detectors, materials, energies, channels, len(factors))
    groups = rays // max(views, 1) * triton.cdiv(channels * len(factors), _SUMS)
    constants = {"DARKEST": darkest, "ENERGIES": _ENERGIES, "SUMS": _SUMS, **ALL_REGISTERS}
    launch(
        sums_kernel, max(views, _ENERGIES), _RAYS, *tensors, least, sums, *sizes, groups=groups, **constants
    )
    return least, sums


@triton.jit
def sums_kernel(
    lines_at, spectra_at, response_at, factors_at, least_at, sums_at,
    rays, views, detectors, materials, energies, channels, kinds,
    DARKEST: tl.constexpr, ENERGIES: tl.constexpr, SUMS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    # Neighbouring programs take neighbouring pixels, whose values share sectors of the cache.
    pixels, parts = rays // views, tl.cdiv(channels * kinds, SUMS)
    pixel, part = (tl.program_id(0) % pixels).to(tl.int64), tl.program_id(0) // pixels % parts
    view = tl.program_id(0) // pixels // parts * BLOCK + tl.arange(0, BLOCK)
    ray, exists = (pixel // detectors * views + view) * detectors + pixel % detectors, view < views
    which = part * SUMS + tl.arange(0, SUMS)
    is_sum = which < channels * kinds

    least = tl.full((BLOCK,), float("inf"), tl.float32)
    for first in range(0, energies, ENERGIES):
        energy = first + tl.arange(0, ENERGIES)
        attenuation = _attenuation(lines_at, spectra_at, ray, exists, energy, rays, materials, energies)
        least = tl.minimum(least, tl.min(tl.where(energy[:, None] < energies, attenuation, float("inf")), 0))

    sums = tl.zeros((SUMS, BLOCK), tl.float32)
    for first in range(0, energies, ENERGIES):
        energy = first + tl.arange(0, ENERGIES)
        beyond = (
            _attenuation(lines_at, spectra_at, ray, exists, energy, rays, materials, energies)
            - least[None, :]
        )
        # Written so that NaN stays NaN. Past the last energy, the weights are zero.
        transmission = tl.exp(-tl.where(beyond > DARKEST, DARKEST, tl.abs(beyond)))
        is_weight = is_sum[:, None] & (energy[None, :] < energies)
        at = (pixel * channels + which[:, None] // kinds) * energies + energy[None, :]
        weights = tl.load(response_at + at, mask=is_weight, other=0.0)
        weights *= tl.load(
            factors_at + which[:, None] % kinds * energies + energy[None, :], mask=is_weight, other=0.0
        )
        sums = tl.dot(weights, transmission, sums, input_precision="ieee")
    tl.store(least_at + ray, least, mask=exists)  # All parts agree on it.
    tl.store(
        sums_at + which[:, None].to(tl.int64) * rays + ray[None, :],
        sums,
        mask=is_sum[:, None] & exists[None, :],
    )


@triton.jit
def _attenuation(lines_at, spectra_at, ray, exists, energy, rays, materials, energies):  # noqa: ANN202
    """(energies, rays)."""
    total = tl.zeros((energy.shape[0], ray.shape[0]), tl.float32)
    for material in range(materials):
        spectrum = tl.load(
            spectra_at + material * energies + energy[:, None], mask=energy[:, None] < energies, other=0.0
        )
        line_at = lines_at + material * tl.cast(rays, tl.int64)
        total += spectrum * tl.load(line_at + ray[None, :], mask=exists[None, :], other=0.0)
    return total
