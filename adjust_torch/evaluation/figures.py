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
from numpy.typing import NDArray

if TYPE_CHECKING:  # Gathering a sweep draws figures, and should not wait for torch.
    from torch import Tensor

    from adjust_torch.evaluation.misfit import Misfit
    from adjust_torch.geometry import Geometry
    from adjust_torch.physics import Dictionary
    from adjust_torch.solvers import Result

Image = NDArray[np.floating[Any]]

# A name such as "$x$" is text, not a formula.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_COLUMNS = 5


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
    figure = Figure((12, 4.2 + 2.5 * rows), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[4.2, 2.5 * rows]).ravel()
    left, right = top.subplots(1, 2, width_ratios=[1, 1.7])
    left.imshow(overlay(section.images, brightest), aspect=section.aspect)
    left.set_title(f"All maps, {section.name}" if section.name else "All maps")
    left.set_axis_off()
    _draw_spectra(right, result, tabulated)
    panels = bottom.subplots(rows, columns, squeeze=False).ravel()
    for panel in panels:
        panel.set_axis_off()
    for panel, name, image, peak in zip(panels, result.materials, section.images, brightest, strict=False):
        panel.imshow(image, cmap="gray", vmin=0, vmax=peak, aspect=section.aspect)
        panel.set_title(f"{_short(name)}: 0 to {peak:.5g}", fontsize=10, **_LITERAL)
    bottom.supxlabel(f"Unit of the maps: {unit}", fontsize=10, **_LITERAL)
    return figure


def spectra_figure(result: "Result", tabulated: "Dictionary") -> Figure:
    figure = Figure((9, 4), layout="constrained")
    _draw_spectra(figure.subplots(), result, tabulated)
    return figure


def misfit_figure(misfit: "Misfit", result: "Result") -> Figure:
    figure = Figure((9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    positions, label = _channel_axis(result.dictionary)
    left.plot(positions, misfit.by_channel.numpy(), ".-")
    left.set(xlabel=label, ylabel="relative residual", ylim=(0, None))
    by_ray = misfit.by_ray if misfit.by_ray.ndim == 2 else misfit.by_ray.square().mean(0).sqrt()
    shown = right.imshow(by_ray.numpy(), aspect="auto", cmap="magma", vmin=0)
    right.set(xlabel="detector", ylabel="view")
    figure.colorbar(shown, label="root mean square")
    return figure


def convergence_figure(histories: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """The residual of each labelled `Result.history`."""
    figure = Figure((9, 3.2 if len(histories) == 1 else 4.5), layout="constrained")
    axes = figure.subplots()
    for history, colour in zip(histories.values(), colours(len(histories)), strict=True):
        iterations = history.get("iteration", [])
        axes.plot(
            iterations, history.get("residual", []), ".-" if len(iterations) < 50 else "-", color=colour
        )
    axes.set(xlabel="iteration", ylabel="relative residual")
    _logarithmic_if_wide(axes)
    if len(histories) > 1:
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


def _draw_spectra(axes: Axes, result: "Result", tabulated: "Dictionary") -> None:
    positions, label = _channel_axis(tabulated)
    order, lines = np.argsort(positions), []
    fitted, table = result.spectra.numpy(force=True), tabulated.spectra.numpy(force=True)
    for name, spectrum, colour in zip(result.materials, fitted, colours(len(fitted)), strict=True):
        lines += axes.plot(positions[order], spectrum[order], color=colour)
        if name in tabulated.names:
            axes.plot(positions, table[tabulated.index(name)], ".", color=colour, markersize=4)
    axes.set(xlabel=label, ylabel=f"attenuation ({tabulated.unit})" if tabulated.unit else "attenuation")
    axes.set_title("Fitted (lines) and tabulated (dots) spectra")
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
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()


def _legend(axes: Axes, lines: Sequence[Any], labels: Sequence[str]) -> None:
    # The labels are set afterwards, because a legend may drop one that starts with an underscore.
    legend = axes.legend(lines, ["-"] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_short(label, 50), fontsize=9, **_LITERAL)


def _short(text: str, width: int = 22) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"
