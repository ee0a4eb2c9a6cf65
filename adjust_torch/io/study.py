"""The table of a study: a row for each scan."""

import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from adjust_torch.errors import InputError
from adjust_torch.io.files import existing_path, matching_paths
from adjust_torch.io.records import read_records
from adjust_torch.io.results_export import file_name_part
from adjust_torch.storage import checksum

_COLUMNS = {
    "scan": r"scans?( ?(file|path))?|(data )?path",
    "labels": r"(labels?|regions?|segmentation|masks?)( ?(file|path))?",
    "name": r"(scan )?name",
}
_KEY = re.compile(
    r"\+?(data|geometry|solver|scanner|spectrum|detector|dictionary)\.[\w.]+|region_names|n_materials"
)
_CHECKED_BYTES = 1 << 22


@dataclass(frozen=True)
class StudyScan:
    """Attributes:

    path, labels: from the working folder; `labels` is None if the row has none.
    folder: the name of its folder of results.
    settings: the row's cells in columns that are headed by a key, such as geometry.centre.
    facts: its other cells, such as a day or a group.
    typed: its path as the table has it.
    """

    name: str
    path: str
    labels: str | None
    folder: str
    settings: dict[str, str]
    facts: dict[str, str]
    typed: str


def read_study(table: str | Path) -> list[StudyScan]:
    """From CSV, TSV or xlsx. Paths in it start from the table's own folder."""
    path = existing_path(table)
    if not (records := read_records(path, _COLUMNS, ["scan"])):
        raise InputError(f"{path} must have the header scan,labels, and below it a row for each scan.")

    def beside(cell: str) -> str:
        own = Path(os.path.expanduser(cell))  # noqa: PTH111 - Path.expanduser refuses a name such as ~old.npz
        return str(path.parent / (own if (path.parent / own).exists() else str(own).replace("\\", "/")))

    scans: dict[str, StudyScan] = {}
    for record in records:
        if not record.cells["scan"]:
            raise InputError(
                f"{path}, line {record.line}: the scan is missing. Fill it in, or remove the row."
            )
        name, cells = record.cells.get("name") or _name(record.cells["scan"]), record.cells
        folder = file_name_part(name) or "scan"
        if folder.casefold() in scans:
            raise InputError(
                f"{path}, line {record.line}: {name!r} and {scans[folder.casefold()].name!r} would share the "
                f"folder {folder}. Tell them apart in a column name, by letters or digits."
            )
        others = {key: cell for key, cell in cells.items() if key not in _COLUMNS}
        settings = {key: cell for key, cell in others.items() if _KEY.fullmatch(key) and cell}
        for key, cell in settings.items():
            settings[key] = beside(cell) if os.path.exists(beside(cell)) and not cell.isdecimal() else cell  # noqa: PTH110
        labels = beside(cells["labels"]) if cells.get("labels") else None
        facts = {key: cell for key, cell in others.items() if not _KEY.fullmatch(key)}
        scans[folder.casefold()] = StudyScan(
            name, beside(cells["scan"]), labels, folder, settings, facts, cells["scan"]
        )
    return list(scans.values())


def _name(scan: str) -> str:
    """Its path without the extension; of an absolute one, only the last folder and the file."""
    path = PurePosixPath(scan.replace("\\", "/"))
    parts = [*path.parent.parts, re.sub(r"(\.nii)?\.[a-zA-Z]\w*$", "", path.name)]
    return "/".join(parts[-2:] if re.match(r"/|\w:|~", str(path)) else parts)


def file_checksum(name: str) -> int | None:
    """Of a file's two ends, which tells whether it was replaced; None for a folder or a pattern."""
    import numpy as np

    if len(paths := matching_paths(name)) > 1 or not paths[0].is_file():
        return None
    content = np.memmap(paths[0], np.uint8, "r")
    return checksum(content[-_CHECKED_BYTES:], checksum(content[:_CHECKED_BYTES], len(content) % 2**32))
