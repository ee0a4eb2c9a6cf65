"""Run the paper's experiments and write their tables. Finished cells are kept, so a run can be repeated."""

import argparse
import sys
from fnmatch import fnmatch
from pathlib import Path

from adjust_torch.errors import InputError, did_you_mean
from experiments.pages import DOCS
from experiments.paper.authors_thorax import authors_folder
from experiments.paper.cases import CASES, SOLVERS, Case
from experiments.paper.cells import Runner
from experiments.paper.page import write_page

_QUICK_OVERRIDES, _QUICK_CAP = ["size=32", "views=20"], 10


def main(argv: list[str] | None = None) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    folder = arguments.cells or Path("outputs", "paper_quick" if arguments.quick else "paper")
    overrides, cap = arguments.overrides, arguments.cap
    if arguments.quick:
        overrides, cap = _QUICK_OVERRIDES + overrides, cap or _QUICK_CAP
    cases = [case for case in _chosen_cases(arguments.cases) if case.quick or not arguments.quick]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Choose another with --cells.") from None
    for case in [] if arguments.page_only else cases:
        _run_case(Runner(case, folder, overrides, cap), arguments.solvers, arguments.redo)
    # Only the paper's own protocol belongs in the manual.
    page = arguments.page or (folder / "results.md" if overrides else DOCS / "results.md")
    write_page(page, folder)
    print(f"The cells are in {folder} and the tables in {page}.")


def _run_case(runner: Runner, solvers: list[str], redo: bool) -> None:
    case = runner.case
    if case.authors_data and authors_folder() is None:
        print(f"{case.name}: skipped, as ADJUST_REFERENCE_DATA is not set")
        return
    for solver in (solver for solver in case.solvers if solver in solvers):
        if redo:
            runner.forget(solver)
        elif runner.is_done(solver):
            continue
        cell = runner.run(solver)
        print(
            f"{case.name} {solver}: {cell['psnr']:.2f} dB, SSIM {cell['ssim']:.4f}, "
            f"{cell['iterations']} iterations, {cell['cpu_seconds']:.1f} CPU s",
            flush=True,
        )


def _chosen_cases(patterns: list[str]) -> list[Case]:
    chosen: dict[str, Case] = {}
    for pattern in patterns:
        if not (matches := {case.name: case for case in CASES if fnmatch(case.name, pattern)}):
            hint = did_you_mean(pattern, [case.name for case in CASES])
            raise InputError(f"No case is called {pattern!r}; --help lists them.{hint}")
        chosen |= matches
    return list(chosen.values())


def _parser() -> argparse.ArgumentParser:
    names = ", ".join(case.name for case in CASES)
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("overrides", nargs="*", help="settings for every run, such as size=128 or device=cpu; put them first")
    add("--cases", nargs="+", default=["*"], metavar="NAME", help=f"names or patterns among {names}")
    add("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS, metavar="NAME", help=", ".join(SOLVERS))
    add("--cap", type=int, metavar="N", help="pause each cell after N iterations; a later run goes on")
    add("--redo", action="store_true", help="run the chosen cells again from the start")
    add("--quick", action="store_true", help="a case or two of each study, tiny and for a few iterations")
    add("--cells", type=Path, metavar="FOLDER", help="where cells are kept (default: outputs/paper)")
    add("--page", type=Path, help="default: docs/results.md, or results.md among the cells after overrides")
    add("--page-only", action="store_true", help="run nothing; write the tables from the cells at hand")
    return parser


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command goes on from the last checkpoint.")
