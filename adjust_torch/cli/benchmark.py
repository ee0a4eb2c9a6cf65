"""`python -m adjust_torch.cli.benchmark`: any solvers over the fixed suite, and their table."""

import argparse
import re
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from adjust_torch.cli.failures import exit_code
from adjust_torch.cli.imports import look_in_working_folder
from adjust_torch.cli.table import one_line
from adjust_torch.errors import InputError
from adjust_torch.suite.cases import FORMS, Form

if TYPE_CHECKING:
    from adjust_torch.suite.rows import JobRow

TABLE = "table.md"
_START, _END = "<!-- benchmark -->", "<!-- end of benchmark -->"
_EXAMPLE = 'adjust-benchmark adjust "mechlem subsets=2" "my_package.module:function told=materials"'


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="adjust-benchmark",
        description="Run solvers over a fixed suite of simulated scans. Run it again to go on.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "solvers",
        nargs="*",
        metavar="SOLVER",
        help="a name or an import path, quoted together with any key=value (all built-in ones)",
    )
    parser.add_argument("--form", choices=list(FORMS), default="short", help="minutes (the default) or hours")
    parser.add_argument("--cases", nargs="+", metavar="PATTERN", help="only these, as in 'mouse/*/low'")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="of the rows (outputs/benchmark-FORM)")
    parser.add_argument("--again", action="store_true", help="also redo these solvers' finished jobs")
    parser.add_argument("--page", type=Path, help=f"put the table into this file, in place of {TABLE}")
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:INDEX")
    arguments = parser.parse_intermixed_args(argv)
    look_in_working_folder()
    return exit_code(lambda: _benchmark(arguments))


def _benchmark(arguments: argparse.Namespace) -> None:
    form = FORMS[arguments.form]
    cases, folder = (
        _cases(form, arguments.cases),
        (arguments.out or Path("outputs", f"benchmark-{form.name}")),
    )
    if arguments.page:
        _around_table(arguments.page)

    from adjust_torch.devices import resolve_device
    from adjust_torch.solvers import solver_names
    from adjust_torch.storage import owned, write_text
    from adjust_torch.suite.jobs import Entrant, run_suite
    from adjust_torch.suite.rows import ROWS
    from adjust_torch.suite.table import overview, tables

    labels = dict.fromkeys(" ".join(words.split()) for words in arguments.solvers or solver_names())
    entrants = [Entrant.of(label, *_solver_and_options(label), form) for label in labels]
    device, done = resolve_device(arguments.device), []

    def report(row: "JobRow") -> None:
        outcome = f"error {row.relative_error:.1%} in {row.seconds:.1f} s"
        done.append(row)
        print(one_line(f"{row.case} seed {row.seed}, {row.solver}: {row.failure or outcome}"), flush=True)

    with owned(folder):
        try:
            rows = run_suite(entrants, form, cases, folder, device, arguments.again, report)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("The same command, without --again, goes on from here.") from None
        before, after = _around_table(arguments.page) if arguments.page else ("", "")
        write_text(page := arguments.page or folder / TABLE, before + tables(rows, form) + after, True)
    print(f"\n{overview(rows, form)}\n\nWrote {page} and {folder / ROWS}.")
    if kept := len(entrants) * len(cases) * form.seeds - len(done):
        print(f"{kept} of these jobs had been done before. If a solver has changed since, add --again.")


def _cases(form: Form, patterns: Sequence[str] | None) -> list[str]:
    for pattern in patterns or ():
        if not any(fnmatchcase(case, pattern) for case in form.cases):
            raise InputError(
                f"No case matches {pattern!r}. The {form.name} form has {', '.join(form.cases)}."
            )
    return [case for case in form.cases if any(fnmatchcase(case, one) for one in patterns or ["*"])]


def _solver_and_options(label: str) -> tuple[str, Any]:
    solver, *words = label.split(" ")
    try:
        if "=" not in solver and all(re.match(r"[\w.]+=", word) for word in words):
            return solver, OmegaConf.to_container(OmegaConf.from_dotlist(words))
    except (OmegaConfBaseException, yaml.YAMLError):
        pass
    raise InputError(f'Cannot read {label!r}. Quote a solver with its options, as in "mechlem subsets=2".')


def _around_table(page: Path) -> tuple[str, str]:
    """The page's own text, before and after its table."""
    from adjust_torch.io.files import reading

    with reading(page, "a page of Markdown"):
        before, start, rest = page.read_text("utf-8").partition(_START)
    _, end, after = rest.partition(_END)
    if not end:
        raise InputError(f"{page} needs the lines {_START} and {_END}, between which the table goes.")
    return f"{before}{start}\n\n", f"\n{end}{after}"


if __name__ == "__main__":
    sys.exit(main())
