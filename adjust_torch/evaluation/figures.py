"""Figures of a result. They are drawn without pyplot, so no window opens and no global state changes."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray

from adjust_torch.evaluation.digits import raised, three_digits
from adjust_torch.evaluation.fonts import lettering
from adjust_torch.evaluation.planes import Image, Section, colours, label_places, overlay, sections
from adjust_torch.evaluation.planes import peaks as peaks

if TYPE_CHECKING:  # Gathering a sweep draws figures, and should not wait for torch.
    from torch import Tensor

    from adjust_torch.derived.presentation import Presentation
    from adjust_torch.evaluation.misfit import Misfit
    from adjust_torch.evaluation.region_spectra import RegionSpectrum
    from adjust_torch.geometry import Geometry
    from adjust_torch.physics import Dictionary
    from adjust_torch.solvers import Result

_MOST_COLUMNS = 8
# Inches for a legend of shortened names.
_LEGEND_WIDTH = 2.0
_LEGEND_ROWS = 15
_NAMED, _RIVAL = "#1f6fb2", "#d9661f"
_LEVELS = {"good": "#1e6b41", "caution": "#8a5a00", "bad": "#c0392b"}
_HEADLINE_WIDTH = 140


def overview_figure(
    result: "Result",
    geometry: "Geometry",
    maps: "Tensor",
    unit: "str | Presentation",
    tabulated: "Dictionary",
    measured: "Sequence[RegionSpectrum]" = (),
) -> Figure:
    """The verdict, the overlay with its regions, the spectra, and each map with scale and colour bars.

    Args:
        maps, unit: the maps of `result` in a unit and its name, or as they are stored and their presentation.
        measured: the regions' spectra. Without them, the fitted spectra are drawn against `tabulated`.
    """
    from adjust_torch.derived.presentation import Presentation
    from adjust_torch.evaluation.statements import headline

    shown = Presentation.of_converted(result, maps, unit) if isinstance(unit, str) else unit
    section, brightest = sections(result.maps, geometry)[0], np.array(shown.brightest)
    rows = math.ceil(len(maps) / _MOST_COLUMNS)
    columns = math.ceil(len(maps) / rows)
    width, gap, captions, large = 13.0, 0.1, 0.8, 4.0
    side = min(large, (width - gap) / columns - gap)
    top = rows * (side + captions) + 0.6
    figure = Figure((width, top + large + 0.85))
    # The figure travels without the report, so it carries the verdict itself.
    verdict = headline(result)
    sentence, font = lettering(_shortened(verdict.sentence), _HEADLINE_WIDTH)
    figure.text(
        0.5,
        1 - 0.15 / figure.get_figheight(),
        sentence,
        ha="center",
        va="top",
        color=_LEVELS[verdict.level],
        fontsize=12,
        **font,
    )
    whole = _placed(figure, gap, top, large, large)
    _draw_image(whole, overlay(section.images, brightest), section)
    _draw_region_names(whole, result)
    whole.set_title(f"All maps, {section.name}" if section.name else "All maps", y=1)
    plot = _placed(figure, large + 1.1, top, width - large - 1.1 - _LEGEND_WIDTH, large)
    if measured:
        _draw_measured(plot, result, measured)
    else:
        _draw_spectra(plot, result, tabulated)
    left = (width - columns * (side + gap) + gap) / 2
    for index, (name, image) in enumerate(zip(result.materials, section.images, strict=True)):
        row, column = divmod(index, columns)
        place = (left + column * (side + gap), 0.45 + (rows - 1 - row) * (side + captions))
        panel, own = _placed(figure, *place, side, side), shown.shown[index]
        _draw_image(panel, image / brightest[index], section)
        title, font = lettering(name, round(12 * side))
        panel.set_title(title, fontsize=11, y=1, **font)
        _draw_colour_bar(panel, brightest[index] * own.factor, own.name, side)
    return figure


def region_figure(spectrum: "RegionSpectrum", dictionary: "Dictionary") -> Figure:
    """A region's measured spectrum and its two fits; below, their distance from the named materials."""
    figure = Figure((4.7, 3.5))
    upper, lower = _placed(figure, 0.85, 1.45, 3.75, 1.95), _placed(figure, 0.85, 0.5, 3.75, 0.85)
    positions, label = _channel_axis(dictionary)
    order = np.argsort(positions)
    percent = 100 / np.maximum(spectrum.named, 1e-3 * np.abs(spectrum.named).max() + 1e-30)
    for axes, base, scale in ((upper, 0, 1), (lower, spectrum.named, percent)):
        for fit, colour, dashes in ((spectrum.named, _NAMED, "-"), (spectrum.rival, _RIVAL, "--")):
            if fit is not None:
                axes.plot(positions[order], ((fit - base) * scale)[order], dashes, color=colour)
        axes.plot(positions, (spectrum.measured - base) * scale, "k.", markersize=3 if len(order) > 30 else 7)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    middle, reach = (spectrum.measured - spectrum.named) * percent, spectrum.error * percent
    lower.vlines(positions, middle - reach, middle + reach, "k", linewidth=0.8)
    upper.set(xticks=[], xlim=lower.get_xlim(), ylabel=_attenuation_label(dictionary))
    lower.set(xlabel=label, ylabel="off by (%)")
    _logarithmic_if_wide(upper)
    return figure


