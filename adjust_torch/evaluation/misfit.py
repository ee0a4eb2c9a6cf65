"""What a result leaves unexplained in its sinograms."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.measurements.energies import thinned
from adjust_torch.projectors import Projector
from adjust_torch.solvers import Result

_CHUNK_VALUES = 1 << 20


@dataclass(frozen=True)
class Misfit:
    """Masked measurements count as no misfit. Tensors are on the CPU.

    Attributes:
        relative: norm of the misfit over the norm of the data.
        by_channel: (C,) the same for each channel.
        by_ray: (*sinogram_shape) root mean square over the channels, in log attenuation. For a scan that
            was solved in parts, over the detector rows too.
    """

    relative: float
    by_channel: Tensor
    by_ray: Tensor

    @classmethod
    def of(cls, squares: Tensor, by_ray: Tensor) -> "Misfit":
        """From what `misfit_of_rays` returns."""
        missed, total = squares[0], squares[1].clamp_min(1e-30)
        return cls(float((missed.sum() / total.sum()).sqrt()), (missed / total).sqrt(), by_ray)


def misfit(result: Result, sinograms: Tensor, projector: Projector, mask: Tensor | None = None) -> Misfit:
    """Compare (C, *sinogram_shape) sinograms with the model that the solver fitted to them."""
    return Misfit.of(*misfit_of_rays(result, sinograms, projector(result.modelled_maps()), mask))


def misfit_of_rays(
    result: Result, sinograms: Tensor, line_integrals: Tensor, mask: Tensor | None, first_row: int = 0
) -> tuple[Tensor, Tensor]:
    """(2, C) sums of squares of the misfit and of the data, and each ray's root mean square misfit."""
    by_ray = torch.empty(sinograms.shape[1:])
    squares = torch.zeros(2, len(sinograms), dtype=torch.float64)
    for place, pair in _compared(result, sinograms, line_integrals, mask, first_row):
        squares += pair.square_().flatten(2).sum(2)
        by_ray[place] = pair[0].mean(0).sqrt()
    return squares, by_ray


def residual_of_rays(
    result: Result, sinograms: Tensor, line_integrals: Tensor, mask: Tensor | None, first_row: int = 0
) -> Tensor:
    """The data less the model, on the CPU; 0 where they are masked."""
    residual = torch.empty(sinograms.shape, dtype=line_integrals.dtype)
    for place, pair in _compared(result, sinograms, line_integrals, mask, first_row):
        residual[:, place] = pair[0]
    return residual


def _compared(
    result: Result, sinograms: Tensor, line_integrals: Tensor, mask: Tensor | None, first_row: int
) -> Iterator[tuple[slice, Tensor]]:
    """A place on the first axis after the channels, and there the residual stacked on the data."""
    model = result.model(line_integrals.new_zeros(0, device="cpu"))
    if first_row:
        model = model.of_rows(slice(first_row, None))
    step = _CHUNK_VALUES // (max(len(sinograms), model.energies) * sinograms[0, 0].numel()) + 1
    for start in range(0, sinograms.shape[1], step):
        place = slice(start, min(start + step, sinograms.shape[1]))
        data, lines = sinograms[:, place].cpu(), line_integrals[:, place].cpu()
        pair = torch.stack([data - thinned(model.at(data.to(lines), place), lines)(lines), data])
        yield place, pair if mask is None else pair.masked_fill_(mask.expand_as(sinograms)[:, place].cpu(), 0)
