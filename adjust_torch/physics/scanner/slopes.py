"""How a scanner's measurements move with its parameters."""

import torch
from torch import Tensor

from adjust_torch.physics.forward import relative_transmission
from adjust_torch.physics.scanner.model import AFTER_THE_RESPONSE, DetectorRays, Scanner
from adjust_torch.physics.scanner.parameters import knots
from adjust_torch.physics.scanner.scatter import scatter_amplitudes

# Finite differences step by this share of a standard deviation.
_STEP = 1e-3
# No ray that counts is darker; keeps float32 finite.
_DARKEST = 25.0


def attenuation_slopes(
    scanner: Scanner, rays: DetectorRays, line_integrals: Tensor, fine_spectra: Tensor, directions: Tensor
) -> Tensor:
    """(C, K, *rays) change of the attenuation along each of the (Q, K) `directions` of the parameters."""
    beam, values = scanner.beam_of(rays, line_integrals), scanner.values.detach()
    least, passed = relative_transmission(line_integrals, fine_spectra)
    sums = beam.detect(passed)
    changes = response_slopes(scanner, directions).to(line_integrals)
    in_air = beam.detect(torch.ones_like(passed[..., :1, :]), changes)
    changes = beam.detect(passed, changes) - sums * in_air
    of_scatter = scanner.design.layout.split(directions.T)["scatter"]
    if rays.fields is not None and of_scatter.any():
        amplitudes = torch.stack([scatter_amplitudes(one, scanner.design.channels) for one in of_scatter])
        added = torch.einsum(
            "kfc,fc...->ck...", amplitudes[..., scanner.design.kept].to(sums), rays.fields.to(sums)
        )
        changes = changes + added * least.clamp_max(_DARKEST).exp()
    slopes = beam.recorded(least, sums[:, 0], changes)[1]
    assert slopes is not None
    # The rest is nearly linear in its few parameters, so a whole standard deviation is a small step.
    steps = scanner.design.layout.filled(
        {n: scanner.design.deviations.get(n, 0.0) for n in AFTER_THE_RESPONSE if n != "scatter"}
    )
    moving = ((steps > 0) & directions.any(1)).nonzero()[:, 0]
    if not len(moving):
        return slopes
    least, signal, response = least.double(), sums[:, 0].double(), beam.response.double()

    def recorded(values: Tensor) -> Tensor:
        return scanner.around(response, rays, values).recorded(least, signal)[0]

    here, steps = recorded(values), _STEP**2 * steps
    rest = torch.stack([(recorded(values + step) - here) / step.sum() for step in steps.diag()[moving]], 1)
    return slopes + torch.einsum("cq...,qk->ck...", rest.to(slopes), directions[moving].to(slopes))


def share_slopes(scanner: Scanner, pixels: Tensor | None, directions: Tensor) -> Tensor:
    """(C, K) change of the log share of each bin in the open beam, for one pixel's (1, K) numbers."""
    response = (
        scanner.design.response(scanner.values) if pixels is None else scanner.pixel_responses(pixels)[0]
    )
    slopes = (response_slopes(scanner, directions) * response[:, None]).sum(-1) / response.sum(
        1, keepdim=True
    )
    if scanner.design.counts_photons:
        named = scanner.design.layout.split(directions.T)
        by_channel = named["channel_pile_up"] @ knots(scanner.design.channels)[:, scanner.design.kept]
        slopes = slopes + (named["pile_up"][:, 1:] * scanner.pairs[1].sum(1) - by_channel).T
    return slopes - slopes.mean(0)


def response_slopes(scanner: Scanner, directions: Tensor) -> Tensor:
    """(C, K, E) relative change of the response along each of the (Q, K) `directions`."""
    values, sizes = scanner.values.detach(), scanner.design.layout.filled(scanner.design.deviations)
    steps = _STEP / (directions / sizes[:, None]).norm(dim=0).clamp_min(1e-30)
    up, down = scanner.design.response(values + torch.stack([directions * steps, -directions * steps]).mT)
    middle = (up + down) / 2
    floor = 1e-9 * middle.amax(-1, keepdim=True)
    return ((up - down) / (2 * steps[:, None, None] * (middle + floor))).transpose(0, 1)


def error_directions(scanner: Scanner) -> Tensor:
    """(Q, K) independent errors of the parameters, one standard deviation each."""
    sizes = scanner.design.layout.filled(scanner.design.deviations)
    variances, directions = torch.linalg.eigh(scanner.covariance / sizes.outer(sizes))
    used = variances > 1e-12
    errors: Tensor = sizes[:, None] * directions[:, used] * variances[used].sqrt()
    return errors
