"""The one material that is most like the object. Most beam hardening follows from its thickness alone."""

import torch
from torch import Tensor

from adjust_torch.physics.forward import Beam
from adjust_torch.physics.model import SpectralModel
from adjust_torch.solvers.joint.data.measurements import Measurements, Piece

_STEPS = 2


def bulk_material(data: Measurements, spectra: Tensor) -> int:
    """Which of the (M, C) spectra is most like the scan's mean attenuation."""
    weights, mean = data.variance.reciprocal().to(spectra), data.sample.attenuation.flatten(1).mean(1)
    return int(
        (
            (spectra * mean.to(spectra)) @ weights / (spectra.square() @ weights).sqrt().clamp_min(1e-30)
        ).argmax()
    )


def effective_spectra(data: Measurements, model: SpectralModel) -> Tensor:
    """(M, C) as the beam sees them behind a typical thickness of the object."""
    if model.fine_spectra is None or model.response is None:
        return model.spectra
    bulk, beam = bulk_material(data, model.spectra), Beam(model.response)
    levels = data.sample.attenuation.flatten(1).mean(0).relu()
    typical = (levels.square().sum() / levels.sum().clamp_min(1e-30)).to(model.spectra)
    lengths = model.spectra.new_zeros(len(model.spectra))
    for _ in range(_STEPS + 1):
        fitted, slopes = beam.hardened(lengths, model.fine_spectra)
        lengths[bulk] += (typical - fitted.mean()) / slopes[:, bulk].mean().clamp_min(1e-30)
    return slopes.T.contiguous()


def bulk_fit(piece: Piece, model: SpectralModel) -> tuple[Tensor, Tensor]:
    """The (1, ...) thickness that roughly explains each ray, and its (C, ...) attenuation."""
    good = torch.ones_like(piece.attenuation) if piece.mask is None else ~piece.mask + 1e-6
    weights, spectrum = (
        good / piece.noise.variance(piece.attenuation),
        model.spectra[0].view(-1, *[1] * (good.ndim - 1)),
    )
    thickness = ((weights * spectrum * piece.attenuation).sum(0) / (weights * spectrum.square()).sum(0))[None]
    for _ in range(_STEPS):
        fitted, slopes = model.with_slopes(thickness.clamp_min(0))
        weights = good * slopes[:, 0] / piece.noise.variance(fitted)
        step = (weights * (piece.attenuation - fitted)).sum(0) / (weights * slopes[:, 0]).sum(0).clamp_min(
            1e-30
        )
        thickness = thickness.clamp_min(0) + step
    # Far below zero the softest photons would take over.
    thickness = thickness.maximum(-0.1 / spectrum.abs().max())
    return thickness, model(thickness)
