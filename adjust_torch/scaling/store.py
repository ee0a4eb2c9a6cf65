"""The folder that all ranks share: the maps as they finish, and what a stopped job needs to go on."""

import errno
import math
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError, WriteError
from adjust_torch.io.checkpoints import Fingerprint, load_checkpoint, save_checkpoint
from adjust_torch.scaling.parts import Part
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.shelf import Shelf
from adjust_torch.solvers import State
from adjust_torch.storage import checksum, writing

_CPU = torch.device("cpu")
_ARRAYS = dict.fromkeys(("maps", "tissue", "deviations", "shortfall", "noise"), np.float32) | {
    "labels": np.int16
}
_MAPPINGS: WeakValueDictionary[int, mmap.mmap] = WeakValueDictionary()
_RELEASE_SECONDS = 0.02


@contextmanager
def releasing_pages() -> Iterator[None]:
    """Meanwhile, what has been read of a store's mapped arrays leaves this process again. Also a decorator.

    It would else count as the process's memory, which would grow to the size of the result as that is saved.
    """
    has_ended = Event()

    def release() -> None:
        while hasattr(mmap, "MADV_DONTNEED") and not has_ended.wait(_RELEASE_SECONDS):
            for mapping in filter(None, (one() for one in _MAPPINGS.valuerefs())):
                mapping.madvise(mmap.MADV_DONTNEED)
                del mapping  # Else it would outlive its array.

    (thread := Thread(target=release, name="adjust_torch-pages", daemon=True)).start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


@dataclass(frozen=True)
class Store:
    """No two ranks write the same file, except for their own slices of the maps."""

    folder: Path
    identity: Fingerprint

    def settings(self) -> State | None:
        """What all parts share, if the job can go on from here. Another job's raise an `InputError`.

        Whatever else is damaged is dropped, and so done again.
        """
        if not (self.folder / "settings.h5").exists():
            return None
        settings = self.load("settings")
        try:
            for name in _ARRAYS:
                np.load(self.folder / f"{name}.npy", mmap_mode="r")
        except (OSError, ValueError, EOFError):
            return None
        if not self.shelf().is_sound():
            return None
        for path in self.folder.glob("*.h5"):
            if not self._is_sound(path.stem):
                path.unlink()
        return settings

    def begin(self, counts: dict[str, int], shape: tuple[int, ...]) -> None:
        """Start afresh, with so many empty images of this `shape` in each array; one unless `counts` says."""
        with writing(self.folder):
            for path in self.folder.glob("*.h5"):
                path.unlink()
            self.shelf().remove()
            self.folder.mkdir(parents=True, exist_ok=True)
            for name, dtype in _ARRAYS.items():
                np.lib.format.open_memmap(
                    path := self.folder / f"{name}.npy", "w+", dtype, (counts.get(name, 1), *shape)
                )
                _reserve(path)

    def shelf(self, device: torch.device = _CPU) -> Shelf:
        return Shelf(self.folder / "passes", device)

    def save(self, name: str, record: State) -> None:
        save_checkpoint(self.folder / f"{name}.h5", record, self.identity)

    def load(self, name: str) -> State:
        return load_checkpoint(self.folder / f"{name}.h5", self.identity, _CPU)

    def maps(self) -> Tensor:
        return self.mapped("maps")

    def mapped(self, name: str) -> Tensor:
        """The (n, *grid) array of that name, mapped from the disk."""
        values = np.load(self.folder / f"{name}.npy", mmap_mode="r+")
        _MAPPINGS[id(values.base)] = values.base
        return torch.from_numpy(values)

    def read(self, name: str, slices: range, device: torch.device) -> Tensor:
        """A copy, so that the pages which were read leave this process again."""
        return self.mapped(name)[:, slices.start : slices.stop].to(device, copy=True)

    def write(self, name: str, images: Tensor, first: int) -> None:
        """(n, ...) into an array, from position `first` of the grid's first axis on."""
        layout = np.load(path := self.folder / f"{name}.npy", mmap_mode="r")
        # Plain writes, because a mapping would write back whole pages, some of them partly another rank's.
        with writing(path), path.open("r+b") as file:
            for index, image in enumerate(images):
                file.seek(layout.offset + index * layout.strides[0] + first * layout.strides[1])
                file.write(np.ascontiguousarray(image.numpy(force=True), layout.dtype).data)
            file.flush()
            os.fsync(file.fileno())

    def finish(self, core: range, record: State) -> None:
        """Note that the maps of these slices are written."""
        self.save(f"done_{core.start}_{core.stop}", record | {"checksum": self._checksum(core)})

    def forget(self, core: range) -> None:
        (self.folder / f"done_{core.start}_{core.stop}.h5").unlink()

    def finished(self) -> dict[range, State]:
        names = {_core(path.stem): path.stem for path in self.folder.glob("done_*.h5")}
        return {core: self.load(names[core]) for core in sorted(names, key=min)}

    def save_state(self, part: Part, iteration: int, state: State, peers: Ranks) -> None:
        """The earlier state goes only once all peers have the new one, so they always have one in common."""
        path, failure = self._state(part, iteration), None
        try:
            save_checkpoint(path, state, self.identity)
        except WriteError as error:
            failure = error
        if peers.max(torch.tensor(int(failure is not None))):
            path.unlink(missing_ok=True)
            raise failure or WriteError(f"Another rank cannot write to {self.folder}.")
        self.drop_states(part, but=iteration)

    def load_state(self, part: Part, peers: Ranks) -> State | None:
        """The latest that all peers have."""
        saved = self._iterations(part)
        common = int(peers.min(torch.tensor(max(saved, default=0))))
        if not peers.min(torch.tensor(int(common in saved))):
            return None
        return load_checkpoint(self._state(part, common), self.identity, peers.device)

    def drop_states(self, part: Part, but: float = math.nan) -> None:
        for iteration in self._iterations(part):
            if iteration != but:
                self._state(part, iteration).unlink()

    def _is_sound(self, name: str) -> bool:
        try:
            record = self.load(name)
        except InputError:
            return False
        is_checked = name.startswith("done_") and "checksum" in record
        return not is_checked or bool(record["checksum"] == self._checksum(_core(name)))

    def _checksum(self, core: range) -> Tensor:
        total = 0
        for row in range(len(self.maps())):  # Mapped anew for each, so that its pages leave again.
            total = checksum(self.maps()[row, core.start : core.stop].numpy(), total)
        return torch.tensor(total)

    def _state(self, part: Part, iteration: int | str) -> Path:
        place = f"core_{part.core.start}_{part.core.stop}_views_{part.views.start}_{part.views.stop}"
        return self.folder / f"{place}_iteration_{iteration}.h5"

    def _iterations(self, part: Part) -> list[int]:
        return [int(path.stem.rpartition("_")[2]) for path in self.folder.glob(self._state(part, "*").name)]


def _core(name: str) -> range:
    return range(*map(int, name.split("_")[1:]))


def _reserve(path: Path) -> None:
    """Take the file's room on the disk now, so that a job that cannot fit ends before it begins to solve."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            except OSError as error:  # Not every file system can.
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
