"""What a result leaves unexplained in its sinograms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.physics.forward import linear_model, polychromatic_model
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
    return Misfit.of(*misfit_of_rays(result, sinograms, projector(result.maps), mask))


def misfit_of_rays(
    result: Result, sinograms: Tensor, line_integrals: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """(2, C) sums of squares of the misfit and of the data, and each ray's root mean square misfit."""
    line_integrals = line_integrals.flatten(1).cpu()
    measured = sinograms.flatten(1)
    bad = None if mask is None else mask.expand_as(sinograms).flatten(1)
    response, fine_spectra = result.dictionary.response, result.dictionary.fine_spectra
    if result.details.get("data_term") == "polychromatic" and fine_spectra is not None:
        spectra = result.coefficients.to(fine_spectra) @ fine_spectra
    else:
        spectra, response = result.spectra, None
    by_ray = torch.empty(measured.shape[1])
    squares = torch.zeros(2, len(measured), dtype=torch.float64)
    step = _CHUNK_VALUES // len(measured) + 1
    for start in range(0, measured.shape[1], step):
        rays = slice(start, start + step)
        part, data = line_integrals[:, rays], measured[:, rays].cpu()
        model = (
            linear_model(part, spectra) if response is None else polychromatic_model(part, spectra, response)
        )
        pair = torch.stack([data - model, data]).square_()
        if bad is not None:
            pair.masked_fill_(bad[:, rays].cpu(), 0)
        squares += pair.sum(2)
        by_ray[rays] = pair[0].mean(0).sqrt()
    return squares, by_ray.reshape(sinograms.shape[1:])
