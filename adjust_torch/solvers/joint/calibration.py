"""A dictionary fitted to the scanner: an offset of its energies and a smooth gain across its channels."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.solvers.joint.identification import propose
from adjust_torch.solvers.joint.search import Entries
from adjust_torch.solvers.joint.spectral_evidence import SpectralEvidence
from adjust_torch.solvers.joint.subspace import Subspace

_GAIN_DEGREE = 4
# Offsets are tried this far apart, as a share of the mean energy: well within the gap between two K edges.
_COARSE_STEP, _FINE_STEPS = 0.0125, 25
# A gain of 10% costs as much as a misfit of this share of a direction.
_GAIN_PENALTY = 1e-5


@dataclass(frozen=True)
class Calibration:
    """The calibrated dictionary is the given one at `energies + offset` keV, times the (C,) `gain`.

    The gain has a geometric mean of 1, because a common factor cannot be told from the maps' scale.
    `improvement` is how many times smaller the misfit of the chosen entries became.
    """

    dictionary: Dictionary
    offset: float
    gain: Tensor
    improvement: float


def can_calibrate(subspace: Subspace, count: int) -> bool:
    """Whether the channels outnumber the unknowns."""
    return len(subspace.channels) > count + _GAIN_DEGREE + 2


def calibrate(
    subspace: Subspace, dictionary: Dictionary, chosen: Entries, most: int | None, reach: int
) -> Calibration:
    """Try `reach` coarse offsets to each side, naming the materials anew for each; then refine."""
    before = _misfit(subspace, subspace.whitened(dictionary.spectra[list(chosen)]))
    offsets = np.zeros(1)
    if dictionary.energies is not None:
        step = _COARSE_STEP * float(dictionary.energies.mean())
        lowest = 0.2 - float(
            (dictionary.energies if dictionary.response is None else dictionary.fine_energies).min()
        )
        trials = []
        for offset in (step * index for index in range(-reach, reach + 1) if step * index > lowest):
            search, entries = propose(SpectralEvidence(subspace, dictionary.shifted(offset).spectra), most)
            trials.append((search.cost(entries) + (offset / step) ** 2, offset, entries))
        _, centre, chosen = min(trials)
        offsets = np.maximum(centre + step * np.linspace(-1, 1, _FINE_STEPS), min(lowest, 0))

    present = dictionary.select(chosen)
    basis = torch.from_numpy(np.polynomial.legendre.legvander(_places(dictionary), _GAIN_DEGREE)[:, 1:])
    basis -= basis.mean(0)
    fits = [
        _fit_gain(subspace, (present.shifted(offset) if offset else present).spectra, basis)
        for offset in offsets
    ]
    best = int(np.argmin([misfit for misfit, _ in fits]))
    offset, (after, gain) = float(offsets[best]), fits[best]
    calibrated = (dictionary.shifted(offset) if offset else dictionary).scaled(gain)
    return Calibration(calibrated, offset, gain, before / after)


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
