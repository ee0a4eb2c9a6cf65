"""The benchmark's rows as Markdown: one table over all cases, and one for each."""

import statistics
from collections.abc import Iterable, Sequence

import numpy as np

from adjust_torch.diagnostics.timing import markdown_table
from adjust_torch.suite.cases import VERSION, Form
from adjust_torch.suite.rows import JobRow

_CUT = "†"


def overview(rows: Sequence[JobRow], form: Form) -> str:
    """What was run and where, and a line for each solver."""
    header = ["Solver", "Told", "Jobs run", "All names right", "Wrong, no warning", "Median error", "Seconds"]
    lines = []
    for own in _by_solver(rows):
        ran = [row for row in own if not row.failure]
        names = [
            sum(row.is_named_right for row in ran),
            sum(not row.is_named_right and row.grade != "red" for row in ran),
        ]
        lines.append(
            [
                *_identity(own),
                f"{len(ran)} of {len(own)}",
                *(["told", ""] if own[0].told == "materials" else names),
                f"{_number(100 * statistics.median(row.relative_error for row in own))}%",
                _number(statistics.fmean(row.seconds for row in ran)) if ran else "",
            ]
        )
    setting = (
        f"The {form.name} form of version {VERSION} of the suite: {form.size}² voxels, {form.views} views "
        f"and {form.seeds} seeds. Release {_listed(row.release for row in rows)} on "
        f"{_listed(row.hardware for row in rows)}."
    )
    notes = []
    if any(row.is_cut_short for row in rows):
        notes.append(
            f"{_CUT} Stopped at this form's {form.most_iterations} iterations, before its own default."
        )
    jobs = len(form.cases) * form.seeds
    if partial := [f"`{own[0].solver}`" for own in _by_solver(rows) if len(own) < jobs]:
        notes.append(f"Only some of this form's {jobs} jobs were tried with {', '.join(partial)}.")
    return "\n\n".join([setting, markdown_table(header, lines), *notes])


def tables(rows: Sequence[JobRow], form: Form) -> str:
    parts = [overview(rows, form)]
    for case in form.cases:
        if own := [row for row in rows if row.case == case]:
            parts += [f"### {case}", _case_table(own)]
    return "\n\n".join(parts) + "\n"


def _case_table(rows: Sequence[JobRow]) -> str:
    materials = list(dict.fromkeys(name for row in rows for name in row.sizes))
    header = ["Solver", "Told", "Names right", "Warned", *materials, "Seconds"]
    lines = []
    reasons: list[str] = []
    for own in _by_solver(rows):
        ran = [row for row in own if not row.failure]
        for failure in dict.fromkeys(row.failure for row in own if row.failure):
            seeds = ", ".join(str(row.seed) for row in own if row.failure == failure)
            reasons.append(f"{len(reasons) + 1}. `{own[0].solver}`, seed {seeds}: {_plain(failure)}")
            lines.append([*_identity(own), f"cannot run ({len(reasons)})", *[""] * (len(materials) + 2)])
        if ran:
            warned = f"{sum(row.grade == 'red' for row in ran)}/{len(ran)}"
            errors = [_spread([row.errors[name] for row in ran if name in row.errors]) for name in materials]
            lines.append(
                [*_identity(ran), _names(ran), warned, *errors, _spread([row.seconds for row in ran])]
            )
    scans = {row.seed: row.sizes for row in rows}.values()
    sizes = [_spread([sizes[name] for sizes in scans if name in sizes]) for name in materials]
    lines.append(["empty maps", "", "", "", *sizes, ""])
    unit = f"Root mean square error, in {rows[0].unit}."
    return "\n\n".join([unit, markdown_table(header, lines), *filter(None, ["\n".join(reasons)])])


def _by_solver(rows: Sequence[JobRow]) -> list[list[JobRow]]:
    """Those that were told least come first."""
    order = {row.solver: ["nothing", "count", "materials"].index(row.told) for row in rows}
    labels = sorted(order, key=lambda label: (order[label], label))
    return [
        sorted((row for row in rows if row.solver == label), key=lambda row: row.seed) for label in labels
    ]


def _identity(rows: Sequence[JobRow]) -> list[str]:
    mark = _CUT * any(row.is_cut_short for row in rows)
    return [f"`{_plain(rows[0].solver)}`{mark}", rows[0].told]


def _names(rows: Sequence[JobRow]) -> str:
    if rows[0].told == "materials":
        return "told"
    right = sum(row.names_right for row in rows)
    wrong = sum(len(row.names) for row in rows) - right
    return f"{right}/{sum(len(row.sizes) for row in rows)}" + f", {wrong} false" * bool(wrong)


def _spread(values: Sequence[float]) -> str:
    """The mean to two digits or more, and the standard deviation to the same place."""
    if not values:
        return ""
    mean = _number(statistics.fmean(values))
    # No-break spaces keep a cell on one line.
    places = len(mean.partition(".")[2])
    return mean if len(values) == 1 else f"{mean}\u00a0±\u00a0{statistics.stdev(values):.{places}f}"


def _number(value: float) -> str:
    return f"{value:.{int(np.clip(1 - np.floor(np.log10(max(value, 1e-9))), 0, 4))}f}"


def _listed(values: Iterable[str]) -> str:
    return " and ".join(dict.fromkeys(values))


def _plain(text: str) -> str:
    return " ".join(text.split()).replace("|", "/").replace("<", "&lt;")
