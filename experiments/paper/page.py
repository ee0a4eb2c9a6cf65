"""The tables of results, written between the markers of a Markdown page."""

import re
from collections.abc import Iterator
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.storage import atomic_path, write_text
from benchmarks.common import markdown_table
from experiments.paper.cases import CASES, Case, Figures
from experiments.paper.cells import Cell, read_cell

_HEADER = ("Case", "Solver", "Published", "Here", "Iterations", "CPU s", "Notes")
_LABELS = {
    "adjust": "**default**",
    "aapm": "AAPM",
    "nnls": "NNLS",
    "ru": "RU",
    "ur": "UR",
    "cjoint": "cJoint",
}
_RHO_FIGURE = "rho.png"
_NOT_RUN = "not run"
_MEASURED_ON = "Measured on: "
_BLOCK = re.compile(r"(<!-- table (\w+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)


def write_page(page: Path, folder: Path) -> None:
    """Fill in the page's tables from the cells in `folder`. A row without a cell stays as it is."""
    if page.exists():
        text = page.read_text(encoding="utf-8")
    else:
        studies = dict.fromkeys(case.study for case in CASES)
        text = "\n".join(f"## {study}\n\n<!-- table {study} -->\n<!-- end -->\n" for study in studies)
    if not _BLOCK.search(text):
        raise InputError(f"{page} has no markers for the tables. Give --page a new file.")
    text = _BLOCK.sub(lambda block: block[1] + _table(block[2], block[3], folder) + block[4], text)
    write_text(page, text, overwrite=True)
    _draw_rho_study(page.with_name(_RHO_FIGURE), folder)


def _table(study: str, earlier: str, folder: Path) -> str:
    lines = earlier.splitlines()
    old_rows = [[entry.strip() for entry in line[1:-1].split("|")] for line in lines if line.startswith("|")]
    kept = {tuple(row[:2]): row for row in old_rows if row[3] != _NOT_RUN}
    rows, machines = [], set()
    for case in (case for case in CASES if case.study == study):
        cells = {solver: read_cell(folder, case, solver) for solver in case.solvers}
        present = [cell for cell in cells.values() if cell]
        machines |= {cell["hardware"] for cell in present}
        if study != "rho":
            ceiling = _pair(present[0]["ceiling"]) if present else _NOT_RUN
            row = [case.title, "*ceiling*", "", ceiling, "", "", ""]
            rows.append(row if present else kept.get(tuple(row[:2]), row))
        for solver, cell in cells.items():
            row = _row(case, solver, cell)
            if cell is None and tuple(row[:2]) in kept:
                row = kept[row[0], row[1]]
                captions = [line for line in lines if line.startswith(_MEASURED_ON)]
                machines |= {name for line in captions for name in line[len(_MEASURED_ON) : -1].split("; ")}
            rows.append(row)
    caption = f"\n{_MEASURED_ON}{'; '.join(sorted(machines))}.\n" if machines else ""
    if study == "rho" and machines:
        caption += f"\n![Relative residual against iteration for each value of rho]({_RHO_FIGURE})\n"
    return f"\n{markdown_table(_HEADER, rows)}\n{caption}\n"


def _row(case: Case, solver: str, cell: Cell | None) -> list[str]:
    published = _pair(case.published[solver]) if solver in case.published else ""
    start = [case.title, _LABELS.get(solver, solver.title()), published]
    if cell is None:
        return [*start, _NOT_RUN, "", "", ""]
    iterations = str(cell["iterations"])
    if cell["stop_reason"] == "callback":
        iterations += f" of {cell['options']['max_iterations']}" * ("max_iterations" in cell["options"])
    seconds = f"{cell['cpu_seconds']:.{0 if cell['cpu_seconds'] >= 10 else 1}f}"
    if cell["threads"] > 1:
        seconds += f" on {cell['threads']} threads"
    notes = "; ".join(_notes(case, solver, cell))
    return [*start, _pair((cell["psnr"], cell["ssim"])), iterations, seconds, notes]


def _notes(case: Case, solver: str, cell: Cell) -> Iterator[str]:
    if (published := case.published.get("aapm" if solver == "adjust" else solver)) is not None:
        pairs = zip(
            ("PSNR", "SSIM"), (round(cell["psnr"], 2), round(cell["ssim"], 4)), published, strict=True
        )
        if short := [measure for measure, reached, wanted in pairs if reached < wanted]:
            yield f"below the published {' and '.join(short)}"
    if (error := cell["mixture_error"]) is not None:
        yield f"mixtures within {error:.3f} of 1/2"
    if cell["missed"]:
        yield f"does not name {', '.join(cell['missed'])}"
    if solver == "adjust" and cell["warnings"]:
        yield "warns"


def _pair(figures: Figures) -> str:
    return f"{figures[0]:.2f} / {figures[1]:.4f}"


def _draw_rho_study(path: Path, folder: Path) -> None:
    cells = {case.title: read_cell(folder, case, "aapm") for case in CASES if case.study == "rho"}
    if histories := {title: cell["history"] for title, cell in cells.items() if cell}:
        from adjust_torch.evaluation.figures import convergence_figure, png

        with atomic_path(path, overwrite=True) as temporary:
            temporary.write_bytes(png(convergence_figure(histories)))