def spectra_figure(result: "Result", tabulated: "Dictionary") -> Figure:
    """The fitted spectra against the table. They differ after a calibration, or if a map is a blend."""
    figure = Figure((9, 4))
    _draw_spectra(_placed(figure, 0.95, 0.55, 8.05 - _LEGEND_WIDTH, 3.1), result, tabulated)
    return figure


def misfit_figure(misfit: "Misfit", result: "Result") -> Figure:
    figure = Figure((9, 3.2))
    left, right = (_placed(figure, start, 0.55, width, 2.4) for start, width in ((0.95, 3.3), (5.0, 2.8)))
    positions, label = _channel_axis(result.dictionary)
    left.plot(positions, misfit.by_channel.numpy(), ".-")
    left.set(xlabel=label, ylabel="relative residual")
    left.update_datalim([(positions[0], 0)])  # So that the margin above is a share of the whole axis.
    left.autoscale_view()
    left.set_ylim(bottom=0)
    by_ray = misfit.by_ray if misfit.by_ray.ndim == 2 else misfit.by_ray.square().mean(0).sqrt()
    shown = right.imshow(by_ray.numpy(), aspect="auto", cmap="magma", vmin=0)
    right.set(xlabel="detector", ylabel="view")
    figure.colorbar(shown, _placed(figure, 7.9, 0.55, 0.12, 2.4), label="root mean square")
    return figure


