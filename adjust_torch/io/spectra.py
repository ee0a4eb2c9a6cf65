"""Dictionaries and source spectra from a user's tables."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.tables import Table, read_table
from adjust_torch.physics import Dictionary
from adjust_torch.physics.energies import checked_energies

_ENERGY = r"[eé]nerg|^(e[\W_]*)?[km]?ev\b|^\W[km]?ev\b|^e$"
_BIN = r"^(energy[ _]?)?(bin|channel|index|unnamed)s?(\b|_)"
KEV_PER_UNIT = {"kev": 1.0, "mev": 1e3, "ev": 1e-3}
# Energies that were rounded on saving still count as the scan's own.
_SAME_ENERGY = 1e-3


def read_dictionary(path: str | Path, *, encoding: str | None = None) -> tuple[Dictionary, list[str]]:
    """A dictionary from a table with energies or bin numbers first, then one named column per material.

    It has one channel per row, in rising order; `on_energies` moves it to a scan's. Also returns notes on
    what was read and assumed.
    """
    table = read_table(path, encoding)
    grid, columns, values, notes = _on_rising_grid(table)
    names = [table.names[column] for column in columns]
    if not all(names):
        raise InputError(
            f"{table.path} needs a header that names each material, such as energy_keV,Fe,water."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{table.path} has several columns named {repeated[0]!r}. Rename or remove one.")
    if empty := [name for name, spectrum in zip(names, values, strict=True) if spectrum.max() <= 0]:
        raise InputError(f"{table.path}: {empty[0]!r} has no positive attenuation. Correct or remove it.")
    span = "bins" if grid is None else f"energies from {grid[0]:.4g} to {grid[-1]:.4g} keV"
    notes.insert(0, f"Read {len(names)} materials at {values.shape[1]} {span} from {table.path}.")
    if grid is not None:
        if grid[0] == 0:
            raise InputError(
                f"{table.path} lists the energy 0. If these are bin numbers, head the column bin."
            )
        # Tables list an absorption edge twice, with the value below it and the value above.
        grid[1:][np.diff(grid) == 0] *= 1 + 1e-9
    return Dictionary(values.astype(np.float32), names, grid), notes


def on_energies(table: Dictionary, energies: Any, path: str | Path) -> tuple[Dictionary, list[str]]:
    """The dictionary read from `path` at (C,) keV, and a note if it had to be interpolated."""
    wanted = checked_energies(energies)
    if table.energies is None:
        if table.channels != len(wanted):
            raise InputError(
                f"{path} has {table.channels} bins and no energies, but {len(wanted)} are needed."
            )
        return Dictionary(table.spectra, table.names, wanted, unit=table.unit), []
    grid = table.energies.numpy()
    nearest = np.abs(grid - wanted[:, None]).argmin(1)
    if np.allclose(grid[nearest], wanted, rtol=_SAME_ENERGY) and len(set(nearest)) == len(wanted):
        return table.select_channels(nearest), []
    if wanted.min() < grid[0] * (1 - _SAME_ENERGY) or wanted.max() > grid[-1] * (1 + _SAME_ENERGY):
        raise InputError(
            f"{path} covers {grid[0]:.4g} to {grid[-1]:.4g} keV, but the scan needs {wanted.min():.4g} to "
            f"{wanted.max():.4g} keV. Check the table's unit, extend it, or set data.energy_range."
        )
    return table.resampled(wanted), [f"Interpolated the dictionary to {len(wanted)} energies."]


def read_spectrum(
    path: str | Path, *, encoding: str | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Rising energies (E,) in keV and the source's relative fluence (E,) at each, from a two-column table."""
    table = read_table(path, encoding)
    grid, columns, values, _ = _on_rising_grid(table, may_be_bins=False)
    if grid is None or len(columns) != 1:
        raise InputError(f"{table.path} must have two columns: energies and the source's fluence.")
    if values.min() < 0 or values.max() == 0:
        raise InputError(f"{table.path}: the fluence must not be negative, nor zero everywhere.")
    if not np.diff(grid).all():
        raise InputError(f"{table.path} lists {grid[np.diff(grid).argmin()]:g} keV twice. Remove one row.")
    return grid, values[0]


def read_energies(path: str | Path) -> NDArray[np.float64]:
    """The energy column of a table, in keV and in the file's order."""
    table = read_table(path)
    columns = _energy_columns(table) or list(range(len(table.names)))
    if len(columns) != 1:
        raise InputError(f"{table.path} must have one column of energies; head it energy_keV.")
    return _in_kev(table, columns[0])[0]


def _energy_columns(table: Table) -> list[int]:
    with_unit = table.find(r"[km]ev")
    return [column for column in table.find(_ENERGY) if column in with_unit or column not in table.find(_BIN)]


def _on_rising_grid(
    table: Table, may_be_bins: bool = True
) -> tuple[NDArray[np.float64] | None, list[int], NDArray[np.float64], list[str]]:
    """Energies (None for bin numbers), the other columns, their values (columns, rows), and notes."""
    notes = list(table.notes)
    counters = [column for column in table.find(f"{_BIN}|^$") if _counts_rows(table.values[:, column])]
    axis = (_energy_columns(table) or counters or table.find(_BIN) or [0])[0]
    is_named = axis in _energy_columns(table)
    positions = table.values[:, axis]
    steps = np.diff(positions)
    if not is_named and axis not in counters + table.find(_BIN):
        # Attenuation falls with energy, so a first column that does not rise may well be a material.
        if (steps < 0).any():
            raise InputError(
                f"{table.path} must start with energies or bin numbers; head them energy_keV or bin."
            )
        notes.append(f"Took the first column of {table.path.name} for its energies or bins.")
    is_bins = _counts_rows(positions) or (axis in table.find(_BIN) and (np.abs(steps) == 1).all())
    grid = None
    if is_named or not (is_bins and may_be_bins):
        grid, assumed = _in_kev(table, axis)
        notes += assumed
    # Rows that repeat the energy of an absorption edge must keep the order below, then above.
    order = np.arange(len(positions))[:: -1 if positions[0] > positions[-1] else 1]
    order = order[positions[order].argsort(kind="stable")]
    if (np.diff(order) < 0).any():
        notes.append(f"Sorted the rows of {table.path.name} into rising order.")
    columns = [column for column in range(len(table.names)) if column != axis and column not in counters]
    if not columns:
        raise InputError(f"{table.path} has energies or bins, but no column of values beside them.")
    return None if grid is None else grid[order], columns, table.values[order][:, columns].T, notes


def _counts_rows(column: NDArray[np.float64]) -> bool:
    return column.min() in (0, 1) and bool((np.diff(np.sort(column)) == 1).all())


def _in_kev(table: Table, column: int) -> tuple[NDArray[np.float64], list[str]]:
    values = table.values[:, column]
    if values.min() < 0:
        raise InputError(f"{table.path} lists the negative energy {values.min():g}.")
    if stated := re.search(r"[km]ev|(?<![a-z])ev\b", table.heading(column)):
        return values * KEV_PER_UNIT[stated[0]], []
    # X-ray tables start between 1 keV and 1 MeV, or at 0, so the lowest energy tells the unit.
    in_mev = values.max() < 1 or 0 < values.min() < 0.05
    unit = "MeV" if in_mev else "eV" if values.min() >= 1000 else "keV"
    return values * KEV_PER_UNIT[unit.lower()], [
        f"Assumed that the energies in {table.path.name} are {unit}."
    ]
