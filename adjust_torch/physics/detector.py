"""Detector responses for `Dictionary.binned`.

Each is (C, E): the open-beam signal that E fine energies give in C channels. The row sums of a counting
response are the channels' photon counts, on the scale of `source`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.energies import Array, checked_edges, checked_energies, edges_around
from adjust_torch.physics.source import transmission
from adjust_torch.tensors import as_float_tensor

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# Smaller probabilities are set to zero, so that a channel draws on a limited band of energies.
_NEGLIGIBLE = 1e-9


def counting_response(energies: Any, bin_edges: Any, source: Any = None, fwhm: Any = 0.0) -> Tensor:
    """A photon-counting detector with a Gaussian energy resolution.

    Args:
        energies: (E,) increasing keV, finer than the bins.
        bin_edges: (C + 1,) thresholds in keV.
        source: (E,) photons at each energy, as from `source_spectrum`; None is one photon per keV.
        fwhm: full width at half maximum in keV: one number, or (E,). 0 is an ideal detector.
    """
    cells = edges_around(checked_energies(energies))
    widths = _not_negative(fwhm, "fwhm", (len(cells) - 1,), may_be_one=True)
    return _weighted(_bin_probabilities(cells, checked_edges(bin_edges), widths), source, np.diff(cells))


def matrix_response(matrix: Any, recorded_energies: Any, bin_edges: Any, source: Any) -> Tensor:
    """A photon-counting detector with a measured or simulated response.

    Args:
        matrix: (R, E) probability of each recorded energy, given each true energy.
        recorded_energies: (R,) increasing keV. A row that straddles a threshold is shared between bins.
        bin_edges: (C + 1,) thresholds in keV.
        source: (E,) photons at each true energy.
    """
    cells = edges_around(checked_energies(recorded_energies, "recorded_energies"))
    probabilities = _not_negative(matrix, "matrix", (len(cells) - 1, None))
    in_bins = _bin_probabilities(cells, checked_edges(bin_edges), np.zeros(1)) @ probabilities
    return _weighted(in_bins, source, np.ones(in_bins.shape[1]))


def integrating_response(
    energies: Any, sources: Any, scintillator: Mapping[str, float] | None = None
) -> Tensor:
    """An energy-integrating detector under C tube settings: each photon counts with its energy.

    Args:
        energies: (E,) keV.
        sources: C spectra of shape (E,), one per scan.
        scintillator: millimetres of each material, such as {"CsI": 0.6}; None absorbs every photon.
    """
    kev = checked_energies(energies)
    absorbed = 1 - transmission(scintillator, kev) if scintillator else 1.0
    return torch.from_numpy(_not_negative(sources, "sources", (None, len(kev))) * kev * absorbed)


def _bin_probabilities(cells: Array, edges: Array, fwhm: Array) -> Array:
    """(C, E) chance that a photon from anywhere in a cell is recorded in a bin."""
    sigma = torch.tensor(fwhm / _FWHM_PER_SIGMA).clamp_min(1e-12)

    def integrated_cdf(distance: Array) -> Tensor:
        z = torch.from_numpy(distance) / sigma
        return sigma * (z * torch.special.ndtr(z) + torch.exp(-z * z / 2) / math.sqrt(2 * math.pi))

    below = integrated_cdf(edges[:, None] - cells[:-1]) - integrated_cdf(edges[:, None] - cells[1:])
    probabilities = np.diff(below.numpy(), axis=0) / np.diff(cells)
    return np.where(probabilities > _NEGLIGIBLE, probabilities, 0.0)


def _weighted(probabilities: Array, source: Any, flat: Array) -> Tensor:
    photons = flat if source is None else _not_negative(source, "source", flat.shape)
    return torch.from_numpy(probabilities * photons)


def _not_negative(values: Any, name: str, shape: tuple[int | None, ...], may_be_one: bool = False) -> Array:
    """`values` as an array of the given shape, in which None is any length."""
    array = as_float_tensor(values, name).numpy(force=True).astype(np.float64)
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    if not fits and not (may_be_one and array.ndim == 0):
        needed = ", ".join(str(length or "any") for length in shape)
        raise InputError(f"{name} has shape {array.shape}, but the energies call for ({needed}).")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"{name} must be finite and not negative.")
    return np.atleast_1d(array)
