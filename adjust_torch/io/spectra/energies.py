"""The column of a table that holds its energies or bin numbers, and its unit."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.tables import Table, read_table
from adjust_torch.io.tables.units import KEV_PER_UNIT, energy_unit

_ENERGY = r"[eé]nerg(?!y[ _-]?(abs|fluence|flux))|^(e[\W_]*)?[km]?ev\b|^\W[km]?ev\b|^e$"
_BIN = r"^(energy[ _]?)?(bin|channel|index|unnamed)s?(\b|_)"
_SAID_ABOVE = re.compile(r"\b(?:energy|energies|E)\W{1,3}(?:(?:are |is )?in\W)?([kM]?eV)\b", re.IGNORECASE)


class Columns(NamedTuple):
    """A table with its rows in rising order.

    Attributes:
        energies: (rows,) keV; None if the rows are bins.
        others: the table's other columns, and `values` (len(others), rows) theirs.
    """

    energies: NDArray[np.float64] | None
    others: list[int]
    values: NDArray[np.float64]
    notes: list[str]


def read_energies(path: str | Path) -> NDArray[np.float64]:
    """The energy column of a table, or its only row, in keV and in the file's order."""
    table = read_table(path)
    if len(table.values) == 1 and not any(table.names):
        table = Table(table.path, [""], [""], table.values.T, table.notes, table.preamble)
    columns = _energy_columns(table) or list(range(len(table.names)))
    if len(columns) != 1:
        raise InputError(f"{table.path} must have one column of energies; head it energy_keV.")
    return _in_kev(table, columns[0], is_source=False)[0]


def rising_columns(table: Table, is_source: bool = False) -> Columns:
    """The rows of a source's spectrum are energies in any case; those of a dictionary may be bins."""
    notes, named, bins = list(table.notes), _energy_columns(table), table.find(_BIN)
    counters = [column for column in table.find(f"{_BIN}|^$") if _counts_rows(table.values[:, column])]
    if is_source and len(table.names) == 2:
        counters = []
    axis = (named or counters or bins or [0])[0]
    positions = table.values[:, axis]
    steps = np.diff(positions)
    if axis not in named + counters + bins:
        # Attenuation falls with energy, so a first column that does not rise may well be a material.
        if (steps < 0).any():
            raise InputError(
                f"{table.path} must start with energies or bin numbers; head them energy_keV or bin."
            )
        notes.append(f"Took the first column of {table.path.name} for its energies or bins.")
    is_bins = _counts_rows(positions) or (axis in bins and (np.abs(steps) == 1).all())
    energies = None
    if axis in named or is_source or not is_bins:
        energies, assumed = _in_kev(table, axis, is_source)
        notes += assumed
    others = sorted(set(range(len(table.names))) - {axis, *counters})
    if not others:
        raise InputError(f"{table.path} has energies or bins, but no column of values beside them.")
    order = np.arange(len(positions))[:: -1 if positions[0] > positions[-1] else 1]
    order = order[positions[order].argsort(kind="stable")]
    if (np.diff(order) < 0).any():
        notes.append(f"Sorted the rows of {table.path.name} into rising order.")
    return Columns(
        None if energies is None else energies[order], others, table.values[order][:, others].T, notes
    )


def _energy_columns(table: Table) -> list[int]:
    with_unit, bins = set(table.find(r"[km]ev")), set(table.find(_BIN))
    return [column for column in table.find(_ENERGY) if column in with_unit or column not in bins]


def _counts_rows(column: NDArray[np.float64]) -> bool:
    return column.min() in (0, 1) and bool((np.diff(np.sort(column)) == 1).all())


def _in_kev(table: Table, column: int, is_source: bool) -> tuple[NDArray[np.float64], list[str]]:
    values = table.values[:, column]
    if values.min() < 0:
        raise InputError(f"{table.path} lists the negative energy {values.min():g}.")
    if stated := energy_unit(table.heading(column)):
        return values * KEV_PER_UNIT[stated], []
    if len(said := {unit.lower() for unit in _SAID_ABOVE.findall(table.preamble)}) == 1:
        return values * KEV_PER_UNIT[said.pop()], []
    lowest, highest = values[values > 0].min(initial=np.inf), values.max()
    if is_source:
        # A spectrum ends at the tube's voltage.
        unit = "MeV" if highest < 2 else "eV" if highest > 2000 else "keV"
    else:
        # Tables of attenuation start between 1 keV and 1 MeV, but may go on to any energy.
        unit = "MeV" if highest < 1 or lowest < 0.05 else "eV" if lowest >= 100 and highest > 2000 else "keV"
    return values * KEV_PER_UNIT[unit.lower()], [
        f"Assumed that the energies in {table.path.name} are {unit}."
    ]
