"""An energy-integrating detector's spectra from its slabs alone, where the datasheet's are no guide."""

from dataclasses import replace

import torch
from torch import Tensor

from adjust_torch.physics.scanner.design import Design
from adjust_torch.physics.scanner.shared_fit import MeanPixel

# Millimetres of aluminium; powers of the energy, as from a thin scintillator; and factors of the voltage.
_FILTERS, _POWERS, _VOLTAGES = (0.25, 0.5, 1, 2, 4, 8, 16, 32, 64), (0, -1.5, -3), (0.85, 1.0, 1.15)
_REWEIGHTINGS = 4


def with_free_spectra(design: Design, mean: MeanPixel, backgrounds: Tensor) -> Design:
    """Each channel's spectrum as the mixture of filtered tubes that best gives its transmissions.

    Transmission is linear in a spectrum, so this needs no start. `backgrounds` (B, C, N) may be mixed in too.
    """
    from scipy.optimize import nnls

    kev, data, source = design.energies, mean.data, design.source.clone()
    filtered = (-kev.new_tensor(_FILTERS)[:, None] * design.filters[0]).exp()
    variances = mean.noise[:-1].diagonal(dim1=1, dim2=2).T
    for channel, place in enumerate(design.kept.tolist()):
        stated = design.source[place]
        top = kev[stated > 1e-9 * stated.max()][-1]
        # Kramers' law, for the energy that the photons carry.
        tubes = [(factor * top - kev).relu() * kev**power for factor in _VOLTAGES for power in _POWERS]
        spectra = torch.cat([stated[None], *(filtered * tube for tube in [stated, *tubes])])
        spectra = spectra / spectra.sum(1, keepdim=True).clamp_min(1e-300)
        columns = torch.cat([spectra @ data.passed[0], backgrounds[:, channel]]).T
        columns = columns * data.attenuation[channel].exp()
        errors = torch.cat([variances[channel].min()[None], variances[channel]]).sqrt()
        roots = 1 / errors
        for _ in range(_REWEIGHTINGS):
            solved = nnls((columns * roots[:, None]).numpy(), roots.numpy(), maxiter=100 * columns.shape[1])
            amounts = torch.from_numpy(solved[0])
            roots = 1 / errors.hypot((columns @ amounts - 1) / 3)
        if (found := amounts[: len(spectra)] @ spectra).any():
            source[place] = found * stated.sum() / found.sum()
    return replace(design, source=source, correction=None)
