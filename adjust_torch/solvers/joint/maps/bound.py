"""Whether a scan contradicts maps that sum to at most 1, as it does when they are densities in g/ml."""

import torch

from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.grid import sampled_share
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics.model import SpectralModel
from adjust_torch.priors.filters import blur
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import field_of_view

# Errors of a table raise the sum by up to a tenth, and noise by a few standard deviations.
_CLEARLY_ABOVE, _DEVIATIONS = 1.15, 4.0
# The object is where the sum exceeds the first. A part below the second share may be an artefact.
_OCCUPIED, _LEAST_SHARE = 0.25, 0.1


def overfull_share(data: Measurements, projector: Projector, model: SpectralModel) -> float:
    """The share of the object in which unbounded maps clearly sum to more than 1.

    It is 0 if that part is small, or if a filtered back projection cannot tell: sparse views and a cut-off
    object give it bright areas of its own.
    """
    geometry = projector.geometry
    if sampled_share(geometry) < 0.99 or data.is_cut_off:
        return 0.0
    reduction = Reduction.of(data, model)
    total = reduction.line_integrals(data, None, weigh_rays=False).target.sum(0)
    noise = torch.randn(total.shape, generator=torch.Generator().manual_seed(0)).to(total)
    sinograms = torch.stack([total, noise * reduction.typical.sum().clamp_min(0).sqrt().to(total)])
    inside = field_of_view(geometry).to(total.device)
    sums, scatter = blur(projector.fbp(sinograms), geometry.ndim, 5)[:, inside]
    threshold = _CLEARLY_ABOVE + _DEVIATIONS * scatter.square().mean().sqrt()
    share = float((sums > threshold).sum() / (sums > _OCCUPIED).sum().clamp_min(1))
    return share if share >= _LEAST_SHARE else 0.0
