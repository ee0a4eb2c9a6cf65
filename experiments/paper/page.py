"""The results page. Its tables are made from a CSV file beside it, which holds every cell's figures."""

import csv
from collections.abc import Iterator
from math import inf
from pathlib import Path

from adjust_torch.io.results_export import save_csv
from adjust_torch.storage import write_bytes, write_text
from experiments.pages import markers, put_table
from experiments.paper.cases import CASES, MAIN, Case, Figures
from experiments.paper.cells import Cell, read_cell

Record = dict[str, str]
FIELDS = ("case", "solver", "psnr", "ssim", "ceiling", "iterations", "cpu_seconds", "notes", "hardware")
_LABELS = {"adjust": "default", "aapm": "AAPM", "nnls": "NNLS", "ru": "RU", "ur": "UR", "cjoint": "cJoint"}
_HEADERS = {
    "adjust": ("Case", "Ceiling", "Published", "Default", "AAPM", "NNLS", "CPU s: default, AAPM", "Notes"),
    "others": ("Case", "Solver", "Published", "Here", "CPU s", "Notes"),
}
_NOT_RUN = "not run"


def write_page(page: Path, folder: Path) -> None:
    """Take in the cells in `folder`. The figures of any other cell stay as they are."""
    if not page.exists():
        write_text(page, "\n\n".join("".join(markers(name)) for name in _HEADERS) + "\n")
    records = read_records(page.with_suffix(".csv"))
    keys = [(case, solver) for case in CASES for solver in case.solvers]
    for case, solver in keys:
        if cell := read_cell(folder, case, solver):
            records[case.name, solver] = _record(case, solver, cell)
    compared = [case for case in CASES if set(MAIN) <= set(case.solvers)]
    rows = [_main_row(case, {one: records.get((case.name, one)) for one in MAIN}) for case in compared]
    put_table(page, "adjust", _HEADERS["adjust"], rows)
    others = [(case, solver) for case, solver in keys if case not in compared or solver not in MAIN]
    rows = [_other_row(case, solver, records.get((case.name, solver))) for case, solver in others]
    put_table(page, "others", _HEADERS["others"], rows)
    listed = [records[case.name, solver] for case, solver in keys if (case.name, solver) in records]
    save_csv(page.with_suffix(".csv"), [FIELDS, *([one[name] for name in FIELDS] for one in listed)], True)
    _draw_rho_study(page.with_name("rho.png"), folder)


def read_records(path: Path) -> dict[tuple[str, str], Record]:
    lines = path.read_text(encoding="utf-8-sig").splitlines() if path.exists() else []
    return {(record["case"], record["solver"]): record for record in csv.DictReader(lines)}


def _record(case: Case, solver: str, cell: Cell) -> Record:
    figures = f"{cell['psnr']:.2f}", f"{cell['ssim']:.4f}", _pair(cell["ceiling"]), str(cell["iterations"])
    seconds = f"{cell['cpu_seconds']:.{0 if cell['cpu_seconds'] >= 10 else 1}f}"
    values = (case.name, solver, *figures, seconds, ", ".join(_notes(solver, cell)), cell["hardware"])
    return dict(zip(FIELDS, values, strict=True))


def _notes(solver: str, cell: Cell) -> Iterator[str]:
    if cell["stop_reason"] == "callback":
        yield f"paused at {cell['iterations']}"
    if (error := cell["mixture_error"]) is not None:
        yield f"±{error:.3f}"
    if cell["missed"]:
        yield f"misses {' '.join(cell['missed'])}"
    if solver == "adjust" and cell["grade"] != "green":
        yield cell["grade"]


def _main_row(case: Case, records: dict[str, Record | None]) -> list[str]:
    present, published = {name: one for name, one in records.items() if one}, case.published.get("aapm")
    return [
        case.title,
        next((one["ceiling"] for one in present.values()), ""),
        _pair(published),
        *(_scores(records[solver], None if solver == "nnls" else published) for solver in MAIN),
        ", ".join(present[solver]["cpu_seconds"] if solver in present else "-" for solver in MAIN[:2]),
        "; ".join(f"{_LABELS[solver]} {one['notes']}" for solver, one in present.items() if one["notes"]),
    ]


def _other_row(case: Case, solver: str, record: Record | None) -> list[str]:
    published = case.published.get(solver)
    start = [case.title, _LABELS.get(solver, solver.title()), _pair(published), _scores(record, published)]
    return [*start, *(record[name] if record else "" for name in ("cpu_seconds", "notes"))]


def _scores(record: Record | None, published: Figures | None) -> str:
    """With a dagger on each figure that is below the published one."""
    if record is None:
        return _NOT_RUN
    pairs = zip((record["psnr"], record["ssim"]), published or (-inf, -inf), strict=True)
    return "/".join(reached + "†" * (float(reached) < wanted) for reached, wanted in pairs)


def _pair(figures: Figures | None) -> str:
    return "" if figures is None else f"{figures[0]:.2f}/{figures[1]:.4f}"


def _draw_rho_study(path: Path, folder: Path) -> None:
    cells = {case.title: read_cell(folder, case, "aapm") for case in CASES if case.name.startswith("rho")}
    if histories := {title: cell["history"] for title, cell in cells.items() if cell}:
        from adjust_torch.evaluation.figures import convergence_figure, png

        write_bytes(path, png(convergence_figure(histories)), overwrite=True)
