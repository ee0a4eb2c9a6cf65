"""Each pixel's own few numbers, from its own counts behind the slabs and in the open beam.

All of it is batched over the pixels, on their device. An exposure is the open beam (first) or a slab.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from adjust_torch.devices import batch_values
from adjust_torch.physics.scanner.beams import DetectorRays, ScannerModel, relative_flux
from adjust_torch.physics.scanner.tables import tables_at

# A pixel's share of counts in each bin tells of its thresholds, but only as well as this.
_SHARE_ERROR = 0.01
# No pixel is modelled better than this, in log attenuation.
_MODEL_ERROR = 1e-4
# Where the mean pixel is missed, as behind a foil, the miss differs between pixels by this share of it.
_UNEVEN_MISFIT = 0.12
# A count that misses by more than so many times its pixel's usual miss does not drag the pixel along.
_WILD = 6.0
# What all pixels share, and how far they differ, is fitted to so many of them.
_SAMPLE = 256
# So many neighbours share one Jacobian for so many steps. Pixels that still move then get their own.
_NEIGHBOURS, _SHARED_STEPS, _OWN_STEPS = 64, 4, 6
# A pixel has settled when a step lowers its chi-square by less.
_SETTLED = 25.0
# Responses are taken in chunks of about this many values, and so many chunks between two waits for a GPU.
_VALUES_AT_ONCE, _CHUNKS = 1 << 21, 8
# Fewer channels save little memory, since slanted rays also need the transmission of each slab.
_FEWEST_CHANNELS = 8
# Keeps products of a transmission clear of slow subnormal numbers.
_DARKEST = 30.0


@dataclass(frozen=True)
class PixelData:
    """What P pixels measured in N exposures.

    Attributes:
        attenuation, variance: (C, N, P); the variance is that of the log count, and infinite if unusable.
        log_flat: (C, P).
        depths: (E, N) attenuation of each exposure, for a ray that crosses it squarely.
        slants: (P,) each ray's path over that one's; None if all are 1.
        fields: (fields, C, N, 1) what the scanner's amplitudes of scatter multiply.
        has_shares: whether the flat field's channels compare within a pixel, and so tell of it.
        model_variance: (C, N, 1) of what the model misses in a pixel.
    """

    attenuation: Tensor
    variance: Tensor
    log_flat: Tensor
    depths: Tensor
    slants: Tensor | None = None
    fields: Tensor | None = None
    has_shares: bool = True
    model_variance: Tensor | float = _MODEL_ERROR**2

    def residuals(self, scanner: ScannerModel, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Measured less modelled: the (C, N, P) attenuation, and the (C, P) log share of each bin."""
        responses = scanner.pixel_responses(pixels)
        sums = (responses @ self.passed).flatten(1).T.contiguous().view(self.variance.shape).clamp_min_(1e-30)
        beam = scanner.around(responses, DetectorRays(pixels, self.fields), scanner.values)
        nothing, attenuation, flat = sums.new_zeros(()), self.attenuation, sums[:, 0]
        if beam.scatter is not None:
            # The flat field holds the background too.
            attenuation = attenuation + attenuation_of_air(scanner, self.fields)[:, None, None]
            beam = replace(beam, scatter=beam.scatter / relative_flux(pixels, sums))
        if beam.pile_up is not None:
            flat = flat * beam.pile_up.in_air()[:, 0]
        shares, usable = self.log_flat - flat.log(), self.usable[:, 0]
        # A pixel's gain is free.
        shares = (shares - (shares * usable).sum(0) / usable.sum(0).clamp_min(1)) * usable
        return (attenuation - beam.recorded(nothing, sums / sums[:, :1])[0]).mul_(self.usable), shares

    def less(self, attenuation: Tensor, shares: Tensor) -> Self:
        """Without the (C, N) and (C,) residuals that all pixels have in common."""
        return replace(
            self,
            attenuation=self.attenuation - attenuation[..., None],
            log_flat=self.log_flat - shares[:, None],
            model_variance=_MODEL_ERROR**2 + (_UNEVEN_MISFIT * attenuation[..., None]).square(),
        )

    def without(self, slabs: list[int]) -> Self:
        variance = self.variance.clone() if slabs else self.variance
        for slab in slabs:
            variance[:, 1 + slab].fill_(torch.inf)
        return replace(self, variance=variance)

    def mean(self, values: Tensor) -> Tensor:
        """Of (C, N, P) or (C, P) values, over the pixels in which they are usable; 0 if in none."""
        usable = self.usable if values.ndim == 3 else self.usable[:, 0]
        return (values * usable).sum(-1) / usable.sum(-1).clamp_min(1)

    def common(self, residual: Tensor) -> Tensor:
        """The `mean` of a (C, N, P) residual, in which a wild count weighs no more than an unusual one."""
        known = torch.where(self.usable > 0, residual, torch.nan)
        median = known.nanmedian(-1, keepdim=True).values
        reach = _WILD * 1.5 * (known - median).abs().nanmedian(-1, keepdim=True).values
        return self.mean(known.clamp(median - reach, median + reach).nan_to_num())

    def roots_of(self, together: int) -> Tensor:
        """(C, N, P / together) the mean `roots` of each so many neighbours."""
        roots, count = (one.unflatten(-1, (-1, together)).sum(-1) for one in (self.roots, self.usable))
        return roots / count.clamp_min(1)

    @cached_property
    def roots(self) -> Tensor:
        """(C, N, P) of the weights."""
        roots = (self.variance + self.model_variance).rsqrt_()
        roots[:, 0] = self.variance[:, 0].rsqrt()
        return roots

    @cached_property
    def usable(self) -> Tensor:
        """(C, N, P) 1 or 0."""
        return self.roots.sign()

    @cached_property
    def counted(self) -> Tensor:
        """(P,) how many values are usable, or else 1."""
        return self.usable.sum((0, 1)).clamp_min(1)

    @cached_property
    def passed(self) -> Tensor:
        """([P,] E, N) transmission."""
        exponents = self.depths.clamp_max(_DARKEST).neg()
        return exponents.exp() if self.slants is None else (self.slants[:, None, None] * exponents).exp_()


