"""What `inspect` says and draws of bins that are already reconstructed."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from adjust_torch.cli.table import one_line
from adjust_torch.errors import InputError
from adjust_torch.io.images import Images, ImageSource
from adjust_torch.storage import atomic_path

_MOST_PANELS = 4


def inspect_images(source: ImageSource, preview: Path, overwrite: bool) -> None:
    if preview.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The preview {preview} must end in .png, .pdf or .svg.")
    is_volume, energies = len(source.shape) == 4, source.energies
    print(f"Shape     {source.shape} (channels, {'slices, ' * is_volume}rows, columns)")
    print(f"Energies  {'not known' if energies is None else f'{energies[0]:.4g} to {energies[-1]:.4g} keV'}")
    print(f"Geometry  {source.geometry}", flush=True)
    middle = source.shape[1] // 2 if is_volume else 0
    images = source.read(slice(middle, middle + 1))
    values, unit = images.unit.converted(images.sinograms).numpy(), "1/mm"
    if images.unit.is_hounsfield:
        values, unit = 1000 * (values - 1), "HU"
    print(
        f"Values    from {values.min():.4g} to {values.max():.4g} {unit}{f' in slice {middle}' * is_volume}"
    )
    notes = images.notes + [f"{gap}." for gap in images.gaps]
    for label, lines in (("Note", notes), ("Warning", images.warnings)):
        for line in lines:
            print(f"{label:9} {one_line(line)}")
    with atomic_path(preview, overwrite) as temporary:
        _figure(images, values, unit).savefig(temporary, dpi=110)
    print(f"Preview   {preview}")


def _figure(images: Images, values: np.ndarray, unit: str) -> Figure:
    """A few bins from the first to the last, on one grey scale."""
    shown = np.unique(np.linspace(0, len(values) - 1, _MOST_PANELS).round().astype(int))
    figure = Figure(figsize=(3.2 * len(shown) + 1, 3.6), layout="constrained")
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    lowest, highest = np.percentile(values[shown], [1, 99.5])
    for axes, channel in zip(panels, shown, strict=True):
        picture = axes.imshow(values[channel], cmap="gray", vmin=lowest, vmax=highest)
        energy = "" if images.energies is None else f", {images.energies[channel]:.4g} keV"
        axes.set(title=f"Channel {channel}{energy}", xlabel="column")
    panels[0].set_ylabel("row")
    figure.colorbar(picture, ax=panels, label=unit, shrink=0.85)
    return figure
