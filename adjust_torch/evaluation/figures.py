"""Figures of a result. They are drawn without pyplot, so no window opens and no global state changes."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray

from adjust_torch.evaluation.digits import three_digits

if TYPE_CHECKING:  # Gathering a sweep draws figures, and should not wait for torch.
    from torch import Tensor

    from adjust_torch.evaluation.misfit import Misfit
    from adjust_torch.geometry import Geometry
    from adjust_torch.physics import Dictionary
    from adjust_torch.solvers import Result

Image = NDArray[np.floating[Any]]

# A name such as "$x$" is text, not a formula.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_COLUMNS = 8
# Inches for a legend of shortened names.
_LEGEND_WIDTH = 2.0
_LEGEND_ROWS = 15


@dataclass(frozen=True)
class Section:
    """A plane through all maps.

    Attributes:
        images: (M, height, width), the top row first.
        aspect: height of a pixel over its width.
    """

    name: str
    images: Image
    aspect: float


def sections(maps: "Tensor", geometry: "Geometry") -> list[Section]:
    """The maps themselves in 2D; in 3D the three middle planes, with z upwards."""
    values, sizes = maps.numpy(force=True), geometry.pixel_sizes
    if geometry.ndim == 2:
        return [Section("", values, sizes[0] / sizes[1])]
    slice_, row, column = (side // 2 for side in geometry.shape)
    return [
        Section(f"slice {slice_}", values[:, slice_], sizes[1] / sizes[2]),
        Section(f"row {row}", values[:, ::-1, row], sizes[0] / sizes[2]),
        Section(f"column {column}", values[:, ::-1, :, column], sizes[0] / sizes[1]),
    ]


def peaks(maps: "Tensor") -> Image:
    """(M,) the value that is drawn brightest in each map: its largest, or 1 if it is empty."""
    largest = maps.flatten(1).amax(1).numpy(force=True)
    return np.where(largest > 0, largest, 1.0)


def colours(count: int) -> Image:
    """(count, 3) RGB in [0, 1] that can be told apart on black and on white."""
    if count <= 10:
        return colormaps["tab10"](np.arange(count))[:, :3]
    return colormaps["turbo"](np.linspace(0.1, 0.95, count))[:, :3]


def overlay(images: Image, brightest: Image) -> Image:
    """(height, width, 3) RGB: each of the (M, height, width) images in its colour."""
    shares = (images / brightest[:, None, None]).clip(0, 1)
    return np.tensordot(shares / np.maximum(shares.sum(0), 1), colours(len(images)), (0, 0)).clip(0, 1)


def overview_figure(
    result: "Result", geometry: "Geometry", maps: "Tensor", unit: str, tabulated: "Dictionary"
) -> Figure:
    """The overlay, the spectra and each map. `maps` are those of `result`, in `unit`."""
    section, brightest = sections(maps, geometry)[0], peaks(maps)
    rows = math.ceil(len(maps) / _MOST_COLUMNS)
    columns = math.ceil(len(maps) / rows)
    width, gap, caption, large = 13.0, 0.1, 0.5, 4.0
    side = min(large, (width - gap) / columns - gap)
    top = 0.4 + rows * (side + caption) + 0.55
    figure = Figure((width, top + large + 0.4))
    whole = _placed(figure, gap, top, large, large)
    _draw_image(whole, overlay(section.images, brightest), section)
    whole.set_title(f"All maps, {section.name}" if section.name else "All maps", y=1)
    _draw_spectra(
        _placed(figure, large + 1.1, top, width - large - 1.1 - _LEGEND_WIDTH, large), result, tabulated
    )
    left = (width - columns * (side + gap) + gap) / 2
    for index, (name, image, peak) in enumerate(
        zip(result.materials, section.images, brightest, strict=True)
    ):
        row, column = divmod(index, columns)
        panel = _placed(
            figure, left + column * (side + gap), 0.4 + (rows - 1 - row) * (side + caption), side, side
        )
        _draw_image(panel, image / peak, section)
        title = f"{_short(name, round(12 * side))}\n0 to {three_digits(peak)}"
        panel.set_title(title, fontsize=10, y=1, **_LITERAL)
    figure.text(
        0.5, 0.13 / figure.get_figheight(), _raised(f"Unit of the maps: {unit}"), ha="center", **_LITERAL
    )
    return figure


def spectra_figure(result: "Result", tabulated: "Dictionary") -> Figure:
    figure = Figure((9, 4))
    _draw_spectra(_placed(figure, 0.95, 0.55, 8.05 - _LEGEND_WIDTH, 3.1), result, tabulated)
    return figure


def misfit_figure(misfit: "Misfit", result: "Result") -> Figure:
    figure = Figure((9, 3.2))
    left, right = (_placed(figure, start, 0.55, width, 2.4) for start, width in ((0.95, 3.3), (5.0, 2.8)))
    positions, label = _channel_axis(result.dictionary)
    left.plot(positions, misfit.by_channel.numpy(), ".-")
    left.set(xlabel=label, ylabel="relative residual", ylim=(0, None))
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
    panels[0].set_yticks(range(len(labels)), [_short(label, 70) for label in labels], **_LITERAL)
    panels[0].invert_yaxis()
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _placed(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place given in inches. An automatic layout would draw the figure twice."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def _draw_image(axes: Axes, values: Image, section: Section) -> None:
    """Grey or RGB values in [0, 1]."""
    axes.imshow(values, cmap="gray", vmin=0, vmax=1, aspect=section.aspect, interpolation_stage="data")
    axes.set_axis_off()


def _draw_spectra(axes: Axes, result: "Result", tabulated: "Dictionary") -> None:
    positions, label = _channel_axis(tabulated)
    order, lines = np.argsort(positions), []
    fitted, table = result.spectra.numpy(force=True), tabulated.spectra.numpy(force=True)
    for name, spectrum, colour in zip(result.materials, fitted, colours(len(fitted)), strict=True):
        lines += axes.plot(positions[order], spectrum[order], color=colour)
        if name in tabulated.names:
            axes.plot(positions, table[tabulated.index(name)], ".", color=colour, markersize=4)
    axes.set(
        xlabel=label, ylabel=_raised(f"attenuation ({tabulated.unit})") if tabulated.unit else "attenuation"
    )
    axes.set_title("Fitted (lines) and tabulated (dots) spectra", y=1)
    _logarithmic_if_wide(axes)
    _legend(axes, lines, [_short(name) for name in result.materials])


def _channel_axis(dictionary: "Dictionary") -> tuple[NDArray[Any], str]:
    if dictionary.energies is None:
        return np.arange(dictionary.channels), "channel"
    return dictionary.energies.numpy(), "energy (keV)"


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


def _legend(axes: Axes, lines: Sequence[Any], labels: Sequence[str]) -> None:
    # The labels are set afterwards, because a legend may drop one that starts with an underscore.
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (1, 1),
        "ncols": math.ceil(len(lines) / _LEGEND_ROWS),
    }
    legend = axes.legend(lines, ["-"] * len(lines), frameon=False, columnspacing=1, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_short(label, 50), fontsize=9, **_LITERAL)


def _raised(text: str) -> str:
    return text.replace("^2", "²").replace("^3", "³")


def _short(text: str, width: int = 22) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"
