"""Frames as text, a line per row, as Pixet writes them for Medipix detectors with a .dsc file beside each."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Array
from adjust_torch.io.files import reading
from adjust_torch.io.readers._frames import FrameFiles, RawLayout
from adjust_torch.io.readers.raw import RawArray
from adjust_torch.io.recording import Recording
from adjust_torch.io.text import read_text

_TYPES = {
    "byte": "u1",
    "i16": "<i2",
    "u16": "<u2",
    "i32": "<i4",
    "u32": "<u4",
    "i64": "<i8",
    "u64": "<u8",
    "float": "<f4",
    "double": "<f8",
}
# Without a description, text with fewer columns is rather a table.
_FEWEST_COLUMNS = 16


@dataclass(frozen=True)
class _Text:
    """Attributes:
    is_sparse: only pixels that counted are listed, as "index count" or "column row count".
    """

    path: Path
    shape: tuple[int, ...]
    is_sparse: bool = False

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        table = _numbers(self.path)
        if self.is_sparse:
            with reading(self.path, "a list of pixels"):
                places = table[:, :-1].astype(int) @ [1, self.shape[1]][: table.shape[1] - 1]
                frame = np.zeros(self.shape)
                frame.flat[places] = table[:, -1]
            return frame[index]
        if table.shape != (np.prod(self.shape[:-1]), self.shape[-1]):
            raise InputError(
                f"{self.path} has {len(table)} lines of {table.shape[1]} numbers, but the frames have the "
                f"shape {self.shape}. Is it cut short?"
            )
        return table.reshape(self.shape)[index]


def recognises(path: Path) -> bool:
    if path.suffix.lower() not in (".txt", ".pmf", ".pbf", ".csv") or not path.is_file():
        return False
    if _description(path).is_file():
        return True
    with reading(path, "text"), path.open("rb") as stream:
        head = stream.read(1 << 18).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    lines = head.splitlines()
    is_numeric = len(lines) > 1 and re.fullmatch(rb"[-+\d.,;eE\s]+", lines[0])
    return bool(is_numeric) and len(re.split(rb"[\s,;]+", lines[0].strip())) >= _FEWEST_COLUMNS


def read(path: Path, dataset: str | None) -> Recording:
    opened = frames([path], RawLayout())
    return Recording(opened.kind, opened.arrays[0], notes=opened.notes)


def frames(files: Sequence[Path], layout: RawLayout) -> FrameFiles:
    if not (described := _description(files[0])).is_file():
        shape = _numbers(files[0]).shape
        return FrameFiles("text", [_Text(file, shape) for file in files])
    text = read_text(described)[0]
    head = re.search(r"^\W*([AB])0*(\d+)", text, re.MULTILINE)
    kind = re.search(
        r"Type\s*=\s*(\w+)\s+(\S+)\s+width\s*=\s*(\d+)\s+height\s*=\s*(\d+)", text, re.IGNORECASE
    )
    if not head or not kind:
        raise InputError(
            f"{described} has no line such as Type=i16 matrix width=256 height=256. Is it cut short?"
        )
    count, is_sparse = int(head[2]), kind[2].lower() != "matrix"
    shape = (count, int(kind[4]), int(kind[3]))[count == 1 :]
    if head[1] == "B" and kind[1] not in _TYPES:
        raise InputError(f"{described} gives the type {kind[1]}, which is none of {', '.join(_TYPES)}.")
    if is_sparse and (count > 1 or head[1] == "B"):
        raise InputError(f"{files[0]} holds frames as {kind[1]} {kind[2]}. Save them from Pixet as matrices.")
    arrays: list[Array] = [
        RawArray(file, shape, np.dtype(_TYPES[kind[1]])) if head[1] == "B" else _Text(file, shape, is_sparse)
        for file in files
    ]
    # The channels' files lie in equal runs, so some spread over all find each threshold.
    thresholds = dict.fromkeys(filter(None, map(_threshold, files[:: max(1, len(files) // 32)])))
    notes = [
        f"Pixet gives the thresholds {', '.join(thresholds)} keV. Give them and the highest energy as "
        "data.bin_edges, and set data.cumulative=true if each frame counts all photons above its threshold."
    ]
    return FrameFiles("Pixet", arrays, are_projections=True, notes=notes * (len(thresholds) > 1))


def _description(path: Path) -> Path:
    return path.with_name(path.name + ".dsc")


def _threshold(path: Path) -> str | None:
    text = read_text(_description(path))[0] if _description(path).is_file() else ""
    found = re.search(r'"Threshold[^\n]*keV[^\n]*\n[^\n]*\n\s*(\d+(?:\.\d+)?)', text)
    return found and f"{float(found[1]):.4g}"


def _numbers(path: Path) -> NDArray[np.float64]:
    text = read_text(path)[0].replace('"', "")
    # Beside other separators, a comma is a decimal mark.
    is_decimal = re.search(r"\d[ \t;]+[-+\d]", text[:10_000])
    text = text.replace(",", "." if is_decimal else " ").replace(";", " ")
    if not text.strip():
        return np.zeros((0, 2))
    try:
        return np.loadtxt(io.StringIO(text), ndmin=2)
    except ValueError as error:
        cause = str(error).partition("; use")[0][:120]
        raise InputError(f"{path} is not a frame of numbers, with as many in each line ({cause}).") from None
