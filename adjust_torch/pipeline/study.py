"""The results of a study's scans as the rows of one table, with each material in one unit throughout."""

from collections.abc import Mapping
from dataclasses import replace

from adjust_torch.evaluation import statements
from adjust_torch.evaluation.shares import WHOLE
from adjust_torch.evaluation.study import Row
from adjust_torch.pipeline.measure import Measured


def study_rows(outcomes: Mapping[str, Measured | Row]) -> list[Row]:
    """By the scan's name: what was measured, or the row that says why nothing was."""
    largest: dict[str, float] = {}
    for one in outcomes.values():
        if isinstance(one, Measured):
            for name in (one.result.materials[index] for index in statements.found_maps(one.result)):
                largest[name] = max(largest.get(name, 0.0), one.largest[name])
    return [
        row
        for scan, one in outcomes.items()
        for row in ([one] if isinstance(one, Row) else _rows(scan, one, largest))
    ]


def _rows(scan: str, measured: Measured, largest: Mapping[str, float]) -> list[Row]:
    """A row for each region and each material of the study, also one that this scan does not show."""
    result = measured.result
    amounts, shares = replace(measured, largest={**measured.largest, **largest}).amounts(), measured.shares
    headline, limits = statements.headline(result), statements.unseen_amounts(result)[0]
    reasons = [*result.warnings, *result.cautions] or [headline.sentence] * (headline.level != "good")
    note, names = (
        " ".join([*reasons, *measured.notes]),
        [result.materials[index] for index in statements.found_maps(result)],
    )
    rows = []
    # The uniform regions that a solve finds are numbered anew in each scan, so shares compare better.
    for region, some in ({WHOLE: shares} if shares else amounts).items():
        found = dict(zip(names, some, strict=True))
        for name in largest:
            limit = f"; {limits[name]} could have gone unseen" if name in limits else ""
            lack = "" if name in found else f"No {name} was found{limit}. "
            rows.append(Row(scan, headline.grade, f"{lack}{note}".strip(), region, name, found.get(name)))
    return rows or [Row(scan, headline.grade, f"There is nothing to measure. {note}".strip())]
