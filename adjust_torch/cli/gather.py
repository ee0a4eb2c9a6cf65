"""Gather the runs of a sweep into a table and plots: `python -m adjust_torch.cli.gather FOLDER`."""

import argparse
import json
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from adjust_torch.cli.folder import SUMMARY
from adjust_torch.cli.table import one_line, text_table
from adjust_torch.errors import InputError
from adjust_torch.io.files import existing_path, natural_order, reading
from adjust_torch.io.results_export import save_csv
from adjust_torch.storage import write_bytes

TABLE, PLOT, RESIDUALS = "sweep.csv", "sweep.png", "residuals.png"

_MEASURES = {"psnr": "PSNR (dB)", "ssim": "SSIM", "residual": "relative residual", "seconds": "solve (s)"}


@dataclass(frozen=True)
class _Run:
    name: str
    settings: dict[str, str]
    measures: dict[str, float]
    materials: str
    warnings: int
    history: dict[str, list[float]]

    def label(self, keys: Sequence[str]) -> str:
        return " ".join(f"{key}={self.settings[key]}" for key in keys if key in self.settings)


def gather(folder: Path) -> str:
    """Write the table and the plots of all finished runs below `folder`; return the table as text."""
    runs = [_read_run(path, folder) for path in natural_order(existing_path(folder).rglob(SUMMARY))]
    if not runs:
        raise InputError(f"{folder} holds no finished run: there is no {SUMMARY} below it.")
    keys = dict.fromkeys(
        key for run in runs for key in run.settings if key not in ("output_dir", "overwrite")
    )
    varied = [key for key in keys if len({run.settings.get(key) for run in runs}) > 1]
    measures = [name for name in _MEASURES if any(name in run.measures for run in runs)]
    rows: list[list[Any]] = [["run", *varied, *measures, "warnings", "materials"]]
    for run in runs:
        settings = [run.settings.get(key, "") for key in varied]
        values = [run.measures.get(name, "") for name in measures]
        rows.append([run.name, *settings, *values, run.warnings, run.materials])
    save_csv(folder / TABLE, rows, overwrite=True)
    _plot(folder, runs, varied, measures)

    table = text_table([[f"{x:.4g}" if isinstance(x, float) else str(x) for x in row] for row in rows])
    jobs = natural_order(path for path in folder.iterdir() if path.is_dir() and path.name.isdecimal())
    unfinished = ", ".join(job.name for job in jobs if not (job / SUMMARY).exists())
    missing = f"Not finished: {unfinished}.\n" if unfinished else ""
    return f"{table}\n\n{missing}Wrote {TABLE}, {PLOT} and {RESIDUALS} in {folder}."


class GatherAtTheEnd(Callback):
    """Makes Hydra gather a sweep whose jobs have all succeeded."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if any(folder.rglob(SUMMARY)):  # A sweep over output_dir itself writes elsewhere.
            print(f"\n{gather(folder)}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Gather the runs of a sweep into a table and plots.")
    parser.add_argument("folder", type=Path, help="the sweep's output_dir, or any folder that holds runs")
    try:
        print(gather(parser.parse_args(argv).folder))
    except InputError as error:
        sys.exit(f"error: {one_line(str(error))}")


def _read_run(path: Path, folder: Path) -> _Run:
    with reading(path, "the summary of a run"):
        summary = json.loads(path.read_text(encoding="utf-8"))
        pairs = [word.lstrip("+").partition("=") for word in summary["overrides"]]
        return _Run(
            path.parent.relative_to(folder).as_posix(),
            {key: value.strip("'") for key, _, value in pairs},
            {name: summary[name] for name in _MEASURES if summary.get(name) is not None},
            ", ".join(summary["materials"]),
            len(summary["warnings"]),
            summary["history"],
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
