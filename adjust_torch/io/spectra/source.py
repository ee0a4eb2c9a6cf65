"""A source's spectrum, as two columns or as SpekPy, SpekCalc, XCIST and MC-GPU write it."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.spectra.energies import rising_columns
from adjust_torch.io.tables import Table, read_table

Array = NDArray[np.float64]


def read_spectrum(path: str | Path, *, encoding: str | None = None) -> tuple[Array, Array]:
    """Rising energies (E,) in keV, and the source's photons per keV (E,) at each, on any scale."""
    table = read_table(path, encoding)
    energies, columns, values, _ = rising_columns(table, is_source=True)
    assert energies is not None
    if len(columns) == 2 and _are_upper_edges(table, columns[0]):
        edges = np.append(energies, energies[-1] * values[0, -1] / values[0, -2])
        is_density = bool(re.search(r"(/|per )\W*[km]?ev|[km]?ev\W*-1", table.heading(columns[1])))
        energies, fluence = _at_centres(edges, values[1] * (np.diff(edges) if is_density else 1))
    else:
        row = _total(table, columns, values)
        energies, fluence = _unbinned(table, energies, values[row])
        if re.search(r"energy[ _-]?(fluence|flux)", table.heading(columns[row])):
            fluence = np.divide(fluence, energies, out=np.zeros_like(fluence), where=energies > 0)
    if fluence.min() < 0 or fluence.max() == 0:
        raise InputError(f"{table.path}: the fluence must not be negative, nor zero everywhere.")
    if not np.diff(energies).all():
        raise InputError(
            f"{table.path} lists {energies[np.diff(energies).argmin()]:g} keV twice. Remove one row."
        )
    return energies, fluence


def _are_upper_edges(table: Table, column: int) -> bool:
    lower, upper = table.values[1:, column - 1], table.values[:-1, column]
    return len(lower) > 1 and bool(np.allclose(lower, upper, rtol=1e-6, atol=0))


def _total(table: Table, columns: list[int], values: Array) -> int:
    """Which of the columns beside the energies is the whole spectrum."""
    named = [row for row, column in enumerate(columns) if "total" in table.heading(column)]
    if len(columns) == 1 or len(named) == 1:
        return named[0] if named else 0
    # SpekPy adds the characteristic lines, which are part of the total and absent from most bins.
    is_spekpy = re.search("spekpy|exported_spectrum", table.preamble.lower()) or np.median(values[1]) == 0
    if len(columns) == 2 and is_spekpy and (values[1] <= values[0]).all():
        return 0
    raise InputError(
        f"{table.path} must have two columns: energies and the source's fluence. Remove the other "
        f"{len(columns) - 1}, or head the right one total."
    )


def _unbinned(table: Table, energies: Array, fluence: Array) -> tuple[Array, Array]:
    """Values at the bins' centres, where a file lists their edges."""
    ends = np.flatnonzero(fluence < 0)
    is_in_ev = table.values[:, 0].max() > 100 * energies.max()
    if (
        len(ends)
        and ends[0] > 0
        and (is_in_ev or table.path.suffix.lower() == ".spc")
        and (fluence[ends[0] :] <= 0).all()
    ):
        # MC-GPU lists each bin's lower edge and probability, and ends with a negative one.
        return _at_centres(energies[: ends[0] + 1], fluence[: ends[0]])
    is_staircase = (
        len(energies) > 2
        and not len(energies) % 2
        and np.allclose(energies[1:-1:2], energies[2::2], rtol=1e-9)
    )
    if is_staircase and np.array_equal(fluence[::2], fluence[1::2]):
        return (energies[::2] + energies[1::2]) / 2, fluence[::2]
    return energies, fluence


def _at_centres(edges: Array, photons: Array) -> tuple[Array, Array]:
    widths = np.diff(edges)
    return edges[:-1] + widths / 2, np.divide(photons, widths, out=np.zeros_like(photons), where=widths > 0)
