"""Beam hardening is taken out ray by ray, as the entries found so far would cause it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from adjust_torch.measurements.expansion import normal_equations
from adjust_torch.physics import Dictionary
from adjust_torch.physics.forward import Beam, linear_model
from adjust_torch.physics.model import SpectralModel
from adjust_torch.solvers.joint.naming.coarse_scan import CoarseScan
from adjust_torch.tensors import rounding, solved

# A ray's line integrals differ from those through the windows' means by this share of their usual size.
_TEXTURE = 0.5
_RAY_STEPS = 2


@dataclass(frozen=True)
class LinearRays:
    """The rays are made of M' materials: the set's M entries, and any absorber.

    Attributes:
        sample: whose attenuation is `lengths` times `spectra`, and what those leave unexplained.
        measured: (C, *sinogram_shape) its attenuation as it was.
        model: of the M' materials.
        lengths, guess: (M', *sinogram_shape) line integrals that fit each ray, and through the windows'
            means.
        path: (M',) those that a typical piece of the object lies behind.
        spectra, table: (M', C) and (D, C), as the beam sees them there.
    """

    sample: CoarseScan
    measured: Tensor
    model: SpectralModel
    lengths: Tensor
    guess: Tensor
    path: Tensor
    spectra: Tensor
    table: Tensor


def linear_rays(
    sample: CoarseScan,
    dictionary: Dictionary,
    rows: list[int],
    guess: Tensor | None,
    polychromatic: bool,
    absorbs: bool,
) -> LinearRays:
    """Around the (M, *sinogram_shape) `guess` of the line integrals of these entries, if there is one."""
    like, has_rays = sample.attenuation, sample.projector.has_rays
    table = SpectralModel.of(dictionary, torch.eye(len(dictionary)).to(like), polychromatic)
    model = table.only(rows)
    if guess is not None and has_rays:
        sample = sample.given(replace(model, scanner=None)(guess))
    measured = sample.attenuation
    if not (polychromatic and has_rays):
        lengths = like.new_zeros(len(rows), *like.shape[1:]) if guess is None else guess
        return LinearRays(
            sample, measured, model, lengths, lengths, like.new_zeros(len(rows)), model.spectra, table.spectra
        )
    if absorbs:
        model = _with_an_absorber(model, dictionary.fine_energies)
        guess = guess if guess is None else pad(guess.flatten(1), (0, 0, 0, 1)).view(-1, *like.shape[1:])
    model = replace(model, scanner=model.scanner and sample.pooled(model.scanner)).at(measured)
    lengths, fitted = _fitted_rays(model, sample, guess, absorbs)
    mass = fitted.mean(0).relu().flatten()
    mass = mass.minimum(3 * mass.mean())
    path = lengths.flatten(1) @ mass / mass.sum().clamp_min(1e-30)
    assert table.response is not None and table.fine_spectra is not None and model.fine_spectra is not None
    both = torch.cat([model.fine_spectra, table.fine_spectra])
    seen = Beam(table.response).hardened(path, model.fine_spectra, both)[1].T
    spectra, entries = seen.tensor_split([len(path)])
    sample = replace(sample, attenuation=measured - fitted + linear_model(lengths, spectra))
    return LinearRays(
        sample, measured, model, lengths, lengths if guess is None else guess, path, spectra, entries
    )


def _with_an_absorber(model: SpectralModel, kev: Tensor | None) -> SpectralModel:
    """With pure photoelectric absorption as a last material.

    With the bulk it hardens a ray as any metal does.

    An entry with an edge would otherwise take a metal's part in the rays, and so confirm itself.
    """
    assert kev is not None and model.fine_spectra is not None and model.response is not None
    absorber = (kev.median() / kev.clamp_min(1)).pow(3).to(model.spectra)[None]
    spectra, fine = (
        torch.cat([model.spectra, absorber @ model.response.T]),
        torch.cat([model.fine_spectra, absorber]),
    )
    return replace(model, spectra=spectra, fine_spectra=fine)


def _fitted_rays(
    model: SpectralModel, sample: CoarseScan, guess: Tensor | None, absorbs: bool
) -> tuple[Tensor, Tensor]:
    """Each ray's (M, ...) line integrals, held near the `guess` where it says little; its attenuation."""
    measured, along = sample.attenuation, (-1, *[1] * (sample.attenuation.ndim - 1))
    weights = (sample.trust > 0) / (sample.variance + 1e-6)
    spread = largest = (measured.mean(0).abs().max() / model.spectra.abs().mean(1)).view(along)
    lengths = centre = torch.zeros_like(largest).expand(-1, *measured.shape[1:]) if guess is None else guess
    if guess is not None:
        spread = (_TEXTURE * guess.flatten(1).square().mean(1).sqrt().view(along)).maximum(0.01 * largest)
        spread[len(spread) - absorbs :] = largest[len(spread) - absorbs :]
    for _ in range(_RAY_STEPS + (guess is None)):
        fitted, slopes = model.with_slopes(lengths)
        curvature, pull = normal_equations(slopes * spread, weights, measured - fitted)
        step = solved(curvature, pull - (lengths - centre) / spread, 1 + rounding(curvature)) * spread
        # Far below zero the softest photons would take over.
        lengths = (lengths + step).clamp(-0.03 * largest, 3 * largest)
    fitted = model(lengths)
    # With the wrong entries a ray can run off until the model overflows. Its row goes back to the guess.
    if (is_lost := ~fitted.isfinite().all(0).all(-1, keepdim=True)).any():
        lengths = torch.where(is_lost, centre, lengths)
        fitted = model(lengths)
    return lengths, fitted
