"""The mean spectrum of each window, made linear in the entries and in the nuisance parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from adjust_torch.measurements.noise import MEDIAN_OF_CHI_SQUARED
from adjust_torch.physics.forward import linear_model
from adjust_torch.physics.narrow_channels import hardening
from adjust_torch.physics.scanner.slopes import attenuation_slopes, response_slopes
from adjust_torch.physics.tissue import is_soft
from adjust_torch.solvers.joint.naming.coarse_scan import CoarseScan
from adjust_torch.solvers.joint.naming.hardening import LinearRays, linear_rays
from adjust_torch.solvers.joint.naming.table_errors import table_errors
from adjust_torch.solvers.joint.naming.unknowns import Unknowns
from adjust_torch.solvers.joint.naming.windows import Windows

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
        slopes: (K, C, Q + P), by the parameters of the scanner or the gain, and then by the P `errors`: those
            of `table_errors`, the size of the hardening within narrow channels, and that of the aperture.
    """

    errors: int
    values: Tensor
    variances: Tensor
    biases: Tensor
    aperture: Tensor
    table: Tensor
    slopes: Tensor
    point: Tensor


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
    """Around the (K, M) `amounts` of the `entries`; None knows nothing yet of where they lie.

    If it `is_exact`, the entries have no errors of their own.
    """
    like, dictionary, rows = sample.attenuation, unknowns.at(point), list(entries)
    held = None if amounts is None else amounts.relu().to(like)
    guess = None if held is None else (held.T @ windows.shadows[: len(held)]).view(-1, *like.shape[1:])
    # A rock's own minerals harden its rays as they should, and an absorber would blunt their softer edges.
    absorbs = not is_exact and any(one and is_soft(one) for one in dictionary.select(rows).materials)
    rays = linear_rays(sample, dictionary, rows, guess, polychromatic, absorbs=absorbs)
    values, variances, biases, aperture = _window_means(rays, windows, knows_rings=held is not None)
    if rays.model.scanner is None or not len(point):
        slopes = values[..., None] * (unknowns.directions.to(like) if len(point) else like.new_zeros(0))
    else:
        slopes = _scanner_slopes(rays, windows, unknowns.directions)
    if held is not None and not is_exact:
        own = slice(len(rows))
        modes = table_errors(
            dictionary.select(rows), rays.model.only([*range(len(rows))]), rays.path[own], rays.spectra[own]
        )
        of_entries = torch.einsum("km,pmc->kcp", pad(held, (0, 0, 0, len(values) - len(held))), modes)
        if sample.projector.has_rays and dictionary.has_bin_widths and not polychromatic:
            of_channels = dictionary.select(rows).channel_errors().to(like)
            lost, at_edges = hardening(of_channels, rays.guess.flatten(1))
            of_entries = torch.cat([of_entries, (windows.readouts @ lost.T)[..., None]], -1)
            variances += (windows.readouts @ at_edges.T).square()
        slopes = torch.cat([slopes, of_entries, _APERTURE * aperture[..., None]], -1)
    elif polychromatic:
        usual = windows.usual.to(values)
        unusual = values - (values / usual).nan_to_num(posinf=0).median(1, keepdim=True).values * usual
        variances += _AGENT_ERROR**2 * unusual.square().amax(1, keepdim=True).minimum(values.square())
    errors = slopes.shape[-1] - len(point)
    parts = (values, variances, biases, aperture, rays.table, slopes, pad(point, (0, errors)))
    return WindowSpectra(errors, *(part.double().cpu() for part in parts))


def _window_means(
    rays: LinearRays, windows: Windows, knows_rings: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The `values`, `variances`, `biases` and `aperture` of `WindowSpectra`."""
    sample, measured, spectra = rays.sample, rays.sample.attenuation, rays.spectra
    trust, readouts, noise = sample.trust.flatten(1), windows.readouts, sample.variance.flatten(1)
    straight = linear_model(rays.guess, spectra).flatten(1)
    left = measured.flatten(1) - straight
    seen = torch.ones_like(values := readouts @ straight.T)
    biases = torch.zeros_like(values)
    if trust.min() < 1:
        # Where a channel lacks rays, the guess stands in for them and its other rays count for more.
        left, noise, own = left * trust, noise * trust.square(), (readouts * windows.shadows).relu() + 1e-30
        seen = (own @ trust.T / own.sum(1, keepdim=True)).clamp_min(_HARDLY_SEEN)
        stand_in = (left.square() - noise).sum(1).relu() / trust.square().sum(1).clamp_min(1e-9)
        noise += (stand_in[:, None] + (_PREDICTED * straight).square()) * (1 - trust).square()
        # Rays starve behind the same dense grain in every view, so there the guess's errors add up.
        lines = torch.stack([straight, linear_model(rays.lengths - rays.guess, spectra).flatten(1)])
        biases = (_UNSEEN * (seen * (readouts @ lines.mT) - readouts @ (lines * trust).mT)).square().sum(0)
    values += readouts @ left.T / seen
    variances = readouts.square() @ noise.T + biases
    variances += (seen <= _HARDLY_SEEN) * values.abs().amax(1, keepdim=True).square()
    if sample.projector.has_rays and knows_rings and measured.shape[-1] > 1:
        by_pixel = readouts.view(-1, *measured.shape[1:]).sum(-2).flatten(1).square().sum(1, keepdim=True)
        variances += by_pixel * _ring_variance(left.view_as(measured), noise, spectra)

    aperture = readouts @ (sample.aperture.flatten(1) * trust).T
    return values, variances / seen.square(), (biases + aperture.square()).sqrt() / seen, aperture / seen


def _ring_variance(left: Tensor, noise: Tensor, spectra: Tensor) -> Tensor:
    """(C,) of the error that a pixel has in all views, from the part of `left` that no object could cause."""
    scale = noise.nanmedian(1).values.clamp_min(1e-30).rsqrt()
    outside = (
        torch.linalg.svd((spectra * scale).cpu()).Vh[min(len(spectra), len(left) - 1) :].to(left) * scale
    )
    rough = torch.tensordot(outside, left.mean(-2), 1).diff().square().median() / (2 * MEDIAN_OF_CHI_SQUARED)
    return (rough - 1 / left.shape[-2]).relu() / scale.square()


def _scanner_slopes(rays: LinearRays, windows: Windows, directions: Tensor) -> Tensor:
    """(K, C, Q). They only guide steps and size errors, so the mean pixel and some of the views serve."""
    model, measured, lengths, scanner = rays.model, rays.measured, rays.lengths, rays.model.scanner
    assert scanner is not None and model.response is not None and model.fine_spectra is not None
    if not rays.sample.projector.has_rays:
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
