"""From line integrals of the maps to log attenuation. Both models are differentiable."""

import torch
from torch import Tensor

from adjust_torch.errors import InputError

# Rays are taken in chunks of about this many values of the (energies, rays) intermediate.
_CHUNK_VALUES = 1 << 19


def linear_model(line_integrals: Tensor, spectra: Tensor) -> Tensor:
    """(C, ...) log attenuation of (M, ...) line integrals, for (M, C) spectra of narrow channels."""
    _check_materials(line_integrals, spectra)
    return torch.tensordot(spectra.to(line_integrals).T, line_integrals, dims=1)


def polychromatic_model(line_integrals: Tensor, fine_spectra: Tensor, response: Tensor) -> Tensor:
    """(C, ...) log attenuation with beam hardening: -log sum_e response[c, e] exp(-attenuation[e]).

    Args:
        line_integrals: (M, ...).
        fine_spectra: (M, E).
        response: (C, E), rows summing to 1.
    """
    _check_materials(line_integrals, fine_spectra)
    if response.ndim != 2 or response.shape[1] != fine_spectra.shape[1]:
        raise InputError(
            f"response must be (channels, {fine_spectra.shape[1]}), not {tuple(response.shape)}."
        )
    # Double precision, because one channel can be e^100 times darker than another along the same ray.
    spectra, weights = (values.to(line_integrals.device).double() for values in (fine_spectra, response))
    pieces = []
    for rays in line_integrals.reshape(len(spectra), -1).split(_CHUNK_VALUES // spectra.shape[1] + 1, dim=1):
        attenuation = spectra.T @ rays.double()
        least = attenuation.detach().amin(0)
        transmission = weights @ (least - attenuation).exp()
        pieces.append((least - transmission.clamp_min(1e-300).log()).to(rays.dtype))
    return torch.cat(pieces, dim=1).reshape(len(response), *line_integrals.shape[1:])


def _check_materials(line_integrals: Tensor, spectra: Tensor) -> None:
    if spectra.ndim != 2 or line_integrals.shape[:1] != spectra.shape[:1]:
        raise InputError(
            f"line_integrals {tuple(line_integrals.shape)} and spectra {tuple(spectra.shape)} must both "
            "have the materials on their first axis."
        )
