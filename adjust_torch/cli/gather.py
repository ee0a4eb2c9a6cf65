"""Gather the runs of a sweep into a table and plots: `python -m adjust_torch.cli.gather FOLDER`."""

import argparse
import json
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from adjust_torch.cli.escapes import restored
from adjust_torch.cli.failures import AT_THE_END, explanation
from adjust_torch.cli.folder import FAILURE, SUMMARY
from adjust_torch.cli.table import one_line, text_table
from adjust_torch.errors import InputError
from adjust_torch.io.files import existing_path, natural_order, reading
from adjust_torch.io.results_export import save_csv
from adjust_torch.storage import write_bytes, write_text

TABLE, PLOT, RESIDUALS = "sweep.csv", "sweep.png", "residuals.png"

_MEASURES = {"psnr": "PSNR (dB)", "ssim": "SSIM", "residual": "relative residual", "seconds": "solve (s)"}


@dataclass(frozen=True)
class _Run:
    name: str
    settings: dict[str, str]
    measures: dict[str, float] = field(default_factory=dict)
    materials: str = ""
    warnings: int | str = ""
    history: dict[str, list[float]] = field(default_factory=dict)
    grade: str = ""
    failure: str = ""

    def label(self, keys: Sequence[str]) -> str:
        return " ".join(f"{key}={self.settings[key]}" for key in keys if key in self.settings)


def gather(folder: Path) -> str:
    """Write the table and the plots of the runs below `folder`; return the table as text."""
    runs = [_read_run(path, folder) for path in _records(existing_path(folder))]
    if not runs:
        raise InputError(f"{folder} holds no finished run: there is no {SUMMARY} below it.")
    keys = dict.fromkeys(
        key for run in runs for key in run.settings if key not in ("output_dir", "overwrite")
    )
    varied = [key for key in keys if len({run.settings.get(key) for run in runs}) > 1]
    measures = [name for name in _MEASURES if any(name in run.measures for run in runs)]
    rows: list[list[Any]] = [["run", *varied, *measures, "warnings", "materials", "grade"]]
    for run in runs:
        settings = [run.settings.get(key, "") for key in varied]
        values = [run.measures.get(name, "") for name in measures]
        rows.append([run.name, *settings, *values, run.warnings, run.materials, run.grade])
    failures = [f"Job {run.name} failed: {run.failure}\n" for run in runs if run.failure]
    reasons = [[reason] * bool(failures) for reason in ("failure", *(run.failure for run in runs))]
    save_csv(
        folder / TABLE, [row + reason for row, reason in zip(rows, reasons, strict=True)], overwrite=True
    )
    if finished := [run for run in runs if not run.failure]:
        _plot(folder, finished, varied, measures)

    table = text_table([[f"{x:.4g}" if isinstance(x, float) else str(x) for x in row] for row in rows])
    jobs = natural_order(path for path in folder.iterdir() if path.is_dir() and path.name.isdecimal())
    unfinished = ", ".join(job.name for job in jobs if not _records(job))
    missing = f"Not finished: {unfinished}.\n" if unfinished else ""
    written = f"{TABLE}, {PLOT} and {RESIDUALS}" if finished else TABLE
    return f"{table}\n\n{''.join(failures)}{missing}Wrote {written} in {folder}."


class GatherAtTheEnd(Callback):
    """Makes Hydra note why a job of a sweep has failed, and gather the sweep."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        @AT_THE_END.push
        def after_a_failure(kind: Any, error: BaseException | None, traceback: Any) -> None:
            if isinstance(error, Exception):
                self.on_multirun_end(config)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if _records(folder):  # A sweep over output_dir itself writes elsewhere.
            print(f"\n{gather(folder)}")

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **kwargs: Any) -> None:
        if config.hydra.mode != RunMode.MULTIRUN:
            return
        path = Path(config.hydra.runtime.output_dir, FAILURE)
        path.unlink(missing_ok=True)
        if job_return.status == JobStatus.FAILED:
            error = job_return._return_value
            reason = one_line(explanation(error) or f"{type(error).__name__}: {error}")
            record = {"overrides": restored(list(job_return.overrides or [])), "failure": reason}
            write_text(path, json.dumps(record, indent=2) + "\n")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Gather the runs of a sweep into a table and plots.")
    parser.add_argument("folder", type=Path, help="the sweep's output_dir, or any folder that holds runs")
    try:
        print(gather(parser.parse_args(argv).folder))
    except InputError as error:
        sys.exit(f"error: {one_line(str(error))}")


def _records(folder: Path) -> list[Path]:
    return natural_order([*folder.rglob(SUMMARY), *folder.rglob(FAILURE)])


def _read_run(path: Path, folder: Path) -> _Run:
    with reading(path, "the summary of a run"):
        summary = json.loads(path.read_text(encoding="utf-8"))
        pairs = [word.lstrip("+").partition("=") for word in summary["overrides"]]
        name = path.parent.relative_to(folder).as_posix()
        settings = {key: value.strip("'").replace("\\:", ":") for key, _, value in pairs}
        if path.name == FAILURE:
            return _Run(name, settings, failure=summary["failure"])
        return _Run(
            name,
            settings,
            {name: summary[name] for name in _MEASURES if summary.get(name) is not None},
            ", ".join(summary["materials"]),
            len(summary["warnings"]),
            summary["history"],
            summary.get("grade", ""),
        )


def _plot(folder: Path, runs: Sequence[_Run], varied: Sequence[str], measures: Sequence[str]) -> None:
    from adjust_torch.evaluation.figures import bars_figure, convergence_figure, png

    # Runs that differ only in their seed are repeats, and share a bar.
    settings = [key for key in varied if key != "seed"]
    repeats = defaultdict(list)
    for run in runs:
        repeats[run.label(settings) or "defaults"].append(run)
    values = {
        _MEASURES[name]: [
            [run.measures[name] for run in one if name in run.measures] for one in repeats.values()
        ]
        for name in measures
    }
    histories = {label: one[0].history for label, one in repeats.items()}
    write_bytes(folder / PLOT, png(bars_figure(list(repeats), values)), overwrite=True)
    write_bytes(folder / RESIDUALS, png(convergence_figure(histories)), overwrite=True)


if __name__ == "__main__":
    main()
