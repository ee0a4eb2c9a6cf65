"""What one pass over a scan leaves on the disk for the next: a folder for each run of rows or slices."""

import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError, WriteError
from adjust_torch.io.limits import GB
from adjust_torch.scaling.parts import as_slice
from adjust_torch.storage import checksum, writing

_SUMS = "sums.npz"


@dataclass(frozen=True)
class Shelf:
    """A run appears whole or not at all, so a pass that is stopped at any moment can go on.

    The arrays have the rows or slices on their second axis. The sums are small, and outlive them.
    """

    folder: Path
    device: torch.device

    def put(self, stage: str, run: range, arrays: Mapping[str, Tensor], sums: Mapping[str, Tensor]) -> None:
        final = self._path(stage, run)
        with writing(final):
            (partial := final.with_suffix(".partial")).mkdir(parents=True)
            for name, tensor in arrays.items():
                values = np.ascontiguousarray(tensor.numpy(force=True))
                np.save(partial / f"{name}.{checksum(values)}.npy", values)
            small: dict[str, Any] = {name: one.numpy(force=True) for name, one in sums.items()}
            np.savez(partial / _SUMS, **small)
            partial.rename(final)

    def get(self, stage: str, name: str, run: range, across: slice = slice(None)) -> Tensor:
        """Any `run` of an array, and of that the part `across` its third axis."""
        pieces = []
        for own in self.runs(stage):
            if shared := range(max(own.start, run.start), min(own.stop, run.stop)):
                if (path := next(self._path(stage, own).glob(f"{name}.*.npy"), None)) is None:
                    raise InputError(
                        f"Files are missing from {self.folder}. Delete its parent to start anew."
                    )
                values = np.load(path, mmap_mode="r")
                pieces.append(
                    values[:, slice(None) if shared == own else as_slice(shared, own.start), across]
                )
        return torch.from_numpy(np.concatenate(pieces, 1)).to(self.device)

    def sums(self, stage: str) -> Iterator[dict[str, Tensor]]:
        """Those of each run in turn, on the CPU."""
        for run in self.runs(stage):
            with np.load(self._path(stage, run) / _SUMS) as file:
                yield {name: torch.from_numpy(values) for name, values in file.items()}

    def stacked(self, stage: str, name: str) -> Tensor:
        return torch.stack([sums[name] for sums in self.sums(stage)])

    def runs(self, stage: str) -> list[range]:
        names = (path.name for path in (self.folder / stage).glob("*[0-9]"))
        return sorted((range(*map(int, name.split("_"))) for name in names), key=min)

    def left(self, stage: str, count: int) -> list[int]:
        """What no run holds of range(count)."""
        return sorted(set(range(count)).difference(*self.runs(stage)))

    def drop(self, stage: str, wanted: list[int] | None = None, halo: int = 0) -> None:
        """Delete the arrays of the runs that lie farther than `halo` from all that is still `wanted`."""
        for run in self.runs(stage):
            if not any(run.start - halo <= index < run.stop + halo for index in wanted or []):
                for path in self._path(stage, run).glob("*.npy"):
                    path.unlink(missing_ok=True)

    def remove(self, pattern: str = "*") -> None:
        for path in list(self.folder.glob(pattern)):
            shutil.rmtree(path)

    def require_room(self, pattern: str, needed: int) -> None:
        """For the stages that match, beside what they hold already."""
        held = sum(path.stat().st_size for path in self.folder.glob(f"{pattern}/*/*.npy"))
        if (free := shutil.disk_usage(self.folder).free + held) < needed:
            raise WriteError(
                f"The solver needs {needed / GB:.3g} GB in {self.folder}, but the disk has "
                f"{free / GB:.3g} GB. Make room and repeat the command, or set memory_gb higher."
            )

    def is_sound(self) -> bool:
        """Nothing here waits for the disk, so a loss of power can have damaged any file."""
        self.remove("*/*.partial")
        try:
            for stage in self.folder.glob("*"):
                list(self.sums(stage.name))
            paths = self.folder.glob("*/*/*.npy")
            return all(path.suffixes[0] == f".{checksum(np.load(path, mmap_mode='r'))}" for path in paths)
        except (OSError, ValueError, EOFError, BadZipFile):
            return False

    def _path(self, stage: str, run: range) -> Path:
        return self.folder / stage / f"{run.start}_{run.stop}"
