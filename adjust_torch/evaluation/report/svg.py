"""Charts as SVG. A report has up to thirty, and matplotlib would take seconds over them."""

import base64
from dataclasses import dataclass
from html import escape
from typing import Any, Self

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from adjust_torch.evaluation.charts import Chart

# Pixels for the labels to the left of the frame and below it, and for the other margins.
_LEFT, _BELOW, _MARGIN = 66, 40, 8


@dataclass(frozen=True)
class _Axis:
    """Takes values from `low` to `high`, or their logarithms, to the pixels from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float
    is_logarithmic: bool

    @classmethod
    def around(cls, values: NDArray[Any], start: float, end: float, may_be_logarithmic: bool = False) -> Self:
        values = values[np.isfinite(values)].astype(float)
        positive = values[values > 1e-6 * values.max(initial=0)]
        if is_logarithmic := bool(
            may_be_logarithmic and positive.size and positive.max() > 10 * positive.min()
        ):
            values = np.log10(positive)
        low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
        margin = 0.05 * max(high - low, 1e-3 * abs(high)) or 1.0
        return cls(low - margin, high + margin, start, end, is_logarithmic)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        values = np.log10(np.maximum(values, 10**self.low)) if self.is_logarithmic else values
        return self.start + (values - self.low) / (self.high - self.low) * (self.end - self.start)

    def ticks(self, spacing: int, are_whole: bool = False) -> list[tuple[float, float]]:
        """Round values about `spacing` pixels apart, each with its pixel."""
        if self.is_logarithmic:
            steps = [1, 2, 5] if self.high - self.low < 2.5 else [1]
            values = np.outer(10 ** np.arange(np.floor(self.low), self.high), steps).ravel()
            values = values[(np.log10(values) >= self.low) & (np.log10(values) <= self.high)]
        else:
            count = max(int(abs(self.end - self.start) / spacing), 3)
            locator = MaxNLocator(count, steps=[1, 2, 5, 10], integer=are_whole)
            values = np.array(locator.tick_values(self.low, self.high)) + 0.0
            values = values[(values >= self.low) & (values <= self.high)]
        return list(zip(values, self(values), strict=True))


def chart_address(chart: Chart, width: int, height: int) -> str:
    """For an `img`. Its legend and title are left to the page, which can wrap them."""
    order, bottom = np.argsort(chart.positions), height - (_BELOW if chart.x_label else _MARGIN)
    reached = [
        one.values + side * (0 if one.errors is None else one.errors)
        for one in chart.curves
        for side in (-1, 1)
    ]
    across = _Axis.around(chart.positions, _LEFT, width - _MARGIN)
    up = _Axis.around(np.ravel(reached), bottom, _MARGIN, chart.may_be_logarithmic)
    marks = []
    for curve in chart.curves:
        kept = order[np.isfinite(curve.values[order])]
        x, values = across(chart.positions[kept]), curve.values[kept]
        points = [f"{at:.1f} {y:.1f}" for at, y in zip(x, up(values), strict=True)]
        if curve.errors is not None:
            ends = zip(x, up(values - curve.errors[kept]), up(values + curve.errors[kept]), strict=True)
            marks.append(
                _path("".join("M{:.1f} {:.1f}V{:.1f}".format(*one) for one in ends), curve.colour, 1)
            )
        if curve.style == "dots":
            marks.append(_path("".join(f"M{one}h0" for one in points), curve.colour, 3 if len(x) > 30 else 6))
        elif points:
            dashes = ' stroke-dasharray="6 5"' * (curve.style == "dashes")
            marks.append(_path("M" + "L".join(points), curve.colour, 1.8, dashes))
    return _framed("".join(marks), across, up, chart.x_label, chart.y_label, width, height)


def image_address(
    picture: str, shape: tuple[int, ...], labels: tuple[str, str], width: int, height: int
) -> str:
    """The picture at an address, between axes that count the columns and the rows of its `shape`."""
    across = _Axis(-0.5, shape[1] - 0.5, _LEFT, width - _MARGIN, False)
    down = _Axis(-0.5, shape[0] - 0.5, _MARGIN, height - _BELOW, False)
    box = f'x="{_LEFT}" y="{_MARGIN}" width="{across.end - _LEFT}" height="{down.end - _MARGIN}"'
    image = f'<image {box} preserveAspectRatio="none" image-rendering="pixelated" href="{picture}"/>'
    return _framed(image, across, down, *labels, width, height)


def _framed(marks: str, across: _Axis, up: _Axis, x_label: str, y_label: str, width: int, height: int) -> str:
    top, bottom = sorted((up.start, up.end))
    lines, texts = [f"M{across.start} {top}H{across.end}V{bottom}H{across.start}z"], []
    for value, y in up.ticks(40, are_whole=up.start < up.end):
        lines.append(f"M{across.start} {y:.1f}h-4")
        texts.append(f'<text x="{across.start - 7}" y="{y + 4:.1f}" text-anchor="end">{value:g}</text>')
    for value, x in across.ticks(60, are_whole=True) if x_label else []:
        lines.append(f"M{x:.1f} {bottom}v4")
        texts.append(f'<text x="{x:.1f}" y="{bottom + 17}">{value:g}</text>')
    texts.append(f'<text x="{(across.start + across.end) / 2}" y="{height - 5}">{escape(x_label)}</text>')
    texts.append(f'<text transform="translate(12 {(top + bottom) / 2}) rotate(-90)">{escape(y_label)}</text>')
    style = 'font-family="sans-serif" font-size="12" text-anchor="middle" stroke-linecap="round"'
    size = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    frame = _path("".join(lines), "#566070", 1)
    text = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>{marks}{frame}{"".join(texts)}</svg>'
    return f"data:image/svg+xml;base64,{base64.b64encode(text.encode()).decode()}"


def _path(steps: str, colour: str, width: float, more: str = "") -> str:
    return f'<path d="{steps}" fill="none" stroke="{colour}" stroke-width="{width}"{more}/>'
