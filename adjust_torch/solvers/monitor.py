"""Progress, stopping and checkpoints: the only place where a solver's loop waits for its device."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.progress import watcher

State = dict[str, Tensor]

_HISTORY = "history."


@dataclass(frozen=True)
class Status:
    """What a callback is told.

    Attributes:
        iteration: iterations done.
        max_iterations: the most that will be done.
        residual: norm of the misfit over the norm of the data.
        state: call it for a snapshot; `reconstruct(..., resume=snapshot)` goes on to the same result.
        change: of the maps in one step, as a share of their norm; None if the solver does not measure it.
    """

    iteration: int
    max_iterations: int
    residual: float
    state: Callable[[], State]
    change: float | None = None


Callback = Callable[[Status], bool | None]


class Monitor:
    """Keeps a solver's history and calls the user's callback.

    Attributes:
        resume: the state to continue from, as the solver gave it to `report`; None for a fresh start.
    """

    def __init__(self, callback: Callback | None = None, resume: State | None = None) -> None:
        self._callback = callback
        self.announced: list[str] = []
        self.history: dict[str, list[float]] = {}
        self.resume: State | None = None
        if resume is not None:
            self.resume = {key: value.clone() for key, value in resume.items()}
            for key in [key for key in resume if key.startswith(_HISTORY)]:
                self.history[key.removeprefix(_HISTORY)] = self.resume.pop(key).tolist()

    @property
    def iteration(self) -> int:
        """The last iteration reported, also before a resume; 0 at a fresh start."""
        return int(self.history["iteration"][-1]) if self.history else 0

    def announce(self, message: str) -> None:
        """Issue a warning now, since a long solve may not be worth waiting for."""
        warnings.warn(message, AdjustWarning, stacklevel=5)
        watcher().announce(message)
        self.announced.append(message)

    def report(self, iteration: int, max_iterations: int, state: State, **measures: Tensor | float) -> bool:
        """Record scalar `measures`, among them `residual`. Returns False if the callback says stop."""
        values = {name: float(value) for name, value in measures.items()}
        if not all(map(math.isfinite, values.values())):
            raise InputError(
                f"The solver diverged at iteration {iteration}. Check that the sinograms are log "
                "attenuation, in the units of the dictionary and the geometry."
            )
        for name, value in {"iteration": iteration, **values}.items():
            self.history.setdefault(name, []).append(value)
        if self._callback is None:
            return True

        def snapshot() -> State:
            past = {_HISTORY + k: torch.tensor(v, dtype=torch.float64) for k, v in self.history.items()}
            return {key: value.detach().clone() for key, value in state.items()} | past

        verdict = self._callback(
            Status(iteration, max_iterations, values["residual"], snapshot, values.get("change"))
        )
        return verdict is None or bool(verdict)