@dataclass(frozen=True)
class PixelStep:
    """Attributes:

    pixels: (P, K) the new numbers.
    gain: (P,) by how much the step should lower the chi-square; infinite if a wild count may have led it.
    decided: (P or fewer, K) how much of each number the data decide, from 0 to 1.
    residual: (C, N, P) of the attenuation, before the step.
    """

    pixels: Tensor
    gain: Tensor
    decided: Tensor
    residual: Tensor


def attenuation_of_air(scanner: ScannerModel, fields: Tensor | None) -> Tensor:
    """(C,) what the background of these (fields, C, N, 1) makes of the mean pixel's open beam."""
    assert fields is not None
    air = torch.ones_like(fields[0, :, :1])
    beam = scanner.around(air, DetectorRays(None, fields[:, :, :1]), scanner.values)
    return beam.recorded(air.new_zeros(()), air)[0].flatten()


def pixel_step(
    scanner: ScannerModel, pixels: Tensor, data: PixelData, spread: Tensor, centre: Tensor, together: int = 1
) -> PixelStep:
    """One Gauss-Newton step on the (P, K) numbers, under a prior of (K,) `spread` about the (P, K) `centre`.

    Each `together` neighbours take the Jacobian of their mean. That only slows the steps: the residuals are
    each pixel's own.
    """

    def grouped(values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, together))

    residual, shares = data.residuals(scanner, pixels)
    misses = residual.abs().mul_(data.roots)
    usual = (1.25 * misses.sum((0, 1)) / data.counted).clamp_min(1)
    has_wild = misses.amax((0, 1)) > _WILD * usual
    if together == 1:
        roots = data.roots / (misses / (_WILD * usual)).clamp_min_(1)
    else:
        roots = data.roots_of(together)
    # Until a pixel fits, its misfit counts as noise, which keeps it from straying where the data say little.
    # No misfit is the open beam's, in which the model is right by definition.
    misfit = grouped(usual).median(-1).values
    roots = torch.cat([roots[:, :1] * (2**0.5 * misfit), roots[:, 1:] / misfit], 1)
    slants = None if data.slants is None else grouped(data.slants).mean(-1)
    slopes, roots = _slopes(scanner, grouped(pixels.T).mean(-1).T, replace(data, slants=slants), roots)

    count = slopes.shape[1]
    slopes, sizes = slopes * spread[:count, None], spread[:count].clamp_min(1e-30)
    identity = torch.eye(count, dtype=torch.float64, device=slopes.device)
    precise = slopes.double()
    covariance = torch.linalg.inv_ex(precise @ precise.mT + identity).inverse
    of_slabs, of_shares = (
        (slopes * roots[:, None]).unflatten(2, (len(shares), -1)).split([residual.shape[1], 1], 3)
    )
    pull = of_slabs.flatten(2) @ grouped(residual.flatten(0, 1)).transpose(0, 1)
    pull += of_shares[..., 0] @ grouped(shares).transpose(0, 1)
    pull = (pull - grouped(((pixels - centre)[:, :count] / sizes).T).transpose(0, 1)).double()
    step = covariance @ pull
    gain = (step * pull).sum(1).flatten()
    gain = gain if together == 1 else torch.where(has_wild, torch.inf, gain)

    def widened(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values.to(pixels), (0, len(spread) - count))

    step = widened(step.mT.flatten(0, 1)) * spread
    # Far from its numbers a pixel is not linear in them.
    most = usual_spread(scanner, pixels).clamp_min(1e-30)
    step = step / (step.abs() / (2 * most)).amax(1, keepdim=True).clamp_min(1)
    return PixelStep(pixels + step, gain, widened(1 - covariance.diagonal(dim1=1, dim2=2)), residual)


