"""What watches over a solve, whole or in parts: progress, checkpoints and an orderly interruption."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

from adjust_torch.errors import WriteError
from adjust_torch.scaling.budget import Budget
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.solvers import Callback, Status


@dataclass(frozen=True)
class Supervision:
    """Attributes:

    thickest: from the number of maps and whether rays are weighted, the most slices in the core of a slab.
    checkpoint_seconds: between checkpoints; None for one only on an interruption.
    overwrite: start afresh if the folder holds the work of another job.
    is_interrupted: once it is true, the ranks save their state and raise `KeyboardInterrupt`.
    say: takes a line on the progress.
    callback: as in `reconstruct`.
    budget: the memory that each part must fit in.
    warn: takes a line on a checkpoint that cannot be written.
    """

    thickest: Callable[[int, bool], int] = lambda maps, weigh_rays: 1 << 30
    checkpoint_seconds: float | None = 60
    overwrite: bool = False
    is_interrupted: Callable[[], bool] = lambda: False
    say: Callable[[str], None] = lambda line: None
    callback: Callback = lambda status: None
    budget: Budget | None = None
    warn: Callable[[str], None] = lambda line: warnings.warn(line, RuntimeWarning, stacklevel=2)

    def checkpointer(self, save: Callable[[Status], None], folder: Path, peers: Ranks) -> Callback:
        """The solver's callback. It calls `save` when a checkpoint is due on any of the `peers`.

        A checkpoint that cannot be written does not end the solve, and the next one is tried as usual.
        """
        last_saved, failure = time.monotonic(), None

        def callback(status: Status) -> bool:
            nonlocal last_saved, failure
            is_interrupted, interval = self.is_interrupted(), self.checkpoint_seconds
            answer = self.callback(status)
            is_due = interval is not None and time.monotonic() - last_saved >= interval
            wishes = torch.tensor([is_due, is_interrupted, not (answer is None or answer)])
            is_due, is_interrupted, stops = peers.max(wishes.to(torch.uint8)).tolist()
            if is_due or is_interrupted:
                try:
                    save(status)
                    failure = None
                except WriteError as error:
                    if not (failure or is_interrupted):
                        self.warn(f"The solve goes on without a new checkpoint. {error}")
                    failure = str(error)
                last_saved = time.monotonic()
            if is_interrupted:
                outcome = failure or f"Saved iteration {status.iteration}."
                raise KeyboardInterrupt(f"{outcome} To resume, repeat the command with output_dir={folder}")
            return not stops

        return callback
