"""What follows from one set of a scanner's values, worked out once and kept on the device that asks."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from adjust_torch.physics.scanner.design import Design
from adjust_torch.physics.scanner.parameters import by_channel, knots
from adjust_torch.physics.scanner.pile_up import pair_table
from adjust_torch.physics.scanner.scatter import scatter_amplitudes

# Only the far tails of a response differ more between its pixels.
MOST_CORRECTION = 1e3
# A pixel's thresholds are interpolated in a table of so many offsets, so many keV apart.
_OFFSETS, _SPACING = 49, 0.25
# The table is made in pieces of about this many values.
_VALUES_AT_ONCE = 1 << 14
# Of the log of what a pixel's own filters let through.
_DARKEST, _BRIGHTEST = -40.0, 6.0


class Tables:
    """Of a design at (Q,) values. Callers share what they get, and must not write into it."""

    def __init__(self, design: Design, values: Tensor) -> None:
        self.design, self.values, self.named = design, values, design.layout.split(values)
        self._kept: dict[Any, list[Tensor]] = {}
        self._last_slopes: tuple[Tensor, Tensor] | None = None

    def has(self, *groups: str) -> bool:
        given = [self.named[name] for name in groups if name in self.named]
        return any(part.requires_grad or bool(part.any()) for part in given)

    def kept(self, key: Any, like: Tensor, make: Callable[[], Sequence[Tensor]]) -> list[Tensor]:
        """What `make` gives, on the device and in the precision of `like`: made and uploaded only once."""
        if (key := (key, like.device, like.dtype)) not in self._kept:
            parts = make()
            joined = torch.cat([part.flatten() for part in parts]).to(like)
            pieces = zip(joined.split([part.numel() for part in parts]), parts, strict=True)
            self._kept[key] = [piece.view(part.shape) for piece, part in pieces]
        return self._kept[key]

    @cached_property
    def response(self) -> Tensor:
        """(C, E) of a pixel that has no deviations of its own."""
        return self.design.response(self.values)

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor]:
        return pair_table(self.design, self.response)

    def response_slopes(self, directions: Tensor) -> Tensor:
        """(C, K, E) relative change of the response along each of the (Q, K) `directions`."""
        last = self._last_slopes
        if last is None or not torch.equal(last[0], directions):
            response = self.response.detach()
            slopes = self.design.response_slopes(self.values.detach(), directions.T.double())
            slopes /= response + 1e-9 * response.amax(-1, keepdim=True)
            last = self._last_slopes = directions.clone(), slopes.transpose(0, 1)
        return last[1]

    def pile_up(self, like: Tensor) -> list[Tensor]:
        """The `shares`, `loss` and `sums` of a `PileUp`, and the sums for a unit of their parameter."""

        def make() -> list[Tensor]:
            (shares, pairs), (loss, sums) = self.pairs, pile_up_amounts(self.design, self.values)
            return [shares, loss, sums * pairs, pairs]

        return self.kept("pile-up", like, make)

    def scatter_and_level(self, like: Tensor) -> list[Tensor]:
        return self.kept("scatter", like, lambda: scatter_and_level(self.design, self.values))

    def change_since(self, before: "Tables", like: Tensor) -> Tensor:
        """(C, E) this response over an earlier one."""

        def make() -> list[Tensor]:
            floor = 1e-9 * before.response.amax(-1, keepdim=True)
            return [((self.response + floor) / (before.response + floor)).clamp_max(MOST_CORRECTION)]

        return self.kept(before.values, like, make)[0]

    def pixel_responses(self, pixels: Tensor) -> Tensor:
        """(..., C, E) for the (..., K) numbers of some pixels, on their device and in their precision."""
        own = self.design.pixel_layout.split(pixels)
        # Looking at the thresholds saves their table, but a GPU would have to be waited for.
        if "thresholds" in own and (not pixels.is_cpu or own["thresholds"].any()):
            between, factors = self._between(own)[0], self._own_factors(own)
            return between * factors if between.requires_grad else between.mul_(factors)
        return self.kept("response", pixels, lambda: [self.response])[0] * self._own_factors(own)

    def pixel_slopes(self, pixels: Tensor) -> tuple[Tensor, Tensor | None, Tensor, Tensor | None]:
        """`pixel_responses`, and how they change.

        That is their (..., C, 2, E) slopes by each bin's lower and upper threshold, `Design.pixel_spectra`,
        and the (K, C 2) keV by which a pixel's numbers move those thresholds. None stands for no thresholds.
        """
        own = self.design.pixel_layout.split(pixels)
        if "thresholds" not in own:
            return self.pixel_responses(pixels), None, self._spectra(pixels), None
        (responses, rows), factors = self._between(own), self._own_factors(own)
        _, slopes, to_edges = self._edges(pixels)
        by_edge = torch.embedding(slopes, rows) * factors.unsqueeze(-2)
        return responses * factors, by_edge, self._spectra(pixels), to_edges

    def _spectra(self, like: Tensor) -> Tensor:
        return self.kept("spectra", like, lambda: [self.design.pixel_spectra])[0]

    def _between(self, own: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """(..., C, E) signal between each pixel's thresholds, and the (..., C, 2) rows of `_edges` in it."""
        thresholds = own["thresholds"]
        table, _, to_edges = self._edges(thresholds)
        place = (thresholds @ to_edges / _SPACING + _OFFSETS // 2).clamp(0, _OFFSETS - 1.001)
        below = place.long()
        rows = below + _OFFSETS * torch.arange(place.shape[-1], device=place.device)
        between = torch.nn.functional.embedding_bag(
            torch.stack([rows, rows + 1], -1).view(-1, 4),
            table,
            per_sample_weights=torch.stack([below + 1 - place, place - below], -1).view(-1, 4),
            mode="sum",
        )
        return between.view(*place.shape[:-1], -1, table.shape[1]).relu_(), rows.unflatten(-1, (-1, 2))

    def _edges(self, like: Tensor) -> list[Tensor]:
        """(C 2 offsets, E) what a bin's two thresholds add to it, and its slopes; (K, C 2) to their keV."""

        def make() -> list[Tensor]:
            design, offsets = self.design, _SPACING * (torch.arange(_OFFSETS).double() - _OFFSETS // 2)
            count = max(_VALUES_AT_ONCE // (design.channels * len(design.energies)), 1)
            above = torch.cat([design.above(self.named, some[:, None]) for some in offsets.split(count)])
            edges = torch.stack([design.kept, design.kept + 1], 1)
            factors = design.factors(self.named)[:, None, None] * above.new_tensor([1, -1])[:, None, None]
            table = above.transpose(0, 1)[edges] * factors
            # Subnormal numbers would slow float32 down.
            table = (table * (table.abs() > 1e-15 * self.response.amax(-1)[:, None, None, None])).flatten(
                0, 2
            )
            slopes = table.detach().diff(dim=0, append=table[-1:].detach()) / _SPACING
            return [table, slopes, knots(design.channels + 1)[:, edges.flatten()]]

        return self.kept("edges", like, make)

    def _own_factors(self, own: dict[str, Tensor]) -> Tensor:
        """(..., C or 1, E) what a pixel's filters, spectrum and modes make of its response."""
        design, amounts = self.design, torch.cat([own["filter"], own["anode"], own["spectrum"]], -1)
        factors = (amounts @ self._spectra(amounts)).clamp(_DARKEST, _BRIGHTEST).exp().unsqueeze(-2)
        if (modes := design.modes) is None:
            return factors
        changes = self.kept("modes", amounts, lambda: [modes[:, design.kept]])[0]
        return factors * (1 + torch.tensordot(own["modes"], changes, 1)).clamp_min(0)


def tables_at(design: Design, values: Tensor) -> Tables:
    """Those of the last few tensors of values are remembered, whichever scanner holds them."""
    if values.requires_grad:
        return Tables(design, values)
    version = 0 if values.is_inference() else values._version
    return _remembered(design, values, version, torch.is_inference_mode_enabled())


@lru_cache(maxsize=6)
def _remembered(design: Design, values: Tensor, *_: Any) -> Tables:
    return Tables(design, values)


def pile_up_amounts(design: Design, values: Tensor) -> tuple[Tensor, Tensor]:
    """(..., C) loss of each channel and (..., 1) amount of pairs; both are linear in the (..., Q) values."""
    named = design.layout.split(values)
    loss = by_channel(torch.cat([named["pile_up"][..., :1], named["channel_pile_up"]], -1), design.channels)
    return loss[..., design.kept], named["pile_up"][..., 1:]


def scatter_and_level(design: Design, values: Tensor) -> list[Tensor]:
    """(..., fields, C) amplitudes of the scatter and (..., C) level; both are linear in the values."""
    named = design.layout.split(values)
    both = scatter_amplitudes(named["scatter"], design.channels), by_channel(named["level"], design.channels)
    return [part[..., design.kept] for part in both]
