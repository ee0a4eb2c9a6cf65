"""A dictionary from one table of many materials, or from one table for each."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import matching_paths, visible_files
from adjust_torch.io.spectra.curves import curve_at, shared_energies
from adjust_torch.io.spectra.entries import Entry, table_entries
from adjust_torch.io.tables import read_table
from adjust_torch.io.tables.cells import MOST_CELLS
from adjust_torch.io.tables.units import AttenuationUnit, without_unit
from adjust_torch.io.text import MOST_BYTES
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import LINEAR_UNIT, MASS_UNIT

# All elements and all of NIST's compounds together are 278.
MOST_ENTRIES = 5000

Tables = str | Path | Sequence[str | Path] | Mapping[str, str | Path]
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", "")


def read_dictionary(
    path: Tables, *, encoding: str | None = None, unit: str | None = None, scale: float = 1.0
) -> tuple[Dictionary, list[str]]:
    """A dictionary with one channel per row, in rising order, and notes on what was read and assumed.

    `on_energies` moves it to a scan's energies.

    Args:
        path: a table with energies or bin numbers first, then one named column per material. Or a folder,
            a pattern or a list of tables, or a mapping from names to tables of one material each.
        unit: of the values, where the files do not say: per length as in "1/cm", or per mass as in "cm^2/g".
            Values with a unit are converted to 1/mm or cm^2/g.
        scale: multiplies every entry.
    """
    given = _given_unit(unit)
    if isinstance(scale, bool) or not isinstance(scale, int | float) or not 0 < scale < math.inf:
        raise InputError(f"dictionary.scale must be a positive number, not {scale!r}.")
    files = _files(path)
    source = str(files[0][1]) if len(files) == 1 else f"{len(files)} files in {files[0][1].parent}"
    entries, notes = _entries(files, encoding, source)
    factors, common, said = _factors(entries, given, scale)
    energies, values = _on_one_grid(entries)
    span = "bins" if energies is None else f"energies from {energies[0]:.4g} to {energies[-1]:.4g} keV"
    count = f"{len(entries)} material{'s' * (len(entries) > 1)}"
    notes = [f"Read {count} at {values.shape[1]} {span} from {source}.", *notes, *said]
    spectra = (values * factors[:, None]).astype(np.float32)
    return Dictionary(spectra, [entry.name for entry in entries], energies, unit=common), notes


def _given_unit(unit: str | None) -> AttenuationUnit | None:
    rest, found = without_unit(str(unit))
    if unit is not None and (rest or found is None):
        raise InputError(f"dictionary.unit must be cm^2/g, 1/mm, 1/cm, the like, or null, not {unit!r}.")
    return found


def _files(path: Tables) -> list[tuple[str | None, Path]]:
    """Each file, with the name that the user gave its material."""
    listed = list(path) if isinstance(path, list | tuple) else [path]
    pairs = list(path.items()) if isinstance(path, Mapping) else [(None, one) for one in listed]
    if not pairs or not all(isinstance(one, str | Path | int) and str(one) for _, one in pairs):
        raise InputError(
            f"dictionary.path must be a file, a folder, a pattern or several files, not {path!r}."
        )
    files = []
    for name, one in pairs:
        for match in matching_paths(str(one)):
            inside = list(filter(_is_table, visible_files(match))) if match.is_dir() else [match]
            if not inside:
                raise InputError(f"The folder {match} holds no table ({', '.join(_SUFFIXES[:-1])}).")
            files += [(None if name is None else str(name), file) for file in inside]
    _check_count(len(files), str(files[0][1].parent))
    if len(files) > 1 and (size := sum(file.stat().st_size for _, file in files)) > MOST_BYTES:
        raise InputError(
            f"The tables in {files[0][1].parent} have {size / 1e6:.0f} MB, but the limit is "
            f"{MOST_BYTES / 1e6:.0f} MB. Keep only the materials and energies that the scan needs."
        )
    return files


def _is_table(file: Path) -> bool:
    """Excel keeps a "~$" twin of an open workbook."""
    return file.suffix.lower() in _SUFFIXES and not file.name.lower().startswith(("readme", "licen", "~$"))


def _check_count(count: int, source: str) -> None:
    if count > MOST_ENTRIES:
        raise InputError(
            f"There are {count:,} materials in {source}, but the limit for a dictionary is {MOST_ENTRIES:,} "
            "entries. Keep those that the object may hold."
        )


def _entries(
    files: list[tuple[str | None, Path]], encoding: str | None, source: str
) -> tuple[list[Entry], list[str]]:
    tables: list[list[Entry]] = []
    notes = []
    for name, file in files:
        table = read_table(file, encoding, most_names=MOST_ENTRIES)
        _check_count(sum(map(len, tables)) + len(table.names) - 1, source)
        found, assumed = table_entries(table, is_one_of_several=len(files) > 1)
        if name is not None and len(found) > 1:
            raise InputError(
                f"{file} holds {len(found)} materials, so it cannot be named {name!r}. Give it in a list."
            )
        tables.append(found if name is None else [found[0]._replace(name=name)])
        notes += assumed
    headings = Counter(found[0].name for found in tables)
    entries = []
    for (name, file), found in zip(files, tables, strict=True):
        if name is None and len(found) == 1 and (not found[0].name or headings[found[0].name] > 1):
            found = [found[0]._replace(name=file.stem)]
            notes += [f"Named the material {file.stem!r} after its file."] * (len(files) == 1)
        entries += found
    if repeated := [name for name, count in Counter(entry.name for entry in entries).items() if count > 1]:
        raise InputError(f"{source} has several columns named {repeated[0]!r}. Rename or remove one.")
    if empty := [entry for entry in entries if entry.values.max() <= 0]:
        raise InputError(
            f"{empty[0].path}: {empty[0].name!r} has no positive attenuation. Correct or remove it."
        )
    return entries, notes


def _factors(
    entries: list[Entry], given: AttenuationUnit | None, scale: float
) -> tuple[NDArray[np.float64], str | None, list[str]]:
    """What each entry is multiplied by, the unit that all then have, and notes."""
    stated = [entry.unit for entry in entries if entry.unit]
    # A scale of 0.1 on a table in 1/cm is the conversion itself, which must not be made twice.
    if (
        scale != 1
        and stated
        and all(unit.factor == scale for unit in stated)
        and (not given or given.factor == 1)
    ):
        common = MASS_UNIT if stated[0].is_per_mass else LINEAR_UNIT
        note = f"Took dictionary.scale={scale:g} for the conversion from {stated[0].spelling} to {common}."
        return np.full(len(entries), scale), common, [note]
    units = [given if given and (entry.is_hint or not entry.unit) else entry.unit for entry in entries]
    if not any(units):
        return np.full(len(entries), scale), None, []
    first, unit = next((entry, unit) for entry, unit in zip(entries, units, strict=True) if unit)
    for entry, own in zip(entries, units, strict=True):
        if own is None:
            raise InputError(
                f"{entry.path}: {entry.name!r} has no unit, while {first.name!r} is in {unit.spelling}. Give "
                "every material its unit, or set dictionary.unit for those without."
            )
        if own.is_per_mass != unit.is_per_mass:
            raise InputError(
                f"{entry.path}: {entry.name!r} is in {own.spelling} but {first.name!r} in {unit.spelling}. "
                "Give all per length or all per mass; the density converts between the two."
            )
    if given and not any(own and own.agrees_with(given) for own in units):
        raise InputError(
            f"{first.path} gives {first.name!r} in {unit.spelling}, but dictionary.unit is {given.spelling}. "
            "Leave dictionary.unit out, or correct the file."
        )
    common = MASS_UNIT if unit.is_per_mass else LINEAR_UNIT
    known = [own for own in units if own]
    spellings = " and ".join(dict.fromkeys(own.spelling for own in known))
    verb = "Assumed" if not given and any(entry.is_hint for entry in entries) else "Read"
    converted = f", and converted it to {common}" if any(own.factor != 1 for own in known) else ""
    notes = [f"{verb} attenuation in {spellings}{converted} (dictionary.unit)."] * bool(stated)
    return scale * np.array([own.factor for own in known]), common, notes


def _on_one_grid(entries: list[Entry]) -> tuple[NDArray[np.float64] | None, NDArray[np.float64]]:
    """(E,) keV or None, and the (D, E) values."""
    first = entries[0]
    for entry in entries:
        is_alike = (entry.energies is None) == (first.energies is None)
        if not is_alike or (entry.energies is None and len(entry.values) != len(first.values)):
            raise InputError(f"{entry.path} and {first.path.name} must both list energies, or the same bins.")
    grids = {entry.path: entry.energies for entry in entries if entry.energies is not None}
    if len({grid.tobytes() for grid in grids.values()}) <= 1:
        return first.energies, np.array([entry.values for entry in entries])
    energies = shared_energies(list(grids.values()), list(grids))
    if len(energies) * len(entries) > 10 * MOST_CELLS:
        raise InputError(
            f"The tables in {first.path.parent} list {len(energies):,} different energies for "
            f"{len(entries):,} materials, but the limit is {10 * MOST_CELLS:,} values. Tabulate them on the "
            "same energies."
        )
    return energies, np.array([curve_at(entry.values, grids[entry.path], energies) for entry in entries])