def sample_of(is_broken: Tensor) -> Tensor:
    """The indices of a few hundred good pixels: one at random from each of as many even stretches."""
    good = (~is_broken).nonzero()[:, 0]
    if len(good) <= _SAMPLE:
        return good
    jitter = torch.rand(_SAMPLE, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return good[((torch.arange(_SAMPLE) + jitter) * len(good) / _SAMPLE).long().unique()]


def usual_spread(scanner: ScannerModel, like: Tensor) -> Tensor:
    """(K,) the most by which pixels' numbers usually differ."""
    design = scanner.design
    tables = tables_at(design, scanner.values)
    return tables.kept("spread", like, lambda: [design.pixel_layout.filled(design.pixel_deviations)])[0]


def estimated_spread(scanner: ScannerModel, step: PixelStep, centre: Tensor, spread: Tensor) -> Tensor:
    """MacKay's update of the prior: within each group, the squares over how much of them the data decide."""
    layout = scanner.design.pixel_layout
    squares, decided = (layout.split(one.sum(0)) for one in ((step.pixels - centre).square(), step.decided))
    found = [(squares[n].sum() / decided[n].sum().clamp_min(1e-9)).expand(k) for n, k in layout.sizes.items()]
    return torch.cat(found).sqrt().clamp(spread / 10, 3 * usual_spread(scanner, spread)) * (spread > 0)


def settled_pixels(
    scanner: ScannerModel, centre: Tensor, data_of: Callable[[Tensor], PixelData], spread: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """A whole detector, block by block: their place, (p, K) numbers, and (2, C, p) residual and noise.

    Args:
        centre: (P, K) where each pixel starts, and the centre of its prior.
        data_of: gives the data of the pixels with these indices.
    """
    total, device = len(centre), centre.device
    values = len(scanner.energies) * max(scanner.channels, _FEWEST_CHANNELS)
    size = max(batch_values(_VALUES_AT_ONCE, device) // values // _NEIGHBOURS, 1) * _NEIGHBOURS

    def advanced(indices: Tensor, pixels: Tensor, steps: int, together: int) -> tuple[Tensor, Tensor, Tensor]:
        data, start = data_of(indices), centre[indices]
        for _ in range(steps):
            step = pixel_step(scanner, pixels, data, spread, start, together)
            pixels = step.pixels
        return pixels, step.gain, misfit_and_noise(step.residual, data).permute(2, 0, 1)

    for first in range(0, total, size * _CHUNKS):
        count = min(size * _CHUNKS, total - first)
        indices = torch.arange(first, first + count + -count % _NEIGHBOURS, device=device).clamp_max(
            total - 1
        )
        chunks = [advanced(some, centre[some], _SHARED_STEPS, _NEIGHBOURS) for some in indices.split(size)]
        pixels, gain, misfit = (torch.cat(parts)[:count] for parts in zip(*chunks, strict=True))
        for _ in range(_OWN_STEPS):
            if not len(moving := (gain > _SETTLED).nonzero()[:, 0]):
                break
            for some in moving.split(size // 2):
                pixels[some], gain[some], misfit[some] = advanced(first + some, pixels[some], 1, 1)
        yield slice(first, first + count), pixels, misfit.permute(1, 2, 0)


def misfit_and_noise(residual: Tensor, data: PixelData) -> Tensor:
    """(2, C, P) root mean squares over the slabs: of the (C, N, P) residual, and of counting noise alone."""
    variance, usable = data.variance.nan_to_num(posinf=0), data.usable[:, 1:]
    noise = (variance[:, 1:] + variance[:, :1]) * usable
    return (torch.stack([residual[:, 1:].square().sum(1), noise.sum(1)]) / usable.sum(1).clamp_min(1)).sqrt()


def _slopes(scanner: ScannerModel, pixels: Tensor, data: PixelData, roots: Tensor) -> tuple[Tensor, Tensor]:
    """(P, K, C (N + 1)) slopes of the attenuation and the shares, times the (P, C (N + 1)) roots of weights.

    Pile-up is left out of how the response acts, and the numbers of modes are not fitted.
    """
    tables = tables_at(scanner.design, scanner.values)
    responses, by_edge, spectra, to_edges = tables.pixel_slopes(pixels)
    count, channels = responses.shape[:2]
    passed = data.passed
    sums = (responses @ passed).clamp_min(1e-30)
    # (P, C, L, N): a channel's changes with the filters and the spectrum, and with its own two thresholds.
    rows = responses[:, :, None] * spectra
    rows = rows if by_edge is None else torch.cat([rows, by_edge], 2)
    changes = (rows.flatten(1, 2) @ passed).unflatten(1, (channels, -1))
    in_air, signal = changes[..., :1] / sums[:, :, None, :1], sums / sums[..., :1]

    beam = scanner.around(responses, DetectorRays(pixels, data.fields), scanner.values)
    flux = pixels[:, :1, None].exp()
    scatter = torch.zeros_like(signal) if beam.scatter is None else beam.scatter[..., 0] / flux
    total = (signal + scatter).maximum(0.2 * signal)
    by_flux = scatter / total
    if beam.pile_up is not None:
        rate, paired = flux * (beam.pile_up.shares @ total)[:, None], beam.pile_up.sums @ total
        piled = rate * (beam.pile_up.loss[:, None] - paired / total)
        by_flux = by_flux + piled - piled[..., :1]
    slopes = (sums[:, :, None] * in_air - changes) / (sums[..., :1] * total)[:, :, None]
    slopes = torch.cat([by_flux[:, :, None], slopes], 2)

    # The noise of the flat field is in all of a channel's exposures, so their weighted mean tells nothing.
    weights = roots.permute(2, 0, 1).square().contiguous()
    slopes = slopes - slopes @ (weights / weights.sum(-1, keepdim=True).clamp_min(1e-30))[..., None]
    slopes = torch.cat([slopes, torch.nn.functional.pad(in_air, (0, 0, 1, 0))], 3)
    common = 1 + len(spectra)
    dense = slopes[:, :, :common].transpose(1, 2)
    if to_edges is not None:
        edges = to_edges.view(-1, channels, 2, 1)
        lower, upper = (slopes[:, None, :, common + side] for side in (0, 1))
        dense = torch.cat([dense, (edges[:, :, 0] * lower).addcmul_(edges[:, :, 1], upper)], 1)
    of_shares = weights[..., 0] / (1 + weights[..., 0] * _SHARE_ERROR**2) * data.has_shares
    dense[..., -1] -= (
        dense[..., -1] @ (of_shares / of_shares.sum(1, keepdim=True).clamp_min(1e-30))[..., None]
    )
    roots = torch.cat([weights, of_shares[..., None]], 2).sqrt().flatten(1)
    return dense.flatten(2) * roots[:, None], roots
