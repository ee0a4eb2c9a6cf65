"""The measurements of a study, and their plot over the scans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from adjust_torch.evaluation.digits import raised
from adjust_torch.evaluation.fonts import lettering
from adjust_torch.evaluation.planes import colours
from adjust_torch.evaluation.statements import Amount

FAILED, WAITING = "failed", "waiting"
_VERDICT_COLOURS = {"amber": "#8a5a00", "red": "#c0392b", FAILED: "#c0392b", WAITING: "#78818e"}
_COLUMNS, _LEGEND_COLUMNS, _MOST_REGIONS = 2, 5, 20


@dataclass(frozen=True)
class Row:
    """`verdict` is a grade, `FAILED` or `WAITING`. Without an `amount`, the `note` says why."""

    scan: str
    verdict: str
    note: str
    region: str = ""
    material: str = ""
    amount: Amount | None = None


def study_figure(rows: Sequence[Row]) -> Figure:
    """A panel for each material, with a line for each region. There must be some amount."""
    verdicts, measured = {row.scan: row.verdict for row in rows}, [row for row in rows if row.amount]
    values = {(row.material, one.unit, row.region, row.scan): one for row in rows if (one := row.amount)}
    panels = list(dict.fromkeys(key[:2] for key in values))
    every = list(dict.fromkeys(row.region for row in measured))
    regions, columns = every[:_MOST_REGIONS], min(len(panels), _COLUMNS if len(verdicts) <= 16 else 1)
    lines = math.ceil(len(panels) / columns)
    width = max(8.0, columns * min(max(5.0, 0.25 * len(verdicts)), 40))
    figure = Figure((width, 1 + 3 * lines), layout="constrained")
    ticks = [scan + f" ({verdict})" * (verdict in _VERDICT_COLOURS) for scan, verdict in verdicts.items()]
    slant: dict[str, Any] = (
        {"rotation": 30, "ha": "right"} if max(map(len, ticks)) * len(ticks) > 10 * width / columns else {}
    )
    handles: list[Line2D] = []
    for place, (material, unit) in enumerate(panels):
        axes, handles = figure.add_subplot(lines, columns, place + 1), []
        for index, (region, colour) in enumerate(zip(regions, colours(len(regions)), strict=True)):
            amounts = [values.get((material, unit, region, scan)) for scan in verdicts]
            # Side by side, so that error bars do not hide each other.
            xs = [at + 0.25 * ((index + 0.5) / len(regions) - 0.5) for at in range(len(amounts))]
            means = [one.mean if one else math.nan for one in amounts]
            errors = [one.error if one and one.has_error else math.nan for one in amounts]
            handles.append(
                axes.errorbar(xs, means, errors, fmt="o-", color=colour, markersize=5, capsize=2)[0]
            )
            red = [
                (x, y) for x, y, verdict in zip(xs, means, verdicts.values(), strict=True) if verdict == "red"
            ]
            axes.plot(
                [x for x, _ in red], [y for _, y in red], "o", color=colour, markerfacecolor="white", zorder=3
            )
        title, font = lettering(material, 50)
        axes.set_title(title, **font)
        axes.set(ylabel=raised(unit), xlim=(-0.5, len(ticks) - 0.5))
        axes.grid(axis="y", color="#e6e9ee")
        axes.set_xticks(range(len(ticks)), [lettering(tick, 36)[0] for tick in ticks], **slant)
        for text, tick, verdict in zip(axes.get_xticklabels(), ticks, verdicts.values(), strict=True):
            text.set(color=_VERDICT_COLOURS.get(verdict, "black"), **lettering(tick, 36)[1])
    if "red" in verdicts.values():
        handles.append(Line2D([], [], color="black", marker="o", markerfacecolor="white", linestyle=""))
        regions = [*regions, "red verdict"]
    title = "Mean ± standard error" + f", in {_MOST_REGIONS} of {len(every)} regions" * (
        len(every) > _MOST_REGIONS
    )
    # The names are set afterwards, because a legend drops one that starts with an underscore.
    legend = figure.legend(
        handles,
        ["-"] * len(handles),
        loc="outside upper center",
        ncols=_LEGEND_COLUMNS,
        title=title,
        frameon=False,
    )
    for text, region in zip(legend.get_texts(), regions, strict=True):
        name, font = lettering(region, 18)
        text.set(text=name, **font)
    return figure
