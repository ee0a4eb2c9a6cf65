"""How a scanner's measurements move with its parameters."""

import torch
from torch import Tensor

from adjust_torch.physics.forward import Beam, relative_transmission
from adjust_torch.physics.scanner.beams import DetectorRays, ScannerModel, relative_flux
from adjust_torch.physics.scanner.tables import pile_up_amounts, scatter_and_level, tables_at

# No ray that counts is darker; keeps float32 finite.
_DARKEST = 25.0


def attenuation_slopes(
    scanner: ScannerModel,
    rays: DetectorRays,
    line_integrals: Tensor,
    fine_spectra: Tensor,
    directions: Tensor,
) -> Tensor:
    """(C, K, *rays) change of the attenuation along each of the (Q, K) `directions` of the parameters."""
    beam, design = scanner.beam_of(rays, line_integrals), scanner.design
    least, passed = relative_transmission(line_integrals, fine_spectra)
    sums = beam.detect(passed)
    changes = response_slopes(scanner, directions).to(line_integrals)
    in_air = beam.detect(torch.ones_like(passed[..., :1, :]), changes)
    changes = beam.detect(passed, changes).addcmul(sums, in_air, value=-1)
    amplitudes, level = scatter_and_level(design, directions.T)
    if rays.fields is not None and amplitudes.any():
        fields = rays.fields.to(sums) * least.clamp_max(_DARKEST).exp()
        changes = changes + torch.einsum("kfc,fc...->ck...", amplitudes.to(sums), fields)
    slopes = beam.recorded(least, sums[:, 0], changes)[1]
    assert slopes is not None
    # The rest are a few (C, *rays) derivatives, each times a (K, C) amount.
    amounts, derivatives = [level], [-torch.ones_like(sums[:, 0])]
    if design.counts_photons:
        amounts += torch.broadcast_tensors(*pile_up_amounts(design, directions.T))
        derivatives += _pile_up_slopes(scanner, beam, rays, sums[:, 0] * (-least.clamp(-1, _DARKEST)).exp())
    return slopes + torch.einsum("nkc,nc...->ck...", torch.stack(amounts).to(sums), torch.stack(derivatives))


def share_slopes(scanner: ScannerModel, pixels: Tensor | None, directions: Tensor) -> Tensor:
    """(C, K) change of the log share of each bin in the open beam, for one pixel's (1, K) numbers."""
    tables = tables_at(scanner.design, scanner.values)
    response = tables.response if pixels is None else scanner.pixel_responses(pixels)[0].double()
    response = response / response.sum(1, keepdim=True)
    slopes = (response_slopes(scanner, directions) @ response[..., None])[..., 0]
    if scanner.design.counts_photons:
        loss, pairs = pile_up_amounts(scanner.design, directions.T)
        slopes = slopes + (pairs * scanner.pairs[1].sum(1) - loss).T
    return slopes - slopes.mean(0)


def response_slopes(scanner: ScannerModel, directions: Tensor) -> Tensor:
    """(C, K, E) relative change of the response along each of the (Q, K) `directions`."""
    return tables_at(scanner.design, scanner.values).response_slopes(directions)


def error_directions(scanner: ScannerModel) -> Tensor:
    """(Q, K) independent errors of the parameters, one standard deviation each."""
    sizes = scanner.design.layout.filled(scanner.design.deviations)
    variances, directions = torch.linalg.eigh(scanner.covariance / sizes.outer(sizes))
    used = variances > 1e-12
    errors: Tensor = sizes[:, None] * directions[:, used] * variances[used].sqrt()
    return errors


def _pile_up_slopes(scanner: ScannerModel, beam: Beam, rays: DetectorRays, signal: Tensor) -> list[Tensor]:
    """(C, *rays) derivatives of the attenuation by a channel's loss, and by the amount of pairs."""
    shares, _, sums, pairs = tables_at(scanner.design, scanner.values).pile_up(signal)
    signal = signal if beam.scatter is None else (signal + beam.scatter).maximum(0.2 * signal)
    flux = relative_flux(rays.pixels, signal)

    def gained(signal: Tensor) -> tuple[Tensor, Tensor]:
        rate = flux * torch.tensordot(shares, signal, 1)
        counted = (signal + rate * torch.tensordot(sums, signal, 1)).maximum(0.2 * signal)
        return rate, rate * torch.tensordot(pairs, signal, 1) / counted.clamp_min(1e-30)

    (rate, behind), (open_rate, in_air) = gained(signal), gained(torch.ones_like(signal[..., :1, :]))
    return [(rate - open_rate).expand_as(behind), in_air - behind]
