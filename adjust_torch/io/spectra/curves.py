"""Tabulated attenuation at other energies."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary
from adjust_torch.physics.energies import checked_energies, interpolate

Array = NDArray[np.float64]

# Energies that were rounded on saving still count as the scan's own.
_SAME_ENERGY = 1e-3
# Between edges, the slope of log attenuation over log energy changes by less than this from row to row.
_SMOOTH_BEND = 1.0


def on_energies(table: Dictionary, energies: Any, path: Any) -> tuple[Dictionary, list[str]]:
    """The dictionary read from `path` at (C,) keV, and a note if it had to be interpolated."""
    wanted = checked_energies(energies)
    if table.energies is None:
        if table.channels != len(wanted):
            raise InputError(
                f"{path} has {table.channels} bins and no energies, but {len(wanted)} are needed."
            )
        return Dictionary(table.spectra, table.names, wanted, unit=table.unit), []
    grid = table.energies.numpy()
    above = np.searchsorted(np.sort(grid), wanted).clip(0, len(grid) - 1)
    pairs = np.argsort(grid, kind="stable")[np.stack([(above - 1).clip(0), above])]
    nearest = np.take_along_axis(pairs, np.abs(grid[pairs] - wanted).argmin(0)[None], 0)[0]
    if np.allclose(grid[nearest], wanted, rtol=_SAME_ENERGY) and len(set(nearest)) == len(wanted):
        return table.select_channels(nearest), []
    if wanted.min() < grid.min() * (1 - _SAME_ENERGY) or wanted.max() > grid.max() * (1 + _SAME_ENERGY):
        raise InputError(
            f"{path} covers {grid.min():.4g} to {grid.max():.4g} keV, but the scan needs "
            f"{wanted.min():.4g} to {wanted.max():.4g} keV. Check the table's unit, extend it, or set "
            "data.energy_range."
        )
    spectra = np.array([curve_at(row, grid, wanted) for row in table.spectra.double().numpy(force=True)])
    moved = Dictionary(
        table.spectra.new_tensor(spectra), table.names, wanted, unit=table.unit, densities=table.densities
    )
    return moved, [f"Interpolated the dictionary to {len(wanted)} energies."]


def shared_energies(grids: Sequence[Array], paths: Sequence[Path]) -> Array:
    """All energies of several tables, within the range that each covers."""
    first, last = (
        max(range(len(grids)), key=lambda i: grids[i][0]),
        min(range(len(grids)), key=lambda i: grids[i][-1]),
    )
    lowest, highest = grids[first][0], grids[last][-1]
    if lowest > highest:
        raise InputError(
            f"{paths[last]} ends at {highest:.4g} keV, below the {lowest:.4g} keV at which "
            f"{paths[first].name} starts. Check their units of energy."
        )
    # The same energy differs in its last digits once it has been converted from MeV.
    energies = np.unique(np.concatenate(grids))
    energies = energies[(energies >= lowest) & (energies <= highest)]
    return energies[np.append(True, np.diff(np.log(energies)) > 1e-12)]


def curve_at(spectrum: Array, energies: Array, targets: Array) -> Array:
    """A (C,) spectrum at other energies: a log-log spline where it falls smoothly, else straight lines.

    Straight lines alone would put water 4% too high between NIST's rows at 20 and 30 keV.
    """
    from scipy.interpolate import CubicSpline

    values = interpolate(spectrum, energies, targets)
    if spectrum.min() <= 0 or (np.diff(energies) <= 0).any():
        return values
    x, y = np.log(energies), np.log(spectrum)
    # Across a row that is repeated for another material's edge, the curve just goes on.
    is_new = np.append(True, (np.diff(x) > _SAME_ENERGY) | (np.abs(np.diff(y)) > 10 * _SAME_ENERGY))
    x, y, at = x[is_new], y[is_new], np.log(targets)
    slopes = np.diff(y) / np.diff(x)
    is_smooth = (np.abs(np.diff(slopes)) < _SMOOTH_BEND) & (np.maximum(slopes[1:], slopes[:-1]) < 0)
    starts_and_ends = np.flatnonzero(np.diff(is_smooth, prepend=False, append=False)).reshape(-1, 2)
    for first, last in starts_and_ends + [0, 1]:
        if (inside := (at > x[first]) & (at < x[last])).any():
            values[inside] = np.exp(CubicSpline(x[first : last + 1], y[first : last + 1])(at[inside]))
    return values
