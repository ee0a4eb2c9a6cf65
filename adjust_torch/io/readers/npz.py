"""NumPy's NPZ and NPY files. Only headers and plain numbers are read, so no pickle is ever loaded."""

import math
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import axis_names, load
from adjust_torch.io.files import reading
from adjust_torch.io.limits import require_memory
from adjust_torch.io.mapping import read_part
from adjust_torch.io.recording import Recording, from_named_arrays

_KIND = "a NumPy file"
# A zip member's own header: 26 fixed bytes, then the lengths of the name and the extra field that follow.
_ZIP_HEADER = struct.Struct("<26xHH")


@dataclass(frozen=True)
class _Stored:
    """An array that starts `offset` bytes into the file, or, if that is None, is a compressed member."""

    path: Path
    member: str
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]
    offset: int | None

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        with reading(self.path, _KIND):
            if self.offset is None:
                require_memory(
                    math.prod(self.shape) * self.dtype.itemsize,
                    f"Unpacking {self.member} of {self.path}",
                    "Save it with numpy.savez, not savez_compressed, or as HDF5; those are read in parts.",
                )
                with np.load(self.path, allow_pickle=False) as archive:
                    return archive[self.member][index]
            if self.is_fortran:
                return read_part(self.path, self.dtype, self.offset, self.shape[::-1], index[::-1]).T
            return read_part(self.path, self.dtype, self.offset, self.shape, index)


def recognises(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".npy")


def read(path: Path, dataset: str | None) -> Recording:
    with reading(path, _KIND):
        stored = _members(path) if path.suffix.lower() == ".npz" else {path.stem: single_array(path)}
    arrays = {
        name: array for name, array in stored.items() if array.dtype.kind in "biuf" and all(array.shape)
    }
    others = [f"{name} ({array.dtype})" for name, array in stored.items() if array.dtype.kind in "Oc"]
    if others and not any(len(array.shape) > 1 for array in arrays.values()):
        raise InputError(
            f"{path} holds {', '.join(others)}. Save arrays of real numbers; pickles are never loaded."
        )
    recording = from_named_arrays(path, path.suffix[1:].upper(), arrays, dataset)
    if others:
        recording.notes.append(f"Skipped {', '.join(others)}: only arrays of real numbers are read.")
    if "axes" in stored and stored["axes"].dtype.kind in "US":
        recording.axes = axis_names(" ".join(load(stored["axes"]).astype(str).ravel()))
    return recording


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    reader = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    return reader(stream)


def single_array(path: Path) -> _Stored:
    """The array of an NPY file."""
    with reading(path, _KIND), path.open("rb") as stream:
        shape, is_fortran, dtype = _header(stream)
        offset = stream.tell()
        if dtype.kind not in "biuf":
            raise InputError(f"{path} holds {dtype} values. Save real numbers; pickles are never loaded.")
        if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
            raise EOFError(f"too few bytes for shape {shape}")
    return _Stored(path, "", shape, is_fortran, dtype, offset)


def _members(path: Path) -> dict[str, _Stored]:
    members = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        for info in archive.infolist():
            if not info.filename.endswith(".npy"):
                continue
            with archive.open(info) as stream:
                header, offset = _header(stream), None
                if info.compress_type == zipfile.ZIP_STORED:
                    raw.seek(info.header_offset)
                    lengths = _ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size))
                    offset = raw.tell() + sum(lengths) + stream.tell()
            name = info.filename.removesuffix(".npy")
            members[name] = _Stored(path, name, *header, offset)
    return members