def convergence_figure(histories: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """The residual of each labelled `Result.history`."""
    has_legend = len(histories) > 1
    figure = Figure((9, 4.5), layout="constrained") if has_legend else Figure((9, 3.2))
    axes = figure.subplots() if has_legend else _placed(figure, 0.95, 0.55, 7.9, 2.4)
    for history, colour in zip(histories.values(), colours(len(histories)), strict=True):
        iterations = history.get("iteration", [])
        axes.plot(
            iterations, history.get("residual", []), ".-" if len(iterations) < 50 else "-", color=colour
        )
    axes.set(xlabel="iteration", ylabel="relative residual")
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    _logarithmic_if_wide(axes)
    if has_legend:
        _legend(axes, list(axes.lines), list(histories))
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


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _placed(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place given in inches. An automatic layout would draw the figure twice."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def _draw_image(axes: Axes, values: Image, section: Section) -> None:
    """Grey or RGB values in [0, 1], with a scale bar."""
    axes.imshow(values, cmap="gray", vmin=0, vmax=1, aspect=section.aspect, interpolation_stage="data")
    axes.set_axis_off()
    length, share = section.scale_bar()
    within: dict[str, Any] = {"transform": axes.transAxes, "color": "white"}
    axes.plot([0.04, 0.04 + share], [0.04, 0.04], linewidth=2, solid_capstyle="butt", **within)
    axes.text(0.04, 0.06, length, fontsize=8, **within)


def _shortened(sentence: str) -> str:
    """Cut in its list of names, because the verdict comes last."""
    half = _HEADLINE_WIDTH // 2 - 1
    return (
        sentence if len(sentence) <= _HEADLINE_WIDTH else f"{sentence[: half - 20]}…{sentence[-half - 20 :]}"
    )


def _draw_region_names(axes: Axes, result: "Result") -> None:
    if (labels := result.region_labels) is None:
        return
    plane, names = labels if labels.ndim == 2 else labels[len(labels) // 2], list(result.regions)
    style: dict[str, Any] = {"ha": "center", "va": "center", "color": "white", "transform": axes.transAxes}
    for label, (x, y) in label_places(plane.numpy(force=True)).items():
        name, font = lettering(names[label - 1], 12)
        axes.text(x, 1 - y, name, path_effects=[withStroke(linewidth=2, foreground="black")], **style, **font)


def _draw_colour_bar(panel: Axes, white: float, unit: str, inches: float) -> None:
    """Below a map. Its ends are labelled by hand, because ticks take most of the time to draw."""
    bar = panel.inset_axes((0, -0.14 / inches, 1, 0.09 / inches))
    bar.imshow(np.linspace(0, 1, 64)[None], cmap="gray", aspect="auto")
    bar.set(xticks=[], yticks=[])
    unit, font = lettering(raised(unit), round(13 * inches))
    below: dict[str, Any] = {"transform": bar.transAxes, "va": "top", "fontsize": 8}
    bar.text(0, -0.5, "0", **below)
    bar.text(1, -0.5, f"{three_digits(white)} {unit}", ha="right", **below, **font)


def _draw_measured(axes: Axes, result: "Result", measured: "Sequence[RegionSpectrum]") -> None:
    """For each map, the region in which it is the subject and that is measured best."""
    positions, label = _channel_axis(result.dictionary)
    order, palette = np.argsort(positions), colours(len(result.materials))
    by_precision = sorted(measured, key=lambda one: one.named.sum() / (one.error.sum() + 1e-30))
    chosen = {one.subject: one for one in by_precision if one.subject is not None}
    lines, names = [], []
    for subject, one in sorted(chosen.items()):
        lines += axes.plot(positions[order], one.named[order], color=palette[subject])
        axes.plot(
            positions, one.measured, ".", color=palette[subject], markersize=4 if len(order) > 30 else 8
        )
        name = result.materials[subject]
        names.append(f"Region {one.region[:8]}: {name}" if one.region in result.regions else name)
    axes.set(xlabel=label, ylabel=_attenuation_label(result.dictionary))
    axes.set_title("Measured in a region (dots), and the named materials (lines)", y=1)
    _logarithmic_if_wide(axes)
    if lines:
        _legend(axes, lines, names, 24)


def _attenuation_label(dictionary: "Dictionary") -> str:
    return "attenuation (1/mm)" if dictionary.unit else "attenuation"


def _draw_spectra(axes: Axes, result: "Result", tabulated: "Dictionary") -> None:
    positions, label = _channel_axis(tabulated)
    order, lines = np.argsort(positions), []
    fitted, table = result.spectra.numpy(force=True), tabulated.spectra.numpy(force=True)
    for name, spectrum, colour in zip(result.materials, fitted, colours(len(fitted)), strict=True):
        lines += axes.plot(positions[order], spectrum[order], color=colour)
        if name in tabulated.names:
            axes.plot(positions, table[tabulated.index(name)], ".", color=colour, markersize=4)
    axes.set(
        xlabel=label, ylabel=raised(f"attenuation ({tabulated.unit})") if tabulated.unit else "attenuation"
    )
    axes.set_title("Fitted (lines) and tabulated (dots) spectra", y=1)
    _logarithmic_if_wide(axes)
    _legend(axes, lines, result.materials, 22)


def _channel_axis(dictionary: "Dictionary") -> tuple[NDArray[Any], str]:
    # With charge sharing, the mean energies of the lowest bins can be alike or out of order.
    if dictionary.scanner is not None and (edges := dictionary.scanner.design.thresholds) is not None:
        return ((edges[1:] + edges[:-1]) / 2)[
            dictionary.scanner.design.kept
        ].numpy(), "middle of the bin (keV)"
    if dictionary.energies is None:
        return np.arange(dictionary.channels), "channel"
    return dictionary.energies.numpy(), "energy (keV)" if dictionary.response is None else "mean energy (keV)"


def _logarithmic_if_wide(axes: Axes) -> None:
    """Logarithmic ticks are slow to draw and hard to read within one decade."""
    lowest, highest = axes.dataLim.minposy, axes.dataLim.ymax
    if 10 * lowest < highest:
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(lowest, 1e-6 * highest) / 1.3)
        if highest < 300 * lowest:  # Whole decades alone could leave a single label.
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()


def _legend(axes: Axes, lines: Sequence[Any], labels: Sequence[str], width: int = 50) -> None:
    # The labels are set afterwards, because a legend may drop one that starts with an underscore.
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (1, 1),
        "ncols": math.ceil(len(lines) / _LEGEND_ROWS),
    }
    legend = axes.legend(lines, ["-"] * len(lines), frameon=False, columnspacing=1, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        name, font = lettering(label, width)
        text.set(text=name, fontsize=9, **font)
