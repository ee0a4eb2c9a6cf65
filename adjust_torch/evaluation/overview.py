"""The figures that travel without the report: the overlay alone, and the overview of a result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from torch import Tensor

from adjust_torch.derived.presentation import Presentation
from adjust_torch.evaluation import charts
from adjust_torch.evaluation.digits import three_digits
from adjust_torch.evaluation.figures import logarithmic_if_wide, named_legend
from adjust_torch.evaluation.fonts import lettering
from adjust_torch.evaluation.layers import BULK_GREY, Layer, layers_of, overlay
from adjust_torch.evaluation.planes import Image, Section, label_places, middle_labels, outlines, sections
from adjust_torch.evaluation.region_spectra import RegionSpectrum
from adjust_torch.evaluation.statements import headline
from adjust_torch.geometry import Geometry
from adjust_torch.physics import Dictionary
from adjust_torch.solvers import Result

# In inches: the side of a large picture, the gap between two, and the height of a colour bar with its labels.
_LARGE, _GAP, _BAR = 5.12, 0.15, 0.42
_WIDTH, _MOST_COLUMNS = 15.6, 8
_LEVELS = {"good": "#1e6b41", "caution": "#8a5a00", "bad": "#c0392b"}
_HEADLINE_WIDTH = 130
_OUTLINED = [withStroke(linewidth=2, foreground="black")]


def overlay_figure(result: Result, geometry: Geometry, shown: Presentation) -> Figure:
    """The agents in colour over the grey image, with their colour bars and nothing else."""
    layers, section = layers_of(result, shown), sections(result.maps, geometry, result.tissue)[0]
    sheet = _Sheet(_LARGE + 2 * _GAP, _overlay_height(layers, section) + _GAP, section)
    sheet.overlay(layers, _GAP, _GAP)
    return sheet.figure


def overview_figure(
    result: Result,
    geometry: Geometry,
    maps: Tensor,
    unit: str | Presentation,
    tabulated: Dictionary,
    measured: Sequence[RegionSpectrum] = (),
    scan: str = "",
) -> Figure:
    """The verdict; the overlay, the grey image with the regions, and the spectra; and each map.

    Args:
        maps, unit: the maps of `result` in a unit and its name, or as they are stored and their presentation.
        measured: the regions' spectra. Without them, the fitted spectra are drawn against `tabulated`.
        scan: its name.
    """
    shown = Presentation.of_converted(result, maps, unit) if isinstance(unit, str) else unit
    layers, section = layers_of(result, shown), sections(result.maps, geometry, result.tissue)[0]
    rows = math.ceil(len(maps) / _MOST_COLUMNS)
    columns, top = math.ceil(len(maps) / rows), 1.15
    side = min(3.84, (_WIDTH - _GAP) / columns - _GAP)
    below, pitch = (
        top + max(_overlay_height(layers, section), 3.6) + 0.45,
        _size(section, side)[1] + _BAR + 0.4,
    )
    sheet = _Sheet(_WIDTH, below + rows * pitch - 0.3, section)

    verdict = headline(result)
    sheet.text(_GAP, 0.33, _shortened(scan, 100), 100, fontsize=13)
    sheet.text(
        _GAP,
        0.65,
        _shortened(verdict.sentence, _HEADLINE_WIDTH),
        _HEADLINE_WIDTH,
        fontsize=12,
        color=_LEVELS[verdict.level],
    )
    sheet.text(_GAP, top - 0.08, ", ".join(filter(None, ["Overlay", section.name])), fontsize=11)
    sheet.overlay(layers, _GAP, top)
    sheet.panel(layers[0], _LARGE + 2 * _GAP, top, _LARGE)
    sheet.regions(result, _LARGE + 2 * _GAP, top)
    chart = (
        charts.measured_spectra(result, layers, measured)
        if measured
        else charts.fitted_spectra(result, layers, tabulated)
    )
    left = 2 * (_LARGE + _GAP) + 0.95
    sheet.text(left, top - 0.08, chart.title, fontsize=11)
    _draw_chart(sheet.axes_at(left, top, _WIDTH - _GAP - left, max(_size(section, _LARGE)[1], 3.1)), chart)
    for index, layer in enumerate(layers[1 : len(maps) + 1]):
        row, column = divmod(index, columns)
        sheet.panel(layer, _GAP + column * (side + _GAP), below + row * pitch, side)
    return sheet.figure


class _Sheet:
    """A figure with places in inches from its top left. Its pictures share one Axes, which saves time."""

    def __init__(self, width: float, height: float, section: Section) -> None:
        self.figure, self.section = Figure((width, height)), section
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        self.axes.set_axis_off()

    def axes_at(self, left: float, top: float, width: float, height: float) -> Axes:
        across, up = self.figure.get_size_inches()
        return self.figure.add_axes((left / across, 1 - (top + height) / up, width / across, height / up))

    def text(self, x: float, y: float, text: str, width: int = 60, **style: Any) -> None:
        text, font = lettering(text, width)
        self.axes.text(x, y, text, **style, **font)

    def overlay(self, layers: Sequence[Layer], left: float, top: float) -> None:
        top += self._picture(overlay(layers, self.section.images), left, top, _LARGE)[1]
        painted, columns = _bars(layers)
        for index, layer in enumerate(painted):
            (row, column), pitch = divmod(index, columns), (_LARGE + _GAP) / columns
            self._bar(layer, left + column * pitch, top + row * _BAR, pitch - _GAP, layer.name, layer.colour)

    def panel(self, layer: Layer, left: float, top: float, side: float) -> None:
        self.text(left, top - 0.08, layer.name, round(9 * side), fontsize=11)
        grey = layer.shares(layer.values(self.section.images))[..., None].repeat(3, -1)
        width, height = self._picture(grey, left, top, side)
        self._bar(layer, left, top + height, max(width, min(side, 2.0)))

    def regions(self, result: Result, left: float, top: float) -> None:
        if (labels := middle_labels(result.region_labels)) is None:
            return
        size, names = np.array(_size(self.section, _LARGE)), list(result.regions)
        edges = outlines(labels) / labels.shape[::-1] * size + (left, top)
        gaps = np.full((len(edges), 1, 2), np.nan)
        self.axes.plot(*np.hstack([edges, gaps]).reshape(-1, 2).T, color="#4dd2ff", linewidth=0.8)
        style = {"ha": "center", "va": "center", "color": "white", "path_effects": _OUTLINED}
        for label, place in label_places(labels).items():
            x, y = place * size + (left, top)
            self.text(x, y, names[label - 1], 14, **style)

    def _picture(self, rgb: Image, left: float, top: float, side: float) -> tuple[float, float]:
        """With a scale bar, in a square of this side. Returns its width and height."""
        (width, height), (length, share) = _size(self.section, side), self.section.scale_bar()
        self._image(rgb, left, top, width, height)
        x, y = left + 0.04 * width, top + height - 0.1
        self.axes.plot([x, x + share * width], [y, y], "w", linewidth=2, solid_capstyle="butt")
        self.text(x, y - 0.06, length, color="white", fontsize=9, path_effects=_OUTLINED)
        return width, height

    def _bar(
        self, layer: Layer, left: float, top: float, width: float, name: str = "", colour: str | None = None
    ) -> None:
        start, end = np.full(3, BULK_GREY if colour else 0.0), np.array(to_rgb(colour or "white"))
        self._image(np.linspace(start, end, 64)[None], left, top + 0.06, width, 0.12)
        x, y = left + width * np.array([0, 1, 1, 0, 0]), top + np.array([0.06, 0.06, 0.18, 0.18, 0.06])
        self.axes.plot(x, y, color="#566070", linewidth=0.6)
        low, high = three_digits(layer.black), three_digits(layer.white)
        room = round(12.5 * width) - 2 * max(len(low), len(high)) - 1
        unit = layer.unit.replace("volume ", "") if name or len(layer.unit) > room else layer.unit
        label = (
            f"{lettering(name, max(room - len(unit) - 3, 3))[0]} ({unit})" if name and unit else name or unit
        )
        for share, side, text in ((0, "left", low), (0.5, "center", label), (1, "right", high)):
            self.text(left + share * width, top + 0.33, text, max(room, 8), ha=side, fontsize=9)

    def _image(self, rgb: Image, left: float, top: float, width: float, height: float) -> None:
        extent, pixels = (left, left + width, top + height, top), (255 * rgb).round().astype(np.uint8)
        smoothing = "nearest" if pixels.shape[1] <= 100 * width else "hanning"
        self.axes.imshow(pixels, extent=extent, aspect="auto", interpolation=smoothing)


def _size(section: Section, side: float) -> tuple[float, float]:
    """The width and height of a picture that fills a square as far as it can."""
    ratio = section.images.shape[-2] * section.aspect / section.images.shape[-1]
    return (side, side * ratio) if ratio < 1 else (side / ratio, side)


def _bars(layers: Sequence[Layer]) -> tuple[list[Layer], int]:
    """Those that the overlay has a colour bar for, and how many of them make a row."""
    painted = [layer for layer in layers if layer.colour] or [layers[0]]
    return painted, min(len(painted), 2 if len(painted) <= 8 else 3)


def _overlay_height(layers: Sequence[Layer], section: Section) -> float:
    painted, columns = _bars(layers)
    return _size(section, _LARGE)[1] + _BAR * math.ceil(len(painted) / columns)


def _draw_chart(axes: Axes, chart: charts.Chart) -> None:
    order = np.argsort(chart.positions)
    for curve in chart.curves:
        marks, size = "." if curve.style == "dots" else "-", 4 if len(order) > 30 else 8
        axes.plot(chart.positions[order], curve.values[order], marks, color=curve.colour, markersize=size)
    lines = [line for line, curve in zip(axes.lines, chart.curves, strict=True) if curve.name]
    names = [curve.name for curve in chart.curves if curve.name]
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.locator_params(nbins=5)
    logarithmic_if_wide(axes)
    if lines:
        # Attenuation falls with energy, which leaves that corner free.
        named_legend(axes, lines, names, 28 if len(lines) <= 15 else 16, loc="upper right")


def _shortened(text: str, width: int) -> str:
    """Cut near its start, because a verdict and the name of a file come last."""
    return text if len(text) <= width else f"{text[: width // 3]}…{text[width // 3 + 1 - width :]}"
