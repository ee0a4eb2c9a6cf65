"""The materials in one table: which columns hold them, their names and their units."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.spectra.energies import Columns, rising_columns
from adjust_torch.io.tables import Table
from adjust_torch.io.tables.units import AttenuationUnit, attenuation_units, is_unit, without_unit

_CM2_PER_G = AttenuationUnit("cm^2/g", True, 1.0)
_MU, _RHO = r"(?:[μµu]|mu|&mu;)", r"[ _]?(?:/|over|_)[ _]?(?:ρ|rho|p|&rho;)"
# NIST's and XCOM's headings: the attenuation, and what they list beside it.
_TOTAL = re.compile(rf"^{_MU}{_RHO}$|^tot.*(w/|with)[ _]*coh")
_PART = re.compile(
    rf"^{_MU}[ _{{]*(en|tr)\}}?{_RHO}$|^tot.*(wo/|w/o|without)[ _]*coh"
    r"|^(in)?coher|^photoel|^(nuclear|electron) pr|^pair"
)
# Headings that say what a column is, but not of which material.
_QUANTITY = re.compile(rf"|{_MU}|mac|lac|total|values?|((mass|linear|total)[ _]?)*att\w*\.?([ _]coef\w*\.?)?")
_NIST_ROW = re.compile(r"\d\.\d{5}E[+-]\d\d( \d\.\d{3}E[+-]\d\d){2}")
# In cm^2/g no material scatters more than the first, or attenuates more than the second at 1 MeV.
_MOST_INCOHERENT, _MOST_AT_1_MEV = 0.45, 0.15


class Entry(NamedTuple):
    """One material as its file gives it.

    Attributes:
        name: empty if the file does not name it.
        energies: (rows,) keV, strictly rising; None if the rows are bins.
        unit: of `values`, if the file states it; `is_hint` if only a title or the format does.
    """

    name: str
    path: Path
    energies: NDArray[np.float64] | None
    values: NDArray[np.float64]
    unit: AttenuationUnit | None
    is_hint: bool


def table_entries(table: Table, is_one_of_several: bool) -> tuple[list[Entry], list[str]]:
    """The entries, and notes on what was assumed."""
    columns = rising_columns(table)
    energies, values = _with_edges(table, columns)
    split = [without_unit(table.names[column]) for column in columns.others]
    names = [name for name, _ in split]
    units = [_unit(table, column, unit) for column, (_, unit) in zip(columns.others, split, strict=True)]
    above = {unit[1:]: unit for unit in attenuation_units(table.preamble)}
    hint = next(iter(above.values())) if len(above) == 1 and not any(units) else None
    notes, rows = columns.notes, range(len(names))
    if (total := _total_attenuation(table, names, values)) is not None:
        if len(names) > 1:
            notes.append(f"Took the total attenuation in {table.path.name}, and left out its other columns.")
        _refuse_barns(table, names, energies, values, total, units[total] or hint)
        names[total], rows, hint = "", range(total, total + 1), hint or _CM2_PER_G
    elif len(names) == 1 and (
        is_unit(names[0]) or (is_one_of_several and _QUANTITY.fullmatch(names[0].lower()))
    ):
        names = [""]
    elif len(names) > 1 and not all(names):
        raise InputError(
            f"{table.path} needs a header that names each material, such as energy_keV,Fe,water."
        )
    return [
        Entry(names[row], table.path, energies, values[row], units[row] or hint, not units[row])
        for row in rows
    ], notes


def _with_edges(table: Table, columns: Columns) -> tuple[NDArray[np.float64] | None, NDArray[np.float64]]:
    """Tables list an absorption edge twice. The lower value comes first, and the other a hair above it."""
    if columns.energies is None:
        return None, columns.values
    if columns.energies[0] == 0:
        raise InputError(f"{table.path} lists the energy 0. If these are bin numbers, head the column bin.")
    is_repeat = np.diff(columns.energies) == 0
    if len(is_repeat) > 2 and is_repeat[[0, -1]].all() and is_repeat.mean() > 0.4:
        raise InputError(
            f"{table.path} lists most energies twice, as two tables below each other would. Give each "
            "material a column or a file of its own."
        )
    order = np.lexsort((columns.values.sum(0), columns.energies))
    repeats = np.arange(len(order)) - np.searchsorted(columns.energies, columns.energies)
    return columns.energies * (1 + 1e-9 * repeats), columns.values[:, order]


def _unit(table: Table, column: int, in_name: AttenuationUnit | None) -> AttenuationUnit | None:
    heading = table.heading(column)
    if re.search(r"\bbarns?\b|\bb/atom|[(\[ _]hu\b", heading):
        raise InputError(
            f"{table.path}: {heading!r} is in neither of the units that a dictionary can have. Give "
            "attenuation per length, such as 1/cm, or per mass, such as cm^2/g."
        )
    return next(iter(attenuation_units(table.units[column])), in_name)


def _total_attenuation(table: Table, names: list[str], values: NDArray[np.float64]) -> int | None:
    """The one column that is a material, if this is a table of NIST's or XCOM's."""
    # The heading may be absent, or its Greek letters lost to a code page.
    if (
        all(not name or "/" in name for name in names)
        and _NIST_ROW.fullmatch(table.first_row)
        and (values[1] <= values[0]).all()
    ):
        return 0
    totals, parts = (
        [row for row, name in enumerate(names) if kind.search(name.lower())] for kind in (_TOTAL, _PART)
    )
    if parts and not totals:
        totals = [row for row, name in enumerate(names) if name and _QUANTITY.fullmatch(name.lower())]
    if len(totals) > 1 or (parts and len(totals) + len(parts) < len(names)):
        raise InputError(
            f"{table.path} has the columns {', '.join(names[:8])}. Keep only the total attenuation of each "
            "material, and head it with the material's name."
        )
    if parts and not totals:
        raise InputError(
            f"{table.path} lists {names[parts[0]]!r}, which is only part of the attenuation. Export μ/ρ, or "
            "the total with coherent scattering."
        )
    return totals[0] if totals and len(totals) + len(parts) == len(names) else None


def _refuse_barns(
    table: Table,
    names: list[str],
    energies: NDArray[np.float64] | None,
    values: NDArray[np.float64],
    total: int,
    unit: AttenuationUnit | None,
) -> None:
    """XCOM offers barns per atom for elements, and its text does not say which unit was chosen."""
    incoherent = [values[row].max() for row, name in enumerate(names) if name.lower().startswith("incoher")]
    at_1_mev = 0.0 if energies is None else np.interp(1000, energies, values[total], left=0, right=0)
    if unit is None and (max(incoherent, default=0) > _MOST_INCOHERENT or at_1_mev > _MOST_AT_1_MEV):
        raise InputError(
            f"{table.path} has values too large for cm^2/g. If they are barns/atom, export cm^2/g."
        )
