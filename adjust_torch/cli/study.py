"""`python -m adjust_torch.cli.study`: solve many scans alike, and measure their regions in one table."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adjust_torch.cli import folder as names
from adjust_torch.cli.arguments import typed_config
from adjust_torch.cli.config import Config
from adjust_torch.cli.failures import exit_code, explanation
from adjust_torch.cli.table import one_line, text_table
from adjust_torch.errors import InputError, WriteError
from adjust_torch.io.files import existing_path
from adjust_torch.io.results_export import save_csv
from adjust_torch.io.study import StudyScan, file_checksum, read_study
from adjust_torch.storage import owned, write_bytes

if TYPE_CHECKING:
    from adjust_torch.evaluation.study import Row
    from adjust_torch.pipeline.measure import Measured

TABLE, PLOT = "study.csv", "study.png"

_HEADER = ["scan", "region", "material", "mean", "error", "unit", "verdict", "note"]
# Their files count by their content, wherever they lie.
_FILES = ("data", "scanner", "dictionary", "spectrum")
# A finished scan is not solved again for these.
_FREE = ("regions", "region_names", "units", "device", "backend", "memory_gb", "slab", "checkpoint_seconds")
_HELP = """\
  adjust-study scans.csv scanner=file scanner.path=cal/scanner.h5 "solver.materials=[water,bone,I,Au]"

columns of the table, whose paths start from its own folder:
  scan     a file, a folder or a pattern, as data.path
  labels   its label file; if empty, regions=... of the command
  name     for the table, the plot and the scan's folder; if empty, the scan's path
  a key such as geometry.centre sets it for that scan; any other column is copied into study.csv

