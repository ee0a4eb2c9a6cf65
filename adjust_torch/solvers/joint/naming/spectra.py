"""The mean spectrum of each window, made linear in the entries and in the nuisance parameters.

Beam hardening is taken out ray by ray, as the entries found so far would cause it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from adjust_torch.measurements.expansion import normal_equations
from adjust_torch.measurements.noise import MEDIAN_OF_CHI_SQUARED
from adjust_torch.physics.forward import Beam, linear_model
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner.slopes import attenuation_slopes, response_slopes
from adjust_torch.solvers.joint.naming.coarse_scan import CoarseScan
from adjust_torch.solvers.joint.naming.table_errors import table_errors
from adjust_torch.solvers.joint.naming.unknowns import Unknowns
from adjust_torch.solvers.joint.naming.windows import Windows
from adjust_torch.tensors import rounding, solved

# A ray's line integrals differ from those through the windows' means by this share of their usual size.
_TEXTURE = 0.5
_RAY_STEPS = 2
_RAYS_FOR_SLOPES = 4000
# Where a value is not measured, what the windows' means predict for it is right to this share at best.
# What lies where a channel sees nothing is known only to the second.
_PREDICTED, _UNSEEN = 0.02, 0.5
# A channel that has this share of the rays through a window says nothing of it.
_HARDLY_SEEN = 0.02
# Unless its errors are fitted, what an agent adds in a wide bin is known to this share.
_AGENT_ERROR = 0.015
# A pixel and the focal spot average counts over up to about this many times the pixel's own variance.
_APERTURE = 2.0


@dataclass(frozen=True)
class WindowSpectra:
    """values = amounts @ table + slopes @ (a point - this `point`) + noise. Float64 on the CPU.

    Attributes:
        values, variances: (K, C) attenuation in 1/mm.
        biases: (K, C) sizes of the errors that do not average out: of steep edges, and of starved rays.
        aperture: (K, C) what averaging counts across steep edges may take from the values.
        table: (D, C) each entry, as the beam inside the object sees it.
        slopes: (K, C, Q + P), by the scanner's or the table's parameters and then by the `modes`.
        modes: (P, M, C) errors of the entries around which it was made linear; the last is the aperture's.
    """

    values: Tensor
    variances: Tensor
    biases: Tensor
    table: Tensor
    slopes: Tensor
    point: Tensor
    modes: Tensor
    aperture: Tensor


def window_spectra(
    sample: CoarseScan,
    windows: Windows,
    unknowns: Unknowns,
    point: Tensor,
    entries: Sequence[int],
    amounts: Tensor | None,
    polychromatic: bool,
    is_exact: bool,
) -> WindowSpectra:
    """Around the (K, M) `amounts` of the `entries`; None knows nothing yet of where they lie."""
    measured, dictionary, rows = sample.attenuation, unknowns.at(point), list(entries)
    table = SpectralModel.of(dictionary, torch.eye(len(dictionary)).to(measured), polychromatic)
    hardens = polychromatic and sample.projector.has_rays
    if extra := int(hardens and not is_exact):
        table, rows = _with_an_absorber(table, dictionary.fine_energies), [*rows, len(dictionary)]
    model, spectra = table.only(rows), table.spectra
    lengths = guess = measured.new_zeros(len(rows), *measured.shape[1:])
    typical = measured.new_zeros(len(rows))
    if amounts is not None:
        amounts = pad(amounts, (0, extra))
        lengths = guess = (amounts.relu().T.to(measured) @ windows.shadows[: len(amounts)]).view_as(guess)
        if sample.projector.has_rays:
            sample = sample.given(replace(model, scanner=None)(guess))
            measured = sample.attenuation
    if hardens:
        assert table.response is not None and model.fine_spectra is not None
        fine_spectra = model.fine_spectra
        model = replace(model, scanner=model.scanner and sample.pooled(model.scanner)).at(measured)
        lengths, fitted = _fitted_rays(model, sample, None if amounts is None else guess, extra)
        guess = lengths if amounts is None else guess
        # One slope for each entry, behind the path that a typical piece of the object lies on.
        mass = fitted.mean(0).relu().flatten()
        mass = mass.minimum(3 * mass.mean())
        typical = lengths.flatten(1) @ mass / mass.sum().clamp_min(1e-30)
        spectra = Beam(table.response).hardened(typical, fine_spectra, table.fine_spectra)[1].T
        measured = measured - fitted + linear_model(lengths, spectra[rows])

    # Where a channel lacks rays, the guess stands in for them and its other rays count for more.
    trust, readouts, straight = (
        sample.trust.flatten(1),
        windows.readouts,
        linear_model(guess, spectra[rows]).flatten(1),
    )
    left, own = (measured.flatten(1) - straight) * trust, (readouts * windows.shadows).relu() + 1e-30
    seen = (own @ trust.T / own.sum(1, keepdim=True)).clamp_min(_HARDLY_SEEN)
    values = readouts @ straight.T + readouts @ left.T / seen
    noise = sample.variance.flatten(1) * trust.square()
    stand_in = (left.square() - noise).sum(1).relu() / trust.square().sum(1).clamp_min(1e-9)
    noise += (stand_in[:, None] + (_PREDICTED * straight).square()) * (1 - trust).square()
    variances = readouts.square() @ noise.T
    # Rays starve behind the same dense grain in every view, so there the guess's errors add up.
    lines = torch.stack([straight, linear_model(lengths - guess, spectra[rows]).flatten(1)])
    biases = (_UNSEEN * (seen * (readouts @ lines.mT) - readouts @ (lines * trust).mT)).square().sum(0)
    variances += biases
    variances += (seen <= _HARDLY_SEEN) * values.abs().amax(1, keepdim=True).square()
    if sample.projector.has_rays and amounts is not None and measured.shape[-1] > 1:
        by_pixel = readouts.view(-1, *measured.shape[1:]).sum(-2).flatten(1).square().sum(1, keepdim=True)
        variances += by_pixel * _ring_variance(left.view_as(measured), noise, spectra[rows])

    if model.scanner is None or not len(point):
        slopes = (
            values[..., None] * unknowns.directions[: len(measured)].to(values)
            if len(point)
            else values[..., None][..., :0]
        )
    else:
        slopes = _scanner_slopes(sample, windows, model, lengths, unknowns.directions)
    aperture = readouts @ (sample.aperture.flatten(1) * trust).T / seen
    biases += (aperture * seen).square()
    variances = variances / seen.square()
    if polychromatic and (is_exact or amounts is None):
        usual = windows.usual.to(values)
        unusual = values - (values / usual).nan_to_num(posinf=0).median(1, keepdim=True).values * usual
        variances += _AGENT_ERROR**2 * unusual.square().amax(1, keepdim=True).minimum(values.square())
    modes = spectra.new_zeros(0, len(rows), len(measured))
    if amounts is not None and not is_exact:
        own = list(entries)
        modes = table_errors(dictionary.select(own), table.only(own), typical[: len(own)], spectra[own])
        held = pad(amounts[:, : len(own)].relu().to(modes), (0, 0, 0, len(values) - len(amounts)))
        slopes = torch.cat(
            [slopes, torch.einsum("km,pmc->kcp", held, modes), _APERTURE * aperture[..., None]], -1
        )
        modes = pad(modes, (0, 0, 0, 0, 0, 1))
    parts = (
        values,
        variances,
        biases.sqrt() / seen,
        spectra[: len(dictionary)],
        slopes,
        pad(point, (0, len(modes))),
        modes,
        aperture,
    )
    return WindowSpectra(*(part.double().cpu() for part in parts))


def _with_an_absorber(table: SpectralModel, kev: Tensor | None) -> SpectralModel:
    """With pure photoelectric absorption as a last entry. With the bulk it hardens a ray as any metal does.

    An entry with an edge would otherwise take a metal's part in the rays, and so confirm itself.
    """
    assert kev is not None and table.fine_spectra is not None and table.response is not None
    absorber = (kev.median() / kev.clamp_min(1)).pow(3).to(table.spectra)[None]
    spectra, fine = (
        torch.cat([table.spectra, absorber @ table.response.T]),
        torch.cat([table.fine_spectra, absorber]),
    )
    return replace(table, spectra=spectra, fine_spectra=fine)


def _fitted_rays(
    model: SpectralModel, sample: CoarseScan, guess: Tensor | None, extra: int
) -> tuple[Tensor, Tensor]:
    """Each ray's (M, ...) line integrals, held near the `guess` where it says little; its attenuation."""
    measured, along = sample.attenuation, (-1, *[1] * (sample.attenuation.ndim - 1))
    weights = (sample.trust > 0) / (sample.variance + 1e-6)
    spread = largest = (measured.mean(0).abs().max() / model.spectra.abs().mean(1)).view(along)
    lengths = centre = torch.zeros_like(largest).expand(-1, *measured.shape[1:]) if guess is None else guess
    if guess is not None:
        spread = (_TEXTURE * guess.flatten(1).square().mean(1).sqrt().view(along)).maximum(0.01 * largest)
        spread[len(spread) - extra :] = largest[len(spread) - extra :]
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


