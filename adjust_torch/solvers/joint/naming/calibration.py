"""A dictionary fitted to the scanner: an offset of its energies and a smooth gain across its channels."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.solvers.joint.data.subspace import Subspace
from adjust_torch.solvers.joint.naming.identification import propose
from adjust_torch.solvers.joint.naming.search import Entries
from adjust_torch.solvers.joint.naming.spectral_evidence import SpectralEvidence

_GAIN_DEGREE = 4
# Offsets are tried this far apart, as a share of the mean energy: well within the gap between two K edges.
_COARSE_STEP = 0.0125
_REFINEMENT, _LEVELS = 3, 4
_LOWEST_ENERGY = 0.2
# A gain of 10% costs as much as a misfit of this share of a direction.
_GAIN_PENALTY = 1e-5


@dataclass(frozen=True)
class Calibration:
    """The calibrated dictionary is the given one at `energies + offset` keV, times the (C,) `gain`.

    The gain has a geometric mean of 1, because a common factor cannot be told from the maps' scale.
    `count` entries were fitted, and their misfit became `improvement` times smaller.
    """

    dictionary: Dictionary
    offset: float
    gain: Tensor
    count: int
    improvement: float


def can_calibrate(subspace: Subspace, count: int) -> bool:
    """Whether the channels outnumber the unknowns."""
    return len(subspace.channels) > count + _GAIN_DEGREE + 2


def calibrate(
    subspace: Subspace, dictionary: Dictionary, chosen: Entries, most: int | None, reach: int
) -> Calibration:
    """Try `reach` coarse offsets to each side, naming the materials anew for each; then refine."""
    before = _misfit(subspace, subspace.whitened(dictionary.spectra[list(chosen)]))
    offset, steps, lowest = 0.0, [0.0], 0.0
    if dictionary.energies is not None:
        step = _COARSE_STEP * float(dictionary.energies.mean())
        tabulated = dictionary.energies if dictionary.fine_energies is None else dictionary.fine_energies
        lowest = min(_LOWEST_ENERGY - float(tabulated.min()), 0)
        trials = []
        for trial in (step * index for index in range(-reach, reach + 1) if step * index >= lowest):
            search, entries = propose(
                SpectralEvidence(subspace, dictionary.shifted(trial).spectra), most, thorough=False
            )
            trials.append((search.cost(entries) + (trial / step) ** 2, trial, entries))
        _, offset, chosen = min(trials)
        steps = [step / _REFINEMENT**level for level in range(_LEVELS)]

    present = dictionary.select(chosen)
    basis = torch.from_numpy(np.polynomial.legendre.legvander(_places(dictionary), _GAIN_DEGREE)[:, 1:])
    basis -= basis.mean(0)
    for step in steps:
        # An edge between two sampled energies gives a plateau, of which the smallest offset comes first.
        offsets = sorted(
            {
                max(offset + step * index / _REFINEMENT, lowest)
                for index in range(-_REFINEMENT, _REFINEMENT + 1)
            },
            key=abs,
        )
        fits = {
            x: _fit_gain(subspace, (present.shifted(x) if x else present).spectra, basis) for x in offsets
        }
        offset, (after, gain) = min(fits.items(), key=lambda fit: fit[1][0])
    calibrated = (dictionary.shifted(offset) if offset else dictionary).scaled(gain)
    return Calibration(calibrated, offset, gain, len(chosen), before / after)


def _places(dictionary: Dictionary) -> np.ndarray:
    """The channels on [-1, 1]."""
    energies = np.arange(dictionary.channels) if dictionary.energies is None else dictionary.energies.numpy()
    return np.interp(energies, [energies.min(), energies.max()], [-1, 1])


def _fit_gain(subspace: Subspace, spectra: Tensor, basis: Tensor) -> tuple[float, Tensor]:
    from scipy.optimize import least_squares

    atoms = subspace.whitened(spectra)

    def gain(terms: np.ndarray) -> Tensor:
        return (basis @ torch.from_numpy(terms)).exp()

    def residuals(terms: np.ndarray) -> np.ndarray:
        outside = _outside(subspace, atoms * gain(terms)[subspace.channels])
        return np.concatenate([outside.flatten().numpy(), 10 * _GAIN_PENALTY * terms])

    terms = least_squares(residuals, np.zeros(basis.shape[1]), bounds=(-0.5, 0.5), max_nfev=15).x
    return _misfit(subspace, atoms * gain(terms)[subspace.channels]), gain(terms)


def _outside(subspace: Subspace, atoms: Tensor) -> Tensor:
    """What the entries leave of each direction, weighted by its share of the signal."""
    observed = subspace.directions * (subspace.strengths / subspace.strengths[0])[:, None]
    span = torch.linalg.qr(atoms.T).Q
    outside: Tensor = observed - observed @ span @ span.T
    return outside


def _misfit(subspace: Subspace, atoms: Tensor) -> float:
    return float(_outside(subspace, atoms).square().sum()) + 1e-30