The keys are those of a run with data=file. output_dir is TABLE_results unless it is given. Repeat the
command to solve what is missing and to measure the labels anew."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="adjust-study",
        description="Solve many scans with the same settings, and measure their regions in one table.",
        epilog=_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("table", type=Path, help="CSV, TSV or xlsx, with a row for each scan")
    parser.add_argument("words", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--config-dir", type=Path, help="a folder of your own configuration files")
    arguments = parser.parse_intermixed_args(argv)
    own = ["data=file", "data.path=."]
    if arguments.config_dir:
        own.append(f"hydra.searchpath=['file://{arguments.config_dir.expanduser().absolute().as_posix()}']")
    return exit_code(lambda: _study(existing_path(arguments.table), arguments.words, own))


def _study(table: Path, words: list[str], own: list[str]) -> int:
    common, scans = typed_config(words, *own), read_study(table)
    if any(word.startswith("data.path=") for word in words) or common["data"]["kind"] != "file":
        raise InputError(f"A study takes its scans from {table}. Drop data and data.path.")
    is_chosen = any(word.startswith("output_dir=") for word in words)
    folder = (
        Path(common["output_dir"]).expanduser() if is_chosen else table.with_name(f"{table.stem}_results")
    )
    if (folder / TABLE).exists() and ",".join(_HEADER).encode() not in (folder / TABLE).read_bytes():
        raise InputError(f"{folder / TABLE} is not the result of a study. Choose another output_dir.")
    _checksums({**common, "data": {}})  # What all scans share must be there.

    from adjust_torch.cli.stages import configured_options
    from adjust_torch.evaluation.study import FAILED, WAITING, Row

    configured_options(common)
    outcomes: dict[str, Measured | Row] = {
        scan.name: Row(scan.name, WAITING, "Not solved yet.") for scan in scans
    }
    configs, missing = {}, []
    with owned(folder):
        for scan in scans:
            try:
                configs[scan.name] = _config(scan, common, folder, words, own)
            except (InputError, OSError) as error:
                outcomes[scan.name] = Row(scan.name, FAILED, str(error))
            else:
                missing += [] if _is_solved(scan, configs[scan.name], words) else [scan]
        print(f"Solving {len(missing)} of {len(scans)} scans into {folder}.")
        for scan in sorted((one for one in scans if one.name in configs), key=missing.__contains__):
            if scan in missing:
                with suppress(WriteError):  # As when it is open in a spreadsheet.
                    _write_table(folder, scans, outcomes)
                print(
                    f"\n== {one_line(scan.name)} ({missing.index(scan) + 1} of {len(missing)}) ==", flush=True
                )
            outcomes[scan.name] = _outcome(scan, configs[scan.name], words, scan in missing)
        rows = _write_table(folder, scans, outcomes)
        print(
            f"\n{_text(rows)}\n\nWrote {folder / TABLE}{f' and {PLOT}' * _write_plot(folder / PLOT, rows)}."
        )
    if failed := [row.scan for row in rows if row.verdict == FAILED]:
        raise InputError(f"{len(failed)} of {len(scans)} scans failed. Mend them, and repeat the command.")
    return 0


def _config(scan: StudyScan, common: Config, folder: Path, words: list[str], own: list[str]) -> Config:
    settings = [f"{key}={value}" for key, value in scan.settings.items()]
    config = typed_config([*words, *settings], *own) if settings else dict(common)
    config |= {"data": config["data"] | {"path": scan.path}, "output_dir": str(folder / scan.folder)}
    config["regions"] = scan.labels or config["regions"]
    if not isinstance(config["regions"], str):
        config["region_names"] = None
    # The scan of a finished result may have gone to an archive.
    with suppress(InputError):
        return config | {
            "checksums": _checksums(config) | ({} if file_checksum(scan.path) else {"data": scan.typed})
        }
    return config | {"checksums": _checksums({**config, "data": {}})}


def _checksums(config: Config) -> dict[str, Any]:
    paths = {group: config[group].get("path") for group in _FILES}
    return {group: file_checksum(path) or path for group, path in paths.items() if isinstance(path, str)}


def _is_solved(scan: StudyScan, config: Config, words: list[str]) -> bool:
    """Refuses a result of other settings or another calibration, unless it is to be replaced."""
    changed = names.changed_keys(Path(config["output_dir"]), config, words)
    free = [*_FREE, *(f"{group}.path" for group in config["checksums"]), "data.path"]
    free += [] if "data" in config["checksums"] else ["checksums.data"]
    keys = [key for key in changed or [] if key not in free and key.partition(".")[0] not in free]
    if keys and not config["overwrite"]:
        what = ", ".join(f"the {key[10:]} file" if key.startswith("checksums.") else key for key in keys)
        raise InputError(
            f"{scan.name} was solved in {config['output_dir']} before a change of {what}. Add "
            "overwrite=true to solve such scans again, or choose another output_dir."
        )
    return changed is not None and not keys and Path(config["output_dir"], names.RESULT).exists()


def _outcome(scan: StudyScan, config: Config, words: list[str], is_missing: bool) -> "Measured | Row":
    from adjust_torch.cli.job import run_job
    from adjust_torch.evaluation.study import FAILED, Row
    from adjust_torch.pipeline.measure import measured

    try:
        if is_missing:
            run_job(config, words)
        return measured(
            Path(config["output_dir"], names.RESULT),
            config["regions"],
            config["region_names"],
            config["units"],
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("What was solved is kept. To go on, repeat the command.") from None
    except Exception as error:  # Not even a fault of ours may cost the other scans their night.
        reason = one_line(explanation(error) or f"{type(error).__name__}: {error}")
        print(f"error: {one_line(scan.name)}: {reason}", file=sys.stderr)
        return Row(scan.name, FAILED, reason)


def _write_table(
    folder: Path, scans: list[StudyScan], outcomes: Mapping[str, "Measured | Row"]
) -> list["Row"]:
    from adjust_torch.pipeline.study import study_rows

    rows, facts = study_rows(outcomes), {scan.name: scan.facts for scan in scans}
    lines: list[list[Any]] = [
        [*_HEADER, *(f"{key} of scan" if key in _HEADER else key for key in scans[0].facts)]
    ]
    for row in rows:
        one = row.amount
        values = ["", "", ""] if one is None else [one.mean, one.error if one.has_error else "", one.unit]
        lines.append(
            [row.scan, row.region, row.material, *values, row.verdict, row.note, *facts[row.scan].values()]
        )
    save_csv(folder / TABLE, lines, overwrite=True)
    return rows


def _write_plot(path: Path, rows: list["Row"]) -> bool:
    from adjust_torch.evaluation import figures, study

    path.unlink(missing_ok=True)
    if has_amounts := any(row.amount for row in rows):
        write_bytes(path, figures.png(study.study_figure(rows), 150))
    return has_amounts


def _text(rows: list["Row"]) -> str:
    """A line for each scan and region; below, why a scan is not green."""
    cells: dict[tuple[str, str, str], dict[str, str]] = {}
    for row in rows:
        line = cells.setdefault((row.scan, row.region, row.verdict), {})
        line |= {f"{row.material} ({row.amount.unit})": str(row.amount)} if row.amount else {}
    columns = list(dict.fromkeys(heading for line in cells.values() for heading in line))
    lines = [
        [scan, region, *(line.get(one, "-") for one in columns), verdict]
        for (scan, region, verdict), line in cells.items()
    ]
    notes = {row.scan: row.note for row in rows if row.amount or not row.material}
    table = text_table([["scan", "region", *columns, "verdict"], *lines])
    return "\n".join([table, *(one_line(f"{scan}: {note}") for scan, note in notes.items() if note)])


if __name__ == "__main__":
    sys.exit(main())
