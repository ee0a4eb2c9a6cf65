"""A quick picture of one detector row: its sinogram, a reconstruction, and its mean spectrum."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.geometry.detector import centre_column
from adjust_torch.geometry.slabs import Sight, central_plane
from adjust_torch.io.scan import Scan, ScanSource
from adjust_torch.projectors import Projector
from adjust_torch.projectors.coverage import own_scans
from adjust_torch.storage import atomic_path


def previewed_rows(source: ScanSource) -> range:
    """One row of a circular scan; otherwise those that see the grid's middle slice."""
    geometry, row = source.geometry, source.clearest_row
    if geometry.ndim == 2 or geometry.is_circular:
        return range(row, row + 1)
    return Sight.of(_middle_slice(geometry)).rays_through(range(1))[0] or range(row, row + 1)


def draw_preview(scan: Scan, path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The preview {path} must end in .png, .pdf or .svg.")
    geometry, plane = scan.geometry, scan.sinograms.shape[-2:]
    volume = scan.filled().reshape(len(scan.sinograms), -1, *plane)
    row = volume.shape[1] // 2
    sinograms, sinogram = volume[:, row], volume[:, row].mean(0)
    figure = Figure(figsize=(13 if len(sinograms) > 1 else 9.5, 4.2), layout="constrained")
    left, middle, *right = figure.subplots(1, 3 if len(sinograms) > 1 else 2)

    left.imshow(sinogram.numpy(), cmap="gray", aspect="auto")
    title = "Sinogram, mean of the channels"
    if scan.mask is not None:
        is_bad = scan.mask.reshape(volume.shape)[:, row].numpy()
        has_view = ~is_bad.all(2, keepdims=True)
        share = np.where(has_view.any(0), (is_bad & has_view).sum(0) / has_view.sum(0).clip(1), 1)
        red = np.broadcast_to([1.0, 0.2, 0.1], (*share.shape, 3))
        left.imshow(np.dstack([red, np.sqrt(share)]), aspect="auto")
        title += "\nred: masked (faint: in few channels)"
    left.axvline(
        centre_column(geometry), color="tab:cyan", linewidth=0.8, linestyle="--", label="rotation axis"
    )
    left.legend(loc="upper right")
    left.set(title=title, xlabel="detector column", ylabel="view")

    image = _mean_image(scan, volume).numpy()
    lowest, highest = np.percentile(image, [1, 99.8])
    shown = middle.imshow(image, cmap="gray", vmin=lowest, vmax=highest)
    figure.colorbar(shown, label="attenuation per unit length", shrink=0.85)
    middle.set(title="Filtered back projection", xlabel="column", ylabel="row")

    for axes in right:
        positions = np.arange(len(sinograms)) if scan.energies is None else scan.energies
        axes.plot(positions, sinograms.mean((1, 2)).numpy(), marker=".")
        axes.set(title="Mean log attenuation", xlabel="channel" if scan.energies is None else "energy (keV)")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    with atomic_path(path, overwrite) as temporary:
        figure.savefig(temporary, dpi=110)


def _mean_image(scan: Scan, volume: Tensor) -> Tensor:
    """Of the (C, rows, views, detectors) values, each channel from the views that it has."""
    mask = (
        torch.zeros(scan.sinograms.shape, dtype=torch.bool)
        if scan.mask is None or scan.mask.all()
        else scan.mask
    )
    images = []
    for own in own_scans(scan.geometry, mask):
        rays = volume[own.channels].sum(0)[:, own.views, own.columns] / len(volume)
        if scan.geometry.ndim == 2 or scan.geometry.is_circular:
            images.append(Projector(central_plane(own.geometry)).fbp(rays[len(rays) // 2]))
        else:
            images.append(Projector(_middle_slice(own.geometry)).fbp(rays)[0])
    return torch.stack(images).sum(0)


def _middle_slice(geometry: Geometry) -> Geometry:
    return replace(geometry, shape=(1, *geometry.shape[1:]))
