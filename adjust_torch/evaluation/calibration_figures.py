"""Figures of a calibration from slabs."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from adjust_torch.evaluation.planes import Image, colours

if TYPE_CHECKING:
    from adjust_torch.physics.scanner import Scanner
    from adjust_torch.physics.scanner.calibration import SlabCalibration

_MOST_IN_A_LEGEND = 10
_FAULT = "#c0392b"


def slabs_figure(record: "SlabCalibration") -> Figure:
    """The residual of each channel, by slab and by attenuation. Slabs that were left out are marked."""
    figure, (by_slab, by_depth) = _panels(2)
    measured, residual = record.measured.numpy(), 100 * record.residual.numpy()
    slabs = np.arange(residual.shape[1])
    is_kept = ~np.isin(slabs, record.outliers)
    for values, misses, colour in zip(
        measured, residual, _channel_colours(figure, len(measured)), strict=True
    ):
        by_slab.plot(slabs + 1, misses, ".", color=colour)
        by_depth.plot(values[is_kept], misses[is_kept], ".", color=colour)
    for slab in record.outliers:
        by_slab.axvspan(slab + 0.5, slab + 1.5, color=_FAULT, alpha=0.15)
    for axes in (by_slab, by_depth):
        axes.axhline(0, color="grey", linewidth=0.8)
    by_slab.set(xlabel="slab (red: left out)" if record.outliers else "slab", ylabel="residual (%)")
    by_slab.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_depth.set(xlabel="measured log attenuation")
    return figure


def pixel_fit_figure(record: "SlabCalibration") -> Figure:
    """Each pixel's residual beside its noise; for a detector with rows, their ratio as an image."""
    figure, (axes,) = _panels(1)
    is_broken = record.is_broken.numpy()
    residual, noise = (
        np.where(is_broken, np.nan, 100 * one.square().mean(0).sqrt().numpy())
        for one in (record.by_pixel, record.noise_by_pixel)
    )
    if _has_rows(residual):
        _draw_detector(axes, residual / noise.clip(1e-12), "residual over noise (red: broken)", vmin=0)
        return figure
    axes.plot(residual.ravel(), ".", label="residual")
    axes.plot(noise.ravel(), "k", linewidth=1, label="noise alone")
    if (broken := np.flatnonzero(is_broken)).size:
        axes.vlines(broken, 0, 1, _FAULT, transform=axes.get_xaxis_transform(), label="broken")
    axes.set(xlabel="detector column", ylabel="root mean square (%)", ylim=(0, None))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def response_figure(scanner: "Scanner") -> Figure:
    figure, (axes,) = _panels(1)
    energies = scanner.energies.numpy()
    # The energies need not be evenly spaced.
    widths = np.where(scanner.design.widths > 0, scanner.design.widths, np.gradient(energies))
    density = 100 * scanner.response.numpy() / widths
    for values, colour in zip(density, _channel_colours(figure, len(density)), strict=True):
        axes.plot(energies, values, color=colour)
    axes.set(xlabel="energy of the photon (keV)", ylabel="open-beam signal (% per keV)", ylim=(0, None))
    return figure


def own_numbers_figure(scanner: "Scanner") -> Figure:
    """What sets each pixel apart from the others."""
    assert scanner.pixels is not None
    own = scanner.design.pixel_layout.split(scanner.pixels)
    shown = {"relative flux": own["flux"][..., 0].exp(), "extra filter (mm Al)": own["filter"][..., 0]}
    if "thresholds" in own:
        shown["mean threshold offset (keV)"] = own["thresholds"].mean(-1)
    figure, panels = _panels(len(shown))
    for axes, (label, values) in zip(panels, shown.items(), strict=True):
        if _has_rows(values.numpy()):
            _draw_detector(axes, values.numpy(), label)
        else:
            axes.plot(values.flatten(), linewidth=1)
            axes.set(xlabel="detector column", ylabel=label)
            axes.ticklabel_format(useOffset=False)
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((9.6, 3.1), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def _channel_colours(figure: Figure, count: int) -> Image:
    """Also gives the figure a key to them."""
    if count <= _MOST_IN_A_LEGEND:
        keys = [figure.axes[0].plot([], color=colour)[0] for colour in colours(count)]
        figure.legend(keys, map(str, range(count)), loc="outside right upper", title="channel", frameon=False)
        return colours(count)
    scale = ScalarMappable(Normalize(0, count - 1), "turbo")
    figure.colorbar(scale, ax=figure.axes[-1], label="channel")
    return scale.to_rgba(np.arange(count))


def _has_rows(values: NDArray[Any]) -> bool:
    return values.ndim == 2 and len(values) > 1


def _draw_detector(axes: Axes, values: NDArray[Any], label: str, vmin: float | None = None) -> None:
    palette = colormaps["viridis"].with_extremes(bad=_FAULT)
    image = axes.imshow(values, palette, aspect="auto", vmin=vmin, interpolation="nearest")
    axes.set(xlabel="detector column", ylabel="row")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.colorbar(image, ax=axes, label=label)