def _ring_variance(left: Tensor, noise: Tensor, spectra: Tensor) -> Tensor:
    """(C,) of the error that a pixel has in all views, from the part of `left` that no object could cause."""
    scale = noise.nanmedian(1).values.clamp_min(1e-30).rsqrt()
    outside = (
        torch.linalg.svd((spectra * scale).cpu()).Vh[min(len(spectra), len(left) - 1) :].to(left) * scale
    )
    rough = torch.tensordot(outside, left.mean(-2), 1).diff().square().median() / (2 * MEDIAN_OF_CHI_SQUARED)
    return (rough - 1 / left.shape[-2]).relu() / scale.square()


def _scanner_slopes(
    sample: CoarseScan, windows: Windows, model: SpectralModel, lengths: Tensor, directions: Tensor
) -> Tensor:
    """(K, C, Q). They only guide steps and size errors, so the mean pixel and some of the views serve."""
    scanner, measured = model.scanner, sample.attenuation
    assert scanner is not None and model.response is not None and model.fine_spectra is not None
    if not sample.projector.has_rays:
        changes, response = response_slopes(scanner, directions).to(measured), model.response[:, None]
        changes = (changes - (changes * response).sum(-1, keepdim=True)) * response @ model.fine_spectra.T
        return torch.einsum("km,cqm->kcq", windows.readouts @ lengths.flatten(1).T, changes)
    scanner = replace(scanner, pixels=None, pixels_at=None)
    step = min(measured[0].numel() // _RAYS_FOR_SLOPES, measured.shape[-2] // 16) | 1
    views = (..., slice(None, None, step), slice(None))
    slopes = attenuation_slopes(
        scanner, scanner.rays(measured[views]), lengths[views], model.fine_spectra, directions
    )
    readouts = windows.readouts.view(-1, *measured.shape[1:])[views] * (measured.shape[-2] / slopes.shape[-2])
    return (slopes.flatten(2) @ readouts.flatten(1).T).permute(2, 0, 1)
