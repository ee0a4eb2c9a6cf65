"""Figures of a sweep. They are drawn without pyplot, so no window opens and no global state changes."""

import io
import math
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from adjust_torch.evaluation.fonts import lettering
from adjust_torch.evaluation.planes import colours

_LEGEND_ROWS = 15


def __getattr__(name: str) -> Any:
    """`overview_figure` was released here. It loads torch, for which gathering a sweep should not wait."""
    if name != "overview_figure":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("adjust_torch.evaluation.overview").overview_figure


def convergence_figure(histories: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """The residual of each labelled `Result.history`."""
    figure = Figure((9, 4.5), layout="constrained")
    axes = figure.subplots()
    for history, colour in zip(histories.values(), colours(len(histories)), strict=True):
        iterations = history.get("iteration", [])
        axes.plot(
            iterations, history.get("residual", []), ".-" if len(iterations) < 50 else "-", color=colour
        )
    axes.set(xlabel="iteration", ylabel="relative residual")
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    logarithmic_if_wide(axes)
    if len(histories) > 1:
        named_legend(axes, list(axes.lines), list(histories), 50, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def bars_figure(labels: Sequence[str], measures: Mapping[str, Sequence[Sequence[float]]]) -> Figure:
    """A panel per measure. Each label has a bar for the mean of its values, and a dot for each of them."""
    figure = Figure((4 + 2.6 * len(measures), 1.2 + 0.35 * len(labels)), layout="constrained")
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for panel, (measure, groups) in zip(panels, measures.items(), strict=True):
        for position, values in enumerate(groups):
            if values:
                panel.barh(position, np.mean(values), color="#9ecae1")
                panel.plot(values, [position] * len(values), "k.")
        panel.set_xlabel(measure)
    panels[0].set_yticks(range(len(labels)), [lettering(label, 70)[0] for label in labels])
    for text, label in zip(panels[0].get_yticklabels(), labels, strict=True):
        text.set(**lettering(label, 70)[1])
    panels[0].invert_yaxis()
    return figure


def png(figure: Figure, dpi: int = 100) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def logarithmic_if_wide(axes: Axes) -> None:
    """Logarithmic ticks are slow to draw and hard to read within one decade."""
    lowest, highest = axes.dataLim.minposy, axes.dataLim.ymax
    if 10 * lowest < highest:
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(lowest, 1e-6 * highest) / 1.3)
        if highest < 300 * lowest:  # Whole decades alone could leave a single label.
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()


def named_legend(axes: Axes, lines: Sequence[Any], labels: Sequence[str], width: int, **place: Any) -> None:
    # The labels are set afterwards, because a legend may drop one that starts with an underscore.
    columns = math.ceil(len(lines) / _LEGEND_ROWS)
    legend = axes.legend(lines, ["-"] * len(lines), ncols=columns, edgecolor="none", columnspacing=1, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        name, font = lettering(label, width)
        text.set(text=name, fontsize=9, **font)
