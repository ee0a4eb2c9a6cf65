"""Running one solver on one case, and keeping the outcome as a JSON file."""

import itertools
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adjust_torch.cli import stages
from adjust_torch.cli.config import Config, compose_config
from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError
from adjust_torch.evaluation import metrics
from adjust_torch.io.checkpoints import fingerprint, load_checkpoint, save_checkpoint
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.solvers import Result, State, Status
from adjust_torch.storage import write_text
from benchmarks.common import hardware
from experiments.pages import read_outcome
from experiments.paper.authors_thorax import authors_folder, authors_inputs
from experiments.paper.cases import Case

Cell = dict[str, Any]


def cell_path(folder: Path, case: Case, solver: str) -> Path:
    return folder / f"{case.name}-{solver}.json"


def read_cell(folder: Path, case: Case, solver: str) -> Cell | None:
    return read_outcome(cell_path(folder, case, solver))


@dataclass
class Runner:
    """Runs solvers on one case, which is simulated only if one of them has work left.

    Attributes:
        overrides: more words for the configuration, such as "size=64".
        cap: stop at the first check from this iteration on. A run with a higher cap goes on from there.
    """

    case: Case
    folder: Path
    overrides: list[str]
    cap: int | None

    def is_done(self, solver: str) -> bool:
        if (cell := read_cell(self.folder, self.case, solver)) is None:
            return False
        if cell["overrides"] != self.overrides:
            raise InputError(
                f"{cell_path(self.folder, self.case, solver)} was run with {cell['overrides']}, "
                f"not {self.overrides}. Choose another folder with --cells, or replace it with --redo."
            )
        return cell["stop_reason"] != "callback" or self._is_capped(solver, cell["iterations"])

    def forget(self, solver: str) -> None:
        self._checkpoint(solver).unlink(missing_ok=True)

    def run(self, solver: str) -> Cell:
        config, inputs = self._config(f"solver={solver}"), self._inputs
        result, wall_seconds, cpu_seconds = self._solve(config, solver)
        scores = stages.score(config, inputs, result)
        assert scores and inputs.phantom and inputs.true_materials and inputs.truth is not None
        found = [inputs.phantom.scored_as.get(name, name) for name in result.materials]
        cell = {
            "overrides": self.overrides,
            "options": config["solver"],
            **{name: getattr(scores, name) for name in ("mse", "psnr", "ssim", "psnr_per_map")},
            "ceiling": self._ceiling,
            "mixture_error": _mixture_error(result.maps.cpu(), inputs.truth, scores.matching),
            "materials": result.materials,
            "missed": [name for name in inputs.true_materials if name not in found],
            "grade": result.grade,
            "warnings": result.warnings + result.cautions,
            "iterations": int(result.history["iteration"][-1]),
            "stop_reason": result.stop_reason,
            "history": {name: result.history[name] for name in ("iteration", "residual")},
            "wall_seconds": wall_seconds,
            "cpu_seconds": cpu_seconds,
            "threads": torch.get_num_threads(),
            "hardware": hardware(result.maps.device),
        }
        write_text(cell_path(self.folder, self.case, solver), json.dumps(cell) + "\n", overwrite=True)
        if result.stop_reason != "callback":
            self.forget(solver)
        return cell

    def _solve(self, config: Config, solver: str) -> tuple[Result, float, float]:
        """The result and its wall and CPU seconds, summed over all the calls that it took."""
        path, key = self._checkpoint(solver), fingerprint(options=config["solver"], overrides=self.overrides)
        resume: State | None = None
        with suppress(InputError):  # Without a checkpoint that fits, start afresh.
            resume = load_checkpoint(path, key, resolve_device(config["device"]))
        began = _clocks() - (0 if resume is None else resume.pop("seconds"))
        interval, saved_at = config["checkpoint_seconds"], time.monotonic()

        def on_check(status: Status) -> bool:
            nonlocal saved_at
            stops = self._is_capped(solver, status.iteration) and status.iteration < status.max_iterations
            if stops or (interval is not None and time.monotonic() - saved_at > interval):
                save_checkpoint(path, status.state() | {"seconds": _clocks() - began}, key)
                saved_at = time.monotonic()
            return not stops

        result = stages.solve(config, self._inputs, on_check, resume)
        wall_seconds, cpu_seconds = (_clocks() - began).tolist()
        return result, wall_seconds, cpu_seconds

    def _is_capped(self, solver: str, iteration: int) -> bool:
        # A two-step method has no maps until its second step.
        return self.cap is not None and iteration >= self.cap and solver not in ("ru", "ur", "nnls")

    def _checkpoint(self, solver: str) -> Path:
        return cell_path(self.folder, self.case, solver).with_suffix(".h5")

    def _config(self, *words: str) -> Config:
        return compose_config(*self.case.words.split(), *self.overrides, *words)

    @cached_property
    def _inputs(self) -> Inputs:
        folder = authors_folder() if self.case.authors_data else None
        return stages.load(self._config()) if folder is None else authors_inputs(self._config(), folder)

    @cached_property
    def _ceiling(self) -> tuple[float, float]:
        """PSNR and SSIM of the exact area fractions of what was scanned."""
        phantom, truth = self._inputs.phantom, self._inputs.truth
        assert phantom is not None and truth is not None
        exact = phantom.merge(phantom.area_fractions(truth.shape[1:]), phantom.materials)[0]
        scores = metrics.score(exact, truth)
        return scores.psnr, scores.ssim


def _clocks() -> Tensor:
    return torch.tensor([time.perf_counter(), time.process_time()], dtype=torch.float64)


def _mixture_error(maps: Tensor, truth: Tensor, matching: list[int | None]) -> float | None:
    """How far from 1/2 a map's mean over a half-and-half region lies at worst; None if there is none."""
    errors = []
    for first, second in itertools.permutations(range(len(truth)), 2):
        if (region := (truth[first] == 0.5) & (truth[second] == 0.5)).any():
            index = matching[first]
            errors.append(0.5 if index is None else abs(float(maps[index][region].mean()) - 0.5))
    return max(errors, default=None)
