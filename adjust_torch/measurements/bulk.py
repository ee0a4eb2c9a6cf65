"""Spectra as the beam sees them inside the object: its bulk material, and which look like blends."""

from torch import Tensor
from torch.nn.functional import normalize

from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics.forward import Beam
from adjust_torch.physics.model import SpectralModel

# Spectra that differ by less than this share differ by less than their errors.
_ALIKE = 5e-3


def bulk_material(data: Measurements, spectra: Tensor) -> int:
    """Which of the (M, C) spectra is most like the scan's faint rays, which cross the least of any insert."""
    weights, rays = data.variance.reciprocal().to(spectra), data.sample.attenuation.flatten(1).to(spectra)
    levels = rays.mean(0).relu()
    mean = rays @ (levels < levels.square().sum() / levels.sum().clamp_min(1e-30)).to(rays)
    return int(((spectra * mean) @ weights / (spectra.square() @ weights).sqrt().clamp_min(1e-30)).argmax())


def effective_spectra(data: Measurements, model: SpectralModel) -> Tensor:
    """(M, C) as the beam sees them behind a typical thickness of the object."""
    if model.fine_spectra is None or model.response is None:
        return model.spectra
    bulk, beam = bulk_material(data, model.spectra), Beam(model.response)
    levels = data.sample.attenuation.flatten(1).mean(0).relu()
    typical = (levels.square().sum() / levels.sum().clamp_min(1e-30)).to(model.spectra)
    lengths = model.spectra.new_zeros(len(model.spectra))
    for _ in range(3):
        fitted, slopes = beam.hardened(lengths, model.fine_spectra)
        lengths[bulk] += (typical - fitted.mean()) / slopes[:, bulk].mean().clamp_min(1e-30)
    return slopes.T.contiguous()


def is_a_blend(spectrum: Tensor, others: Tensor) -> bool:
    """Whether a (C,) spectrum looks like a mixture of the (M, C) others; all in white noise, on the CPU."""
    from scipy.optimize import nnls

    return bool(nnls(normalize(others, dim=1).T.numpy(), normalize(spectrum, dim=0).numpy())[1] < _ALIKE)
