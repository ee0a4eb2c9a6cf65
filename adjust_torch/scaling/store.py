"""The folder that all ranks share: the maps as they finish, and what a stopped job needs to go on."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adjust_torch.io.checkpoints import Fingerprint, load_checkpoint, save_checkpoint
from adjust_torch.scaling.parts import Part
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.solvers import State

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Store:
    """No two ranks write the same file, except for their own slices of the maps."""

    folder: Path
    identity: Fingerprint

    def settings(self) -> State | None:
        """What all parts share, if it has been saved. Raises an `InputError` if another job saved it."""
        return self.load("settings") if (self.folder / "settings.h5").exists() else None

    def begin(self, settings: State, shape: tuple[int, ...]) -> None:
        """Start afresh, with empty maps of `shape`, as many deviations, and one image of labels."""
        for path in self.folder.glob("*.h5"):
            path.unlink()
        self.folder.mkdir(parents=True, exist_ok=True)
        for name in ("maps", "deviations"):
            np.lib.format.open_memmap(self.folder / f"{name}.npy", "w+", np.float32, shape)
        np.lib.format.open_memmap(self.folder / "labels.npy", "w+", np.int16, (1, *shape[1:]))
        self.save("settings", settings)

    def save(self, name: str, record: State) -> None:
        save_checkpoint(self.folder / f"{name}.h5", record, self.identity)

    def load(self, name: str) -> State:
        return load_checkpoint(self.folder / f"{name}.h5", self.identity, _CPU)

    def maps(self) -> Tensor:
        return self.mapped("maps")

    def mapped(self, name: str) -> Tensor:
        """The (n, *grid) array of that name, mapped from the disk."""
        return torch.from_numpy(np.load(self.folder / f"{name}.npy", mmap_mode="r+"))

    def write(self, name: str, images: Tensor, first: int) -> None:
        """(n, ...) into an array, from position `first` of the grid's first axis on."""
        layout = np.load(path := self.folder / f"{name}.npy", mmap_mode="r")
        # Plain writes, because a mapping would write back whole pages, some of them partly another rank's.
        with path.open("r+b") as file:
            for index, image in enumerate(images):
                file.seek(layout.offset + index * layout.strides[0] + first * layout.strides[1])
                file.write(np.ascontiguousarray(image.numpy(force=True), layout.dtype).data)
            file.flush()
            os.fsync(file.fileno())

    def finish(self, core: range, record: State) -> None:
        """Note that the maps of these slices are written."""
        self.save(f"done_{core.start}_{core.stop}", record)

    def finished(self) -> dict[range, State]:
        names = {
            range(*map(int, path.stem.split("_")[1:])): path.stem for path in self.folder.glob("done_*.h5")
        }
        return {core: self.load(names[core]) for core in sorted(names, key=min)}

    def save_state(self, part: Part, iteration: int, state: State, peers: Ranks) -> None:
        """The earlier state goes only once all peers have the new one, so they always have one in common."""
        save_checkpoint(self._state(part, iteration), state, self.identity)
        peers.wait()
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

    def _state(self, part: Part, iteration: int | str) -> Path:
        place = f"core_{part.core.start}_{part.core.stop}_views_{part.views.start}_{part.views.stop}"
        return self.folder / f"{place}_iteration_{iteration}.h5"

    def _iterations(self, part: Part) -> list[int]:
        return [int(path.stem.rpartition("_")[2]) for path in self.folder.glob(self._state(part, "*").name)]
