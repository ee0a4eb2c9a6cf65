"""What the plots of a result show, apart from how they are drawn: by matplotlib, or as SVG in the report."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from adjust_torch.evaluation.digits import raised
from adjust_torch.evaluation.layers import Layer
from adjust_torch.evaluation.region_spectra import RegionSpectrum
from adjust_torch.physics import Dictionary
from adjust_torch.solvers import Result

NAMED, RIVAL = "#1f6fb2", "#d9661f"
_SUBDUED = ["#1c2430", "#8a939e", "#8c564b", "#17667a", "#6b6b1f", "#5b3f8c"]


@dataclass(frozen=True)
class Curve:
    """Values at a chart's positions. Dots may have `errors`, and what has a `name` is in the legend."""

    values: NDArray[Any]
    style: Literal["line", "dashes", "dots"] = "line"
    colour: str = NAMED
    name: str = ""
    errors: NDArray[Any] | None = None


@dataclass(frozen=True)
class Chart:
    positions: NDArray[Any]
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    title: str = ""
    may_be_logarithmic: bool = True


def fitted_spectra(result: Result, layers: Sequence[Layer], tabulated: Dictionary) -> Chart:
    """Against the table. They differ after a calibration, or if a map is a blend."""
    fitted, table, curves = result.spectra.numpy(force=True), tabulated.spectra.numpy(force=True), []
    for name, spectrum, colour in zip(result.materials, fitted, _palette(result, layers), strict=True):
        curves.append(Curve(spectrum, "line", colour, name))
        if name in tabulated.names:
            curves.append(Curve(table[tabulated.index(name)], "dots", colour))
    label = raised(f"attenuation ({tabulated.unit})") if tabulated.unit else "attenuation"
    return Chart(*channel_axis(tabulated), label, curves, "Fitted (lines) and tabulated (dots) spectra")


def measured_spectra(result: Result, layers: Sequence[Layer], measured: Sequence[RegionSpectrum]) -> Chart:
    """For each map, the region in which it is the subject and that is measured best."""
    by_precision = sorted(measured, key=lambda one: one.named.sum() / (one.error.sum() + 1e-30))
    chosen, curves = {one.subject: one for one in by_precision if one.subject is not None}, []
    for subject, one in sorted(chosen.items()):
        name, colour = result.materials[subject], _palette(result, layers)[subject]
        name += f" in {'region ' * one.region.isdigit()}{one.region}" * (one.region in result.regions)
        curves += [Curve(one.named, "line", colour, name), Curve(one.measured, "dots", colour)]
    title = "Measured (dots), and the named materials (lines)"
    return Chart(*channel_axis(result.dictionary), _attenuation(result.dictionary), curves, title)


def region_charts(spectrum: RegionSpectrum, dictionary: Dictionary) -> tuple[Chart, Chart]:
    """A region's measured spectrum and its two fits; and their distance from the named materials."""

    def curves(base: Any, scale: Any, errors: Any) -> list[Curve]:
        rival = [] if spectrum.rival is None else [Curve((spectrum.rival - base) * scale, "dashes", RIVAL)]
        dots = Curve((spectrum.measured - base) * scale, "dots", "#000000", errors=errors)
        return [Curve((spectrum.named - base) * scale), *rival, dots]

    positions, label = channel_axis(dictionary)
    percent = 100 / np.maximum(spectrum.named, 1e-3 * np.abs(spectrum.named).max() + 1e-30)
    distances = curves(spectrum.named, percent, spectrum.error * percent)
    return (
        Chart(positions, "", _attenuation(dictionary), curves(0, 1, None)),
        Chart(positions, label, "off by (%)", distances, may_be_logarithmic=False),
    )


def channel_axis(dictionary: Dictionary) -> tuple[NDArray[Any], str]:
    # With charge sharing, the mean energies of the lowest bins can be alike or out of order.
    if dictionary.scanner is not None and (edges := dictionary.scanner.design.thresholds) is not None:
        middles = (edges[1:] + edges[:-1]) / 2
        return middles[dictionary.scanner.design.kept].numpy(), "middle of the bin (keV)"
    if dictionary.energies is None:
        return np.arange(dictionary.channels), "channel"
    return dictionary.energies.numpy(), "energy (keV)" if dictionary.response is None else "mean energy (keV)"


def _palette(result: Result, layers: Sequence[Layer]) -> list[str]:
    """For each map its colour in the overlay, or a subdued one."""
    subdued = itertools.cycle(_SUBDUED)
    return [layer.colour or next(subdued) for layer in layers[1 : len(result.maps) + 1]]


def _attenuation(dictionary: Dictionary) -> str:
    return "attenuation (1/mm)" if dictionary.unit else "attenuation"
